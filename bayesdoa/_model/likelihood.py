"""The likelihood with the signals integrated out: y ~ CN(0, S), S = G Gᴴ + noise."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.scipy.linalg import solve_triangular
from jaxtyping import Complex, Float

from bayesdoa._data.observations import Covariance
from bayesdoa._util.deferred import import_numpyro
from bayesdoa._util.errors import InputError

import_numpyro()


class Draw(NamedTuple):
    """What a model function returns: all that is needed to predict data from one draw."""

    factor: Complex[Array, "sensors columns"]  # G
    noise_variance: Any  # σ² for white noise; otherwise the noise's whole covariance
    coupling: Complex[Array, "sensors sensors"] | None  # diag(g) C

    def covariance(self) -> Complex[Array, "sensors sensors"]:
        """Return S, or one for each bin of a wide band."""
        if self.factor.ndim == 3:
            return self.factor @ self.factor.conj().mT + self.noise_variance
        signal, noise = product(self.factor, self.factor.conj().T), self.noise_variance
        return signal + (noise if jnp.ndim(noise) else noise * jnp.eye(len(signal)))


class Observed(NamedTuple):
    """A Gaussian likelihood, as its NumPyro site records it for Fisher scoring."""

    draw: Draw
    data: Covariance  # with its snapshots divided by the misfit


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
    along_noise = jnp.vdot(by_noise, tangents[1]).real
    by_covariance = jnp.vdot(inverse, tangents[2]).real
    return cost, 2 * jnp.vdot(by_factor, tangents[0]).real + along_noise + by_covariance


def _cost_and_gradient(factor: Array, noise: Array, covariance: Array) -> tuple[Array, ...]:
    sensors, columns = factor.shape
    white = not jnp.ndim(noise)
    if white and columns < sensors:
        # Woodbury's identity leaves a columns × columns matrix to invert.
        core, log_det = inverse_and_log_det(factor.conj().T @ factor + noise * jnp.eye(columns))
        log_det += (sensors - columns) * jnp.log(noise)
        whitened = factor @ core  # S⁻¹G
        inverse = (jnp.eye(sensors) - whitened @ factor.conj().T) / noise
        seen = covariance @ whitened
        ratio = (covariance - seen @ factor.conj().T) / noise  # R S⁻¹
        by_factor = whitened - (seen - whitened @ (factor.conj().T @ seen)) / noise
    else:
        inverse, log_det = inverse_and_log_det(Draw(factor, noise, None).covariance())
        ratio = product(covariance, inverse)
        by_noise = inverse - product(inverse, ratio)
        by_factor = product(by_noise, factor)
    if white:
        by_noise = (jnp.trace(inverse) - jnp.vdot(inverse, ratio)).real
    return log_det + jnp.trace(ratio).real, by_factor, by_noise, inverse


def log_likelihood(draw: Draw, data: Covariance) -> Array:
    """Return −M (log det S + tr S⁻¹R + N log π)."""
    cost = _cost(draw.factor, draw.noise_variance, jnp.asarray(data.matrix, draw.factor.dtype))
    return -data.snapshots * (cost + len(draw.factor) * jnp.log(jnp.pi))


def observe_integrated(
    draw: Draw, y: Any, snapshots: int | None, misfit: Any = 1.0, name: str = "likelihood"
) -> None:
    """Condition on snapshots or on a `Covariance`; or, with neither, generate snapshots."""
    check_data(y, len(draw.factor), snapshots)
    if y is None:
        with numpyro.plate("snapshot", snapshots):
            parts = numpyro.sample("y_parts", complex_normal(0.0, draw.covariance()))
        numpyro.deterministic("y", unstack(parts))
        return
    whole = _whole_data.get()
    if whole is not None and y is whole.y:
        y = whole.data
    else:
        if not isinstance(y, Covariance):
            y = jnp.asarray(y)
            y = Covariance(y @ y.conj().T / y.shape[1], y.shape[1])
        misfit = misfit * (1.0 if whole is None else whole.misfit)
    data = Covariance(y.matrix, y.snapshots / misfit)
    # This is `numpyro.factor`, with a note of what the factor was made from.
    factor = dist.Unit(log_likelihood(draw, data))
    note = {"is_auxiliary": True, "observed": Observed(draw, data)}
    numpyro.sample(name, factor, obs=jnp.empty(0), infer=note)


def observe_bins(draw: Draw, data: Covariance, name: str = "likelihood") -> None:
    """Condition on the covariances of a wide band. Both have the bins on a first axis."""
    whole = _whole_data.get()
    data = data._replace(snapshots=data.snapshots / (1.0 if whole is None else whole.misfit))
    factor = dist.Unit(jax.vmap(log_likelihood)(draw, data).sum())
    note = {"is_auxiliary": True, "bins": draw}
    numpyro.sample(name, factor, obs=jnp.empty(0), infer=note)


def observe(y: Any, covariance: Any, name: str | None = None) -> None:
    """In a NumPyro model, state that the snapshots are independent and CN(0, covariance).

    It adds −M (log det Σ + tr Σ⁻¹R + N log π) to the log density. A model may call it several
    times, as for two arrays or for two stretches of a recording.

    Args:
        y: Snapshots as sensors × snapshots, or a `Covariance`.
        covariance: Σ, a Hermitian positive definite matrix of sensors × sensors. For wideband data
            it has one for each frequency, on a first axis.
        name: Of the site. The default is "likelihood", and `estimate` numbers any further ones.
    """
    shape, name = jnp.shape(covariance), name or _next_name()
    if isinstance(y, Covariance) and jnp.ndim(y.matrix) == 3:
        if shape != jnp.shape(y.matrix):
            raise InputError(
                f"The data is wideband, so bd.observe needs a covariance for each frequency, of "
                f"shape {jnp.shape(y.matrix)}, and it has shape {shape}."
            )
        covariance = jnp.asarray(covariance) + 0j
        observe_bins(Draw(jnp.zeros_like(covariance[..., :1]), covariance, None), y, name)
        return
    sensors = jnp.shape(y.matrix if isinstance(y, Covariance) else y)[:1]
    if len(shape) != 2 or shape != sensors * 2:
        raise InputError(
            f"bd.observe(y, covariance) takes data of sensors × snapshots, and a covariance of "
            f"sensors × sensors. The data has {sensors[0] if sensors else 'no'} rows, and the "
            f"covariance has shape {shape}."
        )
    covariance = jnp.asarray(covariance) + 0j
    observe_integrated(
        Draw(jnp.zeros_like(covariance[:, :1]), covariance, None), y, None, name=name
    )


class _WholeData(NamedTuple):
    y: Any
    data: Covariance
    misfit: Any
    calls: Iterator[int]  # counts those of `observe`


_whole_data: ContextVar[_WholeData | None] = ContextVar("whole_data", default=None)


def _next_name() -> str:
    whole = _whole_data.get()
    number = 1 if whole is None else next(whole.calls)
    return "likelihood" if number == 1 else f"likelihood_{number}"


@contextmanager
def observing(y: Any, data: Covariance, misfit: Any) -> Iterator[None]:
    """Have `observe` divide by the misfit, and not reduce ``y`` to ``data`` anew at every step."""
    token = _whole_data.set(_WholeData(y, data, misfit, itertools.count(1)))
    try:
        yield
    finally:
        _whole_data.reset(token)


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
