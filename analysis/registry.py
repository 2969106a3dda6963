"""Every kind of analysis: what it takes, what it computes, and how it is printed and drawn."""

from collections.abc import Callable
from importlib import import_module
from typing import Any, Literal, NamedTuple

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from .plots import replicates as replicate_plots
from .plots import scenario as scenario_plots
from .plots import scenarios as named_plots
from .plots import sensitivity as sensitivity_plots
from .plots import series as series_plots
from .plots import spins as spin_plots
from .plots import zones as zone_plots
from .plots.fitted import prior as prior_plots
from .reports import epidemics as report
from .reports import scenarios as scenario_report
from .reports import series as series_report
from .reports import spins as spin_report
from .scenarios import first_peak, percolation, reproduction_number, spins, topology
from .scenarios.selected_run import of_one_run
from .series import autocorrelation, growth_curves, phase_transitions
from .sweeps import averted, clusters, replicates, sensitivity, zone_statistics
from .sweeps.selection import View

Drawing = Callable[[xr.Dataset, View], Figure]


class Analysis(NamedTuple):
    """One kind of `epibatch analyse`."""

    target: Literal["scenario", "store", "case table", "file of records"]
    # From a Scenario or a dataset, and a View; from a CaseSeries alone; or from a path, settings
    # and a part.
    compute: Callable[..., xr.Dataset]
    # Prints the findings, and returns them as a table.
    report: Callable[[xr.Dataset], pd.DataFrame]
    # By kind of plot. The first is the default.
    figures: dict[str, Drawing]
    # The arguments of `analyse` that apply.
    options: tuple[str, ...] = ()


def _of_scenario(*fields: Any, options: tuple[str, ...] = ("run",)) -> Analysis:
    return Analysis("scenario", *fields, options=options)


def _of_store(*fields: Any, options: tuple[str, ...] = ()) -> Analysis:
    return Analysis("store", *fields, options=("show", *options))


def _of_table(*fields: Any) -> Analysis:
    return Analysis("case table", *fields, options=("show",))


def _on_first_use(module: str, name: str) -> Callable[..., Any]:
    return lambda *given: getattr(import_module(module, __package__), name)(*given)


def _publications(part: str | None) -> Drawing:
    return lambda found, view: _on_first_use(".plots.publications", "figure")(found, part)


ANALYSES = {
    "r0": _of_scenario(
        of_one_run(reproduction_number.at_the_start),
        report.r0,
        {"elasticities": scenario_plots.elasticities},
        options=("run", "critical"),
    ),
    "rt": _of_scenario(
        of_one_run(reproduction_number.along_a_run, needs_days=True),
        report.rt,
        {"rt": scenario_plots.reproduction},
    ),
    "prior": _of_scenario(
        _on_first_use(".scenarios.prior_predictive", "predicted"),
        report.prior,
        {"prior": prior_plots.beside_data},
        options=(),
    ),
    "first_peak": _of_scenario(
        first_peak.errors,
        report.first_peak,
        {"errors": scenario_plots.first_peak_errors},
        options=(),
    ),
    "graph": _of_scenario(
        of_one_run(percolation.statistics), report.graph, {"graph": replicate_plots.graph}
    ),
    "topology": _of_scenario(
        of_one_run(topology.compared), spin_report.topology, {"degrees": replicate_plots.degrees}
    ),
    "mean_field": _of_scenario(
        of_one_run(spins.mean_field), spin_report.mean_field, {"order": spin_plots.mean_field}
    ),
    "phases": _of_scenario(
        of_one_run(spins.phases), spin_report.phases, {"phases": spin_plots.phases}, options=()
    ),
    "averted": _of_store(
        averted.averted,
        scenario_report.averted,
        {"averted": named_plots.bars},
        options=("by", "since", "per"),
    ),
    "bands": _of_store(replicates.bands, report.bands, {"bands": replicate_plots.bands}),
    "extinction": _of_store(
        replicates.extinction, report.extinction, {"extinction": replicate_plots.extinction}
    ),
    "threshold": _of_store(
        replicates.threshold,
        report.threshold,
        {"threshold": replicate_plots.threshold},
        options=("exponent",),
    ),
    "sensitivity": _of_store(
        sensitivity.indices, report.sensitivity, {"sensitivity": sensitivity_plots.bars}
    ),
    "clusters": _of_store(
        clusters.clusters, report.clusters, {"clusters": replicate_plots.clusters}
    ),
    "crossings": _of_store(
        spins.crossings, spin_report.crossings, {"crossings": spin_plots.crossings}
    ),
    "zones": _of_store(
        zone_statistics.of_store,
        report.zones,
        {"lags": zone_plots.comparison},
        options=("run", "zone"),
    ),
    "publications": Analysis(
        "file of records",
        _on_first_use(".publications.study", "study"),
        _on_first_use(".publications.report", "report"),
        {"overview": _publications(None)}
        | {
            x: _publications(x)
            for x in ("teams", "countries", "network", "citations", "order", "gender")
        },
        options=("show",),
    ),
    "autoregression": _of_table(
        autocorrelation.autoregression, series_report.autoregression, {"curve": series_plots.curve}
    ),
    "pacf": _of_table(
        autocorrelation.partial_autocorrelation,
        series_report.partial_autocorrelation,
        {"pacf": series_plots.partial_autocorrelation},
    ),
    "critical_count": _of_table(
        phase_transitions.critical_count,
        series_report.critical_count,
        {"state": series_plots.critical_count},
    ),
    "spread": _of_table(
        phase_transitions.spread, series_report.spread, {"spread": series_plots.spread}
    ),
    "gaussian": _of_table(
        growth_curves.gaussian, series_report.curve, {"curve": series_plots.curve}
    ),
    "generalised_growth": _of_table(
        growth_curves.generalised_growth, series_report.curve, {"curve": series_plots.curve}
    ),
}
