"""Fisher scoring in a trust region: from a start to a mode, and the Gaussian that fits there.

The unknowns are the angles, and each block's x = mean + sd · z, whose z has a prior of N(0, I).
Between steps, the misfit and each block's size are set to their likeliest values. The evidence is
summed over those, and over the environments, which differ in the priors that they give them.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs, dtrtri
from scipy.special import softmax

from bayesdoa._arrays.angles import Floats
from bayesdoa._arrays.base import Array, shape_of
from bayesdoa._inference.narrowband.block import Block, Setting
from bayesdoa._inference.narrowband.directions import Directions
from bayesdoa._inference.narrowband.misfit import Tempering
from bayesdoa._inference.narrowband.scoring import Expansion
from bayesdoa._inference.sizes import Diagonalised, Sized

_TOLERANCE = 0.05  # nats. A step that promises less is the last, and is taken on trust.
_ITERATIONS = 30
# The gain that is left is at most this many times what the next step predicts. A step does not
# see that the noise will fall with the residual.
_OPTIMISM = 12.0
_LONG_STEP = 4.0  # nats a snapshot. After a step that predicts more, there may be any gain.
_LONGEST_STEP = 3.0  # in standard deviations of a block's prior
_FAR = 0.05  # nats a snapshot. From this far off, variances step on their own scale, not the log.
_STEEPEST_FALL = 0.02  # of a variance, in one step


class Data(NamedTuple):
    """What all the fits to one recording share."""

    array: Array
    factor: Any  # F, with F Fᴴ = R
    tempering: Tempering


class Fitter:
    """One fit. Its attributes describe the present point, and at the end the mode."""

    def __init__(
        self,
        data: Data,
        directions: Directions,
        angles: Floats,
        settings: Mapping[Block, Setting],
        log_prior: Floats,
    ) -> None:
        """``log_prior`` is that of each environment, before the blocks' own odds."""
        self.data, self.directions, self.angles = data, directions, angles
        self.blocks: Sequence[Block] = list(settings)
        self.priors = [block.prior(len(angles)) for block in self.blocks]
        self.sizes = [setting.size for setting in settings.values()]
        ends = np.cumsum([0, *(len(setting.x) for setting in settings.values())]).tolist()
        self.places = [slice(*pair) for pair in pairwise(ends)]
        self.x = np.concatenate([setting.x for setting in settings.values()])
        self.mean = np.concatenate([prior.mean for prior in self.priors])
        self.rates = np.repeat([block.component._rate for block in self.blocks], np.diff(ends))
        self.sd = np.concatenate([p.sd(s) for p, s in zip(self.priors, self.sizes, strict=True)])
        self.work = 0  # multiplications so far
        self.converged, self.determined = False, float(angles.size + len(angles) + 1)
        # For each block and environment: the evidence over all sizes, to that at the present one.
        self.log_sizes = np.zeros((len(self.blocks), len(log_prior)))
        for row, block, size in zip(self.log_sizes, self.blocks, self.sizes, strict=True):
            row[:] = block.log_odds[:, size[0], size[1]]
        self.sized: dict[Block, Sized] = {}  # as last weighed
        self._log_prior, self.log_misfits = log_prior, np.zeros(1)
        self._reach = np.full(angles.size + len(self.x), _LONGEST_STEP)
        self._reach[: angles.size] = min(shape_of(data.array).beamwidth / 2, 0.25)

    def run(self, least: float) -> bool:
        """Run Fisher scoring. Return False once the log evidence cannot reach ``least``."""
        self.at = self._expand(self.angles, self.x)
        self._linearise()
        trust = 1.0
        for iteration in range(_ITERATIONS):
            is_last = self.predicted_increase < _TOLERANCE or trust < 1e-3
            if (is_last or iteration == 1) and self._resize():
                trust = 1.0
                continue
            if is_last:
                self.converged = self.predicted_increase < 10 * _TOLERANCE
                break
            is_judged = self.predicted_increase < _LONG_STEP * self.snapshots
            if is_judged and self.log_evidence + _OPTIMISM * self.predicted_increase + 2 < least:
                return False
            trust = min(2 * trust, 1.0) if self._try_step(trust) else trust / 4
        return self.log_evidence > least - 2

    @property
    def snapshots(self) -> float:
        """The effective number of snapshots, M / τ."""
        return float(self.data.tempering.snapshots[self._tempered])

    @property
    def log_likelihood(self) -> float:
        return float(self.data.tempering.log_likelihoods(self.at.cost)[self._tempered])

    @property
    def log_evidence(self) -> float:
        """Laplace's approximation, with what the last step promises."""
        z = (self.x - self.mean) / self.sd
        volume = self.angles.size / 2 * math.log(2 * math.pi) - np.log(self._root.diagonal()).sum()
        prior = self.directions.log_density(self.angles) - z @ z / 2
        ahead = min(self.predicted_increase, _TOLERANCE)
        return float(self.log_likelihood + prior + volume + ahead + self._log_total)

    @property
    def log_environments(self) -> Floats:
        """The log probability of each environment, given this fit."""
        return self._log_weights - self._log_total

    @property
    def _log_weights(self) -> Floats:
        return self._log_prior + self.log_sizes.sum(axis=0) + self.log_misfits

    @property
    def _log_total(self) -> float:
        return np.logaddexp.reduce(self._log_weights)

    @property
    def settings(self) -> dict[Block, Setting]:
        triples = zip(self.blocks, self.places, self.sizes, strict=True)
        return {block: Setting(self.x[place], size) for block, place, size in triples}

    @cached_property
    def root(self) -> Floats:
        """A matrix T such that T Tᵀ is the posterior covariance of the arcs and x."""
        return self._scale[:, None] * dtrtri(self._root)[0]

    @property
    def last_step(self) -> Floats:
        """The step in the arcs and x that would reach the mode itself."""
        return self._scale * self._step

    @cached_property
    def peak(self) -> Floats:
        """The angles at the mode, once the last step has been taken on trust."""
        arcs = self._step[: self.angles.size]
        is_short = self.predicted_increase < _TOLERANCE and np.all(
            np.abs(arcs) < self._reach[: len(arcs)] / 4
        )
        return self.directions.advance(self.angles, arcs) if is_short else self.angles

    @property
    def outward_scores(self) -> Floats:
        """The gradient of the log posterior at each angle that a bound holds, and 0 at the rest."""
        return self._gradient[: self.angles.size] * self._pinned

    def shares_determined(self) -> Floats:
        """Return, for each unknown, how far the data and not the prior has settled it."""
        return 1 - np.vecdot(self.root, self.root) / self._scale**2 * self._prior_precision

    def _expand(self, angles: Floats, x: Floats) -> Expansion:
        values = [x[place] for place in self.places]
        return Expansion(self.data.array, self.data.factor, angles, self.blocks, values)

    def _linearise(self) -> None:
        """Work out the quadratic model in the arcs and z, and the step to its maximum."""
        vars(self).pop("root", None)
        self.work += self.at.work
        self._tempered, self.log_misfits = self.data.tempering.weigh(
            self.at.cost, self.determined, self._log_prior + self.log_sizes.sum(axis=0)
        )
        score, prior_precision = self.directions.expansion(self.angles)
        self._scale = scale = np.concatenate([np.ones(len(score)), self.sd])
        self._prior_precision = np.concatenate([prior_precision, np.ones(len(self.sd))])
        self._gradient = self.snapshots * scale * self.at.score
        self._gradient += np.concatenate([score, (self.mean - self.x) / self.sd])
        self._hessian = self.at.information * (self.snapshots * scale[:, None] * scale)
        diagonal = self._hessian.diagonal()
        self._hessian.flat[:: len(scale) + 1] = diagonal * (1 + 1e-12) + self._prior_precision
        self._root, failed = dpotrf(self._hessian)
        if failed or not math.isfinite(self._root[-1, -1]):
            raise np.linalg.LinAlgError
        # An angle at a bound stays there, while the likelihood pulls it outwards.
        flat, outwards = self.angles.ravel(), self._gradient[: len(score)]
        self._pinned = np.where(
            outwards < 0, flat <= self.directions.low, flat >= self.directions.high
        )
        self._step = (
            self._solve(0.0) if self._pinned.any() else dpotrs(self._root, self._gradient)[0]
        )
        self.predicted_increase = float(self._gradient @ self._step) / 2
        if len(self.data.tempering.snapshots) > 1 and len(scale) > 3 * self.angles.size + 1:
            self.determined = float(self.shares_determined().sum())

    def _solve(self, damping: float) -> Floats:
        added = damping / self._reach**2
        added[: self.angles.size][self._pinned] = 1e30
        return dpotrs(dpotrf(self._hessian + np.diag(added))[0], self._gradient)[0]

    def _try_step(self, trust: float) -> bool:
        """Step no further than this share of the reach, and stay there if it is better."""
        step, damping = self._step, max(self.predicted_increase / 8, 0.1)
        if trust < 1:
            trust *= min(np.abs(step / self._reach).max(), 1.0)
        while np.abs(step / self._reach).max() > trust:
            step, damping = self._solve(damping), 4 * damping
        arcs, change = step[: self.angles.size], self.sd * step[self.angles.size :]
        if self.predicted_increase > _FAR * self.snapshots:
            is_log = self.rates > 0
            rates = self.rates[is_log]
            change[is_log] = np.log(np.maximum(1 + rates * change[is_log], _STEEPEST_FALL)) / rates
        angles, x = self.directions.advance(self.angles, arcs), self.x + change
        try:
            at = self._expand(angles, x)
        except np.linalg.LinAlgError:
            return False
        if not self._energy(at, angles, x) < self._energy(self.at, self.angles, self.x):
            return False
        self.at, self.angles, self.x = at, angles, x
        self._linearise()
        return True

    def _energy(self, at: Expansion, angles: Floats, x: Floats) -> float:
        z = (x - self.mean) / self.sd
        return self.snapshots * at.cost + self.directions.energy(angles) + float(z @ z) / 2

    def _resize(self) -> bool:
        """Sum each block's evidence over its sizes. Return whether any size was changed."""
        has_changed = False
        for index, (prior, place) in enumerate(zip(self.priors, self.places, strict=True)):
            size = self.sizes[index]
            if (block := self.blocks[index]).log_odds[0].size == 1:
                continue
            sized = self.sized[block] = self.evidence_for(block)
            weights = sized.log_factors + self._mixed_odds(index)
            if weights[sized.best] > weights[size] + 0.5:
                size = self.sizes[index] = sized.best
                self.sd[place], has_changed = prior.sd(size), True
                # A band that is narrowed leaves its outer terms far outside their new prior.
                reach = 5 * self.sd[place]
                bounded = np.clip(self.x[place], prior.mean - reach, prior.mean + reach)
                if (bounded != self.x[place]).any():
                    self.x = self.x.copy()
                    self.x[place] = bounded
                    self.at = self._expand(self.angles, self.x)
                self._linearise()
            self.log_sizes[index] = block.log_totals(sized.log_factors) - sized.log_factors[size]
        return has_changed

    def evidence_for(self, block: Block) -> Sized:
        """Return the evidence for one of the fit's blocks over its absence."""
        index = self.blocks.index(block)
        likelihood = Diagonalised.of(self.priors[index], *self.likelihood_of(block))
        return likelihood.weigh(self._mixed_odds(index))

    def angle_variances(self, block: Block) -> Floats:
        """Return the variances of the arcs, averaged over the variants of one block's prior.

        Each variant is at its likeliest scale.
        """
        index, arcs = self.blocks.index(block), self.angles.size
        weights = self.sized[block].log_factors + self._mixed_odds(index)
        shares = softmax(np.logaddexp.reduce(weights, axis=1))
        total, scale = np.zeros(arcs), self._scale.copy()
        for variant, share in enumerate(shares):
            size = variant, int(weights[variant].argmax())
            scale[arcs:][self.places[index]] = self.priors[index].sd(size)
            hessian = self.at.information * (self.snapshots * scale[:, None] * scale)
            hessian.flat[:: len(scale) + 1] = (
                hessian.diagonal() * (1 + 1e-12) + self._prior_precision
            )
            total += share * dpotrs(dpotrf(hessian)[0], np.eye(len(scale), arcs))[0].diagonal()
        return total

    def _mixed_odds(self, index: int) -> Floats:
        """Return a block's log odds, with the environments weighted by the rest of the fit."""
        others = self._log_weights - self.log_sizes[index]
        return self.blocks[index].mixed_odds(others - np.logaddexp.reduce(others))

    def likelihood_of(self, block: Block) -> tuple[Floats, Floats]:
        """Return the information and the score on one block's x, with the rest integrated out."""
        place = self.places[self.blocks.index(block)]
        own = slice(place.start + self.angles.size, place.stop + self.angles.size)
        rest = np.r_[: own.start, own.stop : len(self._scale)]
        information = self.snapshots * self.at.information[own]
        shared = information[:, rest] * self._scale[rest]
        solved = dpotrs(dpotrf(self._hessian[rest][:, rest])[0], shared.T)[0]
        reduced = information[:, own] - shared @ solved
        score = self.snapshots * self.at.score[own] - self._gradient[rest] @ solved
        return reduced, score + reduced @ (self.x[place] - self.mean[place])
