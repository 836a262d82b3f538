"""Jitted functions of a target, whose traced form is kept on disk beside JAX's compiled code.

JAX's own cache spares the compilation, but each new process still traces the NumPyro model, which
takes seconds. For the one model that the default method may need, that is kept too.
"""

from __future__ import annotations

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, Generic, TypeVar

import jax
import numpy as np
import numpyro

from bayesdoa._util.errors import InputError
from bayesdoa._util.files import atomic

T = TypeVar("T")


class Compiled(Generic[T]):
    """Use it in place of `jax.jit`, on a function whose first argument is a `Target`."""

    def __init__(self, function: Callable[..., T]) -> None:
        self._jitted, self._name = jax.jit(function), function.__name__
        self._loaded: dict[Any, tuple[Callable[..., Any], Any]] = {}
        self.eval_shape = self._jitted.eval_shape

    def __call__(self, target: Any, *arguments: Any) -> T:
        folder = jax.config.values["jax_compilation_cache_dir"]
        if not (target.is_stock and folder):
            return self._jitted(target, *arguments)
        leaves, tree = jax.tree.flatten((target, *arguments))
        if (key := (tree, *map(np.shape, leaves))) not in self._loaded:
            self._loaded[key] = self._load(Path(folder), leaves, tree)
        call, out_tree = self._loaded[key]
        return out_tree.unflatten(call(*leaves))

    def _load(self, folder: Path, leaves: list[Any], tree: Any) -> tuple[Callable[..., Any], Any]:
        """Return the function on flat lists, and the layout of its result."""
        types = [jax.typeof(leaf) for leaf in leaves]
        digest = hashlib.sha256(f"{_release()} {tree} {types}".encode()).hexdigest()
        path = folder / f"{self._name}-{digest}-traced"
        try:
            serialised, out_tree = pickle.loads(path.read_bytes())
            traced = jax.export.deserialize(serialised)
        except Exception:  # It is not there yet, or was cut short.
            layouts = []

            def flat(*leaves: Any) -> list[Any]:
                results, layout = jax.tree.flatten(self._jitted(*tree.unflatten(leaves)))
                layouts.append(layout)
                return results

            serialised, out_tree = jax.export.export(jax.jit(flat))(*leaves).serialize(), layouts[0]
            traced = jax.export.deserialize(serialised)  # so that it compiles as it will next time
            with suppress(OSError, InputError), atomic(path) as draft:
                draft.write_bytes(pickle.dumps((serialised, out_tree)))
        return jax.jit(traced.call), out_tree


@cache
def _release() -> str:
    """Name all the code that a trace depends on."""
    # Lowering a linear algebra routine links LAPACK, which a stored trace takes for granted.
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1))
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[2].rglob("*.py")):
        digest.update(path.read_bytes())
    return f"{digest.hexdigest()} {jax.__version__} {numpyro.__version__} {jax.default_backend()}"
