"""The priors on coupling and direction, in the Gaussian form that the fast search takes.

A Gaussian or uniform prior is passed on exactly. Any other is matched by a Gaussian for the
search alone, and `refined` then finishes on the NumPyro model itself.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist
from numpy.typing import NDArray
from numpyro import handlers

from bayesdoa._array import ULA, Sector
from bayesdoa._errors import InputError
from bayesdoa._inference.profile import GaussianCoupling
from bayesdoa._model.coupling import Coupling, Equalised
from bayesdoa._model.sites import Prior, sample, to_pairs

Floats = NDArray[np.float64]

_BAND = 8  # Banded priors are padded to this many lags, so that they share one compilation.


class Rival(NamedTuple):
    """One coupling prior, ready for the search."""

    coupling: Coupling
    prior: GaussianCoupling  # on the device
    mean: NDArray[np.complex128]
    root: NDArray[np.complex128]
    to_latent: Floats  # from the interleaved terms, less their mean, to z
    exact: bool

    def terms(self, latent: Floats) -> NDArray[np.complex128]:
        return self.mean + self.root @ latent

    def latent(self, terms: NDArray[np.complex128]) -> Floats:
        lags = len(self.mean)
        padded = np.zeros(lags, complex)
        padded[: len(terms)] = terms[:lags]
        return self.to_latent @ (padded - self.mean).view(float)


@lru_cache(maxsize=64)
def rival(array: ULA, coupling: Coupling) -> Rival:
    """Return a coupling prior's Gaussian form."""
    moments = coupling._moments(array)
    size = 2 * (array.sensors - 1)
    if moments is None:
        draws = _draws(lambda: to_pairs(coupling._sample_terms(array)).ravel())
        low, centre, high = np.quantile(draws, [0.05, 0.5, 0.95], axis=0)
        # Wide enough for heavy tails, and no wider than any real coupling.
        sd = np.clip((high - low) / 3.3, 0.3 / np.arange(2, len(low) + 2) * 2, 0.7)
        centre, sd = (np.pad(part, (0, size - len(part))) for part in (centre, sd))
        mean, covariance = centre, np.diag(sd**2)
    else:
        mean, covariance = moments
    if not (mean[2 * _BAND :].any() or covariance[2 * _BAND :].any()):
        mean, covariance = mean[: 2 * _BAND], covariance[: 2 * _BAND, : 2 * _BAND]
    values, vectors = np.linalg.eigh(covariance)
    root = vectors * np.sqrt(np.maximum(values, 0))
    as_complex = mean[::2] + 1j * mean[1::2], root[::2] + 1j * root[1::2]
    reference = np.zeros(array.sensors, complex)
    if isinstance(coupling, Equalised):
        reference = coupling._reference(array)
    on_device = jax.device_put(GaussianCoupling(*as_complex, reference))
    return Rival(coupling, on_device, *as_complex, np.linalg.pinv(root, 1e-7), moments is not None)


class DirectionPrior(NamedTuple):
    """Each source's bounds, mean and precision, in radians. A precision of 0 is uniform."""

    low: Floats
    high: Floats
    mean: Floats
    precision: Floats
    exact: bool
    exchangeable: bool  # the same for every source


def direction_prior(prior: Any, sources: int, sector: Sector) -> DirectionPrior:
    """Return the Gaussian form of a prior on direction, cut to the sector."""
    low, high = (np.full(sources, end) for end in sector)
    mean, precision, exact = np.zeros(sources), np.zeros(sources), True
    if prior is not None and sources:

        def draw() -> Any:
            return sample("direction", prior, (sources,))

        jax.eval_shape(handlers.seed(draw, 0))  # checks the shape
        if type(prior) is dist.Normal:
            mean, precision = mean + prior.loc, precision + np.asarray(prior.scale, float) ** -2
        elif type(prior) is dist.Uniform:
            low, high = np.maximum(low, prior.low), np.minimum(high, prior.high)
        else:
            draws, exact = _draws(draw), False
            mean, variance = np.median(draws, axis=0), draws.var(axis=0)
            precision = 1 / np.maximum(variance, 1e-12)
            if _same_for_all(prior):
                mean, precision = np.full(sources, mean.mean()), np.full(sources, precision.mean())
            support = getattr(prior, "support", None)
            low = np.maximum(low, getattr(support, "lower_bound", -90))
            high = np.minimum(high, getattr(support, "upper_bound", 90))
        outside = np.maximum(low - mean, mean - high) * np.sqrt(precision) > 4
        if np.any(low >= high) or outside.any():
            raise InputError(
                f"The prior on direction lies outside the sector, {sector[0]:g}° to "
                f"{sector[1]:g}°. Give the prior in degrees, or widen the sector."
            )
    low, high, mean = (np.deg2rad(np.asarray(row, float)) for row in (low, high, mean))
    table = np.stack([low, high, mean, precision * np.rad2deg(1) ** 2])
    return DirectionPrior(
        table[0], table[1], table[2], table[3], exact, (table == table[:, :1]).all()
    )


def _same_for_all(prior: Prior) -> bool:
    return isinstance(prior, dist.Distribution) and prior.shape() == ()


def _draws(function: Callable[[], Any]) -> Floats:
    keys = jax.random.split(jax.random.key(0), 2000)
    return np.asarray(jax.jit(jax.vmap(lambda key: handlers.seed(function, key)()))(keys))
