"""Lift the numbers out of a model, so that new values of them do not compile again.

JAX compiles once for each *structure*: the kinds of distribution and part, the shapes, and the
code of a user's functions. The real numbers in them travel as one vector of data. So do the real
numbers that a function reads from its closure, its defaults or its module, which also keeps a
compiled model from going stale when a notebook changes one of them.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from operator import itemgetter
from types import FunctionType
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import numpy as np
import numpyro.distributions as dist

from bayesdoa._model.choice import Model
from bayesdoa._model.component import Component
from bayesdoa._model.interactions import Separation
from bayesdoa._model.priors import Priors
from bayesdoa._model.spike_and_slab import SpikeAndSlab
from bayesdoa._util.closures import captured, with_captured

T = TypeVar("T")


class _Number(NamedTuple):
    """A stretch of the vector."""

    start: int
    shape: tuple[int, ...]


@dataclass(frozen=True)
class _Node:
    """A value that ``build`` makes from its children. Equal nodes make equal values."""

    key: Any
    children: tuple[_Node | _Number, ...]
    build: Callable[[list[Any]], Any] = field(compare=False, repr=False)
    # Of the root: the call that lifts it again.
    remake: Any = field(default=None, compare=False, repr=False)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Lifted(Generic[T]):
    """A value as an argument of jitted functions."""

    numbers: Any
    structure: _Node = field(metadata={"static": True})
    has_user_code: bool = field(metadata={"static": True})

    @property
    def value(self) -> T:
        """The value again, with numbers that are traced if the vector is."""

        def build(node: _Node | _Number) -> Any:
            if isinstance(node, _Node):
                return node.build([build(child) for child in node.children])
            part = self.numbers[node.start : node.start + math.prod(node.shape)].reshape(node.shape)
            return float(part) if isinstance(part, np.ndarray) and not node.shape else part

        return build(self.structure)

    def __reduce__(self) -> Any:
        return self.structure.remake  # The nodes hold closures, which cannot be pickled.


def lift(value: T, user_numbers: bool = True) -> Lifted[T]:
    """Take a model, a prior or a part apart.

    With ``user_numbers`` false, the numbers in a user's own functions and parts count as
    structure. That serves code which needs their values as it runs, as in ``if scale > 0``.
    """
    lifter = _Lifter(user_numbers)
    children = (lifter.split(value, True, None),)
    structure = _Node(None, children, itemgetter(0), (lift, (value, user_numbers)))
    return Lifted(np.array(lifter.numbers, float), structure, lifter.has_user_code)


def fixed(value: T) -> Lifted[T]:
    """Return a hashable value as all structure, so that jitted code can use its numbers."""
    return Lifted(None, replace(_constant(value), remake=(fixed, (value,))), False)


class _Lifter:
    def __init__(self, user_numbers: bool) -> None:
        self.user_numbers, self.has_user_code = user_numbers, False
        self.numbers: list[float] = []
        self.open: list[int] = []  # the values that are being split, in case one holds itself

    def split(self, value: Any, lifts: bool, module: Any) -> _Node | _Number:
        """``module`` is the globals of the user's function that reads this value, if one does."""
        if value is None or isinstance(value, str | int) or id(value) in self.open:
            return _constant(value)
        if isinstance(value, float | np.floating | np.ndarray | jax.Array):
            copy = np.asarray(value)
            if lifts and copy.dtype.kind == "f":
                return self.number(copy)
            return _constant(value, (copy.dtype, copy.shape, copy.tobytes()))
        self.open.append(id(value))
        node = self.container(value, lifts, module)
        self.open.pop()
        return node

    def number(self, value: Any) -> _Number:
        start = len(self.numbers)
        self.numbers.extend(np.asarray(value, float).ravel().tolist())
        return _Number(start, np.shape(value))

    def container(self, value: Any, lifts: bool, module: Any) -> _Node:
        kind = type(value)

        def node(key: Any, named: dict[Any, Any], build: Callable[[dict[Any, Any]], Any]) -> _Node:
            names = tuple(named)
            children = tuple(self.split(item, lifts, module) for item in named.values())
            return _Node((key, names), children, lambda v: build(dict(zip(names, v, strict=True))))

        if kind in (tuple, list):
            return node(kind, dict(enumerate(value)), lambda items: kind(items.values()))
        if kind is dict:
            return node(kind, value, dict)
        if isinstance(value, dist.Distribution) and not _is_foreign(value):
            leaves, tree = jax.tree.flatten(value, _is_foreign)
            children = tuple(
                self.number(leaf) if _is_real(leaf) else _constant(leaf) for leaf in leaves
            )
            return _Node(tree, children, partial(jax.tree.unflatten, tree))
        if isinstance(value, Model):  # Its step sets the shapes of the sites.
            fixed = {"step": value.step, "centred": value.centred}
            fixed |= dict.fromkeys(
                ("misfit", "start", "starts")
            )  # These do not change the density.
            inner = {"form": value.form, "priors": value.priors}
            return node((kind, *fixed.values()), inner, lambda v: _instance(kind, v | fixed))
        if isinstance(value, Priors | Component | Separation | SpikeAndSlab):
            if not kind.__module__.startswith("bayesdoa."):
                self.has_user_code, lifts = True, self.user_numbers
            return node(kind, vars(value), partial(_instance, kind))

        lifts = self.user_numbers
        if kind is partial:
            self.has_user_code = True
            held = {"call": value.func, "args": value.args, "named": value.keywords}
            return node(kind, held, lambda v: partial(v["call"], *v["args"], **v["named"]))
        # A function that the user's code imports is taken as it is.
        if kind is FunctionType and (module is None or value.__globals__ is module):
            self.has_user_code, module = True, value.__globals__
            return node(value.__code__, captured(value), partial(with_captured, value))
        self.has_user_code |= callable(value)
        return _constant(value)


def _constant(value: Any, key: Any = None) -> _Node:
    try:
        hash(key := (type(value), value) if key is None else key)
    except TypeError:
        key = id(value)  # `build` keeps the value alive, so its id stays its own.
    return _Node(key, (), lambda _: value)


def _instance(kind: type, attributes: dict[str, Any]) -> Any:
    # A traced number cannot go through a constructor's checks, which it has passed already.
    instance: Any = object.__new__(kind)
    vars(instance).update(attributes)
    return instance


def _is_foreign(value: Any) -> bool:
    """Tell a user's own class of distribution, which may not survive being taken apart."""
    return isinstance(value, dist.Distribution) and not type(value).__module__.startswith("numpyro")


def _is_real(leaf: Any) -> bool:
    numeric = isinstance(leaf, int | float | np.number | np.ndarray | jax.Array)
    return numeric and np.asarray(leaf).dtype.kind in "fi"
