"""The distinct answers among a sampler's draws, as `search/answers.py` finds them among modes."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from bayesdoa._arrays.angles import Floats, mean_angles
from bayesdoa._arrays.base import Array, shape_of
from bayesdoa._inference.search.posterior import NEAR

_MOST = 6
_TRIED = 200  # draws, as the middle of an answer
_BLURRED = 3.0  # An answer reaches this many times as far as the median of its own draws.


def clusters(array: Array, angles: Floats) -> list[NDArray[np.bool_]]:
    """Mark the draws of each answer, the likeliest first. Draws lie along the first axis."""
    count, sources = angles.shape[:2]
    if not sources:
        return [np.ones(count, bool)]
    in_beams = shape_of(array).manifold.in_beams
    points = in_beams(angles.reshape(-1, *angles.shape[2:])).reshape(count, sources, -1)

    def gaps(middle: Floats, others: Floats) -> Floats:
        return np.linalg.norm(others - middle, axis=-1).max(axis=-1)

    left, found = np.ones(count, bool), list[NDArray[np.bool_]]()
    while left.any() and len(found) < _MOST:
        tried = np.flatnonzero(left)[:: 1 + left.sum() // _TRIED]
        nearness = np.maximum(1 - gaps(points[tried, None], points[tried]) / NEAR, 0)
        is_near = left & (gaps(points[tried[nearness.sum(axis=1).argmax()]], points) < NEAR)
        apart = gaps(in_beams(mean_angles(angles[is_near], np.ones(is_near.sum()))), points)
        is_near |= left & (apart < max(NEAR, _BLURRED * np.median(apart[is_near])))
        found.append(is_near)
        left &= ~is_near
    return sorted(found, key=lambda marks: -marks.sum())
