"""The source model's posterior in directions and coupling, maximised by Gauss-Newton.

The source covariance has a closed-form maximum (Bresler 1988). With U an orthonormal basis of
G = C A and ψ the eigenvalues of UᴴRU, the log likelihood that is left is, up to a constant,

    (M/σ²) Σ gain(ψ),    gain(ψ) = ψ − σ² − σ² log(ψ/σ²) for ψ > σ², else 0.

This holds for coherent sources and for one snapshot alike. Near the maximum it is weighted
subspace fitting (Viberg and Ottersten 1991), whose Gauss-Newton matrix is the Fisher information.
The *residual* is M times the gain that the best subspace of R's signal rank has over U. It has
mean σ² for each complex degree of freedom when the model is exact; where it is larger, its own
level τσ², the *variance*, takes the place of σ².
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular
from jaxtyping import Complex, Float

import bayesdoa._jax  # noqa: F401  (lets a ULA be an argument of a jitted function)
from bayesdoa._array import ULA
from bayesdoa._model.likelihood import inverse_and_log_det, product


class Signal(NamedTuple):
    """The data, and what its eigenvalues say without any model of the array."""

    array: ULA
    covariance: Any
    response: Any
    snapshots: Any
    rank: Any
    noise_variance: Any
    best_gain: Any  # Σ gain(λ) over the signal's eigenvalues
    least_variance: Any


class GaussianCoupling(NamedTuple):
    """A prior under which the coupling's terms are mean + root z, for a real z ~ N(0, I)."""

    mean: Complex[Any, " lags"]
    root: Complex[Any, "lags 2*lags"]
    reference: Complex[Any, " sensors"]  # a₀ of an `Equalised` coupling; otherwise zeros


class Linear(NamedTuple):
    """The residual, and its quadratic model in the directions and z."""

    residual: Array
    descent: Float[Array, " unknowns"]  # minus the gradient
    curvature: Float[Array, "unknowns unknowns"]
    amplitudes: Complex[Array, "slots slots"]  # B, with ‖G B‖² the weighted signal energy
    vectors: Complex[Array, "sensors slots"]  # G


class Optimum(NamedTuple):
    """Where a fit ended. Directions are in radians."""

    point: Any  # the directions, then z
    direction_variance: Any
    amplitudes: Any
    vectors: Any
    # residual, variance, free dimensions of the residual, log prior with its Occam factor, done
    summary: Any


def gain(eigenvalues: Any, noise_variance: Any) -> Any:
    """Return σ² times the log likelihood that a snapshot gains from a signal of this power."""
    xp = eigenvalues.__array_namespace__()
    excess = xp.maximum(eigenvalues / noise_variance - 1, 0.0)
    return noise_variance * (excess - xp.log1p(excess))


def linearise(
    signal: Signal,
    vectors: Complex[Array, "sensors slots"],
    slopes: Complex[Array, "sensors slots"],
    used: Float[Array, " slots"],
    coupling_changes: Callable[[Array], Complex[Array, "unknowns sensors slots"]],
) -> Linear:
    """Expand the residual about the responses G = ``vectors``, whose slopes are ∂G/∂θ.

    ``used`` marks the slots that hold a source. ``coupling_changes`` takes B, and returns
    ∂G B for each real unknown of the coupling.
    """
    basis, triangle = jnp.linalg.qr(vectors * used)
    basis = basis * used
    seen = signal.covariance @ basis
    energy, axes = jnp.linalg.eigh(basis.conj().T @ seen, symmetrize_input=False)
    residual = signal.snapshots * (signal.best_gain - gain(energy, signal.noise_variance).sum())
    energy = jnp.maximum(energy, signal.noise_variance)
    size = jnp.sqrt(signal.snapshots * energy)
    # The small ridge keeps two sources at one angle, and the empty slots, solvable.
    ridge = jnp.where(jnp.abs(triangle.diagonal()) < 1e-7, 1e-7, 0.0)
    weighted = axes * size * (1 - signal.noise_variance / energy)
    amplitudes = solve_triangular(triangle + jnp.diag(ridge), weighted) * used[:, None]

    # Each entry of `changes` is one unknown's ∂G B. The last is the data that they should fit.
    by_direction = slopes.T[:, :, None] * amplitudes[:, None, :]
    data = seen @ axes * size / energy
    changes = jnp.concatenate([by_direction, coupling_changes(amplitudes), data[None]])
    rows = changes.transpose(0, 2, 1).reshape(-1, len(basis))
    rows = (rows - product(product(rows, basis.conj()), basis.T)).reshape(len(changes), -1)
    rows = jnp.concatenate([rows.real, rows.imag], axis=1)
    products = 2 * rows[:-1] @ rows.T
    return Linear(residual, products[:, -1], products[:, :-1], amplitudes, vectors)


def _linearise_at(
    signal: Signal, prior: GaussianCoupling, inverse: bool, point: Array, used: Array
) -> Linear:
    array, slots = signal.array, len(used)
    steering, slopes = array._steering(point[:slots])
    coupling = array._coupling_matrix(prior.mean + prior.root @ point[slots:])
    if inverse:
        coupling = jnp.linalg.inv(coupling)
    # Being equalised is data, not a static flag, so that it costs no compilation of its own.
    equalised = prior.reference.any()
    at_reference = jnp.where(equalised, coupling @ prior.reference, 1)
    gains = jnp.where(equalised, prior.reference / at_reference, 1)
    mixing = gains[:, None] * coupling
    if signal.response is not None:
        mixing = signal.response @ mixing

    def coupling_changes(amplitudes: Array) -> Array:
        lags, waves = len(prior.mean), jnp.column_stack([steering @ amplitudes, prior.reference])
        coupled = coupling @ waves
        by_lag = array._coupling_columns(coupled if inverse else waves, lags).mT
        if inverse:  # ∂(Z⁻¹) = −Z⁻¹ ∂Z Z⁻¹
            by_lag = product(by_lag.reshape(-1, array.sensors), -coupling.T).reshape(by_lag.shape)
        by_lag = gains * (by_lag[:, :slots] - by_lag[:, slots:] / at_reference * coupled.T[:slots])
        if signal.response is not None:
            by_lag = product(by_lag.reshape(-1, array.sensors), signal.response.T)
        by_latent = product(prior.root.T, by_lag.reshape(lags, -1))
        return by_latent.reshape(-1, slots, array.sensors).mT

    both = mixing @ jnp.concatenate([steering, slopes], axis=1)
    return linearise(signal, both[:, :slots], both[:, slots:], used, coupling_changes)


