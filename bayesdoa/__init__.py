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
    from bayesdoa._bound import cramer_rao_bound as cramer_rao_bound
    from bayesdoa._calibration import Calibration as Calibration
    from bayesdoa._errors import InputError as InputError
    from bayesdoa._estimate import estimate as estimate
    from bayesdoa._fit import Fit as Fit
    from bayesdoa._inference.dfsmc import DFSMC as DFSMC
    from bayesdoa._inference.guide import dfsmc_guide as dfsmc_guide
    from bayesdoa._inference.nuts import NUTS as NUTS
    from bayesdoa._inference.refined import Refined as Refined
    from bayesdoa._inference.svi import SVI as SVI
    from bayesdoa._io import load as load
    from bayesdoa._model.coupling import Impedance as Impedance
    from bayesdoa._model.coupling import Toeplitz as Toeplitz
    from bayesdoa._model.coupling import Uncoupled as Uncoupled
    from bayesdoa._model.grid import grid_model as grid_model
    from bayesdoa._model.priors import Model as Model
    from bayesdoa._model.priors import Priors as Priors
    from bayesdoa._model.source import source_model as source_model
    from bayesdoa._observations import Covariance as Covariance
    from bayesdoa._recording import Recording as Recording
    from bayesdoa._simulate import Scene as Scene
    from bayesdoa._simulate import dipole_scene as dipole_scene
    from bayesdoa._simulate import paper_scene as paper_scene
    from bayesdoa._simulate import simulate as simulate
    from bayesdoa._studies.calibrate import calibrate as calibrate
    from bayesdoa._studies.compare import compare as compare
    from bayesdoa._studies.sweep import sweep as sweep
    from bayesdoa._studies.sweep_table import plot_sweep as plot_sweep
    from bayesdoa._studies.track import plot_track as plot_track
    from bayesdoa._studies.track import track as track

# Type checkers and editors read the imports above; at run time this table stands in for them.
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
