"""The priors on coupling and direction, in the Gaussian form that the fast search takes.

A Gaussian or uniform prior is passed on exactly. Any other is matched by a Gaussian for the
search alone, and `refined` then refits on the NumPyro model itself.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpy.typing import NDArray
from numpyro import handlers

from bayesdoa._arrays.angles import Sector, is_whole_turn
from bayesdoa._arrays.base import Array
from bayesdoa._arrays.lags import lags_of
from bayesdoa._inference.density.hyperparameters import Lifted, lift
from bayesdoa._inference.refined.gauss_newton import Bounds
from bayesdoa._inference.refined.subspace import GaussianCoupling, GaussianGains
from bayesdoa._model.coupling import Coupling, LagForm, Uncoupled, lag_form, sample_terms
from bayesdoa._model.gains import TO_LOG
from bayesdoa._model.lags import LagMatrix, lag_matrix
from bayesdoa._model.sites import Prior, sample, to_complex, to_pairs
from bayesdoa._util.errors import InputError

Floats = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Rival:
    """One coupling prior, ready for the search."""

    array: Array
    coupling: Coupling
    form: LagForm
    mean: NDArray[np.complex128]  # The free terms are mean + root z, for a real z ~ N(0, I).
    root: NDArray[np.complex128]
    to_latent: Floats  # from the interleaved terms, less their mean, to z

    @property
    def exact(self) -> bool:
        """Whether the prior is Gaussian itself."""
        return self.form.moments is not None

    def matrix(self, terms: NDArray[np.complex128]) -> LagMatrix:
        if not len(terms):
            return LagMatrix(np.ones(self.array.sensors), np.eye(self.array.sensors, dtype=complex))
        return lag_matrix(self.array, terms, self.form.inverse, self.form.reference)

    def terms(self, latent: Floats) -> NDArray[np.complex128]:
        return self.mean + self.root @ latent

    def padded(self, lags: int) -> tuple[NDArray[np.complex128], NDArray[np.complex128]]:
        """Return the mean and the root for this many lags."""
        mean, root = np.zeros(lags, complex), np.zeros((lags, 2 * lags), complex)
        mean[: len(self.mean)], root[: len(self.mean), : 2 * len(self.mean)] = self.mean, self.root
        return mean, root

    def typical_terms(self) -> list[NDArray[np.complex128]]:
        """Return terms along the prior's widest axis, of its typical size and at eight phases."""
        widest = np.sqrt(2) * self.root[:, -1]
        return [self.mean + widest * np.exp(0.25j * np.pi * turn) for turn in range(8)]

    def latent(self, terms: NDArray[np.complex128]) -> Floats:
        lags = len(self.mean)
        padded = np.zeros(lags, complex)
        padded[: len(terms)] = terms[:lags]
        return self.to_latent @ (padded - self.mean).view(float)


@lru_cache(maxsize=64)
def rival(array: Array, coupling: Coupling) -> Rival:
    """Return a coupling prior's Gaussian form."""
    form = lag_form(coupling, array)
    size = 2 * lags_of(array).count
    if form.moments is None:
        draws = _draws(_terms, coupling, array)
        low, centre, high = np.quantile(draws, [0.05, 0.5, 0.95], axis=0)
        # Wide enough for heavy tails, and no wider than any real coupling.
        sd = np.clip((high - low) / 3.3, 0.3 / np.arange(2, len(low) + 2) * 2, 0.7)
        centre, sd = (np.pad(part, (0, size - len(part))) for part in (centre, sd))
        mean, covariance = centre, np.diag(sd**2)
    else:
        mean, covariance = form.moments
    free = 2 * form.lags
    mean, covariance = mean[:free], covariance[:free, :free]
    values, vectors = np.linalg.eigh(covariance)
    root = vectors * np.sqrt(np.maximum(values, 0))
    as_complex = mean[::2] + 1j * mean[1::2], root[::2] + 1j * root[1::2]
    return Rival(array, coupling, form, *as_complex, np.linalg.pinv(root, 1e-7))


class _GainRival(Rival):
    """No coupling, but unequal gains. Its terms are their logarithms."""

    def matrix(self, terms: NDArray[np.complex128]) -> LagMatrix:
        return LagMatrix(np.exp(terms), np.eye(len(terms), dtype=complex))


@lru_cache(maxsize=64)
def gain_rival(array: Array, db: float, degrees: float) -> Rival:
    """Return `Gains` with these standard deviations, in the same form."""
    n, plain = array.sensors, rival(array, Uncoupled())
    root = (np.eye(n)[:, :, None] * TO_LOG * [db, degrees]).reshape(n, 2 * n)
    to_latent = np.diag(np.tile(1 / np.abs(TO_LOG * [db, degrees]), n))
    return _GainRival(array, plain.coupling, plain.form, np.zeros(n, complex), root, to_latent)


@lru_cache(maxsize=64)
def stacked(rivals: tuple[Rival, ...]) -> GaussianCoupling:
    """Return some priors as one, padded to one size with terms that stay at zero."""
    lags = max(len(each.mean) for each in rivals)
    means, roots = zip(*(each.padded(lags) for each in rivals), strict=True)
    inverse, reference = zip(*(each.form[:2] for each in rivals), strict=True)
    kind = GaussianGains if isinstance(rivals[0], _GainRival) else GaussianCoupling
    return kind(*map(np.array, (means, roots, inverse, reference)))


