"""The prior on the sources' angles, as the fitter takes it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.special import ndtr

from bayesdoa._arrays.angles import Floats, Sector, azimuths, is_whole_turn, moved
from bayesdoa._arrays.scan import Scan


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


class Directions:
    """That prior for one number of sources, with any elevations. Arrays are flat, as the unknowns.

    A step in the angles is along arcs, so that the zenith is like any other place.
    """

    def __init__(self, prior: Azimuths, sources: int, sector: Sector, sky: Sector | None) -> None:
        self.prior, self.has_sky = prior, sky is not None
        columns: Any = [prior.low, prior.high, prior.mean, prior.precision, prior.high - prior.low]
        table = np.array([np.resize(column, sources) for column in columns])
        if is_whole_turn(sector) and prior.is_default:
            table[:2] = [[-np.inf], [np.inf]]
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
        pull = self._precision * rates * (self._mean - angles.ravel())
        return pull, np.maximum(self._precision * rates**2, self._flatness)

    def log_density(self, angles: Floats) -> float:
        """Return the log density along the arcs."""
        return float(self.prior.log_density(azimuths(angles)).sum()) - len(angles) * self._log_band

    def _bounded(self, angles: Floats) -> Floats:
        return np.minimum(np.maximum(angles.ravel(), self.low), self.high).reshape(angles.shape)
