"""Read directions off the cells of a grid."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from bayesdoa._arrays.angles import Floats, azimuths, mean_angles, moved
from bayesdoa._arrays.base import steering_at
from bayesdoa._arrays.peaks import is_peak
from bayesdoa._arrays.scan import clipped
from bayesdoa._arrays.sectors import Grid
from bayesdoa._arrays.sky_grid import SkyGrid, cells_apart

if TYPE_CHECKING:
    from bayesdoa._inference.density.target import Target

_TWIN_WORTH = 1 / 3  # Two default cells apart, this share of an atom lies outside the other.
_LEAST_TWIN = 0.1  # of its neighbour's power
_AROUND = 1.6  # cell widths: on the sky, this reaches the cells that touch one
_EMPTY = 2.0  # cell widths from the nearest source


def read_angles(
    grid: Grid | SkyGrid, power: Floats, offset: Floats, sources: int, gain: Any = 1.0
) -> tuple[Floats, Floats]:
    """Return the angles of the strongest sources by ascending azimuth, and their powers."""
    if isinstance(grid, Grid):
        directions, powers = read_directions(grid, power, offset, sources, gain)
        return np.deg2rad(directions), powers
    places = moved(grid.angles, np.deg2rad(grid.step) * np.asarray(offset))
    left, angles, powers = np.array(power), np.zeros((sources, 2)), np.zeros(sources)
    for source in range(sources):  # The cell that is heard most takes in those around it.
        top = (left * gain).argmax()
        own = np.flatnonzero(cells_apart(grid, grid.angles[[top]])[0] < _AROUND)
        angles[source] = mean_angles(places[own, None], left[own] + 1e-300)[0]
        powers[source], left[own] = left[own].sum(), 0.0
    angles = clipped(angles, grid.sector, grid.sky)
    order = np.argsort(azimuths(angles))
    return angles[order], powers[order]


def cell_gains(target: Target, coupling: Any) -> Floats:
    """Return the power that a unit source in each cell puts on a sensor."""
    mixing = coupling if target.response is None else target.response @ coupling
    return np.mean(np.abs(mixing @ steering_at(target.array, target.grid.angles)[0]) ** 2, axis=0)


def soaked_noise(target: Target, coupling: Any, angles: Floats, power: Floats) -> Any:
    """Return the part of the noise that the empty cells hold, which 1/α alone leaves out."""
    is_empty = cells_apart(target.grid, angles).min(axis=0, initial=np.inf) >= _EMPTY
    return power @ (is_empty * cell_gains(target, coupling))


def read_directions(
    grid: Grid,
    power: Floats,
    offset: Floats,
    sources: int,
    gain: Floats | float = 1.0,
) -> tuple[Floats, Floats]:
    """Return the ascending directions of the strongest sources, and their powers.

    A source between two cells shares its power with both, so each peak takes in its two
    neighbours, and its direction is their power-weighted mean. ``offset`` is in cell
    widths. ``gain`` is the array's power gain at each cell.
    Peaks rank by the power that arrives, since a cell in a null of the coupling can hold much
    power and explain nothing.
    """
    power, angles = np.asarray(power), grid.cells + grid.step * np.asarray(offset)
    received = power * gain
    peak, cluster = is_peak(received), np.convolve(received, np.ones(3))[1:-1]
    # In noise a source can split into two peaks, two cells apart. The weaker is then its twin.
    peaks = np.pad(peak * cluster, 2)
    beside = np.maximum(peaks[:-4], peaks[4:])
    twin = peak & (cluster < beside) & (cluster > _LEAST_TWIN * beside)
    rank = np.where(peak, np.where(twin, _TWIN_WORTH, 1.0) * cluster, received)
    # With too few peaks, the strongest of the other cells make up the number.
    chosen = np.lexsort((-rank, ~peak))[:sources]
    distance = np.abs(np.arange(len(angles)) - chosen[:, None])
    spare = (distance == 1) | (twin & (distance == 2))
    claim = np.where((distance == 0).any(axis=0), distance == 0, spare)
    claim = claim * power[chosen, None]
    share = power * claim / np.maximum(claim.sum(axis=0), 1e-300)
    total = share.sum(axis=1)
    mean = share @ angles / np.maximum(total, 1e-300)
    directions = np.clip(np.where(total > 0, mean, angles[chosen]), *grid.limits)
    order = np.argsort(directions)
    return directions[order], total[order]
