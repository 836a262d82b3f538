"""The blocks that a search may choose from, and how likely each is beforehand.

The odds and sizes below are the default model's priors on the faults of a receiver. A user's
priors replace those of the slots that they name: see `stated.py`.
"""

from __future__ import annotations

import math
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from bayesdoa._arrays.base import Array, shape_of, steering_at
from bayesdoa._arrays.line import ULA
from bayesdoa._arrays.measured import Measured
from bayesdoa._inference.narrowband.block import Block
from bayesdoa._inference.narrowband.powers import PowerPrior
from bayesdoa._inference.sizes import FAULT_ODDS, log_size_prior
from bayesdoa._model.built_in import (
    Stage,
)
from bayesdoa._model.gains import ChannelLevels, Gains
from bayesdoa._model.noise import CorrelatedNoise, DiffuseField, NearbyNoise, UnequalNoise
from bayesdoa._model.signals import Correlation, NoiseVariance, SourcePowers
from bayesdoa._model.sites import to_pairs
from bayesdoa._model.source import Distorted, Scatterers

# The odds that each block is present. The other faults have those of `unknown_size`.
GAIN_ODDS = 0.3  # of errors in the channels' gains, which are the commonest fault
USUAL_COUPLING_ODDS = 1.0  # of the weak coupling that most antennas have
COUPLING_ODDS = 0.1  # of all its other kinds together
# A coupling can take up block of any other error in the waves, and moves the sources as it does.
COUPLING_BESIDE = 0.15  # So beside such an error, its odds are multiplied by this.
MULTIPATH_ODDS = 1.0  # of a weak diffuse field, which most sites have
CORRELATION_ODDS = 0.3  # of the sources' signals
PATTERN_ODDS = 0.05  # of errors that vary with direction
CLUSTER_ODDS = 0.04  # It is low, so that what cannot be told from a close pair is called one.
CLUSTER_SPREAD = 0.1  # the median of a cluster's spread, in beamwidths


@dataclass(frozen=True, eq=False)
class Menu:
    """A hypothesis has one of the ``bases``, and at most one optional block of each group."""

    fixed: tuple[Block, ...]  # in every hypothesis
    bases: dict[frozenset[Block], float]  # the user's rivals, with their log prior probabilities
    optional: tuple[Block, ...]
    powers: PowerPrior

    @property
    def has_faults(self) -> bool:
        """Whether faults are weighed, and not only coupling."""
        return any(isinstance(block.component, CorrelatedNoise) for block in self.optional)

    @property
    def correlation(self) -> Block | None:
        return next((each for each in self.optional if each.stage == Stage.CORRELATION), None)

    def plain(self) -> Menu:
        """Return the menu without the faults and couplings that were not asked for."""
        return replace(self, optional=tuple(block for block in self.optional if block.slot is None))

    def log_prior(self, chosen: frozenset[Block], sources: int) -> float:
        """Return the log prior of a base, and of no optional block. Each of those has its odds."""
        log_prior = self.bases[chosen.difference(self.optional)]
        return log_prior + _log_beside(self.optional, chosen) + _log_absent(self.optional, sources)

    def log_prior_in(self, chosen: frozenset[Block], sources: int, slots: Container[str]) -> float:
        """Return the log prior of a hypothesis's blocks in some slots, whatever their sizes."""
        optional = tuple(block for block in self.optional if block.slot in slots)
        odds = [np.exp(block.prior(sources).log_odds).sum() for block in chosen & {*optional}]

        def within(base: frozenset[Block]) -> set[Block]:
            return {block for block in base if block.slot in slots}

        own = within(chosen.difference(self.optional))
        alike = [log_prior for base, log_prior in self.bases.items() if within(base) == own]
        log_odds = np.log(odds).sum() + _log_beside(optional, chosen)
        return np.logaddexp.reduce(alike) + log_odds + _log_absent(optional, sources)

    def with_effect(self, chosen: frozenset[Block], sources: int) -> frozenset[Block]:
        """Leave out the optional blocks that need more sources."""
        return chosen.difference(p for p in self.optional if p.least_sources > sources)


