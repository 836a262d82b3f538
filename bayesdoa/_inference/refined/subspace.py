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

from bayesdoa._arrays.base import centred_steering
from bayesdoa._arrays.line import ULA
from bayesdoa._model.lags import LagMatrix, lag_changes, lag_matrix
from bayesdoa._model.likelihood import inverse_and_log_det, product


def _rebuild_array(sensors: int, leaves: Any) -> ULA:
    # A traced spacing cannot go through the constructor's checks.
    array = object.__new__(ULA)
    object.__setattr__(array, "sensors", sensors)
    object.__setattr__(array, "spacing", leaves[0])
    return array


# With the spacing as data, arrays of one size share a compilation.
jax.tree_util.register_pytree_node(ULA, lambda a: ((a.spacing,), a.sensors), _rebuild_array)


class Data(NamedTuple):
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


class Slots(NamedTuple):
    """The prior on the direction in each slot. A precision of 0 is uniform between the bounds."""

    used: Any  # 1 where the slot holds a source, and 0 where it is padding
    low: Any
    high: Any
    mean: Any
    precision: Any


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
    residual: Any
    variance: Any
    free_dimensions: Any  # the complex dimensions that the fit leaves the residual
    log_prior: Any  # with the Occam factor of the directions and z
    converged: Any


def gain(eigenvalues: Any, noise_variance: Any) -> Any:
    """Return σ² times the log likelihood that a snapshot gains from a signal of this power."""
    xp = eigenvalues.__array_namespace__()
    excess = xp.maximum(eigenvalues / noise_variance - 1, 0.0)
    return noise_variance * (excess - xp.log1p(excess))


def _linearise(
    signal: Data,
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


def latent_changes(
    signal: Data, prior: GaussianCoupling, inverse: bool, coupling: LagMatrix, waves: Array
) -> Complex[Array, "unknowns sensors waves"]:
    """Return the derivative, by each entry of z, of the array's response to these waves."""
    array, lags = signal.array, len(prior.mean)
    by_lag = lag_changes(array, coupling, inverse, prior.reference, waves, lags)
    if signal.response is not None:
        by_lag = product(by_lag.reshape(-1, array.sensors), signal.response.T)
    by_latent = product(prior.root.T, by_lag.reshape(lags, -1))
    return by_latent.reshape(-1, waves.shape[1], array.sensors).mT


def linearise_at(
    signal: Data, prior: GaussianCoupling, inverse: bool, point: Array, used: Array
) -> Linear:
    array, slots = signal.array, len(used)
    steering, slopes = centred_steering(array, point[:slots])
    coupling = lag_matrix(array, prior.mean + prior.root @ point[slots:], inverse, prior.reference)
    mixing = coupling.matrix if signal.response is None else signal.response @ coupling.matrix

    def coupling_changes(amplitudes: Array) -> Array:
        return latent_changes(signal, prior, inverse, coupling, steering @ amplitudes)

    both = mixing @ jnp.concatenate([steering, slopes], axis=1)
    return _linearise(signal, both[:, :slots], both[:, slots:], used, coupling_changes)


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
    signal: Data,
    prior: GaussianCoupling,
    inverse: bool,
    start: Float[Array, " unknowns"],
    directions: Slots,
    iterations: int,
) -> Optimum:
    """Fit directions, coupling and the misfit from one start."""
    used, slots = directions.used, len(directions.used)
    standard = Slots(used=1.0, low=-jnp.inf, high=jnp.inf, mean=0.0, precision=1.0)  # of z
    _, low, high, mean, precision = (
        jnp.append(own, jnp.full(len(start) - slots, value))
        for own, value in zip(directions, standard, strict=True)
    )
    # The bounds alone limit a direction's variance to that of a uniform distribution.
    stiffness = jnp.maximum(precision, 12 / (high - low) ** 2)
    dimensions = signal.rank * (signal.array.sensors - used.sum())

    def cost(residual: Array, point: Array, variance: Array) -> Array:
        return residual / variance + precision @ (point - mean) ** 2 / 2

    def free_dimensions(spent: Array) -> Array:
        return jnp.maximum(dimensions - spent / 2, 0.25)

    def iterate(loop: _Loop) -> _Loop:
        trial = jnp.clip(loop.point + loop.length * loop.step, low, high)
        linear = linearise_at(signal, prior, inverse, trial, used)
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
        stride = jnp.abs(step[:slots] * jnp.cos(point[:slots])).max() / signal.array.beamwidth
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
    return Optimum(
        end.point,
        end.spread[:slots],
        end.linear.amplitudes,
        end.linear.vectors,
        end.linear.residual,
        end.variance,
        free_dimensions(end.spent),
        log_prior,
        end.done,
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
