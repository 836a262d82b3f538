"""KrakenSDR (Heimdall) IQ frames, header version 7: a 1024-byte header, then channel by channel."""

import re
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bayesdoa._data.source import Block, Segment, Source
from bayesdoa._io.binary import decode_iq, read_runs
from bayesdoa._io.detect import KRAKEN_SYNC
from bayesdoa._io.options import Options
from bayesdoa._io.raw import RTL_ZERO
from bayesdoa._util.errors import InputError

_VERSION = 7
_HEADER_BYTES = 1024
_MAX_CHANNELS = 32  # The header has room for this many gains.
_FIELDS = {
    "type": ("<u4", 4),
    "channels": ("<u4", 28),
    "frequency": ("<u8", 40),
    "sample_rate": ("<u8", 56),
    "length": ("<u4", 64),
    "milliseconds": ("<u8", 72),
    "depth": ("<u4", 100),
    "overdrive": ("<u4", 104),
    "delay_sync": ("<u4", 236),
    "iq_sync": ("<u4", 240),
    "noise_source": ("<u4", 248),
    "version": ("<u4", 1020),
}
_HEADER = np.dtype(
    {
        "names": list(_FIELDS),
        "formats": [kind for kind, _ in _FIELDS.values()],
        "offsets": [at for _, at in _FIELDS.values()],
    }
)
_COMPONENTS: dict[int, np.dtype[Any]] = {32: np.dtype("<f4"), 8: np.dtype("u1")}
_OTHER_TYPES = {1: "dummy", 2: "ramp", 3: "calibration", 4: "trigger-wait"}
# The sync word alone turns up by chance in one full frame of a hundred, so the version must follow.
_MARKS = re.compile(re.escape(KRAKEN_SYNC) + b".{1016}" + _VERSION.to_bytes(4, "little"), re.DOTALL)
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
    shapes = Counter(_shape(header) for header in whole if not _skip(header))
    channels, rate = shapes.most_common(1)[0][0] if shapes else _shape(whole[0])
    # A damaged frame stands for as many samples as its neighbours, so later ones keep their place.
    usual = Counter(h["length"] for h in whole if h["length"]).most_common(1) or [(1, 0)]

    segments, start = [], 0
    for frame in frames:
        stop = start + frame.header.get("length", usual[0][0])
        segment = Segment(start, stop, damage=frame.damage)
        if header := frame.header:
            segment = segment._replace(
                time=(header["milliseconds"] - whole[0]["milliseconds"]) / 1000,
                frequency=header["frequency"] or None,
                overdriven=tuple(c for c in range(channels) if header["overdrive"] >> c & 1),
                skip=_skip(header),
            )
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
        header, dtype = frames[index].header, _COMPONENTS[frames[index].header["depth"]]
        first = frames[index].offset + _HEADER_BYTES
        skipped = (c * header["length"] + start - segments[index].start for c in range(channels))
        offsets = (first + 2 * dtype.itemsize * samples for samples in skipped)
        return decode_iq(read_runs(located[index], dtype, offsets, 2 * (stop - start)), RTL_ZERO)

    name = str(paths[0]) + (f" and {len(paths) - 1} more" if len(paths) > 1 else "")
    return Source(name, channels, start, read, segments, framed=True, sample_rate=rate or None)


def _shape(header: dict[str, int]) -> tuple[int, int]:
    return header["channels"], header["sample_rate"]


def _skip(header: dict[str, int]) -> str | None:
    if header["type"]:
        return f"a {_OTHER_TYPES[header['type']]} frame"
    if header["noise_source"]:
        return "a frame with the calibration noise source on"
    if not (header["delay_sync"] and header["iq_sync"]):
        return "a frame whose channels were not yet synchronised"
    return None if header["length"] else "an empty frame"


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
        end = offset + _HEADER_BYTES + _payload(header) if header else size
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


def _payload(header: dict[str, int]) -> int:
    return header["channels"] * header["length"] * header["depth"] // 4


def _header(path: Path, offset: int, size: int) -> tuple[dict[str, int], str | None]:
    """Return a header, or what is wrong with it."""
    if not _starts_frame(path, offset, size):
        return {}, "has no sync word, so it is damaged or is not a KrakenSDR frame. Leave it out."
    held = size - offset - _HEADER_BYTES
    if held < 0:
        return {}, "is truncated within its header. Leave it out."
    header = dict(zip(_FIELDS, read_runs(path, _HEADER, [offset], 1).item(), strict=True))
    if header["version"] != _VERSION:
        return {}, (
            f"has header version {header['version']}, and this release reads version {_VERSION}. "
            "Record with firmware that writes that version."
        )
    plausible = 1 <= header["channels"] <= _MAX_CHANNELS and header["depth"] in _COMPONENTS
    if header["type"] > max(_OTHER_TYPES) or (header["length"] and not plausible):
        return {}, (
            f"has a damaged header: frame type {header['type']}, {header['channels']} channels, "
            f"bit depth {header['depth']}. Leave it out."
        )
    if _payload(header) > held:
        return {}, (
            f"is truncated: its header claims {_payload(header)} bytes of samples, but only "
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
        if found := _MARKS.search(_bytes(path, start, _SEARCH_BYTES + _HEADER_BYTES - 1, size)):
            return start + found.start()
    return size
