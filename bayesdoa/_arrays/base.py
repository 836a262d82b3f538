"""What the methods may ask of an array, whatever its shape."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

CONVENTION = "degrees from broadside; element n has phase exp(+j 2 pi d n sin(theta))"

Sector = tuple[float, float]


class Array(ABC):
    """Sensors at known places. Directions are azimuths in degrees, from +x towards +y."""

    sensors: int

    @property
    @abstractmethod
    def positions(self) -> NDArray[np.float64]:
        """Each element's (x, y, z) in wavelengths, as sensors × 3."""

    @property
    @abstractmethod
    def beamwidth(self) -> float:
        """The angle from the peak of the narrowest beam to its first null, in radians."""

    @property
    @abstractmethod
    def field_of_view(self) -> Sector:
        """The widest sector in which no two directions look alike: the default one to search."""

    @abstractmethod
    def aliases(self, direction: float) -> NDArray[np.float64]:
        """Return the other directions that have the same steering vector as this one."""

    @abstractmethod
    def separation(self, first: ArrayLike, second: ArrayLike) -> NDArray[np.float64]:
        """Return how many beamwidths lie between directions, pair by pair."""

    def steering(self, directions: ArrayLike) -> Any:
        """Return exp(+j 2π p·u) as sensors × directions, for positions p and unit vectors u.

        JAX arrays give a JAX array, so a NumPyro model can call it on a sampled direction.
        """
        xp = _namespace(directions)
        radians = xp.deg2rad(xp.atleast_1d(xp.asarray(directions, dtype=float)))
        return centred_steering(self, radians, centred=False)[0]


def centred_steering(array: Array, radians: Any, centred: bool = True) -> tuple[Any, Any]:
    """Return the steering vectors and their derivatives, for NumPy or JAX angles.

    ``centred`` puts the zero of phase at the middle of the array, not at the origin.
    """
    xp, places = radians.__array_namespace__(), 2 * np.pi * array.positions
    if centred:
        places = places - places.mean(axis=0)
    x, y, cos, sin = places[:, :1], places[:, 1:2], xp.cos(radians), xp.sin(radians)
    vectors = xp.exp(1j * (x * cos + y * sin))
    return vectors, 1j * (y * cos - x * sin) * vectors


def _namespace(values: Any) -> Any:
    """Return `jax.numpy` for a JAX array or a list that holds one, and otherwise NumPy."""
    for item in values if isinstance(values, list | tuple) else [values]:
        if type(item).__module__.startswith("jax"):
            return item.__array_namespace__()
    return np
