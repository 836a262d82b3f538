"""NumPy's .npy and .npz. Only headers are parsed, so nothing is ever unpickled."""

import io
import math
import struct
import warnings
import zipfile
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.lib import format as npy_format
from numpy.typing import NDArray

from bayesdoa._data.source import Source
from bayesdoa._io.arrays.stored import Table
from bayesdoa._io.arrays.table import from_table
from bayesdoa._io.arrays.variables import from_variables
from bayesdoa._io.binary import check_whole_size, parsing, read_runs
from bayesdoa._io.options import Options
from bayesdoa._util.errors import MAX_SENSORS, InputError

_MOST_HEADER_BYTES = 2**14
_CHECKSUM_BYTES = 2**25  # A larger member is read in blocks, which cannot check its CRC.


class _Header(NamedTuple):
    shape: tuple[int, ...]
    fortran: bool
    dtype: np.dtype[Any]
    length: int  # bytes


def read_npy(path: Path, options: Options, one_channel: bool) -> Source:
    """Open a .npy file."""
    with parsing(path, "a .npy file"), path.open("rb") as file:
        header = _header(str(path), file, path.stat().st_size)
    if header.dtype.hasobject:
        raise InputError(
            f"{path} holds pickled Python objects, which are never loaded because they can run "
            "code. Save a plain complex array."
        )
    return from_table(str(path), _on_disk(path.absolute(), header, 0), options, one_channel)


def read_npz(path: Path, options: Options, one_channel: bool) -> Source:
    """Open a .npz file."""
    tables = {}
    with parsing(path, "a .npz file"), zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if member.compress_size > path.stat().st_size:
                raise ValueError(f"{member.filename} claims more data than there is")
            if member.filename.endswith(".npy"):
                with archive.open(member) as file:
                    header = _header(f"{member.filename} in {path}", file, member.file_size)
                tables[member.filename[:-4]] = _in_archive(path.absolute(), member, header)
        return from_variables(str(path), tables, options, one_channel)


def _header(name: str, file: IO[bytes], size: int) -> _Header:
    file = io.BytesIO(file.read(_MOST_HEADER_BYTES))  # NumPy allocates whatever length it claims.
    old = npy_format.read_magic(file) == (1, 0)
    with warnings.catch_warnings(action="ignore"):  # about headers that Python 2 wrote
        read = npy_format.read_array_header_1_0 if old else npy_format.read_array_header_2_0
        header = _Header(*read(file), file.tell())
    if min(header.shape, default=0) < 0:
        raise ValueError(f"its shape is {header.shape}")
    claimed, held = math.prod(header.shape) * header.dtype.itemsize, size - header.length
    if claimed > held and not header.dtype.hasobject:
        raise InputError(
            f"{name} is truncated: its header claims shape {header.shape}, or {claimed} bytes, "
            f"but only {held} follow. Copy or save it again."
        )
    if claimed < held and not header.dtype.hasobject:
        raise InputError(
            f"{name} has {held - claimed} bytes after its array, as if several were saved to one "
            "file. Join them with numpy.concatenate, and save that."
        )
    return header


def _on_disk(path: Path, header: _Header, offset: int) -> Table:
    order = -1 if header.fortran else 1
    shape, dtype = header.shape[::order], header.dtype

    def fetch(index: tuple[slice, ...]) -> NDArray[Any]:
        spans = [range(n)[part] for n, part in zip(shape, index[::order], strict=True)]
        # All the axes after the last that is cut lie in one run of bytes.
        last = max((axis for axis, n in enumerate(shape) if len(spans[axis]) < n), default=0)
        if math.prod(map(len, spans[:last])) > MAX_SENSORS:  # too many runs to seek to each
            with parsing(path, "a .npy file"):
                mapped = np.memmap(path, dtype, "r", offset + header.length, shape)
            return np.array((mapped.T if header.fortran else mapped)[index])
        firsts = np.zeros(1, np.int64)
        for axis, span in enumerate(spans[: last + 1]):
            steps = np.array(span if axis < last else span[:1]) * math.prod(shape[axis + 1 :])
            firsts = np.add.outer(firsts, steps).ravel()
        lengths = [len(span) for span in spans]
        offsets = offset + header.length + firsts * dtype.itemsize
        values = read_runs(path, dtype, offsets.tolist(), math.prod(lengths[last:]))
        return values.reshape(lengths).T if header.fortran else values.reshape(lengths)

    return Table(header.shape, dtype, fetch)


def _in_archive(path: Path, member: zipfile.ZipInfo, header: _Header) -> Table:
    if member.compress_type == zipfile.ZIP_STORED and member.file_size > _CHECKSUM_BYTES:
        # The data follows a 30-byte local header, which ends with the lengths of two more fields.
        lengths = read_runs(path, np.dtype("u1"), [member.header_offset + 26], 4).tobytes()
        offset = member.header_offset + 30 + sum(struct.unpack("<HH", lengths))
        if offset + member.file_size > path.stat().st_size:
            raise ValueError(f"{member.filename} claims more data than there is")
        return _on_disk(path, header, offset)

    def read() -> NDArray[Any]:
        check_whole_size(f"{member.filename} in {path}", member.file_size)
        with parsing(path, "a .npz file"), zipfile.ZipFile(path) as archive:
            values = np.frombuffer(archive.read(member), header.dtype, offset=header.length)
            return values.reshape(header.shape, order="F" if header.fortran else "C")

    return Table.later(header.shape, header.dtype, read)
