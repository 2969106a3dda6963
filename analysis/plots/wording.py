"""What a result or a key means, and its unit, in the words of its model."""

import textwrap

import xarray as xr

from ...engine.expressions.expression import is_weighted_sum
from ...engine.scenario.model import Model
from ...engine.schema.engines import traits_of
from ...engine.store.attributes import StoreMetadata

WIDTH = 46
SUMMARIES = {"peak_day_": "day of the peak of ", "peak_": "peak of ", "final_": "last value of "}
SUMMARIES |= {"days_under_": "days under ", "waves_": "times under "}
KEYS = {"network.immune": "share immune", "lattice.immune": "share immune", "N": "everybody"}
KEYS |= {"mobility_scale": "share of the usual commuting", "R0": "basic reproduction number"}


def _parted(name: str) -> tuple[str, str]:
    """A summary's words, and the output that it is of."""
    prefix = next((x for x in SUMMARIES if name.startswith(x)), "")
    return SUMMARIES.get(prefix, ""), name.removeprefix(prefix)


def explained(results: xr.Dataset, name: str, width: int = WIDTH) -> str:
    """A symbol with its meaning, in lines that fit a panel."""
    model = StoreMetadata(results).model
    meanings = KEYS | model.get("meanings", {})
    words, own = ("", name) if name in meanings else _parted(name.removeprefix("parameters."))
    if own.startswith("initial."):
        words, own = "starting value of ", own.removeprefix("initial.")
    text = f"{words}{own} ({meanings[own]})" if own in meanings else f"{words}{own}"
    return textwrap.fill(text, width, max_lines=3, placeholder=" …")


def unit_of(results: xr.Dataset, name: str) -> str:
    """Empty if the model does not tell."""
    about, (words, own) = StoreMetadata(results), _parted(name)
    if words.startswith(("day", "times")):
        return "day" if words.startswith("day of") else ""
    flows = {flow.get("name") for flow in about.model.get("flows", ())}
    is_sites = traits_of(about.scenario).sites
    total = results.attrs.get("people", about.scenario.get("population", 1))
    is_share = total == 1 and not (
        is_sites or about.scenario.get("zones") or about.scenario.get("ages")
    )
    people = "share of the population" if is_share else "people"
    if own in flows:
        return f"{people} a day"
    counts = own.removeprefix("total_") in flows or own == "N" or _counts_people(about.model, own)
    return people if counts else ""


def _counts_people(model: dict, name: str) -> bool:
    if name not in model.get("observables", ()):
        return name in model.get("compartments", ())
    checked = Model(**model)
    return is_weighted_sum(checked.observables[name], {*checked.compartments, "N"})
