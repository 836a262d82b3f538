"""The shape of a source: a point, a cluster of rays, or either through imperfect elements."""

from __future__ import annotations

import inspect
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, ClassVar, Self

import numpy as np

from bayesdoa._arrays.angles import Floats, directions_frame, joined, namespace
from bayesdoa._arrays.base import Array, steering_at
from bayesdoa._model.built_in import (
    REAL_AND_IMAGINARY,
    BuiltIn,
    Site,
    Stage,
    Waves,
    as_complex,
    by_source,
    identity,
    pieces_of,
    with_errors,
)
from bayesdoa._model.component import Component, Slot, checked
from bayesdoa._model.sites import Prior, check_positive, check_prior, prior_factor
from bayesdoa._util.deferred import jnp
from bayesdoa._util.errors import InputError, positive_number
from bayesdoa._util.findings import Finding, two_digits

_SHAPE_SD = np.array([0.1, 0.05])  # a skewness of 0.6, and an excess kurtosis of 1.2
_CENTRE_SD = 30**-0.5  # that of the mean of 30 scatterers
_CLUSTER_REACH = 3.0  # standard deviations of its spread


class Source(Component):
    """How a source in a given direction reaches the array. Subclass it, and write `sample`."""

    @abstractmethod
    def sample(self, array: Array, directions: Any, elevations: Any = None) -> Any:
        """Draw any NumPyro sites, and return each source's response, as sensors × sources.

        A source made of rays that fade independently has one more axis, for the rays. Their
        squared sizes should then add up to 1 at each sensor. ``directions`` are in degrees, as are
        ``elevations``, which are passed only where they are estimated.
        """


@dataclass(frozen=True)
class Point(Source, BuiltIn):
    """A plane wave."""

    kind: ClassVar[str] = "point"

    def __repr__(self) -> str:
        return repr(self.kind)

    def sample(self, array: Array, directions: Any, elevations: Any = None) -> Any:
        # Centred phases keep a source's direction and its correlations apart in the posterior.
        return steering_at(array, joined(jnp.asarray(directions), elevations))[0]

    def _pieces(self) -> tuple[Any, ...]:
        return ()


def plane_waves(array: Array, angles: Floats) -> Waves:
    """Return the steering vectors, and their derivatives by each angle."""
    vectors, slopes = steering_at(array, angles)
    slopes = slopes.reshape(array.sensors, len(angles), angles.ndim).transpose(1, 2, 0)
    return np.concatenate([vectors.T[None, None], by_source(slopes[:, :, None])])


