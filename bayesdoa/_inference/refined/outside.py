"""Sources that lie where the user said that none is: outside the sector, or above the plane."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayesdoa._arrays.angles import Floats, is_whole_turn
from bayesdoa._arrays.base import separations, shape_of, shares_places
from bayesdoa._arrays.measured import Measured
from bayesdoa._arrays.positions import is_flat
from bayesdoa._arrays.scan import clipped, scan
from bayesdoa._inference.narrowband import scans
from bayesdoa._inference.narrowband.guesses import strong_signals
from bayesdoa._inference.problem import Problem

_PLANE_WAVE = 0.8  # A response with this share in the signal's subspace is taken as a source's.
_CLEAR_OF = 0.25  # beamwidths from what was searched


def waves_outside(problem: Problem) -> int:
    """Count the strong plane waves that come from well outside the sector."""
    array, (low, high) = problem.array, problem.sector
    view = shape_of(array).field_of_view
    has_aliases = not is_whole_turn(view) and (low < view[0] or high > view[1])
    if is_whole_turn(problem.sector) or problem.sector == view or has_aliases:
        return 0
    waves = _plane_waves(replace(problem, sector=view))
    gaps = separations(array, waves, clipped(waves, problem.sector, problem.sky))
    return int(np.sum(gaps.diagonal() > _CLEAR_OF))


def lifted(problem: Problem) -> Problem | None:
    """Return the problem with elevation free, if it was taken as 0 but waves are above."""
    array = problem.array
    if problem.elevation is not None or isinstance(array, Measured) or array.sensors < 4:
        return None
    if shares_places(array) or shape_of(array).line is not None or not is_flat(array.positions):
        return None
    above = replace(problem, elevation=(0.0, 90.0))
    waves = _plane_waves(above)
    gaps = separations(array, waves, waves * [1, 0])
    return above if (gaps.diagonal() > _CLEAR_OF / 5).any() else None


def _plane_waves(problem: Problem) -> Floats:
    eigen, points = problem.data.eigen, scan(problem.array, problem.sector, problem.sky)
    strong = eigen.vectors[:, : strong_signals(problem.data)]
    share = scans.music(problem.through_response(points.steering), strong)
    found = np.flatnonzero(points.is_peak(share) & (share > _PLANE_WAVE))
    return points.angles[found[np.argsort(-share[found])][: strong.shape[1]]]
