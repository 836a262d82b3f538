"""A recording: chosen channels of a stretch of a file, read in blocks when they are needed."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayesdoa._array import ULA
from bayesdoa._channels import CLIPPING_VALUES, clipping_warnings
from bayesdoa._errors import InputError, whole_number
from bayesdoa._observations import Covariance
from bayesdoa._source import Block, Segment, Source

# Counted in complex values. A block stays in the processor's cache, unless the array is so
# large that short blocks would starve the matrix product.
_BLOCK_VALUES = 2**16
_LEAST_BLOCK_SNAPSHOTS = 2048
_MOST_KEPT_VALUES = 2**20


@dataclass(frozen=True, eq=False, repr=False)
class Recording:
    """Samples in a file, as `load` returns them. Pass it to `estimate` in place of an array.

    Attributes:
        array: The geometry, if the file or the caller gave it.
        sample_rate: In Hz, if the file or the caller gave it.
    """

    array: ULA | None
    sample_rate: float | None
    _source: Source
    _channels: tuple[int, ...]
    _segments: Sequence[Segment]  # cut to the stretch
    _flip: bool
    _averaged: int | None  # for a stored covariance, its number of snapshots
    _warnings: Sequence[str]

    @property
    def sensors(self) -> int:
        """The number of channels in use."""
        return len(self._channels)

    @property
    def snapshots(self) -> int:
        """The number of snapshots in use."""
        return self._averaged or sum(s.stop - s.start for s in self._segments if not s.skip)

    def samples(self) -> NDArray[np.complex128]:
        """Read all the samples into memory, as sensors × snapshots."""
        self._require_samples()
        return self._gather()[0]

    def covariance(self) -> Covariance:
        """Return Y Yᴴ / M and M. Memory use does not grow with the length of the file."""
        return self._reduce()[0]

    def __repr__(self) -> str:
        rate = "" if self.sample_rate is None else f" at {self.sample_rate:g} Hz"
        geometry = f"{self.array.spacing:g} wavelengths apart" if self.array else "spacing unknown"
        line = (
            f"Recording of {self._source.name}: {self.sensors} sensors, {geometry}; "
            f"{self.snapshots} snapshots{rate}"
        )
        return "\n".join([line, *(f"warning: {text}" for text in self._notes())])

    def _observed(self) -> tuple[Any, list[str]]:
        """Return the snapshots, or their `Covariance` if they are many, and warnings."""
        modest = self._averaged is None and self.sensors * self.snapshots <= _MOST_KEPT_VALUES
        data, excerpt = self._gather() if modest else self._reduce()
        clipping = [] if excerpt is None else clipping_warnings(excerpt, self._channels)
        return data, [*self._notes(), *(self._overdrive() or clipping)]

    def _frames(self, length: int | None, hop: int | None = None) -> Frames:
        """Cut the recording into frames of ``length`` samples, or into the file's own."""
        self._require_samples()
        if length is None:
            if not self._source.framed:
                raise InputError(
                    f"{self._source.name} has no frames of its own. Give their length in samples "
                    "with --frame (frame= in Python)."
                )
            if hop is not None:
                raise InputError("A hop needs a frame length. Give --frame too, or drop --hop.")
            return Frames(self, None, 0, 0)
        length = whole_number("The frame length", length, 1)
        hop = length if hop is None else whole_number("The hop", hop, 1)
        start, stop = self._segments[0].start, self._segments[-1].stop
        if length > stop - start:
            raise InputError(
                f"A frame of {length} samples is longer than the {stop - start} of "
                f"{self._source.name}. Shorten --frame."
            )
        starts = range(start, stop - length + 1, hop)
        return Frames(self, starts, length, stop - starts[-1] - length)

    def _require_samples(self) -> None:
        if self._averaged is not None:
            raise InputError(
                f"{self._source.name} holds a covariance, so it has no samples or frames. Use "
                "the snapshots that it was made from."
            )

    def _blocks(self) -> Iterator[tuple[Segment, Block]]:
        """Yield the chosen channels as they are stored, which is where clipping shows."""
        step = max(_BLOCK_VALUES // self._source.channels, _LEAST_BLOCK_SNAPSHOTS)
        everything = self._channels == tuple(range(self._source.channels))
        for segment in self._segments:
            if segment.damage:
                raise InputError(segment.damage)
        for segment in self._segments:
            for start in () if segment.skip else range(segment.start, segment.stop, step):
                block = self._source.read(start, min(start + step, segment.stop))
                yield segment, block if everything else block[list(self._channels)]

    def _gather(self) -> tuple[NDArray[np.complex128], Block]:
        """Return the samples, and the same without the file's phase corrections."""
        stored = np.empty((self.sensors, self.snapshots), complex)
        corrected = any(segment.correction is not None for segment in self._segments)
        samples = np.empty_like(stored) if corrected else stored
        at = 0
        for segment, block in self._blocks():
            columns = slice(at, at := at + block.shape[1])
            if not np.isfinite(block).all():
                self._refuse_non_finite()
            stored[:, columns] = block
            if corrected:
                samples[:, columns] = block * self._correction(segment)[:, None]
        return np.conjugate(samples, out=samples) if self._flip else samples, stored

    def _reduce(self) -> tuple[Covariance, Block | None]:
        """Return the covariance, and evenly spread snapshots in which to look for clipping."""
        if self._averaged is not None:
            matrix = self._source.read(0, self._source.length).astype(complex)
            matrix = matrix[np.ix_(self._channels, self._channels)]
            return Covariance(matrix.conj() if self._flip else matrix, self._averaged), None
        total = np.zeros((self.sensors, self.sensors), complex)
        stride, excerpts = 1 + self.sensors * self.snapshots // CLIPPING_VALUES, []
        with np.errstate(all="ignore"):
            for segment, block in self._blocks():
                product = _gram(block)
                if segment.correction is not None:
                    factors = self._correction(segment)
                    product *= np.outer(factors, factors.conj())
                total += product
                excerpts.append(block[:, ::stride].copy())
                if not np.isfinite(product.trace()):
                    self._refuse_non_finite()
        matrix = (total.conj() if self._flip else total) / self.snapshots
        return Covariance(matrix, self.snapshots), np.concatenate(excerpts, axis=1)

    def _correction(self, segment: Segment) -> NDArray[np.complex128]:
        if segment.correction is None:
            return np.ones(self.sensors, complex)
        return segment.correction[list(self._channels)]

    def _refuse_non_finite(self) -> None:
        previous, at = None, 0
        for segment, block in self._blocks():
            at = at if segment is previous else segment.start
            if len(bad := np.argwhere(~np.isfinite(block.T))):
                raise InputError(
                    f"{self._source.name} has a NaN or infinite value at sample {at + bad[0, 0]} "
                    f"of channel {self._channels[bad[0, 1]]}. Repair it, or avoid it with --start, "
                    "--stop or --channels."
                )
            previous, at = segment, at + block.shape[1]
        raise InputError(
            f"The power of {self._source.name} is beyond double precision. Rescale it to be "
            "nearer to 1."
        )

    def _notes(self) -> list[str]:
        skipped = Counter(segment.skip for segment in self._segments if segment.skip)
        whole = len(self._segments)
        return [
            *self._warnings,
            *(f"Left out {count} of {whole} parts: {why}." for why, count in skipped.items()),
        ]

    def _overdrive(self) -> list[str]:
        flagged = {c for s in self._segments if not s.skip for c in s.overdriven}
        if not (channels := sorted(flagged.intersection(self._channels))):
            return []
        return [
            f"The receiver flagged clipping on channel {', '.join(map(str, channels))}, which "
            "can bias directions and add false ones. Lower the gain."
        ]


@dataclass(frozen=True)
class Frame:
    """One frame of a recording. Nothing is read, and nothing can fail, until `read`."""

    start: int  # samples since the start of the file
    time: float | None  # seconds since the start of the file
    _part: Recording

    def read(self) -> tuple[Any, list[str]]:
        """Return the frame's snapshots or `Covariance`, and the warnings that are its own."""
        for segment in self._part._segments:
            if segment.skip:
                raise InputError(f"Not used: {segment.skip}.")
        return self._part._observed()


@dataclass(frozen=True)
class Frames:
    """The frames of a recording, in order."""

    _recording: Recording
    _starts: range | None  # None for the file's own frames
    _length: int
    leftover: int  # samples after the last whole frame

    @property
    def warnings(self) -> list[str]:
        """The warnings about the whole recording, which no frame repeats."""
        return list(self._recording._warnings)

    def __len__(self) -> int:
        return len(self._recording._segments if self._starts is None else self._starts)

    def __iter__(self) -> Iterator[Frame]:
        segments, rate = self._recording._segments, self._recording.sample_rate
        if self._starts is None:
            parts: Iterator[list[Segment]] = ([segment] for segment in segments)
        else:
            parts = (cut(segments, start, start + self._length, rate) for start in self._starts)
        for part in parts:
            start, time = part[0].start, part[0].time
            if time is None and rate is not None:
                time = start / rate
            yield Frame(start, time, replace(self._recording, _segments=part, _warnings=()))


def cut(segments: Sequence[Segment], start: int, stop: int, rate: float | None) -> list[Segment]:
    """Return the parts of the segments that lie from ``start`` up to ``stop``."""
    first = bisect_right(segments, start, key=lambda segment: segment.stop)
    parts = list(segments[first : bisect_left(segments, stop, key=lambda segment: segment.start)])
    time = parts[0].time
    if time is not None and rate is not None:
        time += (start - parts[0].start) / rate
    parts[0] = parts[0]._replace(start=start, time=time)
    parts[-1] = parts[-1]._replace(stop=stop)
    return parts


def _gram(block: Block) -> NDArray[np.complex128]:
    """Return Y Yᴴ in double precision, by a real symmetric product of half the complex cost."""
    if block.strides[0] < block.strides[1]:
        parts = np.ascontiguousarray(block.T, dtype=complex).view(float).T
    else:
        parts = np.empty((2 * len(block), block.shape[1]))
        parts[0::2], parts[1::2] = block.real, block.imag
    real = parts @ parts.T
    return real[0::2, 0::2] + real[1::2, 1::2] + 1j * (real[1::2, 0::2] - real[0::2, 1::2])
