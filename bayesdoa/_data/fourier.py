"""Fourier transforms of a stream, in flat memory: short-time spectra, and one band's samples."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from bayesdoa._data.moments import Stream
from bayesdoa._data.source import Block
from bayesdoa._util.errors import InputError

_CHUNK_VALUES = 2**19
_BLOCK, _LEAST_BINS = 2**16, 256  # of a band's transform: its usual length, and bins in the band
_TAPER = 32  # A block's ends fade over this part of it, so that strong neighbours do not leak.


def windows(stream: Stream, size: int, hop: int) -> Iterator[Block]:
    """Yield the stream as sensors × windows × size, a few windows at a time."""
    held, count = list[Block](), 0
    enough = size + hop * (_CHUNK_VALUES // (stream.sensors * size))
    for whole in stream.blocks():
        for block in (whole[:, at : at + enough] for at in range(0, whole.shape[1], enough)):
            held, count = [*held, block], count + block.shape[1]
            if count >= enough:
                joined = np.concatenate(held, axis=1)
                yield (cut := sliding_window_view(joined, size, axis=1)[:, ::hop])
                held = [joined[:, cut.shape[1] * hop :]]
                count = held[0].shape[1]
    if count >= size:
        yield sliding_window_view(np.concatenate(held, axis=1), size, axis=1)[:, ::hop]


def short_time(
    stream: Stream, window: NDArray[np.float64], hop: int, bins: NDArray[np.intp] | slice
) -> Iterator[Block]:
    """Yield some bins of the short-time Fourier transform, as bins × sensors × times."""
    from scipy.fft import fft

    for cut in windows(stream, len(window), hop):
        yield fft(cut * window.astype(cut.real.dtype))[..., bins].transpose(2, 0, 1)


def add_products(sums: NDArray[np.complex128], values: Block, start: int, times: int) -> None:
    """Add y yᴴ to ``sums``, which is bins × equal blocks of time × sensors × sensors.

    ``values`` is a stretch from `short_time`. It begins at ``start``, of ``times`` in all.
    """
    places = (start + np.arange(values.shape[2])) * sums.shape[1] // times
    for place in np.unique(places):
        own = values[..., places == place]
        sums[:, place] += own @ own.conj().mT


def band_stream(stream: Stream, low: float, high: float) -> Stream:
    """Return the part between two frequencies, in cycles a sample, at one sample for each cycle.

    Its noise stays white, and a constant stays one if the band holds it.
    """
    from scipy.fft import ifft, next_fast_len, prev_fast_len

    longest = max(_BLOCK, min(_LEAST_BINS / (high - low), 2**23 / stream.sensors))
    count = math.ceil(stream.length / longest)
    size = prev_fast_len(stream.length) if count == 1 else next_fast_len(int(longest))
    bins = np.arange(math.ceil(low * size), math.floor(high * size) + 1)[:size]
    if not len(bins):
        raise InputError(
            f"The band is narrower than {stream.length} samples can resolve. Widen it, or use more."
        )
    # Only what lies between the fades is kept, and the next block takes over from there.
    fade, width = size // _TAPER, len(bins)
    edge = round(width / _TAPER)
    hop = size - round(2 * edge * size / width)
    window = np.ones(size, np.float32)
    window[:fade] = np.sin(np.pi / 2 * (np.arange(fade) + 0.5) / fade) ** 2
    window[size - fade :] = window[:fade][::-1]
    # The last block ends where the stream does, and gives only what is new in it.
    whole, spare = divmod(stream.length - size, hop)
    extra = min(spare * width // size, width - 2 * edge)

    def select(cut: Block) -> Block:
        faded = np.multiply(cut, window, order="C")
        spectrum = np.roll(_some_bins(faded, int(bins[0]), width), bins[0], axis=-1)
        return ifft(spectrum)[..., edge : width - edge] * np.float32(width / size)

    def blocks() -> Iterator[Block]:
        recent: list[Block] = []

        def remembered() -> Iterator[Block]:
            for block in stream.blocks():
                recent.append(block)
                while sum(each.shape[1] for each in recent[1:]) >= size:
                    del recent[0]
                yield block

        for cut in windows(Stream(remembered, stream.sensors, stream.length), size, hop):
            yield select(cut).reshape(stream.sensors, -1)
        if extra:
            yield select(np.concatenate([each[:, -size:] for each in recent], axis=1)[:, -size:])[
                :, -extra:
            ]

    length = (whole + 1) * (width - 2 * edge) + extra
    if length * stream.sensors > 2**20:
        return Stream(blocks, stream.sensors, length)
    return Stream.of(np.concatenate(list(blocks()), axis=1, dtype=complex))


def _some_bins(samples: Block, first: int, width: int) -> Block:
    """Return neighbouring bins of the Fourier transform along the last axis.

    Every D-th sample makes a shorter series, and a bin is a sum of D of their bins, each turned in
    phase. For a narrow band that spares most of the work, and the rest fits the processor's cache.
    """
    from scipy.fft import fft

    places, turns = _pruning(samples.shape[-1], first, width)
    series = samples.reshape(*samples.shape[:-1], -1, turns.shape[1])
    parts = fft(series, axis=-2, overwrite_x=True)[..., places, :]
    return np.vecdot(turns.astype(parts.dtype, copy=False), parts)


@lru_cache(maxsize=4)
def _pruning(size: int, first: int, width: int) -> tuple[NDArray[np.intp], NDArray[np.complex128]]:
    """Return each bin's place in the shorter transforms, and the conjugates of its D phases."""
    count = max(d for d in range(1, 65) if size % d == 0 and (d == 1 or 2 * d * width <= size))
    bins = first + np.arange(width)
    return bins % (size // count), np.exp(2j * np.pi * np.outer(bins, np.arange(count)) / size)
