"""Checks of a table of positions, and the symmetries that it has."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bayesdoa._arrays.angles import Floats
from bayesdoa._util.errors import MAX_SENSORS, InputError

SPEED_OF_LIGHT = 299_792_458.0

_STRAY = 0.01  # wavelengths: an element this far out of place is under 4° out of phase
_WIDEST_GAP, _LEAST_SIZE = 100.0, 1e-3  # wavelengths


class Line(NamedTuple):
    """A line of elements. It cannot tell a direction from its mirror image behind it."""

    broadside: float  # the azimuth, in degrees, that is square to it and nearest to +x
    pitch: float  # wavelengths between the points of a lattice that holds them all; or else 0


def check_positions(given: ArrayLike, unit: str) -> Floats:
    """Return positions as sensors × 3, which cannot be written to."""
    try:
        table = np.array(given)
    except ValueError:
        table = np.array(None)
    if table.dtype.kind not in "iuf" or not np.isfinite(table).all():
        raise InputError(f"The positions must be a table of finite real numbers, in {unit}.")
    if table.ndim != 2 or table.shape[1] not in (2, 3):
        transposed = table.ndim == 2 and len(table) in (2, 3) and table.shape[1] > 3
        fix = "Transpose them." if transposed else "For a line along y, give rows of (0, y)."
        raise InputError(
            f"The positions have shape {table.shape}, but they must have a row of (x, y) or "
            f"(x, y, z) for each sensor. {fix}"
        )
    if not 2 <= len(table) <= MAX_SENSORS:
        raise InputError(f"There are {len(table)} positions. Give from 2 to {MAX_SENSORS}.")
    positions = np.pad(table.astype(float), ((0, 0), (0, 3 - table.shape[1]))) + 0.0
    apart = distances(positions)
    positions = positions[np.argmax(apart <= 1e-6 * apart.max(), axis=1)]  # All but equal is equal.
    if np.ptp(positions[:, :2], axis=0).max() < 1e-6 * apart.max():
        raise InputError(
            "The sensors lie on a vertical line, which sees no azimuth. Lay the line along y: its "
            "angle from broadside is then the elevation."
        )
    if unit == "wavelengths":
        check_size(positions, "Give them in wavelengths, or use metres with a frequency")
    positions.flags.writeable = False
    return positions


def check_size(positions: Floats, fix: str) -> None:
    """Refuse positions, in wavelengths, that no array has."""
    if not (apart := distances(positions)).any():
        return
    if (nearest := apart[apart > 0].min()) > _WIDEST_GAP or apart.max() < _LEAST_SIZE:
        raise InputError(
            f"The nearest sensors are {nearest:.3g} wavelengths apart, so the positions look to be "
            f"in the wrong unit. {fix}."
        )


def same_places(positions: Floats) -> list[list[int]]:
    """Return the pairs of elements that are at one place."""
    return np.argwhere(np.triu(distances(positions) == 0, 1)).tolist()


def distances(positions: Floats) -> Floats:
    """Return the distance between each pair of elements."""
    return np.linalg.norm(positions[:, None] - positions, axis=-1)


def dimensions(points: Floats) -> int:
    """Return 1 for points on a line, 2 for points on a plane, and otherwise 3."""
    spreads = np.linalg.svd(points - points.mean(axis=0), compute_uv=False) / len(points) ** 0.5
    return int(np.sum(spreads > min(_STRAY, 0.02 * spreads[0])))


def is_flat(positions: Floats) -> bool:
    """Tell whether the array lies in x and y."""
    return bool(positions[:, 2].std() <= min(_STRAY, 0.02 * positions[:, :2].std(axis=0).max()))


def plane_normal(positions: Floats) -> Floats | None:
    """Return the unit vector that is square to the array, if it lies in one plane and no line."""
    if dimensions(positions) != 2:
        return None
    return np.linalg.svd(positions - positions.mean(axis=0), full_matrices=False)[2][2]


def line_of(positions: Floats, elevation: float = 0.0) -> Line | None:
    """Return the line that the elements make when seen from above, if they make one."""
    plan = positions[:, :2] - positions[:, :2].mean(axis=0)
    if dimensions(plan) != 1:
        return None
    along = np.linalg.svd(plan, full_matrices=False)[2][0]
    broadside = round(math.degrees(math.atan2(-along[0], along[1])), 9)
    broadside -= 180 * math.ceil(broadside / 180 - 0.5)
    return Line(broadside + 0.0, _pitch(plan @ along) * math.cos(math.radians(elevation)))


def _pitch(places: Floats) -> float:
    """Return the widest step of a lattice that holds these places, if it is not very fine."""
    offsets = np.sort(places) - places.min()
    gaps = np.diff(offsets)
    least = gaps[gaps > min(_STRAY, gaps.max() / 2)].min()
    for parts in range(1, 2 + int(least / 0.2)):
        steps = np.concatenate([[0], np.cumsum(np.round(gaps * parts / least))])
        pitch = float(steps @ offsets / (steps @ steps))
        if np.abs(offsets - pitch * steps).max() < min(_STRAY, 0.02 * pitch):
            return round(pitch, 12)
    return 0.0


def diffuse_coherence(positions: Floats, scales: Floats) -> Floats:
    """Return that of a field from all round, at some multiples of the positions' frequency."""
    return np.sinc(2 * scales[:, None, None] * distances(positions))
