"""From stored arrays to channels: which variable, where I and Q are, which axis is the sensors."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayesdoa._errors import MAX_SENSORS, InputError, positive_number
from bayesdoa._io.options import Options
from bayesdoa._source import Block, Source

SCENE_VERSION = 1  # of the .npz that `bayesdoa simulate` writes

_IN_MEMORY_VALUES = 2**21
_IQ_FIELDS = (("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q"))
_ALL = slice(None)


@dataclass(frozen=True)
class Table:
    """A stored array that has not been read yet."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    fetch: Callable[[tuple[slice, ...]], NDArray[Any]]  # takes one slice for each axis

    @staticmethod
    def of(values: NDArray[Any]) -> Table:
        """Wrap an array that is in memory."""
        return Table(values.shape, values.dtype, lambda index: np.asarray(values[index]))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_complex(self) -> bool:
        return self.dtype.kind == "c" or _iq_fields(self.dtype) is not None

    @property
    def is_numeric(self) -> bool:
        return self.is_complex or self.dtype.kind in "iuf"

    def whole(self) -> NDArray[Any]:
        """Read all of it."""
        return self.fetch((_ALL,) * len(self.shape))


def from_variables(
    name: str, tables: Mapping[str, Table], options: Options, one_channel: bool
) -> Source:
    """Read the samples from a file of named arrays, with the spacing and rate if it has them."""
    scalars = {
        key: tables[key].whole().item()
        for key in ("format_version", "spacing", "sample_rate")
        if key in tables and tables[key].size == 1 and tables[key].dtype.kind in "iuf"
    }
    scene = "y" in tables and {"format_version", "spacing"} <= scalars.keys()
    if scene and scalars["format_version"] != SCENE_VERSION:
        raise InputError(
            f"{name} has format version {scalars['format_version']}, and this release reads "
            f"version {SCENE_VERSION}. Upgrade bayesdoa."
        )
    key = "y" if scene and options.variable is None else _choose(name, tables, options)
    if scene and key == "y" and options.sensor_axis is None and options.covariance is None:
        options = replace(options, sensor_axis=0)
    stated = {
        field: positive_number(f"The variable {field} in {name}", scalars[field])
        for field in ("spacing", "sample_rate")
        if field in scalars
    }
    return replace(
        from_table(
            name if scene or len(tables) == 1 else f"{key} in {name}",
            tables[key],
            options,
            one_channel,
        ),
        spacing=stated.get("spacing"),
        spacing_unit_known=scene,
        sample_rate=stated.get("sample_rate"),
    )


def _choose(name: str, tables: Mapping[str, Table], options: Options) -> str:
    arrays = {key: table for key, table in tables.items() if table.is_numeric and table.size > 1}
    if options.variable is not None:
        if (key := options.variable.lstrip("/")) in tables:
            return key
        problem = f"has no numeric variable {options.variable!r}"
    else:
        wanted = [key for key, table in arrays.items() if table.is_complex == (not options.iq)]
        if len(wanted or arrays) == 1:
            return next(iter(wanted or arrays))
        problem = "holds several arrays"
    if not arrays:
        raise InputError(f"{name} holds no array of numbers. Save the samples as a complex matrix.")
    listed = ", ".join(f"{key} {table.shape}" for key, table in list(arrays.items())[:12])
    raise InputError(f"{name} {problem}. Choose with --variable from: {listed}.")


def from_table(name: str, table: Table, options: Options, one_channel: bool) -> Source:
    """Read the samples from one array. With ``one_channel`` it is one of several files."""
    if not table.is_numeric:
        raise InputError(f"{name} holds {table.dtype}, not numbers. Save a plain complex array.")
    if table.size == 0:
        raise InputError(f"{name} is empty: its shape is {table.shape}. Record it again.")
    if table.size <= _IN_MEMORY_VALUES:
        table = Table.of(table.whole())
    matrix = _complex_matrix(name, _squeezed(table), options)
    warnings: list[str] = []
    if options.covariance is not None:
        axis = 0
        if matrix.shape[0] != matrix.shape[1]:
            raise InputError(
                f"{name} has shape {table.shape}, but a covariance is square. If these are "
                "snapshots, leave --covariance out."
            )
    elif one_channel:
        if 1 not in matrix.shape:
            raise InputError(
                f"{name} has shape {table.shape}, but each of several files must hold one "
                "channel. Give this file alone."
            )
        axis = matrix.shape.index(1)
    else:
        axis, warnings = _sensor_axis(name, matrix, options)

    def read(start: int, stop: int) -> Block:
        if axis == 0:
            return matrix.fetch((_ALL, slice(start, stop)))
        return matrix.fetch((slice(start, stop), _ALL)).T

    return Source(
        name,
        matrix.shape[axis],
        matrix.shape[1 - axis],
        read,
        is_covariance=options.covariance is not None,
        warnings=warnings,
    )


def _squeezed(table: Table) -> Table:
    """Drop axes of length 1 down to two, and make a vector a column."""
    if len(table.shape) == 2:
        return table
    kept = [axis for axis, length in enumerate(table.shape) if length > 1]

    def fetch(index: tuple[slice, ...]) -> NDArray[Any]:
        chosen = dict(zip(kept, index, strict=False))
        values = table.fetch(tuple(chosen.get(axis, _ALL) for axis in range(len(table.shape))))
        return values.reshape([*(values.shape[axis] for axis in kept), 1, 1][: len(index)])

    shape = (*(table.shape[axis] for axis in kept), 1, 1)[: max(2, len(kept))]
    return Table(shape, table.dtype, fetch)


