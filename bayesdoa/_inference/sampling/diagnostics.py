"""ArviZ's diagnostics, on plain arrays of draws."""

from typing import Any

import numpy as np

from bayesdoa._arrays.angles import Floats
from bayesdoa._inference.density.draws import Sources


def mixing_of(sources: Sources, labels: Any = None) -> tuple[Floats, Floats, Floats]:
    """Return each source's R̂ and its bulk and tail ESS: the worse of its angles'."""
    rhat, bulk, tail = mixing(sources.directions, labels)
    if sources.elevations is None:
        return rhat, bulk, tail
    up = mixing(sources.elevations, labels)
    return np.maximum(rhat, up[0]), np.minimum(bulk, up[1]), np.minimum(tail, up[2])


def mixing(draws: Floats, labels: Any = None) -> tuple[Floats, Floats, Floats]:
    """Return R̂, bulk ESS and tail ESS for each column of chains × draws × columns.

    ``labels`` name the mode of each draw of a chain. All chains have the same, so the distances
    between the modes are taken out: they would hide chains that disagree within one.
    """
    from arviz_stats.base import array_stats

    draws = draws.copy()
    for label in () if labels is None else np.unique(labels):
        draws[:, labels == label] -= draws[:, labels == label].mean(axis=(0, 1))
    rows = []
    with np.errstate(all="ignore"):  # Chains that never moved give NaN.
        for column in np.moveaxis(draws, -1, 0):
            if not np.ptp(column):  # A prior fixes it: chains that are stuck still start apart.
                rows.append([1.0, column.size, column.size])
                continue
            tail = array_stats.ess(column, method="tail", prob=(0.05, 0.95))
            rows.append([array_stats.rhat(column), array_stats.ess(column), tail])
    rhat, bulk, tail = np.array(rows, float).reshape(-1, 3).T
    return rhat, bulk, tail


def pareto_k(log_weights: Floats) -> float:
    """Return the shape k̂ of the upper tail of importance weights."""
    from arviz_stats.base import array_stats

    if not np.isfinite(log_weights).all():
        return np.inf
    with np.errstate(all="ignore"):
        # psislw takes log likelihoods, whose negatives are the weights of LOO.
        return float(array_stats.psislw(-log_weights)[1])
