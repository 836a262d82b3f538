"""A finished fit, and what is worked out from it when the search or the result asks."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesdoa._arrays.angles import Floats
from bayesdoa._inference.narrowband.block import Block, mixing_of
from bayesdoa._inference.narrowband.fitter import Fitter
from bayesdoa._inference.narrowband.gain_map import gain_map
from bayesdoa._inference.narrowband.menu import Menu
from bayesdoa._inference.narrowband.misfit import residuals, signal_basis
from bayesdoa._inference.problem import Problem
from bayesdoa._inference.residual import Residual, Residuals, freedom
from bayesdoa._inference.search.likelihood import GainMap
from bayesdoa._model.built_in import (
    Stage,
)
from bayesdoa._model.source import Cluster

_CHANCE = 0.01  # A residual that chance would pass less often than this leaves room for better.
_MANY_DIMENSIONS = 40  # A wrong coupling does not fit this many down to the noise by chance.


@dataclass(frozen=True, eq=False)
class Fitted:
    """The ``state`` of a narrowband mode."""

    problem: Problem
    menu: Menu
    fit: Fitter
    # Whether it grew, block by block, from a mode with these sources and nothing that bends waves.
    is_from_bare: bool = False

    @property
    def correlation(self) -> Block | None:
        """The block that correlates the sources, if they may be."""
        return self.menu.correlation

    @cached_property
    def basis(self) -> np.ndarray:
        return signal_basis(self.fit.at, len(self.fit.angles))

    @cached_property
    def residuals(self) -> Residuals:
        fit, shares = self.fit, self.fit.shares_determined()
        of_parts, bending = shares[fit.angles.size :], shares[: fit.angles.size].sum()
        for block, place in zip(fit.blocks, fit.places, strict=True):
            bending += of_parts[place].sum() if block.perturbs_manifold else 0
        spent = float(bending), float(shares.sum())
        return residuals(fit.at, self.basis, len(fit.angles), self.problem.data.snapshots, spent)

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
    def is_bent(self) -> bool:
        """Whether the data's wavefronts differ from plane waves, fitted by a block or not."""
        return bool(self.bending) or self.residuals.across.exceeds(self.tempered_by, _CHANCE)

    @property
    def is_settled(self) -> bool:
        """Whether it leaves only chance, and not because its blocks are free to fit anything."""
        is_tight = self.residuals.across.dimensions > _MANY_DIMENSIONS
        own = (block for block in self.fit.blocks if block in self.menu.optional and block.slot)
        is_rigid = all(block.stage == Stage.COUPLING and is_tight for block in own)
        return is_rigid and not self.room

    @cached_property
    def powers_place(self) -> slice:
        """Where the log powers lie among the fit's x."""
        pairs = zip(self.fit.blocks, self.fit.places, strict=True)
        return next((place for block, place in pairs if block.stage == Stage.POWERS), slice(0))

    @property
    def log_powers(self) -> Floats:
        return self.fit.x[self.powers_place]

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

    @property
    def sd(self) -> Floats:
        fit, rows = self.fit, self.fit.root[: self.fit.angles.size]
        sd = np.sqrt(np.vecdot(rows, rows) * self.misfit / self.tempered_by)
        sd = np.minimum(sd * fit.directions.rates(fit.angles), np.pi / math.sqrt(3))
        return sd.reshape(fit.angles.shape)

    @cached_property
    def room(self) -> float:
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
        return gain_map(self.fit, self.white, self.menu.powers, self.powers_place)
