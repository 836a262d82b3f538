"""The work of one trial, which any process can do."""

from __future__ import annotations

import time
from collections.abc import Callable
from copy import deepcopy
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from bayesdoa._estimate.estimate import estimate
from bayesdoa._inference.problem import Method
from bayesdoa._studies.bound import cramer_rao_bound
from bayesdoa._studies.simulate import Scene
from bayesdoa._studies.sweeps.plan import Plan
from bayesdoa._util.errors import InputError

Floats = NDArray[np.float64]


class Outcome(NamedTuple):
    """What one method made of one draw. Directions that it did not give are NaN."""

    estimate: Floats
    interval: Floats
    seconds: float
    exception: str


class Trial(NamedTuple):
    """One draw, and every method's outcome."""

    point: int
    number: int
    truth: Floats
    sector: tuple[float, float]
    bound: Floats
    outcomes: list[Outcome]


def run_trials(plan: Plan, point: int, numbers: list[int]) -> list[Trial]:
    """Run some trials at one point."""
    trials = []
    # One thread keeps workers out of each other's way, and rounds alike on every machine size.
    with threadpool_limits(1):
        for number in numbers:
            scene = plan.draw(point, number)
            outcomes = [
                _attempt(_as_function(plan, label, point, number), scene) for label in plan.methods
            ]
            order = np.argsort(scene.directions)
            truth, bound = np.asarray(scene.directions, float)[order], _bound(scene)[order]
            trials.append(Trial(point, number, truth, scene.sector, bound, outcomes))
    return trials


def _as_function(plan: Plan, label: str, point: int, seed: int) -> Callable[..., Any]:
    method = plan.estimator(label, point)
    if not isinstance(method, Method):
        return method
    model = plan.models[label][point] if label in plan.models else None
    return partial(estimate, method=method, model=model, seed=seed, progress=False)


def _attempt(method: Callable[..., Any], scene: Scene) -> Outcome:
    count = len(scene.directions)
    directions, interval = np.full(count, np.nan), np.full((count, 2), np.nan)
    exception, start = "", time.perf_counter()
    try:
        result = method(deepcopy(scene.y), scene.array, sources=count, sector=scene.sector)
        found, ends = _read_result(result, count)
        directions[: len(found)], interval[: len(found)] = found, ends
    except Exception as cause:  # Whatever a method raises, the draw is counted as its failure.
        exception = f"{type(cause).__name__}: {cause}"
    return Outcome(directions, interval, time.perf_counter() - start, exception)


def _read_result(result: Any, count: int) -> tuple[Floats, Floats]:
    """Return ascending directions and their intervals, from any form that a method may return."""
    ends = None
    if hasattr(result, "directions"):
        result, ends = result.directions, result.interval(0.95)
    elif isinstance(result, tuple) and len(result) == 2 and np.ndim(result[1]) > np.ndim(result[0]):
        result, ends = result
    found = np.ravel(result)
    if found.dtype.kind not in "iuf" or len(found) > count or not np.isfinite(found).all():
        raise ValueError(
            f"expected up to {count} finite directions, or (directions, intervals), got {found}"
        )
    order = np.argsort(found)
    if ends is None:
        return found[order], np.full((len(found), 2), np.nan)
    ends = np.atleast_2d(np.asarray(ends, float))
    if ends.shape != (len(found), 2) or not np.all(ends[:, 0] <= ends[:, 1]):
        raise ValueError(f"expected a row (low, high) for each direction, got {ends.tolist()}")
    return found[order], ends[order]


def _bound(scene: Scene) -> Floats:
    """Return the bound, with as many lags unknown as the scene's coupling reaches."""
    unknown = np.full(len(scene.directions), np.nan)
    if scene.coupling is None:
        return unknown
    try:
        return cramer_rao_bound(
            scene.array,
            scene.directions,
            source_covariance=scene.source_covariance,
            noise_variance=scene.noise_variance,
            snapshots=getattr(scene.y, "snapshots", None) or scene.y.shape[1],
            coupling=scene.coupling,
            unknown_lags=int(np.flatnonzero(scene.coupling[0]).max(initial=0)),
        )
    except InputError:  # The scene has no noise, or does not state all that the bound needs.
        return unknown
