"""What GNU Radio's File Meta Sink writes: segments of samples, each with a header.

The headers lie between the segments, or together in a second file. Each is a serialised
dictionary of 149 bytes, and then another for the stream's tags.
"""

import math
import struct
from bisect import bisect_right
from collections.abc import Iterator
from fractions import Fraction
from itertools import accumulate
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from bayesdoa._data.source import Block, Segment, Source
from bayesdoa._io.binary import decode_iq, parsing, read_runs
from bayesdoa._io.detect import detached_headers, is_gnuradio_header
from bayesdoa._io.options import Options
from bayesdoa._io.radio.raw import check_sample_type
from bayesdoa._util.errors import InputError

_HEADER_BYTES = 149
_MAX_TAG_BYTES = 2**20
_COMPONENTS = {0: "i1", 1: "<i2", 2: "<i4", 5: "<f4", 6: "<f8"}  # by gr_file_types
_NAMES = {"i1": "ci8", "<i2": "ci16", "<i4": "ci32", "<f4": "cf32", "<f8": "cf64"}
# By the tag of a serialised value. 12 is a tuple, which here is seconds and their fraction.
_LAYOUTS = {3: ">i", 4: ">d", 11: ">Q", 12: ">5xQxd", 13: ">q"}


class _Header(NamedTuple):
    offset: int  # of the samples
    size: int  # bytes
    form: tuple[int, bool, int, float]  # the type, whether it is complex, an item's bytes, the rate
    time: Fraction  # seconds
    frequency: float | None


def read_gnuradio(path: Path, options: Options, one_channel: bool) -> Source:
    """Open a file of one channel, or of vectors with a value for each channel."""
    size, located = path.stat().st_size, path.absolute()
    with parsing(path, "the output of a File Meta Sink"):
        headers = list(_headers(path, size))
        dtype, channels, rate = _form(path, headers, options, one_channel)
        stride = 2 * channels * dtype.itemsize
        if any(header.size % stride for header in headers[:-1]):
            raise InputError(
                f"The segments of {path} do not hold whole samples of {channels} channel(s). "
                "Correct --sensors, or record one file for each channel."
            )
        last = headers[-1]
        held = max(size - last.offset, 0)
        ragged = held < last.size or last.size % stride
        headers[-1] = last._replace(size=min(held, last.size))
        headers = [header for header in headers if header.size >= stride]
        starts = [0, *accumulate(header.size // stride for header in headers)]
        segments = list(_segments(headers, starts, rate))
    if headers:
        first, fix = headers[0], "Record it again with the sink's type set to match."
        check_sample_type(str(path), located, first.offset, first.size, dtype, fix)

    def read(start: int, stop: int) -> Block:
        n = bisect_right(starts, start) - 1
        offset = headers[n].offset + (start - starts[n]) * stride
        values = read_runs(located, dtype, [offset], 2 * channels * (stop - start))
        return decode_iq(values.reshape(-1, 2 * channels)).T

    ragged_end = f"{path} is truncated within its last segment." if ragged else None
    return Source(
        str(path), channels, starts[-1], read, segments, sample_rate=rate, ragged_end=ragged_end
    )


def _form(
    path: Path, headers: list[_Header], options: Options, one_channel: bool
) -> tuple[np.dtype[Any], int, float | None]:
    """Return the type of I and Q, the number of channels, and the sample rate."""
    forms = {header.form for header in headers if header.size} or {headers[0].form}
    if len(forms) > 1:
        raise InputError(f"{path} changes its sample rate or type. Record each to its own file.")
    kind, is_complex, item, rate = forms.pop()
    if not is_complex or kind not in _COMPONENTS:
        raise InputError(
            f"{path} does not hold complex samples, and directions need I and Q. Record it with "
            "the sink's type set to complex."
        )
    dtype, name = np.dtype(_COMPONENTS[kind]), _NAMES[_COMPONENTS[kind]]
    if options.raw not in (None, name):
        raise InputError(f"By its header, {path} holds {name}, not {options.raw}. Leave --raw out.")
    channels, extra = divmod(item, 2 * dtype.itemsize)
    if extra or channels < 1 or not 0 < rate < math.inf:
        raise ValueError(f"it claims items of {item} bytes at {rate:g} Hz")
    if one_channel and channels > 1:
        raise InputError(
            f"{path} holds vectors of {channels} values, but each of several files must hold one "
            "channel. Give this file alone."
        )
    if channels == 1 and options.sensors and not one_channel:
        return dtype, options.sensors, None  # The rate of interleaved items could mean either.
    return dtype, channels, rate


def _segments(headers: list[_Header], starts: list[int], rate: float | None) -> Iterator[Segment]:
    tick = None
    for header, start, stop in zip(headers, starts, starts[1:], strict=False):
        if rate is not None:
            # A segment that a tag began repeats the time before it, so only a later time is news.
            tick = max(round(header.time * Fraction(rate)), tick or 0)
        yield Segment(start, stop, tick=tick, frequency=header.frequency)
        if tick is not None:
            tick += stop - start


def _headers(path: Path, size: int) -> Iterator[_Header]:
    with path.open("rb") as file:
        inline = is_gnuradio_header(file.read(_HEADER_BYTES))
    listing = path if inline else detached_headers(path)
    at, offset, end = 0, 0, listing.stat().st_size
    with listing.open("rb") as file:
        while at + _HEADER_BYTES <= end and offset <= size:
            fields, tags = _dictionaries(file, at)
            at += len(fields) + len(tags)
            offset, count = at if inline else offset, _value(fields, "bytes")
            # The sink counts a segment's bytes when it closes it, so a killed one leaves a zero.
            if not count and not is_gnuradio_header(file.read(_HEADER_BYTES)):
                count = max(size - offset, 0)
            seconds, fraction = _value(fields, "rx_time")
            form: Any = tuple(_value(fields, key) for key in ("type", "cplx", "size", "rx_rate"))
            frequency = _value(tags, "rx_freq") if b"\x00\x07rx_freq" in tags else None
            frequency = frequency if 0 < (frequency or 0) < math.inf else None
            yield _Header(offset, count, form, seconds + Fraction(fraction), frequency)
            offset += count
            at = offset if inline else at
    if not inline and offset < size:
        raise ValueError(f"{listing.name} accounts for only {offset} of its bytes")


def _dictionaries(file: IO[bytes], at: int) -> tuple[bytes, bytes]:
    file.seek(at)
    if not is_gnuradio_header(fields := file.read(_HEADER_BYTES)):
        raise ValueError(f"there is no header at byte {at}")
    if not 0 <= (length := _value(fields, "strt") - _HEADER_BYTES) < _MAX_TAG_BYTES:
        raise ValueError(f"the header at byte {at} has an impossible length")
    return fields, file.read(length)


def _value(dictionary: bytes, key: str) -> Any:
    symbol = struct.pack(">BH", 2, len(key)) + key.encode()
    if (at := dictionary.find(symbol)) < 0:
        raise ValueError(f"a header has no {key}")
    tag = dictionary[at + len(symbol)]
    if tag < 2:
        return tag == 0  # 0 is true, and 1 false.
    values = struct.unpack_from(_LAYOUTS[tag], dictionary, at + len(symbol) + 1)
    return values if len(values) > 1 else values[0]
