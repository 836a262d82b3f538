"""The built-in guides: a Gaussian at each mode, started at the Laplace fit and whitened by it.

On the grid, the many empty cells each have a skewed posterior, and their small mismatches with a
Gaussian add up. There each coordinate is bent by the sinh-arcsinh map of Jones and Pewsey (2009),
which has a skew and a tail weight to fit.
"""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.scipy.linalg import solve_triangular
from numpyro import handlers
from numpyro.infer import SVI, Trace_ELBO
from numpyro.infer.svi import SVIState
from scipy.special import log_softmax, logsumexp

from bayesdoa._arrays.angles import Floats
from bayesdoa._inference.density.draws import sites_at
from bayesdoa._inference.density.laplace import Laplace
from bayesdoa._inference.density.target import Target
from bayesdoa._inference.sampling.coordinates import carry_gaussian, to_point
from bayesdoa._inference.sampling.guides import PARTICLES, Draws, optimiser, run_window
from bayesdoa._util.compiling import compiled

Params = dict[str, Any]


class _Frame(NamedTuple):
    """Unbent, the coordinates are mode + basis @ z, and the mean of z is steer @ its parameter."""

    mode: Any
    basis: Any
    inverse: Any  # of the basis
    log_volume: Any
    steer: Any
    reach: Any  # how far from the mode each coordinate's tails begin


class GaussianGuide:
    """A mixture with one part for each mode. Each is fitted alone, and weighed by its ELBO."""

    def __init__(self, target: Target, modes: list[Laplace], full_rank: bool, seed: int) -> None:
        self._target, size = target, len(modes[0].mode)
        self._frames = [_frame(target, mode, full_rank) for mode in modes]
        names = ["mean", "log_scale"] + ["skew", "log_tail"] * (target.model.form == "grid")
        start = {name: np.zeros(size) for name in names}
        if full_rank:
            start["shear"] = np.zeros((size, size))
        self._params = [start] * len(modes)
        state = SVIState(optimiser(0.0).init(start), None, jax.random.key(seed))
        self._states, self._log_shares = [state] * len(modes), np.zeros(len(modes))

    def improve(self, rate: float) -> Floats:
        """Take a window of steps, and return the ELBO at each. The modes barely overlap."""
        elbos = []
        for i, frame in enumerate(self._frames):
            self._states[i], self._params[i], losses = _window(
                self._target, frame, self._states[i], rate
            )
            elbos.append(-np.asarray(losses))
        levels = [np.median(np.where(np.isnan(elbo), -1e300, elbo)) for elbo in elbos]
        self._log_shares = log_softmax(levels)
        return np.exp(self._log_shares) @ (elbos - self._log_shares[:, None])

    def draw(self, count: int, seed: int) -> Draws:
        """Draw from the guide, with its parameters averaged over the last window."""
        rng = np.random.default_rng(seed)
        parts = list(zip(self._frames, self._params, strict=True))
        white = rng.standard_normal((count, len(self._frames[0].mode)))
        chosen = rng.choice(len(parts), count, p=np.exp(self._log_shares))
        drawn = np.empty_like(white)
        for i, part in enumerate(parts):
            drawn[chosen == i] = np.asarray(_push(*part, white))[chosen == i]
        log_each = np.array([_log_density(*part, drawn) for part in parts])
        log_q = logsumexp(log_each + self._log_shares[:, None], axis=0)
        points, log_det = jax.device_get(_to_points(self._target, drawn))
        sites, log_p, coupling = sites_at(self._target, points[None])
        return Draws(sites, coupling, log_p + log_det - log_q)


def _frame(target: Target, gaussian: Laplace, full_rank: bool) -> _Frame:
    mode, root = jax.device_get(carry_gaussian(target, gaussian.mode, gaussian.root))
    # The best independent Gaussian has the conditional variances, not the marginal ones.
    basis = root if full_rank else np.diag(1 / np.linalg.norm(np.linalg.inv(root), axis=0))
    inverse, reach = np.linalg.inv(basis), 2 * np.linalg.norm(root, axis=1)
    return _Frame(mode, basis, inverse, np.linalg.slogdet(basis)[1], inverse @ root, reach)


def _moments(frame: _Frame, params: Params) -> tuple[Array, Array]:
    """Return the mean and the Cholesky factor of z."""
    size = len(frame.mode)
    # Adam moves every entry at one rate, and a row has up to `size` of them.
    shear = jnp.tril(params["shear"], -1) / size**0.5 if "shear" in params else 0.0
    return frame.steer @ params["mean"], jnp.exp(params["log_scale"]) * (jnp.eye(size) + shear)


@compiled()
def _push(frame: _Frame, params: Params, white: Array) -> Array:
    """Turn standard normal draws into coordinates."""
    mean, lower = _moments(frame, params)
    away = (mean + white @ lower.T) @ frame.basis.T
    if "skew" in params:
        angle = (jnp.arcsinh(away / frame.reach) + params["skew"]) * jnp.exp(params["log_tail"])
        away = frame.reach * jnp.sinh(angle)
    return frame.mode + away


@compiled()
def _log_density(frame: _Frame, params: Params, coordinates: Array) -> Array:
    """Return the log density of what `_push` gives."""
    away, log_slopes = coordinates - frame.mode, 0.0
    if "skew" in params:
        bent = jnp.arcsinh(away / frame.reach)
        angle = bent * jnp.exp(-params["log_tail"]) - params["skew"]
        away = frame.reach * jnp.sinh(angle)
        log_slopes = jnp.log(jnp.cosh(angle) / jnp.cosh(bent)) - params["log_tail"]
    mean, lower = _moments(frame, params)
    white = solve_triangular(lower, (away @ frame.inverse.T - mean).T, lower=True).T
    terms = log_slopes - params["log_scale"] - (white**2 + np.log(2 * np.pi)) / 2
    return terms.sum(axis=-1) - frame.log_volume


_to_points = compiled()(jax.vmap(to_point, (None, 0)))


class _Part(dist.Distribution):
    """Its density passes no gradient to its parameters, which removes the noisy score term.

    See Roeder, Wu and Duvenaud (2017), "Sticking the landing".
    """

    support = dist.constraints.real_vector
    pytree_data_fields = ("frame", "params")
    reparametrized_params: ClassVar[list[str]] = ["params"]

    def __init__(self, frame: _Frame, params: Params) -> None:
        self.frame, self.params = frame, params
        super().__init__(event_shape=frame.mode.shape)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        white = jax.random.normal(key, self.shape(sample_shape))
        return _push.__wrapped__(self.frame, self.params, white)

    def log_prob(self, value: Any) -> Array:
        return _log_density.__wrapped__(self.frame, jax.lax.stop_gradient(self.params), value)


@compiled(loops=True)
def _window(target: Target, frame: _Frame, state: Any, rate: float) -> tuple[Any, ...]:
    start = optimiser(rate).get_params(state.optim_state)

    def model() -> None:
        flat = dist.ImproperUniform(dist.constraints.real_vector, (), frame.mode.shape)
        coordinates = numpyro.sample("coordinates", flat)
        with handlers.block():
            point, log_det = to_point(target, coordinates)
            potential = target.potential(point)
        numpyro.factor("target", log_det - potential)

    def guide() -> None:
        params = {name: numpyro.param(name, start[name]) for name in start}
        numpyro.sample("coordinates", _Part(frame, params))

    svi = SVI(model, guide, optimiser(rate), Trace_ELBO(PARTICLES))
    svi.constrain_fn = lambda params: params  # All are unconstrained, so there is no need of init.
    return run_window(svi, state, rate)
