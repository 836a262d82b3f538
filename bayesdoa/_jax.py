"""Double precision for our own calls, and the array as an argument of jitted functions."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax

from bayesdoa._array import ULA

P = ParamSpec("P")
T = TypeVar("T")


def double_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Run a function in 64 bits, in this thread only, and leave JAX's settings as they were."""

    @wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapped


def _rebuild_array(sensors: int, leaves: Any) -> ULA:
    # A traced spacing cannot go through the constructor's checks.
    array = object.__new__(ULA)
    object.__setattr__(array, "sensors", sensors)
    object.__setattr__(array, "spacing", leaves[0])
    return array


# With the spacing as data, arrays of one size share a compilation.
jax.tree_util.register_pytree_node(ULA, lambda a: ((a.spacing,), a.sensors), _rebuild_array)
