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
from bayesdoa._inference.refined.subspace import GaussianCoupling, Slots
from bayesdoa._model.coupling import Coupling, LagForm, lag_form, sample_terms
from bayesdoa._model.lags import LagMatrix, lag_matrix
from bayesdoa._model.sites import Prior, sample, to_complex, to_pairs
from bayesdoa._util.errors import InputError

Floats = NDArray[np.float64]

_BAND = 8  # Banded priors are padded to this many lags, so that they share one compilation.


class Rival(NamedTuple):
    """One coupling prior, ready for the search."""

    array: Array
    coupling: Coupling
    form: LagForm
    prior: GaussianCoupling  # on the device
    mean: NDArray[np.complex128]
    root: NDArray[np.complex128]
    to_latent: Floats  # from the interleaved terms, less their mean, to z

    @property
    def exact(self) -> bool:
        """Whether the prior is Gaussian itself."""
        return self.form.moments is not None

    def matrix(self, terms: NDArray[np.complex128]) -> LagMatrix:
        return lag_matrix(self.array, terms, self.form.inverse, self.form.reference)

    def terms(self, latent: Floats) -> NDArray[np.complex128]:
        return self.mean + self.root @ latent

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
    if not (mean[2 * _BAND :].any() or covariance[2 * _BAND :].any()):
        mean, covariance = mean[: 2 * _BAND], covariance[: 2 * _BAND, : 2 * _BAND]
    values, vectors = np.linalg.eigh(covariance)
    root = vectors * np.sqrt(np.maximum(values, 0))
    as_complex = mean[::2] + 1j * mean[1::2], root[::2] + 1j * root[1::2]
    on_device = jax.device_put(GaussianCoupling(*as_complex, form.reference))
    return Rival(array, coupling, form, on_device, *as_complex, np.linalg.pinv(root, 1e-7))


@dataclass(frozen=True, eq=False)
class GaussianTerms(Coupling):
    """A `Rival` as a part of the NumPyro model. All of one size share a compilation."""

    mean: Floats  # These three hold real and imaginary parts on their last axis.
    root: Floats
    reference: Floats
    inverse: float

    @staticmethod
    def of(rival: Rival, lags: int) -> GaussianTerms:
        spare = lags - len(rival.mean)
        mean, root = (
            np.pad(rival.mean, (0, spare)),
            np.pad(rival.root, ((0, spare), (0, 2 * spare))),
        )
        return GaussianTerms(
            *map(to_pairs, (mean, root, rival.form.reference)), float(rival.form.inverse)
        )  # type: ignore[call-arg]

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
    padded: Slots  # the same with any elevations, on the device


@lru_cache(maxsize=64)
def direction_prior(
    prior: Any, sources: int, slots: int, sector: Sector, sky: Sector | None
) -> DirectionPrior:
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
    padded = _in_slots(rows, slots, prior is None and is_whole_turn(sector), sky)
    return DirectionPrior(low, high, mean, rows[3], exact, exchangeable, jax.device_put(padded))


def _in_slots(rows: Floats, slots: int, is_endless: bool, sky: Sector | None) -> Slots:
    """Lay out each azimuth's bounds, mean and precision, with the elevations and the padding."""
    sources, width = rows.shape[1], rows[1] - rows[0]
    table = np.vstack([rows, 12 / width**2])
    if is_endless:
        table[:2] = [[-np.inf], [np.inf]]
    if sky is not None:
        bottom, top = np.deg2rad(sky)
        table[4] *= ((top - bottom) / (np.sin(top) - np.sin(bottom))) ** 2  # the mean arc's length
        upward = np.array([bottom, top, 0, 0, 12 / (top - bottom) ** 2])[:, None]
        table = np.stack(np.broadcast_arrays(table, upward), axis=-1)
    spare = np.multiply.outer([-1.0, 1, 0, 1, 3], np.ones((slots - sources, *table.shape[2:])))
    return Slots(1.0 * (np.arange(slots) < sources), *np.concatenate([table, spare], axis=1))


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
