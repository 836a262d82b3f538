"""A file of positions: a table, a NumPy array, or the geometry of Acoular or ODAS."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from bayesdoa._arrays.angles import Floats
from bayesdoa._io.tables import microphones
from bayesdoa._io.tables.headed import Headed, name_words, parse_headed, read_text_of
from bayesdoa._io.tables.numpy_files import from_numpy, is_numpy
from bayesdoa._io.tables.units import UNITS
from bayesdoa._io.text.dialect import refuse_ambiguous_mark, tidy
from bayesdoa._util.errors import MAX_SENSORS, InputError
from bayesdoa._util.notices import Notice

_AXES = ({"x", "east", "easting"}, {"y", "north", "northing"}, {"z", "up", "height"})
_CHANNEL = {"ch", "chan", "channel", "input", "port", "rx"}
_ELEMENT = {"mic", "microphone", "ant", "antenna", "element", "elem", "sensor", "hydrophone"}
_NUMBER = {"n", "no", "nr", "num", "number", "id", "idx", "index", "name", "label", "unnamed"}
_RANKS = (_CHANNEL, _ELEMENT, _NUMBER - {"unnamed"})  # of labels, the most telling first
_PLACE = {"pos", "position", "positions", "coord", "coords", "coordinate", "coordinates", "axis"}
_PLACE |= {"loc", "location", "offset", "of", "the"}
_TUPLE = re.compile(r"(?m)^[ \t\[]*\(([^()\n]*,[^()\n]*)\)[\],]*$")
_NAME_THEM = "Name the columns x, y and perhaps z, with any unit, as in: channel, x (mm), y (mm)."


def read_positions(given: Any, in_metres: bool) -> tuple[Any, list[Notice]]:
    """Return a row for each sensor, and any warnings. A table in memory passes as it is."""
    if not isinstance(given, str | os.PathLike):
        return given, []
    if is_numpy(path := Path(given)):
        key = "positions_m" if in_metres else "positions"
        return _by_rows(from_numpy(path, (key,), ("positions",))[0]), []
    lines_each = 16 if path.suffix == ".cfg" else 1  # ODAS spreads a microphone over many.
    text = read_text_of(path, "a table of positions", MAX_SENSORS * lines_each)
    if (read := microphones.reader_for(text)) is not None:
        if not in_metres:
            raise InputError(f"The positions in {path} are in metres. Use --positions-metres.")
        return read(path, text), []
    table = parse_headed(path, tidy(_TUPLE.sub(r"\1", text)), _is_axis, by_rows=True)
    lines = [(table.dialect.separator or " ").join(row.cells) for row in table.rows]
    refuse_ambiguous_mark(str(path), lines, table.dialect, "Write it with no mark, or more digits.")
    if any(map(_is_axis, table.names)):
        return _named(table, in_metres)
    return _unnamed(table, in_metres), []


def _own_words(name: str) -> set[str]:
    return {*name_words(name)} - UNITS.keys()


def _names_axis(name: str, axis: set[str]) -> bool:
    """A name with any word that is not known, as "x error" or "x (cubits)", is not the axis."""
    own = _own_words(name) - _PLACE - _ELEMENT
    return len(own) == 1 and own <= axis and not re.search(r"\(\W+\)", name.replace("″", "in"))


def _is_axis(name: str) -> bool:
    return any(_names_axis(name, axis) for axis in _AXES)


def _named(table: Headed, in_metres: bool) -> tuple[Floats, list[Notice]]:
    columns = [
        table.find(letter, lambda name, axis=axis: _names_axis(name, axis))  # type: ignore[misc]
        for letter, axis in zip("xyz", _AXES, strict=True)
    ]
    axes = [column for column in columns if column is not None]
    labels = [
        column
        for column in range(len(table.names))
        if column not in axes and _is_label(table, column)
    ]
    warnings = table.left_out(axes + labels)
    # A column that is not understood may be the very axis that is missing.
    missing = [axis for axis, column in zip(_AXES, columns, strict=True) if column is None]
    is_named_oddly = any(_own_words(name) & axis for name in table.names for axis in missing)
    has_unnamed = table.width > len(table.names) and table.is_numeric(len(table.names))
    if is_named_oddly or has_unnamed or (warnings and None in columns[:2]):
        raise table.not_understood(f"which columns are x and y is not clear. {_NAME_THEM}")
    positions = np.zeros((len(table.rows), 3))
    for axis, column in enumerate(columns):
        if column is not None:
            positions[:, axis] = _lengths(table, column, axes, in_metres)
    return positions[_channel_order(table, labels)], warnings


def _unnamed(table: Headed, in_metres: bool) -> Floats:
    """With no names, the columns are x, y and perhaps z. One alone is a line along y."""
    generic = _PLACE | _ELEMENT | _CHANNEL | _NUMBER | {"v", "var", "col", "column"}
    if any(not word.isdecimal() for name in table.names for word in _own_words(name) - generic):
        raise table.not_understood(f"its columns are not x and y. {_NAME_THEM}")
    numeric = [column for column in range(table.width) if table.is_numeric(column)]
    labels = [
        column
        for column in range(table.width)
        if column < min(numeric, default=0) and any(table.cells(column))
    ]
    if len(numeric) > 1 and _is_label(table, numeric[0]):
        labels.append(numeric.pop(0))
    elif len(numeric) > 1 and _counts(np.sort(table.numbers(numeric[0]))):
        if len(numeric) < 4:
            raise InputError(
                f"The first column of {table.path} could be an index, or x. Add a header that "
                "names the columns, such as: antenna, x, y."
            )
        labels.append(numeric.pop(0))
    if not numeric:
        raise InputError(f"{table.path} has no columns of numbers. {_NAME_THEM}")
    values = np.column_stack([_lengths(table, column, numeric, in_metres) for column in numeric])
    return _by_rows(values[_channel_order(table, labels)])


def _lengths(table: Headed, column: int, alike: list[int], in_metres: bool) -> Floats:
    values, units = table.numbers(column), table.units(column, alike, ["length", "wavelengths"])
    kinds = {unit.kind for unit in units if unit}
    if "angle" in kinds or np.iscomplexobj(values):
        raise InputError(f"Column {column + 1} of {table.path} is not of lengths. {_NAME_THEM}")
    if ("wavelengths" if in_metres else "length") in kinds:
        unit, other = ("wavelengths", "") if in_metres else ("a length", "-metres")
        raise InputError(f"The positions in {table.path} are in {unit}. Use --positions{other}.")
    return values * [unit.size if unit else 1.0 for unit in units]


def _is_label(table: Headed, column: int) -> bool:
    if column >= len(table.names):
        return False
    own = {word for word in name_words(table.names[column]) if not word.isdecimal()}
    is_series = own and own <= _ELEMENT and any(map(str.isdecimal, name_words(table.names[column])))
    return (own <= _CHANNEL | _ELEMENT | _NUMBER and not is_series) or not table.is_numeric(column)


def _channel_order(table: Headed, labels: list[int]) -> np.ndarray:
    """Order the rows by their labels. A channel's outranks an element's, and that any other."""
    orders: dict[int, set[tuple[int, ...]]] = {}
    for column in labels:
        cells = [cell.lower() for cell in table.cells(column)]
        named = {*name_words(table.names[column] if table.names else ""), *name_words(cells[0])}
        rank = next((n for n, kind in enumerate(_RANKS) if named & kind), len(_RANKS))
        numbers = _series(cells)
        if len(numbers) < len(cells):
            # Names such as "left" and "front" say nothing of the channels.
            if rank < 3 and numbers != sorted(numbers):
                raise InputError(
                    f"The labels in column {column + 1} of {table.path} are out of order, and not "
                    "all of one form. Label every row alike, as in ch1, ch2."
                )
            continue
        if len(set(numbers)) == len(numbers):
            orders.setdefault(rank, set()).add(tuple(np.argsort(numbers).tolist()))
        elif rank < 2:
            raise InputError(
                f"Column {column + 1} of {table.path} has one label twice. Correct it."
            )
    if not orders:
        return np.arange(len(table.rows))
    if len(best := orders[min(orders)]) > 1:
        raise InputError(
            f"The labels of {table.path} put its rows in different orders. Keep one column of "
            "labels, and name it channel."
        )
    return np.array(best.pop())


def _series(cells: list[str]) -> list[int]:
    """Return the numbers of the labels that have the commonest form, as "mic 1" and "mic 2" do."""
    forms: dict[tuple[str, str], list[int]] = {}
    for cell in cells:
        if found := re.fullmatch(r"(\D*)(\d+)(?:\.0)?(\D*)", cell):
            forms.setdefault((found[1].strip(), found[3]), []).append(int(found[2]))
    commonest = max(forms.values(), key=len, default=[])
    return commonest if 2 * len(commonest) > len(cells) else []


def _by_rows(values: Any) -> Any:
    """Turn a table that can only be x, y and z by rows. One column is a line along y."""
    values = np.atleast_2d(values)
    if values.ndim == 2 and (len(values) == 1 or len(values) <= 3 < values.shape[1]):
        values = values.T
    return np.pad(values, ((0, 0), (1, 0))) if values.shape[1:] == (1,) else values


def _counts(column: Floats) -> bool:
    return len(column) > 1 and column[0] in (0, 1) and bool(np.all(np.diff(column) == 1))
