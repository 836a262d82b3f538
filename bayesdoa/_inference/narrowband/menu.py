"""The parts that a search may choose from, and how likely each is beforehand.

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

from bayesdoa._arrays.angles import Floats
from bayesdoa._arrays.base import Array, shape_of, steering_at
from bayesdoa._arrays.line import ULA
from bayesdoa._arrays.measured import Measured
from bayesdoa._inference.narrowband import parts
from bayesdoa._inference.narrowband.parts import Part, Sizes
from bayesdoa._inference.narrowband.powers import PowerPrior
from bayesdoa._inference.sizes import gaussian_prior, unknown_size
from bayesdoa._model import defaults
from bayesdoa._model.coupling import Coupling, lag_form
from bayesdoa._model.noise import CORRELATION_SD, distance_steps
from bayesdoa._model.sites import NO_SPREAD
from bayesdoa._model.source import CENTRE_SD, SHAPE_SD, Cluster, Scatterers

# The odds that each part is present. The other faults have those of `unknown_size`.
GAIN_ODDS = 0.3  # of errors in the channels' gains, which are the commonest fault
USUAL_COUPLING_ODDS = 1.0  # of the weak coupling that most antennas have
COUPLING_ODDS = 0.1  # of all its other kinds together
# A coupling can take up part of any other error in the waves, and moves the sources as it does.
COUPLING_BESIDE = 0.15  # So beside such an error, its odds are multiplied by this.
MULTIPATH_ODDS = 1.0  # of a weak diffuse field, which most sites have
CORRELATION_ODDS = 0.3  # of the sources' signals
PATTERN_ODDS = 0.05  # of errors that vary with direction
CLUSTER_ODDS = 0.04  # It is low, so that what cannot be told from a close pair is called one.
CLUSTER_SPREAD = 0.1  # the median of a cluster's spread, in beamwidths


@dataclass(frozen=True, eq=False)
class Menu:
    """A hypothesis has one of the ``bases``, and at most one optional part of each group."""

    fixed: tuple[Part, ...]  # in every hypothesis
    bases: dict[frozenset[Part], float]  # the user's rivals, with their log prior probabilities
    optional: tuple[Part, ...]
    powers: PowerPrior

    @property
    def has_faults(self) -> bool:
        """Whether faults are weighed, and not only coupling."""
        return any(isinstance(part, parts.NoiseCorrelation) for part in self.optional)

    def plain(self) -> Menu:
        """Return the menu without the faults and couplings that were not asked for."""
        return replace(self, optional=tuple(part for part in self.optional if part.slot is None))

    def log_prior(self, chosen: frozenset[Part], sources: int) -> float:
        """Return the log prior of a base, and of no optional part. Each of those has its odds."""
        log_prior = self.bases[chosen.difference(self.optional)]
        return log_prior + _log_beside(self.optional, chosen) + _log_absent(self.optional, sources)

    def log_prior_in(self, chosen: frozenset[Part], sources: int, slots: Container[str]) -> float:
        """Return the log prior of a hypothesis's parts in some slots, whatever their sizes."""
        optional = tuple(part for part in self.optional if part.slot in slots)
        odds = [np.exp(part.prior(sources).log_odds).sum() for part in chosen & {*optional}]

        def within(base: frozenset[Part]) -> set[Part]:
            return {part for part in base if part.slot in slots}

        own = within(chosen.difference(self.optional))
        alike = [log_prior for base, log_prior in self.bases.items() if within(base) == own]
        log_odds = np.log(odds).sum() + _log_beside(optional, chosen)
        return np.logaddexp.reduce(alike) + log_odds + _log_absent(optional, sources)

    def with_effect(self, chosen: frozenset[Part], sources: int) -> frozenset[Part]:
        """Leave out the optional parts that need more sources."""
        return chosen.difference(p for p in self.optional if p.least_sources > sources)


def _log_beside(optional: tuple[Part, ...], chosen: frozenset[Part]) -> float:
    bending = [part for part in optional if part in chosen and part.bends_waves]
    has_both = len(bending) > 1 and any(isinstance(part, parts.Coupling) for part in bending)
    return math.log(COUPLING_BESIDE) if has_both else 0.0


@lru_cache(maxsize=256)
def _log_absent(optional: tuple[Part, ...], sources: int) -> float:
    odds: dict[str, float] = {}
    for part in optional:
        if part.least_sources <= sources:
            odds[part.group] = odds.get(part.group, 0) + np.exp(part.prior(sources).log_odds).sum()
    return -sum(map(math.log1p, odds.values()))


