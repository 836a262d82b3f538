"""A test for a mode that lies on a kink of the density, as under a Laplace prior."""

from collections.abc import Callable

import numpy as np

from bayesdoa._arrays.angles import Floats

_NEAR = 0.01  # standard deviations
_PROBES = 20


def least_gain(gradient_at: Callable[[Floats], Floats], point: Floats, root: Floats) -> float:
    """Return the least squared norm found among averages of the whitened gradients near a point.

    On a kink no gradient vanishes, but at a mode those on its two sides cancel (Goldstein 1977).
    """
    average = root.T @ gradient_at(point)
    for _ in range(_PROBES):
        downhill = -_NEAR * root @ average / (np.linalg.norm(average) + 1e-300)
        change = root.T @ gradient_at(point + downhill) - average
        average = average + change * np.clip(-average @ change / (change @ change + 1e-300), 0, 1)
    return float(average @ average)
