"""The source model: a few continuous directions, whose signals may be correlated."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Complex

from bayesdoa._arrays.angles import Sector, joined
from bayesdoa._arrays.base import Array
from bayesdoa._arrays.corrections import Uncertainty
from bayesdoa._arrays.sectors import as_searched, check_elevation, check_sector, estimated
from bayesdoa._model.calibration import CalibrationErrors
from bayesdoa._model.circular import in_degrees
from bayesdoa._model.component import checked
from bayesdoa._model.coupling import Toeplitz
from bayesdoa._model.default_priors import SOURCE_DEFAULTS, with_distributions
from bayesdoa._model.elevation import OnSphere
from bayesdoa._model.environment import environment_probabilities, in_environment
from bayesdoa._model.gains import ChannelLevels
from bayesdoa._model.interactions import (
    Separation,
    SeparationWeight,
    log_relative_weights,
    log_strongest_weight,
    pair_separations,
)
from bayesdoa._model.laws import traced_log_density
from bayesdoa._model.likelihood import Draw, observe_integrated
from bayesdoa._model.priors import (
    Priors,
    check_form,
    is_plain,
    one_part,
    sample_mixing,
    sample_variance,
)
from bayesdoa._model.restated import without_defaults
from bayesdoa._model.signals import correlation_root
from bayesdoa._model.sites import prior_factor, sample
from bayesdoa._model.source import sample_rays
from bayesdoa._model.spike_and_slab import SpikeAndSlab
from bayesdoa._util.errors import MAX_SOURCES, InputError, whole_number

DEFAULTS = Priors(**with_distributions(SOURCE_DEFAULTS))


def source_model(
    array: Array,
    y: Any = None,
    *,
    sources: int,
    priors: Priors | None = None,
    sector: Sector | None = None,
    misfit: Any = 1.0,
    snapshots: int | None = None,
    response: Any = None,
    elevation: float | Sector | None = None,
) -> Draw:
    """A NumPyro model: each snapshot is CN(0, H P Hᴴ + σ² Q), with H = diag(g) C A.

    The site "direction" is in degrees, and is not sorted: the sources can swap labels. The priors
    on how sources relate to each other are the factors "separation", "strongest_power" and
    "relative_power". As with any factor, draws from the prior do not follow them.

    Args:
        array: The geometry.
        y: Snapshots as sensors × snapshots, or a `Covariance`. Scale it to unit mean power,
            which the default priors assume. With None, the model generates the site "y".
        sources: How many there are.
        priors: The priors and parts to replace. The default coupling is ``Toeplitz(lags=4)``.
        sector: The range of the default, uniform, prior on direction.
        misfit: τ ≥ 1, which divides the log likelihood.
        snapshots: How many to generate, when there is no data.
        response: A known matrix that multiplies C, such as a calibration.
        elevation: As in `estimate`. A range adds the site "elevation", uniform over the sky.
    """
    sources = whole_number("The number of sources", sources, 1, MAX_SOURCES)
    priors = Priors() if priors is None else without_defaults(priors, array)
    check_form(priors, "source")
    if priors.misfit is not None:
        raise InputError(
            "A NumPyro model has one value of the misfit, so it would ignore the prior on that. "
            "Pass the argument misfit, or use bd.estimate."
        )
    sector, heights = check_sector(array, sector), check_elevation(array, elevation)
    array = as_searched(array, heights)
    draw = sample_sources(array, priors, sources, sector, estimated(heights), response)
    observe_integrated(draw, y, snapshots, misfit)
    return draw


def sample_sources(
    array: Array,
    priors: Priors,
    sources: int,
    sector: Sector,
    sky: Sector | None,
    response: Any,
    uncertainty: Uncertainty | None = None,
) -> Draw:
    """Draw the sites of the source model, and put its parts together. There may be no source.

    ``sky`` is the range of elevations, if they are estimated. ``uncertainty`` is a calibration's.
    """
    n = array.sensors
    if not sources:
        draw = Draw(jnp.zeros((n, 1), complex), _sample_noise(array, priors), jnp.eye(n) + 0j)
        return _with_levels(array, priors, draw)
    direction, elevation = sample_angles(priors, sources, sector, sky)
    power = sample_variance(priors, DEFAULTS, "source_power", (sources,), "source")
    root = jnp.sqrt(power)[:, None] * _sample_correlation_root(priors, sources)  # P = root rootᴴ
    noise = _sample_noise(array, priors)
    mixing = sample_mixing(priors, array, Toeplitz(lags=4))
    rays = sample_rays(one_part(priors, "source"), array, direction, elevation)
    add_separation(array, priors, joined(direction, elevation))
    _add_power_factors(priors, power)
    if not is_plain(priors, "steering_error"):
        rays *= one_part(priors, "steering_error").sample(array, sources).T[..., None]
    if uncertainty is not None:
        errors = CalibrationErrors(uncertainty.at(joined(direction, elevation)))
        rays *= errors._sample_effect(array, sources).T[..., None]

    # Where two sources are correlated, so are their matching rays.
    waves = (rays.mT @ root).reshape(n, -1)
    factor = mixing @ waves
    factor = factor if response is None else response @ factor
    return _with_levels(array, priors, Draw(factor, noise, mixing))


def add_separation(array: Array, priors: Priors, angles: jax.Array) -> None:
    """Add the prior on the sources' separations, as the factor "separation"."""
    if len(angles) > 1:
        prior = _in_one_environment(priors, "separation")
        prior = prior if isinstance(prior, Separation) else partial(traced_log_density, prior)
        weight = SeparationWeight(prior, array, has_sky=angles.ndim == 2)
        prior_factor("separation", weight.log_weight(pair_separations(array, angles)))


