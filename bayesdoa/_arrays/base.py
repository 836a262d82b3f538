"""An array of any shape, and what the methods may ask of it."""

from __future__ import annotations

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bayesdoa._arrays.angles import WHOLE_TURN, Floats, Sector, directions_frame, joined, namespace
from bayesdoa._arrays.manifolds import Manifold, PlaneWaves
from bayesdoa._arrays.positions import (
    SPEED_OF_LIGHT,
    Line,
    check_positions,
    distances,
    line_of,
    same_places,
)
from bayesdoa._util.errors import InputError

if TYPE_CHECKING:
    from bayesdoa._arrays.lags import Lags

CONVENTION = "degrees of azimuth from +x towards +y; the element at p has phase exp(+j 2 pi p.u)"


class Shape(NamedTuple):
    """What the methods need to know of an array. `shape_of` returns it."""

    manifold: Manifold  # with the zero of phase at the middle of the array
    beamwidth: float  # radians, from the peak of the narrowest beam to its first null
    line: Line | None  # where the elements, seen from above, lie in a line
    field_of_view: Sector  # the default sector: the widest that is seen without aliases
    elevation: float = 0.0  # degrees, of a source that is given by its azimuth alone


class Array:
    """Sensors at any positions, given in wavelengths as sensors × (x, y) or sensors × (x, y, z).

    Azimuth runs from +x towards +y, and elevation up from that plane. The element at p has phase
    exp(+j 2π p·u), where u is the unit vector towards the source. Elements may share a place only
    under a model function, which says how they differ.
    """

    sensors: int
    _convention = CONVENTION

    def __init__(self, positions: ArrayLike) -> None:
        self._positions = check_positions(positions, "wavelengths")
        self.sensors = len(self._positions)

    @staticmethod
    def in_metres(
        positions: ArrayLike, frequency: float | None = None, speed: float = SPEED_OF_LIGHT
    ) -> Array:
        """Return the array with these positions in metres.

        Args:
            positions: As sensors × (x, y) or sensors × (x, y, z).
            frequency: In Hz. With None, the recording gives it.
            speed: Of the wave, in metres a second. Audio is taken at 343 by default.
        """
        from bayesdoa._arrays.metres import InMetres

        return InMetres(positions, frequency, speed)

    @staticmethod
    def measured(response: ArrayLike, angles: ArrayLike) -> Array:
        """Return the array that a table describes. It needs no positions.

        Args:
            response: The complex response to a source at each angle, as sensors × angles.
            angles: Azimuths in degrees. Between them, the table is interpolated.
        """
        from bayesdoa._arrays.measured import Measured

        return Measured(response, angles)

    @property
    def positions(self) -> Floats:
        """Each element's (x, y, z) in wavelengths, as sensors × 3."""
        return self._positions

    def steering(self, directions: ArrayLike, elevations: ArrayLike | None = None) -> Any:
        """Return exp(+j 2π p·u) as sensors × directions, for azimuths and elevations in degrees.

        JAX arrays give a JAX array, so a NumPyro model can call it on a sampled direction.
        """
        return steering_at(self, checked_angles(directions, elevations), centred=False)[0]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Array) and type(other) is type(self) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        across = distances(self.positions).max()
        return f"Array({self.sensors} sensors, {across:.3g} wavelengths across)"

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what can be worked out again."""
        cached = {"_shape", "_lags", "_key", "_shares_places"}
        return {name: value for name, value in vars(self).items() if name not in cached}

    @cached_property
    def _key(self) -> Any:
        return self.positions.tobytes()

    @cached_property
    def _shape(self) -> Shape:
        return shape_from(self.positions)

    @cached_property
    def _shares_places(self) -> bool:
        return isinstance(self._shape.manifold, PlaneWaves) and bool(same_places(self.positions))

    @cached_property
    def _lags(self) -> Lags:
        from bayesdoa._arrays.lags import Lags

        check_distinct(self)
        return Lags.by_distance(distances(self.positions))


def shape_of(array: Array) -> Shape:
    """Return what the methods need to know of an array."""
    return array._shape


def shares_places(array: Array) -> bool:
    """Tell whether some elements are at one place, as those of two polarisations are."""
    return array._shares_places


def check_distinct(array: Array) -> None:
    """Refuse elements at one place, for a method that tells them apart by their places alone."""
    if shares_places(array):
        first, second = same_places(array.positions)[0]
        raise InputError(
            f"Sensors {first} and {second} are at the same position. Correct the table, or leave "
            "one out. For elements that share a place and differ in pattern or polarisation, use "
            "bd.Array.measured, or a model function of your own."
        )


def convention(array: Array) -> str:
    """Return the words for what an angle means on this array."""
    return array._convention


def shape_from(positions: Floats, elevation: float = 0.0) -> Shape:
    """Work out the shape of an array of isotropic elements."""
    centred = positions - positions.mean(axis=0)
    variances, axes = np.linalg.eigh(centred.T @ centred / len(centred))
    if not (apart := distances(positions)).any():  # Only the elements' patterns tell directions.
        manifold = PlaneWaves(0 * centred, np.eye(3), math.radians(elevation))
        return Shape(manifold, 1.0, None, WHOLE_TURN, elevation)
    # This is exactly N d for a uniform line, whose variance is d² (N² − 1) / 12.
    aperture = math.sqrt(12 * variances[-1] + apart[apart > 0].min() ** 2)
    metric = axes * aperture * np.sqrt(np.maximum(variances, 0) / variances[-1])
    manifold = PlaneWaves(2 * np.pi * centred, metric, math.radians(elevation))
    line, view = line_of(positions, elevation), WHOLE_TURN
    if line is not None:
        edge = math.degrees(math.asin(0.5 / max(line.pitch, 0.5)))
        view = line.broadside - edge, line.broadside + edge
    return Shape(manifold, 1 / aperture, line, view, elevation)


def steering_at(array: Array, angles: Any, centred: bool = True) -> tuple[Any, Any]:
    """Return the steering vectors and their slopes, for NumPy or JAX angles in radians.

    ``centred`` puts the zero of phase at the middle of the array, not at the origin.
    """
    manifold = array._shape.manifold
    if not centred and isinstance(manifold, PlaneWaves):
        manifold = manifold._replace(places=2 * np.pi * array.positions)
    return manifold.at(angles)


def steering_across(array: Array, angles: Any, scales: Any) -> tuple[Any, Any]:
    """Return the steering vectors at these multiples of the array's frequency, on a first axis.

    Also return the slopes of their logarithms at its own frequency, as sensors × sources × angles.
    """
    manifold, xp = array._shape.manifold, namespace([angles, scales])
    assert isinstance(manifold, PlaneWaves)
    towards, across, upward = directions_frame(angles, manifold.elevation)
    arcs = [across, upward] if angles.ndim == 2 else [xp.cos(manifold.elevation) * across]
    rates = 1j * xp.stack([manifold.places @ arc.T for arc in arcs], axis=-1)
    return xp.exp(1j * scales[:, None, None] * (manifold.places @ towards.T)), rates


def separations(array: Array, first: Floats, second: Floats) -> NDArray[np.float64]:
    """Return how many beamwidths lie between each of some angles and each of some others."""
    points = array._shape.manifold.in_beams(np.concatenate([first, second]))
    steps = points[: len(first), None] - points[len(first) :]
    return np.sqrt(np.vecdot(steps, steps))


def checked_angles(directions: ArrayLike, elevations: ArrayLike | None) -> Any:
    """Return a user's azimuths and elevations as angles."""
    xp = namespace([directions, elevations])
    azimuths = xp.atleast_1d(xp.asarray(directions, dtype=float))
    if azimuths.ndim != 1 or (elevations is not None and xp.ndim(xp.asarray(elevations)) > 1):
        raise InputError("Give the directions, and any elevations, as flat lists of degrees.")
    try:
        return joined(azimuths, elevations)
    except ValueError:
        raise InputError(
            f"There are {len(azimuths)} directions and {len(xp.asarray(elevations))} elevations. "
            "Give one elevation for each direction, or one for all."
        ) from None


def paired(array: Array, angles: Floats, like: Floats) -> NDArray[np.intp]:
    """Return the order that pairs some angles off with as many others."""
    if angles.ndim == 1:
        return angles.argsort()[like.argsort().argsort()]
    from scipy.optimize import linear_sum_assignment

    return linear_sum_assignment(separations(array, like, angles) ** 2)[1]


def pairing_gaps(array: Array, first: Floats, second: Floats) -> NDArray[np.float64]:
    """Pair off sets of directions, which lie along a first axis, and return each one's widest gap.

    ``second`` has a set for each of ``first``, or one for all. The gaps are in beamwidths.
    """
    if not first.size:
        return np.zeros(len(first))
    if first.ndim == 2:
        both = np.sort(np.concatenate([first, second]), axis=1)
    else:
        pairs = zip(first, np.broadcast_to(second, first.shape), strict=True)
        both = np.array([*(own[paired(array, own, like)] for own, like in pairs), *second])
    points = array._shape.manifold.in_beams(both.reshape(-1, *both.shape[2:]))
    points = points.reshape(*both.shape[:2], -1)
    steps = points[: len(first)] - points[len(first) :]
    return np.sqrt(np.vecdot(steps, steps).max(axis=1))