def levels(power: tuple[float, float], noise: tuple[float, float]) -> tuple[Part, ...]:
    """Return the sources' powers and the noise variance, with Gaussian priors on their logs."""
    return (
        parts.Powers(gaussian_prior(lambda sources: (np.full(sources, power[0]), power[1]))),
        parts.NoiseVariance(gaussian_prior(lambda _: (np.full(1, noise[0]), noise[1]))),
    )


DEFAULT_LEVELS = levels(defaults.LOG_SOURCE_POWER, defaults.LOG_NOISE_VARIANCE)


def correlation(mean: Any, sd: Any, odds: float = 1.0) -> Part:
    """Return the part that correlates the sources, with one Gaussian prior for every pair."""

    def moments(sources: int) -> tuple[Floats, Floats]:
        return np.resize(mean, sources * (sources - 1)), np.resize(sd, sources * (sources - 1))

    return parts.Correlation(gaussian_prior(moments, odds))


CORRELATION = correlation(0.0, defaults.CORRELATION_SD, CORRELATION_ODDS)


def cluster(array: Array, shape: Cluster, odds: float = 1.0) -> Part:
    """Return the part for a kind of cluster, with its default prior on the spread."""
    centre = CENTRE_SD if isinstance(shape, Scatterers) else NO_SPREAD

    def moments(sources: int) -> tuple[Floats, Floats]:
        means = np.append(np.full(sources, math.log(shape.spread)), np.zeros(3 * sources))
        return means, np.append(np.ones(sources), np.tile([*SHAPE_SD, centre], sources))

    return parts.Cluster(gaussian_prior(moments, odds), (shape,), shape._rays(array))


@lru_cache(maxsize=16)
def faults(array: Array) -> dict[str, tuple[Part, ...]]:
    """Return the faults that are weighed by default, by the slot of the model that they are in.

    Each has the least, the typical and the greatest size that it may have, in its site's units.
    """
    n = array.sensors
    spread = CLUSTER_SPREAD * math.degrees(min(shape_of(array).beamwidth, 1.0))
    patterns = unknown_size(lambda k: np.ones(2 * n * k), 1e-4, 0.06, 0.7, PATTERN_ODDS)
    # In dB and degrees: errors that are alike in size and phase, or mostly in phase.
    gains = unknown_size(lambda _: np.tile([[1, 6.6], [1, 20]], n), 0.003, 1.0, 3.0, GAIN_ODDS)
    nearby = []
    if not isinstance(array, ULA | Measured):  # On a line, the next channel is the nearest antenna.
        prior = unknown_size(lambda _: np.ones(1), 0.002, 0.3, 0.8)
        nearby.append(parts.NearbyNoise(prior, steps=distance_steps(array)))
    return {
        "gains": (
            parts.Gains(gains),
            parts.ChannelLevels(unknown_size(lambda _: np.ones(n), 0.1, 5.0, 30.0)),
        ),
        "noise": (
            parts.NoiseLevels(unknown_size(lambda _: np.ones(n), 0.01, 2.0, 15.0)),
            parts.NoiseCorrelation(unknown_size(lambda _: CORRELATION_SD, 0.002, 0.3, 0.8)),
            *nearby,
        ),
        "source": (
            parts.PatternErrors(patterns, least_sources=2),  # For one source, they are gains.
            cluster(array, Scatterers(spread), CLUSTER_ODDS),
        ),
    }


def diffuse_field(array: Array, response: Any) -> Part:
    """Return the part for weak multipath. ``response`` is any calibration's matrix."""
    part = _diffuse_field(array)
    return part if response is None else replace(part, waves=part.waves @ response.T)


@lru_cache(maxsize=16)
def _diffuse_field(array: Array) -> parts.DiffuseField:
    (low, high), count = np.deg2rad(shape_of(array).field_of_view), 2 * array.sensors
    waves = steering_at(array, low + (high - low) * (np.arange(count) + 0.5) / count)[0].T
    prior = unknown_size(lambda _: np.ones(count + 1), 0.002, 0.08, 0.6, MULTIPATH_ODDS)
    return parts.DiffuseField(prior, waves=waves)


def coupling(array: Array, variants: Sequence[Coupling], odds: Iterable[float]) -> Part:
    """Return one part for some couplings that differ only in their bands and their priors."""
    forms = [lag_form(each, array) for each in variants]
    widest = max(forms, key=lambda form: form.lags)
    shapes = np.full((len(forms), len(widest.terms.sd)), NO_SPREAD)
    for row, form in zip(shapes, forms, strict=True):
        row[: len(form.terms.sd)] = form.terms.sd
    sizes = Sizes(widest.terms.mean, shapes, np.ones(1), np.log(list(odds))[:, None])
    return parts.Coupling(lambda _: sizes, tuple(variants), array, widest)