def _add_power_factors(priors: Priors, power: jax.Array) -> None:
    """Add the priors on the strongest source's power, and on each other's over that."""

    def weighting(name: str) -> tuple[Any, Any]:
        prior, odds = _in_one_environment(priors, name), None
        if isinstance(prior, SpikeAndSlab):
            prior, odds = prior.slab, in_environment(prior.odds, _environment(priors))
        return partial(traced_log_density, prior), odds

    ordered = jnp.sort(jnp.log(power))
    prior_factor(
        "strongest_power", log_strongest_weight(ordered[-1], *weighting("strongest_power"))
    )
    if len(power) > 1:
        weights = log_relative_weights(ordered[:-1] - ordered[-1], *weighting("relative_power"))
        prior_factor("relative_power", weights.sum())


def _environment(priors: Priors) -> str:
    """A NumPyro model holds one hypothesis. With no faults unless they are named, it is ideal."""
    name, *others = environment_probabilities(priors.environment or "ideal")
    if others:
        raise InputError(
            'A NumPyro model takes one environment. Give "ideal" or "field"; bd.estimate weighs '
            "the two by itself."
        )
    return name


def _in_one_environment(priors: Priors, name: str) -> Any:
    prior = getattr(priors, name)
    return in_environment(getattr(DEFAULTS, name) if prior is None else prior, _environment(priors))


def _with_levels(array: Array, priors: Priors, draw: Draw) -> Draw:
    """Apply any gains that act on a channel's whole output."""
    if not isinstance(gains := one_part(priors, "gains"), ChannelLevels):
        return draw
    levels, (factor, noise, mixing) = gains._sample_effect(array)[:, None], draw
    noise = noise if noise.ndim else noise * jnp.eye(array.sensors) + 0j
    return Draw(levels * factor, levels * noise * levels.T, levels * mixing)


def sample_angles(
    priors: Priors, sources: int, sector: Sector, sky: Sector | None
) -> tuple[Any, Any]:
    """Draw the azimuths, and the elevations if there is a ``sky`` to estimate them in."""
    prior = dist.Uniform(*sector) if priors.direction is None else priors.direction
    direction = sample("direction", in_degrees(prior), (sources,), "source")
    if sky is None:
        return direction, None
    prior = OnSphere(*sky) if priors.elevation is None else priors.elevation
    return direction, sample("elevation", in_degrees(prior), (sources,), "source")


def _sample_noise(array: Array, priors: Priors) -> jax.Array:
    """Draw σ² for white noise, and otherwise σ² Q."""
    variance, n = sample_variance(priors, DEFAULTS, "noise_variance"), array.sensors
    part = one_part(priors, "noise")
    shares = checked(part, part.sample(array), (), (n,), (n, n))
    if not shares.ndim:
        return variance * shares
    return variance * (jnp.diag(shares) if shares.ndim == 1 else shares) + 0j


def _sample_correlation_root(priors: Priors, sources: int) -> Complex[jax.Array, "sources sources"]:
    """Draw the Cholesky factor of the correlation matrix, by way of partial correlations."""
    if sources == 1:
        return jnp.ones((1, 1), complex)
    prior: Any = DEFAULTS.correlation if priors.correlation is None else priors.correlation
    prior = prior.slab if isinstance(prior, SpikeAndSlab) else prior
    return correlation_root(
        sample("correlation", prior, (math.comb(sources, 2), 2), "pair"), sources
    )
