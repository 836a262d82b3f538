"""A built-in component: its prior, its effect, its Jacobian and its description, in one class.

A component's *unknowns* x are the values of its NumPyro sites, laid flat in order, and as
logarithms where a site is positive. `_effect` is a function of x that runs in NumPy and in JAX.
The NumPyro model calls it on sampled sites. The NumPy fitter calls it through `_on_waves` and
`_on_noise`, which add its derivatives.

The fitter writes the covariance as Σ = B Bᴴ + Q. It hands each component in turn a stack of
*waves*, whose first item is B and whose later items are the derivatives of B by each unknown so
far. A component is linear in the waves, so it transforms the whole stack alike, and then appends
the derivatives by its own unknowns. The noise Q is built in the same way.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from enum import IntEnum, auto
from functools import cache
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from jaxtyping import Complex, Float

from bayesdoa._arrays.angles import Floats, namespace
from bayesdoa._arrays.base import Array
from bayesdoa._model.component import Component
from bayesdoa._model.sites import Prior, gaussian, sample
from bayesdoa._util.deferred import dist, jnp
from bayesdoa._util.findings import Finding

Waves = Complex[Any, "1+unknowns rays sources sensors"]

PER_DB = math.log(10) / 10
REAL_AND_IMAGINARY = np.array([1, 1j])


class Stage(IntEnum):
    """The order in which components act, from the sources to the noise."""

    RAYS = auto()
    POWERS = auto()
    PATTERNS = auto()
    STEERING = auto()
    CALIBRATION_ERRORS = auto()
    CORRELATION = auto()
    COUPLING = auto()
    GAINS = auto()
    RESPONSE = auto()
    CHANNEL_LEVELS = auto()
    NOISE_VARIANCE = auto()
    NOISE_LEVELS = auto()
    NOISE_CORRELATION = auto()


class Site(NamedTuple):
    """A NumPyro site, with the Gaussian prior that it has unless the user gave another."""

    name: str
    shape: tuple[int, ...]
    sd: Any
    plate: str | None = None
    mean: Any = 0.0
    is_log: bool = False  # whether the Gaussian is on the logarithm of the site
    given: Prior | None = None

    def draw(self) -> Any:
        """Sample the site, and return its unknowns."""
        prior = self.given
        if prior is None:
            prior = (dist.LogNormal if self.is_log else dist.Normal)(self.mean, self.sd)
        value = sample(self.name, prior, self.shape, self.plate).ravel()
        return jnp.log(value) if self.is_log else value

    def moments(self) -> tuple[Floats, Floats]:
        """Return the unknowns' means and sds. The default stands in for a non-Gaussian prior."""
        ones = np.ones(self.shape)
        return self._given_moments() or ((self.mean * ones).ravel(), (self.sd * ones).ravel())

    @property
    def is_gaussian(self) -> bool:
        return self.given is None or self._given_moments() is not None

    def _given_moments(self) -> tuple[Floats, Floats] | None:
        return None if self.given is None or self.is_log else gaussian(self.given, self.shape)


class NoiseStack(NamedTuple):
    """Q = diag(√v) S diag(√v), for variances v and a matrix S of correlations, with derivatives."""

    log_variances: Float[Any, " sensors"]
    level_changes: Float[Any, "unknowns sensors"]  # of log v, by each unknown that acts on it
    shape: Complex[Any, "sensors sensors"] | None = None  # S, unless it is the identity
    shape_changes: Complex[Any, "unknowns sensors sensors"] | None = None  # of S, by the rest

    @staticmethod
    def white(sensors: int) -> NoiseStack:
        return NoiseStack(np.zeros(sensors), np.zeros((0, sensors)))

    def louder(self, log_factors: Floats, changes: Floats) -> NoiseStack:
        """Return the noise with a factor on each variance, whose log has these derivatives."""
        changes = np.concatenate([self.level_changes, changes])
        return NoiseStack(self.log_variances + log_factors, changes)


