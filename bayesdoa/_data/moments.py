"""One pass over the samples, in flat memory, that gathers all that is later asked of them."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayesdoa._arrays.angles import Complexes, Floats
from bayesdoa._arrays.peaks import energy
from bayesdoa._data.source import Block

_STRETCHES = 16
_MOST_BINS = 2**16
_BLOCK_VALUES = 2**17  # complex values; such a block stays in the processor's cache
_EXCERPT_VALUES, _LEAST_EXCERPT = 2**15, 1024
_HEAD_VALUES = 2**18
_FEW_ROWS, _SHORT = 32, 512


@dataclass(frozen=True, eq=False)
class Stream:
    """Snapshots that can be read in blocks, any number of times."""

    blocks: Callable[[], Iterator[Block]]
    sensors: int
    length: int
    samples: Complexes | None = None  # all of them, if they are in memory

    @staticmethod
    def of(samples: Complexes) -> Stream:
        return Stream(lambda: iter([samples]), len(samples), samples.shape[1], samples)

    def changed(self, change: Callable[[Any, int], Any], length: int | None = None) -> Stream:
        """Return the stream of ``change(block, its start)``, which may leave snapshots out."""
        if self.samples is not None:
            return Stream.of(change(self.samples, 0))

        def blocks() -> Iterator[Block]:
            start = 0
            for block in self.blocks():
                yield change(block, start)
                start += block.shape[1]

        return Stream(blocks, self.sensors, self.length if length is None else length)

    @cached_property
    def moments(self) -> Moments:
        with np.errstate(all="ignore"):  # Whoever reads the moments checks that they are finite.
            if self.samples is not None and is_short(*self.samples.shape):
                return short_survey(self.samples)
            return _survey(self)


@dataclass(frozen=True, eq=False)
class Moments:
    """Sums over a few equal stretches of time, the power against time, and some samples.

    Those of several short recordings have a first axis for them, except in the counts.
    """

    covariance: Complexes  # Y Yᴴ / M
    scale: Any  # the mean power of a sensor
    grams: Complexes  # Σ y yᴴ, as stretches × sensors × sensors
    sums: Complexes  # Σ y, as stretches × sensors
    counts: NDArray[np.intp]
    profile: Floats  # the mean of ‖y‖² in each bin
    bin_width: int
    excerpt: Complexes  # snapshots from evenly spread times
    head: Complexes  # the first snapshots, with none left out

    @cached_property
    def mean(self) -> Complexes:
        return self.sums.sum(axis=-2) / self.counts.sum()


def is_short(sensors: int, length: int) -> bool:
    """Tell whether a recording is its own excerpt, and is best taken in one piece."""
    return sensors * max(length, _STRETCHES * sensors) <= _EXCERPT_VALUES


def short_survey(samples: Complexes) -> Moments:
    """Return the moments of a short recording, or of several along a first axis."""
    n, length = samples.shape[-2:]
    counts, places = _stretches(n, length)
    padded = np.concatenate([samples, np.zeros_like(samples[..., :1])], axis=-1)
    pieces = padded.take(places, axis=-1).swapaxes(-3, -2)
    grams = pieces @ pieces.conj().mT
    covariance, profile = grams.sum(axis=-3) / length, energy(samples, -2)
    scale = covariance.trace(0, -2, -1).real / n
    return Moments(covariance, scale, grams, pieces.sum(-1), counts, profile, 1, samples, samples)


@lru_cache(maxsize=16)
def _stretches(sensors: int, length: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Return each stretch's length, and a row of its snapshots' places, padded with ``length``."""
    edges = _edges(sensors, length)
    places = edges[:-1, None] + np.arange(np.diff(edges).max())
    return np.diff(edges), np.where(places < edges[1:, None], places, length)


