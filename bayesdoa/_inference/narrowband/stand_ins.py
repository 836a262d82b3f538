"""A user's priors on directions and on levels, in the Gaussian form that the fitter takes."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import gammaincinv

from bayesdoa._arrays.angles import Floats, Sector, nearest_turn
from bayesdoa._inference.narrowband.directions import Azimuths
from bayesdoa._model.circular import is_circular
from bayesdoa._model.default_priors import SOURCE_DEFAULTS
from bayesdoa._model.priors import VARIANCES, Priors
from bayesdoa._model.sites import check_shape
from bayesdoa._util.deferred import dist
from bayesdoa._util.errors import InputError

_DRAWS = 2000  # of a prior, to match a Gaussian to it


def log_moments(
    priors: Priors, name: str, sources: int | None, inexact: set[str]
) -> tuple[float, float]:
    """Return the mean and the standard deviation of the logarithm of a power or a variance."""
    inverse, default = VARIANCES[name], SOURCE_DEFAULTS[name].parameters
    name, sign = (name, 1) if getattr(priors, name) is not None else (inverse, -1)
    if (prior := getattr(priors, name)) is None:
        return default
    if type(prior) is dist.LogNormal and prior.shape() == ():
        return sign * float(prior.loc), float(prior.scale)
    inexact.add(name)
    levels = np.array([0.025, 0.5, 0.975])
    if type(prior) is dist.Gamma and prior.shape() == ():  # Its sampler is slow to compile.
        quantiles = gammaincinv(float(prior.concentration), levels) / float(prior.rate)
    else:
        shape = _shape_of(prior, sources) if name.startswith("source") else ()
        quantiles = np.quantile(_draws(name, prior, shape), levels)
    low, middle, high = np.log(quantiles.clip(1e-12, 1e12))
    return sign * middle, max((high - low) / 4, 0.01)


def azimuth_prior(prior: Any, sources: int | None, sector: Sector) -> Azimuths:
    """Return the Gaussian form of a prior on direction, cut to the sector."""
    if prior is None:
        return Azimuths.uniform(sector)
    shape, (low, high) = _shape_of(prior, sources), sector
    check_shape("direction", prior, shape)
    mean: Any = 0.0
    precision: Any = 0.0
    is_exact = True
    if type(prior) is dist.Normal:
        mean, precision = prior.loc, np.asarray(prior.scale, float) ** -2
    elif type(prior) is dist.Uniform:
        if prior.shape() == () and prior.low <= low and prior.high >= high:
            return Azimuths.uniform(sector)
        low, high = np.maximum(low, prior.low), np.minimum(high, prior.high)
    else:
        draws, is_exact = _draws("direction", prior, shape), False
        draws = nearest_turn(draws, (low + high) / 2)
        is_shared = isinstance(prior, dist.Distribution) and prior.shape() == ()
        draws = draws.reshape(-1, 1) if is_shared else draws
        mean, precision = np.median(draws, axis=0), 1 / np.maximum(draws.var(axis=0), 1e-12)
        support = None if is_circular(prior) else getattr(prior, "support", None)
        low = np.maximum(low, getattr(support, "lower_bound", -np.inf))
        high = np.minimum(high, getattr(support, "upper_bound", np.inf))
    table = np.array(np.broadcast_arrays(low, high, mean, precision, [0]), float)[:4]
    low, high, mean, precision = table[:, :1] if (table == table[:, :1]).all() else table
    if np.any((low >= high) | (np.maximum(low - mean, mean - high) * np.sqrt(precision) > 4)):
        raise InputError(
            f"The prior on direction lies outside the sector, {sector[0]:g}° to "
            f"{sector[1]:g}°. Give the prior in degrees, or widen the sector."
        )
    low, high, mean = np.deg2rad([low, high, mean])
    return Azimuths(low, high, mean, precision * np.rad2deg(1) ** 2, is_exact)


def prior_middle(prior: Any, sources: int | None) -> float:
    """Return the azimuth in degrees, to the nearest 15°, about which a prior on direction lies."""
    draws = _draws("direction", prior, _shape_of(prior, sources))
    # A circular prior's draws may lie on both sides of its own seam, where a median means nothing.
    means = np.angle(np.exp(1j * np.deg2rad(draws)).mean(axis=0), deg=True)
    is_wound = np.ptp(draws, axis=0) > 180
    middles = np.where(is_wound, nearest_turn(means, draws.mean(axis=0)), np.median(draws, axis=0))
    return 15.0 * round((middles.min() + middles.max()) / 30)


def _shape_of(prior: Any, sources: int | None) -> tuple[int, ...]:
    """Return the shape at which to draw a prior that is for each source."""
    own = prior.shape() if isinstance(prior, dist.Distribution) else ()
    return (sources or (own or (1,))[0],)


def _draws(name: str, prior: Any, shape: tuple[int, ...]) -> Floats:
    from bayesdoa._inference.density.prior_draws import prior_draws

    return prior_draws(name, prior, shape, _DRAWS)
