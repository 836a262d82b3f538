"""A NumPyro model as a function of one unconstrained vector."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer import init_to_median


class Evaluation(NamedTuple):
    """One run of a model at a point."""

    value: Any  # what the model returned
    sites: dict[str, Array]  # latent and deterministic sites, constrained
    log_density: Array  # NumPyro's own joint density over the constrained sites
    log_jacobians: dict[str, Array]  # by site; add them all for the density of the vector


def evaluate(model: Callable[[], Any], point: Array) -> Evaluation:
    """Run a model, giving each latent site in turn the next stretch of ``point``."""
    used = 0
    log_jacobians = {}

    def take(site: dict[str, Any]) -> Array | None:
        nonlocal used
        if not is_latent(site):
            return None
        transform = biject_to(site["fn"].support)
        shape = transform.inverse_shape(site["fn"].shape(site["kwargs"]["sample_shape"]))
        free = point[used : used + math.prod(shape)].reshape(shape)
        used += free.size
        value = transform(free)
        log_jacobians[site["name"]] = transform.log_abs_det_jacobian(free, value).sum()
        return value

    with handlers.trace() as trace, handlers.substitute(substitute_fn=take):
        value = model()
    log_density = jnp.zeros(())
    for site in trace.values():
        if site["type"] == "sample":
            scale = 1.0 if site["scale"] is None else site["scale"]
            log_density += jnp.sum(scale * site["fn"].log_prob(site["value"]))
    sites = {
        name: site["value"]
        for name, site in trace.items()
        if is_latent(site) or site["type"] == "deterministic"
    }
    return Evaluation(value, sites, log_density, log_jacobians)


def initial_point(model: Callable[[], Any], values: Mapping[str, Any]) -> Array:
    """Return the point where the sites have these values. It can be jitted.

    A site with no value, or with one outside its support, starts at its prior's median.
    """
    stretches = [jnp.zeros(0)]

    def choose(site: dict[str, Any]) -> Array | None:
        if not is_latent(site):
            return None
        transform = biject_to(site["fn"].support)
        shape = site["fn"].shape(site["kwargs"]["sample_shape"])
        if site["name"] in values and np.shape(values[site["name"]]) == shape:
            free = transform.inv(jnp.asarray(values[site["name"]], float))
            free = jnp.where(jnp.isfinite(free), free, 0.0)
        else:
            key = jax.random.key(len(stretches))
            median = init_to_median({**site, "kwargs": {**site["kwargs"], "rng_key": key}}, 101)
            free = transform.inv(median)
        stretches.append(free.ravel())
        return transform(free)

    with handlers.substitute(substitute_fn=choose):
        model()
    return jnp.concatenate(stretches)


def is_latent(site: dict[str, Any]) -> bool:
    """Tell whether a NumPyro message is a sample site without data."""
    return site["type"] == "sample" and not site["is_observed"]
