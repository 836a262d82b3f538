"""Files of KrakenSDR frames: a 1024-byte header, then channel by channel."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bayesdoa._data.source import Block, Segment, Source
from bayesdoa._io.binary import decode_iq, read_runs
from bayesdoa._io.detect import KRAKEN_SYNC
from bayesdoa._io.options import Options
from bayesdoa._io.radio.kraken_header import (
    COMPONENTS,
    HEADER_BYTES,
    MARKS,
    parse,
    payload_bytes,
    segment_of,
    why_skipped,
)
from bayesdoa._io.radio.raw import RTL_ZERO
from bayesdoa._util.errors import InputError

_SEARCH_BYTES = 2**20
_RECORDER_PADDING = 2**18  # the zero bytes that Heimdall's recorder writes after each payload


class _Frame(NamedTuple):
    path: Path
    offset: int
    header: dict[str, int]  # empty if the frame is damaged
    damage: str | None = None

    @property
    def name(self) -> str:
        return f"The frame at byte {self.offset} of {self.path}" if self.offset else str(self.path)


def read_kraken(paths: Sequence[Path], options: Options) -> Source:
    """Open frames, one or more a file, as one recording in the order of their time stamps."""
    frames = _in_time_order([frame for path in paths for frame in _frames(path)])
    whole = [frame.header for frame in frames if frame.header]
    if not whole:
        raise InputError(str(frames[0].damage))
    shapes = Counter(_shape(header) for header in whole if not why_skipped(header))
    channels, rate = shapes.most_common(1)[0][0] if shapes else _shape(whole[0])
    # A damaged frame stands for as many samples as its neighbours, so later ones keep their place.
    usual = Counter(h["length"] for h in whole if h["length"]).most_common(1) or [(1, 0)]

    segments, start = [], 0
    for frame in frames:
        stop = start + frame.header.get("length", usual[0][0])
        segment = Segment(start, stop, damage=frame.damage)
        if header := frame.header:
            segment = segment_of(header, whole[0]["milliseconds"], start)
            if not segment.skip and _shape(header) != (channels, rate):
                segment = segment._replace(
                    damage=f"{frame.name} has {header['channels']} channels at "
                    f"{header['sample_rate']} Hz, but the others have {channels} at {rate} Hz. "
                    "Leave it out."
                )
        segments.append(segment)
        start = stop
    located = [frame.path.absolute() for frame in frames]

    def read(start: int, stop: int) -> Block:
        index = bisect_right(segments, start, key=lambda segment: segment.stop)
        header, dtype = frames[index].header, COMPONENTS[frames[index].header["depth"]]
        first = frames[index].offset + HEADER_BYTES
        skipped = (c * header["length"] + start - segments[index].start for c in range(channels))
        offsets = (first + 2 * dtype.itemsize * samples for samples in skipped)
        return decode_iq(read_runs(located[index], dtype, offsets, 2 * (stop - start)), RTL_ZERO)

    name = str(paths[0]) + (f" and {len(paths) - 1} more" if len(paths) > 1 else "")
    epoch = whole[0]["milliseconds"] / 1000
    return Source(
        name, channels, start, read, segments, True, sample_rate=rate or None, epoch=epoch
    )


def _shape(header: dict[str, int]) -> tuple[int, int]:
    return header["channels"], header["sample_rate"]


def _in_time_order(frames: list[_Frame]) -> list[_Frame]:
    """Sort by time stamp. A damaged frame has none, so it stays behind the frame before it."""
    times, time = [], 0
    for frame in frames:
        times.append(time := frame.header.get("milliseconds", time))
    return [frame for _, frame in sorted(zip(times, frames, strict=True), key=lambda pair: pair[0])]


def _frames(path: Path) -> Iterator[_Frame]:
    try:
        size, offset = path.stat().st_size, 0
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if size == 0:
        yield _Frame(path, 0, {}, f"{path} is empty. Leave it out.")
    while offset < size:
        header, problem = _header(path, offset, size)
        frame = _Frame(path, offset, header)
        end = offset + HEADER_BYTES + payload_bytes(header) if header else size
        after = _past_zeros(path, end, size)
        # A frame that was cut short, with more after it, runs into the next one.
        aligned = after - end in (0, _RECORDER_PADDING) and (
            after == size or _starts_frame(path, after, size)
        )
        if not aligned and (found := _next_frame(path, offset + 1, size)) < end:
            problem = f"is truncated: another frame starts at byte {found}. Leave it out."
        if problem:
            frame = _Frame(path, offset, {}, f"{frame.name} {problem}")
            after = _next_frame(path, offset + 1, size)
        yield frame
        offset = after


def _header(path: Path, offset: int, size: int) -> tuple[dict[str, int], str | None]:
    """Return a header, or what is wrong with it."""
    header, problem = parse(_bytes(path, offset, HEADER_BYTES, size))
    if problem:
        return {}, problem if "firmware" in problem else f"{problem} Leave it out."
    held = size - offset - HEADER_BYTES
    if payload_bytes(header) > held:
        return {}, (
            f"is truncated: its header claims {payload_bytes(header)} bytes of samples, but only "
            f"{held} follow. Leave it out."
        )
    return header, None


def _bytes(path: Path, offset: int, count: int, size: int) -> bytes:
    return read_runs(path, np.dtype("u1"), [offset], min(count, size - offset)).tobytes()


def _starts_frame(path: Path, offset: int, size: int) -> bool:
    return _bytes(path, offset, len(KRAKEN_SYNC), size) == KRAKEN_SYNC


def _past_zeros(path: Path, offset: int, size: int) -> int:
    """Return where the padding that starts here ends."""
    while offset < size and not _starts_frame(path, offset, size):
        window = _bytes(path, offset, _SEARCH_BYTES, size)
        rest = window.lstrip(b"\0")
        offset += len(window) - len(rest)
        if rest:
            break
    return offset


def _next_frame(path: Path, offset: int, size: int) -> int:
    """Return where the next header is, or the end of the file."""
    for start in range(offset, size, _SEARCH_BYTES):
        if found := MARKS.search(_bytes(path, start, _SEARCH_BYTES + HEADER_BYTES - 1, size)):
            return start + found.start()
    return size
