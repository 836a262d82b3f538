"""The work of one trial, which any process can do."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from bayesdoa._arrays.angles import (
    Floats,
    azimuths,
    cyclic_order,
    is_whole_turn,
    joined,
    nearest_turn,
)
from bayesdoa._arrays.base import paired
from bayesdoa._arrays.lags import lags_of
from bayesdoa._arrays.positions import is_flat
from bayesdoa._estimate.batch import outcomes
from bayesdoa._estimate.request import Request
from bayesdoa._inference.problem import Method
from bayesdoa._studies.bound import cramer_rao_bound
from bayesdoa._studies.simulate import Scene
from bayesdoa._studies.sweeps.plan import Plan
from bayesdoa._util.errors import InputError


class Outcome(NamedTuple):
    """What one method made of one draw. Directions that it did not give are NaN."""

    estimate: Floats
    interval: Floats
    seconds: float
    exception: str
    elevations: Floats


class Trial(NamedTuple):
    """One draw, and every method's outcome."""

    point: int
    number: int
    truth: Floats
    sector: tuple[float, float]
    bound: Floats
    outcomes: list[Outcome]
    elevations: Floats | None


def run_trials(plan: Plan, point: int, numbers: list[int]) -> list[Trial]:
    """Run some trials at one point."""
    # One thread keeps workers out of each other's way, and rounds alike on every machine size.
    with threadpool_limits(1):
        scenes = {number: _ascending(plan.draw(point, number)) for number in numbers}
        by_method = [_attempts(plan, label, point, scenes) for label in plan.methods]
        return [
            Trial(point, number, s.directions, s.sector, _bound(s), list(each), s.elevations)
            for (number, s), *each in zip(scenes.items(), *by_method, strict=True)
        ]


def _ascending(scene: Scene) -> Scene:
    """Sort the sources of a scene, which a user's function may have made."""
    order, covariance = np.argsort(scene.directions), scene.source_covariance
    if np.shape(covariance) in (order.shape, order.shape * 2):
        covariance = np.asarray(covariance)[np.ix_(*[order] * np.ndim(covariance))]
    return replace(
        scene,
        directions=np.asarray(scene.directions, float)[order],
        source_covariance=covariance,
        elevations=None if scene.elevations is None else np.asarray(scene.elevations, float)[order],
    )


def _told(scene: Scene) -> dict[str, Any]:
    """Return what an estimator is told. A flat array is told which side the sources are on."""
    told: dict[str, Any] = {"sources": len(scene.directions), "sector": scene.sector}
    if scene.elevations is not None:
        side = (0.0, 90.0) if scene.elevations.mean() >= 0 else (-90.0, 0.0)
        told["elevation"] = side if is_flat(scene.array.positions) else (-90.0, 90.0)
    return told


def _attempts(plan: Plan, label: str, point: int, scenes: dict[int, Scene]) -> list[Outcome]:
    """Run one method on some draws. Ours work in batches, so each draw gets the mean time."""
    method, start = plan.estimator(label, point), time.perf_counter()
    if isinstance(method, Method):
        shared = Request.of(method, plan.models[label][point] if label in plan.models else None)
        requests = (replace(shared, seed=seed, **_told(scene)) for seed, scene in scenes.items())
        pairs = zip(requests, scenes.values(), strict=True)
        results: Iterable[Any] = outcomes((r, partial(r.select, s.y, s.array)) for r, s in pairs)
    else:
        results = (_called(method, scene) for scene in scenes.values())
    judged = [_judged(*pair) for pair in zip(results, scenes.values(), strict=True)]
    seconds = (time.perf_counter() - start) / len(scenes)
    return [each._replace(seconds=seconds) for each in judged]


def _called(function: Callable[..., Any], scene: Scene) -> Any:
    try:
        return function(deepcopy(scene.y), scene.array, **_told(scene))
    except Exception as cause:
        return cause


def _judged(result: Any, scene: Scene) -> Outcome:
    count = len(scene.directions)
    directions, interval = np.full(count, np.nan), np.full((count, 2), np.nan)
    elevations, exception = np.full(count, np.nan), ""
    try:
        if isinstance(result, Exception):
            raise result
        found, ends = _read_result(result, count)
        up = getattr(result, "elevations", None)
        if len(found) == count:
            order = np.arange(count)
            if up is not None and scene.elevations is not None:
                order = paired(
                    scene.array, joined(found, up), joined(scene.directions, scene.elevations)
                )
                elevations = up[order]
            elif is_whole_turn(scene.sector):
                order = cyclic_order(found, scene.directions)
            turns = nearest_turn(found[order], scene.directions) - found[order]
            found, ends = found[order] + turns, ends[order] + turns[:, None]
        directions[: len(found)], interval[: len(found)] = found, ends
    except Exception as cause:  # Whatever a method raises, the draw is counted as its failure.
        exception = f"{type(cause).__name__}: {cause}"
    return Outcome(directions, interval, 0.0, exception, elevations)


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
        bound = cramer_rao_bound(
            scene.array,
            scene.directions,
            source_covariance=scene.source_covariance,
            noise_variance=scene.noise_variance,
            snapshots=getattr(scene.y, "snapshots", None) or scene.y.shape[1],
            coupling=scene.coupling,
            unknown_lags=int(lags_of(scene.array).index[np.nonzero(scene.coupling)].max(initial=0)),
            elevations=scene.elevations,
            independent=len(unknown) >= scene.array.sensors,
        )
    except InputError:  # The scene has no noise, or does not state all that the bound needs.
        return unknown
    return azimuths(bound)
