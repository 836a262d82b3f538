"""SVI with DFSMC's guide: a point mass on every site but X, whose posterior is exact.

That guide's ELBO is the log density with X integrated out, so X need not be drawn.
"""

from __future__ import annotations

from typing import Any

import jax
import numpy as np
import numpyro
from numpyro import handlers
from numpyro.infer import SVI, Trace_ELBO
from numpyro.infer.svi import SVIState

from bayesdoa._arrays.angles import Floats
from bayesdoa._inference.density.flat import evaluate
from bayesdoa._inference.density.particles import latent_shapes
from bayesdoa._inference.density.target import Target, make_target, point_at, run_at
from bayesdoa._inference.dfsmc.checks import cross_checked
from bayesdoa._inference.dfsmc.method import with_one_coupling
from bayesdoa._inference.dfsmc.numerical import log_prior
from bayesdoa._inference.dfsmc.result import point_result
from bayesdoa._inference.problem import Problem
from bayesdoa._inference.sampling.guides import optimiser, run_window
from bayesdoa._model.choice import model_for
from bayesdoa._results.fit import Fit
from bayesdoa._util.compiling import compiled
from bayesdoa._util.errors import InputError

_INSIDE = 0.499  # An offset on its cell's very edge would have no gradient to leave it by.


class PointMasses:
    """They start at a fit of `dfsmc`, and by default on its model."""

    def __init__(self, problem: Problem, start: Fit) -> None:
        model = model_for("dfsmc_guide", problem.model or start._posterior.model, ("grid",))
        self._problem, self._model = problem, with_one_coupling(model, problem)[0]
        self._sources = len(start.directions) if problem.sources is None else problem.sources
        self._target = make_target(problem, self._model, 0, model.misfit or 1.0)
        sites = dict(start._posterior.sites)
        shapes = latent_shapes(self._target)
        is_alike = all(np.shape(sites.get(name, ())) == shape for name, shape in shapes.items())
        cells = self._target.grid.angles, start._posterior.target.grid.angles
        if not (is_alike and np.array_equal(*cells)):
            raise InputError(
                "The guide's fit is on another grid, or has other sites. Pass the array, sector, "
                "elevation and model that the fit was made with."
            )
        if model.priors.offset is None:
            sites["offset"] = np.clip(sites["offset"], -_INSIDE, _INSIDE)
        self._params = {"point": point_at(self._target, sites)}
        self._state = SVIState(optimiser(0.0).init(self._params), None, jax.random.key(0))

    def improve(self, rate: float) -> Floats:
        """Take a window of steps, and return the ELBO at each."""
        self._state, self._params, losses = _window(self._target, self._state, rate)
        return -np.asarray(losses)

    def result(self, method: str) -> Fit:
        """Return the fit at the masses' mean place over the last window."""
        run = jax.device_get(run_at(self._target, self._params["point"]))
        known = self._problem, self._model, self._target, run.sites, run.value.coupling
        return cross_checked(self._problem, point_result(method, *known, self._sources))


@compiled(loops=True)
def _window(target: Target, state: Any, rate: float) -> tuple[Any, ...]:
    def model() -> None:
        point = numpyro.param("point")
        with handlers.block():
            objective = log_prior(evaluate(target, point))  # the very one that EM raises
        numpyro.factor("target", objective)

    svi = SVI(model, lambda: None, optimiser(rate), Trace_ELBO())
    svi.constrain_fn = lambda params: params
    return run_window(svi, state, rate)
