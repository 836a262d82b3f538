"""The uniform line."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from bayesdoa._arrays.angles import Floats, Sector
from bayesdoa._arrays.base import Array, Shape, shape_from
from bayesdoa._arrays.lags import Lags
from bayesdoa._util.errors import MAX_SENSORS, positive_number, whole_number

LINE_CONVENTION = "degrees from broadside; element n has phase exp(+j 2 pi d n sin(theta))"


@dataclass(frozen=True)
class ULA(Array):
    """A uniform linear array of ``sensors`` elements, ``spacing`` wavelengths apart.

    It lies along +y from the origin, so a direction θ is measured from broadside, and element n
    has phase exp(+j 2π d n sin θ).
    """

    sensors: int
    spacing: float = 0.5

    _convention = LINE_CONVENTION

    def __post_init__(self) -> None:
        sensors = whole_number("The number of sensors", self.sensors, 2, MAX_SENSORS)
        spacing = positive_number("The spacing, in wavelengths,", self.spacing)
        object.__setattr__(self, "sensors", sensors)
        object.__setattr__(self, "spacing", spacing)

    @property
    def positions(self) -> Floats:
        return np.outer(np.arange(self.sensors), [0.0, self.spacing, 0.0]).astype(float)

    @cached_property
    def _shape(self) -> Shape:
        return _shape(self)

    @cached_property
    def _lags(self) -> Lags:
        return Lags.uniform(self.sensors, self.spacing)


@lru_cache(maxsize=16)
def _shape(line: ULA) -> Shape:
    """Callers often make the same line anew for each fit."""
    return shape_from(line.positions)


def as_line(positions: Floats) -> ULA | None:
    """Return the `ULA` that has these positions, wherever its origin is, if there is one."""
    offsets = positions - positions[0]
    if (spacing := offsets[-1, 1] / (len(offsets) - 1)) < 1e-9:  # It may be only rounding.
        return None
    line = ULA(len(offsets), round(spacing, 12))
    return line if np.abs(offsets - line.positions).max() < 1e-6 * spacing else None


def nearest_alias(array: ULA, sines: Floats, sector: Sector) -> Floats:
    """Of the sines that share each one's steering vector, return that nearest the sector."""
    middle = np.sin(np.deg2rad(sector)).mean()
    return sines + np.round((middle - sines) * array.spacing) / array.spacing
