"""The likelihood with the signals integrated out: y ~ CN(0, S), S = G Gᴴ + σ² I."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.scipy.linalg import solve_triangular
from jaxtyping import Complex, Float

from bayesdoa._errors import InputError
from bayesdoa._observations import Covariance


class Draw(NamedTuple):
    """What a model function returns: all that is needed to predict data from one draw."""

    factor: Complex[Array, "sensors columns"]  # G
    noise_variance: Float[Array, ""]  # σ²
    coupling: Complex[Array, "sensors sensors"]  # C

    def covariance(self) -> Complex[Array, "sensors sensors"]:
        """Return S."""
        signal = self.factor @ self.factor.conj().T
        return signal + self.noise_variance * jnp.eye(len(signal))


def product(left: Any, right: Any) -> Array:
    """Return the complex product as a real one, which XLA runs about three times as fast."""
    parts = jnp.concatenate([left.real, left.imag]) @ jnp.concatenate([right.real, right.imag], 1)
    rows, columns = len(left), right.shape[1]
    real = parts[:rows, :columns] - parts[rows:, columns:]
    return jax.lax.complex(real, parts[:rows, columns:] + parts[rows:, :columns])


def inverse_and_log_det(matrix: Complex[Array, "n n"]) -> tuple[Complex[Array, "n n"], Array]:
    """Return the inverse and the log determinant of a positive definite matrix."""
    lower = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    root = solve_triangular(lower, jnp.eye(len(matrix), dtype=matrix.dtype), lower=True)
    square = product if jnp.iscomplexobj(root) and len(root) > 8 else jnp.matmul
    return square(root.conj().T, root), 2 * jnp.log(lower.diagonal().real).sum()


@jax.custom_jvp
def _cost(factor: Array, noise: Array, covariance: Array) -> Array:
    """Return log det S + tr S⁻¹R."""
    return _cost_and_gradient(factor, noise, covariance)[0]


@_cost.defjvp
def _cost_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    # The closed form is several times cheaper than differentiating the Cholesky factor.
    cost, by_factor, by_noise, inverse = _cost_and_gradient(*primals)
    by_covariance = jnp.vdot(inverse, tangents[2]).real
    return cost, 2 * jnp.vdot(by_factor, tangents[0]).real + by_noise * tangents[1] + by_covariance


def _cost_and_gradient(factor: Array, noise: Array, covariance: Array) -> tuple[Array, ...]:
    sensors, columns = factor.shape
    if columns < sensors:
        # Woodbury's identity leaves a columns × columns matrix to invert.
        core, log_det = inverse_and_log_det(factor.conj().T @ factor + noise * jnp.eye(columns))
        log_det += (sensors - columns) * jnp.log(noise)
        whitened = factor @ core  # S⁻¹G
        inverse = (jnp.eye(sensors) - whitened @ factor.conj().T) / noise
        seen = covariance @ whitened
        ratio = (covariance - seen @ factor.conj().T) / noise  # R S⁻¹
        by_factor = whitened - (seen - whitened @ (factor.conj().T @ seen)) / noise
    else:
        signal = product(factor, factor.conj().T)
        inverse, log_det = inverse_and_log_det(signal + noise * jnp.eye(sensors))
        ratio = product(covariance, inverse)
        by_factor = product(inverse - product(inverse, ratio), factor)
    by_noise = (jnp.trace(inverse) - jnp.vdot(inverse, ratio)).real
    return log_det + jnp.trace(ratio).real, by_factor, by_noise, inverse


def log_likelihood(draw: Draw, data: Covariance) -> Array:
    """Return −M (log det S + tr S⁻¹R + N log π)."""
    cost = _cost(draw.factor, draw.noise_variance, jnp.asarray(data.matrix, draw.factor.dtype))
    return -data.snapshots * (cost + len(draw.factor) * jnp.log(jnp.pi))


def observe_integrated(draw: Draw, y: Any, snapshots: int | None, misfit: Any = 1.0) -> None:
    """Condition on snapshots or on a `Covariance`; or, with neither, generate snapshots."""
    check_data(y, len(draw.factor), snapshots)
    if y is None:
        with numpyro.plate("snapshot", snapshots):
            parts = numpyro.sample("y_parts", complex_normal(0.0, draw.covariance()))
        numpyro.deterministic("y", unstack(parts))
        return
    if not isinstance(y, Covariance):
        y = jnp.asarray(y)
        y = Covariance(y @ y.conj().T / y.shape[1], y.shape[1])
    numpyro.factor("likelihood", log_likelihood(draw, y) / misfit)


def check_data(y: Any, sensors: int, snapshots: int | None) -> None:
    """Check the shape of a model function's data. Its values may be traced."""
    if (y is None) == (snapshots is None):
        raise InputError("Give the model either data y, or the number of snapshots to generate.")
    shape = jnp.shape(y.matrix) if isinstance(y, Covariance) else None if y is None else y.shape
    if shape is not None and (len(shape) != 2 or shape[0] != sensors):
        raise InputError(f"The data has shape {shape}; it must be {sensors} sensors × snapshots.")


def complex_normal(mean: Any, covariance: Complex[Array, "n n"]) -> dist.MultivariateNormal:
    """Return CN(mean, covariance) as a real distribution over `stack`ed vectors."""
    real, imag = covariance.real / 2, covariance.imag / 2
    lower = jnp.linalg.cholesky(jnp.block([[real, -imag], [imag, real]]))
    return dist.MultivariateNormal(mean, scale_tril=lower)


def stack(columns: Complex[Array, "n snapshots"]) -> Float[Array, "snapshots 2*n"]:
    """Lay each complex column out as one real row: its real parts, then its imaginary parts."""
    return jnp.swapaxes(jnp.concatenate([columns.real, columns.imag], axis=-2), -1, -2)


def unstack(rows: Float[Array, "snapshots 2*n"]) -> Complex[Array, "n snapshots"]:
    """Undo `stack`."""
    real, imag = jnp.split(rows, 2, axis=-1)
    return jnp.swapaxes(real + 1j * imag, -1, -2)
