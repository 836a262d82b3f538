"""A survey's table: a row for each recording, with its file and the direction of its source."""

from __future__ import annotations

import csv
import glob
import re
from pathlib import Path
from typing import NamedTuple

from bayesdoa._io.stack import natural_order
from bayesdoa._io.text.header import words
from bayesdoa._io.text.samples import read_plain
from bayesdoa._util.errors import InputError

_COLUMNS = {
    "file": {"file", "files", "filename", "path", "recording", "capture"},
    "angle": {"angle", "azimuth", "az", "bearing", "direction"},
    "elevation": {"elevation", "el", "elev"},
}
_UNKNOWN = {"", "?", "-", "unknown", "none", "nan", "na", "n/a"}
_DEGREES = re.compile(r"([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?)\s*(?:°|deg|degrees)?")


class Entry(NamedTuple):
    """One recording. An angle that is not known is None."""

    paths: list[Path]  # one, or one for each channel
    angle: float | None
    elevation: float | None


def read_survey(path: Path) -> list[Entry]:
    """Read the table. File names count from its own folder, and ``*`` matches a file a channel."""
    if not path.is_file():
        raise InputError(f"There is no file {path}. Give a table with rows of: file, angle.")
    lines = [(n, line) for n, line in enumerate(read_plain(path).splitlines(), 1)]
    lines = [(n, line) for n, line in lines if line.strip(" \t,;") and line.lstrip()[0] != "#"]
    separator = next(
        (s for s in "\t;," if 2 * sum(s in line for _, line in lines) > len(lines)), " "
    )
    rows = [
        (
            n,
            [
                cell.strip()
                for cell in next(
                    csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True)
                )
            ],
        )
        for n, line in lines
    ]
    columns = {"file": 0, "angle": 1, "elevation": 2}
    for index, (_, cells) in enumerate(rows):
        named = {key: n for n, cell in enumerate(cells) for key in _COLUMNS if _names(cell, key)}
        if {"file", "angle"} <= named.keys():
            if any({"rad", "radians"} & {*words(cell)} for cell in cells):
                raise InputError(f"The angles in {path} are in radians. Give them in degrees.")
            columns, rows = named, rows[index + 1 :]
            break
    if not rows:
        raise InputError(f"{path} lists no recordings. Write rows of: file, angle.")
    entries = []
    for number, cells in rows:
        held = {key: cells[n] if n < len(cells) else "" for key, n in columns.items()}
        where = f"Line {number} of {path}"
        angles = (_degrees(where, held.get(key, "")) for key in ("angle", "elevation"))
        entries.append(Entry(_files(where, path.parent, held["file"]), next(angles), next(angles)))
    return entries


def _names(cell: str, key: str) -> bool:
    own = {*words(cell)}
    is_other = key == "angle" and own & _COLUMNS["elevation"]  # as in "elevation angle"
    return bool(own & _COLUMNS[key]) and "." not in cell and not is_other


def _degrees(where: str, cell: str) -> float | None:
    if cell.lower() in _UNKNOWN:
        return None
    if not (match := _DEGREES.fullmatch(cell.lower().replace("−", "-"))):
        raise InputError(
            f"{where} has the angle {cell[:40]!r}. Give degrees, or leave it blank if not known."
        )
    return float(match[1].replace(",", "."))


def _files(where: str, folder: Path, name: str) -> list[Path]:
    if name and (folder / name).exists():
        return [folder / name]
    found = glob.glob(name.replace("\\", "/"), root_dir=folder)  # noqa: PTH207
    if not found:
        raise InputError(f"{where} names {name[:80]!r}, and there is no such file in {folder}.")
    return sorted((folder / each for each in found), key=natural_order)