class _Loop(NamedTuple):
    iteration: Array
    point: Array
    linear: Linear
    variance: Array
    step: Array
    length: Array
    spread: Array  # the posterior variance of each unknown
    log_det: Array
    spent: Array  # real degrees of freedom that the unknowns take from the residual
    done: Array


@partial(jax.jit, static_argnums=2)
def maximise(
    signal: Signal,
    prior: GaussianCoupling,
    inverse: bool,
    start: Float[Array, " unknowns"],
    directions: Float[Array, "5 slots"],
    iterations: int,
) -> Optimum:
    """Fit directions, coupling and the misfit from one start.

    The rows of ``directions`` give each slot's use (0 or 1), lower and upper bounds, and the
    mean and precision of a Gaussian prior; a precision of 0 is uniform between the bounds.
    """
    used, slots = directions[0], directions.shape[1]
    standard = jnp.array([1, -jnp.inf, jnp.inf, 0, 1])[:, None].repeat(len(start) - slots, axis=1)
    _, low, high, mean, precision = jnp.concatenate([directions, standard], axis=1)
    # The bounds alone limit a direction's variance to that of a uniform distribution.
    stiffness = jnp.maximum(precision, 12 / (high - low) ** 2)
    dimensions = signal.rank * (signal.array.sensors - used.sum())

    def cost(residual: Array, point: Array, variance: Array) -> Array:
        return residual / variance + precision @ (point - mean) ** 2 / 2

    def free_dimensions(spent: Array) -> Array:
        return jnp.maximum(dimensions - spent / 2, 0.25)

    def iterate(loop: _Loop) -> _Loop:
        trial = jnp.clip(loop.point + loop.length * loop.step, low, high)
        linear = _linearise_at(signal, prior, inverse, trial, used)
        before = cost(loop.linear.residual, loop.point, loop.variance)
        better = cost(linear.residual, trial, loop.variance) < before
        point, linear = jax.tree.map(
            lambda new, old: jnp.where(better, new, old), (trial, linear), (loop.point, loop.linear)
        )
        variance = jnp.maximum(linear.residual / free_dimensions(loop.spent), signal.least_variance)

        descent = linear.descent / variance - precision * (point - mean)
        pinned = ((point <= low) & (descent < 0)) | ((point >= high) & (descent > 0))
        hessian = linear.curvature / variance + jnp.diag(stiffness)
        hessian += jnp.diag(1e-13 * hessian.diagonal())
        covariance, log_det = inverse_and_log_det(hessian)
        step = _free_step(covariance, descent, pinned[:slots])

        # Past half a beam, the linear model of a steering vector says nothing.
        stride = jnp.abs(step[:slots] * jnp.cos(point[:slots])).max() / signal.array._beamwidth()
        stride = jnp.maximum(2 * stride, 4 * jnp.abs(step[:slots]).max())
        length = jnp.where(better, jnp.minimum(4 * loop.length, 1), loop.length / 4)
        length = jnp.minimum(length, 1 / stride)
        settled = jnp.abs(variance / loop.variance - 1) < 0.02
        small = descent @ step * length < 4e-3
        spread = covariance.diagonal()
        spent = (1 - spread * stiffness).sum()
        done = settled & small
        return _Loop(
            loop.iteration + 1, point, linear, variance, step, length, spread, log_det, spent, done
        )

    unknowns, zero = jnp.zeros_like(start), jnp.zeros(())
    nowhere = Linear(
        zero + jnp.inf,
        unknowns,
        jnp.diag(unknowns),
        jnp.zeros((slots, slots), complex),
        jnp.zeros((signal.array.sensors, slots), complex),
    )
    first = _Loop(
        jnp.asarray(0),
        start,
        nowhere,
        zero + signal.least_variance,
        unknowns,
        zero + 1,
        unknowns,
        zero,
        used.sum(),
        jnp.asarray(False),
    )
    end = jax.lax.while_loop(
        lambda loop: ~loop.done & (loop.iteration < iterations), iterate, first
    )
    log_prior = (jnp.log(stiffness).sum() - end.log_det - precision @ (end.point - mean) ** 2) / 2
    summary = [end.linear.residual, end.variance, free_dimensions(end.spent), log_prior, end.done]
    return Optimum(
        end.point,
        end.spread[:slots],
        end.linear.amplitudes,
        end.linear.vectors,
        jnp.array(summary),
    )


def _free_step(covariance: Array, descent: Array, pinned: Array) -> Array:
    """Return the Newton step, given that the pinned directions stay where they are."""
    slots = len(pinned)
    step = covariance @ descent

    def hold() -> Array:
        block = jnp.where(pinned[:, None] & pinned, covariance[:slots, :slots], jnp.eye(slots))
        push = inverse_and_log_det(block)[0] @ (step[:slots] * pinned)
        return step - covariance[:, :slots] @ push

    return jax.lax.cond(pinned.any(), hold, lambda: step)
