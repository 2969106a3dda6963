"""Drawing one number per zone: on outlines, on centres, or failing both as a list."""

import json
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.path import Path

from ...engine.io.geojson import joined, rings
from .style import colour_map

MOST_NAMED_ON_A_MAP = 12


class ZoneMap:
    def __init__(self, results: xr.Dataset) -> None:
        self.names = [str(name) for name in results["zone"].values]
        self.centres = np.stack([results["zone_x"].values, results["zone_y"].values], 1)
        geographic = results["zone_y"].attrs.get("units") == "degrees_north"
        self.centres = joined(self.centres) if geographic else self.centres
        self.aspect = 1 / np.cos(np.radians(np.nanmean(self.centres[:, 1]))) if geographic else 1.0
        self.shapes = (
            [
                _shape(text, centre) if text else self._dot(centre)
                for text, centre in zip(results["zone_outline"].values, self.centres, strict=True)
            ]
            if "zone_outline" in results.coords
            else []
        )
        corners = np.concatenate([self.centres, *(shape.vertices for shape in self.shapes)])
        low, high = np.nanmin(corners, 0), np.nanmax(corners, 0)
        margin = (0.02 if self.shapes else 0.08) * ((high - low).max() or 1)
        self.limits = {
            "xlim": (low[0] - margin, high[0] + margin),
            "ylim": (low[1] - margin, high[1] + margin),
        }
        width, height = high - low + 2 * margin
        # Height over width, kept within what a page can show.
        self.proportion = float(np.clip(self.aspect * height / width, 0.4, 1.4))

    def _dot(self, centre: np.ndarray) -> Path:
        """For a zone without an outline."""
        circle = Path.unit_circle()
        extent = np.nanmax(self.centres, 0) - np.nanmin(self.centres, 0)
        radius = 0.015 * extent.max() * np.array([1, 1 / self.aspect])
        return Path(centre + radius * np.asarray(circle.vertices), circle.codes)

    @staticmethod
    def possible(results: xr.Dataset) -> bool:
        return "zone_x" in results.coords

    def draw(self, axes: Axes, values: np.ndarray, named: bool = False, **colours: Any) -> Any:
        """Returns what a colour bar needs. Zones without a value are grey."""
        colours["cmap"] = colour_map(colours.get("cmap", "viridis"))
        edge: dict[str, Any] = {
            "edgecolors": "0.35",
            "linewidths": 0.4 if len(values) < 50 else 0.15 if len(values) < 1000 else 0,
        }
        if self.shapes:
            # Small shapes go last, so that a city shows within its region.
            order = np.argsort([-np.ptp(x.vertices, axis=0).prod() for x in self.shapes])
            shapes, array = [self.shapes[i] for i in order], np.ma.masked_invalid(values)[order]
            drawn = PathCollection(shapes, array=array, **edge, **colours)
            axes.add_collection(drawn)
        else:
            size = min(120, 4000 / len(values))
            drawn = axes.scatter(
                self.centres[:, 0],
                self.centres[:, 1],
                size,
                values,
                plotnonfinite=True,
                **edge,
                **colours,
            )
        axes.set(aspect=self.aspect, **self.limits)
        axes.set_axis_off()
        if named and len(self.names) <= MOST_NAMED_ON_A_MAP:
            self.label(axes, [name.replace(" ", "\n") for name in self.names])
        return drawn

    def label(self, axes: Axes, texts: list[str]) -> None:
        halo = [patheffects.withStroke(linewidth=2.2, foreground="white")]
        for text, (x, y) in zip(texts, self.centres, strict=True):
            if np.isnan(x):
                continue
            axes.text(x, y, text, ha="center", va="center", size=6.5, path_effects=halo)


def _shape(text: str, centre: np.ndarray) -> Path:
    outline = rings(json.loads(text))
    # A map that spans 180° counts its longitudes on past it.
    shift = 360 * (centre[0] > max(ring[:, 0].max() for ring in outline)), 0
    closed = [Path(np.vstack([ring, ring[:1]]) + shift, closed=True) for ring in outline]
    return Path.make_compound_path(*closed)
