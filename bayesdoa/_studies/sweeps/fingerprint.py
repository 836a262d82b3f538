"""Describe a sweep's settings the same way in every run, to tell whether a saved sweep is this one.

A function is described by its code. All that the user's own code reads, such as constants, helper
functions and their constants in turn, is listed apart, under the path that leads to it.
"""

from __future__ import annotations

import dataclasses
import hashlib
import re
import site
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from bayesdoa._arrays.base import Array
from bayesdoa._arrays.stored import array_to_json
from bayesdoa._inference.problem import Method
from bayesdoa._model.choice import Model
from bayesdoa._model.priors import Priors
from bayesdoa._studies.sweeps.plan import Plan
from bayesdoa._util.closures import captured

_LIBRARIES = (
    sysconfig.get_path("stdlib"),
    *site.getsitepackages(),
    site.getusersitepackages(),
    str(Path(__file__).parents[2]),
)
# Where jax.jit, functools.cache, cached_property and numpy.vectorize keep the user's function.
_WRAPPED = ("__wrapped__", "func", "pyfunc")
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")


class Fingerprint(NamedTuple):
    """A sweep's arguments, and what its functions read. Both are fit for JSON."""

    settings: dict[str, Any]
    reads: dict[str, str]


# Fields that a model gained after sweeps were first stored. While one is unset, it is left out, so
# that those sweeps can still be resumed. The second set is what one release left out.
_LATER = {"start", "starts", "environment", "steering_error", "separation"}
_LATER |= {"strongest_power", "relative_power"}
UNSTORED = ({"count", *_LATER}, _LATER)


def fingerprint(plan: Plan, unstored: set[str] = UNSTORED[0]) -> Fingerprint:
    """Describe a plan as it is now."""
    reader, scene = _Reader(unstored), plan.scene
    settings = {
        "vary": plan.vary,
        "values": plan.values,
        "methods": {label: reader.describe(m, label) for label, m in plan.methods.items()},
        "trials": plan.trials,
        "scene": {name: reader.describe(scene[name], name) for name in sorted(scene)}
        if isinstance(scene, dict)
        else reader.describe(scene, "the scene"),
        "seed": plan.seed,
        "model": {
            label: _digest(reader.describe(models, f"the model of {label}"))
            for label, models in plan.models.items()
        },
    }
    return Fingerprint(settings, reader.reads)


