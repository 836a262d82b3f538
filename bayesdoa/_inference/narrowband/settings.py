"""Where each part's unknowns begin."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from bayesdoa._arrays.angles import Floats
from bayesdoa._arrays.base import steering_at
from bayesdoa._arrays.peaks import energy
from bayesdoa._data.eigen import NOISE_FLOOR
from bayesdoa._inference.narrowband import parts
from bayesdoa._inference.narrowband.fitted import mixing_of
from bayesdoa._inference.narrowband.fitter import Setting
from bayesdoa._inference.narrowband.parts import Part, in_order
from bayesdoa._inference.problem import Problem
from bayesdoa._inference.search.likelihood import Start
from bayesdoa._model.sites import correlation_site

_FARTHEST = 5.0  # standard deviations from its prior's mean, at which a level may begin


def first_settings(
    problem: Problem, start: Start, every: Iterable[Part], angles: Floats
) -> dict[Part, Setting]:
    """Begin each part as the start hints, or as in the parent, or else afresh."""
    sources, hints, parent = len(angles), start.hints or {}, start.parent
    known = {} if parent is None else parent.state.fit.settings
    has_moved = start.unmoved_parent is None
    settings = {}
    for part in in_order(part for part in every if part.least_sources <= sources):
        x, size = hints.get(part) or known.get(part) or (part.first(sources), (0, 0))
        is_stale = has_moved and part.is_per_source and part not in hints
        settings[part] = Setting(part.first(sources) if is_stale else x, size)

    # A part that is added has no effect at first, so the parent's levels still suit.
    adds_correlation = any(isinstance(part, parts.Correlation) for part in hints)
    if not has_moved and known.keys() <= settings.keys() and not adds_correlation:
        return settings
    return settings | _levels(problem, settings, angles)


def _levels(problem: Problem, settings: dict[Part, Setting], angles: Floats) -> dict[Part, Setting]:
    """Return the powers, the correlations and the noise variance that suit the other parts."""
    n = problem.array.sensors
    noise = parts.Noise(np.zeros(n), np.zeros((0, n)))
    for part, (x, _) in settings.items():
        if isinstance(part, parts.ChannelLevels | parts.NoiseLevels):
            noise = part.on_noise(noise, x)
    weights = np.exp(-noise.log_variances / 2)[:, None]
    vectors, mixing = steering_at(problem.array, angles)[0], mixing_of(settings)
    vectors = weights * (vectors if mixing is None else mixing @ vectors)
    data = problem.data
    covariance, variance = _likely_levels(vectors, weights * data.eigen.factor, data.snapshots)

    levels: dict[Part, Setting] = {}
    for part in settings:
        if isinstance(part, parts.Powers):
            x = np.log(covariance.diagonal().real)
        elif isinstance(part, parts.NoiseVariance):
            x = np.log([variance])
        elif isinstance(part, parts.Correlation):
            x = correlation_site(covariance + 0j).ravel()
        else:
            continue
        mean, (sd,), *_ = part.prior(len(angles))
        levels[part] = Setting(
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
