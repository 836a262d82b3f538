"""Cut data into frames, whether it is in a file, in memory, or in frames already."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sized
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bayesdoa._errors import InputError, whole_number
from bayesdoa._observations import Covariance
from bayesdoa._recording import Recording


@dataclass(frozen=True)
class Piece:
    """A frame that is in memory, or a whole recording. It reads as a recording's frame does."""

    data: Any
    start: int | None = None
    time: float | None = None

    def read(self) -> tuple[Any, list[str]]:
        return self.data._observed() if isinstance(self.data, Recording) else (self.data, [])


class Framing(NamedTuple):
    """Frames with ``start``, ``time`` and ``read()``, how many, and warnings about the whole."""

    frames: Iterable[Any]
    total: int | None
    warnings: list[str]


def is_single(y: Any) -> bool:
    """Tell one recording from a collection of them."""
    if isinstance(y, Recording | Covariance) or not isinstance(y, Iterable):
        return True
    return isinstance(y, str) or getattr(y, "ndim", 3) != 3


def cut_frames(y: Any, length: int | None, hop: int | None, *, whole: bool = False) -> Framing:
    """Cut one recording into frames. With no length, ``whole`` lets it stand as one frame."""
    own_frames = isinstance(y, Recording) and y._source.framed
    if whole and length is None and hop is None and not own_frames:
        return Framing([Piece(y)], 1, [])
    if isinstance(y, Recording):
        frames = y._frames(length, hop)
        return Framing(frames, len(frames), frames.warnings + _leftover(frames.leftover))
    if isinstance(y, Covariance) or np.ndim(y) != 2:
        raise InputError(
            "Frames are cut from sensors × snapshots, or from bd.load(path). For covariances, "
            "pass a list with one for each frame."
        )
    if length is None:
        raise InputError("Give the length of a frame in snapshots, with frame=.")
    total = np.shape(y)[1]
    length = whole_number("The frame length", length, 1)
    if length > total:
        raise InputError(
            f"A frame of {length} snapshots is longer than the data, whose shape is "
            f"{np.shape(y)}. Shorten it, or transpose the data to sensors × snapshots."
        )
    hop = length if hop is None else whole_number("The hop", hop, 1)
    starts = range(0, total - length + 1, hop)
    pieces = (Piece(y[:, start : start + length], start) for start in starts)
    return Framing(pieces, len(starts), _leftover(total - starts[-1] - length))


def given_frames(frames: Iterable[Any]) -> Framing:
    """Take each item as one frame. A generator is consumed only as the frames are."""
    pieces: Iterator[Piece] = map(Piece, frames)
    return Framing(pieces, len(frames) if isinstance(frames, Sized) else None, [])


def _leftover(samples: int) -> list[str]:
    if not samples:
        return []
    return [f"The last {samples} sample(s) do not fill a frame, and are not used."]
