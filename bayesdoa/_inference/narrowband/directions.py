"""The prior on the sources' angles, as the fitter takes it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.special import ndtr

from bayesdoa._arrays.angles import Floats, Sector, azimuths, is_whole_turn, moved
from bayesdoa._arrays.base import shape_of
from bayesdoa._arrays.scan import Scan

_ENDFIRE = math.pi / 2 - 1e-3  # the furthest that a fit goes from a linear array's broadside
_REACH = 4.0  # standard deviations
_MIDPOINTS = (np.arange(48) + 0.5) / 48


@dataclass(frozen=True, eq=False)
class Azimuths:
    """A Gaussian in radians, cut to bounds, for all sources or each. Precision 0 is uniform."""

    low: Floats
    high: Floats
    mean: Floats
    precision: Floats
    is_exact: bool = True  # False if it only stands in for the user's prior
    is_default: bool = False

    @staticmethod
    @lru_cache(maxsize=16)
    def uniform(sector: Sector) -> Azimuths:
        low, high = np.deg2rad(sector)[:, None]
        return Azimuths(low, high, (low + high) / 2, np.zeros(1), is_default=True)

    @property
    def is_exchangeable(self) -> bool:
        return len(self.low) == 1

    def log_density(self, around: Floats) -> Floats:
        if not self.precision.all():
            return -np.log(self.high - self.low) + 0 * around
        root = np.sqrt(self.precision)
        inside = ndtr((self.high - self.mean) * root) - ndtr((self.low - self.mean) * root)
        squares = self.precision * (around - self.mean) ** 2
        return np.log(root / inside) - (squares + math.log(2 * math.pi)) / 2

    def log_shares(self, points: Scan) -> Floats:
        """Return the log of one source's prior probability at each direction of a scan."""
        log_shares = np.log(points.shares)
        if self.is_exchangeable and not self.is_default:
            around, whole = azimuths(points.angles), np.ptp(np.deg2rad(points.sector))
            log_shares += self.log_density(around) + math.log(whole)
            log_shares[(around < self.low) | (around > self.high)] = -np.inf
        return log_shares

    def pair_histogram(self, points: Scan) -> tuple[Floats, Floats] | None:
        """Return draws of two sources' separation, with their weights; None if they are uniform."""
        if self.is_default:
            return None
        rng, count = np.random.default_rng(0), 2000
        first = rng.integers(len(self.low), size=count)
        both = np.append(
            first, (first + rng.integers(1, max(len(self.low), 2), count)) % len(self.low)
        )
        low, high, mean, root = (
            each[both] for each in (self.low, self.high, self.mean, self.precision**0.5)
        )
        angles = points.angles[rng.choice(len(points.angles), 2 * count, p=points.shares)]
        normal = mean + rng.standard_normal(2 * count) / (root + 1e-300)
        azimuths(angles)[:] = np.where(root > 0, normal.clip(low, high), rng.uniform(low, high))
        places = shape_of(points.array).manifold.in_beams(angles)
        return np.linalg.norm(places[:count] - places[count:], axis=1), np.full(count, 1 / count)


