"""The uniform ring."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from bayesdoa._arrays.angles import Floats, frame
from bayesdoa._arrays.base import Array
from bayesdoa._util.errors import MAX_SENSORS, InputError, positive_number, whole_number


@dataclass(frozen=True, init=False)
class UCA(Array):
    """A uniform circular array about the origin, with element 0 on +x.

    Azimuth is measured from element 0, and grows towards element 1. So on a ring that is
    numbered clockwise, it is the compass bearing from element 0.

    Args:
        sensors: How many.
        spacing: The distance between neighbours, in wavelengths.
        radius: Instead, the ring's radius, in wavelengths.
    """

    sensors: int
    spacing: float

    def __init__(
        self, sensors: int, spacing: float | None = None, *, radius: float | None = None
    ) -> None:
        sensors = whole_number("The number of sensors on a ring", sensors, 3, MAX_SENSORS)
        if (spacing is None) == (radius is None):
            raise InputError("Give a ring either its spacing or its radius, in wavelengths.")
        if radius is not None:
            spacing = 2 * math.sin(math.pi / sensors) * positive_number("The radius", radius)
        object.__setattr__(self, "sensors", sensors)
        object.__setattr__(
            self, "spacing", positive_number("The spacing, in wavelengths,", spacing)
        )

    @property
    def radius(self) -> float:
        """In wavelengths."""
        return self.spacing / (2 * math.sin(math.pi / self.sensors))

    @property
    def positions(self) -> Floats:
        return self.radius * frame(2 * np.pi * np.arange(self.sensors) / self.sensors, 0.0)[0]
