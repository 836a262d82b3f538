"""The one fitter: the mode of any target in unconstrained space, and the Gaussian that fits there.

Each round takes the curvature, and makes a few quasi-Newton (BFGS) steps that it preconditions.
The curvature at the mode gives the intervals and the evidence too.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray
from scipy.linalg.lapack import dpotrf, dtrtri

from bayesdoa._inference.density.curvature import Curvature, curvature_of
from bayesdoa._inference.density.kinks import least_gain
from bayesdoa._inference.density.target import Target
from bayesdoa._util.errors import InputError

Floats = NDArray[np.float64]

# Where the curvature is not positive, a site is taken as no wider than this standard deviation,
# so that a flat or concave direction gives a finite step.
_WIDEST = 10.0
_SCORING_STEPS = 8  # Fisher information is cheap, and is renewed after so many steps.


class Laplace(NamedTuple):
    """The Gaussian N(mode, root rootᵀ), and the log evidence that it implies."""

    mode: Floats
    root: Floats
    log_evidence: float
    converged: bool
    curvature: Curvature

    @property
    def direction_sd(self) -> Floats:
        """The standard deviation of the sources' angles, in degrees."""
        return np.linalg.norm(self.curvature.direction_slopes @ self.root, axis=-1)


def laplace(target: Target, start: Array | Floats, quick: bool = False) -> Laplace:
    """Climb from ``start`` to a mode. A ``quick`` fit is good to a tenth of a nat, for ranking."""
    tolerance = 0.1 if quick else 1e-3
    point, converged = np.asarray(start), False
    curve, scores = curvature_of(target, point)
    for _ in range(8 if quick else 40):
        (value, gradient), curvature = _slope(target, point), curve(point)
        if not (np.isfinite(value) and np.isfinite(curvature.matrix).all()):
            raise InputError(
                "The model's density is not finite where the data puts the sources. Check that "
                "the priors have valid parameters, and suit data of unit mean power."
            )
        root = _inverse_root(curvature.matrix)
        gain = float(np.sum((root.T @ gradient) ** 2))
        point, lower = descend(
            target, point, root, _SCORING_STEPS if scores else None, tolerance / 100
        )
        if gain < tolerance or lower >= value:
            if gain >= 10 * tolerance:
                gain = least_gain(lambda at: _slope(target, at)[1], point, root)
            converged = bool(gain < 10 * tolerance)  # Rounding may hide any further gain.
            break
    if scores and not quick:
        root = _observed_root(target, point, root)
    log_volume = np.linalg.slogdet(root)[1] + len(point) / 2 * np.log(2 * np.pi)
    return Laplace(point, root, float(log_volume - lower), converged, curvature)


def descend(
    target: Target, point: Floats, root: Floats, steps: int | None = None, tolerance: float = 1e-5
) -> tuple[Floats, float]:
    """Lower the potential by BFGS, preconditioned by ``root``. Return the point and its value."""
    value, gradient = _slope(target, point)
    inverse, size = np.eye(len(point)), 1.0
    for _ in range(steps or max(len(point) // 2, 20)):
        whitened = root.T @ gradient
        move = -inverse @ whitened
        gain = -whitened @ move
        longest = min(4 * size, 1.0)
        for size in longest * 0.4 ** np.arange(30):
            trial = point + size * (root @ move)
            lower, new_gradient = _slope(target, trial)
            # A laxer test would let a variance that starts too low overshoot by many decades.
            if lower < value - 0.1 * size * gain and np.isfinite(new_gradient).all():
                break
        else:
            break
        move, change = size * move, root.T @ (new_gradient - gradient)
        point, value, gradient = trial, lower, new_gradient
        if gain < tolerance:
            break
        if (curvature := move @ change) > 0:
            bent = inverse @ change
            half = np.outer(move, (1 + change @ bent / curvature) / 2 * move - bent) / curvature
            inverse += half + half.T
    return point, value


def _observed_root(target: Target, mode: Floats, root: Floats) -> Floats:
    """Correct the Fisher information to the Hessian itself, which fits the posterior better.

    Differences of the gradient, along axes that are already whitened, need no compilation.
    """
    nudge, gradient = 0.01, _slope(target, mode)[1]
    changes = np.array([_slope(target, mode + nudge * axis)[1] - gradient for axis in root.T])
    hessian = changes @ root / nudge
    if not np.isfinite(hessian).all():
        return root
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    return root @ vectors / np.sqrt(values) if values[0] > 0.01 else root


def _slope(target: Target, point: Floats) -> tuple[float, Floats]:
    value, gradient = _value_and_gradient(target, point)
    return float(value), np.asarray(gradient)


_value_and_gradient = jax.jit(jax.value_and_grad(Target.potential, argnums=1))


def _inverse_root(hessian: Floats) -> Floats:
    """Return a square root of the inverse of the nearest usable curvature."""
    scale = np.maximum(np.abs(hessian.diagonal()), _WIDEST**-2) ** -0.5
    scaled = scale[:, None] * (hessian + hessian.T) / 2 * scale
    upper, failed = dpotrf(scaled)
    if not failed and upper.diagonal().min() > 1e-7:
        return scale[:, None] * dtrtri(upper)[0]
    values, vectors = np.linalg.eigh(scaled)
    axes = scale[:, None] * vectors
    return axes / np.sqrt(np.maximum(np.abs(values), (axes**2).sum(axis=0) / _WIDEST**2))
