"""Files that describe an array: a table of positions, or of responses."""

from __future__ import annotations

import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayesdoa._io.binary import check_whole_size
from bayesdoa._io.text.header import words
from bayesdoa._io.text.samples import read_plain
from bayesdoa._io.text.sheet import parse_sheet
from bayesdoa._util.errors import InputError

Floats = NDArray[np.float64]

_METRES_IN = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "in": 0.0254, "inch": 0.0254, "ft": 0.3048}
_METRES_IN |= {f"{p}{m}": _METRES_IN[u] for p, u in (("", "m"), ("centi", "cm"), ("milli", "mm"))
               for m in ("metres", "meters")}  # fmt: skip
_WAVELENGTHS = {"λ", "lambda", "wavelength", "wavelengths", "wl"}


def read_positions(given: Any, in_metres: bool) -> Any:
    """Return a row for each sensor, from a text or NumPy file. One in memory passes as it is."""
    if not isinstance(given, str | os.PathLike):
        return given
    path = Path(given)
    if not path.is_file():
        raise InputError(
            f"There is no file {path}. Give a table with a row of x, y for each sensor."
        )
    if path.suffix.lower() in (".npy", ".npz"):
        key = "positions_m" if in_metres else "positions"
        return _by_rows(_from_numpy(path, (key,), ("positions",))[0])
    sheet = parse_sheet(str(path), read_plain(path), None, keep_counters=True)
    for names, values in zip(sheet.names[::-1], (sheet.values, sheet.values.T), strict=True):
        if (named := _by_name(path, names, values, in_metres)) is not None:
            return named
    if any(
        set(words(name)) & {"r", "radius", "angle", "lat", "latitude"} for name in sheet.names[1]
    ):
        raise InputError(f"The columns of {path} are not x and y. Convert them, and name them so.")
    values = _by_rows(sheet.values)
    if values.shape[1] > 1 and _counts(values[:, 0]):
        if values.shape[1] < 4:
            raise InputError(
                f"The first column of {path} could be an index, or x. Add a header that names the "
                "columns, such as: antenna, x, y."
            )
        values = values[:, 1:]
    return values


def read_response(given: Any) -> tuple[Any, Any]:
    """Return a table of responses and its angles, from a .npz file or as a pair in memory."""
    if isinstance(given, str | os.PathLike):
        given = _from_numpy(Path(given), ("response",), ("angles_deg", "angles"), count=2)
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise InputError("--response takes a .npz file, or in Python the pair (response, angles).")
    return given[0], given[1]


def read_frequencies(given: Any) -> Floats:
    """Return frequencies in Hz, from a list of them, or a text or .npy file."""
    if isinstance(given, list) and len(given) == 1 and isinstance(given[0], str):
        given = given[0]  # The command passes a file's name so.
    if isinstance(given, str | os.PathLike):
        if not (path := Path(given)).is_file():
            raise InputError(f"There is no file {path}. Give one, or the first and last frequency.")
        if path.suffix.lower() in (".npy", ".npz"):
            given = _from_numpy(path, ("frequencies", "frequency_hz"))[0]
        else:
            given = parse_sheet(str(path), read_plain(path), None, keep_counters=True).values
    try:
        values = np.squeeze(np.asarray(given, float))
    except (TypeError, ValueError):
        values = np.zeros(())
    if values.ndim != 1 or not values.size or not (np.isfinite(values).all() and values.max() > 0):
        raise InputError("--frequencies must be one list of frequencies in Hz. Check the file.")
    return values


def _by_name(path: Path, names: list[str], values: Floats, in_metres: bool) -> Floats | None:
    """Return the columns that are named x, y and z, in the unit that is wanted."""
    split = [{*words(name), *({"λ"} & {*name})} for name in names]
    columns = {axis: [n for n, each in enumerate(split) if axis in each] for axis in "xyz"}
    if not any(columns.values()):
        return None
    table = np.zeros((len(values), 3), values.dtype)
    for place, (axis, found) in enumerate(columns.items()):
        if len(found) > 1:
            raise InputError(f"{path} has {len(found)} columns for {axis}. Keep one.")
        for column in found:
            metric = [_METRES_IN[word] for word in sorted(split[column] & _METRES_IN.keys())]
            if split[column] & _WAVELENGTHS if in_metres else metric:
                unit, other = ("wavelengths", "") if in_metres else ("a length", "-metres")
                raise InputError(
                    f"The column {names[column]} of {path} is in {unit}. Use --positions{other}."
                )
            # In "x in mm", the word "in" is no unit.
            table[:, place] = values[:, column] * next(
                (f for f in metric if f != 0.0254 or len(metric) == 1), 1
            )
    for column, each in enumerate(split):
        if not each & {*"xyz"} and _counts(np.sort(values[:, column])):
            return table[np.argsort(values[:, column])]  # The rows say which channel they are.
    return table


def _by_rows(values: Any) -> Any:
    """Turn a table that can only be x, y and z by rows. One column is a line along y."""
    values = np.atleast_2d(values)
    if values.ndim == 2 and len(values) <= 3 < values.shape[1] + (len(values) == 1) * 3:
        values = values if values.shape[1] == 4 and _counts(values[:, 0]) else values.T
    return np.pad(values, ((0, 0), (1, 0))) if values.shape[1:] == (1,) else values


def _counts(column: Floats) -> bool:
    return len(column) > 1 and column[0] in (0, 1) and bool(np.all(np.diff(column) == 1))


def _from_numpy(path: Path, *keys: tuple[str, ...], count: int = 1) -> list[Any]:
    """Return the first ``count`` arrays that are found under these names."""
    try:
        check_whole_size(path, path.stat().st_size)
        if not isinstance(held := np.load(path), np.lib.npyio.NpzFile):
            found = [held]
        else:
            with held:
                for member in held.zip.infolist() if held.zip else ():
                    check_whole_size(f"{member.filename} in {path}", member.file_size)
                found = [held[key] for names in keys for key in names if key in held]
    except InputError:
        raise
    except (OSError, ValueError, EOFError, MemoryError, zipfile.BadZipFile) as error:
        raise InputError(f"Cannot read {path} as a NumPy file ({error}). Save it again.") from None
    if len(found) < count:
        wanted = " and ".join(names[0] for names in keys[:count])
        raise InputError(f"{path} does not hold {wanted}. Save with numpy.savez, by that name.")
    return found[:count]
