"""MATLAB files up to v7. A v7.3 file is HDF5."""

import struct
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat

from bayesdoa._errors import InputError
from bayesdoa._io.binary import check_whole_size, parsing
from bayesdoa._io.options import Options
from bayesdoa._io.table import Table, from_variables
from bayesdoa._source import Source

_HEADER_BYTES = 128


def read_mat(path: Path, options: Options, one_channel: bool) -> Source:
    """Read a .mat file whole."""
    check_whole_size(path, path.stat().st_size)
    # SciPy reports a variable that it cannot read with a warning, and goes on.
    with (
        parsing(path, "a MATLAB file"),
        warnings.catch_warnings(action="error", category=UserWarning),
    ):
        _check_lengths(path)
        content = loadmat(path, appendmat=False)
    tables = {
        key: table
        for name, value in content.items()
        if not name.startswith("__")
        for key, table in _arrays(name, value)
    }
    return from_variables(str(path), tables, options, one_channel)


def _check_lengths(path: Path) -> None:
    size = path.stat().st_size
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
        if not header.startswith(b"MATLAB"):
            return  # Version 4 has no tags.
        end, layout = _HEADER_BYTES, ">II" if header.endswith(b"MI") else "<II"
        while end + 8 <= size:
            file.seek(end)
            end += 8 + struct.unpack(layout, file.read(8))[1]
    if end > size:
        raise InputError(
            f"{path} is truncated: its headers claim {end} bytes, but it has {size}. Copy or "
            "save it again."
        )


def _arrays(name: str, value: Any) -> Iterator[tuple[str, Table]]:
    """Yield a numeric array, or those within a struct, as name.field."""
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _arrays(f"{name}.{field}", value[field].item())
    elif value.dtype.kind in "iufc":
        yield name, Table.of(value)
