"""A model bound to its data: what every Bayesian method does inference on."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bayesdoa._arrays.angles import Sector
from bayesdoa._arrays.base import Array
from bayesdoa._arrays.corrections import Uncertainty
from bayesdoa._arrays.sectors import Grid
from bayesdoa._arrays.sky_grid import SkyGrid, grid_of
from bayesdoa._data.bins import Bins
from bayesdoa._data.eigen import NOISE_FLOOR
from bayesdoa._data.observations import Covariance
from bayesdoa._inference.density.flat import Evaluation, evaluate, initial_point
from bayesdoa._inference.density.hyperparameters import Lifted, fixed, lift
from bayesdoa._inference.density.user_code import call_function, check_user_code, sites_of_samples
from bayesdoa._inference.problem import Problem
from bayesdoa._model.choice import Model
from bayesdoa._model.grid_model import grid_model
from bayesdoa._model.likelihood import Draw, observe_integrated
from bayesdoa._model.mixture import Classes, classes_of
from bayesdoa._model.source_model import sample_sources
from bayesdoa._model.wideband import steady_model, talkers_model
from bayesdoa._util.compiling import compiled


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Target:
    """A NumPyro model that takes no arguments.

    As an argument of a jitted function, it does not retrace for new data or hyperparameters.
    """

    data: Covariance  # Its snapshots are M / τ: that is how the misfit tempers the likelihood.
    misfit: Any  # τ
    response: Any
    uncertainty: Uncertainty | None  # of the calibration, for the source model alone
    bins: Bins | None  # in place of the data, if that is wideband
    classes: Classes | None  # of the background, for talkers
    samples: Any  # at unit mean power, for a user's function alone
    lifted: Lifted[Model]
    geometry: Lifted[Array]
    region: Lifted[tuple[Sector, Sector | None]]
    sources: int = field(metadata={"static": True})
    # The observed sites that a user's function works out from snapshots that are not independent.
    weighted: frozenset[str] = field(default=frozenset(), metadata={"static": True})

    @property
    def array(self) -> Array:
        return self.geometry.value

    @property
    def sector(self) -> Sector:
        return self.region.value[0]

    @property
    def sky(self) -> Sector | None:
        """The range of elevations, if they are estimated."""
        return self.region.value[1]

    @property
    def model(self) -> Model:
        """The model, with its form and one part in each slot settled."""
        return self.lifted.value

    @property
    def grid(self) -> Grid | SkyGrid:
        """The cells, if the model is the grid."""
        return grid_of(self.array, self.sector, self.sky, self.model.step)

    def __call__(self) -> Draw | None:
        """Run the model on its data. A user's function has a `Draw` if it calls `observe`."""
        model, array = self.model, self.array
        if callable(model.form):
            return call_function(model.form, self)
        if self.bins is not None:
            known = model.priors, self.sources, self.region.value, self.response, self.misfit
            if self.classes is None:
                return steady_model(array, self.bins, *known)
            talkers_model(array, self.bins, self.classes, *known)
            return None
        if model.form == "grid":
            grid: dict[str, Any] = {"step": model.step, "centred": model.centred}
            shared = {"priors": model.priors, "sector": self.sector, "response": self.response}
            return grid_model(array, self.data, **grid, **shared, elevation=self.sky)
        draw = sample_sources(
            array,
            model.priors,
            self.sources,
            self.sector,
            self.sky,
            self.response,
            self.uncertainty,
        )
        observe_integrated(draw, self.data, None)
        return draw

    @property
    def observed(self) -> Covariance:
        """The data, with its snapshots divided by τ. A wide band's has the bins on a first axis."""
        if self.bins is None:
            return self.data
        return Covariance(
            self.bins.covariances.sum(axis=1), self.bins.snapshots.mean() / self.misfit
        )

    def weight_of(self, site: str) -> Any:
        """Return the factor on a site's log likelihood: the share of the snapshots that count."""
        if site not in self.weighted:
            return 1.0
        return self.data.snapshots * self.misfit / self.samples.shape[1]

    def potential(self, point: jax.Array) -> jax.Array:
        """Return minus the log density of the unconstrained vector."""
        run = evaluate(self, point)
        return -run.log_prior - run.log_likelihood

    def tempered(self, misfit: float) -> Target:
        """Return the same target with another τ."""
        snapshots = float(self.data.snapshots * self.misfit / misfit)
        return replace(self, data=self.data._replace(snapshots=snapshots), misfit=float(misfit))


def make_target(problem: Problem, model: Model, sources: int, misfit: float = 1.0) -> Target:
    """Bind a settled model to a problem's data. A user's code is checked here."""
    array, data, samples = problem.array, problem.data, None
    if callable(model.form) and data.samples is not None:
        samples = jnp.asarray(data.samples / np.sqrt(data.scale))
    # A floor of noise keeps the posterior proper when the data has none.
    covariance = data.covariance + NOISE_FLOOR * np.eye(array.sensors)
    lifted, region = lift(model), (problem.sector, problem.sky)
    target = Target(
        Covariance(covariance, data.snapshots / float(misfit)),
        float(misfit),
        problem.response,
        problem.uncertainty if model.form == "source" else None,
        problem.bins,
        classes_of(problem.bins) if problem.bins and problem.bins.onsets else None,
        samples,
        lifted,
        fixed(array),
        # The sector sets the size of a grid, and a user's function may need its value.
        fixed(region) if model.form == "grid" or callable(model.form) else lift(region),
        sources,
    )
    if target.lifted.has_user_code and not _traces(target):
        target = replace(target, lifted=lift(model, user_numbers=False))
        _check.eval_shape(target)
    if samples is not None and data.snapshots != samples.shape[1]:
        target = replace(target, weighted=sites_of_samples(target))
    return target


def _traces(target: Target) -> bool:
    try:
        _check.eval_shape(target)
    except Exception:  # It may need a number's value. If it is at fault, it will fail again.
        return False
    return True


@jax.jit
def _check(target: Target) -> None:
    """It is only ever traced. Being jitted, it is traced once for each structure."""
    check_user_code(target, target.sources if callable(target.model.form) else None)


@compiled()
def point_at(target: Target, values: dict[str, Any]) -> jax.Array:
    """Return the unconstrained vector at which the target's sites have these values."""
    return initial_point(target, values)


@compiled()
def run_at(target: Target, point: jax.Array) -> Evaluation:
    """Return the sites, and the model's `Draw`, at an unconstrained vector."""
    return evaluate(target, point)