class BuiltIn(Component):
    """A component that the NumPy fitter can take without autodiff."""

    _stage: ClassVar[Stage]  # A hypothesis has at most one component of each stage.
    _scale_fields: ClassVar[tuple[str, ...]] = ()  # the fields that set the width of its prior
    _least_sources: ClassVar[int] = 1  # With fewer sources it has no effect of its own.
    _least_snapshots: ClassVar[int] = 1  # With fewer, the data cannot tell it from its absence.
    _is_per_source: ClassVar[bool] = False
    _perturbs_manifold: ClassVar[bool] = False  # whether it could pass for a change of direction
    _is_absent_at_mean: ClassVar[bool] = True  # whether it has no effect at its prior's mean
    # If Σ is linear in exp(rate · unknown), a long step is taken on that scale, where it is exact.
    _rate: ClassVar[float] = 0.0

    def _sites(self, array: Array, sources: int) -> list[Site]:
        """Return its sites, with their priors."""
        return []

    def _constants(self, array: Array) -> Any:
        """Return what its effect needs to know of the array. The fitter asks only once."""
        return array

    def _effect(self, constants: Any, x: Any) -> Any:
        """Return its factor of the model, for NumPy or JAX unknowns."""
        raise NotImplementedError

    def _on_waves(self, constants: Any, waves: Waves, x: Floats) -> Waves:
        return waves

    def _on_noise(self, constants: Any, noise: NoiseStack, x: Floats) -> NoiseStack:
        return noise

    def _mixing(self, constants: Any, x: Floats) -> Any:
        """Return the matrix that it puts on every steering vector, or None if there is none."""
        return None

    def _initial(self, mean: Floats, sources: int) -> Floats:
        """Return the unknowns at which a fit begins, given their prior mean."""
        return mean

    def _findings(self, sites: Mapping[str, Any]) -> list[Finding]:
        """Describe the fitted values of its sites for the user."""
        return []

    def _pieces(self) -> tuple[Any, ...]:
        """Return the components that it is made of, in the order in which they act."""
        return (self,)

    def _around(self, inner: Any) -> Self:
        """Return it combined with a component of the same slot that acts before it."""
        return self

    def _for_one_snapshot(self) -> Self:
        """Return it without the unknowns that a single snapshot cannot tell from noise."""
        return self

    def _scale_prior(self) -> Any:
        """Return the prior on a factor that its own `sample` puts on its unknowns, if any."""
        return None

    def _scaled(self, factor: Any) -> Self:
        """Return it with a prior that is wider by this factor."""
        wider = {name: factor * getattr(self, name) for name in self._scale_fields}
        return replace(self, **wider) if wider and factor != 1 else self  # type: ignore[type-var]

    def _draw(self, array: Array, sources: int = 1) -> Any:
        """Sample its sites, and return the unknowns."""
        return jnp.concatenate([jnp.zeros(0), *(s.draw() for s in self._sites(array, sources))])

    def _sample_effect(self, array: Array, sources: int = 1) -> Any:
        return self._effect(self._constants(array), self._draw(array, sources))


class GaussianPrior(NamedTuple):
    """The prior on a component's unknowns."""

    mean: Floats
    sd: Floats
    is_exact: bool  # False if the user's prior is not Gaussian, and the default stands in for it


def prior_of(component: Any, array: Array, sources: int = 1) -> GaussianPrior:
    """Return the prior of a built-in component, as the fitter takes it."""
    sites = component._sites(array, sources)
    mean, sd = np.hstack([np.zeros((2, 0)), *(site.moments() for site in sites)])
    return GaussianPrior(mean, sd, all(site.is_gaussian for site in sites))


def site_values(component: Any, array: Array, sources: int, x: Floats) -> dict[str, Floats]:
    """Return the values of a built-in component's NumPyro sites, given its unknowns."""
    values = {}
    for site in component._sites(array, sources):
        own, x = x[: math.prod(site.shape)].reshape(site.shape), x[math.prod(site.shape) :]
        values[site.name] = np.exp(own) if site.is_log else own
    return values


def built_in_pieces(component: Any) -> tuple[BuiltIn, ...] | None:
    """Return the built-in components that make one up, or None if any is a user's own class."""

    def is_built_in(each: Any) -> bool:
        return isinstance(each, BuiltIn) and each.sample.__module__.startswith("bayesdoa.")  # type: ignore[attr-defined]

    if not is_built_in(component):
        return None
    pieces = component._pieces()
    return pieces if all(map(is_built_in, pieces)) else None


def pieces_of(inner: Any) -> tuple[Any, ...]:
    """Return the pieces of a component that another one holds, which may be None or a user's."""
    pieces = () if inner is None else built_in_pieces(inner)
    return (inner,) if pieces is None else pieces


def as_complex(x: Any) -> Any:
    """Join the unknowns in pairs, as real and imaginary parts."""
    return x[0::2] + 1j * x[1::2]


def relative_levels(decibels: Any) -> Any:
    """Return powers that are given in decibels, divided by their mean."""
    levels = namespace(decibels).exp(PER_DB * decibels)
    return levels / levels.mean()


def log_level_changes(levels: Floats) -> Floats:
    """Return the derivatives of the logarithms of `relative_levels`, by each number of decibels."""
    return PER_DB * (identity(len(levels)) - levels[:, None] / len(levels))


def by_source(changes: Complex[Any, "sources unknowns rays sensors"]) -> Waves:
    """Lay out the derivatives by each source's own unknowns, which leave the others alone."""
    sources, _, rays, sensors = changes.shape
    spread = changes[:, :, :, None] * identity(sources)[:, None, None, :, None]
    return spread.reshape(-1, rays, sources, sensors)


def with_errors(waves: Waves, factors: Any, slopes: Any) -> Waves:
    """Multiply each source's waves by its factors, whose slopes are for each source or for all."""
    changes = slopes[..., None, :] * waves[0].swapaxes(0, 1)[:, None]
    return np.concatenate([waves * factors, by_source(changes)])


@cache
def identity(size: int) -> Floats:
    return np.eye(size)
