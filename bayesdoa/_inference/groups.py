"""The draws behind each of ArviZ's groups, as plain arrays in the units of the data."""

from __future__ import annotations

from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray
from numpyro import handlers
from scipy.special import stdtrit
from scipy.stats import rankdata

from bayesdoa._errors import InputError
from bayesdoa._fit import Fit
from bayesdoa._inference.draws import read_sources, sites_at
from bayesdoa._inference.flat import is_latent
from bayesdoa._inference.laplace import laplace
from bayesdoa._inference.modes import runnable
from bayesdoa._inference.target import Posterior, Target, point_at
from bayesdoa._jax import double_precision
from bayesdoa._model.likelihood import Draw
from bayesdoa._model.priors import Priors
from bayesdoa._model.sites import to_pairs
from bayesdoa._model.source import _sample_correlation_root, correlation_site

Floats = NDArray[np.float64]
Sites = dict[str, Any]

_LAPLACE_DRAWS = 4000
_PRIOR_DRAWS = 500
_MAX_VALUES = 2**27  # in one group: a gigabyte
# The power of the data's scale that takes a site from unit-power terms to the data's units.
_UNITS = {"noise_variance": 1, "source_power": 1, "noise_precision": -1, "source_precision": -1}


@double_precision
def make_groups(
    fit: Fit, *, prior: bool, posterior_predictive: bool, log_likelihood: bool
) -> dict[str, Sites]:
    """Return each group's variables, with chain and draw as the leading axes."""
    posterior: Posterior = fit._posterior
    target, data = runnable(posterior.target), posterior.data
    streams = np.random.default_rng(posterior.seed).spawn(3)
    sites = _draws(posterior, target, streams[0])
    groups = {"posterior": _named(target, sites, data.scale)}
    groups["posterior"]["direction"] = _directions(fit, groups["posterior"]["direction"])
    if posterior.stats:
        groups["sample_stats"] = {name: value.copy() for name, value in posterior.stats.items()}
    if prior:
        drawn = _prior(target, streams[1])
        groups["prior"] = _named(target, drawn, data.scale)
        # A long recording would not fit, and snapshots are independent anyway.
        most = _MAX_VALUES // (16 * _PRIOR_DRAWS * fit.array.sensors)
        snapshots = min(data.snapshots, most)
        groups["prior_predictive"] = _predict(target, drawn, snapshots, data.scale, streams[1])
    if posterior_predictive:
        groups["posterior_predictive"] = _predict(
            target, sites, data.snapshots, data.scale, streams[2]
        )
    if log_likelihood:
        groups["log_likelihood"] = _log_likelihood(target, sites, data.samples, data.scale)
    if (prior or posterior_predictive or log_likelihood) and data.samples is not None:
        groups["observed_data"] = {"y": to_pairs(data.samples.T)}
    return groups


def _draws(posterior: Posterior, target: Target, rng: np.random.Generator) -> Sites:
    if posterior.kind in ("variational", "mcmc"):
        return posterior.sites
    if posterior.kind == "point":
        # The sites are kept as they are: an offset on its cell's edge has no unconstrained value.
        values = jax.device_get(_replay(target, posterior.sites)[0])
        return {name: value[None, None] for name, value in values.items()}
    mode, root, *_ = laplace(target, point_at(target, posterior.sites))
    return sites_at(target, mode + rng.standard_normal((1, _LAPLACE_DRAWS, len(mode))) @ root.T)[0]


def _directions(fit: Fit, drawn: Floats) -> Floats:
    """Return draws that agree with the fit's own intervals."""
    if fit._direction_draws is not None:
        return fit._direction_draws.reshape(drawn.shape).copy()
    if fit.direction_sd is None or not drawn.size:
        return drawn
    # The fit averages over couplings. Ranks carry over the dependence on the other sites.
    quantiles = (rankdata(drawn, "ordinal", axis=1) - 0.5) / drawn.shape[1]
    spread = fit.direction_sd * stdtrit(fit._degrees_of_freedom, quantiles)
    return np.sort(np.clip(fit.directions + spread, -90, 90), axis=-1)


