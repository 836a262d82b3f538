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

from bayesdoa._inference.density.charts import chart
from bayesdoa._model.likelihood import Observed

_FURTHEST = 1e30  # A draw that rounds to the edge of its support would be infinitely far.


class Evaluation(NamedTuple):
    """One run of a model at a point."""

    value: Any  # what the model returned
    sites: dict[str, Array]  # latent and deterministic sites, constrained
    log_density: Array  # NumPyro's own joint density over the constrained sites
    log_jacobians: dict[str, Array]  # by site; add them all for the density of the vector
    places: dict[str, Any]  # each latent site's coordinates in the vector
    observed: list[Observed]  # the Gaussian likelihoods
    log_rest: Array  # the density without those
    log_likelihood: Array  # of all the observed sites, Gaussian or not
    log_prior: Array  # of the vector: that of the latent sites, with their Jacobians


def evaluate(model: Callable[[], Any], point: Array) -> Evaluation:
    """Run a model, giving each latent site in turn the next stretch of ``point``."""
    used = 0
    log_jacobians, places = {}, {}

    def take(site: dict[str, Any]) -> Array | None:
        nonlocal used
        if not is_latent(site):
            return None
        transform = chart(site["fn"])
        shape = transform.inverse_shape(site["fn"].shape(site["kwargs"]["sample_shape"]))
        free = point[used : used + math.prod(shape)].reshape(shape)
        places[site["name"]] = used + np.arange(free.size)
        used += free.size
        value = transform(free)
        log_jacobians[site["name"]] = transform.log_abs_det_jacobian(free, value).sum()
        return value

    with handlers.trace() as trace, handlers.substitute(substitute_fn=take):
        value = model()
    terms = log_terms(trace)

    def total(is_counted: Callable[[dict[str, Any]], bool]) -> Array:
        return sum((terms[name].sum() for name in terms if is_counted(trace[name])), jnp.zeros(()))

    latent = total(is_latent)
    gaussian = total(lambda site: "observed" in site["infer"])
    other = total(lambda site: site["is_observed"] and "observed" not in site["infer"])
    return Evaluation(
        value=value,
        sites=site_values(trace),
        log_density=latent + gaussian + other,
        log_jacobians=log_jacobians,
        places=places,
        observed=observations(trace),
        log_rest=latent + other,
        log_likelihood=gaussian + other,
        log_prior=latent + sum(log_jacobians.values()),
    )


def log_terms(trace: dict[str, Any]) -> dict[str, Array]:
    """Return each sample site's share of the log density, entry by entry."""
    return {
        name: _scale(site) * site["fn"].log_prob(site["value"])
        for name, site in trace.items()
        if site["type"] == "sample"
    }


def site_values(trace: dict[str, Any]) -> dict[str, Array]:
    """Return the values of the latent and the deterministic sites."""
    kept = (site for site in trace.values() if is_latent(site) or site["type"] == "deterministic")
    return {site["name"]: site["value"] for site in kept}


def observations(trace: dict[str, Any]) -> list[Observed]:
    """Return the Gaussian likelihoods in a trace, each weighted as its site is."""
    return [
        Observed(draw, data._replace(snapshots=_scale(site) * data.snapshots))
        for site in trace.values()
        if "observed" in site.get("infer", ())
        for draw, data in [site["infer"]["observed"]]
    ]


def _scale(site: dict[str, Any]) -> Any:
    return 1.0 if site["scale"] is None else site["scale"]


def initial_point(model: Callable[[], Any], values: Mapping[str, Any]) -> Array:
    """Return the point where the sites have these values. It can be jitted.

    A site with no value, or with one outside its support, starts at its prior's median.
    """
    stretches = [jnp.zeros(0)]

    def choose(site: dict[str, Any]) -> Array | None:
        if not is_latent(site):
            return None
        transform = chart(site["fn"])
        shape = site["fn"].shape(site["kwargs"]["sample_shape"])
        if site["name"] in values and np.shape(values[site["name"]]) == shape:
            free = transform.inv(jnp.asarray(values[site["name"]], float))
            free = jnp.where(jnp.isfinite(free), free, 0.0)
        else:
            free = jnp.median(_drawn(site, jax.random.key(len(stretches)), (101,)), axis=0)
        stretches.append(free.ravel())
        return transform(free)

    with handlers.substitute(substitute_fn=choose):
        model()
    return jnp.concatenate(stretches)


def drawn_point(model: Callable[[], Any], key: Array, known: Mapping[str, Any]) -> Array:
    """Return a point whose sites are drawn from their priors, wherever ``known`` holds NaN."""
    stretches = [jnp.zeros(0)]

    def choose(site: dict[str, Any]) -> Array | None:
        if not is_latent(site):
            return None
        transform, own_key = chart(site["fn"]), jax.random.fold_in(key, len(stretches))
        given = transform.inv(known[site["name"]])
        free = jnp.where(jnp.isfinite(given), given, _drawn(site, own_key))
        stretches.append(free.ravel())
        return transform(free)

    with handlers.substitute(substitute_fn=choose):
        model()
    return jnp.concatenate(stretches)


def _drawn(site: dict[str, Any], key: Array, shape: tuple[int, ...] = ()) -> Array:
    """Return unconstrained draws of a site. An improper prior has standard normal ones."""
    prior, shape = site["fn"], (*shape, *site["kwargs"]["sample_shape"])
    try:
        return jnp.clip(chart(prior).inv(prior.sample(key, shape)), -_FURTHEST, _FURTHEST)
    except NotImplementedError:
        return jax.random.normal(key, chart(prior).inverse_shape(prior.shape(shape)))


def is_latent(site: dict[str, Any]) -> bool:
    """Tell whether a NumPyro message is a sample site without data."""
    return site["type"] == "sample" and not site["is_observed"]
