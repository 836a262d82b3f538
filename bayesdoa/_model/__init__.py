"""The two NumPyro models, their priors, and one file for each kind of part."""

import sys

import numpyro.distributions  # noqa: F401


def _reattach_numpyro() -> None:
    """Mend ``import arviz`` followed by ``import numpyro.distributions``.

    ArviZ 1.3 loads NumPyro lazily. Python then runs the first subpackage that is imported twice,
    and keeps a copy that lacks its submodules, on which ``numpyro.factor`` fails.
    """
    for name, module in list(sys.modules.items()):
        package, _, child = name.rpartition(".")
        if name.startswith("numpyro.") and package in sys.modules:
            vars(sys.modules[package]).setdefault(child, module)


_reattach_numpyro()