def _named(target: Target, sites: Sites, scale: float) -> Sites:
    """Put the sources in ascending order, and the variances in the units of the data."""
    sites = {name: value * scale ** _UNITS.get(name, 0) for name, value in sites.items()}
    direction, power = read_sources(target, sites)
    if target.model.form == "grid":
        sites = {_on_grid(name): value for name, value in sites.items()}
    elif "source_precision" in sites:
        sites["source_precision"] = 1 / power
    if target.model.form == "source" and target.sources > 1:
        sites["correlation"] = _reordered(sites["correlation"], np.argsort(sites["direction"]))
    sources = {"direction": direction, "source_power": power}
    return sources | {name: value for name, value in sites.items() if name not in sources}


def _on_grid(name: str) -> str:
    return name.replace("source", "cell") if name in _UNITS else name


def _reordered(correlation: Floats, order: NDArray[np.intp]) -> Floats:
    """Return the site "correlation" for the sources in their new order."""
    sources, result = order.shape[-1], correlation.copy()
    for index in zip(*np.nonzero((order != np.arange(sources)).any(axis=-1)), strict=True):
        root = np.asarray(_correlation_root(correlation[index], sources))[order[index]]
        result[index] = correlation_site(root @ root.conj().T + 1e-13 * np.eye(sources))
    return result


@partial(jax.jit, static_argnums=1)
def _correlation_root(site: Array, sources: int) -> Array:
    with handlers.substitute(data={"correlation": site}):
        return _sample_correlation_root(Priors(), sources)


@jax.jit
def _replay(target: Target, sites: Sites, seed: Any = 0) -> tuple[Sites, Draw]:
    """Run the model with the given latent sites, and draw any others from their priors."""

    def given(site: dict[str, Any]) -> Any:
        return sites.get(site["name"]) if is_latent(site) else None

    with (
        handlers.trace() as trace,
        handlers.seed(rng_seed=jax.random.key(seed)),
        handlers.substitute(substitute_fn=given),
    ):
        draw = target()
    kept = (site for site in trace.values() if is_latent(site) or site["type"] == "deterministic")
    return {site["name"]: site["value"] for site in kept}, draw


def _prior(target: Target, rng: np.random.Generator) -> Sites:
    seeds = rng.integers(2**62, size=_PRIOR_DRAWS)
    draws = [jax.device_get(_replay(target, {}, seed)[0]) for seed in seeds]
    return jax.tree.map(lambda *values: np.stack(values)[None], *draws)


def _each_draw(target: Target, sites: Sites) -> Any:
    for index in np.ndindex(sites["noise_variance"].shape):
        draw = _replay(target, {name: value[index] for name, value in sites.items()})[1]
        yield index, np.asarray(draw.factor), float(draw.noise_variance)


def _room_for(group: str, sites: Sites, *shape: int) -> Floats:
    shape = (*sites["noise_variance"].shape, *shape)
    if np.prod(shape, dtype=float) > _MAX_VALUES:
        raise InputError(
            f"The group {group} would have shape {shape}, which is over a gigabyte. Use fewer "
            "draws, or a shorter stretch of the recording."
        )
    return np.empty(shape)


def _predict(
    target: Target, sites: Sites, snapshots: int, scale: float, rng: np.random.Generator
) -> Sites:
    sensors = target.array.sensors
    y = _room_for("posterior_predictive", sites, snapshots, sensors, 2)
    for index, factor, noise in _each_draw(target, sites):
        root = np.linalg.qr(np.vstack([factor.T, np.sqrt(noise) * np.eye(sensors)]), mode="r")
        white = rng.standard_normal((snapshots, 2 * sensors)).view(complex)
        y[index] = to_pairs(white @ root) * np.sqrt(scale / 2)
    return {"y": y}


def _log_likelihood(target: Target, sites: Sites, samples: Any, scale: float) -> Sites:
    """Return log CN(y; 0, S) for each snapshot."""
    if samples is None:
        raise InputError(
            "A log likelihood for each snapshot needs the snapshots, and this result has only "
            "their covariance. Estimate from an array of sensors × snapshots."
        )
    sensors, snapshots = samples.shape
    values, y = _room_for("log_likelihood", sites, snapshots), samples / np.sqrt(scale)
    for index, factor, noise in _each_draw(target, sites):
        inverse = np.linalg.inv(
            np.linalg.cholesky(factor @ factor.conj().T + noise * np.eye(sensors))
        )
        normaliser = sensors * np.log(np.pi * scale) - 2 * np.log(inverse.diagonal().real).sum()
        values[index] = -normaliser - (np.abs(inverse @ y) ** 2).sum(axis=0)
    return {"y": values}
