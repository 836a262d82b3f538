"""The sector that is searched, and the grid of cells that covers it."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayesdoa._arrays.base import Array, Sector
from bayesdoa._util.errors import MAX_CELLS, InputError, finite_number, positive_number


def check_sector(array: Array, sector: Any = None) -> Sector:
    """Check a sector in degrees. The default is all that is seen without aliasing."""
    if sector is None:
        return array.field_of_view
    if np.shape(sector) != (2,):
        raise InputError(f"The sector must be two angles such as (-60, 60), not {sector!r}.")
    low, high = (finite_number("Each end of the sector", end) for end in sector)
    if not -90 <= low < high <= 90:
        raise InputError(
            f"The sector {low:g}° to {high:g}° is not valid. Give the lower end first, and "
            "keep both within ±90° of broadside."
        )
    return low, high


def grid_cells(
    array: Array, sector: Sector, step: float | None = None
) -> tuple[NDArray[np.float64], float]:
    """Return the centres of the cells that cover a sector, and their width, in degrees."""
    low, high = sector
    if step is None:
        step = min(10 * array.beamwidth, 2.0, (high - low) / 4)
    step = positive_number("The grid step", step)
    if (high - low) / step >= MAX_CELLS:
        raise InputError(
            f"A step of {step:g}° over {low:g}° to {high:g}° is past the limit of {MAX_CELLS} "
            "grid cells. Narrow the sector, or widen the step."
        )
    first, last = math.floor(low / step + 0.5), math.ceil(high / step - 0.5)
    cells = np.arange(first, last + 1, dtype=np.float64) * step
    return cells[np.abs(cells) <= 90], step
