"""One coupling matrix for many frames, each with directions of its own."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray

from bayesdoa._array import ULA
from bayesdoa._inference import profile
from bayesdoa._inference.search import Search

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]

_ITERATIONS = 60
_NUDGE = 1e-6


class JointFit(NamedTuple):
    """The maximum over the coupling's z ~ N(0, I) and every frame's directions."""

    latent: Floats
    covariance: Floats  # of z
    directions: list[Floats]
    log_evidence: float
    misfit: float  # the median frame's residual, over its noise
    converged: bool


def fit_jointly(
    frames: Sequence[Search],
    directions: Sequence[Floats],
    mixing: Callable[[Floats], Complexes],
    latent: Floats,
) -> JointFit:
    """Climb by Gauss-Newton. ``mixing`` gives the matrix on a steering vector for any z.

    Each frame's directions are eliminated in turn, so the cost grows linearly with the frames.
    """
    angles = list(directions)
    low, high = np.deg2rad(frames[0].problem.sector)
    stiffness = 12 / (high - low) ** 2  # as in a single fit
    free = np.array(
        [
            max(frame.fitted_rank * (frame.problem.array.sensors - len(own)) - len(own) / 2, 0.25)
            for frame, own in zip(frames, angles, strict=True)
        ]
    )
    noise = np.array([frame.least_variance for frame in frames])
    residuals, blocks = _expand(frames, angles, mixing, latent)
    converged = False
    for _ in range(_ITERATIONS):
        variances = np.maximum(residuals / free, noise)
        hessian, descent, log_det, eliminated = np.eye(len(latent)), -latent, 0.0, []
        for (pull, curvature), own, variance in zip(blocks, angles, variances, strict=True):
            k, pull, curvature = len(own), pull / variance, curvature / variance
            corner = curvature[:k, :k] + stiffness * np.eye(k)
            solved = np.linalg.solve(corner, np.column_stack([pull[:k], curvature[:k, k:]]))
            hessian += curvature[k:, k:] - curvature[k:, :k] @ solved[:, 1:]
            descent = descent + pull[k:] - curvature[k:, :k] @ solved[:, 0]
            log_det += np.linalg.slogdet(corner)[1]
            eliminated.append(solved)
        step = np.linalg.solve(hessian, descent)

        cost = (residuals / variances).sum() + latent @ latent / 2
        for length in 0.3 ** np.arange(6):
            new_latent = latent + length * step
            new_angles = [
                np.clip(own + length * (solved[:, 0] - solved[:, 1:] @ step), low, high)
                for own, solved in zip(angles, eliminated, strict=True)
            ]
            expansion = _expand(frames, new_angles, mixing, new_latent)
            gained = cost - (expansion[0] / variances).sum() - new_latent @ new_latent / 2
            if gained > 0:
                latent, angles, (residuals, blocks) = new_latent, new_angles, expansion
                break
        if converged := not gained > 0.01:
            break

    log_det += np.linalg.slogdet(hessian)[1]
    log_fit = -(residuals / variances + free * np.log(variances)).sum()
    # `free` leaves out half a dimension for each direction, but the normalisation needs them all.
    log_fit -= sum(len(own) / 2 * np.log(v) for own, v in zip(angles, variances, strict=True))
    log_evidence = log_fit - (latent @ latent + log_det) / 2
    misfit, covariance = np.median(variances / noise), np.linalg.inv(hessian).astype(float)
    return JointFit(latent, covariance, angles, float(log_evidence), float(misfit), converged)


def direction_error(
    array: ULA, mixing: Callable[[Floats], Complexes], fit: JointFit, angles: Floats
) -> Floats:
    """Return the standard deviation that the coupling's uncertainty gives a lone source's angle."""
    steering, slopes = array._steering(angles)
    matrix = mixing(fit.latent)
    vectors, slopes = matrix @ steering, matrix @ slopes
    slopes -= vectors * (vectors.conj() * slopes).sum(axis=0) / (np.abs(vectors) ** 2).sum(axis=0)
    along = (slopes.conj() * (_changes(mixing, fit.latent) @ steering)).real.sum(axis=1)
    shifts = along / (np.abs(slopes) ** 2).sum(axis=0)
    return np.sqrt((shifts * (fit.covariance @ shifts)).sum(axis=0))


def _changes(mixing: Callable[[Floats], Complexes], latent: Floats) -> Complexes:
    nudges = _NUDGE * np.eye(len(latent))
    return np.array([(mixing(latent + d) - mixing(latent - d)) / (2 * _NUDGE) for d in nudges])


def _expand(
    frames: Sequence[Search],
    angles: Sequence[Floats],
    mixing: Callable[[Floats], Complexes],
    latent: Floats,
) -> tuple[Floats, list[tuple[Floats, Floats]]]:
    """Return each frame's residual, and its descent and curvature in (directions, z)."""
    matrices = jax.device_put((mixing(latent), _changes(mixing, latent)))
    residuals, blocks = [], []
    for frame, own in zip(frames, angles, strict=True):
        slots = frame.slots(len(own))
        used = np.arange(slots) < len(own)
        padded = np.concatenate([own, np.zeros(slots - len(own))])
        residual, descent, curvature = _linearise(frame.signal, *matrices, padded, used * 1.0)
        keep = np.concatenate([used, np.ones(len(latent), bool)])
        residuals.append(float(residual))
        blocks.append((np.asarray(descent)[keep], np.asarray(curvature)[keep][:, keep]))
    return np.array(residuals), blocks


@jax.jit
def _linearise(
    signal: profile.Signal, mixing: Array, changes: Array, angles: Array, used: Array
) -> tuple[Array, ...]:
    steering, slopes = signal.array._steering(angles)
    return profile.linearise(
        signal, mixing @ steering, mixing @ slopes, used, lambda b: changes @ (steering @ b)
    )[:3]
