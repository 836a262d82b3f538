"""Settle the channels and their geometry, from the file and from the caller."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayesdoa._arrays.base import Array
from bayesdoa._arrays.line import ULA
from bayesdoa._arrays.measured import Measured
from bayesdoa._arrays.metres import InMetres
from bayesdoa._arrays.positions import SPEED_OF_LIGHT, check_positions
from bayesdoa._arrays.ring import UCA
from bayesdoa._arrays.stored import same_array
from bayesdoa._data.source import Segment, Source
from bayesdoa._io.options import Options, flag
from bayesdoa._util.errors import MAX_SENSORS, InputError
from bayesdoa._util.notices import Notice

_AGREEMENT = 1e-3
_STRAIGHTNESS = 0.01  # of the spacing: under 2° of phase at half a wavelength


Resolved = tuple[tuple[int, ...], Array | None, list[Notice]]  # channels in order, array, warnings


def resolve(source: Source, tuning: Segment, options: Options) -> Resolved:
    """Return the channels in the array's order, the array if it is known, and warnings."""
    channels, frequency = _channels(source, options), _frequency(source, tuning, options)
    in_metres = (options.spacing_metres, options.positions_metres, tuning.positions)
    if all(each is None for each in in_metres):
        options.refuse(
            ["frequency", "speed"], "a geometry that is not in metres (--spacing-metres)"
        )
    tables = (options.positions, options.positions_metres, options.response, source.positions)
    is_line = not options.ring and all(each is None for each in tables)
    if is_line and (tuning.positions is None or _step(tuning.positions, channels) is not None):
        return _line(source, tuning, channels, frequency, options)

    (given, warnings), stated = _given(source, channels, frequency, options), None
    if tuning.positions is not None and (frequency is not None or given is None):
        # SigMF's azimuth grows clockwise, so its Y is our −y.
        stated = _in_metres(tuning.positions[list(channels)] * [1, -1, 1], frequency, options)
    elif source.positions is not None:
        stated = Array(_rows(source, "its positions", source.positions, channels))
    elif source.spacing is not None and source.spacing_unit_known:
        stated = Array(ULA(source.channels, source.spacing).positions[list(channels)])
    # A measured table says more of the same antennas than their positions do.
    if given and stated and options.response is None and not same_array(given, stated):
        raise InputError(
            f"{source.name} states the geometry {stated}, whose positions conflict with the "
            f"{given} given. Leave the geometry out, or correct the file."
        )
    return channels, given or stated, warnings


def described_array(name: str, sensors: int, options: Options) -> tuple[Array, list[Notice]]:
    """Return the array that the options describe, for a file that holds no samples."""
    source = Source(name, sensors, 0, lambda start, stop: np.zeros((sensors, 0), complex))
    array, warnings = _given(source, tuple(range(sensors)), options.frequency, options)
    if array is None:
        raise InputError("The array's geometry is needed. Give --spacing, --ring or --positions.")
    return mirrored(array) if options.mirror else array, warnings


def mirrored(array: Array | None) -> Array:
    """Return the array's image in its x axis."""
    if array is None:
        raise InputError(
            "--mirror reflects the geometry, and there is none. Give it, as with --ring."
        )
    if isinstance(array, Measured):
        return Measured(array.response[:, ::-1], -array.angles[::-1])
    if isinstance(array, InMetres):
        return InMetres(array.metres * [1, -1, 1], array.frequency, array.speed)
    return Array(array.positions * [1, -1, 1])


