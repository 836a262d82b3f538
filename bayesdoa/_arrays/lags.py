"""Pairs of elements that are equally far apart, and matrices with one term for each distance.

The distances, from the nearest up, are the *lags* 1, 2, …. On a uniform line such a matrix is
Toeplitz, and on a ring it is circulant.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayesdoa._arrays.angles import Floats
from bayesdoa._arrays.base import Array, shape_of
from bayesdoa._arrays.positions import is_flat

_ALIKE = 0.004  # Distances within this share of each other are one lag.
_MOST_LAGS = 96  # With more, as on a large irregular array, that share is doubled.


@dataclass(frozen=True)
class Lags:
    """The lag of each pair. Two of these are equal if they differ only in scale."""

    index: NDArray[np.intp] = field(compare=False)  # sensors × sensors, with 0 on the diagonal
    distances: Floats = field(compare=False)  # of lags 1, 2, …, in wavelengths
    key: int | bytes  # the number of sensors, where the lag of a pair is |m − n|

    @staticmethod
    def uniform(sensors: int, spacing: float) -> Lags:
        place = np.arange(sensors)
        return Lags(np.abs(place[:, None] - place), np.asarray(spacing * place[1:], float), sensors)

    @staticmethod
    def by_distance(apart: Floats) -> Lags:
        values, alike = np.unique(apart)[1:], _ALIKE
        while True:
            starts = [values[0]]
            while (at := np.searchsorted(values, starts[-1] * (1 + alike))) < len(values):
                starts.append(values[at])
            if len(starts) <= max(len(apart) - 1, _MOST_LAGS):
                break
            alike *= 2
        index = np.searchsorted(starts, apart, "right")
        means = np.bincount(index.ravel(), apart.ravel()) / np.bincount(index.ravel())
        return Lags(index, means[1:], index.tobytes())

    @property
    def count(self) -> int:
        return len(self.distances)

    @property
    def steps(self) -> Floats:
        """Each lag's distance over the least: 1, 2, 3, … on a uniform line."""
        return np.round(self.distances / self.distances[:1], 12)

    def within(self, steps: float) -> int:
        """Return how many lags are up to about this many times the least distance."""
        return int(np.sum(self.steps < steps + 0.5))

    def masks(self, lags: int) -> Floats:
        """Return, for each of the first lags, the matrix with ones at its pairs."""
        return (self.index == np.arange(1, lags + 1)[:, None, None]).astype(float)


def lags_of(array: Array) -> Lags:
    """Return an array's lags."""
    return array._lags


def toeplitz(array: Array, terms: Any) -> Any:
    """Return the matrix with ones on its diagonal and these terms by lag, and zeros past them."""
    xp, lags = terms.__array_namespace__(), lags_of(array)
    padding = xp.zeros((*terms.shape[:-1], lags.count - terms.shape[-1]))
    ones = xp.ones((*terms.shape[:-1], 1))
    # The matrix is symmetric, not Hermitian: no conjugate here.
    return xp.concatenate([ones, terms, padding], axis=-1).take(lags.index, axis=-1)


def toeplitz_changes(array: Array, vectors: Any, lags: int) -> Any:
    """Return ∂(Toeplitz(1, c) v)/∂c_l for l = 1 … lags, on a new first axis."""
    xp, own = vectors.__array_namespace__(), lags_of(array)
    if not isinstance(own.key, int):
        masks = own.masks(lags)
        return masks @ vectors.real + 1j * (masks @ vectors.imag)
    # A fast path of the uniform line: each lag only shifts the vector.
    zeros = xp.zeros((lags, *vectors.shape[1:]))
    padded = xp.concatenate([zeros, vectors, zeros])
    index, lag = np.arange(array.sensors) + lags, np.arange(1, lags + 1)[:, None]
    return padded.take(index + lag, axis=0) + padded.take(index - lag, axis=0)


def nearest_terms(array: Array, matrix: NDArray[np.complex128]) -> NDArray[np.complex128]:
    """Return the terms whose Toeplitz matrix is nearest to this one, up to a factor."""
    index, entries = lags_of(array).index.ravel(), matrix.ravel()
    sums = np.bincount(index, entries.real) + 1j * np.bincount(index, entries.imag)
    means = sums / np.bincount(index)
    return means[1:] / means[0]


@lru_cache(maxsize=16)
def most_sources(array: Array) -> int:
    """Return how many sources can be told apart. Past N − 1 they must be independent.

    Independent sources make a covariance with one complex number for each lag of a line.
    """
    is_line = shape_of(array).line is not None and is_flat(array.positions)
    return max(array.sensors - 1, lags_of(array).count * is_line)
