"""Angles on the circle and on the sphere.

Inside the package, the *angles* of K sources are in radians. They have shape (K,) if they are
azimuths alone, and (K, 2) if each row is an azimuth and an elevation. Users see degrees.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Sector = tuple[float, float]  # degrees

WHOLE_TURN = (-180.0, 180.0)


def is_whole_turn(sector: Sector) -> bool:
    """Tell whether a sector's two ends are one direction, its *seam*."""
    return sector[1] - sector[0] > 360 - 1e-9


def nearest_turn(degrees: ArrayLike, to: ArrayLike) -> Floats:
    """Add whole turns to angles, to bring each within (−180°, 180°] of ``to``."""
    angles = np.asarray(degrees, float)
    return angles + 360 * np.floor((np.asarray(to) + 180 - angles) / 360)


def in_turn(degrees: ArrayLike, sector: Sector) -> Floats:
    """Return azimuths as this sector counts them: in (−180°, 180°], or in [0°, 360°)."""
    middle = (sector[0] + sector[1]) / 2
    if sector[0] < 0:
        return nearest_turn(degrees, middle)
    return 0.0 - nearest_turn(-np.asarray(degrees, float), -middle)


def cyclic_order(ascending: Floats, like: Floats) -> NDArray[np.intp]:
    """Return the rotation of a list of azimuths that pairs it best with another, round a circle."""
    index = np.arange(len(like))
    orders = (index[:, None] + index) % max(len(like), 1)
    gaps = nearest_turn(ascending[orders] - like, 0)
    return orders[(gaps**2).sum(axis=1).argmin()] if len(like) else index


def azimuths(angles: Any) -> Any:
    """Return the azimuths alone."""
    return angles if angles.ndim == 1 else angles[:, 0]


def joined(directions: Any, elevations: Any = None) -> Any:
    """Return the angles for azimuths, and perhaps elevations, in degrees."""
    xp = namespace([directions, elevations])
    if elevations is None:
        return xp.deg2rad(xp.asarray(directions))
    both = xp.broadcast_arrays(xp.asarray(directions), xp.asarray(elevations))
    return xp.deg2rad(xp.stack(both, axis=-1))


def as_sites(angles: Floats) -> dict[str, Floats]:
    """Return angles as the NumPyro sites "direction" and, if they have it, "elevation"."""
    degrees = np.rad2deg(angles)
    if angles.ndim == 1:
        return {"direction": degrees}
    return {"direction": degrees[:, 0], "elevation": degrees[:, 1]}


def from_sites(sites: Mapping[str, Any]) -> Floats:
    """Undo `as_sites`."""
    return joined(sites.get("direction", np.zeros(0)), sites.get("elevation"))


def frame(azimuth: Any, elevation: Any) -> tuple[Any, Any, Any]:
    """Return the unit vector u towards a direction, and those of growing azimuth and elevation.

    Each has x, y and z on a new last axis.
    """
    xp = namespace([azimuth, elevation])
    cos, sin, zero = xp.cos(azimuth), xp.sin(azimuth), xp.zeros_like(azimuth)
    level, up = xp.cos(elevation) + zero, xp.sin(elevation) + zero
    return (
        xp.stack([level * cos, level * sin, up], axis=-1),
        xp.stack([-sin, cos, zero], axis=-1),
        xp.stack([-up * cos, -up * sin, level], axis=-1),
    )


def directions_frame(angles: Any, elevation: Any) -> tuple[Any, Any, Any]:
    """Return `frame` for some angles. ``elevation`` serves those that are azimuths alone."""
    return frame(angles, elevation) if angles.ndim == 1 else frame(*angles.T)


def angles_of(vectors: Any, near: Any = 0.0) -> Any:
    """Return the azimuth, within half a turn of ``near``, and the elevation of each vector."""
    xp, (x, y, z) = namespace(vectors), (vectors[..., axis] for axis in range(3))
    cos, sin = xp.cos(near), xp.sin(near)
    azimuth = near + xp.arctan2(y * cos - x * sin, x * cos + y * sin)
    return xp.stack([azimuth, xp.arctan2(z, xp.hypot(x, y))], axis=-1)


def mean_angles(angles: Floats, weights: Floats) -> Floats:
    """Average along the first axis, whose items are angles. With elevation, do so on the sphere."""
    if angles.ndim == 2:
        return weights @ angles / weights.sum()
    towards = frame(angles[..., 0], angles[..., 1])[0]
    return angles_of(np.tensordot(weights, towards, 1), angles[0, :, 0])


def in_order(angles: Floats) -> Floats:
    """Return angles by ascending azimuth."""
    return angles[np.argsort(azimuths(angles))]


def moved(angles: Any, step: Any) -> Any:
    """Take a step. With elevation it is two arcs on the sphere, so the zenith is like any place."""
    if angles.ndim == 1:
        return angles + step
    towards, across, upward = frame(angles[:, 0], angles[:, 1])
    return angles_of(towards + step[:, :1] * across + step[:, 1:] * upward, angles[:, 0])


def namespace(values: Any) -> Any:
    """Return `jax.numpy` for a JAX array or a list that holds one, and otherwise NumPy."""
    if type(values) is np.ndarray:
        return np
    if isinstance(values, (list, tuple)):
        for each in values:
            if type(each) is not np.ndarray and (xp := namespace(each)) is not np:
                return xp
        return np
    return values.__array_namespace__() if type(values).__module__.startswith("jax") else np
