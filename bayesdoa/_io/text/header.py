"""What the names of a table's columns say: which part of which channel each column holds."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayesdoa._io.arrays.iq import REAL_SAMPLES
from bayesdoa._io.options import Options
from bayesdoa._util.errors import InputError
from bayesdoa._util.notices import Notice

Words = tuple[str, ...]

_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[^\W\d_A-Z]+|\d{1,9}|°")
_MAGNITUDE = {"mag", "magnitude", "abs", "amp", "ampl", "amplitude", "modulus", "db", "dbm", "dbfs"}
_PHASE = {"phase", "pha", "ph", "phs", "phi", "arg", "ang", "angle", "theta"}
_DEGREES, _RADIANS = {"deg", "degree", "degrees", "°"}, {"rad", "radian", "radians"}
# The words for a value's two parts. Beside R, an I is the imaginary part.
_SCHEMES = (
    ({"i", "re", "real", "inphase"}, {"q", "im", "imag", "imaginary", "quad", "quadrature"}),
    ({"r", "re", "real"}, {"i", "j"}),
    (_MAGNITUDE, _PHASE | _DEGREES | _RADIANS),
)
_SENSOR = {
    "ch",
    "chan",
    "channel",
    "ant",
    "antenna",
    "rx",
    "sensor",
    "el",
    "elem",
    "element",
    "mic",
}


class Reading(NamedTuple):
    """A table with one column for each thing that its header names."""

    values: NDArray[Any]
    order: list[int]  # how the names' numbers rearranged them
    of_sensors: bool  # the names say that those things are the sensors
    warnings: list[Notice]


def words(name: str) -> Words:
    """Split a name such as ch10_Real into words and numbers."""
    name = re.sub(r"(?i)in[- _]?phase", " inphase ", name)
    name = re.sub(r"dB(m|FS)?", lambda unit: f" {unit[0].lower()} ", name)
    return tuple(word.lower() for word in _WORD.findall(name))


def pattern(name: str) -> Words:
    """Return a name's words with its numbers masked, which the names of a series share."""
    return tuple("#" if word.isdecimal() else word for word in words(name))


def read_named(
    name: str, names: Sequence[str], values: NDArray[Any], options: Options, line: str
) -> Reading | None:
    """Apply the names, if they say anything. ``line`` is "column", or "row" if transposed."""
    warnings: list[Notice] = []
    split = [words(each) for each in names]
    if np.iscomplexobj(values):
        # A column of real numbers is a channel only if it is named as the complex ones are.
        is_complex = [column.imag.any() for column in values.T]
        series = {pattern(each) for each, chosen in zip(names, is_complex, strict=True) if chosen}
        firsts = [n for n, each in enumerate(names) if len(series) != 1 or pattern(each) in series]
        used, values = {*firsts}, values[:, firsts]
    elif found := _pairs(name, names, split, line):
        firsts, seconds, polar = found
        _check_layout(name, firsts, seconds, polar, options.iq, line)
        used, first, second = {*firsts, *seconds}, values[:, firsts], values[:, seconds]
        if polar:
            first = _magnitudes(name, first, [split[n] for n in firsts])
            second, warnings = _radians(name, second, [split[n] for n in seconds])
        with np.errstate(all="ignore"):
            values = first * np.exp(1j * second) if polar else first + 1j * second
    elif _series(names)[1] and options.iq is None and options.covariance is None:
        raise InputError(
            f"By its header, {name} has one {line} of real samples for each channel, and "
            f"directions need I and Q. To use them, {REAL_SAMPLES}."
        )
    else:
        return None
    if unused := [each or "unnamed" for n, each in enumerate(names) if n not in used]:
        warnings.append(
            Notice(
                "ignored-cells", f"Left out of {name}, as no channel's {line}: {_listed(unused)}."
            )
        )
    kept = [names[n] for n in firsts]
    numbers, of_sensors = _series(kept)
    order = sorted(range(len(kept)), key=numbers.__getitem__)
    if order != sorted(order):
        warnings.append(
            Notice(
                "channel-order",
                f"The {line}s of {name} were put in the order of their names: "
                f"{_listed([kept[n] for n in order])}. --channels counts from 0 in that order.",
            )
        )
    if of_sensors and len({*np.diff(sorted(numbers))}) > 1:
        warnings.append(
            Notice(
                "skipped-channels",
                f"The names in {name} skip some numbers, and the channels were taken as evenly "
                "spaced neighbours. If there is a hole in the line, the directions are wrong.",
            )
        )
    return Reading(values[:, order], order, of_sensors, warnings)


