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


def laplace(target: Target, start: Array | Floats, steps: int = 100) -> Laplace:
    """Climb from ``start`` by Newton's method with a line search."""
    point = np.asarray(start)
    still = np.zeros_like(point)
    converged = False
    for _ in range(steps):
        value, gradient, _ = map(np.asarray, _probe(target, point, still))
        hessian = np.stack([_probe(target, point, axis)[2] for axis in np.eye(len(point))])
        if not (np.isfinite(value) and np.isfinite(hessian).all()):
            raise InputError(
                "The model's density is not finite where the data puts the sources. Check that "
                "the priors have valid parameters, and suit data of unit mean power."
            )
        root = _inverse_root(hessian)
        whitened = root.T @ gradient
        gain = whitened @ whitened
        step = -root @ whitened
        for size in 0.5 ** np.arange(30):
            if _probe(target, point + size * step, still)[0] < value - 1e-4 * size * gain:
                point = point + size * step
                break
        else:
            converged = gain < 1e-2  # Rounding hides any further gain.
            break
        if converged := gain < 1e-4:
            break
    log_volume = np.linalg.slogdet(root)[1] + len(point) / 2 * np.log(2 * np.pi)
    return Laplace(point, root, float(log_volume - value), bool(converged))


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
