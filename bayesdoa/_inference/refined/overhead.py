"""The check that sources which were taken to lie in a flat array's plane do lie in it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayesdoa._arrays.base import shape_of
from bayesdoa._arrays.measured import Measured
from bayesdoa._arrays.positions import is_flat
from bayesdoa._inference.refined import scans
from bayesdoa._inference.refined.candidates import log_evidence
from bayesdoa._inference.refined.climb import Search
from bayesdoa._inference.refined.search import find

_MARGIN = 8.0  # of log evidence
_LEAST_ELEVATION = 5.0  # degrees
_MOST_SOURCES = 4


def overhead_warning(search: Search, is_poor: bool) -> list[str]:
    """Say if the data is much likelier with the sources above the plane.

    Coupling can hide that, so it is tried also where plane waves from above fit with none.
    """
    problem, array = search.problem, search.problem.array
    sources = min(problem.sources or _MOST_SOURCES, search.signal.rank, array.sensors - 3)
    if problem.elevation is not None or isinstance(array, Measured) or sources < 1:
        return []
    if shape_of(array).line is not None or not is_flat(array.positions):
        return []
    lifted, basis = replace(problem, elevation=(0.0, 90.0)), search.signal.basis(sources)
    share = scans.music(problem.through_response(lifted.scan.steering), basis)
    top = share.argmax()
    if not (is_poor or (share[top] > 0.97 and lifted.scan.angles[top, 1] > np.deg2rad(20))):
        return []
    level, above = (
        find(replace(search, problem=each).for_count(sources), sources, thorough=False)
        for each in (problem, lifted)
    )
    highest = np.rad2deg(above[0].angles[:, 1].max())
    if log_evidence(above) < log_evidence(level) + _MARGIN or highest < _LEAST_ELEVATION:
        return []
    return [
        "The sources were taken to lie in the array's plane, but the data fits better with "
        f"{'one' if sources == 1 else 'them'} above it: {problem.in_words(above[0].angles)}. "
        "Pass elevation=(0, 90), or --elevation 0 90, to estimate that."
    ]
