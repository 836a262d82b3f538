"""Priors and parts as short text, with their hyperparameters."""

from dataclasses import fields, is_dataclass
from functools import partial
from typing import Any

import numpy as np

from bayesdoa._util.deferred import dist


def describe(value: Any) -> str:
    """Return text that reads as the call that made a prior or a part."""
    if isinstance(value, dist.Distribution):
        named = {name: vars(value).get(name) for name in value.arg_constraints}
        if not named or type(value).__name__.endswith(("Distribution", "Independent")):
            inner = ("base_dist", "low", "high")
            named = {name: vars(value).get(name) for name in inner}
        return _call(type(value).__name__, named)
    if isinstance(value, partial):
        return _call(describe(value.func), dict(enumerate(value.args)) | value.keywords)
    if is_dataclass(value) and repr(value).startswith(f"{type(value).__qualname__}("):
        unused = getattr(value, "prior", None) is not None  # A prior replaces the default scales.
        named = {
            each.name: getattr(value, each.name)
            for each in fields(value)
            if not (unused and getattr(value, each.name) is each.default)
        }
        return _call(type(value).__name__, named)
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


def _call(name: str, arguments: dict[Any, Any]) -> str:
    listed = (
        describe(value) if isinstance(key, int) else f"{key}={describe(value)}"
        for key, value in arguments.items()
        if value is not None
    )
    return f"{name}({', '.join(listed)})"
