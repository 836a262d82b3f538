"""One coupling matrix for many frames, each with directions of its own."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayesdoa._arrays.angles import is_whole_turn
from bayesdoa._calibrate.rivals import Rival
from bayesdoa._calibrate.subspace import Signal, linearise
from bayesdoa._inference.problem import Problem

Floats = NDArray[np.float64]

_ITERATIONS = 60


class JointFit(NamedTuple):
    """The maximum over the coupling's z ~ N(0, I) and every frame's directions."""

    latent: Floats
    covariance: Floats  # of z
    directions: list[Floats]
    log_evidence: float
    misfit: float  # the median frame's residual, over its noise
    converged: bool


def fit_jointly(
    problem: Problem,
    frames: Sequence[Signal],
    directions: Sequence[Floats],
    rival: Rival,
    latent: Floats,
) -> JointFit:
    """Climb by Gauss-Newton, under one coupling prior.

    Each frame's directions are eliminated in turn, so the cost grows linearly with the frames.
    """
    angles = list(directions)
    low, high = np.deg2rad(problem.sector)
    stiffness = 12 / (high - low) ** 2  # as in a single fit
    if is_whole_turn(problem.sector):
        low, high = -np.inf, np.inf
    counts, ranks = np.array([len(own) for own in angles]), np.array([f.rank for f in frames])
    free = np.maximum(ranks * (problem.array.sensors - counts) - counts / 2, 0.25)
    noise = np.array([frame.noise for frame in frames])
    residuals, blocks = _expand(problem, frames, angles, rival, latent)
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
            expansion = _expand(problem, frames, new_angles, rival, new_latent)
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


def _expand(
    problem: Problem,
    frames: Sequence[Signal],
    angles: Sequence[Floats],
    rival: Rival,
    latent: Floats,
) -> tuple[Floats, list[tuple[Floats, Floats]]]:
    """Return each frame's residual, and its descent and curvature in (directions, z)."""
    residuals, blocks = np.empty(len(frames)), dict[int, tuple[Floats, Floats]]()
    for count in {len(own) for own in angles}:
        alike = [index for index, own in enumerate(angles) if len(own) == count]
        some, at = [frames[index] for index in alike], np.array([angles[index] for index in alike])
        linear = linearise(problem, some, at, rival, latent)
        residuals[alike] = linear.residual
        blocks |= zip(alike, zip(linear.descent, linear.curvature, strict=True), strict=True)
    return residuals, [blocks[index] for index in range(len(frames))]
