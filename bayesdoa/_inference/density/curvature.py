"""The curvature of a target's potential: by Fisher scoring where that serves, or else exactly.

For any covariance Σ(φ), let W = Σ^(−1/2) and J_i = W ∂_iΣ W. The Fisher information of M
snapshots is M Re tr(J_i J_j). It needs only first derivatives, and is never indefinite. The
priors, and any likelihood that a user wrote without `observe`, add their exact Hessian to it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from bayesdoa._inference.density.flat import evaluate
from bayesdoa._inference.density.target import Target
from bayesdoa._model.likelihood import product
from bayesdoa._util.compiling import compiled

_MOST_ENTRIES = 2**22  # of all the J_i together: 64 MB


class Curvature(NamedTuple):
    """A quadratic model of the potential at one point."""

    matrix: Float[Any, "unknowns unknowns"]
    direction_slopes: Any  # of the sources' angles in degrees, with the unknowns on a last axis
    point: Float[Any, " unknowns"]
    # √M J_i in the ascending eigenvectors of Σ, for each covariance that Fisher scoring saw.
    jacobians: tuple[Float[Any, "unknowns sensors*sensors"], ...] = ()


def curvature_of(target: Target, point: Any) -> tuple[Callable[[Any], Curvature], bool]:
    """Return the function that suits this target, and whether it is Fisher scoring.

    The grid's empty cells are held up by their prior alone, and Fisher information misjudges
    their width. On a very large array, the J_i would not fit in memory.
    """
    if target.model.form != "grid" and len(point) * target.array.sensors**2 <= _MOST_ENTRIES:
        return lambda at: jax.device_get(_fisher(target, at)), True

    def exact(at: Any) -> Curvature:
        columns = [_hessian_column(target, at, axis) for axis in np.eye(len(at))]
        matrix, slopes = (np.stack(part, axis=-1) for part in zip(*columns, strict=True))
        return Curvature(matrix, slopes, at)

    return exact, False


@compiled(loops=True)
def _fisher(target: Target, point: Array) -> Curvature:
    def rest(at: Array) -> tuple[Array, Any]:
        run = evaluate(target, at)
        covariances = [each.draw.covariance() for each in run.observed]
        aside = (
            covariances,
            [each.data for each in run.observed],
            _degrees(target, run.sites),
        )
        return -run.log_rest - sum(run.log_jacobians.values()), aside

    (_, (covariances, seen, _)), along = jax.linearize(jax.grad(rest, has_aux=True), point)
    matrix, (changes, _, slopes) = jax.vmap(along)(jnp.eye(len(point)))
    slopes, jacobians = jnp.moveaxis(slopes, 0, -1), []
    for covariance, change, (_, count) in zip(covariances, changes, seen, strict=True):
        n = len(covariance)
        values, vectors = jnp.linalg.eigh(covariance)
        white = vectors / jnp.sqrt(values)
        half = product(change.reshape(-1, n), white).reshape(change.shape)
        both = product(half.conj().mT.reshape(-1, n), white).reshape(len(point), -1)
        # Of a Hermitian matrix, Re + Im keeps the inner products in half the numbers.
        rows = jnp.sqrt(count) * (both.real + both.imag)
        matrix += rows @ rows.T
        jacobians.append(rows)
    return Curvature(matrix, slopes, point, tuple(jacobians))


@compiled(loops=True)
def _hessian_column(target: Target, point: Array, axis: Array) -> tuple[Array, Array]:
    def potential(at: Array) -> tuple[Array, Array]:
        run = evaluate(target, at)
        value = -run.log_density - sum(run.log_jacobians.values())
        return value, _degrees(target, run.sites)

    return jax.jvp(jax.grad(potential, has_aux=True), (point,), (axis,))[1]


def _degrees(target: Target, sites: dict[str, Array]) -> Array:
    """Return the sources' angles, in degrees."""
    direction = sites.get("direction", jnp.zeros(0))
    if target.sky is None or target.model.form == "grid":
        return direction
    return jnp.stack([direction, sites.get("elevation", direction)], axis=-1)
