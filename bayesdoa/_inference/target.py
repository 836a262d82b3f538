"""One of the two models, bound to its data: what every Bayesian method does inference on."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, Literal

import jax
import numpy as np
from jax import Array

from bayesdoa._array import ULA, Sector
from bayesdoa._inference.flat import Evaluation, evaluate, initial_point
from bayesdoa._model.coupling import Coupling
from bayesdoa._model.grid import grid_model
from bayesdoa._model.likelihood import Draw
from bayesdoa._model.priors import Model
from bayesdoa._model.source import source_model
from bayesdoa._observations import NOISE_FLOOR, Covariance, Observations
from bayesdoa._problem import Problem


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Target:
    """A callable NumPyro model. As an argument of a jitted function, new data does not retrace."""

    data: Covariance
    misfit: Any
    response: Any
    array: ULA = field(metadata={"static": True})
    model: Model = field(metadata={"static": True})  # with its form and one coupling settled
    sources: int = field(metadata={"static": True})
    sector: Sector = field(metadata={"static": True})

    def __call__(self, snapshots: int | None = None) -> Draw:
        """Run the model on its data or, given a number of snapshots, generate that many."""
        model, y = self.model, self.data if snapshots is None else None
        shared: dict[str, Any] = {
            "priors": model.priors,
            "sector": self.sector,
            "snapshots": snapshots,
            "response": self.response,
        }
        if model.form == "grid":
            return grid_model(self.array, y, step=model.step, centred=model.centred, **shared)
        return source_model(self.array, y, sources=self.sources, misfit=self.misfit, **shared)

    def potential(self, point: Array) -> Array:
        """Return minus the log density of the unconstrained vector."""
        run = evaluate(self, point)
        return -run.log_density - sum(run.log_jacobians.values())


def make_target(
    problem: Problem, model: Model, coupling: Coupling, sources: int, misfit: float = 1.0
) -> Target:
    """Bind a model, with one coupling, to a problem's data."""
    array, data = problem.array, problem.data
    # A floor of noise keeps the posterior proper when the data has none.
    covariance = data.covariance + NOISE_FLOOR * np.eye(array.sensors)
    return Target(
        Covariance(covariance, float(data.snapshots)),
        float(misfit),
        problem.response,
        array,
        replace(model, priors=replace(model.priors, coupling=coupling)),
        sources,
        problem.sector,
    )


@jax.jit
def point_at(target: Target, values: dict[str, Any]) -> Array:
    """Return the unconstrained vector at which the target's sites have these values."""
    return initial_point(target, values)


@jax.jit
def run_at(target: Target, point: Array) -> Evaluation:
    """Return the sites, and the model's `Draw`, at an unconstrained vector."""
    return evaluate(target, point)


@dataclass(frozen=True)
class Posterior:
    """What a Bayesian method leaves in its `Fit`, so that ArviZ's groups can be made later.

    For "point" and "laplace", ``sites`` holds one value of each site, at or near the mode.
    For "variational" and "mcmc" it holds draws, with chain and draw as the leading axes.
    """

    kind: Literal["point", "laplace", "variational", "mcmc"]
    target: Target
    data: Observations
    sites: dict[str, Any]
    seed: int
    stats: dict[str, Any] = field(default_factory=dict)  # of each draw, by ArviZ's names
