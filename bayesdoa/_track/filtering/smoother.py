"""The backward pass, which gives each frame the benefit of those after it.

What the later frames say of a merged component is its smoothed Gaussian over its filtered one, as
in expectation propagation. Each child is multiplied by that, and hands the result to its parent by
the step of Rauch, Tung and Striebel.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from bayesdoa._arrays.angles import Floats
from bayesdoa._track.filtering.bank import Step, Track
from bayesdoa._track.filtering.belief import Belief, Stage, around, joined, merged
from bayesdoa._track.filtering.tangents import carried

_FARTHEST = 4.0  # sds from a component's mean, at which the later frames may put their peak


def smoothed(track: Track) -> Iterator[tuple[Step, Belief]]:
    """Yield a track's belief in each of its frames, from the last to the first."""
    belief = track.belief
    for step in reversed(track.history):
        yield step, belief
        for stage in reversed(step.stages):
            belief = _before(stage, belief)


def _before(stage: Stage, after: Belief) -> Belief:
    """Return the smoothed belief before a stage, from that after it."""
    children, before = stage.children, stage.before
    gaps, covariances, weights = _children(stage, after)
    is_old = stage.parents >= 0
    parents = stage.parents[is_old]
    if stage.slopes is None or stage.ended is None:
        gaps[:, children.arcs :] += children.rates
        later = children.moved_to(gaps, covariances)._replace(weights=weights)
        return _gathered(later, parents, before)
    own, predicted = before.take(parents), children.covariances[is_old]
    gains = np.linalg.solve(predicted, stage.slopes[is_old] @ own.covariances).mT
    states = np.vecdot(gains, gaps[is_old, None])
    states[:, own.arcs :] += own.rates
    own = own.moved_to(states, own.covariances + around(gains, covariances[is_old] - predicted))
    # If the source did not exist after this stage, or was born in it, it may have ended in it.
    absent = 1 - weights[is_old].sum()
    prior = 1 - children.weights[is_old].sum()
    ended = before._replace(weights=stage.ended * max(absent, 0) / max(prior, 1e-12))
    parts = joined([own._replace(weights=weights[is_old]), ended])
    return _gathered(parts, np.append(parents, np.arange(len(ended.weights))), before)


def _children(stage: Stage, after: Belief) -> tuple[Floats, Floats, Floats]:
    """Return each child's change of state, its new covariance, and its new weight."""
    into, filtered = stage.into, stage.after
    # In these coordinates, a filtered component is a standard normal and a smoothed one is upright.
    roots = np.linalg.cholesky(filtered.covariances)
    means, covariances = _standard(after, filtered, np.linalg.inv(roots))
    variances, axes = np.linalg.eigh(covariances)
    means, roots = np.vecdot(axes.mT, means[:, None]), roots @ axes
    # The ratio is a likelihood only if it narrows the belief, and more so the farther it moves it.
    variances = variances.clip(1e-12, 1 - np.minimum(np.abs(means) / _FARTHEST, 0.5))
    precisions, pulls = (1 / variances - 1)[into], (means / variances)[into]

    own, covariances = _standard(stage.children, filtered.take(into), np.linalg.inv(roots)[into])
    growth = np.eye(own.shape[1]) + covariances * precisions[:, None]
    covariances, slopes = np.linalg.solve(growth, covariances), pulls - precisions * own
    shifts = np.vecdot(covariances, slopes[:, None])
    logs = np.vecdot(own, pulls + slopes) + np.vecdot(shifts, slopes) - np.linalg.slogdet(growth)[1]
    logs = np.log(stage.children.weights) + logs / 2
    best = np.full(len(after.weights), -np.inf)
    np.maximum.at(best, into, logs)
    shares = np.exp(logs - best[into])
    back = roots[into]
    if after.arcs == 2:
        back = carried(filtered.angles[into], stage.children.angles) @ back
    weights = after.weights[into] * shares / np.bincount(into, shares)[into]
    return np.vecdot(back, shifts[:, None]), around(back, covariances), weights


def _standard(belief: Belief, origin: Belief, scales: Floats) -> tuple[Floats, Floats]:
    """Return the states from those of another belief, and the covariances, both scaled."""
    states, covariances = belief.seen_from(origin.angles)
    states[:, belief.arcs :] -= origin.rates
    return np.vecdot(scales, states[:, None]), around(scales, covariances)


def _gathered(parts: Belief, parents: np.ndarray, before: Belief) -> Belief:
    """Merge the parts by parent. One that has none keeps its state, with next to no weight."""
    index = np.arange(len(before.weights))
    kept = before._replace(weights=np.full(len(index), 1e-200))
    return merged(joined([parts, kept]), np.append(parents, index), before)