def _given(
    source: Source, channels: tuple[int, ...], frequency: float | None, options: Options
) -> tuple[Array | None, list[Notice]]:
    """Return the array that the options describe, and any warnings about its table."""
    if options.response is not None:
        from bayesdoa._io.tables.responses import read_response

        response, angles, warnings = read_response(options.response)
        whole = Array.measured(response, angles)  # checks the table
        rows = _rows(source, "--response", np.arange(whole.sensors), channels)
        return Array.measured(np.asarray(response)[rows], angles), warnings
    if options.positions is not None or options.positions_metres is not None:
        from bayesdoa._io.tables.positions import read_positions

        in_metres = options.positions is None
        name, unit = ("positions_metres", "metres") if in_metres else ("positions", "wavelengths")
        table, warnings = read_positions(getattr(options, name), in_metres)
        table = _rows(source, flag(name), check_positions(table, unit), channels)
        return _in_metres(table, frequency, options) if in_metres else Array(table), warnings
    if (spacing := _spacing(frequency, options)) is None:
        return None, []
    return (UCA if options.ring else ULA)(len(channels), spacing), []


def _rows(source: Source, what: str, table: NDArray[Any], channels: tuple[int, ...]) -> Any:
    """Pick from a table that has a row for each of the file's channels, or for each in use."""
    if len(table) not in (source.channels, len(channels)):
        raise InputError(
            f"{what} describes {len(table)} sensors, but {source.name} has {source.channels} "
            "channels. Give a row for each channel, or pick as many with --channels."
        )
    return table[list(channels)] if len(table) == source.channels else table


def _in_metres(table: NDArray[np.float64], frequency: float | None, options: Options) -> Array:
    if frequency is None:
        raise InputError("Positions in metres need the frequency. Pass --frequency, in Hz.")
    return Array.in_metres(table, frequency, options.speed or SPEED_OF_LIGHT)


def _spacing(frequency: float | None, options: Options) -> float | None:
    if options.spacing_metres is None:
        return options.spacing
    return _wavelengths(options.spacing_metres, frequency, options)


def _line(
    source: Source,
    tuning: Segment,
    channels: tuple[int, ...],
    frequency: float | None,
    options: Options,
) -> Resolved:
    """Settle a uniform line, whose spacing may come from the file, the caller or both."""
    name, given = source.name, _spacing(frequency, options)
    warnings: list[Notice] = []
    stated = None
    if tuning.positions is not None:
        channels, warnings = _along_the_line(name, tuning.positions, channels)
        if options.spacing is None or frequency is not None:
            stated = _wavelengths(_step(tuning.positions, channels) or 0.0, frequency, options)
    elif source.spacing is not None:
        if len(gaps := set(np.diff(channels))) > 1:
            if not source.spacing_unit_known:
                raise InputError(
                    f"By the spacing in {name}, these channels are not a uniform line. Pick evenly "
                    "spaced ones, in order, with --channels, or give --positions."
                )
            options.refuse(["spacing", "spacing_metres"], "channels that are not a uniform line")
            return (
                channels,
                Array(ULA(source.channels, source.spacing).positions[list(channels)]),
                [],
            )
        steps = abs(int(gaps.pop()))
        stated = source.spacing * steps
        if not source.spacing_unit_known:
            if _agree(stated, options.spacing_metres):
                stated = given
            elif given is None:
                warnings.append(
                    Notice(
                        "assumed-unit",
                        f"The spacing of {source.spacing:g} that comes with {name} was taken to be "
                        "in wavelengths. Confirm that with --spacing, or correct it with "
                        "--spacing-metres.",
                    )
                )
    elif max(channels) - min(channels) >= len(channels):
        warnings.append(
            Notice(
                "skipped-channels",
                "--channels skips some channels, and those that it lists were taken as evenly "
                "spaced neighbours. If there is a hole in the line, the directions are wrong.",
            )
        )

    if stated is not None and given is not None and not _agree(stated, given):
        raise InputError(
            f"By {name}, the sensors are {stated:.4g} wavelengths apart, which conflicts with the "
            f"{given:.4g} given. Leave --spacing and --spacing-metres out, or correct the file."
        )
    spacing = given if stated is None else stated
    return channels, None if spacing is None else ULA(len(channels), spacing), warnings


def _agree(stated: float, given: float | None) -> bool:
    return given is not None and math.isclose(stated, given, rel_tol=_AGREEMENT)


