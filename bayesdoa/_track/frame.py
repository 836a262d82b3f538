"""What `track` yields."""

from __future__ import annotations

from dataclasses import dataclass

from bayesdoa._results.fit import Fit
from bayesdoa._util.notices import Notice


@dataclass(frozen=True, kw_only=True)
class TrackedFrame:
    """One frame's `Fit`, or the reason that it has none.

    Attributes:
        index: It counts from 0.
        start: Its first sample, where frames were cut from one recording.
        time: In seconds, where the sample rate is known.
        fit: Its result, or None.
        error: Why it has no result, or None.
        warnings: The fit's, and on the first frame those about the whole recording.
        tracks: For each of the fit's sources, a number that follows it.
        unix_time: In seconds, where the receiver states them.
        frequency: That the receiver was tuned to, in Hz, where that is known.
    """

    index: int
    start: int | None
    time: float | None
    fit: Fit | None
    error: str | None
    warnings: list[Notice]
    tracks: tuple[int, ...] = ()
    unix_time: float | None = None
    frequency: float | None = None

    @property
    def _when(self) -> float:
        return next(each for each in (self.time, self.start, self.index) if each is not None)
