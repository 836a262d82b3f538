"""Decide which source of one frame is which of the frames before.

Each track extends a straight line through its latest bearings. Where two sources cross, one bearing
stands for both and is true of neither, so both tracks carry on along their lines without it.
"""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, field
from itertools import count

import numpy as np

from bayesdoa._arrays.angles import Floats, nearest_turn
from bayesdoa._arrays.base import shape_of
from bayesdoa._results.fit import Fit

_MEMORY = 16  # bearings that a line is fitted to
_SETTLED = 4  # bearings from which a track is more than a false alarm
_LONGEST_GAP, _UNSETTLED_GAP = 50, 5  # frames
_GATE = 4.0  # standard deviations
_SLACK, _FIRST_STEP = 0.03, 0.12  # in beamwidths: the spread of a turn, and of an unknown motion


@dataclass(eq=False)
class _Track:
    number: int
    times: deque[float] = field(default_factory=lambda: deque(maxlen=_MEMORY))
    angles: deque[Floats] = field(default_factory=lambda: deque(maxlen=_MEMORY))  # not wrapped
    missed: int = 0

    @property
    def is_settled(self) -> bool:
        return len(self.times) >= _SETTLED

    def expected(self, time: float, beam: float) -> tuple[Floats, float]:
        """Return where the source should be, and the standard deviation of that."""
        times, angles = np.array(self.times) - np.mean(self.times), np.array(self.angles)
        unsure = _FIRST_STEP * beam * (1 + self.missed) ** 0.5
        if not times.any():
            return angles[-1], unsure
        ahead, rate = time - np.mean(self.times), times @ angles / (times @ times)
        if len(times) == 2:
            return angles.mean(axis=0) + rate * ahead, unsure
        scatter = np.sum((angles - angles.mean(axis=0) - np.outer(times, rate)) ** 2)
        variance = scatter / (len(times) - 2) * (1 + 1 / len(times) + ahead**2 / (times @ times))
        slack = _SLACK * beam * (1 + self.missed / _MEMORY)
        return angles.mean(axis=0) + rate * ahead, float(np.sqrt(variance + slack**2))


class Tracker:
    """The open tracks. A number is never used twice."""

    def __init__(self) -> None:
        self._open, self._numbers = list[_Track](), count()

    def follow(self, time: float, fit: Fit | None) -> tuple[int, ...]:
        """Return the track of each of a frame's sources."""
        tracks = [] if fit is None or not fit.directions.size else self._assign(time, fit)
        for each in self._open:
            each.missed = 0 if each in tracks else each.missed + 1
        self._open = [
            each
            for each in self._open
            if each.missed <= (_LONGEST_GAP if each.is_settled else _UNSETTLED_GAP)
        ]
        return tuple(each.number for each in tracks)

    def _assign(self, time: float, fit: Fit) -> list[_Track]:
        from scipy.optimize import linear_sum_assignment

        upward = 0 * fit.directions if fit.elevations is None else fit.elevations
        seen, known = np.column_stack([fit.directions, upward]), list(self._open)
        beam = np.rad2deg(min(shape_of(fit._searched).beamwidth, 1))
        guesses = [each.expected(time, beam) for each in known]
        places = np.reshape([place for place, _ in guesses], (-1, 2))
        offsets = nearest_turn(seen[:, None] - places, 0)
        arcs = np.hypot(offsets[..., 0] * np.cos(np.deg2rad(upward))[:, None], offsets[..., 1])
        own = 0 * upward if fit.direction_sd is None else np.minimum(fit.direction_sd, beam / 4)
        spreads = np.hypot([spread for _, spread in guesses], own[:, None])
        costs = (arcs / spreads) ** 2 / 2 + np.log(spreads) - [t.is_settled for t in known]
        fits = arcs < _GATE * spreads
        pairs = zip(*linear_sum_assignment(np.where(fits, costs, 1e6)), strict=True)
        chosen = {source: index for source, index in pairs if fits[source, index]}
        idle = [n for n, each in enumerate(known) if each.is_settled and n not in chosen.values()]

        tracks = []
        for source, angles in enumerate(seen):
            if (index := chosen.get(source)) is None:
                self._open.append(track := _Track(next(self._numbers)))
            else:
                track, angles = known[index], places[index] + offsets[source, index]
            if index is None or not fits[source, idle].any():
                track.times.append(time)
                track.angles.append(angles)
            tracks.append(track)
        return tracks
