"""HDF5. MATLAB v7.3 and Octave's -hdf5 are HDF5 with the axes of every array reversed."""

import math
import re
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from bayesdoa._data.source import Source
from bayesdoa._io.arrays import octave
from bayesdoa._io.arrays.stored import Table
from bayesdoa._io.arrays.variables import from_variables
from bayesdoa._io.binary import parsing
from bayesdoa._io.options import Options
from bayesdoa._util.errors import InputError

_KIND = "an HDF5 or MATLAB v7.3 file"


def read_hdf5(path: Path, options: Options, one_channel: bool) -> Source:
    """Open an HDF5 file. Links to other files are not followed."""
    tables: dict[str, Table] = {}

    def visit(key: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or item.shape is None or key.startswith("#"):
            return
        matlab_class = item.attrs.get("MATLAB_class")
        if "OCTAVE_NEW_FORMAT" in file[key.partition("/")[0]].attrs:
            if name := _octave_name(item):
                tables[name] = _table(path.absolute(), item, transposed=True)
        elif matlab_class is None:
            tables[key] = _table(path.absolute(), item, transposed=False)
        elif matlab_class not in (b"char", b"logical") and "MATLAB_empty" not in item.attrs:
            tables[key.replace("/", ".")] = _table(path.absolute(), item, transposed=True)

    with parsing(path, _KIND), h5py.File(path, "r") as file:
        file.visititems(visit)
        for key in ("spacing", "sample_rate"):
            if key in file.attrs:
                tables.setdefault(key, Table.of(np.asarray(file.attrs[key])))
    return from_variables(str(path), tables, options, one_channel)


def _octave_name(dataset: h5py.Dataset) -> str | None:
    """Name a numeric array. Octave makes each variable a group, of a type and a value."""
    chain: list[octave.Variable] = []
    value = dataset
    while value.name.endswith("/value") and "type" in (group := value.parent):
        name = group.name.rpartition("/")[2]
        place = int(name[1:]) if re.fullmatch(r"_\d+", name) else 0
        members = len(value) - 1 if isinstance(value, h5py.Group) else 0  # Cells have "dims" too.
        chain.insert(0, octave.Variable(name, group["type"][()].decode(), place, members))
        value = group.parent
    # The value of an empty array is the list of its lengths.
    numeric = chain and octave.NUMERIC.fullmatch(chain[-1].kind) and dataset.ndim != 1
    return octave.full_name(chain) if numeric else None


def _table(path: Path, dataset: h5py.Dataset, transposed: bool) -> Table:
    key, order, complete = dataset.name, -1 if transposed else 1, _is_complete(dataset)
    shape = dataset.shape[::order]

    def fetch(index: tuple[slice, ...]) -> NDArray[Any]:
        if not complete:
            raise InputError(
                f"{key} in {path} claims shape {shape}, but the file does not hold all of that "
                "data. It was never written, or is kept in other files. Save a whole copy."
            )
        # An open handle would lock the file for as long as the recording lives.
        with parsing(path, _KIND), h5py.File(path, "r") as file:
            values = np.asarray(file[key][index[::order]])
        return values.T if transposed else values

    return Table(shape, dataset.dtype, fetch)


def _is_complete(dataset: h5py.Dataset) -> bool:
    """HDF5 reads data that was never written as zeros, however much the header claims."""
    if dataset.external or dataset.is_virtual:
        return False
    if dataset.chunks is None:
        return dataset.id.get_storage_size() >= dataset.nbytes
    counts = (-(-n // chunk) for n, chunk in zip(dataset.shape, dataset.chunks, strict=True))
    return dataset.id.get_num_chunks() >= math.prod(counts)
