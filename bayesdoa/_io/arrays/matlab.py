"""MATLAB files up to v7. A v7.3 file is HDF5.

SciPy can tell neither which variables are complex nor what a struct holds without unpacking them,
so from v5 on the tags are followed here, and only the array that is chosen is read.
"""

import io
import math
import re
import struct
import warnings
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayesdoa._data.source import Source
from bayesdoa._io.arrays.stored import Table
from bayesdoa._io.arrays.variables import by_name, from_variables, member_name
from bayesdoa._io.binary import check_whole_size, parsing
from bayesdoa._io.options import Options
from bayesdoa._util.errors import InputError

_KIND = "a MATLAB file"
_HEADER_BYTES = 128
_CHUNK_BYTES = 2**20
_MAX_MEMBERS = 1000  # A larger cell array or array of structs is a log, and is not searched.
# The types of an element's data, and the classes of an array.
_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_MATRIX, _COMPRESSED = 14, 15
_NUMERIC = dict(enumerate(("f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"), 6))
_CELL, _STRUCT = 1, 2
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200


@dataclass(frozen=True)
class _Variable:
    """Where a variable lies in the file."""

    path: Path
    order: str  # of bytes
    offset: int
    stored: int  # bytes in the file
    compressed: bool


class _Array(NamedTuple):
    """The header of an array. One that cannot hold samples has no name."""

    end: int
    flags: int = 0
    shape: tuple[int, ...] = ()
    name: str = ""

    @property
    def kind(self) -> int:
        return self.flags & 0xFF


class _Stream:
    """The bytes of one variable, unpacked as they are read."""

    def __init__(self, file: IO[bytes], variable: _Variable) -> None:
        self.variable, self.at = variable, 0
        self._file, self._left = file, variable.stored
        self._inflater = zlib.decompressobj() if variable.compressed else None
        file.seek(variable.offset)

    def _some(self, most: int) -> bytes:
        """Return the next bytes, or none at the end."""
        if self._inflater is None:
            return self._take(most)
        while not self._inflater.eof:
            packed = self._inflater.unconsumed_tail or self._take(2**16)
            if (data := self._inflater.decompress(packed, most)) or not packed:
                return data
        return b""

    def _take(self, most: int) -> bytes:
        data = self._file.read(min(most, self._left))
        self._left -= len(data)
        return data

    def _chunks(self, count: int) -> Iterator[bytes]:
        end = self.at + count
        while self.at != end:
            if count < 0 or not (data := self._some(min(end - self.at, _CHUNK_BYTES))):
                raise ValueError("an array does not fit the size that it claims")
            self.at += len(data)
            yield data

    def read(self, count: int) -> bytearray:
        data = bytearray()
        for chunk in self._chunks(count):
            data += chunk
        return data

    def skip_to(self, position: int) -> None:
        for _ in self._chunks(position - self.at):
            pass

    def finish(self, end: int) -> None:
        """Read to the end, which is where zlib tests its checksum."""
        if self._inflater is not None:
            self.skip_to(end)
            if self._some(1) or not self._inflater.eof:
                raise ValueError("its compressed data does not end where it should")

    def values(self, most: int) -> NDArray[Any]:
        """Read an element of up to ``most`` numbers."""
        self.skip_to(self.at + -self.at % 8)
        order = self.variable.order
        size, kind = divmod(struct.unpack(f"{order}I", self.read(4))[0], 2**16)
        size = size or struct.unpack(f"{order}I", self.read(4))[0]  # Small ones share the tag.
        dtype = np.dtype(order + _TYPES.get(kind, "u1"))
        if size > most * dtype.itemsize or not (kind in _TYPES or kind == 16):  # 16 is UTF-8.
            raise ValueError("an element has an impossible tag")
        return np.frombuffer(self.read(size), dtype)

    def array(self) -> _Array:
        """Read the header of the next array."""
        self.skip_to(self.at + -self.at % 8)
        kind, size = struct.unpack(f"{self.variable.order}II", self.read(8))
        if kind != _MATRIX:
            raise ValueError("an array has an impossible tag")
        array = _Array(self.at + size, int(self.values(2)[0]) if size else 0)
        if array.kind not in (_CELL, _STRUCT, *_NUMERIC) or array.flags & _LOGICAL_FLAG:
            return _Array(array.end)
        shape = tuple(self.values(32).astype(np.uint32).tolist())
        return array._replace(shape=shape, name=_text(self.values(4096).tobytes()))


