"""Two curves for daily counts that need no model: the Gaussian, and generalised growth."""

from collections.abc import Callable, Mapping

import numpy as np
import xarray as xr
from scipy.optimize import least_squares

from ...engine.common.errors import InputError
from .case_series import CaseSeries

Curve = Callable[..., np.ndarray]


def gaussian(series: CaseSeries) -> xr.Dataset:
    """height × exp(−((t − peak_day) / width)²), with day 0 the first of the window."""

    def curve(t: np.ndarray, height: float, peak_day: float, width: float) -> np.ndarray:
        return height * np.exp(-(((t - peak_day) / width) ** 2))

    dates, daily = series.daily()
    terms = {
        "height": (daily.max(), 0, np.inf),
        "peak_day": (daily.argmax(), -np.inf, np.inf),
        "width": (len(daily) / 4, 1e-3, np.inf),
    }
    found = _fitted(curve, terms, dates, daily, series)
    if not 0 <= found["coefficient"].sel(term="peak_day") < len(daily):
        series.warnings.append("The peak lies outside the data, so its day and height are guesses.")
    return found


def generalised_growth(series: CaseSeries) -> xr.Dataset:
    """The daily rises of the total that follows C′ = r Cᵖ from C0. With p = 1 it is exponential."""

    def curve(t: np.ndarray, r: float, p: float, first: float) -> np.ndarray:
        # This form of (C0^q + q r t)^(1/q) stays exact as q = 1 − p goes to 0.
        q, days = max(1 - p, 1e-12), np.append(t, len(t))
        return np.diff(first * np.exp(np.minimum(np.log1p(q * r * days / first**q) / q, 200)))

    dates, daily = series.daily()
    rate = 2 * np.sqrt(np.abs(daily).sum()) / len(daily)
    terms = {"r": (rate, 0, np.inf), "p": (0.5, 0, 1), "C0": (max(daily[0], 1), 1e-9, np.inf)}
    return _fitted(curve, terms, dates, daily, series)


def _fitted(
    curve: Curve,
    terms: Mapping[str, tuple[float, float, float]],
    dates: np.ndarray,
    daily: np.ndarray,
    series: CaseSeries,
) -> xr.Dataset:
    """`terms` gives each coefficient's start and bounds."""
    if len(daily) <= len(terms) or not np.ptp(daily):
        raise InputError(
            f"{len(terms)} coefficients need more days than that, with counts that vary"
        )
    days, (start, *bounds) = np.arange(len(daily), dtype=float), np.array([*terms.values()]).T
    found = least_squares(
        lambda x: curve(days, *x) - daily, start, bounds=bounds, x_scale="jac", max_nfev=600
    )  # pyright: ignore[reportArgumentType]
    if not found.success:
        series.warnings.append("The fit of the curve did not converge.")
    lengths = np.linalg.norm(found.jac, axis=0) + 1e-300
    spread = np.linalg.norm(np.linalg.pinv(found.jac / lengths, 0), axis=1) / lengths
    variables = {
        "coefficient": ("term", found.x),
        "standard_error": ("term", spread * np.sqrt(2 * found.cost / (len(daily) - len(terms)))),
        "r2": 1 - np.mean(found.fun**2) / daily.var(),
        "observed": ("date", daily),
        "fitted": ("date", daily + found.fun),
    }
    coordinates = {"term": np.array([*terms], dtype=object), "date": dates.astype("datetime64[s]")}
    return xr.Dataset(variables, coordinates)
