"""`jax.jit` with less optimisation, since a new prior or model is compiled before its first use.

The options go to our own functions alone. JAX's settings for the rest of the process stay as they
are.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, cached_property, partial, update_wrapper
from typing import Any

import jax


class Compiled:
    """A jitted function. JAX takes options only at the top level, so nest ``__wrapped__``."""

    __wrapped__: Callable[..., Any]

    def __init__(self, function: Callable[..., Any], level: int, static: tuple[int, ...]) -> None:
        update_wrapper(self, function)
        self._level, self._static = level, static

    def __call__(self, *arguments: Any) -> Any:
        return self.jitted(*arguments)

    @cached_property
    def jitted(self) -> Any:
        """Made at the first call, because trying the options starts JAX's back end."""
        wanted = {
            "xla_backend_optimization_level": self._level,
            "xla_cpu_use_fusion_emitters": False,
        }
        options = {name: value for name, value in wanted.items() if _is_known(name, value)}
        return jax.jit(self.__wrapped__, static_argnums=self._static, compiler_options=options)


def compiled(
    *, loops: bool = False, static: tuple[int, ...] = ()
) -> Callable[[Callable[..., Any]], Compiled]:
    """Return a decorator. A function that ``loops`` over the model is worth a little optimising."""
    return partial(Compiled, level=int(loops), static=static)


@cache
def _is_known(option: str, value: Any) -> bool:
    """XLA's options come and go between releases, and it refuses one that it does not know."""
    try:
        jax.jit(lambda: None, compiler_options={option: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
