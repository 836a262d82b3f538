"""A recording: chosen channels of a stretch of a file, read in blocks when they are needed."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayesdoa._arrays.base import Array
from bayesdoa._arrays.line import ULA
from bayesdoa._arrays.metres import InMetres
from bayesdoa._data.channels import CLIPPING_VALUES, clipping_warnings
from bayesdoa._data.moments import Stream
from bayesdoa._data.observations import Covariance
from bayesdoa._data.source import Block, Segment, Source
from bayesdoa._data.spectra import Spectra
from bayesdoa._util.errors import InputError
from bayesdoa._util.notices import Notice
from bayesdoa._util.text import printable

# Counted in complex values. A block stays in the processor's cache, unless the array is so
# large that short blocks would starve the matrix product.
_BLOCK_VALUES = 2**18
_LEAST_BLOCK_SNAPSHOTS = 2048
_MOST_KEPT_VALUES = 2**20


@dataclass(frozen=True, eq=False, repr=False)
class Recording:
    """Samples in a file, as `load` returns them. Pass it to `estimate` in place of an array.

    Attributes:
        array: The geometry, if the file or the caller gave it. If the receiver is retuned, it is
            the geometry at the start, and only `track` takes the whole recording.
        sample_rate: In Hz, if the file or the caller gave it.
        frequency: Likewise, the frequency that the receiver was tuned to.
    """

    array: Array | None
    sample_rate: float | None
    _source: Source
    _channels: tuple[int, ...]
    _segments: Sequence[Segment]  # cut to the stretch
    _flip: bool
    _averaged: int | None  # for a stored covariance, its number of snapshots
    _warnings: Sequence[Notice]
    # Where the tuning or the aperture changes: the steady stretches, and the first change in words.
    _parts: Sequence[Recording] = ()
    _change: str | None = None
    frequency: float | None = None
    _metres: InMetres | None = None  # the geometry, if it was given in metres
    _frequencies: NDArray[np.float64] | None = None  # Hz, if each segment is at one of its own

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
        if self._averaged is not None:
            matrix = self._source.read(0, self._source.length).astype(complex)
            matrix = matrix[np.ix_(self._channels, self._channels)]
            return Covariance(matrix.conj() if self._flip else matrix, self._averaged)
        return Covariance(self._stream()[0].moments.covariance, self.snapshots)

    def __repr__(self) -> str:
        rate = "" if self.sample_rate is None else f" at {self.sample_rate:g} Hz"
        geometry = "spacing unknown" if self.array is None else f"as {self.array}"
        if isinstance(self.array, ULA):
            geometry = f"{self.array.spacing:g} wavelengths apart"
        line = (
            f"Recording of {self._source.name}: {self.sensors} sensors, {geometry}; "
            f"{self.snapshots} snapshots{rate}"
        )
        lines = [line, *(f"warning: {text}" for text in self._notes())]
        return "\n".join(map(printable, lines))

    def _observed(self) -> tuple[Any, list[Notice]]:
        """Return the snapshots, or a `Stream` if they are many, or a `Covariance`; and warnings."""
        if self._averaged is not None:
            return self.covariance(), self._notes()
        modest = self.sensors * self.snapshots <= _MOST_KEPT_VALUES
        data, excerpt = self._gather() if modest else self._stream()
        clipping = clipping_warnings(excerpt, self._channels)
        return data, [*self._notes(), *(self._overdrive() or clipping)]

    def _require_samples(self) -> None:
        if self._averaged is not None:
            raise InputError(
                f"{self._source.name} holds a covariance, so it has no samples or frames. Use "
                "the snapshots that it was made from."
            )

    def _require_steady(self) -> None:
        if self._parts:
            at = self._parts[1]._segments[0].start
            raise InputError(
                f"{self._source.name} {self._change} at sample {at}. Take one side with --stop "
                f"{at} or --start {at} (stop= or start= in Python). With a spacing in metres, "
                "track can follow the change."
            )

    def _blocks(self) -> Iterator[tuple[Segment, Block]]:
        """Yield the chosen channels as they are stored, which is where clipping shows."""
        step = max(_BLOCK_VALUES // self._source.channels, _LEAST_BLOCK_SNAPSHOTS)
        everything = self._channels == tuple(range(self._source.channels))
        self._require_steady()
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

    def _stream(self) -> tuple[Stream, Block]:
        """Read the samples once. Return them as a stream, and some as stored, to check clipping."""
        stride, stored = 1 + self.sensors * self.snapshots // CLIPPING_VALUES, list[Block]()

        def keep(block: Block) -> None:
            if "moments" not in vars(stream):  # This is the first pass.
                stored.append(block[:, ::stride].copy())

        stream = self._unread_stream(keep)
        if not np.isfinite(stream.moments.scale):
            self._refuse_non_finite()
        return stream, np.concatenate(stored, axis=1)

    def _unread_stream(self, watch: Callable[[Block], None] = lambda _: None) -> Stream:
        """Return the samples as a stream. ``watch`` sees each block as it is stored."""
        self._require_samples()

        def blocks() -> Iterator[Block]:
            for segment, block in self._blocks():
                watch(block)
                if segment.correction is not None:
                    block = block * self._correction(segment)[:, None]
                yield block.conj() if self._flip else block

        return Stream(blocks, self.sensors, self.snapshots)

    def _spectra(self) -> Spectra:
        """Return the samples of an array that has an axis of frequency."""
        values = self.samples().reshape(self.sensors, len(self._segments), -1)
        return Spectra(values.swapaxes(0, 1), self._frequencies)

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

    def _notes(self) -> list[Notice]:
        skipped = Counter(segment.skip for segment in self._segments if segment.skip)
        whole = len(self._segments)
        return [
            *self._warnings,
            *(
                Notice("unused-data", f"Left out {count} of {whole} parts: {why}.")
                for why, count in skipped.items()
            ),
        ]

    def _overdrive(self) -> list[Notice]:
        flagged = {c for s in self._segments if not s.skip for c in s.overdriven}
        if not (channels := sorted(flagged.intersection(self._channels))):
            return []
        return [
            Notice(
                "clipping",
                f"The receiver flagged clipping on channel {', '.join(map(str, channels))}, which "
                "can bias directions and add false ones. Lower the gain.",
            )
        ]


def in_memory(y: Any, rate: float) -> Recording:
    """Return sensors × samples, real or complex, as a recording."""
    if (samples := np.asarray(y)).ndim != 2 or samples.dtype.kind not in "iufc" or not samples.size:
        raise InputError(f"The samples must be numbers, as sensors × samples, not {samples.shape}.")
    kind, (channels, length) = np.result_type(samples, np.complex64), samples.shape
    source = Source(
        "The data",
        channels,
        length,
        lambda start, stop: samples[:, start:stop].astype(kind, copy=False),
        is_real=samples.dtype.kind != "c",
    )
    return Recording(
        None, rate, source, tuple(range(channels)), [Segment(0, length)], False, None, ()
    )


def cut(segments: Sequence[Segment], start: int, stop: int, rate: float | None) -> list[Segment]:
    """Return the parts of the segments that lie from ``start`` up to ``stop``."""
    first = bisect_right(segments, start, key=lambda segment: segment.stop)
    parts = list(segments[first : bisect_left(segments, stop, key=lambda segment: segment.start)])
    parts[0] = parts[0].part(start, parts[0].stop, rate)
    parts[-1] = parts[-1]._replace(stop=stop)
    return parts
