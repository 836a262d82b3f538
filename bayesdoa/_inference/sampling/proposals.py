"""What SMC's particles say about good moves. It is worked out in NumPy, between the moves."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from bayesdoa._arrays.angles import Floats

Marks = NDArray[np.bool_]

_OF_ONE_SOURCE = 0.6  # the share of the jumps that move one source and nothing else
_MOST_COMPONENTS, _EM_STEPS = 12, 4
_FREEDOM = 6.0  # of Student's t. A proposal must have heavier tails than its target.


def jumps(points: Floats, sources: Marks, rng: np.random.Generator) -> Floats:
    """Return symmetric steps: differences of two particles (ter Braak 2006), in some coordinates.

    Each row of ``sources`` marks coordinates that belong to one source.
    """
    count, size = points.shape
    difference = points[rng.permutation(count)] - points[rng.permutation(count)]
    # A whole difference leads to another mode. A part of one explores a wide coordinate.
    scale = np.exp(np.minimum(rng.uniform(-3, 5, (count, 1)), 0))
    levels, share = rng.random((count, size)), size ** rng.uniform(-1.2, 0.3, (count, 1))
    moves = levels <= np.maximum(share, levels.min(axis=1, keepdims=True))
    if len(sources):
        of_one = np.flatnonzero(rng.random(count) < _OF_ONE_SOURCE)
        moves[of_one] = rng.choice(sources, len(of_one))
    return difference * scale * moves


def inverse_mass(points: Floats, gradients: Floats) -> Floats:
    """The gradients' scatter is the mean curvature within the modes, however far apart they lie."""
    (count, size), spread = points.shape, points.std(axis=0) + 1e-12
    gradients = np.nan_to_num(gradients * spread, posinf=0, neginf=0)
    typical = np.median(np.abs(gradients), axis=0) + 1
    lengths = np.linalg.norm(gradients / typical, axis=1, keepdims=True) + 1e-12
    gradients *= np.minimum(2 * np.median(lengths) / lengths, 1)  # A few lie on a steep wall.
    curvature = gradients.T @ gradients / count
    # Few particles overstate the correlations. And no coordinate is wider than the particles are.
    diagonal = np.maximum(curvature.diagonal() * (size / count) ** 2, 0.1)
    return spread[:, None] * np.linalg.inv(curvature + np.diag(diagonal)) * spread


class Mixture(NamedTuple):
    """Student's t components that follow the particles' modes."""

    log_weights: Floats
    means: Floats
    roots: Floats  # of their scale matrices

    @staticmethod
    def fitted(points: Floats, heights: Floats, rng: np.random.Generator) -> Mixture:
        """Take a few steps of EM, from clusters in the coordinates and in the log density."""
        count, size = points.shape
        spread = points.std(axis=0) + 1e-12
        # A mode that has just begun to gain weight shows in the density before it does elsewhere.
        components = int(np.clip(count // (4 * size), 1, _MOST_COMPONENTS))
        ranks = heights.argsort().argsort()[:, None] / count
        features = np.hstack([points / spread, 6 * ranks])
        seeds = features[rng.choice(count, components, replace=False)]
        nearest = (np.vecdot(seeds, seeds) - 2 * features @ seeds.T).argmin(axis=1)
        shares = np.eye(components)[nearest].T
        for _ in range(_EM_STEPS):
            totals = shares.sum(axis=1) + 1e-9
            means = shares @ points / totals[:, None]
            away = points - means[:, None]
            scatter = (away * shares[..., None]).mT @ away
            diagonal = np.einsum("kii->ki", scatter) / totals[:, None]
            # Each is shrunk towards its own diagonal, and a nearly empty one stays wide.
            prior = size / 2 * diagonal + spread**2 / (1 + totals[:, None]) ** 2
            covariances = (scatter + prior[..., None] * np.eye(size)) / (totals + size / 2)[
                :, None, None
            ]
            mixture = Mixture(np.log(totals / totals.sum()), means, np.linalg.cholesky(covariances))
            logs = mixture._log_each(points)
            shares = np.exp(logs - logs.max(axis=0))
            shares /= shares.sum(axis=0)
        return mixture

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        chosen = rng.choice(len(self.means), count, p=np.exp(self.log_weights))
        white = rng.standard_normal((count, self.means.shape[1]))
        white /= np.sqrt(rng.chisquare(_FREEDOM, (count, 1)) / _FREEDOM)
        return self.means[chosen] + (white @ self.roots.mT)[chosen, np.arange(count)]

    def log_density(self, points: Floats) -> Floats:
        """Return it up to a constant."""
        return logsumexp(self._log_each(points), axis=0)

    def _log_each(self, points: Floats) -> Floats:
        white = (points - self.means[:, None]) @ np.linalg.inv(self.roots).mT
        log_volumes = np.log(np.einsum("kii->ki", self.roots)).sum(axis=1)
        falls = (_FREEDOM + points.shape[1]) / 2 * np.log1p(np.vecdot(white, white) / _FREEDOM)
        return (self.log_weights - log_volumes)[:, None] - falls
