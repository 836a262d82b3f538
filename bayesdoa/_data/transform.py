"""Short-time spectra, which can be read in stretches of time."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesdoa._arrays.angles import Floats
from bayesdoa._data.fourier import short_time
from bayesdoa._data.moments import Stream
from bayesdoa._data.source import Block
from bayesdoa._util.errors import InputError

BLOCKS = 16  # of time and frequency, whose scatter gives the intervals
OVERLAP = 4  # windows that cover each sample
_MOST_VALUES = 2**18  # in all the bins' covariances
_MOST_HELD = 2**20  # values that are kept in memory between readings


@dataclass(frozen=True)
class Transform:
    """Spectra that can be read in stretches of time, any number of times."""

    stretches: Callable[[], Iterator[Block]]  # each is frequencies × sensors × times
    frequencies: Floats
    times: int
    redundancy: float = 1.0  # values for each independent one
    width: float = 0.0  # Hz, that each bin spans

    def held(self, sensors: int) -> tuple[Transform, Block | None]:
        """Work out a short transform once, and return it with its values."""
        if len(self.frequencies) * sensors * self.times > _MOST_HELD:
            return self, None
        values = np.dstack(list(self.stretches()))
        return replace(self, stretches=lambda: iter([values])), values

    def times_each(self, factors: Any) -> Transform:
        """Return the transform with a factor on each frequency of each sensor."""
        return replace(self, stretches=lambda: (factors[..., None] * v for v in self.stretches()))

    def part(self, bins: Any, channels: Any) -> Transform:
        """Return the transform at some of its frequencies and sensors."""
        return replace(
            self,
            stretches=lambda: (each[bins][:, channels] for each in self.stretches()),
            frequencies=self.frequencies[bins],
        )


def transform_of(
    stream: Stream, rate: float, band: tuple[float, float], window: float
) -> Transform:
    """Return the short-time spectra of some samples, within a band of their own frequencies.

    The window lasts about ``window`` seconds, or longer if the band needs that for its bins.
    """
    stream = _trimmed(stream)
    size = 2 ** round(math.log2(max(window * rate, 64)))
    size = max(size, 2 ** math.ceil(math.log2(BLOCKS * rate / (band[1] - band[0]))))
    if stream.length < size:
        raise InputError(
            f"This band needs at least {size} samples, and there are {stream.length}. Record for "
            "longer, or widen the band."
        )
    bins = np.arange(math.ceil(band[0] / rate * size), math.floor(band[1] / rate * size) + 1)
    stride = math.ceil(len(bins) * stream.sensors**2 / _MOST_VALUES)
    bins, hop = bins[bins != 0][::stride], size // OVERLAP

    def padded() -> Iterator[Block]:
        yield np.zeros((stream.sensors, size - hop), np.complex64)
        yield from stream.blocks()

    whole = Stream(padded, stream.sensors, stream.length + size - hop)
    return Transform(
        lambda: short_time(whole, np.hanning(size + 1)[:-1], hop, bins),
        bins * rate / size,
        (whole.length - size) // hop + 1,
        OVERLAP / min(stride, 2),  # Neighbours overlap in time, and in frequency too.
        rate / size,
    )


def _trimmed(stream: Stream) -> Stream:
    """Return the stream without the zeros at its ends."""
    first, last, at = stream.length, 0, 0
    for block in stream.blocks():
        if len(live := at + np.flatnonzero(block.any(axis=0))):
            first, last = min(first, int(live[0])), int(live[-1]) + 1
        at += block.shape[1]
    if not last:
        raise InputError("The data is all zero. Check that it was recording.")
    return stream.changed(lambda y, at: y[:, max(first - at, 0) : max(last - at, 0)], last - first)
