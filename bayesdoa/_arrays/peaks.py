"""The steps that every scan over angle takes."""

import numpy as np
from numpy.typing import NDArray

from bayesdoa._arrays.angles import Floats


def energy(columns: NDArray[np.complexfloating], axis: int = 0) -> Floats:
    """Return the squared norm of each column, or of each vector along another axis."""
    return (columns.real**2 + columns.imag**2).sum(axis=axis)


def is_peak(values: Floats) -> NDArray[np.bool_]:
    """Mark the maxima along the last axis. An end can be one, and a plateau's last point is one."""
    rises = values[..., 1:] >= values[..., :-1]
    peaks = values > -np.inf
    peaks[..., 1:] &= rises
    peaks[..., :-1] &= values[..., :-1] > values[..., 1:]
    return peaks
