"""The options of `load`, checked before any file is opened."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass, fields
from itertools import islice
from typing import Any

import numpy as np

from bayesdoa._util.errors import MAX_SENSORS, InputError, positive_number, whole_number

# Each type of raw sample, and the other names that it has as a suffix or after --raw.
_RAW_TYPES = {
    "cf32": ("fc32", "cfile"),
    "cf64": ("fc64",),
    "ci32": ("cs32", "sc32"),
    "ci16": ("cs16", "sc16"),
    "ci8": ("cs8", "sc8"),
    "cu8": (),
    "rf32": (),
    "ri32": (),
    "ri16": (),
}
RAW_NAMES = {name: kind for kind, others in _RAW_TYPES.items() for name in (kind, *others)}
CHOICES: dict[str, tuple[Any, ...]] = {
    "iq": ("pairs", "halves", "row-pairs", "row-halves"),
    "decimal": ("point", "comma"),
    "raw": tuple(_RAW_TYPES),
}
_WHOLE = {
    "sensors": (2, MAX_SENSORS),
    "start": (0,),
    "stop": (1,),
    "covariance": (1,),
    "sensor_axis": (-64,),
    "frame_axis": (-64,),
    "frequency_axis": (-64,),
}
_POSITIVE = ("spacing", "spacing_metres", "frequency", "sample_rate", "speed")
_GEOMETRIES = ("spacing", "spacing_metres", "positions", "positions_metres", "response")


@dataclass(frozen=True)
class Options:
    """What the caller said about a file. `load` describes each field."""

    spacing: float | None = None
    spacing_metres: float | None = None
    frequency: float | None = None
    sensors: int | None = None
    channels: tuple[int, ...] | None = None
    flip: bool = False
    start: int | None = None
    stop: int | None = None
    sample_rate: float | None = None
    variable: str | None = None
    sensor_axis: int | None = None
    frame_axis: int | None = None
    iq: str | None = None
    decimal: str | None = None
    raw: str | None = None
    covariance: int | None = None
    ring: bool = False
    positions: Any = None
    positions_metres: Any = None
    response: Any = None
    speed: float | None = None
    frequency_axis: int | None = None
    frequencies: Any = None
    mirror: bool = False

    @staticmethod
    def checked(**given: Any) -> Options:
        """Return the options, or refuse one that no file could make sense of."""
        options = Options(**{k: _checked(k, v) for k, v in given.items() if v is not None})
        if options.spacing is not None and options.spacing_metres is not None:
            raise InputError("Give --spacing, in wavelengths, or --spacing-metres, but not both.")
        if len(both := [flag(name) for name in _GEOMETRIES if given.get(name) is not None]) > 1:
            raise InputError(f"{both[0]} and {both[1]} each give the geometry. Leave one out.")
        if options.ring and options.spacing is None and options.spacing_metres is None:
            raise InputError(
                "--ring needs the distance between neighbours. Add --spacing or --spacing-metres."
            )
        if (options.frequency_axis is None) != (options.frequencies is None):
            raise InputError("--frequency-axis and --frequencies go together. Give both.")
        if options.frequency_axis is not None:
            others = ("frame_axis", "frequency", "start", "stop", "sample_rate", "covariance")
            options.refuse(others, "an array with an axis of frequency")
        if options.covariance is not None:
            of_samples = ("start", "stop", "sensor_axis", "frame_axis", "sample_rate")
            options.refuse(of_samples, "a covariance")
        return options

    def refuse(self, names: Iterable[str], what: str) -> None:
        """Refuse options that would have no effect on this input."""
        for name in names:
            if getattr(self, name) is not None:
                raise InputError(f"{flag(name)} does not apply to {what}. Leave it out.")


NAMES = tuple(field.name for field in fields(Options))


def flag(name: str) -> str:
    """Return the command's spelling of a keyword."""
    return "--" + name.replace("_", "-")


def with_keywords(message: str) -> str:
    """Add, to a message that names flags, the keywords that they are in Python."""
    named = [f"{name}=" for name in NAMES if re.search(rf"{flag(name)}(?![\w-])", message)]
    return f"{message} (In Python: {', '.join(named)}.)" if named else message


def _checked(name: str, value: Any) -> Any:
    if name in _POSITIVE:
        return positive_number(flag(name), value)
    if name in _WHOLE:
        return whole_number(flag(name), value, *_WHOLE[name])
    if name == "channels":
        return _channels(value)
    if name in ("flip", "ring", "mirror") and not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    if name == "variable" and not isinstance(value, str):
        raise InputError(f"--variable must be a name, not {value!r}.")
    if name == "raw" and isinstance(value, str):
        value = RAW_NAMES.get(value.lower().removesuffix("_le"), value)
    if name in CHOICES and value not in CHOICES[name]:
        choices = ", ".join(map(str, CHOICES[name]))
        raise InputError(f"{flag(name)} must be one of {choices}, not {value!r}.")
    return value


def _channels(given: Any) -> tuple[int, ...]:
    if isinstance(given, str):
        given = (channel for part in given.split(",") for channel in _run(part))
    elif not np.iterable(given):
        raise InputError(f"--channels must be a list such as [0, 1, 2], not {given!r}.")
    channels = tuple(whole_number("A channel", c, 0) for c in islice(given, MAX_SENSORS + 1))
    if not 2 <= len(channels) <= MAX_SENSORS:
        raise InputError(f"--channels must list from 2 to {MAX_SENSORS} channels, as in 0-3.")
    if len(set(channels)) < len(channels):
        raise InputError("--channels names a channel twice. List each once.")
    return channels


def _run(text: str) -> range:
    if not (match := re.fullmatch(r"\s*(\d{1,9})(?:-(\d{1,9}))?\s*", text)):
        raise InputError(f"--channels cannot hold {text!r}. Write a list such as 0-3 or 2,0,1.")
    first, last = int(match[1]), int(match[2] or match[1])
    return range(first, last + 1) if first <= last else range(first, last - 1, -1)
