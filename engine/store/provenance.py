"""The attributes that say where a result came from."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from functools import cache
from importlib.metadata import version
from typing import Any

from ..common import hardware
from ..common.files import sha256
from ..io.inputs import Inputs
from ..scenario.scenario import Scenario
from ..schema.engines import USUAL_STEPS
from .attributes import FORMAT, FORMAT_VERSION, LIBRARIES, as_attributes


def provenance(
    kind: str,
    scenario: Scenario,
    inputs: Inputs,
    notes: Iterable[str] = (),
    objects: Iterable[str] = (),
) -> dict[str, Any]:
    """The attributes that a sweep and a fit share.

    `notes` are what every report of these results must say, such as that an input is generated.
    `objects` name what Python gave beside the scenario, and the results depend on.
    """
    spec, model = scenario.spec, scenario.model
    hashes = {name: sha256(path) for name, path in inputs.paths.items()}
    resolved = spec.document() | {"parameters": scenario.parameters}
    # Keys at their defaults are left out, so a release that adds a key still resumes old stores.
    # So is [slurm], so that unfinished work can be sent again with more time or memory,
    # and the back end, which changes no result beyond rounding.
    own, of_model = (
        s.model_dump(
            mode="json", by_alias=True, exclude_defaults=True, exclude={"slurm", "backend"}
        )
        for s in (spec, model.spec)
    )
    # Ten steps were the default in format 1. The store's own scenario tells the laws apart.
    if own.get("stochastic") == {"steps_per_day": USUAL_STEPS}:
        del own["stochastic"]
    identity = [
        kind,
        own,
        of_model,
        # Sorting the keys would hide the order of these tables, which matters.
        [list(table) for table in _ordered_tables(scenario)],
        hashes,
        *objects,
    ]
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "kind": kind,
        "title": spec.title or model.name,
        "fingerprint": hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest(),
        **as_attributes(notes=list(notes), warnings=inputs.warnings, inputs=hashes),
        **as_attributes(scenario=resolved, model=model.spec.document()),
        "versions": _versions(),
        "device": hardware.device_name(),
        "precision": spec.precision,
    }


def writer(method: str, backend: str) -> dict[str, Any]:
    """What a store notes of this process, which computes by `method`."""
    return {
        "versions": json.loads(_versions()),
        "device": hardware.device_name(),
        "method": method,
        "backend": backend,
    }


def _ordered_tables(scenario: Scenario) -> list[Mapping[str, Any]]:
    spec = scenario.spec
    zones, ages = spec.zones, spec.ages
    named = [zones and zones.population, ages and (ages.population or ages.columns)]
    named += [scenario.axes, *(axis.shares for axis in scenario.axes.values())]
    return [table for table in (spec.sweep.values, spec.triggers, *named, spec.scenarios) if table]


@cache
def _versions() -> str:
    return json.dumps({name: version(name) for name in LIBRARIES})