def _edges(sensors: int, length: int) -> NDArray[np.intp]:
    count = max(min(_STRETCHES, length // 2, 2**22 // sensors**2), 1)
    return np.arange(count + 1) * length // count


def _survey(stream: Stream) -> Moments:
    n, length = stream.sensors, stream.length
    count = len(edges := _edges(n, length)) - 1
    width, stride = (
        -(-length // _MOST_BINS),
        -(-length // max(_EXCERPT_VALUES // n, _LEAST_EXCERPT)),
    )
    products, sums = np.zeros((count, 2 * n, 2 * n)), np.zeros((count, 2 * n))
    profile, excerpts, heads = np.zeros(-(-length // width)), [], []
    start, step = 0, max(_BLOCK_VALUES // n, 2048)
    ones, bounds = np.ones(min(step, length)), edges.tolist()
    for whole in stream.blocks():
        for block in (whole[:, at : at + step] for at in range(0, whole.shape[1], step)):
            stop = start + block.shape[1]
            parts = _real_rows(block)
            for index in range(bisect_right(bounds, start) - 1, bisect_left(bounds, stop)):
                piece = parts[:, max(bounds[index] - start, 0) : bounds[index + 1] - start]
                products[index] += _gram(piece)
                sums[index] += piece @ ones[: piece.shape[1]]
            power = _bin_energies(parts, -start % width or width, width)
            profile[start // width :][: len(power)] += power
            excerpts.append(block[:, -start % stride :: stride].astype(complex))
            if stream.samples is None and start * n < _HEAD_VALUES:
                heads.append(block.astype(complex))
            start = stop
    profile /= np.minimum(width, length - width * np.arange(len(profile)))
    head = np.hstack(heads) if stream.samples is None else stream.samples[:, : _HEAD_VALUES // n]
    by_real, by_imag = products[:, 0::2], products[:, 1::2]
    grams: Any = (
        by_real[..., 0::2] + by_imag[..., 1::2] + 1j * (by_imag[..., 0::2] - by_real[..., 1::2])
    )
    covariance = grams.sum(axis=0) / length
    scale = float(covariance.diagonal().real.mean())
    return Moments(
        covariance,
        scale,
        grams,
        sums.view(complex),
        np.diff(edges),
        profile,
        width,
        np.hstack(excerpts),
        head,
    )


def _gram(rows: Floats) -> Floats:
    """Return X Xᵀ, which has half the cost of the complex product.

    With few rows, BLAS is twice as fast on short general products as on one symmetric one.
    """
    if len(rows) > _FEW_ROWS or rows.shape[1] % _SHORT:
        return rows @ rows.T
    runs, half = rows.reshape(len(rows), -1, _SHORT).swapaxes(0, 1), len(rows) // 2
    return np.concatenate([runs[:, :half] @ runs.mT, runs[:, half:] @ runs.mT], axis=1).sum(axis=0)


def _bin_energies(rows: Floats, first: int, width: int) -> Floats:
    """Sum the squares in a bin of ``first`` columns, and then in bins of ``width``."""
    if width < 8 or not rows.T.flags.c_contiguous:
        cuts = np.append(0, np.arange(first, rows.shape[1], width))
        return np.add.reduceat(np.einsum("ij,ij->j", rows, rows), cuts)
    flat, size = rows.T.ravel(), width * len(rows)
    head, rest = flat[: first * len(rows)], flat[first * len(rows) :]
    whole, tail = (
        rest[: len(rest) // size * size].reshape(-1, size),
        rest[len(rest) // size * size :],
    )
    return np.concatenate([[head @ head], np.vecdot(whole, whole), [tail @ tail] * bool(len(tail))])


def _real_rows(block: Block) -> Floats:
    """Return each sensor's real and imaginary parts as two rows, in double precision."""
    if block.strides[0] < block.strides[1]:
        return np.ascontiguousarray(block.T, dtype=complex).view(float).T
    parts = np.empty((2 * len(block), block.shape[1]))
    parts[0::2], parts[1::2] = block.real, block.imag
    return parts