@dataclass(frozen=True)
class Cluster(Source, BuiltIn):
    """Rays that are spread in azimuth about the direction, as scatterers near a source make.

    The site "spread" is each source's standard deviation in degrees. The rays' law is near to
    Gaussian: "cluster_shape" holds a sixth of its skewness, and a 24th of its excess kurtosis.

    Args:
        spread: The median of its log-normal prior, which spans a factor of e either way.
        prior: Instead, any positive prior on it, of shape (sources,).
    """

    spread: float = 2.0
    prior: Prior | None = None

    kind: ClassVar[str] = "cluster"
    _stage = Stage.RAYS
    _least_snapshots, _is_absent_at_mean = 2, False
    _is_per_source = _perturbs_manifold = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "spread", positive_number("The cluster's spread", self.spread))
        check_prior("the spread", self.prior)
        check_positive("the spread", self.prior)
        if self.prior is not None and self.spread != Cluster.spread:
            raise InputError("Give Cluster either a spread or a prior.")

    def sample(self, array: Array, directions: Any, elevations: Any = None) -> Any:
        angles, x = joined(directions, elevations), self._draw(array, len(directions))
        if len(angles) > 1:
            prior_factor("distinct_clusters", self._log_distinct(angles, x))
        return self._rays(array, angles, x)[0].transpose(2, 0, 1)

    def _sites(self, array: Array, sources: int) -> list[Site]:
        median = namespace(self.spread).log(self.spread)
        return [
            Site("spread", (sources,), 1.0, "source", median, is_log=True, given=self.prior),
            Site("cluster_shape", (sources, 2), _SHAPE_SD, "source"),
        ]

    def _ray_count(self, array: Array) -> int:
        return min(4 + array.sensors // 2, 25)  # A longer array needs more for the same spread.

    def _rays(self, array: Array, angles: Any, x: Any) -> tuple[Any, Any, Any]:
        """Return the rays, as sources × rays × sensors, their slopes, and their offsets."""
        xp, sources = namespace(x), len(angles)
        nodes, polynomials, sizes = _quadrature(self._ray_count(array))
        shapes, centres = x[sources : 3 * sources].reshape(sources, 2), x[3 * sources :]
        offsets = nodes + shapes @ polynomials + (centres[:, None] if len(centres) else 0)
        offsets = xp.deg2rad(xp.exp(x[:sources]))[:, None] * offsets
        at = angles.reshape(sources, 1, -1) + offsets[..., None] * identity(angles.ndim)[0]
        vectors, slopes = steering_at(array, at.reshape(-1, *angles.shape[1:]))
        rays = vectors.T.reshape(sources, len(nodes), -1) * sizes[:, None]
        slopes = slopes.reshape(array.sensors, *at.shape).transpose(1, 3, 2, 0) * sizes[:, None]
        return rays, slopes, offsets

    def _first_waves(self, array: Array, angles: Floats, x: Floats) -> Waves:
        """Return the rays and their derivatives, in the place of `plane_waves`."""
        (rays, slopes, offsets), sources = self._rays(array, angles, x), len(angles)
        by_azimuth = slopes[:, :1]
        if angles.ndim == 2:  # The slopes are along arcs.
            by_azimuth = by_azimuth * np.cos(angles[:, 1, None, None, None])
        by_centre = by_azimuth * np.deg2rad(np.exp(x[:sources]))[:, None, None, None]
        by_shape = by_centre * _quadrature(rays.shape[1])[1][..., None]
        changes = [slopes, by_azimuth * offsets[:, None, :, None], by_shape]
        changes += [by_centre] * (len(x) > 3 * sources)
        return np.concatenate([rays.swapaxes(0, 1)[None], *map(by_source, changes)])

    def _initial(self, mean: Floats, sources: int) -> Floats:
        """A spread that is too wide is a mild error, and one that is too narrow a gross one."""
        return mean + 0.7 * (np.arange(len(mean)) < sources)

    def _log_distinct(self, angles: Any, x: Any) -> Any:
        """Return the log probability that the clusters are distinct. Two that overlap are one."""
        xp, towards = namespace(x), directions_frame(angles, 0.0)[0]
        first, second = np.triu_indices(len(angles), 1)
        spreads = xp.deg2rad(xp.exp(x[: len(angles)]))
        reaches = _CLUSTER_REACH * (spreads[first] + spreads[second])
        squares = ((towards[first] - towards[second]) ** 2).sum(axis=1) / reaches**2
        return xp.log(1e-12 - xp.expm1(-squares)).sum()

    def _findings(self, sites: Mapping[str, Any]) -> list[Finding]:
        spreads = sites["spread"][np.argsort(sites["direction"])]
        text = "scattering spreads the directions by "
        text += ", ".join(f"{{spreads[{index}]:.1f}}°" for index in range(len(spreads)))
        return [Finding("scattering", "source", text, {"spreads": spreads.tolist()})]


class Scatterers(Cluster):
    """A cluster of a few dozen scatterers, whose middle is not quite the source's direction.

    The site "cluster_centre" is that offset, in units of the spread.
    """

    kind: ClassVar[str] = "cluster"

    def _sites(self, array: Array, sources: int) -> list[Site]:
        centre = Site("cluster_centre", (sources,), _CENTRE_SD, "source")
        return [*super()._sites(array, sources), centre]

    def _ray_count(self, array: Array) -> int:
        return min(super()._ray_count(array), 9)  # Its spread is a small part of a beam.


@cache
def _quadrature(count: int) -> tuple[Any, Any, Any]:
    """Return the rays' offsets at unit spread, what the shape adds, and their sizes."""
    # The rays are the nodes of Gauss-Hermite quadrature.
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    # Hermite polynomials bend the rays' law without moving its mean (Cornish and Fisher).
    return nodes, np.stack([nodes**2 - 1, nodes**3 - 3 * nodes]), np.sqrt(weights / weights.sum())


@dataclass(frozen=True)
class Distorted(Source, BuiltIn):
    """Elements whose patterns differ, so that each has an error of its own towards each source.

    The site "pattern_errors" holds the real and imaginary parts of each relative error. A weak
    echo that is coherent with its source has the same effect.
    """

    scale: float = 0.1
    shape: Source = field(default_factory=Point)

    kind: ClassVar[str] = "distorted"
    _stage = Stage.PATTERNS
    _scale_fields = ("scale",)
    _is_per_source = _perturbs_manifold = True

    def sample(self, array: Array, directions: Any, elevations: Any = None) -> Any:
        factors = self._sample_effect(array, len(directions))
        return factors.T[:, :, None] * sample_rays(self.shape, array, directions, elevations)

    def _sites(self, array: Array, sources: int) -> list[Site]:
        return [Site("pattern_errors", (sources, array.sensors, 2), self.scale, "source")]

    def _effect(self, array: Array, x: Any) -> Any:
        return 1 + as_complex(x).reshape(-1, array.sensors)

    def _on_waves(self, array: Array, waves: Waves, x: Floats) -> Waves:
        units = identity(array.sensors)[:, None] * REAL_AND_IMAGINARY[:, None]
        return with_errors(waves, self._effect(array, x), units.reshape(-1, array.sensors))

    def _findings(self, sites: Mapping[str, Any]) -> list[Finding]:
        text = "the elements' responses are off by about {percent:g}%, which may vary with angle"
        percent = two_digits(100 * np.sqrt(2) * sites["pattern_errors"].std())
        return [Finding("pattern-errors", "source", text, {"percent": percent})]

    def _pieces(self) -> tuple[Any, ...]:
        return (*pieces_of(self.shape), self)

    def _around(self, inner: Any) -> Self:
        return replace(self, shape=inner)


def sample_rays(shape: Source, array: Array, directions: Any, elevations: Any) -> Any:
    """Draw the response to each source, as sensors × sources × rays."""
    if elevations is None:
        rays = shape.sample(array, directions)
    elif "elevations" in inspect.signature(shape.sample).parameters:
        rays = shape.sample(array, directions, elevations=elevations)
    else:
        raise InputError(
            f"{type(shape).__name__}.sample would ignore the elevation. Give it the argument "
            "`elevations=None`, and pass that to array.steering."
        )
    size = (array.sensors, len(directions))
    return checked(shape, rays, size, (*size, None)).reshape(*size, -1)


SOURCE = Slot(
    "source",
    Source,
    {"point": Point(), "cluster": Cluster(), "distorted": Distorted()},
    lambda prior: Cluster(prior=prior),
)
