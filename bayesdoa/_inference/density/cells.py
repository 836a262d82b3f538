"""Read directions off the cells of a grid."""

import numpy as np
from numpy.typing import NDArray

from bayesdoa._arrays.peaks import is_peak
from bayesdoa._arrays.sectors import Grid

Floats = NDArray[np.float64]

_TWIN_WORTH = 1 / 3  # Two default cells apart, this share of an atom lies outside the other.
_LEAST_TWIN = 0.1  # of its neighbour's power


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
