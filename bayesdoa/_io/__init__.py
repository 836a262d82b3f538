"""`load`: open a recording in any format. Each reader is imported only when it is needed."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from bayesdoa._arrays.metres import HIGHEST_SOUND, SPEED_OF_SOUND, InMetres
from bayesdoa._arrays.positions import SPEED_OF_LIGHT
from bayesdoa._data.recording import Recording, cut
from bayesdoa._data.source import Segment, Source
from bayesdoa._io import geometry
from bayesdoa._io.detect import DESCRIPTIONS, detect
from bayesdoa._io.options import Options, flag, with_keywords
from bayesdoa._io.stack import natural_order, order_warnings, stack
from bayesdoa._io.timeline import Run, completed, is_retuned, steady_runs
from bayesdoa._util.errors import InputError
from bayesdoa._util.files import PathLike
from bayesdoa._util.notices import Notice

_TABLE = {"sensor_axis", "frame_axis", "iq", "covariance"}
# For each format: the module whose read_<format> opens it, and the layout options that it takes.
_READERS: dict[str, tuple[str, set[str]]] = {
    "npy": ("arrays.npy", _TABLE),
    "npz": ("arrays.npy", _TABLE | {"variable"}),
    "mat": ("arrays.matlab", _TABLE | {"variable"}),
    "hdf5": ("arrays.hdf5", _TABLE | {"variable"}),
    "text": ("text.samples", _TABLE | {"variable", "decimal"}),
    "raw": ("radio.raw", {"raw"}),
    "audio": ("audio.files", {"iq"}),
    "gnuradio": ("radio.gnuradio", {"raw"}),
    "sigmf": ("sigmf.reader", set()),
    "kraken": ("radio.kraken", set()),
}
LAYOUT = {name for _, names in _READERS.values() for name in names}


def load(
    path: PathLike | Sequence[PathLike],
    *,
    spacing: float | None = None,
    spacing_metres: float | None = None,
    frequency: float | None = None,
    sensors: int | None = None,
    channels: Sequence[int] | str | None = None,
    flip: bool = False,
    start: int | None = None,
    stop: int | None = None,
    sample_rate: float | None = None,
    variable: str | None = None,
    sensor_axis: int | None = None,
    frame_axis: int | None = None,
    iq: str | None = None,
    decimal: str | None = None,
    raw: str | None = None,
    covariance: int | None = None,
    ring: bool = False,
    positions: PathLike | ArrayLike | None = None,
    positions_metres: PathLike | ArrayLike | None = None,
    response: PathLike | tuple[ArrayLike, ArrayLike] | None = None,
    speed: float | None = None,
    frequency_axis: int | None = None,
    frequencies: PathLike | ArrayLike | None = None,
    mirror: bool = False,
) -> Recording:
    """Open .npy, .npz, MATLAB, HDF5, text, raw IQ, WAV, FLAC, GNU Radio, SigMF or KrakenSDR.

    Args:
        path: A file; a file for each channel; or KrakenSDR frames, or their folder.
        spacing: Between neighbouring sensors in use, in wavelengths.
        spacing_metres: The same in metres, which needs a frequency.
        frequency: The signal's, in Hz, if the file does not give it.
        sensors: How many channels the file has. Interleaved raw IQ needs it.
        channels: Those to use, counted from 0, in their order along the line or ring, unless
            their positions are given.
        flip: Conjugate the data, for a receiver that swaps I and Q. That changes the sign of a
            line's angles, and turns a ring's by 180°.
        start: The first sample to use, counted from 0.
        stop: The sample to stop before.
        sample_rate: In Hz, if the file does not give it. It puts times on frames.
        variable: The array to read, from a file that holds several.
        sensor_axis: 0 if each row is a sensor, 1 if each column is, and so on for an array with
            more axes. The others are snapshots.
        frame_axis: The axis that counts frames, for `track` and `calibrate`.
        iq: Where I and Q are in a real table: "pairs" or "halves" of the columns, or
            "row-pairs" or "row-halves".
        decimal: The decimal mark of a text file, "point" or "comma".
        raw: The sample type of raw IQ: "cf32", "cf64", "ci32", "ci16", "ci8" or "cu8". Real
            samples are "rf32", "ri32" or "ri16".
        covariance: The file holds a covariance matrix that averages this many snapshots.
        ring: The spacing is between neighbours on a ring, as in `UCA`.
        positions: A table, or its file, with x, y and perhaps z for each channel, in wavelengths.
        positions_metres: The same in metres, which needs a frequency. The file may also be
            Acoular's XML, or a configuration of ODAS.
        response: As `Array.measured` takes it; a table with a row for each angle; or a .npz file
            with "response" and "angles_deg".
        speed: Of the wave in metres a second, for a geometry in metres. The default is light's,
            or 343 for audio.
        frequency_axis: The axis of an array that counts frequencies, which makes it `Spectra`.
        frequencies: Each of them in Hz, or a file of them; or the first and the last, if they are
            evenly spaced.
        mirror: Reflect the array in its x axis, which changes the sign of every azimuth.
    """
    given = {name: value for name, value in locals().items() if name != "path"}
    try:
        return open_recording(path, Options.checked(**given))
    except InputError as error:
        error.args = (with_keywords(str(error)),)
        raise


def open_recording(path: PathLike | Sequence[PathLike], options: Options) -> Recording:
    """Do the work of `load`, with messages that name the command's flags only."""
    if options.frequency_axis is not None:
        return _with_frequencies(path, options)
    return recording_of(_read(_paths(path), options), options)


