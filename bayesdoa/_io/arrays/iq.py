"""Make complex values of an array that stores I and Q apart."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayesdoa._data.source import Block
from bayesdoa._io.arrays.stored import Table, iq_fields
from bayesdoa._io.options import Options
from bayesdoa._util.errors import InputError

REAL_SAMPLES = "give their --sample-rate"


def as_complex(name: str, table: Table, options: Options) -> Table:
    """Return the complex array, or real samples that have a rate as they are.

    It keeps every axis, so that the caller's numbers still hold.
    """
    if table.is_complex:
        options.refuse(["iq"], f"{name}, which is complex already")
    if fields := iq_fields(table.dtype):

        def fetch(index: tuple[slice, ...]) -> Block:
            values = table.fetch(index)
            return _joined(values[fields[0]], values[fields[1]])

        return Table(table.shape, np.dtype(complex), fetch)
    if table.is_complex:
        return table
    axes = table.long_axes or [0]
    if options.iq is not None:
        return _paired(name, table, options.iq, axes[0 if options.iq.startswith("row") else -1])
    named = {a % len(table.shape) for a in (options.sensor_axis, options.frame_axis) if a}
    if len(axes) > 2 and table.shape[axes[-1]] == 2 and axes[-1] not in named:
        return _paired(name, table, "pairs", axes[-1])
    if options.covariance is not None or options.sample_rate is not None:
        return table
    last, first = ("columns", "rows") if len(axes) < 3 else ("last axis", "first axis")
    layouts = [
        f" If I and Q share the {where}, pass --iq {prefix}pairs for I, Q, I, Q, or "
        f"--iq {prefix}halves for all I and then all Q."
        for where, prefix, axis in ((last, "", axes[-1]), (first, "row-", axes[0]))
        if table.shape[axis] % 2 == 0 and (len(axes) > 1 or not prefix)
    ]
    raise InputError(
        f"{name} holds real numbers, in shape {table.shape}, and directions need I and Q. If they "
        f"are real samples, {REAL_SAMPLES}.{''.join(layouts)}"
    )


def _joined(real: NDArray[Any], imag: NDArray[Any]) -> Block:
    values = np.empty(real.shape, complex)
    with np.errstate(all="ignore"):  # A NaN is reported later, with its place.
        values.real, values.imag = real, imag
    if real.dtype.kind == "u":
        values -= np.iinfo(real.dtype).max / 2 * (1 + 1j)  # offset binary
    return values


def _paired(name: str, table: Table, iq: str, axis: int) -> Table:
    half, odd = divmod(table.shape[axis], 2)
    if odd:
        what = ("rows", "columns")[axis] if len(table.shape) == 2 else f"values along axis {axis}"
        raise InputError(
            f"{name} has {table.shape[axis]} {what}, an odd number, so they are not I and Q as "
            f"--iq {iq} says. Remove any that are not samples."
        )

    def fetch(index: tuple[slice, ...]) -> Block:
        def part(start: int, stop: int) -> NDArray[Any]:
            values = table.fetch((*index[:axis], slice(start, stop), *index[axis + 1 :]))
            return values.swapaxes(0, axis)

        start, stop, _ = index[axis].indices(half)
        if iq.endswith("halves"):
            return _joined(part(start, stop), part(half + start, half + stop)).swapaxes(0, axis)
        both = part(2 * start, 2 * stop)
        return _joined(both[::2], both[1::2]).swapaxes(0, axis)

    shape = (*table.shape[:axis], half, *table.shape[axis + 1 :])
    return Table(shape, np.dtype(complex), fetch)
