"""NumPyro's circular distributions are in radians, and our angles are in degrees."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from bayesdoa._util.deferred import dist
from bayesdoa._util.errors import InputError


def inner(distribution: Any) -> Any:
    """Return a distribution as it was before any `expand` or `to_event`."""
    while isinstance(distribution, dist.ExpandedDistribution | dist.Independent):
        distribution = distribution.base_dist
    return distribution


def is_circular(distribution: Any) -> bool:
    """Tell a distribution over angles in radians, such as `VonMises`."""
    if not isinstance(distribution, dist.Distribution):
        return False
    return inner(distribution).support is dist.constraints.circular


def in_degrees(prior: Any) -> Any:
    """Return a prior on an angle, with any circular distribution that it gives put into degrees."""
    if not isinstance(prior, dist.Distribution):
        return lambda shape: _converted(prior(shape))
    return _converted(prior)


def _converted(given: Any) -> Any:
    if not is_circular(given):
        return given
    return dist.TransformedDistribution(given, dist.transforms.AffineTransform(0.0, 180 / math.pi))


def check_radians(name: str, prior: Any) -> None:
    """Refuse a circular prior whose mean can only be meant as degrees."""
    if prior is None or not is_circular(prior):
        return
    if (mean := np.abs(getattr(inner(prior), "loc", 0.0)).max()) > 2 * math.pi:
        raise InputError(
            f"The circular prior on {name} has a mean of {mean:g}, but NumPyro takes that in "
            "radians. Write it as in dist.VonMises(np.deg2rad(30), np.deg2rad(5) ** -2)."
        )