class _Reader:
    """Describes values without addresses, and collects what the user's functions read."""

    def __init__(self, unstored: set[str]) -> None:
        self._unstored = unstored
        self.reads: dict[str, str] = {}
        self._followed: dict[Any, Any] = {}  # It holds each object, so no id is used twice.
        self._open: set[int] = set()

    def describe(self, value: Any, path: str) -> str:
        if isinstance(value, int | float) and not isinstance(value, bool):
            return repr(float(value)) if abs(value) < 2**53 else repr(value)
        if value is None or isinstance(value, str | bytes | complex | bool | Method):
            return repr(value)
        if id(value) in self._open:
            return "itself"
        self._open.add(id(value))
        try:
            return self._compound(value, path)
        finally:
            self._open.remove(id(value))

    def _compound(self, value: Any, path: str) -> str:
        if isinstance(value, Mapping):
            value = sorted(value.items(), key=lambda item: self.describe(item[0], path))
        if isinstance(value, list | tuple):
            return f"[{', '.join(self.describe(item, path) for item in value)}]"
        if isinstance(value, set | frozenset):
            return f"{{{', '.join(sorted(self.describe(item, path) for item in value))}}}"
        if isinstance(value, partial):
            return f"partial({self.describe((value.func, value.args, value.keywords), path)})"
        if isinstance(value, CodeType):
            names = self.describe((value.co_consts, value.co_names), path)
            return hashlib.sha256(value.co_code + names.encode()).hexdigest()[:16]
        if isinstance(value, MethodType):
            self._note(f"{path} → self", value.__self__)
            return self.describe(value.__func__, path)
        if isinstance(value, FunctionType):
            return self._function(value, path)
        if isinstance(value, ModuleType):
            return value.__name__
        if isinstance(value, Array) and not dataclasses.is_dataclass(value):
            return hashlib.sha256(repr(array_to_json(value)).encode()).hexdigest()
        if isinstance(value, type):
            self._follow_class(value, path)
            return value.__qualname__
        if isinstance(value, property):
            return self.describe(value.fget, path)
        if hasattr(type(value), "__array__"):
            array = np.asarray(value)
            if array.size <= 16 or array.dtype == object:
                return self.describe(array.tolist(), path)
            return hashlib.sha256(array.tobytes()).hexdigest()
        return self._instance(value, path)

    def _instance(self, value: Any, path: str) -> str:
        kind = self.describe(type(value), path)
        for name in () if _is_users(type(value)) else _WRAPPED:
            if callable(inner := getattr(value, name, None)):
                return f"{kind}({self.describe(inner, path)})"
        state = _attributes(value)
        if isinstance(value, Model | Priors):
            # `Model` has always had a misfit, and `Priors` gained one later.
            unstored = self._unstored | ({"misfit"} if isinstance(value, Priors) else set())
            state = {k: v for k, v in state.items() if v is not None or k not in unstored}
        if hasattr(value, "gather_pytree_data_fields"):  # a distribution, less what it has cached
            names = (*value.gather_pytree_data_fields(), *value.gather_pytree_aux_fields())
            return kind + self.describe({name: state.get(name) for name in names}, path)
        if hasattr(value, "tree_flatten"):  # a transform or a constraint
            return kind + self.describe(value.tree_flatten(), path)
        if dataclasses.is_dataclass(value) or _is_users(type(value)):
            return kind + self.describe(state, path)
        # The insides of a library's object, such as a logger, may lead anywhere. Keep its numbers.
        plain = {name: v for name, v in state.items() if isinstance(v, int | float | np.ndarray)}
        return _ADDRESS.sub("", repr(value)) + (self.describe(plain, path) if plain else "")

    def _function(self, function: FunctionType, path: str) -> str:
        values = captured(function)
        held = [value for name, value in values.items() if name.startswith("cell:")]
        numbers = [item for item in held if isinstance(item, int | float | str)]
        code = self.describe((function.__code__, function.__defaults__, numbers), path)
        if self._is_new(function):
            if _is_users(function):
                for name, value in values.items():
                    name = name.removeprefix("global:").removeprefix("cell:")
                    name = "a default" if name.startswith("default:") else name
                    self._note(f"{path} → {name}", value, function.__code__)
            elif hasattr(function, "__wrapped__"):  # a library's decorator on the user's function
                self._note(f"{path} → {function.__name__}", function.__wrapped__)
        return f"{function.__name__}:{code}"

    def _follow_class(self, kind: type, path: str) -> None:
        for base in kind.__mro__:
            if _is_users(base) and self._is_new(base):
                for name, value in sorted(vars(base).items()):
                    if not re.fullmatch("__.*__|_abc_impl", name) or _is_users(value):
                        self._note(f"{path} → {base.__name__}.{name}", value)

    def _note(self, path: str, value: Any, reader: CodeType | None = None) -> None:
        """List a value. Of a module of the user's, list what the reading code could name."""
        if isinstance(value, FunctionType) and not _is_users(_unwrapped(value)):
            text = f"{value.__module__}.{value.__qualname__}"
        else:
            text = self.describe(value, path)
        key = path
        while key in self.reads:  # Two functions in one list have the same path.
            key += "'"
        self.reads[key] = text if len(text) <= 60 else _digest(text)
        own_module = isinstance(value, ModuleType) and _is_users(value)
        if own_module and reader is not None and self._is_new(value, reader):
            for name in sorted(vars(value).keys() & set(_names_in(reader))):
                self._note(f"{path}.{name}", vars(value)[name], reader)

    def _is_new(self, *objects: Any) -> bool:
        return self._followed.setdefault(tuple(map(id, objects)), objects) is objects


def _is_users(thing: Any) -> bool:
    """Tell whether a function, class or module is the user's own, and not an installed one."""
    if isinstance(thing, FunctionType):
        return not thing.__code__.co_filename.startswith((*_LIBRARIES, "<frozen"))
    if isinstance(thing, type):
        return _is_users(sys.modules.get(thing.__module__, sys.modules["__main__"]))
    if not isinstance(thing, ModuleType):
        return False
    file = getattr(thing, "__file__", None)
    return thing.__name__ == "__main__" or bool(file and not file.startswith(_LIBRARIES))


def _unwrapped(function: Any) -> Any:
    while not _is_users(function) and hasattr(function, "__wrapped__"):
        function = function.__wrapped__
    return function


def _attributes(value: Any) -> dict[str, Any]:
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name, None) for field in dataclasses.fields(value)}
    slots = [name for kind in type(value).__mro__ for name in vars(kind).get("__slots__", ())]
    held = {name: getattr(value, name, None) for name in slots if not name.startswith("__")}
    return held | dict(getattr(value, "__dict__", {}))


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _digest(text: str) -> str:
    return "#" + hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:16]
