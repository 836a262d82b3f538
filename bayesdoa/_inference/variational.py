"""Guides for NumPyro's SVI: our two Gaussians, and the user's own."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpy.typing import NDArray
from numpyro import handlers
from numpyro.infer import SVI, Trace_ELBO, init_to_value
from numpyro.infer.autoguide import AutoGuide
from numpyro.infer.svi import SVIState
from numpyro.infer.util import log_density
from numpyro.optim import ClippedAdam

from bayesdoa._errors import InputError
from bayesdoa._inference.draws import sites_at
from bayesdoa._inference.flat import is_latent
from bayesdoa._inference.laplace import Laplace
from bayesdoa._inference.target import Target, point_at, run_at

Floats = NDArray[np.float64]

WINDOW = 100  # steps at one learning rate
_PARTICLES = 8


class Draws(NamedTuple):
    """Draws from a guide, as `sites_at` gives them, and their log importance weights."""

    sites: dict[str, Any]
    coupling: Any
    log_weights: Floats


class _Frame(NamedTuple):
    """The point is mode + basis @ z, and the guide's mean of z is steer @ its parameter."""

    mode: Any
    basis: Any
    steer: Any


class GaussianGuide:
    """A Gaussian on the unconstrained sites. Its parameters start at 0, the Laplace fit."""

    def __init__(self, target: Target, gaussian: Laplace, full_rank: bool, seed: int) -> None:
        root, size = gaussian.root, len(gaussian.mode)
        # The best independent Gaussian has the conditional variances, not the marginal ones.
        basis = root if full_rank else np.diag(1 / np.linalg.norm(np.linalg.inv(root), axis=0))
        self._target = target
        self._frame = _Frame(gaussian.mode, basis, np.linalg.solve(basis, root))
        self.log_volume = float(np.linalg.slogdet(basis)[1])
        self._params = {"mean": np.zeros(size), "log_scale": np.zeros(size)}
        if full_rank:
            self._params["shear"] = np.zeros((size, size))
        self._state = SVIState(_optimiser(0.0).init(self._params), None, jax.random.key(seed))

    def improve(self, rate: float) -> Floats:
        """Take a window of steps, and return the ELBO at each."""
        self._state, self._params, losses = _gaussian_window(
            self._target, self._frame, self._state, rate
        )
        return -np.asarray(losses)

    def draw(self, count: int, seed: int) -> Draws:
        """Draw from the guide, with its parameters averaged over the last window."""
        mean, lower = map(np.asarray, _moments(self._frame, self._params))
        white = np.random.default_rng(seed).standard_normal((1, count, len(mean)))
        points = self._frame.mode + (mean + white @ lower.T) @ self._frame.basis.T
        sites, log_p, coupling = sites_at(self._target, points)
        log_volume = self.log_volume + np.log(lower.diagonal()).sum()
        log_q = -(white**2 + np.log(2 * np.pi)).sum(axis=-1) / 2 - log_volume
        return Draws(sites, coupling, log_p - log_q)


class UserGuide:
    """An autoguide class, or a function of the model and its mode that returns a guide."""

    log_volume = 0.0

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
        self._svi = SVI(model, guide, _optimiser(0.0), Trace_ELBO(_PARTICLES))
        self._state = self._svi.init(jax.random.key(seed))
        self._window = jax.jit(partial(_window, self._svi))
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
            return point_at(self._target, values), log_p - log_q

        keys = jax.random.split(jax.random.fold_in(jax.random.key(seed), 1), count)
        points, log_weights = jax.device_get(jax.lax.map(one, keys))
        sites, _, coupling = sites_at(self._target, points[None])
        return Draws(sites, coupling, log_weights[None])


def _latent(function: Callable[[], Any]) -> dict[str, Any]:
    trace = handlers.trace(handlers.seed(function, 0)).get_trace()
    return {name: site for name, site in trace.items() if is_latent(site)}


def _optimiser(rate: Any) -> ClippedAdam:
    # A short memory and clipping keep one wild draw from stalling the steps that follow it.
    return ClippedAdam(lambda _: rate, b2=0.99, clip_norm=1e4)


def _moments(frame: _Frame, params: dict[str, Any]) -> tuple[Array, Array]:
    """Return the mean and the Cholesky factor of z."""
    size = len(frame.mode)
    # Adam moves every entry at one rate, and a row has up to `size` of them.
    shear = jnp.tril(params["shear"], -1) / size**0.5 if "shear" in params else 0.0
    return frame.steer @ params["mean"], jnp.exp(params["log_scale"]) * (jnp.eye(size) + shear)


class _PathGaussian(dist.MultivariateNormal):
    """Its density passes no gradient to its parameters, which removes the noisy score term.

    See Roeder, Wu and Duvenaud (2017), "Sticking the landing".
    """

    def log_prob(self, value: Any) -> Array:
        loc, lower = jax.lax.stop_gradient((self.loc, self.scale_tril))
        return dist.MultivariateNormal(loc, scale_tril=lower).log_prob(value)


@jax.jit
def _gaussian_window(target: Target, frame: _Frame, state: Any, rate: float) -> tuple[Any, ...]:
    start = _optimiser(rate).get_params(state.optim_state)

    def model() -> None:
        flat = dist.ImproperUniform(dist.constraints.real_vector, (), frame.mode.shape)
        point = frame.mode + frame.basis @ numpyro.sample("z", flat)
        with handlers.block():
            potential = target.potential(point)
        numpyro.factor("target", -potential)

    def guide() -> None:
        mean, lower = _moments(frame, {name: numpyro.param(name, start[name]) for name in start})
        numpyro.sample("z", _PathGaussian(mean, scale_tril=lower))

    svi = SVI(model, guide, _optimiser(rate), Trace_ELBO(_PARTICLES))
    svi.constrain_fn = lambda params: params  # All are unconstrained, so there is no need of init.
    return _window(svi, state, rate)


def _window(svi: SVI, state: Any, rate: float) -> tuple[Any, Any, Array]:
    """Return the state after a window, the mean of the parameters in it, and the losses."""
    stepper = SVI(svi.model, svi.guide, _optimiser(rate), svi.loss)
    stepper.constrain_fn = svi.constrain_fn

    def step(carry: tuple[Any, Any], _: None) -> tuple[tuple[Any, Any], Array]:
        state, loss = stepper.stable_update(carry[0])
        params = stepper.optim.get_params(state.optim_state)
        return (state, jax.tree.map(lambda a, b: a + b / WINDOW, carry[1], params)), loss

    zeros = jax.tree.map(jnp.zeros_like, stepper.optim.get_params(state.optim_state))
    (state, mean), losses = jax.lax.scan(step, (state, zeros), length=WINDOW)
    return state, mean, losses