def _channels(source: Source, options: Options) -> tuple[int, ...]:
    name, count = source.name, source.channels
    if count > MAX_SENSORS:
        raise InputError(
            f"{name} has {count} channels, above the limit of {MAX_SENSORS} sensors. Check its "
            "layout, or save a part of the array."
        )
    if count < 2:
        raise InputError(
            f"{name} holds one channel of {source.length} samples, and a direction needs two or "
            "more. Give one file for each channel, or one file with them all."
        )
    channels = options.channels or tuple(range(count))
    if max(channels) >= count:
        raise InputError(
            f"{name} has channels 0 to {count - 1}, so there is no channel {max(channels)}. "
            "Correct --channels."
        )
    if options.sensors not in (None, count, len(channels)):
        raise InputError(
            f"{name} has {count} channels, but the array has {options.sensors} sensors. Pass "
            f"--sensors {count}, or pick {options.sensors} with --channels."
        )
    return channels


def _frequency(source: Source, tuning: Segment, options: Options) -> float | None:
    stated, given = tuning.frequency, options.frequency
    # The signal may lie anywhere in the band that was recorded.
    if (
        stated
        and given
        and abs(given - stated) > max((source.sample_rate or 0) / 2, _AGREEMENT * stated)
    ):
        raise InputError(
            f"{source.name} was recorded at {stated:g} Hz, which conflicts with the {given:g} Hz "
            "given. Leave --frequency out, or correct the file."
        )
    return given or stated


def _wavelengths(metres: float, frequency: float | None, options: Options) -> float:
    if frequency is None:
        raise InputError("A spacing in metres needs the frequency. Pass --frequency, in Hz.")
    spacing = metres * frequency / (options.speed or SPEED_OF_LIGHT)
    if not 1e-3 < spacing < 100:
        raise InputError(
            f"{metres:g} m at {frequency:g} Hz is {spacing:.3g} wavelengths, which no array has. "
            "Give --spacing-metres in metres and --frequency in Hz, as in 433.92e6."
        )
    return spacing


def _along_the_line(
    name: str, positions: NDArray[np.float64], channels: tuple[int, ...]
) -> tuple[tuple[int, ...], list[Notice]]:
    """Order the channels towards −Y, which makes the angle SigMF's clockwise azimuth."""

    def reach(points: NDArray[np.float64]) -> NDArray[np.float64]:
        offsets = points - points[0]
        return offsets[np.linalg.norm(offsets, axis=1).argmax()]

    line = reach(positions[sorted(channels)])
    across, along = np.hypot(line[0], line[2]), abs(line[1])
    # A line square to Y runs as the whole array does, so that no choice of channels mirrors it.
    if line[1] > 0 if along > _STRAIGHTNESS * across else line @ reach(positions) < 0:
        line = -line
    warnings = []
    if across > _STRAIGHTNESS * along:
        warnings.append(
            Notice(
                "turned-line",
                f"The line of {name} is not along Y, so the angles are from its own broadside, and "
                "are not SigMF azimuths.",
            )
        )
    order = tuple(sorted(channels, key=lambda channel: positions[channel] @ line))
    if order != channels:
        warnings.append(
            Notice(
                "channel-order",
                f"The channels of {name} were put in the order {', '.join(map(str, order))}, by "
                "their positions, so that angles grow clockwise as SigMF's azimuth does. --flip "
                "mirrors them.",
            )
        )
    return order, warnings


def _step(positions: NDArray[np.float64], channels: tuple[int, ...]) -> float | None:
    """Return the spacing of these channels, if in some order they make a uniform line."""
    points = positions[list(_along_the_line("", positions, channels)[0])]
    step = (points[-1] - points[0]) / (len(points) - 1)
    errors = np.linalg.norm(points - points[0] - np.arange(len(points))[:, None] * step, axis=1)
    length = float(np.linalg.norm(step))
    return length if errors.max() < _STRAIGHTNESS * length else None
