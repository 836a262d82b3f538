"""What every guide for NumPyro's SVI shares, and the user's own guide."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.infer import SVI, Trace_ELBO, init_to_value
from numpyro.infer.autoguide import AutoGuide
from numpyro.infer.util import log_density
from numpyro.optim import ClippedAdam

from bayesdoa._arrays.angles import Floats
from bayesdoa._inference.density.draws import sites_at
from bayesdoa._inference.density.flat import initial_point, is_latent
from bayesdoa._inference.density.laplace import Laplace
from bayesdoa._inference.density.target import Target, run_at
from bayesdoa._util.compiling import compiled
from bayesdoa._util.errors import InputError

WINDOW = 100  # steps at one learning rate
PARTICLES = 8


class Draws(NamedTuple):
    """Draws from a guide, as `sites_at` gives them, and their log importance weights."""

    sites: dict[str, Any]
    coupling: Any
    log_weights: Floats


class UserGuide:
    """An autoguide class, or a function of the model and its mode that returns a guide."""

    def __init__(self, target: Target, gaussian: Laplace, factory: Any, seed: int) -> None:
        start = run_at(target, gaussian.mode).sites

        def model() -> None:
            target()

        if isinstance(factory, type) and issubclass(factory, AutoGuide):
            guide = factory(model, init_loc_fn=init_to_value(values=start))
        else:
            guide = factory(model, start)
        if not callable(guide):
            raise InputError(f"The guide function must return a NumPyro guide, not {guide!r}.")
        missing = _latent(model).keys() - _latent(guide).keys()
        if missing:
            raise InputError(f"The guide must sample the site(s) {', '.join(sorted(missing))} too.")
        self._target, self._model, self._guide = target, model, guide
        self._svi = SVI(model, guide, optimiser(0.0), Trace_ELBO(PARTICLES))
        self._state = self._svi.init(jax.random.key(seed))
        self._window = compiled(loops=True)(partial(run_window, self._svi))
        self._params: Any = None

    def improve(self, rate: float) -> Floats:
        """Take a window of steps, and return the ELBO at each."""
        self._state, self._params, losses = self._window(self._state, rate)
        return -np.asarray(losses)

    def draw(self, count: int, seed: int) -> Draws:
        """Draw from the guide, with its parameters averaged over the last window."""
        params = self._svi.constrain_fn(self._params)

        def one(key: Array) -> tuple[Array, Array]:
            log_q, trace = log_density(handlers.seed(self._guide, key), (), {}, params)
            values = {name: site["value"] for name, site in trace.items() if is_latent(site)}
            log_p, _ = log_density(self._model, (), {}, values)
            return initial_point(self._target, values), log_p - log_q

        keys = jax.random.split(jax.random.fold_in(jax.random.key(seed), 1), count)
        points, log_weights = jax.device_get(jax.lax.map(one, keys))
        sites, _, coupling = sites_at(self._target, points[None])
        return Draws(sites, coupling, log_weights[None])


def _latent(function: Callable[[], Any]) -> dict[str, Any]:
    trace = handlers.trace(handlers.seed(function, 0)).get_trace()
    return {name: site for name, site in trace.items() if is_latent(site)}


def optimiser(rate: Any) -> ClippedAdam:
    """Return Adam at this learning rate."""
    # A short memory and clipping keep one wild draw from stalling the steps that follow it.
    return ClippedAdam(lambda _: rate, b2=0.99, clip_norm=1e4)


def run_window(svi: SVI, state: Any, rate: float) -> tuple[Any, Any, Array]:
    """Return the state after a window, the mean of the parameters in it, and the losses."""
    stepper = SVI(svi.model, svi.guide, optimiser(rate), svi.loss)
    stepper.constrain_fn = svi.constrain_fn

    def step(carry: tuple[Any, Any], _: None) -> tuple[tuple[Any, Any], Array]:
        state, loss = stepper.stable_update(carry[0])
        params = stepper.optim.get_params(state.optim_state)
        return (state, jax.tree.map(lambda a, b: a + b / WINDOW, carry[1], params)), loss

    zeros = jax.tree.map(jnp.zeros_like, stepper.optim.get_params(state.optim_state))
    (state, mean), losses = jax.lax.scan(step, (state, zeros), length=WINDOW)
    return state, mean, losses
