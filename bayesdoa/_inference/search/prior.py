"""The prior over how many sources there are, and how they lie to each other.

It depends on the environment. Arrays over environments have one entry for each that is weighed.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from bayesdoa._arrays.angles import Floats
from bayesdoa._arrays.base import Array
from bayesdoa._arrays.scan import Scan
from bayesdoa._model.describe import describe
from bayesdoa._model.environment import in_environment
from bayesdoa._model.interactions import (
    Separation,
    SeparationWeight,
    pair_separations,
    separation_histogram,
)
from bayesdoa._model.laws import as_law, numpy_log_density
from bayesdoa._model.priors import Priors, prior_or_default
from bayesdoa._model.sites import fixed_value
from bayesdoa._util.errors import InputError

_UNSEEN = 0.2  # About this share of sources is too faint to show. It only steers the search.
_BEAMS = np.append(0, np.geomspace(1e-3, 2e3, 4000))  # where a density of separation is tabulated
Histogram = tuple[Floats, Floats]  # separations of a pair, and their probabilities


def log_counts(priors: Priors, most: int, environments: Iterable[str]) -> Floats:
    """Return the log prior probability of each count up to ``most``, as environments × counts."""
    prior = prior_or_default(priors, "count")
    return np.array([_log_counts(in_environment(prior, each), most) for each in environments])


def _log_counts(prior: Any, most: int) -> Floats:
    counts, weights = np.arange(most + 1), np.full(most + 1, -np.inf)
    if (law := as_law(prior)) is not None:
        chances = law.parameters[0][: most + 1]
        np.log(chances, out=weights[: len(chances)], where=chances > 0)
    elif (value := fixed_value(prior)) is not None:
        weights[counts == value] = 0.0
    elif (is_possible := np.asarray(prior.support(counts))).any():
        weights[is_possible] = prior.log_prob(counts[is_possible])
    if not np.isfinite(weights.max()):
        raise InputError(
            f"The prior on count gives no probability to any count from 0 to {most}, which is the "
            "most that this array can find. Check its parameters."
        )
    return weights - np.logaddexp.reduce(weights)


def only_count(count: int) -> Floats:
    """Return the same for a count that is given. Its one row serves every environment."""
    return np.append(np.full(count, -np.inf), 0.0)[None]


def without_impossible(counts: Floats) -> Floats:
    """Drop the counts above the highest that has any probability."""
    return counts[:, : np.flatnonzero(np.isfinite(counts).any(axis=0))[-1] + 1]


class PairPrior:
    """A `SeparationWeight`, normalised for directions whose pairs have this histogram."""

    def __init__(self, prior: Any, array: Array, has_sky: bool, histogram: Histogram) -> None:
        own = prior if isinstance(prior, Separation) else numpy_log_density(prior, _BEAMS)
        self.weight, (beams, shares) = SeparationWeight(own, array, has_sky), histogram
        close, log_apart = self.weight.kernels(beams)
        weights = shares * np.exp(log_apart)
        if not weights.sum() > 1e-200:
            raise InputError(
                f"The prior on separation, {describe(prior)}, allows no two of the directions that "
                "are searched. It is in beamwidths: check its range."
            )
        self._log_apart = math.log(weights.sum())
        self._log_favour = self.weight.log_favour(close @ weights / weights.sum())

    def log_total(self, count: int) -> float:
        """Return the log of the mean weight, as if pairs were independent. For two it is exact."""
        return self._log_favour + math.comb(count, 2) * self._log_apart if count > 1 else 0.0

    def log_factor(self, beams: Floats, count: int) -> float:
        return self.weight.log_weight(beams) - self.log_total(count)

    def log_factors_with(self, beams: Floats, further: Floats) -> Floats:
        """``further`` holds the separations of the sources from each place for one more."""
        (close, log_apart), count = self.weight.kernels(beams), len(further) + 1
        more_close, more_apart = (each.sum(axis=0) for each in self.weight.kernels(further))
        log_favour = self.weight.log_favour((close.sum() + more_close) / math.comb(count, 2))
        return log_favour + log_apart.sum() + more_apart - self.log_total(count)


def pair_priors(
    priors: Priors, points: Scan, environments: Iterable[str], histogram: Histogram | None = None
) -> tuple[PairPrior, ...]:
    """Return the prior on separation in each environment. By default, directions are uniform."""
    prior = prior_or_default(priors, "separation")

    def of(own: Any) -> PairPrior:
        if histogram is None and isinstance(own, Separation):
            return _uniform_pair_prior(own, points)
        has_sky = points.elevation is not None
        return PairPrior(own, points.array, has_sky, histogram or separation_histogram(points))

    return tuple(of(in_environment(prior, each)) for each in environments)


@lru_cache(maxsize=32)
def _uniform_pair_prior(prior: Separation, points: Scan) -> PairPrior:
    has_sky = points.elevation is not None
    return PairPrior(prior, points.array, has_sky, separation_histogram(points))


@dataclass(frozen=True, eq=False)
class SourcePrior:
    """The prior on a set of directions, beyond what each has on its own."""

    log_counts: Floats  # environments × counts
    scan: Scan
    log_shares: Floats  # of one source's prior, at each direction of the scan
    is_exchangeable: bool = True  # False if each source has a prior of its own
    pairs: Sequence[PairPrior] = ()  # for each environment; none if directions are independent
    _log_shown: dict[int, Floats] = field(default_factory=dict, init=False)

    @cached_property
    def most(self) -> int:
        return self.log_counts.shape[1] - 1

    def log_count(self, shown: int, faint: int = 0) -> Floats:
        """Return the log prior of a count, times the ways to number the sources that show."""
        ways = math.lgamma(shown + faint + 1) - math.lgamma(faint + 1)
        return self.log_counts[:, shown + faint] + ways * self.is_exchangeable

    def log_shown(self, shown: int) -> Floats:
        """Return about the log prior that this many sources show, and any others are faint."""
        if shown not in self._log_shown:
            faint = range(self.most - shown + 1 if self.is_exchangeable else 1)
            terms = [self.log_count(shown, more) + more * math.log(_UNSEEN) for more in faint]
            self._log_shown[shown] = np.logaddexp.reduce(terms)
        return self._log_shown[shown]

    def log_pairs(self, angles: Floats) -> Floats:
        """Return the log of how much likelier these angles are than independent ones."""
        if len(angles) < 2 or not self.pairs:
            return np.zeros(1)
        beams = pair_separations(self.scan.array, angles)
        return np.array([each.log_factor(beams, len(angles)) for each in self.pairs])

    def log_pairs_with(self, angles: Floats) -> Floats:
        """Return the same with a further source, as environments × directions of the scan."""
        if not len(angles) or not self.pairs:
            return np.zeros((1, len(self.scan.angles)))
        beams, further = pair_separations(self.scan.array, angles), self.scan.separations(angles)
        return np.array([each.log_factors_with(beams, further) for each in self.pairs])