def recording_of(source: Source, options: Options) -> Recording:
    """Pick a source's channels and stretch, and settle their geometry."""
    rate = source.sample_rate or options.sample_rate
    if rate and not math.isclose(rate, options.sample_rate or rate, rel_tol=1e-6):
        raise InputError(
            f"{source.name} has a sample rate of {rate:g} Hz, which conflicts with the "
            f"{options.sample_rate:g} Hz given. Leave --sample-rate out."
        )
    segments = _stretch(source, options, rate)
    runs = steady_runs(segments)
    for name in ("spacing", "positions", "response"):
        if getattr(options, name) is not None:
            _refuse_retune(source.name, runs, flag(name))
    parts = [_steady(source, run, options, rate) for run in runs]
    if len(parts) == 1:
        return parts[0]
    warnings = list(dict.fromkeys(text for part in parts for text in part._warnings))
    return replace(
        parts[0], _segments=segments, _warnings=warnings, _parts=parts, _change=runs[1].change
    )


def _with_frequencies(path: PathLike | Sequence[PathLike], options: Options) -> Recording:
    """Read each frequency of an array as a frame."""
    from bayesdoa._io.tables.numpy_files import read_frequencies

    given = read_frequencies(options.frequencies)
    as_frames = replace(options, frame_axis=options.frequency_axis, frequency_axis=None)
    if options.spacing_metres is not None or options.positions_metres is not None:
        speed = options.speed or (SPEED_OF_SOUND if given.max() <= HIGHEST_SOUND else None)
        as_frames = replace(as_frames, frequency=float(given.max()), speed=speed)
    try:
        recording = open_recording(path, as_frames)
    except InputError as error:
        raise InputError(str(error).replace("--frame-axis", "--frequency-axis")) from None
    if len(given) not in (2, count := len(recording._segments)):
        raise InputError(
            f"--frequencies lists {len(given)}, but that axis has {count}. List each, or the first "
            "and the last."
        )
    frequencies = np.linspace(given[0], given[1], count) if len(given) == 2 else given
    return replace(recording, _frequencies=frequencies)


