"""Priors and parts as short text, with their hyperparameters."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from bayesdoa._util.deferred import dist

_WIDTH = 99  # of a line of printed priors


def describe(value: Any) -> str:
    """Return text that reads as the call that made a prior or a part."""
    if isinstance(value, dist.Distribution):
        named = {name: vars(value).get(name) for name in value.arg_constraints}
        if not named or type(value).__name__.endswith(("Distribution", "Independent")):
            inner = ("base_dist", "low", "high")
            named = {name: vars(value).get(name) for name in inner}
        return _call(type(value).__name__.removesuffix("Probs"), named)
    if isinstance(value, partial):
        return _call(describe(value.func), dict(enumerate(value.args)) | value.keywords)
    if is_dataclass(value) and repr(value).startswith(f"{type(value).__qualname__}("):
        unused = getattr(value, "prior", None) is not None  # A prior replaces the default scales.
        named = {
            each.name: getattr(value, each.name)
            for each in fields(value)
            if each.repr and not (unused and getattr(value, each.name) is each.default)
        }
        return _call(type(value).__name__, named)
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {describe(each)}" for key, each in value.items()) + "}"
    if isinstance(value, float):
        return repr(float(f"{value:.6g}"))
    if isinstance(value, tuple):
        return f"[{', '.join(map(describe, value))}]"
    if hasattr(value, "shape") and hasattr(value, "dtype"):
        values = np.asarray(value).squeeze()
        text = np.array2string(
            values, threshold=8, separator=", ", formatter={"all": "{:g}".format}
        )
        return " ".join(text.split())
    if type(value).__repr__ is object.__repr__:  # which would print an address
        return _call(type(value).__name__, getattr(value, "__dict__", {}))
    return getattr(value, "__name__", repr(value))


def describe_call(name: str, arguments: Mapping[str, Any]) -> str:
    """Return a call with keyword arguments, broken into indented lines where it is long."""
    return _wrapped(_call(name, dict(arguments)), 0)


def _wrapped(text: str, indent: int) -> str:
    """Give each item within the outermost brackets its own line, if the text does not fit one."""
    if indent + len(text) <= _WIDTH or text[-1] not in ")]}":
        return text
    cuts, depth = list[int](), 0
    for index, letter in enumerate(text):
        depth += (letter in "([{") - (letter in ")]}")
        if depth == 1 and (letter == "," or not cuts):
            cuts.append(index + 1)
    items = (text[start : end - 1].strip() for start, end in pairwise([*cuts, len(text)]))
    lines = "".join(f"{' ' * (indent + 4)}{_wrapped(item, indent + 4)},\n" for item in items)
    return f"{text[: cuts[0]]}\n{lines}{' ' * indent}{text[-1]}"


def _call(name: str, arguments: dict[Any, Any]) -> str:
    listed = (
        describe(value) if isinstance(key, int) else f"{key}={describe(value)}"
        for key, value in arguments.items()
        if value is not None
    )
    return f"{name}({', '.join(listed)})"
