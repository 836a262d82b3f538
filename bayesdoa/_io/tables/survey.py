"""A survey's table: a row for each recording, with its file and the direction of its source."""

from __future__ import annotations

import glob
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bayesdoa._io.stack import natural_order
from bayesdoa._io.tables.angle_names import azimuth_column, elevation_column, is_azimuth
from bayesdoa._io.tables.headed import Headed, name_words, parse_headed, read_text_of
from bayesdoa._util.errors import InputError
from bayesdoa._util.notices import Notice

_FILE = {"file", "files", "filename", "path", "recording", "capture"}
_ABOUT_A_FILE = {"size", "date", "time", "length", "duration", "type", "format", "number", "id"}
_MOST_ROWS = 40_000


class Entry(NamedTuple):
    """One recording. An angle that is not known is None."""

    paths: list[Path]  # one, or one for each channel
    angle: float | None
    elevation: float | None


def is_file(name: str) -> bool:
    """Tell whether a name is that of the column of files."""
    own = {*name_words(name)}
    return bool(own & _FILE) and not own & _ABOUT_A_FILE


def survey_table(path: Path) -> Headed:
    """Read the table's cells."""
    text = read_text_of(path, "a table with rows of: file, angle", _MOST_ROWS)
    return parse_headed(path, text, lambda name: is_file(name) or is_azimuth(name))


def read_survey(table: Headed) -> tuple[list[Entry], list[Notice]]:
    """File names count from the table's own folder, and ``*`` matches a file for each channel."""
    columns: list[int | None] = [0, 1, 2]
    if table.names:
        columns = [table.find("the file", is_file), azimuth_column(table), elevation_column(table)]
    file, *angles = columns
    if file is None or angles[0] is None:
        raise table.not_understood("it needs the columns file and angle, and may have elevation.")
    warnings, alike = table.left_out(columns), [column for column in angles if column is not None]
    degrees = np.full((len(table.rows), 2), np.nan)
    for place, column in enumerate(alike):
        degrees[:, place], doubts = table.degrees(column, alike)
        warnings += [] if place else doubts  # Elevations are often small.
    return [
        Entry(files_named(table, row.line, name), *(None if np.isnan(a) else a for a in own))
        for row, name, own in zip(table.rows, table.cells(file), degrees.tolist(), strict=True)
    ], warnings


def files_named(table: Headed, line: int, name: str) -> list[Path]:
    """Return the files that a cell names."""
    folder = table.path.parent
    if name and (folder / name).exists():
        return [folder / name]
    found = glob.glob(name.replace("\\", "/"), root_dir=folder)  # noqa: PTH207
    if not found:
        raise InputError(
            f"Line {line} of {table.path} names {name[:80]!r}, and there is no such file in "
            f"{folder}."
        )
    return sorted((folder / each for each in found), key=natural_order)
