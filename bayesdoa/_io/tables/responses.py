"""A measured response: a NumPy file, or a table with a row for each angle."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np

from bayesdoa._io.options import Options
from bayesdoa._io.tables.angle_names import azimuth_column, elevation_column, is_azimuth
from bayesdoa._io.tables.headed import Headed, name_words, parse_headed, read_text_of
from bayesdoa._io.tables.numpy_files import from_numpy, is_numpy
from bayesdoa._io.text.dialect import tidy
from bayesdoa._io.text.header import read_named
from bayesdoa._util.errors import InputError
from bayesdoa._util.notices import Notice

_MOST_ANGLES = 40_000
_NAME_THEM = "Name the columns as in: angle, re0, im0, re1, im1; or mag0 (dB), phase0 (deg)."


def read_response(given: Any) -> tuple[Any, Any, list[Notice]]:
    """Return the response as sensors × angles, the angles in degrees, and any warnings."""
    if isinstance(given, str | os.PathLike):
        if not is_numpy(path := Path(given)):
            text = read_text_of(path, "a table of responses", _MOST_ANGLES)
            return response_of(parse_headed(path, tidy(text), is_angle))
        given = from_numpy(path, ("response",), ("angles_deg", "angles"), count=2)
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise InputError("--response takes a file, or in Python the pair (response, angles).")
    return given[0], given[1], []


def is_angle(name: str) -> bool:
    """Tell the column of azimuths. With a number, as in "angle 0", it is a channel's phase."""
    return is_azimuth(name) and not any(word.isdecimal() for word in name_words(name))


def response_of(table: Headed) -> tuple[Any, Any, list[Notice]]:
    """Read a table whose other columns are the channels, each complex or in two parts."""
    angle, upward = azimuth_column(table, is_angle) if table.names else 0, elevation_column(table)
    if angle is None:
        raise table.not_understood(f"no column is the angle. {_NAME_THEM}")
    if upward is not None and np.ptp(table.numbers(upward)):
        raise InputError(f"{table.path} has several elevations, and a response has one. Keep one.")
    table.numbers(angle)  # Every row needs its angle.
    angles, warnings = table.degrees(angle, [angle])
    others = [c for c in range(table.width) if c not in (angle, upward) and table.is_numeric(c)]
    if not others:
        raise InputError(f"{table.path} has angles and nothing else. {_NAME_THEM}")
    values = np.column_stack([table.numbers(column) for column in others])
    if table.names:
        if others[-1] >= len(table.names):
            raise table.not_understood(f"its rows have more columns than it names. {_NAME_THEM}")
        names = [table.names[column] for column in others]
        plain = Options(covariance=1)  # It keeps out the advice that is for real samples.
        reading = read_named(str(table.path), names, values, plain, "column")
        values = values if reading is None else reading.values
        warnings += [] if reading is None else reading.warnings
    if not np.iscomplexobj(values):
        if table.names:
            raise table.not_understood(f"it does not name each channel's two parts. {_NAME_THEM}")
        raise InputError(f"{table.path} has real numbers and no header. {_NAME_THEM}")
    return values.T, angles, warnings
