"""JAX and NumPyro, imported at their first use.

The default method describes its model with the same parts and priors as a user does, but it only
reads their numbers. Modules on its path take these names from here, and so start without JAX.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

__all__ = ["dist", "import_numpyro", "jax", "jnp", "numpyro"]


def import_numpyro() -> None:
    """Import NumPyro, and mend ``import arviz`` followed by ``import numpyro.distributions``.

    ArviZ 1.3 loads NumPyro lazily. Python then runs the first subpackage that is imported twice,
    and keeps a copy that lacks its submodules, on which ``numpyro.factor`` fails.
    """
    import_module("numpyro.distributions")
    for name, module in list(sys.modules.items()):
        package, _, child = name.rpartition(".")
        if name.startswith("numpyro.") and package in sys.modules:
            vars(sys.modules[package]).setdefault(child, module)


class _Deferred:
    """Stands for a module until one of its attributes is wanted."""

    def __init__(self, name: str) -> None:
        self._name, self._module = name, None

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("__"):  # Tools that inspect a module's globals must not load it.
            raise AttributeError(attribute)
        if self._module is None:
            if self._name.startswith("numpyro"):
                import_numpyro()
            vars(self)["_module"] = import_module(self._name)
        return getattr(self._module, attribute)


if TYPE_CHECKING:
    import jax
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist
else:
    jax, jnp = _Deferred("jax"), _Deferred("jax.numpy")
    numpyro, dist = _Deferred("numpyro"), _Deferred("numpyro.distributions")
