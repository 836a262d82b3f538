"""The azimuths and elevations that are searched, and the grid of cells that covers them."""

from __future__ import annotations

import math
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bayesdoa._arrays.angles import Floats, Sector, in_turn, is_whole_turn, nearest_turn
from bayesdoa._arrays.base import Array, Shape, checked_angles, shape_from, shape_of, shares_places
from bayesdoa._arrays.line import ULA, as_line
from bayesdoa._arrays.measured import Measured
from bayesdoa._arrays.positions import dimensions, is_flat
from bayesdoa._util.errors import MAX_CELLS, MAX_SOURCES, InputError, finite_number, positive_number

_SLACK = 1e-6  # degrees


def check_sector(array: Array, sector: Any = None) -> Sector:
    """Check a sector in degrees. The default is all that is seen without aliasing."""
    if sector is None:
        return shape_of(array).field_of_view
    if np.shape(sector) != (2,):
        raise InputError(f"The sector must be two angles such as (-60, 60), not {sector!r}.")
    low, high = (finite_number("Each end of the sector", end) for end in sector)
    least, most = limits(array, (low, high))
    if not (low < high <= low + 360 and least - _SLACK <= low and high <= most + _SLACK):
        if math.isinf(most):
            rule = "span at most 360°. To pass through 180°, write it as in (150, 210)"
        elif isinstance(array, Measured):
            rule = f"keep both within the table, {least:g}° to {most:g}°"
        else:
            side = "" if isinstance(array, ULA) else f", which is at {(least + most) / 2:g}°"
            rule = f"keep both within ±90° of broadside{side}"
        raise InputError(
            f"The sector {low:g}° to {high:g}° is not valid. Give the lower end first, and {rule}."
        )
    return low, high


def limits(array: Array, sector: Sector) -> Sector:
    """Return the azimuths that a source in this sector cannot pass: a line's ends, or a table's."""
    shape, middle = shape_of(array), (sector[0] + sector[1]) / 2
    if shape.line is not None:
        front = shape.line.broadside
        front += 0 if isinstance(array, ULA) else 180 * round((middle - front) / 180)
        return front - 90, front + 90
    if is_whole_turn(view := shape.field_of_view):
        return -math.inf, math.inf
    low, high = np.add(view, nearest_turn(np.mean(view), middle) - np.mean(view))
    return float(low), float(high)


def check_directions(
    array: Array, directions: ArrayLike, elevations: ArrayLike | None, sector: Sector
) -> tuple[Floats, Floats | None]:
    """Check sources that a user places. Return their azimuths, in this turn, and elevations."""
    checked_angles(directions, elevations)
    around, (low, high) = np.atleast_1d(np.array(directions, float)), limits(array, sector)
    if math.isinf(low) and np.isfinite(around).all():
        around = in_turn(around, sector)
    if around.size > MAX_SOURCES or not np.all(
        (low <= around) & (around <= high) & np.isfinite(around)
    ):
        where = (
            "finite"
            if math.isinf(low)
            else "within ±90°"
            if low == -90
            else f"from {low:g}° to {high:g}°"
        )
        raise InputError(f"The directions must be a list of up to {MAX_SOURCES}, each {where}.")
    if elevations is None:
        return around, None
    if not np.all(np.abs(up := np.asarray(elevations, float) + 0 * around) <= 90):
        raise InputError("The elevations must be within ±90°.")
    return around, up


def check_elevation(array: Array, given: Any) -> Sector | None:
    """Return the range of elevations in degrees. Its ends are equal if the elevation is known.

    By default it is estimated on an array that has height. On others it is None, and taken as 0.
    """
    is_table = isinstance(array, Measured)
    if given is None:
        return (-90.0, 90.0) if not is_table and _has_height(array) else None
    if is_table:
        raise InputError("A measured array's table has azimuths alone. Leave the elevation out.")
    if np.shape(given) not in ((), (1,), (2,)):
        raise InputError(
            f"The elevation must be a number, or a range as in (0, 90), not {given!r}."
        )
    low, high = (finite_number("The elevation", end) for end in np.broadcast_to(given, 2).tolist())
    if not -90 <= low <= high <= 90 or abs(low + high) == 180:
        raise InputError(
            f"The elevation {low:g}° to {high:g}° is not valid. Give the lower end first, and keep "
            "within ±90°. A source that is known to be straight overhead has no azimuth to find."
        )
    if shares_places(array):  # Their patterns may tell what their places cannot.
        return low, high
    if low < high and dimensions(array.positions) < 2:
        raise InputError(
            "A line sees only one angle, so it cannot estimate elevation too. Give the elevation "
            "as one number, or leave it out."
        )
    if low < 0 < high and is_flat(array.positions):
        raise InputError(
            "A flat array cannot tell a source above it from one below. Give elevations on one "
            "side, such as (0, 90)."
        )
    return low, high


@lru_cache(maxsize=16)
def _has_height(array: Array) -> bool:
    return not is_flat(array.positions) and dimensions(array.positions) > 1


def estimated(elevation: Sector | None) -> Sector | None:
    """Return the range of elevations if it is one to search, and None if the elevation is fixed."""
    return elevation if elevation is not None and elevation[0] < elevation[1] else None


@lru_cache(maxsize=16)
def as_searched(array: Array, elevation: Sector | None) -> Array:
    """Return the array as the methods take it.

    A known elevation becomes that of its steering vectors, a uniform line gets its fast paths,
    and a table is scaled to unit power.
    """
    if isinstance(array, Measured):
        size = math.sqrt(np.mean(np.abs(array.response) ** 2))
        return array if math.isclose(size, 1) else Measured(array.response / size, array.angles)
    if elevation is not None and elevation[0] == elevation[1] != 0:
        return _Raised(array, elevation[0])
    if isinstance(array, ULA) or shares_places(array):
        return array
    return as_line(array.positions) or array


class _Raised(Array):
    """An array whose sources are all at one known elevation."""

    def __init__(self, array: Array, elevation: float) -> None:
        self._positions, self.sensors, self._elevation = array.positions, array.sensors, elevation

    @cached_property
    def _key(self) -> Any:
        return self.positions.tobytes(), self._elevation

    @cached_property
    def _shape(self) -> Shape:
        return shape_from(self.positions, self._elevation)


class Grid(NamedTuple):
    """Cells that cover a sector, in degrees."""

    cells: Floats  # their centres
    step: float  # their width
    limits: Sector  # as `limits` gives them

    @property
    def angles(self) -> Floats:
        """The centres in radians."""
        return np.deg2rad(self.cells)


def grid_cells(array: Array, sector: Sector, step: float | None = None) -> Grid:
    """Return the grid for a sector. The default step follows the beamwidth."""
    low, high = sector
    if step is None:
        step = min(10 * shape_of(array).beamwidth, 2.0, (high - low) / 4)
    step = positive_number("The grid step", step)
    if (high - low) / step >= MAX_CELLS:
        raise InputError(
            f"A step of {step:g}° over {low:g}° to {high:g}° is past the limit of {MAX_CELLS} "
            "grid cells. Narrow the sector, or widen the step."
        )
    first, last = math.floor(low / step + 0.5), math.ceil(high / step - 0.5)
    cells, (least, most) = np.arange(first, last + 1.0) * step, limits(array, sector)
    kept = (least <= cells) & (cells <= most) & (cells < cells[0] + 360 - _SLACK)
    return Grid(cells[kept], step, (least, most))
