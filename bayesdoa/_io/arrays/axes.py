"""Which axis of an array is the sensors, and which the frames."""

import numpy as np

from bayesdoa._data.source import Block
from bayesdoa._io.arrays.stored import Table
from bayesdoa._io.options import Options, flag
from bayesdoa._util.errors import MAX_SENSORS, InputError
from bayesdoa._util.notices import Notice


def named_axis(name: str, table: Table, options: Options, option: str) -> int | None:
    """Return the axis that an option names. A negative number counts from the last."""
    axis, count = getattr(options, option), len(table.shape)
    if axis is not None and not -count <= axis < count:
        raise InputError(
            f"{name} has shape {table.shape}, so its axes are 0 to {count - 1}. Correct "
            f"{flag(option)}."
        )
    return None if axis is None else axis % count


def sensor_axis(
    name: str, table: Table, options: Options, frames: int | None
) -> tuple[int, list[Notice]]:
    """Return the axis of the sensors, and a warning if it is a guess that could be wrong."""
    shape, axes = table.shape, [axis for axis in table.long_axes if axis != frames]
    if (named := named_axis(name, table, options, "sensor_axis")) is not None:
        if named == frames:
            raise InputError("--sensor-axis and --frame-axis name the same axis. Correct one.")
        # Of a matrix with spare axes of length 1, 0 and 1 can also mean the rows and the columns.
        is_matrix = frames is None and len(axes) == 2
        if is_matrix and named < 2 and not 1 < shape[named] <= MAX_SENSORS:
            return axes[named], []
        return named, []
    if frames is not None and len(axes) == 1:
        return axes[0], []
    if len(table.long_axes) <= 2:
        spare = [axis for axis in range(len(shape)) if axis not in axes]
        axes = sorted([*axes, *spare[::-1]][:2])
        which, warnings = _guess(name, table, axes, options)
        return axes[which], warnings
    # The shortest of three is as often the transmitters or the frames, so there is no guess.
    if len(fitting := [axis for axis in axes if shape[axis] == options.sensors]) == 1:
        return fitting[0], []
    choices = ", ".join(f"{axis} for {shape[axis]} sensors" for axis in axes)
    raise InputError(
        f"{name} has shape {shape}. Say which axis is the sensors with --sensor-axis: {choices}. "
        "The other axes are then snapshots."
    )


def _guess(name: str, table: Table, axes: list[int], options: Options) -> tuple[int, list[Notice]]:
    """Choose between two axes, and warn if the choice could be wrong."""
    shape = tuple(table.shape[axis] for axis in axes)
    short, long = sorted(shape)
    if short == long <= MAX_SENSORS:
        with np.errstate(all="ignore"):
            values = table.whole().reshape(shape)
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
            f"{name} has shape {table.shape}, but the array has {options.sensors} sensors. Correct "
            f"--sensors, or pick {options.sensors} with --channels."
        )
    if short == 1 or long > MAX_SENSORS:
        return shape.index(long if long <= MAX_SENSORS else short), []
    if long < 2 * short:
        raise InputError(
            f"{name} has shape {table.shape}, so either axis could be the sensors. Pass "
            f"--sensor-axis {axes[0]} if each row is a sensor, or {axes[1]} if each column is"
            f"{', or --sensors' * (short < long)}."
        )
    axis = shape.index(short)
    if long >= 100 and (long > 512 or not _looks_transposed(table.whole().reshape(shape), axis)):
        return axis, []
    return axis, [
        Notice(
            "assumed-layout",
            f"{name} has shape {table.shape}, which was read as {short} sensors and {long} "
            f"snapshots. Confirm that with --sensors {short}, or correct it with --sensors {long}.",
        )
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
