"""The plan of a sweep: its arguments, checked, and what they mean at each point."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bayesdoa._arrays.angles import is_whole_turn
from bayesdoa._estimate.posing import check_sources, check_takes_model, resolve_method
from bayesdoa._inference.problem import Method
from bayesdoa._studies.simulate import Scene, built_in_scene
from bayesdoa._util.errors import InputError, finite_number, whole_number

Estimator = Method | Callable[..., Any]

# These are facts about the scene, so no estimator is told them. Each has its axis label.
QUANTITIES = {
    "snr_db": "SNR (dB)",
    "coupling_db": "coupling (dB)",
    "snapshots": "snapshots",
    "sensors": "sensors",
    "separation": "separation (degrees)",
    "spacing": "spacing (wavelengths)",
    "correlation": "correlation between sources",
}
_COUNTS = ("snapshots", "sensors", "sources")


@dataclass(frozen=True)
class Plan:
    """All that decides a sweep's numbers."""

    vary: str
    values: tuple[float, ...]
    methods: dict[str, Estimator]
    models: dict[str, list[Any]]  # for each method that has one, its model at each point
    trials: int
    scene: dict[str, Any] | Callable[..., Scene]
    seed: int
    varies_scene: bool

    def estimator(self, label: str, point: int) -> Estimator:
        """Return a method, given the varied quantity if it is a function that takes it."""
        method = self.methods[label]
        if self.varies_scene or isinstance(method, Method) or not _names(method, self.vary):
            return method
        return partial(method, **{self.vary: self.values[point]})

    def draw(self, point: int, number: int) -> Scene:
        """Return a trial's scene. A trial has the same random numbers at every point."""
        varied = {self.vary: self.values[point]} if self.varies_scene else {}
        seed = np.random.SeedSequence([self.seed, number])
        if isinstance(self.scene, dict):
            scene = built_in_scene(self.scene | varied, seed)
        else:
            # A plain number suits every random generator that the function may use.
            scene = _call("The scene", self.scene, seed=int(seed.generate_state(1)[0]), **varied)
        if not isinstance(scene, Scene):
            raise InputError(
                f"The scene function must return a bd.Scene, as bd.simulate does, not "
                f"{type(scene).__name__}."
            )
        low, high = scene.sector
        if not check_sources(len(scene.directions), scene.array):
            raise InputError("A sweep measures errors in direction, so its scene needs a source.")
        if (
            not is_whole_turn(scene.sector)
            and not low <= min(scene.directions) <= max(scene.directions) <= high
        ):
            raise InputError(f"A source lies outside the sector, {low:g}° to {high:g}°. Widen it.")
        return scene


@contextmanager
def within_memory() -> Iterator[None]:
    """Turn a want of memory into an error that says what to change."""
    try:
        yield
    except MemoryError:
        raise InputError(
            "The sweep does not fit in memory. Use fewer trials, fewer workers or a smaller scene."
        ) from None


@within_memory()
def make_plan(
    vary: str, values: Iterable[Any], methods: Any, model: Any, trials: int, scene: Any, seed: int
) -> Plan:
    """Check a sweep's arguments, and that a scene can be drawn at every point."""
    labelled = _labelled(methods)
    models = _models_by_label(model, labelled)
    if not callable(scene):
        if not isinstance(scene, Mapping | None):
            raise InputError(
                f"The scene must be a dict of changes or a function, not {scene!r}. For a dipole "
                'array, pass scene={"dipoles": NAME}.'
            )
        scene = dict(scene or {})
        if clash := {vary, "seed"} & scene.keys():
            raise InputError(f"The sweep sets {clash.pop()} itself. Leave it out of the scene.")
        if vary == "correlation":  # The paper's signals share a mean, which correlates them too.
            scene.setdefault("signals", "gaussian")
    varies_scene = _varies_scene(vary, scene, [*labelled.values(), *models.values()])

    values = list(values)
    points = [finite_number(f"Each value of {vary}", value) for value in values]
    given_whole = vary not in QUANTITIES and all(isinstance(v, int | np.integer) for v in values)
    if vary in _COUNTS or given_whole:
        points = [int(value) if value.is_integer() else value for value in points]
    if not points or len(set(points)) < len(points):
        raise InputError(f"Give at least one value of {vary}, and none twice.")
    trials, seed = whole_number("trials", trials, 1, 10**6), whole_number("The seed", seed, 0)
    plan = Plan(vary, tuple(points), labelled, {}, trials, scene, seed, varies_scene)
    for point in range(len(points)):
        plan.draw(point, 0)
    return replace(plan, models={label: _at_each_point(m, plan) for label, m in models.items()})


