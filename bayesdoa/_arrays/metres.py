"""An array whose positions are in metres, so that its size in wavelengths follows the frequency."""

from __future__ import annotations

from functools import cached_property
from typing import Any

from numpy.typing import ArrayLike

from bayesdoa._arrays.angles import Floats
from bayesdoa._arrays.base import Array
from bayesdoa._arrays.positions import SPEED_OF_LIGHT, check_positions, check_size, distances
from bayesdoa._util.errors import InputError, positive_number

SPEED_OF_SOUND = 343.0  # metres a second, in air at 20 °C
HIGHEST_SOUND = 250e3  # Hz


class InMetres(Array):
    """What `Array.in_metres` returns."""

    def __init__(self, positions: ArrayLike, frequency: float | None, speed: float) -> None:
        self.metres = check_positions(positions, "metres")
        self.sensors, self.speed = len(self.metres), positive_number("The speed", speed)
        self.frequency = None if frequency is None else positive_number("The frequency", frequency)
        if frequency is not None:
            check_size(
                self.positions,
                f"Give metres, and check the frequency of {frequency:g} Hz and the speed of "
                f"{speed:g} m/s",
            )

    @property
    def positions(self) -> Floats:
        if self.frequency is None:
            raise InputError(
                "The positions are in metres, and the data does not state its frequency. Pass "
                "frequency= to bd.Array.in_metres, or --frequency, in Hz."
            )
        return self.metres * (self.frequency / self.speed)

    def __repr__(self) -> str:
        at = "" if self.frequency is None else f", at {self.frequency:g} Hz"
        return f"Array({self.sensors} sensors, {distances(self.metres).max():.3g} m across{at})"

    @cached_property
    def _key(self) -> Any:
        return self.metres.tobytes(), self.frequency, self.speed


def tuned(array: Array, frequency: float | None) -> Array:
    """Give the data's frequency to an array in metres that has none."""
    if isinstance(array, InMetres) and array.frequency is None and frequency is not None:
        return InMetres(array.metres, frequency, array.speed)
    return array


def for_sound(array: InMetres, highest: float) -> InMetres:
    """Take the waves for sound in air, if as light they would be a hundred arrays long."""
    is_lost = highest * distances(array.metres).max() < 0.01 * array.speed
    if array.speed == SPEED_OF_LIGHT and highest <= HIGHEST_SOUND and is_lost:
        return InMetres(array.metres, None, SPEED_OF_SOUND)
    return array