@dataclass(frozen=True, eq=False)
class GaussianTerms(Coupling):
    """A `Rival` as a part of the NumPyro model. All of one size share a compilation."""

    mean: Floats  # These three hold real and imaginary parts on their last axis.
    root: Floats
    reference: Floats
    inverse: float

    @staticmethod
    def of(rival: Rival, lags: int) -> GaussianTerms:
        mean, root, reference = map(to_pairs, (*rival.padded(lags), rival.form.reference))
        return GaussianTerms(mean, root, reference, float(rival.form.inverse))

    def sites(self, latent: Floats) -> dict[str, Floats]:
        return {"coupling_latent": np.pad(latent, (0, self.root.shape[1] - len(latent)))}

    def at(self, sites: dict[str, Any]) -> Any:
        """Return the terms."""
        return to_complex(self.mean + sites["coupling_latent"] @ self.root)

    def sample(self, array: Array) -> Any:
        latent = sample("coupling_latent", dist.Normal(), (self.root.shape[1],))
        terms = jnp.asarray(self.at({"coupling_latent": latent}))
        return lag_matrix(
            array, terms, jnp.asarray(self.inverse) > 0, to_complex(self.reference)
        ).matrix


class DirectionPrior(NamedTuple):
    """Each azimuth's bounds, mean and precision, in radians. A precision of 0 is uniform."""

    low: Floats
    high: Floats
    mean: Floats
    precision: Floats
    exact: bool
    exchangeable: bool  # the same for every source
    ranks: NDArray[np.intp]  # each source's place, by ascending azimuth
    bounds: Bounds  # the same prior, with any elevations


@lru_cache(maxsize=64)
def direction_prior(prior: Any, sources: int, sector: Sector, sky: Sector | None) -> DirectionPrior:
    """Return the Gaussian form of a prior on direction, cut to the sector."""
    low, high = (np.full(sources, end) for end in sector)
    mean, precision, exact = np.zeros(sources), np.zeros(sources), True
    if prior is not None and sources:
        jax.eval_shape(handlers.seed(lambda: _directions(prior, sources), 0))  # checks the shape
        if type(prior) is dist.Normal:
            mean, precision = mean + prior.loc, precision + np.asarray(prior.scale, float) ** -2
        elif type(prior) is dist.Uniform:
            low, high = np.maximum(low, prior.low), np.minimum(high, prior.high)
        else:
            draws, exact = _draws(_directions, prior, sources), False
            mean, variance = np.median(draws, axis=0), draws.var(axis=0)
            precision = 1 / np.maximum(variance, 1e-12)
            if _same_for_all(prior):
                mean, precision = np.full(sources, mean.mean()), np.full(sources, precision.mean())
            support = getattr(prior, "support", None)
            low = np.maximum(low, getattr(support, "lower_bound", -np.inf))
            high = np.minimum(high, getattr(support, "upper_bound", np.inf))
        outside = np.maximum(low - mean, mean - high) * np.sqrt(precision) > 4
        if np.any(low >= high) or outside.any():
            raise InputError(
                f"The prior on direction lies outside the sector, {sector[0]:g}° to "
                f"{sector[1]:g}°. Give the prior in degrees, or widen the sector."
            )
    low, high, mean = (np.deg2rad(np.asarray(row, float)) for row in (low, high, mean))
    rows = np.stack([low, high, mean, precision * np.rad2deg(1) ** 2])
    exchangeable = bool((rows == rows[:, :1]).all())
    ranks = (mean + low + high).argsort(stable=True).argsort()
    bounds = _bounds(rows, prior is None and is_whole_turn(sector), sky)
    return DirectionPrior(low, high, mean, rows[3], exact, exchangeable, ranks, bounds)


def _bounds(rows: Floats, is_endless: bool, sky: Sector | None) -> Bounds:
    """Lay out each azimuth's bounds, mean and precision, with those of the elevations."""
    table = np.vstack([rows, 12 / (rows[1] - rows[0]) ** 2])
    if is_endless:
        table[:2] = [[-np.inf], [np.inf]]
    if sky is not None:
        bottom, top = np.deg2rad(sky)
        table[4] *= ((top - bottom) / (np.sin(top) - np.sin(bottom))) ** 2  # the mean arc's length
        upward = np.array([bottom, top, 0, 0, 12 / (top - bottom) ** 2])[:, None]
        table = np.stack(np.broadcast_arrays(table, upward), axis=-1)
    return Bounds(*table)


def prior_middle(prior: Prior, sources: int | None) -> float:
    """Return the azimuth in degrees, to the nearest 15°, about which a prior on direction lies."""
    shape = prior.shape() if isinstance(prior, dist.Distribution) else ()
    medians = np.median(_draws(_directions, prior, sources or (shape or (1,))[0]), axis=0)
    return 15.0 * round((medians.min() + medians.max()) / 30)


def _same_for_all(prior: Prior) -> bool:
    return isinstance(prior, dist.Distribution) and prior.shape() == ()


def _terms(coupling: Coupling, array: Array) -> Any:
    return to_pairs(sample_terms(coupling, array)).ravel()


def _directions(prior: Prior, sources: int) -> Any:
    return sample("direction", prior, (sources,))


def _draws(draw: Callable[[Any, Any], Any], prior: Any, size: Any) -> Floats:
    """Return many values of ``draw(prior, size)``."""
    try:
        return np.asarray(_jitted_draws(draw, lift(prior), size))
    except Exception:  # A user's function may need a number's value. A fault of its own recurs.
        return np.asarray(_jitted_draws(draw, lift(prior, user_numbers=False), size))


@partial(jax.jit, static_argnums=(0, 2))
def _jitted_draws(draw: Callable[[Any, Any], Any], prior: Lifted[Any], size: Any) -> Any:
    keys = jax.random.split(jax.random.key(0), 2000)
    return jax.vmap(lambda key: handlers.seed(draw, key)(prior.value, size))(keys)