def _varies_scene(vary: str, scene: Any, others: list[Any]) -> bool:
    """Decide whether the varied quantity is the scene's, or that of models and estimators."""
    if not isinstance(vary, str) or vary == "seed":
        raise InputError(f"Cannot vary {vary!r}. Name a quantity, such as snr_db.")
    if vary in QUANTITIES or _names(scene, vary):
        return True
    if vary not in ("y", "array", "sources") and any(_names(other, vary) for other in others):
        return False
    if callable(scene):
        return True  # It may take any keyword. If it does not, its first call will say so.
    raise InputError(
        f"Cannot vary {vary!r}. Choose from {', '.join(QUANTITIES)}, or give a scene, a model or "
        "an estimator that is a function with an argument of that name."
    )


def _names(function: Any, argument: str) -> bool:
    """Tell whether this is a function with an argument of that name."""
    try:
        return argument in inspect.signature(function).parameters
    except (TypeError, ValueError):
        return False


def _call(what: str, function: Callable[..., Any], **arguments: Any) -> Any:
    try:
        return function(**arguments)
    except (InputError, MemoryError):
        raise
    except Exception as error:
        given = ", ".join(f"{name}={value}" for name, value in arguments.items())
        raise InputError(
            f"{what} function, called with {given}, raised {type(error).__name__}: {error}"
        ) from error


def label_of(method: Any) -> str:
    """Return the label that a method has unless it is given one."""
    method = method.func if isinstance(method, partial) else method
    named = getattr(method, "name", getattr(method, "__name__", type(method).__name__))
    return method if isinstance(method, str) else str(named)


def _labelled(methods: Any) -> dict[str, Estimator]:
    if isinstance(methods, Mapping):
        pairs = [(str(label), method) for label, method in methods.items()]
    else:
        listed = methods if isinstance(methods, list | tuple) else [methods]
        pairs = [(label_of(method), method) for method in listed]
    if not pairs or len(dict(pairs)) < len(pairs):
        raise InputError("Give at least one method, each with its own name: a dict can name them.")
    return {
        label: m if callable(m) and not isinstance(m, type) else resolve_method(m)
        for label, m in pairs
    }


def _models_by_label(model: Any, methods: dict[str, Estimator]) -> dict[str, Any]:
    if model is None:
        return {}
    if not isinstance(model, Mapping):
        takers = [label for label, m in methods.items() if isinstance(m, Method) and m._takes_model]
        if not takers:
            raise InputError("No method here can use a model. Add refined, dfsmc, svi or nuts.")
        return dict.fromkeys(takers, model)
    models = {str(label): each for label, each in model.items() if each is not None}
    for label, each in models.items():
        if not isinstance(method := methods.get(label), Method):
            raise InputError(
                f"A model is given for {label!r}, which is not the label of a built-in method "
                f"here. The labels are {', '.join(methods)}."
            )
        check_takes_model(method, each)
    return models


def _at_each_point(model: Any, plan: Plan) -> list[Any]:
    """Resolve a model. Where it does not vary it is one object, which is compiled once."""
    from bayesdoa._model.choice import resolve_model

    if plan.varies_scene or not _names(model, plan.vary):
        return [resolve_model(model)] * len(plan.values)
    # A NumPyro function gets the value as one more argument. Any other function returns a model.
    bind: Any = partial if _names(model, "sources") else partial(_call, "The model")
    return [resolve_model(bind(model, **{plan.vary: value})) for value in plan.values]