def read_mat(path: Path, options: Options, one_channel: bool) -> Source:
    """Open a .mat file."""
    with parsing(path, _KIND), path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
        if header.startswith(b"MATLAB"):
            order = {b"MI": ">", b"IM": "<"}[header[-2:]]
            variables = list(_variables(path, file, order))
            tables = by_name(str(path), _list(file, variables, options.variable))
        else:
            tables = _version_4(path)
    return from_variables(str(path), tables, options, one_channel)


def _version_4(path: Path) -> dict[str, Table]:
    from scipy.io import loadmat

    check_whole_size(path, path.stat().st_size)
    # SciPy reports a variable that it cannot read with a warning, and goes on.
    with warnings.catch_warnings(action="error"):
        content = loadmat(io.BytesIO(path.read_bytes()))  # No claimed size can exceed the buffer.
    return {key: Table.of(value) for key, value in content.items() if isinstance(value, np.ndarray)}


def _variables(path: Path, file: IO[bytes], order: str) -> Iterator[_Variable]:
    size, end = path.stat().st_size, _HEADER_BYTES
    while (start := end) + 8 <= size:
        file.seek(start)
        kind, length = struct.unpack(f"{order}II", file.read(8))
        if (end := start + 8 + length) > size:
            raise InputError(
                f"{path} is truncated: its headers claim {end} bytes, but it has {size}. Copy or "
                "save it again."
            )
        if kind not in (_MATRIX, _COMPRESSED):
            raise ValueError("a variable has an impossible tag")
        start += 8 * (kind == _COMPRESSED)
        yield _Variable(path, order, start, end - start, kind == _COMPRESSED)


def _list(
    file: IO[bytes], variables: list[_Variable], wanted: str | None
) -> Iterator[tuple[str, Table]]:
    """Yield the numeric arrays. Structs and cells are unpacked only if they may be the samples."""
    names = [_Stream(file, variable).array().name for variable in variables]
    root = re.split(r"[.({/]", (wanted or "").lstrip("/"))[0]
    chosen = bool(root) and root in names
    unpacked = stored = 0
    for name, variable in zip(names, variables, strict=True):
        stream = _Stream(file, variable)
        array = stream.array()
        size = array.end
        if not name:  # It holds no numbers, or is MATLAB's own record of objects.
            continue
        if array.kind not in _NUMERIC:
            if chosen and root != name:
                continue
            unpacked, stored = unpacked + size, stored + variable.stored
            fix = "Name another variable with --variable, or save the samples with -v7.3."
            check_whole_size(f"{name} in {variable.path}", unpacked, stored, fix)
        yield from _arrays(stream, name, array, size)


def _arrays(stream: _Stream, name: str, array: _Array, size: int) -> Iterator[tuple[str, Table]]:
    """Yield a numeric array, or those within a struct or a cell array."""
    count = math.prod(array.shape)
    if array.kind in _NUMERIC:
        yield name, _table(stream.variable, name, array, stream.at, size)
    elif array.kind and count <= _MAX_MEMBERS:
        fields: list[str | None] = [None]
        if array.kind == _STRUCT:
            width, names = int(stream.values(1)[0]), stream.values(_CHUNK_BYTES).tobytes()
            fields = [_text(names[at : at + width]) for at in range(0, len(names), width or 1)]
        for index in range(count):
            for field in fields:
                member = stream.array()
                yield from _arrays(stream, member_name(name, field, index, count), member, size)
                stream.skip_to(member.end)


def _table(variable: _Variable, name: str, array: _Array, at: int, size: int) -> Table:
    """Wrap the values that start ``at`` bytes into a variable of ``size``, when unpacked."""
    path, located, count = variable.path, variable.path.absolute(), math.prod(array.shape)
    parts = ("real", "imag") if array.flags & _COMPLEX_FLAG else ("real",)
    dtype = np.dtype(_NUMERIC[array.kind])
    dtype = np.result_type(dtype, np.complex64) if "imag" in parts else dtype

    def read() -> NDArray[Any]:
        # MATLAB stores whole numbers in the smallest type that holds them, so they can grow.
        check_whole_size(f"{name} in {path}", max(size, count * dtype.itemsize), variable.stored)
        with parsing(path, _KIND), located.open("rb") as file, np.errstate(all="ignore"):
            stream = _Stream(file, variable)
            stream.skip_to(at)
            values = np.empty(count, dtype)
            for part in parts:
                getattr(values, part)[:] = stream.values(count).reshape(count)
            stream.finish(size)
            return values.reshape(array.shape, order="F")

    return Table.later(array.shape, dtype, read)


def _text(name: bytes) -> str:
    return name.partition(b"\0")[0].decode(errors="replace")
