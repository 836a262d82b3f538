"""Directions frame by frame."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from tqdm import tqdm

from bayesdoa._array import ULA
from bayesdoa._errors import InputError
from bayesdoa._estimate import (
    check_takes_model,
    estimate,
    pose,
    resolve_array,
    resolve_calibration,
    resolve_method,
    shows,
)
from bayesdoa._fit import Fit
from bayesdoa._observations import Covariance
from bayesdoa._recording import Recording
from bayesdoa._studies.frames import Framing, cut_frames, given_frames, is_single

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from bayesdoa._calibration import Calibration
    from bayesdoa._files import PathLike
    from bayesdoa._model.priors import Model, Priors
    from bayesdoa._problem import Method


@dataclass(frozen=True, kw_only=True)
class TrackedFrame:
    """One frame's `Fit`, or the reason that it has none."""

    index: int
    start: int | None  # its first sample, where frames were cut from one recording
    time: float | None  # seconds, where the sample rate is known
    fit: Fit | None
    error: str | None
    warnings: list[str]  # the fit's, and on the first frame those about the whole recording


def track(
    y: Any,
    array: ULA | None = None,
    *,
    frame: int | None = None,
    hop: int | None = None,
    sources: int | None = None,
    method: str | Method = "refined",
    sector: tuple[float, float] | None = None,
    model: Model | Priors | PathLike | None = None,
    calibration: Calibration | PathLike | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Iterator[TrackedFrame]:
    """Estimate each frame on its own, and yield the results as they come.

    A bad frame yields an ``error`` in place of a ``fit``, and the rest go on. Bad options raise
    at once. The arguments that are not listed are those of `estimate`.

    Args:
        y: Snapshots or a `Recording` to cut into frames, or any iterable of frames.
        frame: A frame's length in snapshots. KrakenSDR files default to their own frames.
        hop: Snapshots from one frame's start to the next. The default is the length.
    """
    array, settings = resolve_array(y, array), resolve_method(method)
    check_takes_model(settings, model)
    calibration = resolve_calibration(calibration)
    # Posing a blank problem checks the options, and runs a model file once for all frames.
    blank = Covariance(np.eye(array.sensors), 1)
    problem, _ = pose(blank, array, sources, sector, model, calibration, seed)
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
    if calibration is not None and isinstance(y, Recording):
        framing.warnings.extend(calibration._reading_warnings(y))
    options = {
        "sources": sources,
        "method": settings,
        "sector": sector,
        "model": problem.model,
        "calibration": calibration,
        "seed": seed,
    }
    return _follow(framing, array, options, shows(progress))


def _follow(
    framing: Framing, array: ULA, options: dict[str, Any], progress: bool
) -> Iterator[TrackedFrame]:
    frames = tqdm(framing.frames, total=framing.total, unit="frame", disable=not progress)
    for index, frame in enumerate(frames):
        fit, error, warnings = None, None, [] if index else list(framing.warnings)
        try:
            data, own = frame.read()
            fit = estimate(data, array, progress=False, **options)
            warnings = list(dict.fromkeys(warnings + own + fit.warnings))
        except (InputError, np.linalg.LinAlgError) as cause:
            error = str(cause)
        yield TrackedFrame(
            index=index, start=frame.start, time=frame.time, fit=fit, error=error, warnings=warnings
        )


def plot_track(frames: Iterable[TrackedFrame], ax: Axes | None = None) -> Axes:
    """Draw bearing against time, with 95% intervals, and mark the frames that failed."""
    from bayesdoa._plots import ANGLE_LABEL, PALETTE, axes_or_new

    rows, failed, timed = [], [], True
    for frame in frames:
        timed = frame.time is not None
        when = frame.index if frame.time is None else frame.time
        if frame.fit is None:
            failed.append(when)
            continue
        directions, interval = frame.fit.directions, frame.fit.interval()
        ends = np.column_stack([directions] * 2) if interval is None else interval
        rows += [(when, angle, *pair) for angle, pair in zip(directions, ends, strict=True)]

    ax = axes_or_new(ax)
    when, angle, low, high = np.reshape(rows, (-1, 4)).T
    ax.plot(when, angle, ".", color=PALETTE[0], markersize=4, label="estimate")
    if np.any(high > low):
        ax.vlines(when, low, high, color=PALETTE[5], zorder=1, label="95% interval")
    if failed:
        edge = ax.get_xaxis_transform()
        ax.plot(
            failed, [0.02] * len(failed), "x", color=PALETTE[1], transform=edge, label="bad frame"
        )
    ax.set(xlabel="time (s)" if timed else "frame", ylabel=ANGLE_LABEL)
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, fontsize="small")
    return ax
