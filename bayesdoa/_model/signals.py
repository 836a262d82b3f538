"""The components that every source model has: powers, correlations and the noise variance."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from bayesdoa._arrays.angles import Floats, namespace
from bayesdoa._arrays.base import Array
from bayesdoa._model.built_in import (
    REAL_AND_IMAGINARY,
    BuiltIn,
    NoiseStack,
    Site,
    Stage,
    Waves,
    as_complex,
    identity,
)
from bayesdoa._model.sites import to_pairs


@dataclass(frozen=True)
class SourcePowers(BuiltIn):
    """The sources' powers, whose logarithms have this mean and standard deviation."""

    mean: float
    sd: float

    _stage = Stage.POWERS
    _is_per_source, _rate = True, 1.0

    def _sites(self, array: Array, sources: int) -> list[Site]:
        return [Site("source_power", (sources,), self.sd, "source", self.mean, is_log=True)]

    def _on_waves(self, constants: Any, waves: Waves, x: Floats) -> Waves:
        waves = waves * np.exp(x / 2)[:, None]
        return np.concatenate([waves, identity(len(x))[:, None, :, None] / 2 * waves[0]])


@dataclass(frozen=True)
class NoiseVariance(BuiltIn):
    """σ², whose logarithm has this mean and standard deviation."""

    mean: float
    sd: float

    _stage = Stage.NOISE_VARIANCE
    _least_sources, _rate = 0, 1.0

    def _sites(self, array: Array, sources: int) -> list[Site]:
        return [Site("noise_variance", (), self.sd, mean=self.mean, is_log=True)]

    def _on_noise(self, constants: Any, noise: NoiseStack, x: Floats) -> NoiseStack:
        return noise.louder(x, np.ones((1, len(noise.log_variances))))


@dataclass(frozen=True, eq=False)
class Correlation(BuiltIn):
    """Correlation between the sources' signals, with one Gaussian prior for every pair.

    The site "correlation" holds Fisher's z of each pair's partial correlation. The effect is the
    Cholesky factor of the correlation matrix.
    """

    mean: Any
    sd: Any

    _stage = Stage.CORRELATION
    _least_sources, _least_snapshots, _is_per_source = 2, 3, True

    def _sites(self, array: Array, sources: int) -> list[Site]:
        return [Site("correlation", (math.comb(sources, 2), 2), self.sd, "pair", self.mean)]

    def _on_waves(self, constants: Any, waves: Waves, x: Floats) -> Waves:
        sources, pairs, z = waves.shape[2], x.reshape(-1, 2), as_complex(x)
        (rows, columns, _), (root, left) = _layout(sources), _root_and_remainders(pairs, sources)
        size = np.abs(z) + 1e-8
        tanh = np.tanh(size)
        # An unknown changes one row of the root: its own entry, and what it leaves to later ones.
        is_later = np.arange(sources) > columns[:, None]
        changes = -(pairs * (tanh / size)[:, None])[..., None] * (root[rows] * is_later)[:, None]
        radial = z * (1 - tanh**2 - tanh / size) / size**2
        own = (tanh / size)[:, None] * REAL_AND_IMAGINARY + radial[:, None] * pairs
        changes[np.arange(len(z)), :, columns] = own * left[rows, columns][:, None]
        by_pair = changes[:, :, None, :, None] * waves[0].swapaxes(0, 1)[rows][:, None, :, None]
        return np.concatenate([root.T @ waves, by_pair.reshape(-1, *waves.shape[1:])])


def correlation_root(pairs: Any, sources: int) -> Any:
    """Return the Cholesky factor of the correlation matrix that the site "correlation" means."""
    return _root_and_remainders(pairs, sources)[0]


def correlation_site(covariance: Any) -> Any:
    """Return the value of the site "correlation" for a positive definite source covariance."""
    root = np.linalg.cholesky(covariance + 1e-12 * np.diag(covariance.diagonal()))
    left = np.sqrt(np.cumsum(np.abs(root[:, ::-1]) ** 2, axis=1)[:, ::-1])
    below = np.tril_indices(len(root), -1)
    partial = root[below] / left[below]
    return to_pairs(np.arctanh(np.abs(partial)) * np.exp(1j * np.angle(partial)))


def _root_and_remainders(pairs: Any, sources: int) -> tuple[Any, Any]:
    """Each partial correlation leaves √(1 − |ρ|²) = 1/cosh |z| of its row to the later columns."""
    xp, places = namespace(pairs), _layout(sources)[2]
    size = xp.sqrt((pairs**2).sum(axis=-1) + 1e-30)
    partial = xp.append(as_complex(pairs.ravel()) * xp.tanh(size) / size, 0)[places]
    spent = xp.append(xp.logaddexp(size, -size) - math.log(2), 0)[places]
    left = xp.exp(spent - spent.cumsum(axis=1))
    return (partial + identity(sources)) * left, left


@cache
def _layout(sources: int) -> tuple[Any, Any, Any]:
    """Return each pair's row and column, and each entry's pair: −1 on and above the diagonal."""
    (rows, columns), places = np.tril_indices(sources, -1), np.full((sources, sources), -1)
    places[rows, columns] = np.arange(len(rows))
    return rows, columns, places
