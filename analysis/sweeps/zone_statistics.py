"""How the waves of the zones relate: peaks, correlation and lag."""

from typing import Any

import numpy as np
import xarray as xr

from .selection import View
from .zone_curves import ZoneCurves, zone_curves

# With more zones than this, they are compared with the reference zone only.
MOST_PAIRED = 500


def of_store(results: xr.Dataset, view: View) -> xr.Dataset:
    return compare(zone_curves(results, view))


def compare(curves: ZoneCurves) -> xr.Dataset:
    """Zones in which the series never changes get NaN."""
    shares, reference = curves.shares, curves.reference
    varies = np.ptp(shares, axis=0) > 0
    peak_day = np.where(varies, curves.amounts.argmax(0), np.nan)
    others = np.arange(len(varies)) if len(varies) <= MOST_PAIRED else np.array([reference])
    with np.errstate(all="ignore"):
        centred = (shares - shares.mean(0)) / shares.std(0)
    both = varies[:, None] & varies[others]
    variables: dict[str, Any] = {
        "peak_day": ("zone", peak_day),
        "peak": ("zone", curves.amounts.max(0)),
        "peak_share": ("zone", shares.max(0)),
        "delay": ("zone", peak_day - peak_day[reference]),
        "correlation": (
            ("zone", "other"),
            np.where(both, centred.T @ centred[:, others] / len(shares), np.nan),
        ),
        "lag": (("zone", "other"), np.where(both, _lags(shares, shares[:, others]), np.nan)),
    }
    names = np.array(curves.names, dtype=object)
    about = {"title": curves.title, "series": curves.name, "reference": curves.names[reference]}
    return xr.Dataset(variables, {"zone": names, "other": names[others]}, about)


def _lags(curves: np.ndarray, others: np.ndarray) -> np.ndarray:
    """By how many days each curve follows each other: the shift at which they overlap most."""
    days = len(curves)
    spectra = np.fft.rfft(curves, 2 * days, axis=0)
    lags = [
        np.fft.irfft(spectra * np.fft.rfft(other, 2 * days).conj()[:, None], axis=0).argmax(0)
        for other in others.T
    ]
    return (np.transpose(lags) + days) % (2 * days) - days
