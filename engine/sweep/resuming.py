"""Going on with a stored sweep: whether it is the same one, and which runs had which method."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..store import publish
from ..store.attributes import StoreMetadata, as_attributes
from ..store.provenance import writer
from .sweep import Sweep


class _Stored(NamedTuple):
    attrs: Mapping[str, Any]


def require_same_sweep(path: Path, stored: Mapping[str, Any], sweep: Sweep) -> None:
    """The fingerprint is that of format 1, and so misses two things that are compared apart."""
    is_same = stored["fingerprint"] == sweep.attrs["fingerprint"]
    if is_same and stored["format_version"] > 1:
        # Ten steps a day were the default then.
        is_same = (
            json.loads(stored["scenario"]).get("stochastic")
            == StoreMetadata(sweep).scenario["stochastic"]
        )
    if is_same and "swept_models" in stored:
        is_same = stored["swept_models"] == sweep.attrs.get("swept_models")
    if not is_same:
        raise publish.another_scenario(path)


def signed(
    attributes: Mapping[str, Any], sweep: Sweep, runs_done: Callable[[], np.ndarray]
) -> dict[str, Any]:
    """A store's `attributes`, with this process among its writers.

    If the method has changed, the earlier writers get the `runs` that they have made.
    """
    methods, backends = zip(*sweep.methods, strict=True)
    own = writer("; ".join(methods), "; ".join(backends))
    about = StoreMetadata(_Stored(attributes))
    writers, warnings = about.writers, about.warnings
    if own in writers:
        return dict(attributes)
    # A store of format 1 goes on as it began.
    outdated = [x for x in writers if x["method"] != own["method"] and "runs" not in x]
    if outdated and attributes["format_version"] > 1 and len(done := runs_done()):
        for earlier in outdated:
            earlier["runs"] = as_ranges(done)
        warnings.append(
            f"The runs {as_ranges(done):.200} were made by an earlier method "
            f"({outdated[0]['method']}), and the others by a corrected one ({own['method']}). "
            "To make them all anew, run again with --overwrite."
        )
        attributes = {**attributes, **as_attributes(warnings=warnings)}
    return {**attributes, **as_attributes(writers=[*writers, own])}


def as_ranges(runs: np.ndarray) -> str:
    """Rising numbers as `--runs` takes them, such as 7,20-29."""
    stretches = np.split(runs, 1 + np.flatnonzero(np.diff(runs) > 1))
    return ",".join(f"{x[0]}-{x[-1]}" if len(x) > 1 else str(x[0]) for x in stretches)
