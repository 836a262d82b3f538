"""Two steps that every scan over angle takes."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


def energy(columns: NDArray[np.complexfloating]) -> Floats:
    """Return the squared norm of each column."""
    return (columns.real**2 + columns.imag**2).sum(axis=0)


def highest_peaks(values: Floats, count: int) -> NDArray[np.intp]:
    """Return the indices of the highest local maxima, or of all if there are fewer."""
    padded = np.concatenate([[-np.inf], values, [-np.inf]])
    found = np.flatnonzero((values >= padded[:-2]) & (values > padded[2:]))
    return found[np.argsort(-values[found])[:count]]
