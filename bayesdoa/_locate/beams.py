"""Each station's lobes as beams on the map, for plots and GeoJSON."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bayesdoa._arrays.angles import Floats
from bayesdoa._locate.likelihood import PlaceLikelihood
from bayesdoa._locate.lobes import Cones, Lobe


class Beam(NamedTuple):
    station: int
    bearing: float  # radians from true north
    sd: float
    is_searched: bool  # False for a mirror image or an alias that the fit did not report


def beams(likelihood: PlaceLikelihood) -> Iterator[Beam]:
    for sighting, rotation in zip(likelihood.sightings, likelihood.rotations, strict=True):
        (low, high), sky = sighting.sector, sighting.sky
        for lobe in sighting.lobes:
            is_cone = sighting.shape is Cones
            for (x, y, z), sd in _level(lobe) if is_cone else [(lobe.axes[0], _sd(lobe))]:
                if sky is not None and not sky[0] <= math.degrees(math.asin(z)) <= sky[1]:
                    continue
                east, north, _ = rotation @ [x, y, z]
                is_searched = (math.degrees(math.atan2(y, x)) - low) % 360 <= high - low
                sd = min(sd / max(math.hypot(east, north), 1e-9), math.pi / 2)
                yield Beam(lobe.station, math.atan2(east, north), sd, is_searched)


def _sd(lobe: Lobe) -> float:
    return math.sqrt(lobe.variances[0])


def _level(cone: Lobe) -> Iterator[tuple[Floats, float]]:
    """Yield the directions in which a cone and its aliases cut the array's own level."""
    turns = math.ceil(2 / cone.period)
    for sine in cone.sine + cone.period * np.arange(-turns, turns + 1):
        if abs(sine) <= 1:
            cosine = math.sqrt(1 - sine**2)
            sd = _sd(cone) / max(cosine, math.sqrt(_sd(cone)), 1e-9)
            yield from (
                (side * cosine * cone.axes[0] + sine * cone.axes[1], sd) for side in (1, -1)
            )