def _steady(source: Source, run: Run, options: Options, rate: float | None) -> Recording:
    frequency, settled = options.frequency or run.settings.frequency, options
    lengths = (options.spacing_metres, options.positions_metres, run.settings.positions)
    in_metres = any(each is not None for each in lengths)
    if in_metres and source.is_real and rate and not frequency:
        # These are the waves themselves, at every frequency. Any one serves to settle the geometry.
        speed = options.speed or (SPEED_OF_SOUND if rate / 2 <= HIGHEST_SOUND else None)
        settled = replace(options, frequency=rate / 8, speed=speed)
    channels, array, warnings = geometry.resolve(source, run.settings, settled)
    array = geometry.mirrored(array) if options.mirror else array
    metres, speed = None, settled.speed or SPEED_OF_LIGHT
    if in_metres and options.response is None and (at := settled.frequency or frequency):
        assert array is not None
        metres = InMetres(array.positions * speed / at, frequency, speed)
    used = [segment for segment in run.segments if not segment.skip and not segment.damage]
    if run.settings.frequency and not used[0].frequency and options.frequency is None:
        until = next(segment.start for segment in used if segment.frequency)
        warnings.append(
            Notice(
                "assumed-frequency",
                f"{source.name} states no frequency before sample {until}, so it was taken to be "
                f"the {run.settings.frequency:g} Hz that follows. If it was retuned there, pass "
                f"--start {until}.",
            )
        )
    return Recording(
        array if frequency or metres is None else metres,
        rate,
        source,
        channels,
        run.segments,
        options.flip,
        options.covariance,
        [*source.warnings, *warnings],
        frequency=frequency,
        _metres=metres,
    )


def _refuse_retune(name: str, runs: list[Run], given: str) -> None:
    for before, after in pairwise(runs):
        if is_retuned(before.settings, after.settings):
            at = after.segments[0].start
            fix = (
                "Give it in metres, as with --spacing-metres,"
                if after.settings.positions is None
                else "Leave it out"
            )
            raise InputError(
                f"{name} {after.change} at sample {at}, so no one {given} in wavelengths fits "
                f"it. {fix} to track it all, or take one side with --stop {at} or --start {at}."
            )


def _paths(given: PathLike | Sequence[PathLike]) -> list[Path]:
    try:
        paths = [Path(p) for p in ([given] if isinstance(given, str | os.PathLike) else given)]
    except TypeError:
        raise InputError(
            f"load takes a path or a list of paths, not {type(given).__name__}. Samples that are "
            "in memory go straight to bd.estimate."
        ) from None
    if not paths:
        raise InputError("The list of files is empty. Give at least one.")
    if len(paths) == 1 and paths[0].is_dir():
        return sorted(paths[0].glob("*.iqf"), key=natural_order) or paths
    if len({os.path.realpath(path) for path in paths}) < len(paths):
        raise InputError("The same file is given twice. List each once.")
    return paths


def _read(paths: list[Path], options: Options) -> Source:
    if len(paths) > 1 and all(path.suffix.lower() == ".iqf" for path in paths):
        kind = "kraken"  # A damaged frame among others is a bad frame, not a bad recording.
    else:
        kind, *others = dict.fromkeys(detect(path, options.raw) for path in paths)
        if others:
            raise InputError(
                f"The files mix {DESCRIPTIONS[kind]} with {DESCRIPTIONS[others[0]]}. Give files "
                "of one format."
            )
    module, takes = _READERS[kind]
    options.refuse(sorted(LAYOUT - takes), DESCRIPTIONS[kind])
    read = getattr(import_module(f"{__name__}.{module}"), f"read_{kind}")
    if kind in ("sigmf", "kraken"):
        return read(paths, options)
    if len(paths) == 1:
        return read(paths[0], options, one_channel=False)
    options.refuse(["sensor_axis", "frame_axis", "covariance"], "one file for each channel")
    source = stack([read(path, options, one_channel=True) for path in paths])
    return replace(source, warnings=[*source.warnings, *order_warnings(paths, options)])


def _stretch(source: Source, options: Options, rate: float | None) -> Sequence[Segment]:
    if source.ragged_end and options.stop is None:
        salvage = f" To use the samples that are whole, pass --stop {source.length}."
        raise InputError(source.ragged_end + salvage * (source.length > 0))
    segments = list(completed(source.segments or [Segment(0, source.length)], rate))
    if options.start is not None or options.stop is not None:
        start, stop = options.start or 0, options.stop or source.length
        if not start < stop <= source.length:
            raise InputError(
                f"{source.name} has {source.length} samples, so it has no stretch from {start} to "
                f"{stop}. Correct --start or --stop."
            )
        segments = cut(segments, start, stop, rate)
    if not any(s.stop > s.start and not s.skip and not s.damage for s in segments):
        damage = next((s.damage for s in segments if s.damage), None)
        reasons = "; ".join(dict.fromkeys(s.skip or "it is empty" for s in segments))
        raise InputError(damage or f"{source.name} has no samples to use: {reasons}. Record more.")
    return segments