def _log_beside(optional: tuple[Block, ...], chosen: frozenset[Block]) -> float:
    bending = [block for block in optional if block in chosen and block.perturbs_manifold]
    has_both = len(bending) > 1 and any(block.stage == Stage.COUPLING for block in bending)
    return math.log(COUPLING_BESIDE) if has_both else 0.0


@lru_cache(maxsize=256)
def _log_absent(optional: tuple[Block, ...], sources: int) -> float:
    odds: dict[Stage, float] = {}
    for block in optional:
        if block.least_sources <= sources:
            odds[block.stage] = (
                odds.get(block.stage, 0) + np.exp(block.prior(sources).log_odds).sum()
            )
    return -sum(map(math.log1p, odds.values()))


@lru_cache(maxsize=64)
def levels(
    array: Array, power: tuple[float, float], noise: tuple[float, float]
) -> tuple[Block, ...]:
    """Return the sources' powers and the noise variance, with Gaussian priors on their logs."""
    return Block(array, (SourcePowers(*power),)), Block(array, (NoiseVariance(*noise),))


def of_one_size(
    array: Array, variants: Sequence[Any], slot: str | None, odds: Iterable[float]
) -> Block:
    return Block(array, tuple(variants), slot, log_odds=np.log(list(odds))[:, None])


@lru_cache(maxsize=16)
def correlation(array: Array, sd: float) -> Block:
    return of_one_size(array, [Correlation(0.0, sd)], None, [CORRELATION_ODDS])


def _of_unknown_size(
    array: Array,
    slot: str,
    variants: Sequence[Any],
    sizes: Sequence[float],
    odds: float = FAULT_ODDS,
) -> Block:
    """``sizes`` are the least, the typical and the greatest scale."""
    scales = np.geomspace(sizes[0], sizes[2], 24)
    log_odds = math.log(odds / len(variants)) + log_size_prior(scales, sizes[1])
    return Block(array, tuple(variants), slot, scales, np.tile(log_odds, (len(variants), 1)))


@lru_cache(maxsize=16)
def faults(array: Array) -> dict[str, tuple[Block, ...]]:
    """Return the faults that are weighed by default, by the slot of the model that they are in."""
    spread = CLUSTER_SPREAD * math.degrees(min(shape_of(array).beamwidth, 1.0))
    shared: list[Any] = [CorrelatedNoise(1.0)]
    if not isinstance(array, ULA | Measured):  # On a line, the next channel is the nearest antenna.
        shared.append(NearbyNoise(1.0))
    gains = [Gains(1, 6.6), Gains(1, 20)]
    return {
        "gains": (
            _of_unknown_size(array, "gains", gains, (0.003, 1.0, 3.0), GAIN_ODDS),
            _of_unknown_size(array, "gains", [ChannelLevels(1.0)], (0.1, 5.0, 30.0)),
        ),
        "noise": (
            _of_unknown_size(array, "noise", [UnequalNoise(1.0)], (0.01, 2.0, 15.0)),
            *(_of_unknown_size(array, "noise", [each], (0.002, 0.3, 0.8)) for each in shared),
        ),
        "source": (
            _of_unknown_size(array, "source", [Distorted(1.0)], (1e-4, 0.06, 0.7), PATTERN_ODDS),
            of_one_size(array, [Scatterers(spread)], "source", [CLUSTER_ODDS]),
        ),
    }


def diffuse_field(array: Array, response: Any) -> Block:
    """Return the block for weak multipath. ``response`` is any calibration's matrix."""
    (low, high), count = np.deg2rad(shape_of(array).field_of_view), 2 * array.sensors
    waves = steering_at(array, low + (high - low) * (np.arange(count) + 0.5) / count)[0].T
    field = DiffuseField(1.0, to_pairs(waves if response is None else waves @ response.T))
    return _of_unknown_size(array, "noise", [field], (0.002, 0.08, 0.6), MULTIPATH_ODDS)
