"""The source model: a few continuous directions, whose signals may be correlated."""

from __future__ import annotations

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jaxtyping import Complex
from numpy.typing import NDArray

from bayesdoa._array import ULA, Sector
from bayesdoa._errors import MAX_SOURCES, whole_number
from bayesdoa._model.coupling import Toeplitz
from bayesdoa._model.likelihood import Draw, observe_integrated
from bayesdoa._model.priors import Priors
from bayesdoa._model.sites import sample, to_complex, to_pairs

# Each spans many decades, so that the data decides.
DEFAULTS = Priors(
    noise_variance=dist.LogNormal(math.log(0.01), 5.0, validate_args=False),
    source_power=dist.LogNormal(math.log(0.3), 3.0, validate_args=False),
)


def source_model(
    array: ULA,
    y: Any = None,
    *,
    sources: int,
    priors: Priors | None = None,
    sector: Sector | None = None,
    misfit: Any = 1.0,
    snapshots: int | None = None,
    response: Any = None,
) -> Draw:
    """A NumPyro model: each snapshot is CN(0, C A P Aᴴ Cᴴ + σ² I).

    The site "direction" is in degrees, and is not sorted: the sources can swap labels.

    Args:
        array: The geometry.
        y: Snapshots as sensors × snapshots, or a `Covariance`. Scale it to unit mean power,
            which the default priors assume. With None, the model generates the site "y".
        sources: How many there are.
        priors: The priors to replace. The default coupling is ``Toeplitz(lags=4)``.
        sector: The range of the default, uniform, prior on direction.
        misfit: τ ≥ 1, which divides the log likelihood.
        snapshots: How many to generate, when there is no data.
        response: A known matrix that multiplies C, such as a calibration.
    """
    sources = whole_number("The number of sources", sources, 1, MAX_SOURCES)
    priors = priors or Priors()
    priors._check_form("source")

    uniform = dist.Uniform(*array._sector(sector))
    direction_prior = uniform if priors.direction is None else priors.direction
    direction = sample("direction", direction_prior, (sources,), "source")
    power = priors._sample_power(DEFAULTS, sources, "source")
    root = jnp.sqrt(power)[:, None] * _sample_correlation_root(priors, sources)  # P = root rootᴴ
    noise_variance = priors._sample_noise(DEFAULTS)
    kind = priors._one_coupling(Toeplitz(lags=4))
    coupling = kind._matrix(array, kind._sample_terms(array))

    # Centred phases keep a source's direction and its correlations apart in the posterior.
    vectors = coupling @ array._steering(jnp.deg2rad(direction))[0]
    if response is not None:
        vectors = response @ vectors
    draw = Draw(vectors @ root, noise_variance, coupling)
    observe_integrated(draw, y, snapshots, misfit)
    return draw


def _sample_correlation_root(priors: Priors, sources: int) -> Complex[Array, "sources sources"]:
    """Draw the Cholesky factor of the correlation matrix, by way of partial correlations."""
    if sources == 1:
        return jnp.ones((1, 1), complex)
    below = np.tril_indices(sources, -1)
    prior = dist.Normal(0.0, 1.0) if priors.correlation is None else priors.correlation
    pairs = sample("correlation", prior, (len(below[0]), 2), "pair")
    size = jnp.sqrt((pairs**2).sum(axis=-1) + 1e-30)
    partial = (
        jnp.eye(sources, dtype=complex).at[below].set(to_complex(pairs) * jnp.tanh(size) / size)
    )
    # Each partial correlation leaves √(1 − |ρ|²) = 1/cosh |z| of its row to the later columns.
    spent = jnp.zeros((sources, sources)).at[below].set(jnp.logaddexp(size, -size) - math.log(2))
    return partial * jnp.exp(spent - jnp.cumsum(spent, axis=1))


def correlation_site(covariance: NDArray[np.complex128]) -> NDArray[np.float64]:
    """Return the value of the site "correlation" for a positive definite source covariance."""
    root = np.linalg.cholesky(covariance)
    left = np.sqrt(np.cumsum(np.abs(root[:, ::-1]) ** 2, axis=1)[:, ::-1])
    below = np.tril_indices(len(root), -1)
    partial = root[below] / left[below]
    return to_pairs(np.arctanh(np.abs(partial)) * np.exp(1j * np.angle(partial)))
