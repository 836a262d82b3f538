"""Bayesian direction finding for imperfect antenna arrays.

>>> import bayesdoa as bd
>>> scene = bd.paper_scene(seed=0)
>>> fit = bd.estimate(scene.y, scene.array)

The names listed here are the whole public surface. Each is imported on first use, so that
``import bayesdoa`` does not load JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bayesdoa._util.version import __version__ as __version__

if TYPE_CHECKING:
    from bayesdoa import baselines as baselines
    from bayesdoa._arrays.base import Array as Array
    from bayesdoa._arrays.line import ULA as ULA
    from bayesdoa._arrays.ring import UCA as UCA
    from bayesdoa._calibrate.calibrate import calibrate as calibrate
    from bayesdoa._data.observations import Covariance as Covariance
    from bayesdoa._data.recording import Recording as Recording
    from bayesdoa._data.spectra import Spectra as Spectra
    from bayesdoa._estimate.estimate import estimate as estimate
    from bayesdoa._estimate.estimate import estimate_many as estimate_many
    from bayesdoa._inference.dfsmc.guide import dfsmc_guide as dfsmc_guide
    from bayesdoa._inference.dfsmc.method import DFSMC as DFSMC
    from bayesdoa._inference.refined.method import Refined as Refined
    from bayesdoa._inference.sampling.nuts import NUTS as NUTS
    from bayesdoa._inference.sampling.smc import SMC as SMC
    from bayesdoa._inference.sampling.svi import SVI as SVI
    from bayesdoa._io import load as load
    from bayesdoa._locate.locate import locate as locate
    from bayesdoa._locate.station import Station as Station
    from bayesdoa._model.choice import Model as Model
    from bayesdoa._model.coupling import Coupling as Coupling
    from bayesdoa._model.coupling import Impedance as Impedance
    from bayesdoa._model.coupling import Toeplitz as Toeplitz
    from bayesdoa._model.coupling import Uncoupled as Uncoupled
    from bayesdoa._model.gains import Gains as Gains
    from bayesdoa._model.grid_model import grid_model as grid_model
    from bayesdoa._model.interactions import Separation as Separation
    from bayesdoa._model.likelihood import observe as observe
    from bayesdoa._model.noise import CorrelatedNoise as CorrelatedNoise
    from bayesdoa._model.noise import Noise as Noise
    from bayesdoa._model.noise import UnequalNoise as UnequalNoise
    from bayesdoa._model.priors import Priors as Priors
    from bayesdoa._model.source import Cluster as Cluster
    from bayesdoa._model.source import Source as Source
    from bayesdoa._model.source_model import source_model as source_model
    from bayesdoa._model.spike_and_slab import SpikeAndSlab as SpikeAndSlab
    from bayesdoa._results.calibration import Calibration as Calibration
    from bayesdoa._results.fit import Fit as Fit
    from bayesdoa._results.track_plot import plot_track as plot_track
    from bayesdoa._scan.scan import scan as scan
    from bayesdoa._studies.bound import cramer_rao_bound as cramer_rao_bound
    from bayesdoa._studies.compare import compare as compare
    from bayesdoa._studies.simulate import Scene as Scene
    from bayesdoa._studies.simulate import dipole_scene as dipole_scene
    from bayesdoa._studies.simulate import paper_scene as paper_scene
    from bayesdoa._studies.simulate import simulate as simulate
    from bayesdoa._studies.sweeps.plot import plot_sweep as plot_sweep
    from bayesdoa._studies.sweeps.run import sweep as sweep
    from bayesdoa._track.track import track as track
    from bayesdoa._util.errors import InputError as InputError

# Type checkers and editors read the imports above; at run time this table stands in for them.
_HOMES = {
    "_arrays.base": ["Array"],
    "_results.calibration": ["Calibration"],
    "_arrays.line": ["ULA"],
    "_arrays.ring": ["UCA"],
    "_calibrate.calibrate": ["calibrate"],
    "_data.observations": ["Covariance"],
    "_data.recording": ["Recording"],
    "_data.spectra": ["Spectra"],
    "_scan.scan": ["scan"],
    "_estimate.estimate": ["estimate", "estimate_many"],
    "_inference.dfsmc.guide": ["dfsmc_guide"],
    "_inference.dfsmc.method": ["DFSMC"],
    "_inference.refined.method": ["Refined"],
    "_inference.sampling.nuts": ["NUTS"],
    "_inference.sampling.smc": ["SMC"],
    "_inference.sampling.svi": ["SVI"],
    "_io": ["load"],
    "_locate.locate": ["locate"],
    "_locate.station": ["Station"],
    "_model.choice": ["Model"],
    "_model.coupling": ["Coupling", "Impedance", "Toeplitz", "Uncoupled"],
    "_model.gains": ["Gains"],
    "_model.grid_model": ["grid_model"],
    "_model.interactions": ["Separation"],
    "_model.spike_and_slab": ["SpikeAndSlab"],
    "_model.likelihood": ["observe"],
    "_model.noise": ["CorrelatedNoise", "Noise", "UnequalNoise"],
    "_model.priors": ["Priors"],
    "_model.source": ["Cluster", "Source"],
    "_model.source_model": ["source_model"],
    "_results.fit": ["Fit"],
    "_results.track_plot": ["plot_track"],
    "_studies.bound": ["cramer_rao_bound"],
    "_studies.compare": ["compare"],
    "_studies.simulate": ["Scene", "dipole_scene", "paper_scene", "simulate"],
    "_studies.sweeps.plot": ["plot_sweep"],
    "_studies.sweeps.run": ["sweep"],
    "_track.track": ["track"],
    "_util.errors": ["InputError"],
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
