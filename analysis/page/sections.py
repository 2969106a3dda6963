"""What a report says of one store."""

import base64
import io
import json
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ...engine.common.errors import InputError
from ...engine.common.formatting import counted, number_text
from ...engine.scenario.describing import value_text
from ...engine.scenario.model import Model
from ...engine.store.attributes import StoreMetadata
from ...fit.forecasting.scores import score_table
from ...fit.reporting import estimate_rows, score_rows
from ..drawing import plot
from ..plots import style
from ..reports.scenarios import Rows, burden_text, method_text, pair_count, rounded, tables_of
from ..sweeps import selection
from ..sweeps.averted import averted, burdens, summary_table
from ..sweeps.selection import View

KINDS = {"sweep": "Runs", "fit": "The fit", "backtest": "Past forecasts", "plan": "The plan"}
MOST_ROWS = 200


class Picture(NamedTuple):
    caption: str
    # A PNG file, as a data URL.
    source: str
    is_wide: bool


class Section(NamedTuple):
    kind: str
    question: str
    # What must be said with the results, such as that an input is generated.
    notes: list[str]
    answers: list[str]
    # By heading. The first row of each is its header.
    tables: dict[str, Rows]
    pictures: list[Picture]
    assumptions: Rows
    warnings: list[str]
    # Its keys as JSON; and the hashes of its inputs, and the versions.
    scenario: str
    provenance: Rows


def section_of(results: xr.Dataset) -> Section:
    about = StoreMetadata(results)
    kind = results.attrs["kind"]
    if kind not in KINDS:
        raise InputError(f"a report is of sweeps, fits, backtests and plans, and this is a {kind}")
    is_compared = kind == "sweep" and len(about.scenarios) > 1
    findings = {"sweep": _of_runs, "fit": _of_fit, "backtest": _of_backtest, "plan": _of_plan}
    answers, tables, warnings = (_of_scenarios if is_compared else findings[kind])(results)
    captions = {
        "sweep": "Each scenario's median and 90% band, and what it averts"
        if is_compared
        else "The runs",
        "fit": "The data and the fit",
        "backtest": "The forecasts and what was reported",
        "plan": "The measure and its outcome",
    }
    versions = json.loads(results.attrs.get("versions", "{}"))
    return Section(
        kind="Scenarios" if is_compared else KINDS[kind],
        question=results.attrs["title"],
        notes=about.notes,
        answers=answers,
        tables={heading: _shortened(rows) for heading, rows in tables.items()},
        pictures=[picture(plot(results), captions[kind])],
        assumptions=_assumptions(results),
        warnings=[*about.warnings, *warnings],
        scenario=json.dumps(about.scenario, indent=1, ensure_ascii=False),
        provenance=[
            ("what", "version, or SHA-256"),
            *versions.items(),
            *about.inputs.items(),
            ("device", str(results.attrs.get("device"))),
        ],
    )


def picture(figure: Figure, caption: str) -> Picture:
    file = io.BytesIO()
    with style.styled():
        figure.savefig(file, format="png", metadata={"Software": None})
    source = f"data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}"
    return Picture(caption, source, is_wide=figure.get_figwidth() > 8)


def model_of(results: xr.Dataset) -> Model | None:
    """None for spins, which have no flows."""
    about = StoreMetadata(results)
    if not about.model.get("flows"):
        return None
    model = Model(**about.model)
    model.name = about.scenario["model"].rpartition("/")[2].removesuffix(".toml")
    return model


Findings = tuple[list[str], dict[str, Rows], list[str]]


def _of_scenarios(results: xr.Dataset) -> Findings:
    found = averted(results, View([]))
    about = StoreMetadata(found)
    name = burdens(found)[0]
    answers = []
    if "point" not in found.dims:
        rows = summary_table(found).loc[name].reset_index().to_dict("records")
        baseline = next(iter(about.scenarios.values()))
        answers.append(f"“{baseline}”: {burden_text(found, name)}, {rounded(rows[0]['baseline'])}.")
        answers += [
            _sentence(about.scenarios[x["scenario"]], x, pair_count(found) > 1) for x in rows
        ]
    return [*answers, f"{method_text(found)}."], tables_of(found), about.warnings


