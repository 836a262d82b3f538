"""Which guesses a search starts from: one at first, and costlier ones if that is not enough."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from bayesdoa._arrays.angles import Floats
from bayesdoa._inference.narrowband import guesses
from bayesdoa._inference.narrowband.block import Block, Setting
from bayesdoa._inference.narrowband.directions import Azimuths
from bayesdoa._inference.narrowband.menu import Menu
from bayesdoa._inference.problem import Problem
from bayesdoa._inference.search.likelihood import Mode, Start
from bayesdoa._model.built_in import (
    Stage,
)

_LOOK_AHEAD = 3  # Of several sources that are missing, the first few may not pay for themselves.


class Starts:
    """It remembers what it has offered, so that nothing is worked out twice."""

    def __init__(self, problem: Problem, menu: Menu, prior: Azimuths, most: int) -> None:
        self.problem, self.menu, self.prior, self.most = problem, menu, prior, most
        self._plain: set[int] = set()
        self._coupled: set[int] = set()
        self._has_sparse = False

    def first(self) -> Iterator[Start]:
        eigen = self.problem.data.eigen
        if self.prior.is_exchangeable and eigen.is_echoic:
            # Only the strongest are sure to be sources. But all of them may be.
            for count in sorted({min(each, self.most) for each in (eigen.leading, eigen.rank)}):
                angles = guesses.first_guess(self.problem, count, self.prior)
                yield from (Start(base, angles) for base in self.menu.bases)
            return
        if self.prior.is_exchangeable:
            count = min(guesses.strong_signals(self.problem.data), self.most)
            places = [guesses.first_guess(self.problem, count, self.prior)]
        else:
            places = list(guesses.plain_guesses(self.problem, self.most, self.prior))
        if eigen.rank >= self.problem.array.sensors - 1:
            places += self._sparse()
        for angles in places:
            correlation = self._correlation_at(angles)
            yield from (Start(base | correlation, angles) for base in self.menu.bases)

    def further(self, best: Mode) -> Iterator[Start]:
        """Yield starts at other counts and under other couplings, unless the best is settled."""
        problem, eigen = self.problem, self.problem.data.eigen
        if best.is_lost:
            return
        base, counts = best.parts.difference(self.menu.optional), set[int]()
        if not eigen.shows_noise:
            counts |= {best.count + more for more in range(1, _LOOK_AHEAD + 1)}
        if not best.is_settled:
            counts |= {best.count, best.count + 1, eigen.rank, eigen.rank + 1}
        for count in self._new(counts, self._plain, best):
            angles = guesses.best_guess(problem, count, self.prior)
            yield Start(base | self._correlation_at(angles), angles)

        if best.room:
            yield from (Start(base, angles) for angles in self._sparse())
        if best.is_settled or not best.state.is_bent:
            return
        couplings = [
            block for block in (*self.menu.optional, *base) if block.stage == Stage.COUPLING
        ]
        others = frozenset(
            block for block in best.parts if block in base or not block.perturbs_manifold
        )
        for count in self._new({min(best.count, eigen.rank), best.count}, self._coupled, best):
            for angles, block, x in guesses.coupled_guesses(problem, count, self.prior, couplings):
                yield Start(others | {block}, angles, best, {block: Setting(x)})

    def _sparse(self) -> list[Floats]:
        """Return a guess that may have more sources than sensors, once, where there may be."""
        may_outnumber = self.most >= self.problem.array.sensors and self.prior.is_exchangeable
        if self._has_sparse or not may_outnumber:
            return []
        self._has_sparse = True
        return [guesses.sparse_guess(self.problem, self.most)]

    def _new(self, counts: set[int], tried: set[int], best: Mode) -> list[int]:
        """Return those of some counts that can be guessed and have not been, and mark them."""
        if not self.prior.is_exchangeable:
            counts = counts & {self.most}
        most = min(self.most, self.problem.array.sensors - 1, best.count + _LOOK_AHEAD)
        new = {min(count, most) for count in counts} - tried - {0}
        tried |= new
        return sorted(new)

    def _correlation_at(self, angles: Floats) -> frozenset[Block]:
        """Return the block for correlation, if sources at these angles would clearly need it."""
        count, data = len(angles), self.problem.data
        if self.menu.correlation is None or not 1 < count < self.problem.array.sensors:
            return frozenset()
        # The sources' covariance by least squares, less nearly all that the noise adds to it.
        vectors = self.problem.responses(angles)
        gram = vectors.conj().T @ vectors
        inverse = np.linalg.inv(gram + 1e-6 * gram[0, 0] * np.eye(count))
        signals = inverse @ vectors.conj().T @ data.eigen.factor
        covariance = signals @ signals.conj().T - 0.9 * data.eigen.mean_noise(count) * inverse
        sign, log_det = np.linalg.slogdet(covariance)
        powers = covariance.diagonal().real
        if powers.min() <= 0:
            return frozenset()
        gain = np.log(powers).sum() - log_det if sign.real > 0 else math.inf
        cost = math.comb(count, 2) * (math.log(data.snapshots) + 4)  # a little over BIC's
        is_needed = data.snapshots >= count and data.snapshots * gain > cost
        return frozenset([self.menu.correlation] if is_needed else [])
