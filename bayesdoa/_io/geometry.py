"""Settle the channels and their spacing, from the file and from the caller."""

import math

import numpy as np
from numpy.typing import NDArray

from bayesdoa._data.source import Segment, Source
from bayesdoa._io.options import Options
from bayesdoa._util.errors import MAX_SENSORS, InputError

SPEED_OF_LIGHT = 299_792_458.0

_AGREEMENT = 1e-3
_STRAIGHTNESS = 0.01  # of the spacing: under 2° of phase at half a wavelength


def resolve(
    source: Source, tuning: Segment, options: Options
) -> tuple[tuple[int, ...], float | None, list[str]]:
    """Return the channels in the array's order, their spacing in wavelengths, and warnings."""
    name, channels = source.name, _channels(source, options)
    frequency = _frequency(source, tuning, options)
    given = options.spacing
    if options.spacing_metres is not None:
        given = _wavelengths(options.spacing_metres, frequency)

    warnings: list[str] = []
    stated = None
    if tuning.positions is not None:
        channels, warnings = _along_the_line(name, tuning.positions, channels)
        metres = _uniform_step(name, tuning.positions[list(channels)])
        if options.spacing is not None and frequency is None:
            return channels, given, warnings
        stated = _wavelengths(metres, frequency)
    elif source.spacing is not None:
        steps = _uniform_step(name, np.array(channels, float)[:, None])
        stated = source.spacing * steps
        if not source.spacing_unit_known:
            if _agree(stated, options.spacing_metres):
                stated = given
            elif given is None:
                warnings.append(
                    f"The spacing of {source.spacing:g} that comes with {name} was taken to be in "
                    "wavelengths. Confirm that with --spacing, or correct it with --spacing-metres."
                )
    elif max(channels) - min(channels) >= len(channels):
        warnings.append(
            "--channels skips some channels, and those that it lists were taken as evenly spaced "
            "neighbours. If there is a hole in the line, the directions are wrong."
        )

    if stated is not None and given is not None and not _agree(stated, given):
        raise InputError(
            f"By {name}, the sensors are {stated:.4g} wavelengths apart, which conflicts with the "
            f"{given:.4g} given. Leave --spacing and --spacing-metres out, or correct the file."
        )
    if options.spacing_metres is None and tuning.positions is None:
        options.refuse(["frequency"], "a spacing that is not in metres (--spacing-metres)")
    return channels, given if stated is None else stated, warnings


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


def _wavelengths(metres: float, frequency: float | None) -> float:
    if frequency is None:
        raise InputError("A spacing in metres needs the frequency. Pass --frequency, in Hz.")
    spacing = metres * frequency / SPEED_OF_LIGHT
    if not 1e-3 < spacing < 100:
        raise InputError(
            f"{metres:g} m at {frequency:g} Hz is {spacing:.3g} wavelengths, which no array has. "
            "Give --spacing-metres in metres and --frequency in Hz, as in 433.92e6."
        )
    return spacing


def _along_the_line(
    name: str, positions: NDArray[np.float64], channels: tuple[int, ...]
) -> tuple[tuple[int, ...], list[str]]:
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
            f"The line of {name} is not along Y, so the angles are from its own broadside, and "
            "are not SigMF azimuths."
        )
    order = tuple(sorted(channels, key=lambda channel: positions[channel] @ line))
    if order != channels:
        warnings.append(
            f"The channels of {name} were put in the order {', '.join(map(str, order))}, by their "
            "positions, so that angles grow clockwise as SigMF's azimuth does. --flip mirrors them."
        )
    return order, warnings


def _uniform_step(name: str, positions: NDArray[np.float64]) -> float:
    step = (positions[-1] - positions[0]) / (len(positions) - 1)
    ideal = positions[0] + np.arange(len(positions))[:, None] * step
    length = float(np.linalg.norm(step))
    if not np.linalg.norm(positions - ideal, axis=1).max() < _STRAIGHTNESS * length:
        raise InputError(
            f"By the geometry in {name}, these channels are not a uniform line, which is the only "
            "array supported. Pick evenly spaced ones, in order, with --channels."
        )
    return length
