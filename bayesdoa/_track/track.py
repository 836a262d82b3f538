"""Directions frame by frame."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from tqdm import tqdm

from bayesdoa._arrays.base import Array
from bayesdoa._arrays.metres import InMetres
from bayesdoa._data.constant import DC
from bayesdoa._data.frames import Framing, Piece, cut_frames, given_frames, is_single
from bayesdoa._data.recording import Recording
from bayesdoa._estimate.bands import Selection, is_whole, tuning, with_rate
from bayesdoa._estimate.batch import outcomes
from bayesdoa._estimate.posing import resolve_array, resolve_method, shows
from bayesdoa._estimate.request import Request
from bayesdoa._results.fit import Fit
from bayesdoa._track.frame import TrackedFrame
from bayesdoa._track.identity import Tracker
from bayesdoa._util.errors import InputError, finite_number

if TYPE_CHECKING:
    from bayesdoa._inference.problem import Method
    from bayesdoa._model.choice import ModelLike
    from bayesdoa._results.calibration import Calibration
    from bayesdoa._util.files import PathLike


MODES = ("frames", "filter", "smooth")


def track(
    y: Any,
    array: Array | None = None,
    *,
    frame: int | None = None,
    hop: int | None = None,
    sources: int | None = None,
    method: str | Method = "refined",
    sector: tuple[float, float] | None = None,
    model: ModelLike | None = None,
    calibration: Calibration | PathLike | None = None,
    seed: int = 0,
    progress: bool | None = None,
    dc: DC = "auto",
    elevation: float | tuple[float, float] | None = None,
    band: tuple[float, float] | None = None,
    sample_rate: float | None = None,
    mode: str = "frames",
    turn_rate: float | None = None,
) -> Iterator[TrackedFrame]:
    """Yield the directions in each frame, with a number that follows each source.

    A bad frame yields an ``error`` in place of a ``fit``, and the rest go on. Bad options raise
    at once. The arguments that are not listed are those of `estimate`.

    Args:
        y: Snapshots or a `Recording` to cut into frames, or any iterable of frames.
        frame: A frame's length in snapshots. The default is a recording's own frames: KrakenSDR's,
            or those along the ``frame_axis`` of `load`.
        hop: Snapshots from one frame's start to the next. The default is the length.
        mode: "frames" estimates each frame on its own. "filter" uses the frames before it too, and
            so finds sources that are too faint for one. "smooth" also uses those after it, and
            yields nothing until it has read them all.
        turn_rate: For those two: how many degrees a source typically turns from one frame to the
            next. By default that is learnt.
    """
    _check_mode(mode, turn_rate, resolve_method(method))
    y = with_rate(y, sample_rate) if is_single(y) else y
    array = resolve_array(y, array)
    if isinstance(y, Recording) and y._frequencies is not None:
        raise InputError("An array with an axis of frequency is one frame. Use estimate.")
    if is_single(y):
        channels = y.sensors if isinstance(y, Recording) else np.shape(y)[0] if np.ndim(y) else 0
        framing = cut_frames(y, frame, hop)
        if channels != array.sensors:
            raise InputError(
                f"The data has {channels} channels, but the array has {array.sensors} sensors. "
                "Give sensors × snapshots."
            )
    elif frame is None and hop is None:
        framing = given_frames(y)
    else:
        raise InputError("The data is in frames already. Leave out frame and hop.")
    rate = None if is_single(y) else sample_rate
    request = Request.of(
        method,
        model,
        calibration,
        sources=sources,
        sector=sector,
        seed=seed,
        dc=dc,
        elevation=elevation,
        band=band,
        sample_rate=rate,
    )
    is_tuned = not isinstance(array, InMetres) or array.frequency is not None
    if is_whole(y, band) and is_tuned and rate is None:
        request.check(array)
    if is_single(y) and not is_whole(y, band) and not (isinstance(y, Recording) and y._parts):
        tuning(y, array, band)
    frames = _fitted(framing, array, request, shows(progress))
    if mode == "frames":
        return _numbered(frames)
    from bayesdoa._track.filtering.follow import Following, filtered, smoothed_frames

    fresh = 1.0 if frame is None or hop is None else min(hop / frame, 1.0)
    options = Following(sources, elevation, turn_rate, fresh, is_plain=model is None)
    return filtered(frames, options) if mode == "filter" else smoothed_frames(frames, options)


def _check_mode(mode: str, turn_rate: float | None, method: Method) -> None:
    if mode not in MODES:
        raise InputError(f"There is no mode {mode!r}. Choose from {', '.join(MODES)}.")
    if mode == "frames" and turn_rate is not None:
        raise InputError("Single frames have no use for a turn rate. Choose mode filter or smooth.")
    if turn_rate is not None and not 0 <= finite_number("The turn rate", turn_rate) <= 45:
        raise InputError(f"The turn rate must be from 0 to 45 degrees a frame, not {turn_rate:g}.")
    if mode != "frames" and not method._takes_model:
        raise InputError(
            f"Mode {mode} needs each frame's posterior, and {method.name} has none. Use refined."
        )


def _numbered(frames: Iterator[TrackedFrame]) -> Iterator[TrackedFrame]:
    tracker = Tracker()
    return (replace(frame, tracks=tracker.follow(frame._when, frame.fit)) for frame in frames)


def _fitted(
    framing: Framing, array: Array, request: Request, progress: bool
) -> Iterator[TrackedFrame]:
    waiting = deque[Piece]()

    def selected(frame: Piece) -> Selection:
        waiting.append(frame)
        return request.select(frame.checked(), frame.array or array)

    jobs = ((request, partial(selected, frame)) for frame in framing.frames)
    # A stream's next frame may be a long time in coming, so its frames are fitted one by one.
    results = outcomes(jobs, 1) if framing.total is None else outcomes(jobs)
    bar = tqdm(results, total=framing.total, unit="frame", disable=not progress)
    for index, outcome in enumerate(bar):
        frame = waiting.popleft()
        fit, error, warnings = None, None, ([] if index else framing.warnings) + frame.warnings
        if isinstance(outcome, Fit):
            fit, warnings = outcome, list(dict.fromkeys(warnings + outcome.warnings))
        elif isinstance(outcome, InputError | np.linalg.LinAlgError):
            error = str(outcome)
        else:
            raise outcome
        yield TrackedFrame(
            index=index,
            start=frame.start,
            time=frame.time,
            fit=fit,
            error=error,
            warnings=warnings,
            unix_time=frame.unix_time if fit else None,
            frequency=frame.data.frequency if fit and isinstance(frame.data, Recording) else None,
        )
