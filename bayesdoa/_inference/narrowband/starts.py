"""Which guesses a search starts from: one at first, and costlier ones if that is not enough."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from bayesdoa._arrays.angles import Floats
from bayesdoa._inference.narrowband import guesses
from bayesdoa._inference.narrowband.block import Block, Setting
from bayesdoa._inference.narrowband.directions import Azimuths
from bayesdoa._inference.narrowband.model_space import ModelSpace
from bayesdoa._inference.problem import Problem
from bayesdoa._inference.search.likelihood import Mode, Start
from bayesdoa._model.built_in import Stage

_STRONG_COUPLING = 0.2  # A wavefront error from which a fit may be trapped in a wrong mode.
_LOOK_AHEAD = 3  # Of several sources that are missing, the first few may not pay for themselves.


class Starts:
    """It remembers what it has offered, so that nothing is worked out twice."""

    def __init__(self, problem: Problem, space: ModelSpace, prior: Azimuths, most: int) -> None:
        self.problem, self.space, self.prior, self.most = problem, space, prior, most
        self._plain: set[int] = set()
        self._coupled: set[int] = set()
        self._in_field: set[int] = set()
        self._has_sparse = False

    def first(self) -> Iterator[Start]:
        eigen = self.problem.data.eigen
        if self.prior.is_exchangeable:
            places = [guesses.first_guess(self.problem, self._first_count, self.prior)]
        else:
            places = list(guesses.plain_guesses(self.problem, self.most, self.prior))
        if eigen.rank >= self.problem.array.sensors - 1:
            places += self._sparse()
        if self.prior.is_exchangeable and eigen.is_echoic:  # Only the strongest waves are sure.
            places.insert(0, guesses.first_guess(self.problem, self._count_in_field, self.prior))
        for angles in places:
            correlation = self._correlation_at(angles)
            yield from (Start(base | correlation, angles) for base in self.space.bases)

    def in_field(self) -> Iterator[Start]:
        """Yield the strongest waves alone as sources, with the errors that are usual there."""
        counts = {self._count_in_field}
        if self.prior.is_exchangeable and self.is_crowded(self._first_count):
            counts.add(0)  # A diffuse field alone has that many large eigenvalues.
        for count in sorted(counts - self._in_field) if self.space.usual_in_field else ():
            self._in_field.add(count)
            angles = guesses.first_guess(self.problem, count, self.prior)
            yield from (
                Start(base | self.space.usual_in_field, angles) for base in self.space.bases
            )

    def is_field_urgent(self) -> bool:
        """Tell whether those starts should come before any move.

        A move from the first start keeps its count. On a small array, several sources then fit
        multipath so well that the search would spend long among them.
        """
        count = self._first_count
        return self.is_crowded(count) or (self.fills_array(count) and count != self._count_in_field)

    def fills_array(self, count: int) -> bool:
        """Tell whether this many sources leave few dimensions by which to check a fit."""
        return 5 * count > self.problem.array.sensors

    def is_crowded(self, count: int) -> bool:
        """Tell whether this many sources can fit a diffuse field by chance."""
        return count > 2 and 2 * count >= self.problem.array.sensors

    @cached_property
    def _first_count(self) -> int:
        if not self.prior.is_exchangeable:
            return self.most
        return min(guesses.strong_signals(self.problem.data), self.most)

    @cached_property
    def _count_in_field(self) -> int:
        if not self.prior.is_exchangeable:
            return self.most
        return min(self.problem.data.eigen.leading, max(self._first_count, 1), self.most)

    def further(self, best: Mode) -> Iterator[Start]:
        """Yield starts at other counts and under other couplings, unless the best is settled."""
        problem, eigen = self.problem, self.problem.data.eigen
        base, counts = best.parts.difference(self.space.optional), set[int]()
        if not eigen.shows_noise:
            counts |= {best.count + more for more in range(1, _LOOK_AHEAD + 1)}
        if not best.is_settled:
            counts |= {best.count, best.count + 1, eigen.rank, eigen.rank + 1}
            counts.add(self._count_in_field)
        for count in self._new(counts, self._plain, best):
            angles = guesses.best_guess(problem, count, self.prior)
            yield Start(base | self._correlation_at(angles), angles)

        if best.excess_deviance:
            yield from (Start(base, angles) for angles in self._sparse())
        # On a long array even strong coupling leaves the wavefronts nearly plane.
        least = _STRONG_COUPLING if self.fills_array(best.count) else 0.0
        if best.is_settled or best.state.wavefront_error <= least:
            return
        couplings = [
            block for block in (*self.space.optional, *base) if block.stage == Stage.COUPLING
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
        if self.space.correlation is None or not 1 < count < self.problem.array.sensors:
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
        return frozenset([self.space.correlation] if is_needed else [])
