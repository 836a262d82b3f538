"""The steps that every scan over angle takes."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


def energy(columns: NDArray[np.complexfloating]) -> Floats:
    """Return the squared norm of each column."""
    return (columns.real**2 + columns.imag**2).sum(axis=0)


def is_peak(values: Floats) -> NDArray[np.bool_]:
    """Mark the local maxima. An end can be one, and a plateau has one, at its last point."""
    padded = np.concatenate([[-np.inf], values, [-np.inf]])
    return (values >= padded[:-2]) & (values > padded[2:])
