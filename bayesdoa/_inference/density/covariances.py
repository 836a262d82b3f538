"""The covariances Σ that a posterior predicts, for the predictive check."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import softmax

from bayesdoa._arrays.angles import Complexes
from bayesdoa._inference.density.predictive import has_covariance, replay
from bayesdoa._inference.density.target import Target
from bayesdoa._results.predictive import Predicted
from bayesdoa._util.errors import InputError
from bayesdoa._util.precision import double_precision


@double_precision
def untempered_covariances(
    target: Target, draws: list[dict[str, Any]], count: int, rng: np.random.Generator
) -> Predicted:
    """Return ``count`` covariances from the posterior at τ = 1, given a target's draws.

    Draws that τ has spread out would predict almost anything, so they are resampled in proportion
    to the share of the likelihood that τ took away.
    """
    if not has_covariance(target):
        raise InputError(
            "The check draws Gaussian snapshots, so it needs a model that ends in "
            "bd.observe(y, covariance). The model of talkers is not one."
        )

    @double_precision
    def covariance(index: int) -> Complexes:
        return np.asarray(replay(target, draws[index]).covariance)

    def cost(matrix: Complexes) -> float:
        ratio = np.linalg.solve(matrix, data.matrix)
        return np.sum(np.linalg.slogdet(matrix)[1] + np.linalg.trace(ratio).real)

    data = target.observed
    costs, mean = np.empty(len(draws)), np.zeros_like(data.matrix)
    for index, matrix in enumerate(map(covariance, range(len(draws)))):
        costs[index], mean = cost(matrix), mean + matrix / len(draws)
    costs[~np.isfinite(costs)] = np.inf
    # With many parameters, no single draw comes as near to the mode as their mean does.
    best = mean if cost(mean) < costs.min() else covariance(int(costs.argmin()))
    lost_snapshots = max(data.snapshots * (target.misfit - 1), 1e-300)
    chosen = rng.choice(len(draws), count, p=softmax(-lost_snapshots * (costs - costs.min())))
    run = replay(target, draws[0])
    parameters = sum(run.sites[name].size for name in run.log_priors if name in run.sites)
    return Predicted(best, map(covariance, chosen), parameters)
