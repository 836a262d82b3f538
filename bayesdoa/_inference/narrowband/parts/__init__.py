"""The built-in parts in NumPy: each one's effect on the covariance, and its derivative.

The covariance is Σ = B Bᴴ + Q. The parts act in turn on a stack of *waves*, whose first item is B
and whose later ones are its derivatives by each unknown so far. Every part is linear in the waves
that it is handed, so it treats the whole stack alike, and adds the derivatives by its own unknowns.
The noise Q is built in the same way.

A part's unknowns are its NumPyro sites, laid flat, and as logarithms where they are positive.
`_model/` holds the definitions, and a test checks each part here against them by autodiff.
"""

from collections.abc import Iterable

from bayesdoa._inference.narrowband.parts.base import Noise, Part, Sizes
from bayesdoa._inference.narrowband.parts.noise import (
    DiffuseField,
    NearbyNoise,
    NoiseCorrelation,
    NoiseLevels,
    NoiseVariance,
)
from bayesdoa._inference.narrowband.parts.waves import (
    CalibrationErrors,
    ChannelLevels,
    Cluster,
    Correlation,
    Coupling,
    Gains,
    PatternErrors,
    Powers,
    Response,
    plane_waves,
)

__all__ = [
    "CalibrationErrors",
    "ChannelLevels",
    "Cluster",
    "Correlation",
    "Coupling",
    "DiffuseField",
    "Gains",
    "NearbyNoise",
    "Noise",
    "NoiseCorrelation",
    "NoiseLevels",
    "NoiseVariance",
    "Part",
    "PatternErrors",
    "Powers",
    "Response",
    "Sizes",
    "in_order",
    "plane_waves",
]

_ORDER = (
    Cluster,
    Powers,
    PatternErrors,
    CalibrationErrors,
    Correlation,
    Coupling,
    Gains,
    Response,
    ChannelLevels,
    NoiseVariance,
    NoiseLevels,
    NoiseCorrelation,
    NearbyNoise,
    DiffuseField,
)


def in_order(parts: Iterable[Part]) -> list[Part]:
    """Return some parts in the order in which they act."""
    return sorted(parts, key=lambda part: _ORDER.index(type(part)))
