"""Bayesian direction finding for imperfect antenna arrays.

>>> import bayesdoa as bd
>>> scene = bd.paper_scene(seed=0)
>>> fit = bd.estimate(scene.y, scene.array)

The names listed here are the whole public surface. Each is imported on first use, so that
``import bayesdoa`` does not load JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from bayesdoa import baselines as baselines
    from bayesdoa._array import ULA as ULA
    from bayesdoa._errors import InputError as InputError
    from bayesdoa._estimate import estimate as estimate

_HOMES = {
    "_array": ["ULA"],
    "_bound": ["cramer_rao_bound"],
    "_calibration": ["Calibration"],
    "_errors": ["InputError"],
    "_estimate": ["estimate"],
    "_fit": ["Fit"],
    "_inference.dfsmc": ["DFSMC"],
    "_inference.guide": ["dfsmc_guide"],
    "_inference.nuts": ["NUTS"],
    "_inference.refined": ["Refined"],
    "_inference.svi": ["SVI"],
    "_io": ["load"],
    "_model.coupling": ["Impedance", "Toeplitz", "Uncoupled"],
    "_model.grid": ["grid_model"],
    "_model.priors": ["Model", "Priors"],
    "_model.source": ["source_model"],
    "_observations": ["Covariance"],
    "_recording": ["Recording"],
    "_simulate": ["Scene", "dipole_scene", "paper_scene", "simulate"],
    "_studies.calibrate": ["calibrate"],
    "_studies.compare": ["compare"],
    "_studies.sweep": ["sweep"],
    "_studies.sweep_table": ["plot_sweep"],
    "_studies.track": ["plot_track", "track"],
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}

__all__ = sorted([*_HOME_OF, "baselines"])


def __getattr__(name: str) -> Any:
    if name == "baselines":
        return import_module("bayesdoa.baselines")
    if name not in _HOME_OF:
        raise AttributeError(f"module 'bayesdoa' has no attribute {name!r}")
    return getattr(import_module(f"bayesdoa.{_HOME_OF[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
