"""Densities of a prior in NumPy. The default priors are `Law`s, so that they need no JAX."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesdoa._arrays.angles import Floats, namespace
from bayesdoa._model.sites import fixed_value
from bayesdoa._util.deferred import dist, jax, jnp
from bayesdoa._util.precision import double_precision

_PARAMETERS = {
    "Normal": ("loc", "scale"),
    "LogNormal": ("loc", "scale"),
    "Weibull": ("scale", "concentration"),
    "Categorical": ("probs",),
}
_LOG_SCALES = np.linspace(-16, 8, 4801)  # where the distribution of a scale is tabulated


@dataclass(frozen=True, eq=False)
class Law:
    """The NumPyro distribution of this name, with these parameters, before it is constructed."""

    name: str
    parameters: tuple[Any, ...]

    def distribution(self) -> dist.Distribution:
        return getattr(dist, self.name)(*self.parameters, validate_args=False)


def as_law(prior: Any) -> Law | None:
    """Return a prior as a `Law`, if it is a scalar distribution of one of those families."""
    if isinstance(prior, Law):
        return prior
    name = "Categorical" if type(prior) is dist.CategoricalProbs else type(prior).__name__
    is_known = name in _PARAMETERS and type(prior).__module__.startswith("numpyro.")
    if not is_known or prior.shape() != ():
        return None
    return Law(name, tuple(np.asarray(getattr(prior, each), float) for each in _PARAMETERS[name]))


def normal_log_density(x: Any, mean: Any, sd: Any) -> Any:
    return -(((x - mean) / sd) ** 2) / 2 - namespace(sd).log(sd * math.sqrt(2 * math.pi))


def traced_log_density(prior: Any, x: Any) -> Any:
    """Return a distribution's log density in JAX. Outside its support it is −∞."""
    is_inside = prior.support(x)
    inside = jnp.where(is_inside, x, prior.support.feasible_like(x))
    return jnp.where(is_inside, prior.log_prob(inside), -jnp.inf)


def numpy_log_density(prior: Any, grid: Floats) -> Callable[[Floats], Floats]:
    """Return the log density as a NumPy function. Unless it is normal, it is read off a grid."""
    if (law := as_law(prior)) is not None and law.name == "Normal":
        mean, sd = map(float, law.parameters)
        return lambda x: normal_log_density(x, mean, sd)
    table = np.maximum(_tabulated(prior, grid), -1e3)
    return lambda x: np.interp(x, grid, table)


@double_precision
def _tabulated(prior: Any, grid: Floats) -> Floats:
    return np.nan_to_num(jax.device_get(traced_log_density(prior, jnp.asarray(grid))), nan=-np.inf)


def scale_cdf(prior: Any) -> Callable[[Any], Any]:
    """Return the distribution function of a prior on a positive scale."""
    if (law := as_law(prior)) is not None and law.name == "Weibull":
        scale, concentration = law.parameters
        return lambda x: -np.expm1(-((x / scale) ** concentration))
    if (value := fixed_value(prior)) is not None:
        return lambda x: (x >= float(value)) + 0.0
    log_shares = _tabulated(prior, np.exp(_LOG_SCALES)) + _LOG_SCALES
    totals = np.exp(log_shares - log_shares.max()).cumsum()
    return lambda x: np.interp(np.log(x), _LOG_SCALES, totals / totals[-1])


def scale_grid(priors: list[Any], nodes: int = 24) -> tuple[Floats, Floats]:
    """Return scales that span some priors, evenly in logarithm, and each prior's share at each."""
    cdfs, fine = [scale_cdf(each) for each in priors], np.exp(_LOG_SCALES)
    ends = fine[
        [np.searchsorted(cdf(fine), [0.003, 0.998]).clip(max=len(fine) - 1) for cdf in cdfs]
    ]
    if ends.max() < 1.05 * ends.min():
        fixed = None if isinstance(priors[0], Law) else fixed_value(priors[0])
        return np.full(1, ends.mean() if fixed is None else float(fixed)), np.ones((len(priors), 1))
    scales = np.geomspace(ends.min(), ends.max(), nodes)
    return scales, np.array([shares_at(cdf, scales) for cdf in cdfs])


def shares_at(cdf: Callable[[Any], Any], scales: Floats) -> Floats:
    """Return the probability nearest to each of some ascending scales. The ends take the tails."""
    below = cdf((scales[1:] * scales[:-1]) ** 0.5)
    return np.maximum(np.diff(below, prepend=0.0, append=1.0), 1e-12)
