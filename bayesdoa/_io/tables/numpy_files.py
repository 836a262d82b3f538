"""Small NumPy files that describe an array, and the list of a file's frequencies."""

from __future__ import annotations

import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from bayesdoa._arrays.angles import Floats
from bayesdoa._io.binary import check_whole_size
from bayesdoa._io.text.plain import read_plain
from bayesdoa._io.text.sheet import parse_sheet
from bayesdoa._util.errors import InputError


def is_numpy(path: Path) -> bool:
    """Tell by its name whether a file that exists is NumPy's."""
    return path.suffix.lower() in (".npy", ".npz") and path.is_file()


def from_numpy(path: Path, *keys: tuple[str, ...], count: int = 1) -> list[Any]:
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


def read_frequencies(given: Any) -> Floats:
    """Return frequencies in Hz, from a list of them, or a text or .npy file."""
    if isinstance(given, list) and len(given) == 1 and isinstance(given[0], str):
        given = given[0]  # The command passes a file's name so.
    if isinstance(given, str | os.PathLike):
        if not (path := Path(given)).is_file():
            raise InputError(f"There is no file {path}. Give one, or the first and last frequency.")
        if is_numpy(path):
            given = from_numpy(path, ("frequencies", "frequency_hz"))[0]
        else:
            given = parse_sheet(str(path), read_plain(path), None, keep_counters=True).values
    try:
        values = np.squeeze(np.asarray(given, float))
    except (TypeError, ValueError):
        values = np.zeros(())
    if values.ndim != 1 or not values.size or not (np.isfinite(values).all() and values.max() > 0):
        raise InputError("--frequencies must be one list of frequencies in Hz. Check the file.")
    return values
