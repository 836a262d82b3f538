"""What a file reader returns: a way to fetch samples, and what the file says about them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayesdoa._util.notices import Notice

Block = NDArray[np.complexfloating[Any, Any]]  # channels × samples, in any memory order


class Segment(NamedTuple):
    """A run of samples with one header: a KrakenSDR frame, a SigMF capture, or a whole file."""

    start: int
    stop: int
    tick: int | None = None  # the place of its first sample in the receiver's own count
    time: float | None = None  # seconds, by the receiver's clock; in a `Recording`, from its start
    frequency: float | None = None  # Hz
    positions: NDArray[np.float64] | None = None  # channels × 3, metres, in SigMF's axes
    attitude: tuple[float, ...] | None = None  # the aperture's azimuth, elevation, roll; degrees
    correction: NDArray[np.complex128] | None = None  # a factor for each channel
    overdriven: tuple[int, ...] = ()  # the channels that the receiver flagged
    skip: str | None = None  # why these are not samples of the scene, as a noun phrase
    damage: str | None = None  # why they cannot be read, as a whole message

    def part(self, start: int, stop: int, rate: float | None) -> "Segment":
        """Return the part from ``start`` up to ``stop``."""
        skipped, tick, time = start - self.start, self.tick, self.time
        if skipped and time is not None:
            time = None if rate is None else time + skipped / rate
        tick = None if tick is None else tick + skipped
        return self._replace(start=start, stop=stop, tick=tick, time=time)


@dataclass(frozen=True)
class Source:
    """The channels of a file, before any are picked."""

    name: str
    channels: int
    length: int
    read: Callable[[int, int], Block]  # from start to stop, which lie within one segment
    segments: Sequence[Segment] = ()  # end to end; none means one plain segment
    framed: bool = False  # the segments are frames that can be tracked
    is_real: bool = False  # The samples are real, as of sound, and `read` gives them no Q.
    spacing: float | None = None
    spacing_unit_known: bool = True  # wavelengths, by the format's own definition
    positions: NDArray[np.float64] | None = None  # of a simulated scene, in wavelengths
    sample_rate: float | None = None
    epoch: float | None = None  # the Unix time from which the segments' times count
    ragged_end: str | None = None  # why the file is refused unless a stop is given
    warnings: Sequence[Notice] = ()
