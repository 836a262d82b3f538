"""Read directions off the cells of a grid."""

import numpy as np
from numpy.typing import NDArray

from bayesdoa._peaks import is_peak

Floats = NDArray[np.float64]


def read_directions(
    cells: Floats, step: float, power: Floats, offset: Floats, sources: int
) -> tuple[Floats, Floats]:
    """Return the ascending directions of the strongest sources, and their powers.

    A source between two cells shares its power with both, so each peak takes in its two
    neighbours, and its direction is their power-weighted mean. ``cells`` and ``step`` are in
    degrees, and ``offset`` is in cell widths.
    """
    power, angles = np.asarray(power), cells + step * np.asarray(offset)
    peak, cluster = is_peak(power), np.convolve(power, np.ones(3))[1:-1]
    # With too few peaks, the strongest of the other cells make up the number.
    chosen = np.lexsort((-np.where(peak, cluster, power), ~peak))[:sources]
    distance = np.abs(np.arange(len(cells)) - chosen[:, None])
    claim = np.where(np.isin(np.arange(len(cells)), chosen), distance == 0, distance == 1)
    claim = claim * power[chosen, None]
    share = power * claim / np.maximum(claim.sum(axis=0), 1e-300)
    total = share.sum(axis=1)
    mean = share @ angles / np.maximum(total, 1e-300)
    directions = np.clip(np.where(total > 0, mean, angles[chosen]), -90, 90)
    order = np.argsort(directions)
    return directions[order], total[order]
