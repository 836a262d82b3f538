"""A station's evidence as a heavy-tailed lobe about each direction that it reported.

A *view* is the vector from a station to a place, in the array's axes. Views are laid out as
lobes × 3 × places, and may be NumPy's or JAX's.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bayesdoa._arrays.angles import Floats, namespace

# A lobe is (1 + z²/5)⁻⁴. That is Student's t with 7 degrees of freedom, and a variance of 1.
_FLAT = 5.0
_AREAS = {1: 5 * math.pi / 16 * math.sqrt(_FLAT), 2: math.pi * _FLAT / 3}
_WIDEST = 1.5**2  # radians squared. A lobe of this variance is nearly as flat as no lobe.


class Lobe(NamedTuple):
    """One direction. With its fields stacked along a first axis, it is many of one shape."""

    station: Any
    weight: Any  # its share of the station's evidence
    axes: Any  # rows of unit vectors: towards it, across, and upward
    variances: Any  # along each arc; 0 if they are not known
    sine: Any = 0.0  # For a line, the sine from broadside,
    period: Any = 4.0  # and the change in sine that gives the same wave again.


class Lobes:
    """Lobes in azimuth alone."""

    def __init__(self, lobes: Sequence[Lobe], stations: int) -> None:
        self.each = Lobe(*map(np.array, zip(*lobes, strict=True)))
        self.is_stated = self.each.variances[:, 0] > 0
        self._sums = (self.each.station == np.arange(stations)[:, None]) * self.each.weight

    def ratios(self, views: Any, blurs: Any, added: Floats) -> Any:
        """Return each station's likelihood over that of a wild bearing: rungs × stations × places.

        ``blurs`` is the variance, in square metres, over which each place is spread. ``added``
        has a row for each rung, of the angular variance that each lobe gains there.
        """
        xp = namespace(views)
        gaps, squared_range, whole = self._gaps(self.each.axes @ views[self.each.station])
        extra = self._as_gap(added[..., None] + blurs / (squared_range + 1e-30))
        base, heights = 1.0, whole / _AREAS[len(gaps)]
        for gap, own in zip(gaps, self.each.variances.T, strict=True):
            precision = 1 / xp.minimum(own[:, None] + extra, _WIDEST)
            base, heights = base + gap**2 / _FLAT * precision, heights * xp.sqrt(precision)
        return self._sums @ (heights / xp.square(xp.square(base)))

    def _gaps(self, seen: Any) -> tuple[list[Any], Any, Any]:
        """Return the gaps along each arc, the squared ranges, and the size of all directions."""
        towards, across = seen[:, 0], seen[:, 1]
        return [namespace(seen).arctan2(across, towards)], towards**2 + across**2, 2 * math.pi

    def _as_gap(self, variances: Any) -> Any:
        return variances


class SkyLobes(Lobes):
    """Lobes in azimuth and elevation."""

    def _gaps(self, seen: Any) -> tuple[list[Any], Any, Any]:
        xp, towards, across, upward = namespace(seen), seen[:, 0], seen[:, 1], seen[:, 2]
        aside = xp.sqrt(across**2 + upward**2 + 1e-30)
        scale = xp.arctan2(aside, towards) / aside
        return [across * scale, upward * scale], towards**2 + aside**2, 4 * math.pi


class Cones(Lobes):
    """A line measures only the sine from broadside, so its lobe is a cone about the line.

    ``axes`` are broadside, along the line, and up. The variance is that of the sine.
    """

    def _gaps(self, seen: Any) -> tuple[list[Any], Any, Any]:
        xp, period = namespace(seen), self.each.period[:, None]
        squared_range = (seen**2).sum(axis=1)
        gap = seen[:, 1] / xp.sqrt(squared_range + 1e-30) - self.each.sine[:, None]
        return [gap - period * xp.round(gap / period)], squared_range, np.minimum(period, 2)

    def _as_gap(self, variances: Any) -> Any:
        return sine_variance(self.each.sine[:, None], variances)


def sine_variance(sine: Any, variance: Any) -> Any:
    """Return the variance of a sine whose angle has this one. Near ±1 the second term leads."""
    return variance * (1 - sine**2 + variance / 2)
