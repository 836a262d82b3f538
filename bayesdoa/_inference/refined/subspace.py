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

from bayesdoa._arrays.angles import moved
from bayesdoa._arrays.base import shape_of, steering_at
from bayesdoa._arrays.corrections import Uncertainty, error_factors
from bayesdoa._inference.density.traced_array import TracedArray
from bayesdoa._model.lags import LagMatrix, lag_changes, lag_matrix
from bayesdoa._model.likelihood import inverse_and_log_det, product


class Data(NamedTuple):
    """The data, and what its eigenvalues say without any model of the array."""

    array: TracedArray
    covariance: Any
    response: Any
    uncertainty: Uncertainty | None  # It adds unknowns of each slot's own, after the coupling's z.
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
    """The prior on the angles in each slot. A precision of 0 is uniform between the bounds."""

    used: Any  # 1 where the slot holds a source, and 0 where it is padding
    low: Any
    high: Any
    mean: Any
    precision: Any
    flatness: Any  # the precision of a Gaussian as wide as the bounds alone allow


class Linear(NamedTuple):
    """The residual, and its quadratic model in the directions and z."""

    residual: Array
    descent: Float[Array, " unknowns"]  # minus the gradient
    curvature: Float[Array, "unknowns unknowns"]
    amplitudes: Complex[Array, "slots slots"]  # B, with ‖G B‖² the weighted signal energy
    vectors: Complex[Array, "sensors slots"]  # G


class Optimum(NamedTuple):
    """Where a fit ended. Directions are in radians."""

    angles: Any
    latent: Any  # z
    spread: Any  # the variance of each angle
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
    slopes: Complex[Array, "sensors slots angles"],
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
    by_direction = slopes.transpose(1, 2, 0)[..., None] * amplitudes[:, None, None, :]
    by_direction = by_direction.reshape(-1, *basis.shape)
    data = seen @ axes * size / energy
    changes = jnp.concatenate([by_direction, coupling_changes(amplitudes), data[None]])
    rows = changes.transpose(0, 2, 1).reshape(-1, len(basis))
    rows = (rows - product(product(rows, basis.conj()), basis.T)).reshape(len(changes), -1)
    rows = jnp.concatenate([rows.real, rows.imag], axis=1)
    products = 2 * rows[:-1] @ rows.T
    return Linear(residual, products[:, -1], products[:, :-1], amplitudes, vectors)


def _latent_changes(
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
    signal: Data,
    prior: GaussianCoupling,
    inverse: bool,
    angles: Array,
    latent: Array,
    used: Array,
    roots: Array | None = None,
) -> Linear:
    """Expand the residual about these angles, and this z. ``roots`` are a calibration's L."""
    array, slots = signal.array, len(used)
    steering, slopes = steering_at(array, angles)
    latent, errors = jnp.split(latent, [prior.root.shape[1]])
    if roots is not None:
        factors, exact = error_factors(roots, errors.reshape(slots, -1)), steering
        steering, slopes = (
            steering * factors,
            slopes.reshape(*factors.shape, -1) * factors[..., None],
        )
    coupling = lag_matrix(array, prior.mean + prior.root @ latent, inverse, prior.reference)
    mixing = coupling.matrix if signal.response is None else signal.response @ coupling.matrix

    def coupling_changes(amplitudes: Array) -> Array:
        changes = _latent_changes(signal, prior, inverse, coupling, steering @ amplitudes)
        if roots is None:
            return changes
        by_error = (mixing @ (exact.T[..., None] * roots)).mT[..., None] * amplitudes[:, None, None]
        return jnp.concatenate([changes, by_error.reshape(-1, *changes.shape[1:])])

    both = mixing @ jnp.concatenate([steering, slopes.reshape(len(steering), -1)], axis=1)
    slopes = both[:, slots:].reshape(len(both), slots, -1)
    return _linearise(signal, both[:, :slots], slopes, used, coupling_changes)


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
    """Fit directions, coupling and the misfit from one start, which holds the angles and then z.

    With elevation, a step is along two arcs of the sphere, so the zenith is no special place.
    """
    used, shape, count = directions.used, directions.low.shape, directions.low.size
    standard = Slots(1.0, low=-jnp.inf, high=jnp.inf, mean=0.0, precision=1.0, flatness=1.0)  # of z
    _, low, high, mean, precision, flatness = (
        jnp.append(own, jnp.full(len(start) - count, value))
        for own, value in zip(directions, standard, strict=True)
    )
    in_beams = shape_of(signal.array).manifold.in_beams

    def angles(point: Array) -> Array:
        return point[:count].reshape(shape)

    def advance(point: Array, step: Array) -> Array:
        return jnp.append(moved(angles(point), angles(step)), (point + step)[count:])

    def rates(point: Array) -> Array:
        """Return how far each unknown moves for a step of 1."""
        if len(shape) == 1:
            return jnp.ones_like(point)
        return jnp.ones_like(point).at[:count:2].set(1 / (jnp.cos(point[1:count:2]) + 1e-9))

    # A calibration's error changes slowly with direction, so its size is that at the start.
    roots = None if signal.uncertainty is None else signal.uncertainty.at(angles(start))
    dimensions = signal.rank * (signal.array.sensors - used.sum())

    def cost(residual: Array, point: Array, variance: Array) -> Array:
        return residual / variance + precision @ (point - mean) ** 2 / 2

    def free_dimensions(spent: Array) -> Array:
        return jnp.maximum(dimensions - spent / 2, 0.25)

    def iterate(loop: _Loop) -> _Loop:
        trial = jnp.clip(advance(loop.point, loop.length * loop.step), low, high)
        linear = linearise_at(signal, prior, inverse, angles(trial), trial[count:], used, roots)
        before = cost(loop.linear.residual, loop.point, loop.variance)
        better = cost(linear.residual, trial, loop.variance) < before
        point, linear = jax.tree.map(
            lambda new, old: jnp.where(better, new, old), (trial, linear), (loop.point, loop.linear)
        )
        variance = jnp.maximum(linear.residual / free_dimensions(loop.spent), signal.least_variance)

        stiffness = jnp.maximum(precision * rates(point) ** 2, flatness)
        descent = linear.descent / variance - precision * (point - mean) * rates(point)
        pinned = ((point <= low) & (descent < 0)) | ((point >= high) & (descent > 0))
        hessian = linear.curvature / variance + jnp.diag(stiffness)
        hessian += jnp.diag(1e-13 * hessian.diagonal())
        covariance, log_det = inverse_and_log_det(hessian)
        step = _free_step(covariance, descent, pinned[:count])

        # Past half a beam, the linear model of a steering vector says nothing.
        shift = in_beams(angles(advance(point, 1e-6 * step))) - in_beams(angles(point))
        stride = jnp.linalg.norm(1e6 * shift, axis=1).max()
        stride = jnp.maximum(2 * stride, 4 * jnp.abs(step[:count]).max())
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
        jnp.zeros((len(used), len(used)), complex),
        jnp.zeros((signal.array.sensors, len(used)), complex),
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
    stiffness = jnp.maximum(precision * rates(end.point) ** 2, flatness)
    log_prior = (jnp.log(stiffness).sum() - end.log_det - precision @ (end.point - mean) ** 2) / 2
    return Optimum(
        angles(end.point),
        end.point[count:],
        angles(jnp.minimum(end.spread * rates(end.point) ** 2, jnp.pi**2 / 3)),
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
