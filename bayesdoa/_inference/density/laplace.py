"""The fitter by autodiff: the mode of any target in unconstrained space, and the Gaussian there.

Each round takes the curvature, and makes a few quasi-Newton (BFGS) steps that it preconditions.
The curvature at the mode gives the intervals and the evidence too.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.linalg.lapack import dpotrf, dtrtri

from bayesdoa._arrays.angles import Floats
from bayesdoa._inference.density.bfgs import bfgs
from bayesdoa._inference.density.curvature import Curvature, curvature_of
from bayesdoa._inference.density.kinks import least_gain
from bayesdoa._inference.density.target import Target
from bayesdoa._util.errors import InputError
from bayesdoa._util.precision import double_precision

# Where the curvature is not positive, a site is taken as no wider than this standard deviation,
# so that a flat or concave direction gives a finite step.
_WIDEST = 10.0
_BULK = 1.5  # standard deviations from the mode
_TOLERANCE = 1e-3  # nats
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


def laplace(target: Target, start: Array | Floats) -> Laplace:
    """Climb from ``start`` to a mode."""
    point, converged = np.asarray(start), False
    curve, scores = curvature_of(target, point)
    steps = _SCORING_STEPS if scores else _enough_steps(point)
    for _ in range(40):
        if is_finite := np.isfinite((curvature := curve(point)).matrix).all():
            root = _inverse_root(curvature.matrix)
            end = bfgs(target, point, root, steps, _TOLERANCE / 100)
            value, gradient, point, lower = map(np.asarray, end)
        if not (is_finite and np.isfinite(value)):
            raise InputError(
                "The model's density is not finite where the data puts the sources. Check that "
                "the priors have valid parameters, and suit data of unit mean power."
            )
        gain = float(np.sum((root.T @ gradient) ** 2))
        if gain < _TOLERANCE or lower >= value:
            if gain >= 10 * _TOLERANCE:
                gain = least_gain(_gradient_of(target, root), point, root)
            converged = bool(gain < 10 * _TOLERANCE)  # Rounding may hide any further gain.
            break
    if scores:
        root = _observed_root(target, point, root)
    log_volume = np.linalg.slogdet(root)[1] + len(point) / 2 * np.log(2 * np.pi)
    return Laplace(point, root, float(log_volume - lower), converged, curvature)


def descend(target: Target, point: Floats, root: Floats) -> tuple[Floats, float]:
    """Lower the potential by BFGS, preconditioned by ``root``. Return the point and its value."""
    *_, point, value = map(np.asarray, bfgs(target, point, root, _enough_steps(point), 1e-5))
    return point, float(value)


@double_precision
def width_ratios(target: Target, fit: Laplace) -> Floats:
    """Return the angles' sds by the curvature across the posterior's bulk, over those of a fit."""
    gradient_at, axes = _gradient_of(target, fit.root), _BULK * fit.root.T
    changes = np.array([gradient_at(fit.mode + a) - gradient_at(fit.mode - a) for a in axes])
    hessian = np.nan_to_num(changes @ fit.root / (2 * _BULK), posinf=1e6, neginf=-1e6)
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    wide = fit._replace(root=fit.root @ vectors / np.sqrt(np.abs(values).clip(_WIDEST**-2)))
    return (wide.direction_sd + 1e-12) / (fit.direction_sd + 1e-12)


def _enough_steps(point: Floats) -> int:
    return max(len(point) // 2, 20)


def _gradient_of(target: Target, root: Floats) -> Callable[[Floats], Floats]:
    """Return the potential's gradient, by a descent of no steps, which is compiled already."""
    held = jax.device_put(root)
    return lambda at: np.asarray(bfgs(target, at, held, 0, 0.0)[1])


def _observed_root(target: Target, mode: Floats, root: Floats) -> Floats:
    """Correct the Fisher information to the Hessian itself, which fits the posterior better.

    Differences of the gradient, along axes that are already whitened, need no compilation.
    """
    nudge, gradient_at = 0.01, _gradient_of(target, root)
    changes = np.array([gradient_at(mode + nudge * axis) for axis in root.T]) - gradient_at(mode)
    hessian = changes @ root / nudge
    if not np.isfinite(hessian).all():
        return root
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    return root @ vectors / np.sqrt(values) if values[0] > 0.01 else root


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
