"""A method's curve over angle."""

from typing import NamedTuple

from bayesdoa._arrays.angles import Floats


class Spectrum(NamedTuple):
    """A curve over angle. ``quantity`` is "power", "pseudo-spectrum" or "density" (per degree)."""

    angles: Floats
    values: Floats
    quantity: str
