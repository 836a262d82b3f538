"""Where each block's unknowns begin."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from bayesdoa._arrays.angles import Floats
from bayesdoa._arrays.base import steering_at
from bayesdoa._arrays.peaks import energy
from bayesdoa._data.eigen import NOISE_FLOOR
from bayesdoa._inference.narrowband.block import Block, Setting, in_order, mixing_of
from bayesdoa._inference.problem import Problem
from bayesdoa._inference.search.likelihood import Start
from bayesdoa._model.built_in import NoiseStack, Stage
from bayesdoa._model.signals import correlation_site

_FARTHEST = 5.0  # standard deviations from its prior's mean, at which a level may begin


def first_settings(
    problem: Problem, start: Start, every: Iterable[Block], angles: Floats
) -> dict[Block, Setting]:
    """Begin each block as the start hints, or as in the parent, or else afresh."""
    sources, hints, parent = len(angles), start.hints or {}, start.parent
    known = {} if parent is None else parent.state.fit.settings
    has_moved = start.unmoved_parent is None
    settings = {}
    for block in in_order(block for block in every if block.least_sources <= sources):
        x, size = hints.get(block) or known.get(block) or (block.initial(sources), block.first_size)
        is_stale = has_moved and block.component._is_per_source and block not in hints
        is_stale |= len(x) != len(block.prior(sources).mean)
        settings[block] = Setting(block.initial(sources) if is_stale else x, size)

    # A block that is added has no effect at first, so the parent's levels still suit.
    adds_correlation = any(block.stage == Stage.CORRELATION for block in hints)
    if not has_moved and known.keys() <= settings.keys() and not adds_correlation:
        return settings
    return settings | _levels(problem, settings, angles)


def _levels(
    problem: Problem, settings: dict[Block, Setting], angles: Floats
) -> dict[Block, Setting]:
    """Return the powers, the correlations and the noise variance that suit the other blocks."""
    n = problem.array.sensors
    noise = NoiseStack.white(n)
    for block, (x, _) in settings.items():
        if block.stage in (Stage.CHANNEL_LEVELS, Stage.NOISE_LEVELS):
            noise = block.on_noise(noise, x)
    weights = np.exp(-noise.log_variances / 2)[:, None]
    vectors, mixing = steering_at(problem.array, angles)[0], mixing_of(settings)
    vectors = weights * (vectors if mixing is None else mixing @ vectors)
    data = problem.data
    covariance, variance = _likely_levels(vectors, weights * data.eigen.factor, data.snapshots)

    levels: dict[Block, Setting] = {}
    for block in settings:
        if block.stage == Stage.POWERS:
            x = np.log(covariance.diagonal().real)
        elif block.stage == Stage.NOISE_VARIANCE:
            x = np.log([variance])
        elif block.stage == Stage.CORRELATION:
            x = correlation_site(covariance + 0j).ravel()
        else:
            continue
        mean, (sd,), *_ = block.prior(len(angles))
        levels[block] = Setting(
            np.minimum(np.maximum(x, mean - _FARTHEST * sd), mean + _FARTHEST * sd)
        )
    return levels


def _likely_levels(vectors: Any, factor: Any, snapshots: int) -> tuple[Any, float]:
    """Return the sources' covariance and the noise variance, for given responses in white noise."""
    n, sources = vectors.shape
    total = np.vdot(factor, factor).real
    if not sources:
        return np.zeros((0, 0)), total / n
    if sources >= n:
        return np.diag(0.9 * total / sources / energy(vectors)), 0.1 * total / n
    basis, sizes, turn = np.linalg.svd(vectors, full_matrices=False)
    inside = basis.conj().T @ factor
    values, axes = np.linalg.eigh(inside @ inside.conj().T)
    noise = max((total - values.sum()) / (n - sources), NOISE_FLOOR)
    excess = np.maximum(values - noise, noise / math.sqrt(snapshots))
    # The ridge keeps two sources at one angle solvable.
    root = turn.conj().T @ (axes * (sizes / (sizes**2 + 1e-4 * sizes[0] ** 2) + 1e-6)[:, None])
    return (root * excess) @ root.conj().T, noise
