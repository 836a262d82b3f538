"""The shape of a source: a point, a cluster of rays, or either through imperfect elements."""

from __future__ import annotations

import inspect
from abc import abstractmethod
from dataclasses import dataclass, field
from functools import cache
from typing import Any, ClassVar

import numpy as np

from bayesdoa._arrays.angles import joined
from bayesdoa._arrays.base import Array, steering_at
from bayesdoa._model.parts import Part, Slot, checked
from bayesdoa._model.sites import Prior, check_positive, check_prior, sample, to_complex
from bayesdoa._util.deferred import dist, jnp
from bayesdoa._util.errors import InputError, positive_number

SHAPE_SD = np.array([0.1, 0.05])  # a skewness of 0.6, and an excess kurtosis of 1.2
CENTRE_SD = 30**-0.5  # that of the mean of 30 scatterers


class Source(Part):
    """How a source in a given direction reaches the array. Subclass it, and write `sample`."""

    @abstractmethod
    def sample(self, array: Array, directions: Any, elevations: Any = None) -> Any:
        """Draw any NumPyro sites, and return each source's response, as sensors × sources.

        A source made of rays that fade independently has one more axis, for the rays. Their
        squared sizes should then add up to 1 at each sensor. ``directions`` are in degrees, as are
        ``elevations``, which are passed only where they are estimated.
        """


@dataclass(frozen=True)
class Point(Source):
    """A plane wave."""

    kind: ClassVar[str] = "point"

    def __repr__(self) -> str:
        return repr(self.kind)

    def sample(self, array: Array, directions: Any, elevations: Any = None) -> Any:
        # Centred phases keep a source's direction and its correlations apart in the posterior.
        return steering_at(array, joined(jnp.asarray(directions), elevations))[0]


@dataclass(frozen=True)
class Cluster(Source):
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

    def __post_init__(self) -> None:
        object.__setattr__(self, "spread", positive_number("The cluster's spread", self.spread))
        check_prior("the spread", self.prior)
        check_positive("the spread", self.prior)
        if self.prior is not None and self.spread != Cluster.spread:
            raise InputError("Give Cluster either a spread or a prior.")

    def sample(self, array: Array, directions: Any, elevations: Any = None) -> Any:
        prior = dist.LogNormal(jnp.log(self.spread), 1.0) if self.prior is None else self.prior
        spread = sample("spread", prior, directions.shape, "source")
        nodes, bends, sizes = cluster_rays(self._rays(array))
        shape = sample("cluster_shape", dist.Normal(0.0, SHAPE_SD), (len(directions), 2), "source")
        offsets, count = nodes + shape @ bends + self._sample_centres(len(directions)), len(nodes)
        heights = None if elevations is None else jnp.repeat(elevations, count)
        around = (directions[:, None] + spread[:, None] * offsets).ravel()
        rays = Point().sample(array, around, heights)
        return rays.reshape(array.sensors, -1, count) * sizes

    def _rays(self, array: Array) -> int:
        return min(4 + array.sensors // 2, 25)  # A longer array needs more for the same spread.

    def _sample_centres(self, sources: int) -> Any:
        return 0.0


class Scatterers(Cluster):
    """A cluster of a few dozen scatterers, whose middle is not quite the source's direction.

    The site "cluster_centre" is that offset, in units of the spread.
    """

    kind: ClassVar[str] = "cluster"

    def _rays(self, array: Array) -> int:
        return min(super()._rays(array), 9)  # Its spread is a small part of a beam.

    def _sample_centres(self, sources: int) -> Any:
        return sample("cluster_centre", dist.Normal(0.0, CENTRE_SD), (sources,), "source")[:, None]


@cache
def cluster_rays(count: int) -> tuple[Any, Any, Any]:
    """Return the rays' offsets at unit spread, what the shape adds, and their sizes."""
    # The rays are the nodes of Gauss-Hermite quadrature.
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    # Hermite polynomials bend the rays' law without moving its mean (Cornish and Fisher).
    return nodes, np.stack([nodes**2 - 1, nodes**3 - 3 * nodes]), np.sqrt(weights / weights.sum())


@dataclass(frozen=True)
class Distorted(Source):
    """Elements whose patterns differ, so that each has an error of its own towards each source.

    The site "pattern_errors" holds the real and imaginary parts of each relative error. A weak
    echo that is coherent with its source has the same effect.
    """

    scale: float = 0.1
    shape: Source = field(default_factory=Point)

    kind: ClassVar[str] = "distorted"

    def sample(self, array: Array, directions: Any, elevations: Any = None) -> Any:
        size = (len(directions), array.sensors, 2)
        errors = to_complex(sample("pattern_errors", dist.Normal(0.0, self.scale), size, "source"))
        return (1 + errors).T[:, :, None] * sample_rays(self.shape, array, directions, elevations)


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
