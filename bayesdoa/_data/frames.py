"""Cut data into frames, whether it is in a file, in memory, or in frames already."""

from __future__ import annotations

from collections.abc import Iterable, Sized
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from bayesdoa._arrays.base import Array
from bayesdoa._data.observations import Covariance
from bayesdoa._data.recording import Recording, cut
from bayesdoa._data.source import Segment
from bayesdoa._data.spectra import Spectra
from bayesdoa._util.errors import InputError, whole_number
from bayesdoa._util.notices import Notice


@dataclass(frozen=True)
class Piece:
    """One frame. If it is part of a file, nothing is read until it is used."""

    data: Any
    start: int | None = None  # samples since the start of the file
    time: float | None = None  # seconds since the start of the file
    array: Array | None = None  # its own geometry, where that changes along the recording
    notes: tuple[Notice, ...] = ()
    unix_time: float | None = None  # seconds, where the receiver states them

    def checked(self) -> Any:
        """Return the frame's data, unless it cannot be used."""
        return self.data

    @property
    def warnings(self) -> list[Notice]:
        """Those that come of where the frame was cut."""
        return list(self.notes)


class Unusable(Piece):
    """A frame whose ``data`` is only the reason that it has none."""

    def checked(self) -> Any:
        raise InputError(self.data)


class _Cut(Piece):
    """A frame that was cut from a recording, and so must be usable from end to end."""

    def checked(self) -> Any:
        for segment in self.data._segments:
            if segment.skip:
                raise InputError(f"Not used: {segment.skip}.")
        return self.data

    @property
    def warnings(self) -> list[Notice]:
        return list(self.notes) + [
            Notice("gap", f"This frame spans a gap in the recording, at sample {after.start}.")
            for before, after in pairwise(self.data._segments)
            if self._has_gap(before, after)
        ]

    def _has_gap(self, before: Segment, after: Segment) -> bool:
        if before.tick is None or after.tick is None:
            return False  # Only a receiver that counts its samples is expected to keep them all.
        passed: float = after.tick - before.tick
        if self.data.sample_rate and before.time is not None and after.time is not None:
            passed = (after.time - before.time) * self.data.sample_rate
        return passed > after.start - before.start + 0.5


class Framing(NamedTuple):
    """Frames, how many, and the warnings about the whole, which no frame repeats."""

    frames: Iterable[Piece]
    total: int | None
    warnings: list[Notice]


def is_single(y: Any) -> bool:
    """Tell one recording from a collection of them."""
    if isinstance(y, Recording | Covariance | Spectra) or not isinstance(y, Iterable):
        return True
    return isinstance(y, str) or getattr(y, "ndim", 3) != 3


def cut_frames(y: Any, length: int | None, hop: int | None, *, whole: bool = False) -> Framing:
    """Cut one recording into frames.

    ``whole`` is for a caller with one array for all frames. With no length, it lets the recording
    stand as one frame.
    """
    own_frames = isinstance(y, Recording) and y._source.framed
    if whole and length is None and hop is None and not own_frames:
        return Framing([Piece(y)], 1, [])
    if isinstance(y, Recording):
        # A spacing that the caller gives in wavelengths cannot follow a change.
        if y.array is None or (whole and any(part.array != y.array for part in y._parts)):
            y._require_steady()
        y._require_samples()
        return _own_frames(y, hop) if length is None else _even_frames(y, length, hop)
    if isinstance(y, Covariance | Spectra) or np.ndim(y) != 2:
        raise InputError(
            "Frames are cut from sensors × snapshots, or from bd.load(path). For covariances, "
            "pass a list with one for each frame."
        )
    if length is None:
        raise InputError("Give the length of a frame in snapshots, with frame=.")
    total = np.shape(y)[1]
    length, hop = checked_lengths(length, hop)
    if length > total:
        raise InputError(
            f"A frame of {length} snapshots is longer than the data, whose shape is "
            f"{np.shape(y)}. Shorten it, or transpose the data to sensors × snapshots."
        )
    starts = range(0, total - length + 1, hop)
    pieces = (Piece(y[:, start : start + length], start) for start in starts)
    return Framing(pieces, len(starts), _leftover(total - starts[-1] - length))


def given_frames(frames: Iterable[Any]) -> Framing:
    """Take each item as one frame. A generator is consumed only as the frames are."""
    pieces = (each if isinstance(each, Piece) else Piece(each) for each in frames)
    return Framing(pieces, len(frames) if isinstance(frames, Sized) else None, [])


def checked_lengths(length: int, hop: int | None) -> tuple[int, int]:
    """Return a frame's length and its hop, which is the length unless it is given."""
    length = whole_number("The frame length", length, 1)
    return length, length if hop is None else whole_number("The hop", hop, 1)


def _own_frames(y: Recording, hop: int | None) -> Framing:
    if not y._source.framed:
        raise InputError(
            f"{y._source.name} has no frames of its own. Give their length in samples with "
            "--frame, or the axis of an array that counts them with --frame-axis (frame= or "
            "frame_axis= in Python)."
        )
    if hop is not None:
        raise InputError("A hop needs a frame length. Give --frame too, or drop --hop.")
    pieces = (_piece(y, part, [each]) for part in y._parts or [y] for each in part._segments)
    return Framing(pieces, len(y._segments), _warnings(y))


def _even_frames(y: Recording, length: int, hop: int | None) -> Framing:
    """Cut frames of one length. They start afresh wherever the tuning or the aperture changes."""
    length, hop = checked_lengths(length, hop)
    parts = y._parts or [y]
    spans = [range(part._segments[0].start, part._segments[-1].stop) for part in parts]
    if length > (longest := max(map(len, spans))):
        where = "the longest steady stretch of " * bool(y._parts)
        raise InputError(
            f"A frame of {length} samples is longer than the {longest} of {where}"
            f"{y._source.name}. Shorten --frame."
        )
    starts = [range(span.start, span.stop - length + 1, hop) for span in spans]
    pieces = (
        _piece(y, part, cut(part._segments, start, start + length, y.sample_rate))
        for part, run in zip(parts, starts, strict=True)
        for start in run
    )
    unused = sum(
        span.stop - (run[-1] + length if run else span.start)
        for span, run in zip(spans, starts, strict=True)
    )
    where = " of the steady stretches" * bool(y._parts)
    return Framing(pieces, sum(map(len, starts)), _warnings(y) + _leftover(unused, where))


def _piece(whole: Recording, part: Recording, segments: list[Segment]) -> Piece:
    start, time = segments[0].start, segments[0].time
    if time is None and whole.sample_rate is not None:
        time = start / whole.sample_rate
    frame = replace(part, _segments=segments, _warnings=())
    epoch = whole._source.epoch
    unix_time = None if not epoch or time is None else round(epoch + time, 6)
    return _Cut(frame, start, time, part.array if whole._parts else None, unix_time=unix_time)


def _warnings(y: Recording) -> list[Notice]:
    if not y._parts:
        return list(y._warnings)
    return [
        *y._warnings,
        Notice(
            "retuned",
            f"{y._source.name} {y._change} at sample {y._parts[1]._segments[0].start}. Each "
            "frame's angles are for its own frequency, and from the broadside that the array then "
            "had.",
        ),
    ]


def _leftover(samples: int, where: str = "") -> list[Notice]:
    if not samples:
        return []
    return [
        Notice(
            "unused-data",
            f"The last {samples} sample(s){where} do not fill a frame, and are not used.",
        )
    ]
