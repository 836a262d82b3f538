"""A table of stations: where each was, how it faced, and what it heard."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bayesdoa._arrays.angles import Floats
from bayesdoa._io.tables.angle_names import AZIMUTH, ERROR
from bayesdoa._io.tables.headed import UNKNOWN, Headed, name_words, parse_headed, read_text_of
from bayesdoa._io.tables.survey import files_named, is_file
from bayesdoa._io.tables.units import UNITS
from bayesdoa._util.errors import InputError
from bayesdoa._util.notices import Notice

_WORDS = {
    "east": {"east", "easting", "eastings", "x"},
    "north": {"north", "northing", "northings", "y"},
    "height": {"up", "height", "z", "altitude", "alt"},
    "latitude": {"latitude", "lat"},
    "longitude": {"longitude", "lon", "long", "lng"},
    "heading": {"heading", "hdg"},
    "direction": AZIMUTH,
    "clockwise": {"clockwise", "cw"},
    "name": {"name", "label", "id"},
}
_FILLERS = {"station", "receiver", "position", "pos", "gps", "true", "compass", "in", "wgs", "84"}
_TRUTHS = dict.fromkeys(("true", "yes", "y", "1", "cw", "clockwise", ""), True)
_TRUTHS |= dict.fromkeys(("false", "no", "n", "0", "ccw", "anticlockwise"), False)
_MOST_ROWS = 10_000


class Stop(NamedTuple):
    """One row. It has either files, or a direction and perhaps its sd."""

    line: int
    name: str | None
    position: Floats  # east and north, or latitude and longitude; and the height
    heading: float
    clockwise: bool
    paths: list[Path]
    direction: float
    sd: float | None


class Stops(NamedTuple):
    rows: list[Stop]
    is_on_earth: bool
    warnings: list[Notice]


def read_stations(path: Path) -> Stops:
    """File names count from the table's own folder, and ``*`` matches a file for each channel."""
    text = read_text_of(path, "a table with a row for each station", _MOST_ROWS)
    suits = {key: _named(words) for key, words in _WORDS.items()} | {"file": _is_file, "sd": _is_sd}
    table = parse_headed(path, text, lambda name: any(test(name) for test in suits.values()))
    if not any(map(suits["name"], table.names)):
        suits["name"] = lambda name: name_words(name) in (["station"], ["receiver"], ["site"])
    columns = {key: table.find(f"the {key}", test) for key, test in suits.items()}
    found = {key: column for key, column in columns.items() if column is not None}
    _check_header(table, found)

    is_on_earth, warnings = "latitude" in found, table.left_out(found.values())
    level = ("latitude", "longitude") if is_on_earth else ("east", "north")
    lengths = [found[key] for key in ("east", "north", "height") if key in found]
    values = dict.fromkeys(suits, np.full(len(table.rows), np.nan))
    for key in found.keys() & {"east", "north", "height"}:
        values[key] = _metres(table, found[key], lengths)
    for key in found.keys() & {"latitude", "longitude"}:
        table.numbers(found[key])  # It refuses a blank.
        values[key] = table.degrees(found[key], [found[each] for each in level])[0]
    angles = [found[key] for key in ("heading", "direction", "sd") if key in found]
    for key in [key for key in ("heading", "direction", "sd") if key in found]:
        values[key], doubts = table.degrees(found[key], angles)
        warnings += doubts if key != "sd" else []

    def texts(key: str) -> list[str]:
        return table.cells(found[key]) if key in found else [""] * len(table.rows)

    stops = []
    for index, (row, name, file, sense) in enumerate(
        zip(table.rows, texts("name"), texts("file"), texts("clockwise"), strict=True)
    ):
        where, own = f"Line {row.line} of {path}", {key: values[key][index] for key in values}
        has_file = file.lower() not in UNKNOWN
        _check_row(where, len(row.cells) - len(table.names), has_file, own, sense)
        stops.append(
            Stop(
                row.line,
                name or None,
                np.array([*(own[key] for key in level), np.nan_to_num(own["height"])]),
                float(np.nan_to_num(own["heading"])),
                _TRUTHS[sense.lower()],
                files_named(table, row.line, file) if has_file else [],
                own["direction"],
                None if np.isnan(own["sd"]) else own["sd"],
            )
        )
    is_relative = np.isfinite(values["direction"]) & (np.nan_to_num(values["heading"]) % 360 != 0)
    if is_relative.any() and re.search("(?i)compass|true", table.names[found["direction"]]):
        raise table.not_understood(
            "a heading is added to a direction, and these are compass bearings already. Leave "
            "their headings blank."
        )
    return Stops(stops, is_on_earth, warnings)


def _named(words: Collection[str]) -> Callable[[str], bool]:
    def suits(name: str) -> bool:
        own = {*name_words(name)} - _FILLERS - UNITS.keys()
        return bool(own) and all(word in words for word in own)

    return suits


def _is_file(name: str) -> bool:
    return is_file(name) or name_words(name) == ["fit"]


def _is_sd(name: str) -> bool:
    own = {*name_words(name)} - UNITS.keys()
    return bool(own & ERROR) and own <= ERROR | AZIMUTH


def _check_header(table: Headed, found: Collection[str]) -> None:
    place = {"east", "north", "latitude", "longitude"}.intersection(found)
    if place not in ({"east", "north"}, {"latitude", "longitude"}):
        raise table.not_understood("it needs either east and north, or latitude and longitude.")
    if "file" not in found and "direction" not in found:
        raise table.not_understood("it needs a column named file, or one named bearing.")
    for name in table.names:
        if re.search("(?i)head|hdg|clock|cw|course|yaw", name) and not any(
            _named(_WORDS[key])(name) for key in ("heading", "clockwise")
        ):
            raise table.not_understood(
                f"{name} would be left out. Give the heading from true north in a column named "
                "heading, and true or false in one named clockwise."
            )


def _check_row(where: str, surplus: int, has_file: bool, own: dict[str, float], sense: str) -> None:
    if surplus > 0:
        raise InputError(f"{where} has more cells than the header. Quote a name that has a comma.")
    if has_file == bool(np.isfinite(own["direction"])):
        raise InputError(f"{where} needs either a file or a bearing, and not both.")
    if has_file and np.isnan(own["heading"]):
        raise InputError(
            f"{where} has a file and no heading. Give the compass bearing of its array's "
            "direction 0, in a column named heading."
        )
    if has_file and np.isfinite(own["sd"]):
        raise InputError(f"{where} has a file, which gives its own error. Leave the sd blank.")
    if own["sd"] <= 0:
        raise InputError(f"{where} has an sd of {own['sd']:g}. Give degrees above 0, or a blank.")
    if sense.lower() not in _TRUTHS:
        raise InputError(f"{where} has {sense[:40]!r} for clockwise. Write true or false.")


def _metres(table: Headed, column: int, alike: list[int]) -> Floats:
    values, units = table.numbers(column), table.units(column, alike, ["length"])
    if np.iscomplexobj(values) or any(unit and unit.kind != "length" for unit in units):
        raise table.not_understood(
            f"{table.names[column]} must be a length. For degrees, name the columns latitude and "
            "longitude."
        )
    return values * [unit.size if unit else 1.0 for unit in units]
