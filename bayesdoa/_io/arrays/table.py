"""From a stored array, of any number of axes, to channels × samples."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from bayesdoa._data.source import Block, Segment, Source
from bayesdoa._io.arrays.axes import named_axis, sensor_axis
from bayesdoa._io.arrays.iq import as_complex
from bayesdoa._io.arrays.stored import Table
from bayesdoa._io.options import Options
from bayesdoa._util.errors import MAX_SENSORS, InputError
from bayesdoa._util.notices import Notice

_IN_MEMORY_VALUES = 2**21


def from_table(name: str, table: Table, options: Options, one_channel: bool) -> Source:
    """Read the samples from one array. With ``one_channel`` it is one of several files."""
    if not table.is_numeric:
        raise InputError(f"{name} holds {table.dtype}, not numbers. Save a plain complex array.")
    if table.size == 0:
        raise InputError(f"{name} is empty: its shape is {table.shape}. Record it again.")
    if table.size <= _IN_MEMORY_VALUES:
        table = Table.of(table.whole())
    table = as_complex(name, _at_least_2d(table), options)
    shape, frames = table.shape, named_axis(name, table, options, "frame_axis")
    warnings: list[Notice] = []
    if options.covariance is not None:
        axis = (table.long_axes or [0])[0]
        if len(table.long_axes) > 2 or shape[axis] ** 2 != table.size:
            raise InputError(
                f"{name} has shape {shape}, but a covariance is square. If these are "
                "snapshots, leave --covariance out."
            )
    elif one_channel:
        if len(table.long_axes) > 1:
            raise InputError(
                f"{name} has shape {shape}, but each of several files must hold one "
                "channel. Give this file alone."
            )
        axis = shape.index(1)
    else:
        axis, warnings = sensor_axis(name, table, options, frames)
    # Snapshots are counted with the frames' axis slowest, and the last axis fastest.
    others = sorted(set(range(len(shape))) - {axis}, key=lambda other: (other != frames, other))
    length, is_real = table.size // shape[axis], not table.is_complex and not options.covariance

    def read(start: int, stop: int) -> Block:
        blocks = []
        for box in _boxes([shape[other] for other in others], start, stop):
            chosen = dict(zip(others, box, strict=False))
            values = table.fetch(tuple(chosen.get(n, slice(None)) for n in range(len(shape))))
            blocks.append(values.transpose(axis, *others).reshape(shape[axis], -1))
        block = blocks[0] if len(blocks) == 1 else np.concatenate(blocks, axis=1)
        return block.astype(complex) if is_real else block

    if shape[axis] <= MAX_SENSORS:
        read(0, 1)  # An array that cannot be read is refused now, before a method is loaded.
    step = length if frames is None else length // shape[frames]
    return Source(
        name,
        shape[axis],
        length,
        read,
        segments=[Segment(start, start + step) for start in range(0, length, step)],
        framed=frames is not None,
        is_real=is_real,
        warnings=warnings,
    )


def _at_least_2d(table: Table) -> Table:
    """Make a vector a column."""
    if (count := len(table.shape)) >= 2:
        return table
    return Table((table.size, 1), table.dtype, lambda at: table.fetch(at[:count]).reshape(-1, 1))


def _boxes(shape: Sequence[int], start: int, stop: int) -> Iterator[tuple[slice, ...]]:
    """Cover a run of the flattened array with slices of its leading axes, in order."""
    row = math.prod(shape[1:])
    while start < stop:
        first, within = divmod(start, row)
        if not within and (rows := (stop - start) // row):
            yield (slice(first, first + rows),)
            start += rows * row
        else:
            end = min(row, within + stop - start)
            yield from ((slice(first, first + 1), *box) for box in _boxes(shape[1:], within, end))
            start += end - within
