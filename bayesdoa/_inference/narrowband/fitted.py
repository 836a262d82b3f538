"""A finished fit, and what is worked out from it when the search or the result asks."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesdoa._arrays.angles import Floats
from bayesdoa._inference.narrowband.block import Block, mixing_of
from bayesdoa._inference.narrowband.calibrated import survey_costs
from bayesdoa._inference.narrowband.fitter import Fitter
from bayesdoa._inference.narrowband.gain_map import gain_map
from bayesdoa._inference.narrowband.misfit import residuals, signal_basis
from bayesdoa._inference.narrowband.model_space import ModelSpace
from bayesdoa._inference.narrowband.screening import log_factors_of_fitted
from bayesdoa._inference.problem import Problem
from bayesdoa._inference.residual import Residual, Residuals, freedom
from bayesdoa._inference.search.likelihood import GainMap
from bayesdoa._inference.search.moves import SHOWS
from bayesdoa._model.built_in import Stage
from bayesdoa._model.source import Cluster

_CHANCE = 0.01  # A residual that chance would pass less often than this leaves room for better.
_COINCIDENCE = 1e-3  # A wrong block is taken not to fit the data with a chance as low as this.


@dataclass(frozen=True, eq=False)
class Fitted:
    """The ``state`` of a narrowband mode."""

    problem: Problem
    space: ModelSpace
    fit: Fitter
    # Whether it grew, block by block, from a mode with these sources and no flexible block.
    is_from_bare: bool = False

    @cached_property
    def basis(self) -> np.ndarray:
        return signal_basis(self.fit.at, len(self.fit.angles))

    @cached_property
    def _spent(self) -> tuple[float, float]:
        """How many unknowns the data determines: of those that change wavefronts, and of all."""
        fit, shares = self.fit, self.fit.shares_determined()
        of_blocks, across = shares[fit.angles.size :], shares[: fit.angles.size].sum()
        for block, place in zip(fit.blocks, fit.places, strict=True):
            across += of_blocks[place].sum() if block.perturbs_manifold else 0
        return float(across), float(shares.sum())

    @cached_property
    def residuals(self) -> Residuals:
        sources, snapshots = len(self.fit.angles), self.problem.data.snapshots
        return residuals(self.fit.at, self.basis, sources, snapshots, self._spent)

    @property
    def among_sources(self) -> Residual:
        """The residual within the signal's subspace, where correlation between sources shows."""
        within = self.basis.conj() @ self.fit.at.residual @ self.basis.T
        energy, rank = self.problem.data.snapshots * np.vdot(within, within).real, len(within)
        return Residual(energy, max(rank * rank - len(self.fit.angles), 0.5))

    @property
    def bending(self) -> list[Block]:
        return [block for block in self.fit.blocks if block.perturbs_manifold and block.slot]

    @property
    def flexible(self) -> list[Block]:
        """The blocks that could pass for another block."""
        usual = self.space.usual_in_field
        return [b for b in self.fit.blocks if b.slot and (b.perturbs_manifold or b in usual)]

    @property
    def is_bent(self) -> bool:
        """Whether the data's wavefronts differ from plane waves, fitted by a block or not."""
        return bool(self.bending) or self.residuals.across.exceeds(self.tempered_by, _CHANCE)

    @cached_property
    def wavefront_error(self) -> float:
        """The share of the signal's amplitude that plane waves from its directions miss."""
        eigen, count = self.problem.data.eigen, len(self.fit.angles)
        if not count or not self.is_bent:
            return 0.0
        rank = max(min(count, eigen.rank), 1)
        signal = eigen.factor[:, :rank]
        inside = np.linalg.qr(self.problem.responses(self.fit.angles))[0].conj().T @ signal
        missed = np.vdot(signal, signal).real - np.vdot(inside, inside).real
        by_chance = eigen.noise(rank)[0] * rank * (len(signal) - count) / eigen.snapshots
        return math.sqrt(max(missed - by_chance * eigen.shows_noise, 0) / eigen.values[:rank].sum())

    @cached_property
    def has_evident_errors(self) -> bool:
        """Whether an optional block that changes the wavefronts explains much."""
        own = (block for block in self.bending if block in self.space.optional)
        return any(b.stage == Stage.RAYS or self._log_factor(b) > 3 * SHOWS for b in own)

    def _log_factor(self, block: Block) -> float:
        return float(log_factors_of_fitted(self.fit, block).max())

    @cached_property
    def is_settled(self) -> bool:
        """Whether it leaves only chance, and no optional block can be standing in for a source."""
        own = (block for block in self.fit.blocks if block in self.space.optional and block.slot)
        return not self.excess_deviance and not any(map(self._may_stand_in, own))

    def is_evident(self, block: Block) -> bool:
        """Tell whether a block is there for the data's sake, and not only as usual in the field."""
        is_usual = block in self.space.usual_in_field
        return not is_usual or self._log_factor(block) > 1

    def _may_stand_in(self, block: Block) -> bool:
        """A block does not if it explains little, or if too few unknowns explain too much."""
        if block.stage == Stage.RAYS:
            return True
        if (gain := self._log_factor(block)) < SHOWS:
            return False
        sources, sensors = len(self.fit.angles), self.problem.array.sensors
        left = 2 * len(self.basis) * (sensors - sources) - self._spent[0]
        if left < 1 or not block.perturbs_manifold or block.component._is_per_source:
            return True
        return left / 2 * math.log1p(2 * gain / left) < -math.log(_COINCIDENCE)

    @cached_property
    def powers_place(self) -> slice:
        """Where the log powers lie among the fit's x."""
        pairs = zip(self.fit.blocks, self.fit.places, strict=True)
        return next((place for block, place in pairs if block.stage == Stage.POWERS), slice(0))

    @property
    def log_powers(self) -> Floats:
        return self.fit.x[self.powers_place]

    @property
    def powers(self) -> tuple[Floats, Floats]:
        """The log powers, and a root of their covariance."""
        return self.log_powers, self.fit.root[self.fit.angles.size :][self.powers_place]

    @property
    def log_apart(self) -> float:
        """The log probability that the sources count as distinct, given their shapes."""
        cluster, angles = self.fit.blocks[0].component, self.fit.angles
        if not isinstance(cluster, Cluster):
            return 0.0
        return float(cluster._log_distinct(angles, self.fit.x))

    @cached_property
    def tempered_by(self) -> float:
        """M/m."""
        return self.problem.data.snapshots / self.fit.snapshots

    @cached_property
    def noise_inflation(self) -> float:
        """The fitted noise variance over the least that the eigenvalues allow."""
        eigen, count = self.problem.data.eigen, len(self.fit.angles)
        if not eigen.shows_noise or count >= len(eigen.values):
            return 1.0
        return max(float(self.fit.at.variances.mean()) / eigen.mean_noise(count), 1.0)

    @cached_property
    def misfit(self) -> float:
        """τ. The entries that move a direction may scatter more than the residual as a whole."""
        if self.fit.data.tempering.is_given or not len(self.fit.angles):
            return self.tempered_by
        return max(self.tempered_by, self.residuals.across.ratio)

    @property
    def freedom(self) -> float:
        """Of Student's t for the directions. An error of unknown size is known only as it shows."""
        fit = self.fit
        if fit.data.tempering.is_given:
            return 1e6
        pairs = zip(fit.blocks, fit.priors, strict=True)
        if any(
            block.perturbs_manifold and block.slot and len(prior.scales) > 1
            for block, prior in pairs
        ):
            sources, sensors = len(fit.angles), self.problem.array.sensors
            return max(len(self.basis) * (2 * max(sensors - sources, 1) - 1), 3)
        return freedom(self.residuals, self.misfit, self.problem.data, len(fit.angles))

    @cached_property
    def _near_edges(self) -> tuple[float, Floats]:
        fit, rows = self.fit, self.fit.root[: self.fit.angles.size]
        sd = np.sqrt(np.vecdot(rows, rows))
        return fit.directions.near_edges(fit.angles.ravel(), sd, fit.outward_scores)

    @property
    def sd(self) -> Floats:
        fit, sd = self.fit, self._near_edges[1] * math.sqrt(self.misfit / self.tempered_by)
        # How smooth the steering errors are, and how much of them is in phase, is seldom settled.
        for block in (each for each in fit.sized if each.stage == Stage.STEERING):
            rows = fit.root[: fit.angles.size]
            sd = sd * np.sqrt(fit.angle_variances(block) / np.vecdot(rows, rows))
        sd = np.minimum(sd * fit.directions.rates(fit.angles), np.pi / math.sqrt(3))
        return sd.reshape(fit.angles.shape)

    @cached_property
    def log_weights(self) -> Floats:
        """Each environment's log evidence, with the priors that the fitter does not follow."""
        fit = self.fit
        log_evidence = fit.log_evidence + self._near_edges[0] + self.log_apart
        log_evidence -= float(np.sum(survey_costs(self.problem, fit.angles)))
        return log_evidence + fit.log_environments + self.space.powers.log_factor(*self.powers)

    @cached_property
    def excess_deviance(self) -> float:
        """The log evidence that a model which left only chance would gain."""
        left = [(r.energy - r.dimensions) / 2 for r in self.residuals if r.exceeds(1, _CHANCE)]
        tempering = self.fit.data.tempering
        if self.tempered_by == 1 or tempering.is_given:
            return max(left, default=0.0) / self.tempered_by
        # An exact fit leaves half a nat in each dimension, or by luck two deviations less.
        dimensions = self.residuals.whole.dimensions
        left_over = dimensions / 2 - math.sqrt(2 * dimensions)
        sharper = self.fit.determined / 2 * math.log(self.tempered_by)
        return max(tempering.log_norms[0] - left_over - sharper - self.fit.log_likelihood, 1.0)

    @cached_property
    def white(self) -> np.ndarray:
        """The whitened response to each direction of the scan."""
        matrix, mixing = self.fit.at.whitener, mixing_of(self.fit.settings)
        if mixing is not None:
            matrix = matrix @ mixing
        if not len(self.fit.angles) and self.problem.response is not None:
            matrix = matrix @ self.problem.response  # With no source, it is not among the blocks.
        return matrix @ self.problem.scan.steering

    @cached_property
    def gains(self) -> GainMap:
        log_shares = self.log_weights - np.logaddexp.reduce(self.log_weights)
        return gain_map(self.fit, self.white, self.space.powers, self.powers_place, log_shares)
