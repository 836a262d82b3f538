"""Double precision for our own calls."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

from bayesdoa._util.deferred import jax

P = ParamSpec("P")
T = TypeVar("T")


def double_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Run a function in 64 bits, in this thread only, and leave JAX's settings as they were."""

    @wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapped
