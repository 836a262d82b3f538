"""The prior of a track: how a source turns, and how it comes and goes."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesdoa._arrays.angles import Floats
from bayesdoa._track.filtering import tangents
from bayesdoa._track.filtering.belief import Belief, Stage, around, joined, staged
from bayesdoa._track.filtering.region import Region

# By how many degrees a frame the rate changes from one frame to the next. Each source's level is
# learnt. At the first, it stands still.
_AGILITIES = (0, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3)
_FIRST_RATES = {0: 0.0, 4: 1.0, 6: 4.0}  # a new source's level, and its rate's sd in degrees
_TO_NEXT, _TO_ANY = 0.003, 2e-5  # the chances in a frame of a neighbouring level, and of another
_RATE_LASTS = 10.0  # A stated rate is this many times its change in a frame.
_STILL = 1e-9  # radians, which keep a covariance invertible
_LOST = 1.0  # radians. A direction with this sd is as good as unknown.


class Habits(NamedTuple):
    """Chances, for each frame."""

    birth: float  # that a new source appears
    pause: float  # that one falls silent
    resume: float  # that a silent one sounds again
    end: float  # that a silent one is gone for good
    stray: float  # that a frame shows a wave which is no source, such as an echo


SIGNALS = Habits(birth=0.002, pause=0.01, resume=0.02, end=0.05, stray=1e-6)
TALKERS = Habits(birth=0.03, pause=0.2, resume=0.1, end=0.02, stray=0.15)
_JUMP = 1e-6  # that a source which is known to be there is suddenly elsewhere


@dataclass(frozen=True)
class Motion:
    """``rate`` is the typical rate of turn, in degrees a frame, if that is stated."""

    region: Region
    habits: Habits
    rate: float | None

    @cached_property
    def _levels(self) -> Floats:
        return np.deg2rad(_AGILITIES if self.rate is None else [self.rate / _RATE_LASTS])

    def _switches(self, frames: float, is_new: bool) -> Floats:
        """Return the chance of each change of level. A new track that moves may be at any."""
        index = np.arange(len(self._levels))
        apart = np.abs(index[:, None] - index)
        switches = np.where(apart == 1, _TO_NEXT, _TO_ANY) * min(frames, 100)
        if is_new:
            switches[1:, 1:] = 1 / len(index)
        switches *= apart > 0
        return switches + np.diag(1 - switches.sum(axis=1))

    @cached_property
    def anywhere(self) -> Belief:
        """A new source, of which nothing is known yet."""
        tiles, beliefs = self.region.tiles, []
        count, arcs = tiles.shape
        rates = _FIRST_RATES if self.rate is None else {0: self.rate}
        for level, rate in rates.items():
            sds = np.repeat([self.region.step / 2, np.deg2rad(rate) + _STILL], arcs)
            covariances = np.tile(np.diag(sds**2), (count, 1, 1))
            weights, levels = np.full(count, 1 / count / len(rates)), np.full(count, level)
            beliefs.append(Belief(weights, tiles, 0 * tiles, covariances, levels, weights > 0))
        return joined(beliefs)

    def of_track(self, belief: Belief, frames: float, is_new: bool, is_certain: bool) -> Stage:
        """Let time pass for a source. If it ``is_certain`` to be there, it never pauses or ends."""
        switches = self._switches(frames, is_new)
        own = self.habits
        pause, resume, end = (_within(frames, p) for p in (own.pause, own.resume, own.end))
        off = [(1 - end) * (1 - resume), (1 - end) * resume]
        jump = _within(frames, _JUMP)
        turns = np.array([[0, 0], [0, 1 - jump]] if is_certain else [off, [pause, 1 - pause]])
        chances = switches[belief.agility][..., None] * turns[belief.is_on.astype(int)][:, None]
        weights = belief.weights[:, None, None] * chances
        parents, agility, is_on = np.nonzero(weights > 1e-8 * weights.max(initial=0))
        children = belief.take(parents)._replace(
            weights=weights[parents, agility, is_on], agility=agility, is_on=is_on > 0
        )
        return self._ahead(belief, children, parents, frames, float(is_certain))

    def of_newcomer(self, belief: Belief, frames: float, birth: float) -> Stage:
        """Let time pass for a source that may be there, but has no track yet."""
        children = belief.times(1 - _within(frames, self.habits.pause))
        return self._ahead(belief, children, np.arange(len(belief.weights)), frames, birth)

    def _ahead(
        self, belief: Belief, children: Belief, parents: np.ndarray, frames: float, birth: float
    ) -> Stage:
        """Move the children on. If the source does not exist, it is born with this chance."""
        arcs, levels = belief.arcs, self._levels[children.agility][:, None, None]
        slopes = np.where(
            levels > 0, _each([[1, frames], [0, 1]], arcs), _each([[1, 0], [0, 0]], arcs)
        )
        drift = _each([[frames**3 / 3, frames**2 / 2], [frames**2 / 2, frames]], arcs)
        covariances = around(slopes, children.covariances) + (levels**2 + _STILL**2) * drift
        states = np.vecdot(slopes[..., arcs:], children.rates[:, None])
        moved = children.moved_to(states, covariances).times(covariances[:, 0, 0] < _LOST**2)
        if arcs == 2:
            slopes = tangents.carried(children.angles, moved.angles) @ slopes
        ended = belief.weights - np.bincount(parents, moved.weights, len(belief.weights))
        if birth:
            born = self.anywhere.times(birth * max(1 - moved.weights.sum(), 0))
            moved = joined([moved, born])
            parents = np.append(parents, np.full(len(born.weights), -1))
            slopes = np.concatenate([slopes, 0 * born.covariances])
        return staged(belief, moved, parents, self.region.step, slopes, ended.clip(0))


def _within(frames: float, chance: float) -> float:
    return 1 - (1 - chance) ** frames


def _each(matrix: list[list[float]], arcs: int) -> np.ndarray:
    """Apply a matrix over a step and a rate to each arc."""
    return np.array(matrix, float) if arcs == 1 else np.kron(matrix, np.eye(arcs))