class Directions:
    """That prior for one number of sources, with any elevations. Arrays are flat, as the unknowns.

    A step in the angles is along arcs, so that the zenith is like any other place.
    """

    def __init__(
        self,
        prior: Azimuths,
        sources: int,
        sector: Sector,
        sky: Sector | None,
        broadside: float | None = None,
    ) -> None:
        """``broadside`` is that of a linear array, in radians."""
        self.prior, self.has_sky, self._broadside = prior, sky is not None, broadside
        columns: Any = [prior.low, prior.high, prior.mean, prior.precision, prior.high - prior.low]
        table = np.array([np.resize(column, sources) for column in columns])
        if is_whole_turn(sector) and prior.is_default:
            table[:2] = [[-np.inf], [np.inf]]
        if broadside is not None:  # At endfire itself, the information about sin θ cannot be read.
            table[:2] = table[:2].clip(broadside - _ENDFIRE, broadside + _ENDFIRE)
        self._log_band = 0.0
        if sky is not None:
            bottom, top = np.deg2rad(sky)
            self._log_band = math.log(math.sin(top) - math.sin(bottom))
            table[4] *= math.exp(self._log_band) / (top - bottom)  # the mean arc's length
            upward = np.array([bottom, top, 0, 0, top - bottom])[:, None]
            table = np.stack(np.broadcast_arrays(table, upward), axis=-1).reshape(5, -1)
        self.low, self.high, self._mean, self._precision, widths = table
        # A Gaussian this wide holds as much as the whole range, so no mode can hold more.
        self._flatness = 2 * np.pi / widths**2

    def ordered(self, angles: Floats) -> Floats:
        """Give each source the prior that suits its place, and bring it within the bounds."""
        if not self.prior.is_exchangeable:
            ranks = (self.prior.mean + self.prior.low + self.prior.high).argsort(stable=True)
            angles = angles[np.argsort(azimuths(angles))[ranks.argsort()]]
        return self._bounded(angles)

    def advance(self, angles: Floats, step: Floats) -> Floats:
        return self._bounded(moved(angles, step.reshape(angles.shape)))

    def rates(self, angles: Floats) -> Floats:
        """Return how far each angle moves for a step of 1."""
        rates = np.ones(angles.size)
        if self.has_sky:
            rates[::2] = 1 / (np.cos(angles[:, 1]) + 1e-9)
        return rates

    def energy(self, angles: Floats) -> float:
        """Return minus the log density, up to a constant."""
        return float(self._precision @ (angles.ravel() - self._mean) ** 2) / 2

    def expansion(self, angles: Floats) -> tuple[Floats, Floats]:
        """Return the gradient of the log density along the arcs, and its curvature."""
        rates = self.rates(angles)
        score = self._precision * rates * (self._mean - angles.ravel())
        return score, np.maximum(self._precision * rates**2, self._flatness)

    def log_density(self, angles: Floats) -> float:
        """Return the log density along the arcs."""
        return float(self.prior.log_density(azimuths(angles)).sum()) - len(angles) * self._log_band

    def near_edges(self, angles: Floats, sd: Floats, scores: Floats) -> tuple[float, Floats]:
        """Correct Laplace's approximation for the bounds on the azimuths, and for endfire.

        A linear array's likelihood is Gaussian in sin θ, which is flat at endfire. So it is
        integrated in those terms, up to the bounds. ``scores`` are `Fitter.outward_scores`.
        Return what that adds to the log evidence, and each angle's root-mean-square error.
        """
        if self.has_sky or self._precision.any():
            return 0.0, sd
        is_line, centre = self._broadside is not None, self._broadside or 0.0
        forward, backward = (np.sin, np.arcsin) if is_line else (np.positive, np.positive)
        at, low, high = forward(np.array([angles, self.low, self.high]) - centre)
        rates = np.cos(angles - centre) if is_line else np.ones(len(angles))
        widths = rates / np.sqrt(np.maximum(sd**-2 - self._flatness, 1e-12))
        log_ratio, sd = 0.0, sd.copy()
        for k in np.flatnonzero(np.minimum(at - low, high - at) < _REACH * widths):
            slope = scores[k] / rates[k]
            reach = min(_REACH * widths[k], 2 * _REACH / (abs(slope) + 1e-300))
            first, last = backward([max(low[k], at[k] - reach), min(high[k], at[k] + reach)])
            nodes = first + (last - first) * _MIDPOINTS
            steps = forward(nodes) - at[k]
            weights = np.exp(slope * steps - (steps / widths[k]) ** 2 / 2)
            log_ratio += math.log(weights.mean() * (last - first) / math.sqrt(2 * math.pi) / sd[k])
            sd[k] = math.sqrt(weights @ (nodes + centre - angles[k]) ** 2 / weights.sum())
        return log_ratio, sd

    def _bounded(self, angles: Floats) -> Floats:
        return np.minimum(np.maximum(angles.ravel(), self.low), self.high).reshape(angles.shape)
