"""Octave's own text format, and the names that its variables have in that and in its HDF5."""

import math
import re
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayesdoa._io.arrays.stored import Table
from bayesdoa._io.arrays.variables import member_name
from bayesdoa._io.binary import parsing

VARIABLE = re.compile(r"^[#%] name: (.*?) *\n+[#%] type: (?:global )?(.*?) *\n", re.MULTILINE)
NUMERIC = re.compile(r"(?:(?:float )?(complex )?|(u?int(?:8|16|32|64)) )(?:matrix|scalar)")

_KIND = "Octave text"
_SHAPE = re.compile(r"\s*[#%] (?:rows: (\d+)\s+[#%] columns: (\d+)|ndims: \d+ *\n([\d ]+))")
_LENGTH = re.compile(r"^[#%] length: (\d+) *\n", re.MULTILINE)
_SEPARATORS = str.maketrans("(,)\x1a", "    ")


class Variable(NamedTuple):
    """A variable, a field or a cell."""

    name: str
    kind: str  # Octave's name for its type
    place: int  # among the members of what holds it
    members: int  # how many it holds itself


def full_name(chain: Sequence[Variable]) -> str | None:
    """Name the last of variables that each hold the next, if it can be reached by indexing."""
    name = chain[0].name
    for depth, (parent, child) in enumerate(pairwise(chain)):
        if parent.kind == "cell":
            # An array of structs keeps each field as a cell array, with a cell for each struct.
            field = parent.name if depth and chain[depth - 1].kind == "struct" else None
            name = member_name(name, field, child.place, parent.members)
        elif not parent.kind.endswith("struct"):
            return None
        elif (parent.kind, child.kind) != ("struct", "cell"):
            name = member_name(name, child.name, 0, 1)
    return name


def text_tables(name: str, text: str) -> Iterator[tuple[str, Table]]:
    """Yield the numeric arrays. Their values are parsed only when they are used."""
    chain: list[Variable] = []
    seen: list[int] = []  # how many members of each have come so far
    with parsing(name, _KIND):
        match = VARIABLE.search(text)
        while match:
            kind, start = match[2], match.end()
            following = VARIABLE.search(
                text, _past_strings(text, start) if "string" in kind else start
            )
            stop = following.start() if following else len(text)
            while chain and seen[-1] == chain[-1].members:
                del chain[-1], seen[-1]
            place = seen[-1] if seen else 0
            seen[-1:] = [place + 1, 0] if seen else [0]
            chain.append(Variable(match[1], kind, place, _members(kind, text, start, stop)))
            if NUMERIC.fullmatch(kind) and (key := full_name(chain)):
                yield key, _table(f"{key} in {name}", kind, text, start, stop)
            match = following
        if seen != [variable.members for variable in chain]:
            raise ValueError(f"{chain[0].name} lacks some of its members")


def _past_strings(text: str, at: int) -> int:
    """Skip the rows of a string, which could hold anything."""
    if rows := re.compile(r"[#%] elements: \d+ *\n").match(text, at):
        at = rows.end()
        while row := _LENGTH.match(text, at):
            # The length is in bytes. Fewer characters can only leave us within the string.
            width = int(row[1])
            content = text[row.end() : row.end() + width].encode()[:width]
            at = row.end() + len(content.decode(errors="ignore")) + 1
    return at


def _shape(text: str, start: int, stop: int) -> tuple[tuple[int, ...], bool, int]:
    """Return an array's shape, whether it is written row by row, and where its values start."""
    if not (match := _SHAPE.match(text, start, stop)):
        raise ValueError("an array has no size")
    lengths = match[3].split() if match[3] else match.group(1, 2)
    return tuple(map(int, lengths)), not match[3], match.end()


def _members(kind: str, text: str, start: int, stop: int) -> int:
    if kind == "cell":
        return math.prod(_shape(text, start, stop)[0])
    length = None if "string" in kind else _LENGTH.search(text, start, stop)
    return int(length[1]) if length else 0


def _table(name: str, kind: str, text: str, start: int, stop: int) -> Table:
    shape, by_rows, start = ((1, 1), True, start) if "scalar" in kind else _shape(text, start, stop)
    is_complex, integer = NUMERIC.findall(kind)[0]
    dtype = np.dtype(integer or (complex if is_complex else float))

    def read() -> NDArray[Any]:
        with parsing(name, _KIND):
            body = re.sub(r"[#%].*", "", text[start:stop]).replace("NA", "nan")
            values = np.array(body.translate(_SEPARATORS).split(), integer or float)
            needed = math.prod(shape) * (2 if is_complex else 1)
            if len(values) != needed:
                raise ValueError(f"it has {len(values)} numbers, and its shape needs {needed}")
            if body[-1:].isdigit():
                raise ValueError("it stops within a number")
            return values.view(dtype).reshape(shape, order="C" if by_rows else "F")

    return Table.later(shape, dtype, read)