def _pairs(
    name: str, names: Sequence[str], split: list[Words], line: str
) -> tuple[list[int], list[int], bool] | None:
    """Return the columns of each channel's two parts, and whether they are magnitude and phase."""
    for scheme in _SCHEMES:
        seconds = [n for n, each in enumerate(split) if scheme[1] & {*each}]
        firsts = sorted({n for n, each in enumerate(split) if scheme[0] & {*each}} - {*seconds})
        if firsts and seconds and 2 * len(firsts + seconds) >= len(split):
            break
    else:
        for parts in (*_SCHEMES[0], *_SCHEMES[2]):
            if len(split) > 1 and all(parts & {*each} for each in split):
                raise InputError(
                    f"By its header ({_listed(names)}), {name} holds one part of each sample. "
                    "Directions need both: save I and Q, or magnitude and phase."
                )
        return None

    def channel(n: int) -> Words:
        rest = [word for word in split[n] if word not in scheme[0] | scheme[1]]
        return tuple(word for word in rest if word.isdecimal()) or tuple(rest)

    partner = {channel(n): n for n in seconds}
    keys = [channel(n) for n in firsts]
    if len(partner) == len(seconds) and Counter(keys) == Counter(list(partner)):
        seconds = [partner[key] for key in keys]
    # Names that repeat, as in I, Q, I, Q, pair off in turn.
    elif len(firsts) != len(seconds) or len(partner) == len(set(keys)) == len(keys) > 1:
        paired = partner.keys() & keys
        lone = [names[n] for n in firsts + seconds if channel(n) not in paired]
        raise InputError(
            f"The header of {name} does not name two parts for each channel: see "
            f"{_listed(lone or names)}. Add or remove a {line}, or correct its name."
        )
    return firsts, seconds, scheme is _SCHEMES[-1]


def _check_layout(
    name: str, firsts: list[int], seconds: list[int], polar: bool, iq: str | None, line: str
) -> None:
    steps = {abs(first - second) for first, second in zip(firsts, seconds, strict=True)}
    prefix = "row-" if line == "row" else ""
    step = {f"{prefix}pairs": 1, f"{prefix}halves": len(firsts)}.get(iq or "")
    if iq is not None and (polar or steps != {step}):
        what = "magnitudes and phases" if polar else "where I and Q are"
        raise InputError(f"The header of {name} shows {what}, against --iq {iq}. Leave --iq out.")


def _magnitudes(name: str, values: NDArray[Any], names: list[Words]) -> NDArray[Any]:
    in_db = np.array([any(word.startswith("db") for word in each) for each in names])
    if (values[:, ~in_db] < 0).any():
        raise InputError(
            f"{name} has a negative magnitude. If they are in decibels, put dB in their names."
        )
    with np.errstate(over="ignore"):
        return np.where(in_db, 10 ** (values / 20), values)


def _radians(
    name: str, values: NDArray[Any], names: list[Words]
) -> tuple[NDArray[Any], list[Notice]]:
    degrees = np.array([bool(_DEGREES & {*each}) for each in names])
    if all((_DEGREES | _RADIANS) & {*each} for each in names):
        return np.where(degrees, np.deg2rad(values), values), []
    reach = np.abs(values[np.isfinite(values)]).max(initial=0)
    fix = "Put deg or rad in each phase's name"
    if reach > 360.5:
        raise InputError(f"The phases in {name} have no unit, and reach {reach:.4g}. {fix}.")
    unit = "degrees" if reach > 6.3 or degrees.any() else "radians"
    warning = Notice(
        "assumed-unit",
        f"The phases in {name} reach {reach:.3g}, and were taken as {unit}. {fix} to be sure.",
    )
    return np.deg2rad(values) if unit == "degrees" else values, [warning]


def _series(names: Sequence[str]) -> tuple[Sequence[int], bool]:
    """Return the one number that varies, as in ant0, ant10, ant2, and whether it counts sensors.

    Names that form no such series are numbered as they come.
    """
    if len({*map(pattern, names)}) == 1:
        slots = list(zip(*map(words, names), strict=True))
        varying = [n for n, slot in enumerate(slots) if len({*slot}) > 1]
        if len(varying) == 1 and len({*slots[at := varying[0]]}) == len(names):
            return [int(word) for word in slots[at]], at > 0 and slots[at - 1][0] in _SENSOR
    return range(len(names)), False


def _listed(names: Sequence[str]) -> str:
    shown = [each[:30] for each in names]
    return ", ".join(shown if len(shown) < 7 else [*shown[:3], "...", shown[-1]])
