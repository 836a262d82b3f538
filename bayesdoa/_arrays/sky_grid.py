"""A grid of cells over azimuth and elevation, and what it shares with the grid over azimuth alone.

A place in a cell is an *offset* from its centre, in cell widths. On the sky an offset has two
entries, which are arcs across and upward, so the cells near the zenith are like any others.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayesdoa._arrays.angles import Floats, Sector, frame, moved
from bayesdoa._arrays.base import Array, shape_of
from bayesdoa._arrays.scan import sky_rings
from bayesdoa._arrays.sectors import Grid, grid_cells
from bayesdoa._util.errors import MAX_CELLS, InputError

_WIDEST = 5.0  # degrees, by default


class SkyGrid(NamedTuple):
    """Rings of cells that have about one area."""

    angles: Floats  # of their centres, in radians
    step: float  # their width, in degrees
    sector: Sector
    sky: Sector


@lru_cache(maxsize=16)
def grid_of(array: Array, sector: Sector, sky: Sector | None, step: float | None) -> Grid | SkyGrid:
    """Return the grid for a region. The default step follows the beamwidth."""
    if sky is None:
        return grid_cells(array, sector, step)
    step = step or min(10 * shape_of(array).beamwidth, _WIDEST, (sky[1] - sky[0]) / 2)
    area = math.radians(sector[1] - sector[0]) * np.ptp(np.sin(np.deg2rad(sky)))
    if area / math.radians(step) ** 2 >= MAX_CELLS:
        raise InputError(
            f"A step of {step:.2g}° over this much sky is past the limit of {MAX_CELLS} grid "
            "cells. Narrow the sector or the elevations, or widen the step."
        )
    return SkyGrid(sky_rings(sector, sky, math.radians(step)), step, sector, sky)


def cells_apart(grid: Grid | SkyGrid, angles: Floats) -> Floats:
    """Return how many cell widths lie between each of some angles and each cell's centre."""
    if angles.ndim == 1:
        arcs = np.abs(angles[:, None] - grid.angles)
    else:
        arcs = np.arccos((frame(*angles.T)[0] @ frame(*grid.angles.T)[0].T).clip(-1, 1))
    return arcs / math.radians(grid.step)


def borders(grid: Grid | SkyGrid) -> tuple[NDArray[np.intp], Floats]:
    """Return the cell beyond each side of each cell, and what an offset gains by crossing into it.

    The sides are the lower and the upper of each axis in turn. At an edge, that cell is itself.
    """
    cells = np.arange(len(grid.angles))
    if isinstance(grid, Grid):
        beyond = np.clip(cells[:, None] + np.array([-1, 1]), 0, cells[-1])
        return beyond, (cells[:, None] - beyond)[..., None].astype(float)
    from scipy.spatial import KDTree

    towards, across, upward = frame(*grid.angles.T)
    width, tree = math.radians(grid.step), KDTree(towards)
    sides = width * np.array([[-1.0, 0], [1, 0], [0, -1], [0, 1]])
    past = [moved(grid.angles, np.tile(side, (len(cells), 1))) for side in sides]
    beyond = np.stack([tree.query(frame(*each.T)[0])[1] for each in past], axis=1)
    shifts = [np.vecdot(towards[:, None], axis[beyond]) for axis in (across, upward)]
    return beyond, np.stack(shifts, axis=-1) / width