def _iq_fields(dtype: np.dtype[Any]) -> tuple[str, str] | None:
    names = {name.lower(): name for name in dtype.names or () if dtype[name].kind in "iuf"}
    for real, imag in _IQ_FIELDS:
        if names.keys() == {real, imag}:
            return names[real], names[imag]
    return None


def _joined(real: NDArray[Any], imag: NDArray[Any]) -> Block:
    values = np.empty(real.shape, complex)
    values.real, values.imag = real, imag
    if real.dtype.kind == "u":
        values -= np.iinfo(real.dtype).max / 2 * (1 + 1j)  # offset binary
    return values


def _complex_matrix(name: str, table: Table, options: Options) -> Table:
    shape, complex_type = table.shape, np.dtype(complex)
    if table.is_complex:
        options.refuse(["iq"], f"{name}, which is complex already")
    if len(shape) == 3 and not table.is_complex and shape[2] == 2 and options.iq in (None, "pairs"):
        return Table(
            shape[:2],
            complex_type,
            lambda index: _joined(*np.moveaxis(table.fetch((*index, _ALL)), 2, 0)),
        )
    if len(shape) > 2:
        raise InputError(
            f"{name} has shape {shape}, but it must be a matrix of sensors and snapshots. Save "
            "one slice, or join the frames along the snapshots."
        )
    if fields := _iq_fields(table.dtype):

        def fetch(index: tuple[slice, ...]) -> Block:
            values = table.fetch(index)
            return _joined(values[fields[0]], values[fields[1]])

        return Table(shape, complex_type, fetch)
    if table.is_complex or (options.covariance is not None and options.iq is None):
        return table
    if options.iq is None:
        raise InputError(
            f"{name} holds real numbers, in shape {shape}, and directions need I and Q. Pass "
            "--iq pairs if the columns run I, Q, I, Q, or --iq halves if all the I columns come "
            "first (row-pairs or row-halves for rows)."
        )
    return _paired(name, table, options.iq)


def _paired(name: str, table: Table, iq: str) -> Table:
    axis = 0 if iq.startswith("row") or table.shape[1] == 1 else 1
    half, odd = divmod(table.shape[axis], 2)
    if odd:
        raise InputError(
            f"{name} has {table.shape[axis]} {('rows', 'columns')[axis]}, an odd number, so they "
            f"are not I and Q as --iq {iq} says. Remove any that are not samples."
        )

    def fetch(index: tuple[slice, ...]) -> Block:
        def part(start: int, stop: int) -> NDArray[Any]:
            return table.fetch(
                (index[0], slice(start, stop)) if axis else (slice(start, stop), index[1])
            )

        start, stop, _ = index[axis].indices(half)
        if iq.endswith("halves"):
            return _joined(part(start, stop), part(half + start, half + stop))
        both = part(2 * start, 2 * stop)
        return _joined(both[:, ::2], both[:, 1::2]) if axis else _joined(both[::2], both[1::2])

    shape = (table.shape[0], half) if axis else (half, table.shape[1])
    return Table(shape, np.dtype(complex), fetch)


def _sensor_axis(name: str, matrix: Table, options: Options) -> tuple[int, list[str]]:
    """Return the axis of the sensors, and a warning if it is a guess that could be wrong."""
    shape = matrix.shape
    short, long = sorted(shape)
    if options.sensor_axis is not None:
        return options.sensor_axis, []
    if short == long <= MAX_SENSORS:
        with np.errstate(all="ignore"):
            values = matrix.whole()
            hermitian = np.abs(values - values.conj().T).max() < 1e-3 * np.abs(values).max()
        if hermitian and short > 1:
            raise InputError(
                f"{name} is a Hermitian matrix, so it looks like a covariance. Pass --covariance "
                "with the number of snapshots that it averages."
            )
    elif options.sensors in shape:
        return shape.index(options.sensors), []
    elif options.sensors is not None and options.channels is None:
        raise InputError(
            f"{name} has shape {shape}, but the array has {options.sensors} sensors. Correct "
            f"--sensors, or pick {options.sensors} with --channels."
        )
    if short == 1 or long > MAX_SENSORS:
        return shape.index(long if long <= MAX_SENSORS else short), []
    if long < 2 * short:
        raise InputError(
            f"{name} has shape {shape}, so either axis could be the sensors. Pass --sensor-axis "
            f"0 if each row is a sensor, or 1 if each column is{', or --sensors' * (short < long)}."
        )
    axis = shape.index(short)
    if long >= 100 and (long > 512 or not _looks_transposed(matrix.whole(), axis)):
        return axis, []
    return axis, [
        f"{name} has shape {shape}, which was read as {short} sensors and {long} snapshots. "
        f"Confirm that with --sensors {short}, or correct it with --sensors {long}."
    ]


def _looks_transposed(values: Block, axis: int) -> bool:
    """Say whether plane waves show along the other axis, and hardly along this one."""

    def flatness(axis: int) -> float:
        rows = np.moveaxis(values, axis, 1).astype(complex)
        window = np.hanning(rows.shape[1] + 2)[1:-1]
        spectrum = (np.abs(np.fft.fft(rows * window, 4 * len(window))) ** 2).mean(axis=0)
        return float(np.exp(np.log(spectrum).mean()) / spectrum.mean())

    with np.errstate(all="ignore"):
        return flatness(1 - axis) < 0.6 and flatness(axis) > 0.25
