"""The directions in which a source may be."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesdoa._arrays.angles import Floats, Sector, nearest_turn
from bayesdoa._arrays.scan import sky_rings

_TILES_A_BEAM, _MOST_TILES, _WIDEST_BEAM = 3, 1500, 0.7


@dataclass(frozen=True)
class Region:
    sector: Sector
    sky: Sector | None  # the elevations, if they are followed too
    beamwidth: float  # radians

    @cached_property
    def size(self) -> float:
        """Its length, or its area on the unit sphere."""
        low, high = np.sin(np.deg2rad(self.sky or (0, 90)))
        return math.radians(self.sector[1] - self.sector[0]) * float(high - low)

    @cached_property
    def step(self) -> float:
        """The width of a tile. Within one, a faint source's likelihood has a single peak."""
        step = min(self.beamwidth, _WIDEST_BEAM) / _TILES_A_BEAM
        if self.sky is None:
            return min(step, self.size / 4)
        return max(1.5 * step, math.sqrt(self.size / _MOST_TILES))

    @cached_property
    def tiles(self) -> Floats:
        """The centres of cells that cover it."""
        if self.sky is not None:
            return sky_rings(self.sector, self.sky, self.step)
        count = math.ceil(self.size / self.step)
        return math.radians(self.sector[0]) + self.size * (np.arange(count)[:, None] + 0.5) / count

    def holds(self, angles: Floats) -> np.ndarray:
        degrees, (low, high) = np.rad2deg(angles), self.sector
        is_inside = (degrees[..., 0] - low) % 360 <= high - low
        if self.sky is not None:
            is_inside &= (self.sky[0] <= degrees[..., 1]) & (degrees[..., 1] <= self.sky[1])
        return is_inside

    def nearest(self, degrees: Floats) -> Floats:
        """Bring directions in degrees to the nearest place within it."""
        around = nearest_turn(degrees[:, 0], np.mean(self.sector)).clip(*self.sector)
        if self.sky is None:
            return around[:, None]
        return np.column_stack([around, degrees[:, 1].clip(*self.sky)])
