"""What `track` yields."""

from __future__ import annotations

from dataclasses import dataclass

from bayesdoa._results.fit import Fit
from bayesdoa._util.notices import Notice


@dataclass(frozen=True, kw_only=True)
class TrackedFrame:
    """One frame's `Fit`, or the reason that it has none."""

    index: int
    start: int | None  # its first sample, where frames were cut from one recording
    time: float | None  # seconds, where the sample rate is known
    fit: Fit | None
    error: str | None
    warnings: list[Notice]  # the fit's, and on the first frame those about the whole recording
    tracks: tuple[int, ...] = ()  # for each of the fit's sources, a number that follows it
    unix_time: float | None = None  # seconds, where a live stream states them
    frequency: float | None = None  # Hz, that the receiver was tuned to, where that is known

    @property
    def _when(self) -> float:
        return next(each for each in (self.time, self.start, self.index) if each is not None)
