"""Run a model again at its draws: for new data, and for each snapshot's log likelihood."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from numpyro import handlers

from bayesdoa._arrays.angles import Floats
from bayesdoa._inference.density.draws import leading_shape
from bayesdoa._inference.density.flat import is_latent, log_terms, site_values
from bayesdoa._inference.density.target import Target
from bayesdoa._model.sites import to_pairs
from bayesdoa._util.compiling import compiled
from bayesdoa._util.errors import InputError

Sites = dict[str, Any]

MAX_VALUES = 2**27  # in one group: a gigabyte


class Replay(NamedTuple):
    """One run of a model."""

    sites: Sites
    covariance: Any  # Σ; None if a user's function does not give the data one through `observe`
    log_priors: Sites  # of each latent site, and of each factor of the prior
    log_likelihoods: Sites  # of each observed site, entry by entry


@compiled()
def replay(target: Target, sites: Sites, seed: Any = 0) -> Replay:
    """Run the model with the given latent sites, and draw any others from their priors."""

    def given(site: dict[str, Any]) -> Any:
        if not is_latent(site) or site["name"] not in sites:
            return None
        shape = site["fn"].shape(site["kwargs"]["sample_shape"])
        return sites[site["name"]] if np.shape(sites[site["name"]]) == shape else None

    with (
        handlers.trace() as trace,
        handlers.seed(rng_seed=jax.random.key(seed)),
        handlers.substitute(substitute_fn=given),
    ):
        draw = target()
    terms = log_terms(trace)
    of_prior = {
        name for name in terms if is_latent(trace[name]) or "is_prior" in trace[name]["infer"]
    }
    return Replay(
        site_values(trace),
        None if draw is None else draw.covariance(),
        {name: term.sum() for name, term in terms.items() if name in of_prior},
        {
            name: term / target.weight_of(name)
            for name, term in terms.items()
            if name not in of_prior
        },
    )


def has_covariance(target: Target) -> bool:
    """Tell whether the model says that the snapshots are Gaussian, and so can generate more."""
    return replay.jitted.eval_shape(target, {}).covariance is not None


def log_priors(target: Target, sites: Sites) -> Sites:
    """Return each latent site's log prior density at each draw, in the model's own units."""
    shape = leading_shape(sites)
    flat = {name: value.reshape(np.prod(shape), *value.shape[2:]) for name, value in sites.items()}
    return {name: np.reshape(value, shape) for name, value in _log_priors(target, flat).items()}


@compiled()
def _log_priors(target: Target, sites: Sites) -> Sites:
    return jax.lax.map(lambda draw: replay.__wrapped__(target, draw).log_priors, sites)


def predict(
    target: Target, sites: Sites, snapshots: int, scale: float, rng: np.random.Generator
) -> Sites:
    """Return new snapshots for each draw, in the units of the data."""
    if not has_covariance(target):
        raise InputError(
            "New data can be drawn only from a model that ends in bd.observe(y, covariance). "
            "Leave posterior_predictive out."
        )
    sensors = target.array.sensors
    y = room_for("posterior_predictive", sites, snapshots, sensors, 2)
    for index, run in each_draw(target, sites):
        values, axes = np.linalg.eigh(run.covariance)
        root = axes * np.sqrt(np.maximum(values, 0))
        white = rng.standard_normal((snapshots, 2 * sensors)).view(complex)
        y[index] = to_pairs(white @ root.T) * np.sqrt(scale / 2)
    return {"y": y}


def pointwise_likelihood(target: Target, sites: Sites, samples: Any, scale: float) -> Sites:
    """Return each snapshot's log density, in the units of the data and not divided by τ."""
    if samples is None:
        raise InputError(
            "A log likelihood for each snapshot needs the snapshots, and this result has only "
            "their covariance. Estimate from an array of sensors × snapshots."
        )
    sensors, snapshots = samples.shape
    values, y = room_for("log_likelihood", sites, snapshots), samples / np.sqrt(scale)
    for index, run in each_draw(target, sites):
        if run.covariance is not None:
            inverse = np.linalg.inv(np.linalg.cholesky(run.covariance))
            normaliser = sensors * np.log(np.pi) - 2 * np.log(inverse.diagonal().real).sum()
            values[index] = -normaliser - (np.abs(inverse @ y) ** 2).sum(axis=0)
        elif all(term.shape == (snapshots,) for term in run.log_likelihoods.values()):
            values[index] = np.sum(list(run.log_likelihoods.values()), axis=0)
        else:
            raise InputError(
                "The model's likelihood does not have one term for each snapshot. Use bd.observe, "
                f"or give numpyro.factor a value of shape ({snapshots},)."
            )
    return {"y": values - sensors * np.log(scale)}


def each_draw(target: Target, sites: Sites) -> Iterator[tuple[tuple[int, ...], Replay]]:
    for index in np.ndindex(leading_shape(sites)):
        yield index, replay(target, {name: value[index] for name, value in sites.items()})


def room_for(group: str, sites: Sites, *shape: int) -> Floats:
    shape = (*leading_shape(sites), *shape)
    if np.prod(shape, dtype=float) > MAX_VALUES:
        raise InputError(
            f"The group {group} would have shape {shape}, which is over a gigabyte. Use fewer "
            "draws, or a shorter stretch of the recording."
        )
    return np.empty(shape)