def _sentence(title: str, row: dict[Any, Any], is_uncertain: bool) -> str:
    sign = -1 if row["averted"] < 0 else 1
    text = f"“{title}” {'adds' if sign < 0 else 'averts'} {rounded(sign * row['averted'])}"
    if np.isfinite(row["percent"]):
        text += f", or {abs(row['percent']):.0f}%"
    if is_uncertain:
        low, high = sorted(sign * row[end] for end in ("averted_lower", "averted_upper"))
        text += f" (90% interval: {rounded(low)} to {rounded(high)})"
    return f"{text}."


def _of_runs(results: xr.Dataset) -> Findings:
    good = selection.good_runs(results)
    rows: Rows = [("result", "median", "middle 90% of the runs")]
    for name in selection.variables(results, []):
        values = results[name].values[good] if results[name].ndim == 1 else np.zeros(0)
        if np.isfinite(values).any():
            low, median, high = map(rounded, np.nanquantile(values, [0.05, 0.5, 0.95]))
            rows.append((name, median, f"{low} to {high}"))
    answer = f"{len(good):,} of {counted(results.sizes['run'], 'run')} finished well."
    return [answer], {"Summaries": rows} if len(rows) > 1 else {}, []


def _of_fit(results: xr.Dataset) -> Findings:
    series = ", ".join(StoreMetadata(results).observed)
    first, last = results["date"].values[[0, -1]].astype("datetime64[D]")
    answer = (
        f"{counted(results.sizes['parameter'], 'number')} fitted to {series}, {first} to {last}."
    )
    scores = [("series", "how well it is fitted"), *score_rows(results)]
    return [answer], {"Estimates": estimate_rows(results), "Scores": scores}, []


def _of_backtest(results: xr.Dataset) -> Findings:
    baseline = results.attrs["baseline"]
    rows: Rows = [("target", "model", "WIS", f"÷ {baseline}", "in the 90% interval")]
    for row in score_table(results).reset_index().to_dict("records"):
        if row["reports"]:
            scores = number_text(row["wis"]), f"{row['relative']:.2f}", f"{row['coverage_90']:.0%}"
            rows.append((row["target"], row["model"], *scores))
    origins = counted(results.sizes["origin"], "past date")
    return (
        [f"Forecasts from {origins}. A low weighted interval score is good."],
        {"Scores": rows},
        [],
    )


def _of_plan(results: xr.Dataset) -> Findings:
    costs, feasible = np.ravel(results["cost"]), np.ravel(results["feasible"])
    if len(costs) > 1:
        return [f"{feasible.sum():,} of {len(costs):,} plans meet their limits."], {}, []
    verdict = "meets its limits" if feasible[0] else "does not meet its limits"
    return [f"The best plan found costs {number_text(costs[0])}, and {verdict}."], {}, []


def _assumptions(results: xr.Dataset) -> Rows:
    about = StoreMetadata(results)
    scenario, meanings = about.scenario, about.model.get("meanings", {})
    fitted = results["parameter"].values.tolist() if "estimate" in results else []
    drawn = selection.drawn_key_count(results) if results.attrs["kind"] == "sweep" else 0
    origins = {"fitted": [*fitted, *about.swept[:drawn]], "varied": about.swept[drawn:]}
    rows: Rows = [("name", "value", "meaning")]
    for name, value in scenario["parameters"].items():
        prefixes = f"{name}.", f"parameters.{name}.", f"schedules.{name}.values."
        text = value_text(value) + " (illustrative)" * (name in about.model.get("illustrative", ()))
        for origin, keys in origins.items():
            if any(f"{key}.".startswith(prefixes) for key in keys):
                text = origin
        rows.append((name, text, meanings.get(name, "")))
    rows.append(("engine", scenario["engine"], ""))
    for key in ("population", "initial", "stages", "zones", "ages", "pulses", "triggers"):
        if scenario.get(key):
            rows.append((key, value_text(scenario[key]), ""))
    for name, table in scenario.get("scenarios", {}).items() if about.scenarios else ():
        changes = {key: value for key, value in table.items() if key != "title"}
        rows.append((about.scenarios[name], value_text(changes) or "no change", "a scenario"))
    return rows


def _shortened(rows: Rows) -> Rows:
    if len(rows) <= MOST_ROWS:
        return rows
    more = f"… and {len(rows) - MOST_ROWS:,} more rows", *[""] * (len(rows[0]) - 1)
    return [*rows[:MOST_ROWS], more]
