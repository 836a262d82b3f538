"""Find patches of time and frequency in which the channels are coherent.

Noise is not coherent, whatever its level, so a receiver's passband needs no model. The strongest
patch is grown along its own eigenvector and taken out, and then the next is looked for.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import gammainccinv

from bayesdoa._arrays.angles import Complexes, Floats
from bayesdoa._data.fourier import add_products, short_time
from bayesdoa._data.moments import Stream
from bayesdoa._util.errors import InputError

LOBE = 4  # bins on each side that the window spreads a tone over
_OVERLAP = 4
_MOST_TIMES, _MOST_VALUES = 32, 2**20
_FALSE_ALARM = 1e-9  # for one patch, of the tens of thousands that are tried
_AGAINST = 8.0  # the fall in log likelihood that ends a patch
_CONTRAST = 30.0  # Beside a patch, a level this many times lower counts as outside it.


class Cells(NamedTuple):
    """The mean covariance in each cell of frequency and time."""

    covariances: Complexes  # bins × times × sensors × sensors
    frequencies: Floats  # cycles a sample, ascending
    edges: Floats  # of the times, in samples
    windows: float  # in each cell

    def snapshots(self, bins: int, times: int) -> float:
        """Count the independent values in a patch. Windows overlap, and so do bins."""
        return self.windows * times * (bins + 1.3) / _OVERLAP


class Patch(NamedTuple):
    """The cells that one signal fills."""

    bins: slice
    times: slice
    vector: Complexes  # its response, of unit length
    snr: float  # at one sensor, within the patch

    def near(self) -> tuple[slice, slice]:
        """Return the cells that the window may have spread it to."""
        return (
            slice(max(self.bins.start - LOBE, 0), self.bins.stop + LOBE),
            slice(max(self.times.start - 1, 0), self.times.stop + 1),
        )

    def touches(self, other: Patch) -> bool:
        pairs = zip(self.near(), (other.bins, other.times), strict=True)
        return all(a.start <= b.stop and b.start <= a.stop for a, b in pairs)


def cells_of(stream: Stream, is_real: bool) -> Cells:
    """Reduce a capture, without its mean, to a grid of fixed size."""
    from scipy.signal.windows import blackmanharris

    sensors, mean = stream.sensors, stream.moments.mean[:, None]
    if stream.length < 256:
        raise InputError(f"A scan needs 256 samples, and there are {stream.length}. Use estimate.")
    size = min(2 ** round(math.log2(2 * math.sqrt(stream.length))), 1024)
    hop = size // _OVERLAP
    count = (stream.length - size) // hop + 1
    times = max(min(_MOST_TIMES, count // 12, _MOST_VALUES // (size * sensors**2)), 1)
    bins = np.arange(0 if is_real else -size // 2, size // 2)
    sums, start = np.zeros((len(bins), times, sensors, sensors), complex), 0
    centred = Stream(lambda: (block - mean for block in stream.blocks()), sensors, stream.length)
    for values in short_time(centred, blackmanharris(size, sym=False), hop, bins):
        add_products(sums, values, start, count)
        start += values.shape[2]
    edges = np.arange(times + 1) * count / times * hop + (size - hop) / 2
    edges[[0, -1]] = 0, stream.length
    return Cells(sums * times / count, bins / size, edges, count / times)


def patches(cells: Cells) -> Iterator[Patch]:
    """Yield the patches, from the strongest down."""
    sensors = cells.covariances.shape[-1]
    left = _over_noise(cells.covariances)
    while (seed := _strongest(cells, left)) is not None:
        yield (patch := _grown(cells, left, *seed))
        # The signal's own dimension is left with as much noise as the others have.
        along = np.outer(patch.vector, patch.vector.conj())
        rest = (np.eye(sensors) - along) @ left[patch.near()] @ (np.eye(sensors) - along)
        noise = np.einsum("ftnn->ft", rest).real / (sensors - 1)
        left[patch.near()] = rest + noise[..., None, None] * along


def _over_noise(covariances: Complexes) -> Complexes:
    """Divide by each channel's noise, from the quietest bins, and then by each bin's."""
    steady = covariances.mean(axis=1)
    powers = np.einsum("fnn->fn", steady).real
    lowest = np.linalg.eigvalsh(steady)[:, 0].clip(1e-9 * powers.max())
    quiet = np.argsort(powers.sum(axis=1) / lowest)[: len(powers) // 4]
    levels = np.sqrt((powers[quiet] / lowest[quiet, None]).mean(axis=0))
    if not levels.all():
        raise InputError(f"Channel {levels.argmin()} is constant. Leave it out with --channels.")
    values = np.linalg.eigvalsh(steady / np.outer(levels, levels))
    floor = np.median(values[:, :-1], axis=1).clip(1e-8 * values.max())
    # What is added hides the window's far sidelobes, in data that has next to no noise.
    even = covariances / np.outer(levels, levels) + 1e-8 * values.max() * np.eye(len(levels))
    return even / floor[:, None, None, None]


def _strongest(cells: Cells, left: Complexes) -> tuple[slice, slice] | None:
    """Return the coherent patch of highest level, among those whose sides are powers of two."""
    rows, columns = np.triu_indices(sensors := left.shape[-1], 1)
    least, best, seed = gammainccinv(len(rows), _FALSE_ALARM), 0.0, None
    by_bins, bins = left.astype(np.complex64), 1
    while by_bins.size:
        pooled, times = by_bins, 1
        while pooled.size:
            powers, count = np.einsum("ftnn->ftn", pooled).real, cells.snapshots(bins, times)
            cross = np.abs(pooled[..., rows, columns]) ** 2
            coherence = (cross / (powers[..., rows] * powers[..., columns])).sum(axis=-1)
            level = (cross.mean(axis=-1) - 1 / count) * (count * coherence > least)
            if count >= sensors and level.max() > best:
                f, t = (int(at) for at in np.unravel_index(level.argmax(), level.shape))
                best = level.max()
                seed = slice(f * bins, (f + 1) * bins), slice(t * times, (t + 1) * times)
            pooled, times = (pooled[:, :-1:2] + pooled[:, 1::2]) / 2, 2 * times
        by_bins, bins = (by_bins[:-1:2] + by_bins[1::2]) / 2, 2 * bins
    return seed


def _grown(cells: Cells, left: Complexes, bins: slice, times: slice) -> Patch:
    """Widen a patch, in frequency and time by turns, while the cells beside it hold its signal."""
    sensors, total = left.shape[-1], np.einsum("ftnn->ft", left).real
    for _ in range(3):
        vector = np.linalg.eigh(left[bins, times].mean(axis=(0, 1)))[1][:, -1]
        along = (left @ vector @ vector.conj()).real
        levels = 1 + along - (total - along) / (sensors - 1)
        inside = max(levels[bins, times].mean(), 1.001)
        outside = max(inside / _CONTRAST, 1)
        evidence = levels * (1 / outside - 1 / inside) - math.log(inside / outside)
        evidence *= cells.windows / _OVERLAP
        bins = _widened(evidence[:, times].sum(axis=1), bins)
        times = _widened(evidence[bins].sum(axis=0), times)
    return Patch(bins, times, vector, max(levels[bins, times].mean() - 1, 1e-3) / sensors)


def _widened(evidence: Floats, span: slice) -> slice:
    def reach(beyond: Floats) -> int:
        sums = np.concatenate([[0], np.cumsum(beyond), [-np.inf]])
        end = np.argmax(sums < np.maximum.accumulate(sums) - _AGAINST)
        return int(sums[:end].argmax())

    return slice(
        span.start - reach(evidence[: span.start][::-1]), span.stop + reach(evidence[span.stop :])
    )
