"""The mode of a target in unconstrained space, and the Gaussian that fits there."""

from __future__ import annotations

from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray

from bayesdoa._errors import InputError
from bayesdoa._inference.target import Target

Floats = NDArray[np.float64]

# An unconstrained site is never let be wider than this standard deviation, so that a flat or
# concave direction gives a finite step.
_WIDEST = 10.0


class Laplace(NamedTuple):
    """The Gaussian N(mode, root rootᵀ), and the log evidence that it implies."""

    mode: Floats
    root: Floats
    log_evidence: float
    converged: bool


def laplace(target: Target, start: Array | Floats, steps: int = 30) -> Laplace:
    """Climb from ``start``, with at most ``steps`` Hessians, each of which seeds a `descend`."""
    point = np.asarray(start)
    converged = False
    for _ in range(steps):
        value, gradient = _slope(target, point)
        hessian = np.stack([_probe(target, point, axis)[2] for axis in np.eye(len(point))])
        if not (np.isfinite(value) and np.isfinite(hessian).all()):
            raise InputError(
                "The model's density is not finite where the data puts the sources. Check that "
                "the priors have valid parameters, and suit data of unit mean power."
            )
        root = _inverse_root(hessian)
        gain = np.sum((root.T @ gradient) ** 2)
        point, lower = descend(target, point, root)
        if gain < 1e-3 or lower >= value:
            converged = bool(gain < 1e-2)  # Rounding may hide any further gain.
            break
    log_volume = np.linalg.slogdet(root)[1] + len(point) / 2 * np.log(2 * np.pi)
    return Laplace(point, root, float(log_volume - lower), converged)


def descend(target: Target, point: Floats, root: Floats) -> tuple[Floats, float]:
    """Lower the potential by BFGS, preconditioned by ``root``. Return the point and its value."""
    value, gradient = _slope(target, point)
    inverse = np.eye(len(point))
    for _ in range(max(len(point) // 2, 20)):
        whitened = root.T @ gradient
        move = -inverse @ whitened
        gain = -whitened @ move
        for size in 0.5 ** np.arange(30):
            trial = point + size * (root @ move)
            lower, new_gradient = _slope(target, trial)
            if lower < value - 1e-4 * size * gain and np.isfinite(new_gradient).all():
                break
        else:
            break
        move, change = size * move, root.T @ (new_gradient - gradient)
        point, value, gradient = trial, lower, new_gradient
        if gain < 1e-5:
            break
        if (curvature := move @ change) > 0:
            bent = inverse @ change
            half = np.outer(move, (1 + change @ bent / curvature) / 2 * move - bent) / curvature
            inverse += half + half.T
    return point, value


def _slope(target: Target, point: Floats) -> tuple[float, Floats]:
    value, gradient, _ = _probe(target, point, np.zeros_like(point))
    return float(value), np.asarray(gradient)


@jax.jit
def _probe(target: Target, point: Array, axis: Array) -> tuple[Array, Array, Array]:
    """Return the potential, its gradient, and one column of its Hessian."""
    (value, gradient), (_, column) = jax.jvp(
        jax.value_and_grad(target.potential), (point,), (axis,)
    )
    return value, gradient, column


def _inverse_root(hessian: Floats) -> Floats:
    """Return a square root of the inverse of the nearest usable curvature."""
    scale = np.maximum(np.abs(hessian.diagonal()), _WIDEST**-2) ** -0.5
    values, vectors = np.linalg.eigh(scale[:, None] * (hessian + hessian.T) / 2 * scale)
    axes = scale[:, None] * vectors
    return axes / np.sqrt(np.maximum(np.abs(values), (axes**2).sum(axis=0) / _WIDEST**2))
