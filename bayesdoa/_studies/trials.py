"""The plan of a sweep, and the work of one trial, which any process can do."""

from __future__ import annotations

import hashlib
import json
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from bayesdoa._array import ULA
from bayesdoa._bound import cramer_rao_bound
from bayesdoa._errors import InputError, finite_number, positive_number, whole_number
from bayesdoa._estimate import check_sources, estimate, resolve_method
from bayesdoa._fit import Fit
from bayesdoa._problem import Method
from bayesdoa._simulate import PAPER_DIRECTIONS, Scene, paper_settings, simulate

Floats = NDArray[np.float64]
Estimator = Method | Callable[..., Any]

QUANTITIES = {
    "snr_db": "SNR (dB)",
    "coupling_db": "coupling (dB)",
    "snapshots": "snapshots",
    "sensors": "sensors",
    "separation": "separation (degrees)",
}


class Outcome(NamedTuple):
    """What one method made of one draw. Directions that it did not give are NaN."""

    estimate: Floats
    interval: Floats
    seconds: float
    error: str


class Trial(NamedTuple):
    """One draw, and every method's outcome."""

    point: int
    number: int
    truth: Floats
    sector: tuple[float, float]
    bound: Floats
    outcomes: list[Outcome]


@dataclass(frozen=True)
class Plan:
    """All that decides a sweep's numbers."""

    vary: str
    values: tuple[float, ...]
    methods: dict[str, Estimator]
    trials: int
    scene: dict[str, Any]
    seed: int

    def draw(self, point: int, number: int) -> Scene:
        """Return a trial's scene. A trial has the same random numbers at every point."""
        settings = self.scene | {self.vary: self.values[point]}
        if (gap := settings.pop("separation", None)) is not None:
            given = np.atleast_1d(settings.get("directions", PAPER_DIRECTIONS[:2]))
            steps = np.arange(max(len(given), 2)) * positive_number("The separation", gap)
            settings["directions"] = given[0] + steps
        array = ULA(settings.pop("sensors", 20), settings.pop("spacing", 0.5))
        seed = np.random.SeedSequence([self.seed, number])
        return simulate(array, seed=seed, **paper_settings(settings))

    def fingerprint(self) -> str:
        """Return the settings as JSON, to tell whether a saved sweep is this one."""
        return json.dumps(
            {
                "vary": self.vary,
                "values": self.values,
                "methods": {label: _describe(method) for label, method in self.methods.items()},
                "trials": self.trials,
                "scene": {name: _describe(self.scene[name]) for name in sorted(self.scene)},
                "seed": self.seed,
            }
        )


def make_plan(
    vary: str, values: Iterable[Any], methods: Any, trials: int, scene: Any, seed: int
) -> Plan:
    """Check a sweep's arguments, and that a scene can be drawn at every point."""
    if vary not in QUANTITIES:
        raise InputError(f"Cannot vary {vary!r}. Choose from {', '.join(QUANTITIES)}.")
    points = [finite_number(f"Each value of {vary}", value) for value in values]
    if vary in ("snapshots", "sensors"):
        points = [int(value) if value.is_integer() else value for value in points]
    if not points or len(set(points)) < len(points):
        raise InputError(f"Give at least one value of {vary}, and none twice.")
    scene = dict(scene or {})
    if clash := {vary, "seed"} & scene.keys():
        raise InputError(f"The sweep sets {clash.pop()} itself. Leave it out of the scene.")
    trials, seed = whole_number("trials", trials, 1, 10**6), whole_number("The seed", seed, 0)
    plan = Plan(vary, tuple(points), _labelled(methods), trials, scene, seed)
    for point in range(len(points)):
        try:
            drawn = plan.draw(point, 0)
        except TypeError as error:
            raise InputError(f"The scene takes the arguments of bd.simulate: {error}") from None
        low, high = drawn.sector
        if not check_sources(len(drawn.directions), drawn.array):
            raise InputError("A sweep measures errors in direction, so its scene needs a source.")
        if drawn.directions[0] < low or drawn.directions[-1] > high:
            raise InputError(f"A source lies outside the sector, {low:g}° to {high:g}°. Widen it.")
    return plan


