"""The one error that bad input raises, the size limits, and checks on plain numbers."""

import math
from numbers import Integral, Real

MAX_SENSORS = 1024
MAX_SOURCES = 64
MAX_TALKERS = 8  # on any array
MAX_CELLS = 20_000


class InputError(ValueError):
    """The data, a file or an option cannot be used. The message names the cause and the fix."""


def whole_number(name: str, value: object, least: int, most: int | None = None) -> int:
    """Return ``value`` as an int, if it is a whole number in the range."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InputError(f"{name} must be a whole number, not {value!r}.")
    number = int(value)
    if number < least:
        raise InputError(f"{name} must be at least {least}, not {number}.")
    if most is not None and number > most:
        raise InputError(f"{name} is {number}, above the limit of {most}.")
    return number


def finite_number(name: str, value: object) -> float:
    """Return ``value`` as a float, if it is a finite real number."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def positive_number(name: str, value: object) -> float:
    """Return ``value`` as a float, if it is finite and above zero."""
    number = finite_number(name, value)
    if number <= 0:
        raise InputError(f"{name} must be above zero, not {number:g}.")
    return number
