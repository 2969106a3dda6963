"""Closed-form estimates of the first peak of SEIRS-2 (Ilnytskyi et al. 2021, eqs. 1.31 to 1.55)."""

from typing import Any

import numpy as np
import xarray as xr

from ...engine import run
from ...engine.common.errors import InputError
from ...engine.scenario.model import Model
from ...engine.scenario.scenario import Scenario
from ...engine.store.read import unstack_grid
from ..sweeps.selection import View

TITLE = "SEIRS-2: closed-form estimates of the first peak against the engine"
QUANTITIES = ("day_E", "day_I", "height_E", "height_I")
# The formulas were fitted at these values, and hold for no others.
GAMMA, PHI = 1 / 14, 1 / 120
DAYS = 1000
AXES = {"beta": np.linspace(0.2, 0.6, 41), "alpha": np.linspace(0.01, 0.2, 39)}


def estimates(beta: Any, alpha: Any, omega: Any, seed: Any) -> dict[str, Any]:
    """NaN where the formulas do not apply. Eqs. 1.42 and 1.44 are products, not as printed."""
    with np.errstate(all="ignore"):
        beta, delay = np.asarray(beta, float), -np.log(seed)
        growth, critical = beta - GAMMA, beta * PHI / (omega + PHI) - GAMMA
        share_E, share_I = (alpha / (critical * np.exp(k * omega)) for k in (45, 35))
        left_E, left_I = (
            np.where((critical > 0) & (s < 1), 1 - s, np.nan) for s in (share_E, share_I)
        )
        v = 2 / np.pi * np.arctan(0.40 - 2.11 * (beta - 0.104) ** 0.36 + 0.32 * delay)
        w = 2 / np.pi * np.arctan(0.81 - 2.22 * (beta - 0.104) ** 0.33 + 0.25 * delay)
        p, q = 1.62 * np.arctan(24.46 * beta - 0.70), 1.25 * np.arctan(96.82 * beta - 6.89)
        return {
            "day_E": delay * 1.22 / growth**0.92 * np.exp(-5 * omega * growth) / left_E**v,
            "day_I": delay * 1.54 / growth**0.86 * np.exp(-5 * omega / growth) / left_I**w,
            "height_E": 1.18 * (beta - 0.089) ** 0.68 * np.exp(-19 * omega / growth) * left_E**p,
            "height_I": 6.53
            * (beta - 0.089) ** 1.33
            * np.exp(-32 * omega / growth)
            * share_I
            * left_I**q,
        }


def errors(scenario: Scenario, view: View) -> xr.Dataset:
    """Estimates beside the engine's values, over the scenario's sweep of β and α or a default."""
    spec, values = scenario.spec, scenario.parameters
    extras = spec.zones or spec.ages or spec.schedules or spec.triggers or spec.stages
    extras = extras or spec.pulses or any(isinstance(x, str) for x in values.values())
    if scenario.model != Model.load("seirs2") or extras or not spec.traits.has_solver:
        raise InputError(
            "the first-peak formulas are for the plain `seirs2` model on the ode engine"
        )
    if not np.allclose([values["gamma"], values["phi"]], [GAMMA, PHI], rtol=1e-3, atol=0):
        raise InputError("the first-peak formulas hold only for gamma = 1/14 and phi = 1/120")
    if (
        spec.sweep.design != "grid"
        or not set(spec.sweep.values) <= set(AXES)
        or not set(spec.initial) <= {"E"}
    ):
        raise InputError(
            "the first-peak map may sweep only a grid of beta and alpha, and start only E"
        )
    start: Any = spec.initial.get("E")
    seed = scenario.model.spec.initial["E"] if start is None else start / (spec.population or 1)
    grid = Scenario(
        model=scenario.model,
        days=spec.days or DAYS,
        parameters={key: x for key, x in spec.parameters.items() if key not in AXES},
        initial={"E": seed},
        tolerance=min(spec.tolerance, 1e-6),
        sweep={"values": AXES | spec.sweep.document()["values"]},
        output={"series": ["E", "I"]},
    )
    results = unstack_grid(run(grid))
    beta, alpha = results["beta"].values, results["alpha"].values
    estimated = estimates(beta[:, None], alpha[None, :], values["omega"], seed)
    (day_E, height_E), (day_I, height_I) = (_first_peak(results[name].values) for name in "EI")
    variables = {}
    for name, computed in zip(QUANTITIES, (day_E, day_I, height_E, height_I), strict=True):
        forms = {
            "estimate": estimated[name],
            "engine": computed,
            "error": estimated[name] / computed - 1,
        }
        variables |= {f"{form}_{name}": (("beta", "alpha"), x) for form, x in forms.items()}
    return xr.Dataset(
        variables,
        {"beta": beta, "alpha": alpha},
        {"title": TITLE, "omega": values["omega"], "seed": seed},
    )


def _first_peak(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The day and height of the first maximum, by a parabola through its three days."""
    before, at, after = series[..., :-2], series[..., 1:-1], series[..., 2:]
    is_peak = (at > before) & (at >= after)
    index = is_peak.argmax(-1)
    a, b, c = (np.take_along_axis(x, index[..., None], -1)[..., 0] for x in (before, at, after))
    shift = (a - c) / np.where(is_peak.any(-1), 2 * (a - 2 * b + c), np.nan)
    return index + 1 + shift, b - (a - c) * shift / 4
