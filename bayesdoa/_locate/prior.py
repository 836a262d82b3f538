"""Where the source may be, before any bearing is known."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesdoa._arrays.angles import Floats, namespace
from bayesdoa._locate.ground import Earth, Plane
from bayesdoa._locate.likelihood import PlaceLikelihood
from bayesdoa._locate.station import numbers
from bayesdoa._util.errors import InputError

_SCALE = 2.0  # of the Cauchy prior, in the stations' spread
_FARTHEST = 300.0  # scales


@dataclass(frozen=True, eq=False)
class PlacePrior:
    """It is uniform in a region that is given. Otherwise it is a Cauchy law about the stations.

    Far away, that is uniform in the angle at which the bearings cross, so it favours no range.
    """

    bounds: Floats  # 3 × 2. The height's ends are equal if it is not estimated.
    middle: Floats
    scale: float
    is_bounded: Any  # for each of the three, whether the user gave its ends

    @property
    def dimensions(self) -> int:
        return 3 if self.bounds[2, 0] < self.bounds[2, 1] else 2

    def log_density(self, places: Any) -> Any:
        """Up to a constant, and within the bounds."""
        free = ~self.is_bounded & (np.arange(3) < self.dimensions)
        squares = free @ ((places - self.middle[:, None]) / self.scale) ** 2
        return -(1 + free.sum()) / 2 * namespace(places).log1p(squares)

    def holds(self, places: Any) -> Any:
        low, high = self.bounds.T[..., None]
        return ((low <= places) & (places <= high)).all(axis=0)


def place_prior(likelihood: PlaceLikelihood, height: Any, region: Any) -> PlacePrior:
    """Check the options. The height is estimated where some station has elevations."""
    middle = likelihood.places.mean(axis=1)
    has_sky = any(each.sky is not None for each in likelihood.sightings)
    heights = None if height is None else _heights(height)
    bounds, is_bounded = np.zeros((3, 2)), np.array([region is not None] * 2 + [height is not None])

    spread = math.sqrt(likelihood.places.var(axis=1).sum())
    if heights is not None and has_sky:  # An elevation then gives the range.
        spread = math.hypot(spread, np.abs(heights - middle[2]).max())
    if region is not None:
        bounds[:2] = _box(region, likelihood.ground)
        spread = spread if spread > 1e-6 else np.ptp(bounds[:2], axis=1).max() / 4
    if spread < 1e-6:
        raise InputError(
            "The bearings are all from one place, so they cannot cross. Add a station elsewhere; "
            "or, with elevations, give the source's height."
        )
    reach = min(_FARTHEST * _SCALE * spread, likelihood.ground.farthest) * np.array([-1, 1])
    if region is None:
        bounds[:2] = reach
    bounds[2] = middle[2] + reach * has_sky if heights is None else heights
    if heights is not None and heights[0] < heights[1] and not has_sky:
        raise InputError(
            "No station has elevations, so the height cannot be estimated. Give it as one number, "
            "or leave it out."
        )
    return PlacePrior(bounds, middle, _SCALE * spread, is_bounded)


def _heights(given: Any) -> Floats:
    values = numbers(given).ravel()
    if len(values) not in (1, 2) or not np.isfinite(values).all() or values[0] > values[-1]:
        raise InputError(
            f"The height must be a number of metres, or a range as in (0, 3), not {given!r}."
        )
    return values[[0, -1]]


def _box(given: Any, ground: Plane) -> Floats:
    ends, is_on_earth = numbers(given), isinstance(ground, Earth)
    if ends.size == 4 and np.isfinite(ends).all():
        (low, high), (west, east) = ends.reshape(2, 2)
        east += 360 if is_on_earth and east < west else 0
        if low < high and west < east:
            if is_on_earth and east > 180:
                west, east = west - 360, east - 360
            rim = [(a, b) for a in np.linspace(low, high, 3) for b in np.linspace(west, east, 3)]
            places = np.array([ground.place(np.array(position)) for position in rim])
            return np.column_stack([places.min(axis=0), places.max(axis=0)])
    axes = "latitude, and of longitude" if is_on_earth else "east, and of north"
    raise InputError(
        f"The region must be the lower and upper end of {axes}, as in ((0, 8), (0, 5)), "
        f"not {given!r}."
    )
