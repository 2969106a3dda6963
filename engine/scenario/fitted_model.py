"""The model of a scenario that names none, but sweeps the draws of a fit."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from ..common.errors import InputError, located
from ..expressions.definitions import mentioned_in, with_what_they_read
from ..schema.section import Document
from .model import Model

SITE_TABLES = ("lattice", "network")


def taken_from_the_fit(
    document: Document, changes: Mapping[str, Any], find: Callable[[str], Path]
) -> Document:
    """Its model and its engine; or nothing, without a fit.

    Each series that the fit observed becomes an observable, as it is before any delay.
    """
    sweep = document.get("sweep")
    fit = changes.get("sweep.fit", sweep.get("fit") if isinstance(sweep, dict) else None)
    if fit is None:
        return {}
    with located("sweep.fit"):
        attrs = _attributes(find(fit)) if isinstance(fit, str) else getattr(fit, "attrs", {})
        if attrs.get("kind") != "fit":
            raise InputError("this is no fit's store, so it has no model to give")
    fitted, keys = json.loads(attrs["scenario"]), json.loads(attrs["model"])
    tables = {name: x for name, x in fitted["fit"]["observe"].items() if isinstance(x, dict)}
    series = {name: x["output"] for name, x in tables.items() if x.get("output")}
    values = fitted["parameters"]
    texts = {name: value for name, value in values.items() if isinstance(value, str)}
    read = with_what_they_read(mentioned_in(series.values()), texts)
    brought = {x: values[x] for x in values if x in read and x not in keys["parameters"]}
    keys["parameters"] |= brought
    keys["observables"] = keys.get("observables", {}) | series
    model = Model(**keys)
    model.name = Path(fitted["model"]).stem
    engine = document.get("engine", fitted["engine"])
    taken = {"model": model, "engine": engine}
    # The table of an engine's sites has the engine's name.
    if engine in SITE_TABLES and engine not in document and fitted.get(engine):
        taken[engine] = fitted[engine]
    return taken


def _attributes(store: Path) -> dict[str, Any]:
    try:
        return json.loads((store / "zarr.json").read_text("utf-8"))["attributes"]
    except (OSError, ValueError, KeyError):
        return {}
