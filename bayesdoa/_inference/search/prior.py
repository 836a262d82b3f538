"""The prior over how many sources there are, and how they lie to each other."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import combinations
from typing import Any

import numpy as np

from bayesdoa._arrays.angles import Floats
from bayesdoa._arrays.base import shape_of
from bayesdoa._arrays.scan import Scan

# By default, how many times as likely each count is as the one below: for one source, for two, and
# for any more.
COUNT_ODDS = (0.85, 1.15, 0.65)
CLOSE_PAIR = 0.35  # the probability that, of two or more sources, some two are a close pair
PAIR_WIDTH = 0.5  # the standard deviation of such a pair's separation, in beamwidths
# Two sources that all but coincide are one source. So the prior falls to zero within about this.
LEAST_GAP = 0.15  # beamwidths
_UNSEEN = 0.2  # About this share of sources is too faint to show. It only steers the search.


@lru_cache(maxsize=16)
def default_counts(most: int) -> Floats:
    """Return the log prior probability of each count up to ``most``."""
    weights = np.append(1, np.take(COUNT_ODDS, np.arange(most), mode="clip")).cumprod()
    return np.log(weights / weights.sum())


def only_count(count: int) -> Floats:
    """Return the same for a count that is given."""
    return np.append(np.full(count, -np.inf), 0.0)


@dataclass(frozen=True, eq=False)
class SourcePrior:
    """The prior on a set of directions, beyond what each has on its own."""

    log_counts: Floats
    scan: Scan
    log_shares: Floats  # of one source's prior, at each direction of the scan
    is_exchangeable: bool = True  # False if each source has a prior of its own
    expects_pairs: bool = True  # False under a user's prior on direction, which stands as it is
    _log_shown: dict[int, float] = field(default_factory=dict, init=False)

    @property
    def most(self) -> int:
        return len(self.log_counts) - 1

    def log_count(self, shown: int, faint: int = 0) -> float:
        """Return the log prior of a count, times the ways to number the sources that show."""
        ways = math.lgamma(shown + faint + 1) - math.lgamma(faint + 1)
        return float(self.log_counts[shown + faint]) + ways * self.is_exchangeable

    def log_shown(self, shown: int) -> float:
        """Return about the log prior that this many sources show, and any others are faint."""
        if shown not in self._log_shown:
            faint = range(self.most - shown + 1 if self.is_exchangeable else 1)
            terms = [self.log_count(shown, more) + more * math.log(_UNSEEN) for more in faint]
            self._log_shown[shown] = float(np.logaddexp.reduce(terms))
        return self._log_shown[shown]

    def log_pairs(self, angles: Floats) -> float:
        """Return the log of how much likelier these angles are than independent ones."""
        if len(angles) < 2 or not self.expects_pairs:
            return 0.0
        return float(self._log_factor(*self._among(angles), len(angles)))

    def log_pairs_with(self, angles: Floats) -> Floats:
        """Return the same with a further source, at each direction of the scan."""
        if not self.expects_pairs:
            return np.zeros(len(self.scan.angles))
        closeness, log_apart = self._among(angles)
        more = _kernels(self.scan.separations(angles))
        totals = closeness + more[0].sum(axis=0), log_apart + np.log(more[1]).sum(axis=0)
        return self._log_factor(*totals, len(angles) + 1)

    def _among(self, angles: Floats) -> tuple[float, float]:
        """Return the two kernels, summed over the pairs: the second as logarithms."""
        points = shape_of(self.scan.array).manifold.in_beams(angles).tolist()
        close, apart = _kernels(np.array([math.dist(*pair) for pair in combinations(points, 2)]))
        return close.sum(), np.log(apart).sum()

    def _log_factor(self, closeness: Any, log_apart: Any, count: int) -> Any:
        if not (pairs := math.comb(count, 2)):
            return 0 * closeness
        usually_close, usually_apart = _usual(self.scan)
        favour = 1 - CLOSE_PAIR + CLOSE_PAIR * closeness / (pairs * usually_close)
        return np.log(favour) + log_apart - pairs * math.log(usually_apart)


def _kernels(beams: Floats) -> tuple[Floats, Floats]:
    """Return how far two sources at each distance are a close pair, and how far they are two."""
    squares = beams * beams
    return np.exp(squares / (-2 * PAIR_WIDTH**2)), 1e-12 - np.expm1(squares / -(LEAST_GAP**2))


@lru_cache(maxsize=16)
def _usual(scan: Scan) -> tuple[float, float]:
    """Return the kernels' means over two independent directions: the first given the second."""
    some = slice(None, None, 1 + len(scan.angles) // 100)
    close, apart = _kernels(scan.separations(scan.angles[some]))
    both, one = (
        np.average(k @ scan.shares, weights=scan.shares[some]) for k in (close * apart, apart)
    )
    return float(both / one), float(one)
