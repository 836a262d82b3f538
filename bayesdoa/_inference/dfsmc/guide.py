"""DFSMC's fit as a NumPyro guide for the grid model with X explicit."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.distributions import constraints

from bayesdoa._arrays.base import Array
from bayesdoa._inference.density.flat import is_latent
from bayesdoa._model.grid_model import grid_model
from bayesdoa._model.likelihood import inverse_and_log_det, stack, unstack
from bayesdoa._results.fit import Fit
from bayesdoa._util.errors import InputError


def dfsmc_guide(fit: Fit) -> Callable[..., None]:
    """Return a guide: the exact Gaussian on X, and a point mass on every other site.

    The guide takes the arguments of ``grid_model(array, y, explicit=True, ...)``, with y scaled
    to unit mean power. Each point mass is a parameter "<site>_map" that starts at the fit, so SVI
    can carry on from there. The ELBO is the log density of the model with X integrated out.
    ``bd.SVI(guide=...)`` takes it too.
    """
    if fit.method != "dfsmc" or not hasattr(fit._posterior, "sites"):
        raise InputError('The guide needs a fresh result of bd.estimate(..., method="dfsmc").')
    return DFSMCGuide(fit)


@dataclass(frozen=True, eq=False)
class DFSMCGuide:
    """What `dfsmc_guide` returns."""

    fit: Fit

    def __call__(self, array: Array, y: Any, *, explicit: bool = True, **options: Any) -> None:
        values = self.fit._posterior.sites
        if not explicit:
            raise InputError("The guide is for the explicit model. Pass explicit=True to both.")
        points: dict[str, jax.Array] = {}

        def point_mass(site: dict[str, Any]) -> jax.Array | None:
            if not is_latent(site):
                return None
            name = site["name"]
            if name not in values or jnp.shape(values[name]) != site["fn"].shape():
                raise InputError(
                    f"The fit has no matching value for the site {name}. Give the model the "
                    "sector, step and priors that the fit was made with."
                )
            start = jnp.asarray(values[name], float)
            points[name] = numpyro.param(f"{name}_map", start, constraint=site["fn"].support)
            return points[name]

        hidden = handlers.block(hide_fn=lambda site: site["type"] != "param")
        with hidden, handlers.trace() as trace, handlers.substitute(substitute_fn=point_mass):
            draw = grid_model(array, y, **options)
        for name, value in points.items():
            with ExitStack() as plates:
                for frame in trace[name]["cond_indep_stack"]:
                    plates.enter_context(numpyro.plate(frame.name, frame.size, dim=frame.dim))
                numpyro.sample(name, dist.Delta(value, event_dim=trace[name]["fn"].event_dim))
        scale = jnp.sqrt(trace["source_power"]["value"])
        with numpyro.plate("snapshot", y.shape[1]):
            numpyro.sample("signal", _SignalPosterior(draw.factor, scale, draw.noise_variance, y))


class _SignalPosterior(dist.Distribution):
    """p(X | Y), for X = scale · W and Y = G W + noise, without a cells × cells matrix."""

    support = constraints.real_vector
    pytree_data_fields = ("factor", "scale", "noise_variance", "y")
    reparametrized_params: ClassVar[list[str]] = list(pytree_data_fields)

    def __init__(
        self, factor: jax.Array, scale: jax.Array, noise_variance: jax.Array, y: Any
    ) -> None:
        self.factor, self.scale, self.noise_variance, self.y = factor, scale, noise_variance, y
        super().__init__(batch_shape=(y.shape[1],), event_shape=(2 * len(scale),))

    def _gain_and_log_det(self) -> tuple[jax.Array, jax.Array]:
        """Return Gᴴ S⁻¹, and the log determinant of W's posterior precision."""
        sensors, adjoint = len(self.factor), self.factor.conj().T
        model = self.factor @ adjoint + self.noise_variance * jnp.eye(sensors)
        inverse, log_det = inverse_and_log_det(model)
        return adjoint @ inverse, log_det - sensors * jnp.log(self.noise_variance)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        # Matheron's rule: correct a draw from the prior by the data that it would have given.
        gain, _ = self._gain_and_log_det()
        sensors, cells = self.factor.shape
        normal = jax.random.normal(
            key, (*sample_shape, sensors + cells, self.y.shape[1]), gain.dtype
        )
        noise, prior = normal[..., :sensors, :], normal[..., sensors:, :]
        surprise = self.y - self.factor @ prior - jnp.sqrt(self.noise_variance) * noise
        return stack(self.scale[:, None] * (prior + gain @ surprise))

    def log_prob(self, value: Any) -> jax.Array:
        gain, log_det = self._gain_and_log_det()
        error = unstack(value) / self.scale[:, None] - gain @ self.y
        seen = (jnp.abs(self.factor @ error) ** 2).sum(axis=-2) / self.noise_variance
        normaliser = log_det - jnp.log(jnp.pi * self.scale**2).sum()
        return normaliser - seen - (jnp.abs(error) ** 2).sum(axis=-2)
