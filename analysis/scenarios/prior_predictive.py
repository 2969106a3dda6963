"""What a fit's priors alone predict, beside its data."""

from typing import Any

import numpy as np
import xarray as xr

from ...engine.common.errors import InputError, located
from ...engine.scenario.scenario import Scenario
from ...engine.store.attributes import as_attributes
from ...fit.calibration import check_fit
from ...fit.model.build import as_one_fit
from ...fit.model.parameters import ParameterSpace
from ...fit.model.trajectories import BYTES_AT_ONCE
from ..sweeps.selection import View

DRAWS = 400
QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
# Of so many rounds of draws, those within the bounds are kept.
MOST_ROUNDS = 200


def predicted(scenario: Scenario, view: View) -> xr.Dataset:
    """Quantiles of what is expected of each report. The reports' own noise is not added, since a
    fitted variance has no prior to draw from. Counts are per day."""
    if not scenario.spec.fit:
        raise InputError("this shows what the priors of a [fit] predict, and the scenario has none")
    problem = as_one_fit(check_fit(scenario))
    posterior = problem.posterior
    data, observations = posterior.data, posterior.observations
    with located(scenario.origin):
        values = _within_bounds(posterior.space, np.random.default_rng(scenario.spec.seed))
    view.listener("running draws from the priors")
    at_once = max(1, BYTES_AT_ONCE // posterior.simulator.problem.bytes_per_run)
    batches = np.split(np.arange(len(values)), range(at_once, len(values), at_once))
    with np.errstate(all="ignore"):
        expected = np.concatenate([posterior.simulate(values[rows], rows) for rows in batches])
    expected = expected[np.isfinite(expected).all(1)]
    if not len(expected):
        raise ArithmeticError("every draw from the priors failed. Narrow the bounds.")
    quantiles = np.quantile(expected, QUANTILES, axis=0)

    variables: dict[str, Any] = {}
    coordinates = {"date": data.dates.astype("datetime64[s]"), "quantile": list(QUANTILES)}
    for number, (name, series) in enumerate(posterior.fit.series.items()):
        cells = posterior.model.dims_of(name)
        coordinates |= {dim: np.array(labels, dtype=object) for dim, labels in cells.items()}
        dims = "date", *cells
        days = observations.interval if series.is_count else 1
        about = {"column": series.column, "kind": series.kind}
        if series.out_of:
            about["out_of"] = series.out_of
        if series.is_count:
            variables[f"interval_{name}"] = dims, data.on_dates(observations.interval, number)
        variables[f"observed_{name}"] = (
            dims,
            data.on_dates(observations.observed / days, number),
            about,
        )
        by_date = [data.on_dates(own / days, number) for own in quantiles]
        variables[f"prior_{name}"] = ("quantile", *dims), np.stack(by_date)

    warnings = problem.warnings
    if len(expected) < len(values):
        warnings.append(f"{len(values) - len(expected):,} of {len(values):,} draws failed.")
    attrs = {"title": f"{problem.attrs['title']}: before fitting", "draws": len(expected)}
    attrs |= as_attributes(observed=list(posterior.fit.series), warnings=warnings)
    attrs |= {key: problem.attrs[key] for key in ("scenario", "notes") if key in problem.attrs}
    return xr.Dataset(variables, coordinates, attrs)


def _within_bounds(space: ParameterSpace, rng: np.random.Generator) -> np.ndarray:
    """By draw and key. The bounds cut a random walk or a pooling prior off, as they do in a fit."""
    kept = np.empty((0, len(space.keys)))
    for _ in range(MOST_ROUNDS):
        with np.errstate(all="ignore"):
            values = space.sample_prior(DRAWS, rng)
        kept = np.concatenate([kept, values[space.contains(values)]])
        if len(kept) >= DRAWS:
            break
    if len(kept) < DRAWS // 10:
        raise InputError(
            "fit.free: nearly every draw from the priors leaves the bounds. Widen those, or narrow "
            "the priors of the pooled keys and the `drift`."
        )
    return np.where(space.is_whole, kept.round(), kept)[:DRAWS]