def run_trials(plan: Plan, point: int, numbers: list[int]) -> list[Trial]:
    """Run some trials at one point."""
    trials = []
    # One thread keeps workers out of each other's way, and rounds alike on every machine size.
    with threadpool_limits(1):
        for number in numbers:
            scene = plan.draw(point, number)
            outcomes = [_attempt(method, scene, number) for method in plan.methods.values()]
            bound = _bound(scene)
            trials.append(Trial(point, number, scene.directions, scene.sector, bound, outcomes))
    return trials


def _attempt(method: Estimator, scene: Scene, seed: int) -> Outcome:
    count = len(scene.directions)
    directions, interval = np.full(count, np.nan), np.full((count, 2), np.nan)
    options: dict[str, Any] = {"sources": count, "sector": scene.sector}
    if isinstance(method, Method):
        method = partial(estimate, method=method, seed=seed, progress=False)
    error, start = "", time.perf_counter()
    try:
        result = method(scene.y.copy(), scene.array, **options)
        found = np.sort(np.ravel(result.directions if isinstance(result, Fit) else result))
        if len(found) > count or not np.isfinite(found).all():
            raise ValueError(f"expected {count} finite directions, got {found}")
        directions[: len(found)] = found
        if isinstance(result, Fit) and (ends := result.interval(0.95)) is not None:
            interval[: len(found)] = ends
    except Exception as cause:  # Whatever a method raises, the draw is counted as its failure.
        error = f"{type(cause).__name__}: {cause}"
    return Outcome(directions, interval, time.perf_counter() - start, error)


def _bound(scene: Scene) -> Floats:
    """Return the bound, with as many lags unknown as the scene's coupling reaches."""
    if scene.coupling is None or not scene.noise_variance:
        return np.full(len(scene.directions), np.nan)
    return cramer_rao_bound(
        scene.array,
        scene.directions,
        source_covariance=scene.source_covariance,
        noise_variance=scene.noise_variance,
        snapshots=scene.y.shape[1],
        coupling=scene.coupling,
        unknown_lags=int(np.flatnonzero(scene.coupling[0]).max(initial=0)),
    )


def _labelled(methods: Any) -> dict[str, Estimator]:
    if isinstance(methods, Mapping):
        pairs = [(str(label), method) for label, method in methods.items()]
    else:
        listed = methods if isinstance(methods, list | tuple) else [methods]
        pairs = [(str(getattr(m, "name", getattr(m, "__name__", m))), m) for m in listed]
    if not pairs or len(dict(pairs)) < len(pairs):
        raise InputError("Give at least one method, each with its own name: a dict can name them.")
    return {
        label: m if callable(m) and not isinstance(m, type) else resolve_method(m)
        for label, m in pairs
    }


def _describe(value: Any) -> str:
    """Describe a setting the same way in every run: no addresses, and code by its content."""
    if isinstance(value, partial):
        return f"partial({_describe((value.func, value.args, value.keywords))})"
    if isinstance(value, dict):
        return _describe(sorted(value.items()))
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_describe, value))}]"
    if isinstance(value, np.ndarray):
        small = value.size <= 16
        return _describe(value.tolist()) if small else hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, int | float) and not isinstance(value, bool):
        return repr(float(value))
    if hasattr(value, "co_code"):
        content = value.co_code + _describe((value.co_consts, value.co_names)).encode()
        return hashlib.sha256(content).hexdigest()[:16]
    if hasattr(value, "__code__"):
        held = [cell.cell_contents for cell in value.__closure__ or ()]
        numbers = [item for item in held if isinstance(item, int | float | str)]
        return f"{value.__name__}:{_describe((value.__code__, value.__defaults__, numbers))}"
    if isinstance(value, Method) or not hasattr(value, "__dict__"):
        return repr(value)
    return f"{type(value).__name__}{_describe(vars(value))}"
