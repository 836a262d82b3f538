"""The header of WAV, RF64 and W64, and their plain samples.

A recorder that streams, or that dies, leaves wrong lengths in the header. So the caller is told
what the header claims, and decides where the samples end.
"""

from __future__ import annotations

import struct
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayesdoa._arrays.angles import Floats
from bayesdoa._util.errors import InputError

MARKS = (b"RIFF", b"RF64", b"riff")  # The last is W64's.
CHUNK_START = 24  # bytes that are enough for `chunk_size`
_INTEGERS, _FLOATS, _EXTENSIBLE = 1, 3, 0xFFFE
_LONGEST_HEADER = 2**26
# Programs that stream claim none, or about the most that 31, 32 or 63 bits hold.
_ENDLESS = 2**31 - 2**20


class Wav(NamedTuple):
    """What a header says."""

    encoding: int
    channels: int
    rate: int
    stride: int  # bytes in a sample of all the channels
    offset: int  # where the samples begin
    claimed: int  # how many bytes of them there are
    is_w64: bool

    @property
    def width(self) -> int:
        return self.stride // self.channels

    @property
    def is_plain(self) -> bool:
        """Whether the samples are integers or floats, and not compressed."""
        widths = {_INTEGERS: (1, 2, 3, 4), _FLOATS: (4, 8)}.get(self.encoding, ())
        return self.width in widths and not self.stride % self.channels

    @property
    def raw_name(self) -> str:
        """The samples' type, as ``--raw`` would name it."""
        return f"r{'f' if self.encoding == _FLOATS else 'i'}{8 * self.width}"

    @property
    def states_length(self) -> bool:
        return 0 < self.claimed < _ENDLESS or 2**32 + _ENDLESS < self.claimed < 2**60

    def padded(self, size: int) -> int:
        """Return the bytes that a chunk of this size takes."""
        return size + -size % (8 if self.is_w64 else 2)

    def chunk_size(self, start: bytes) -> int | None:
        """Return the whole size of a chunk that starts so, or None if this is no chunk."""
        length = 24 if self.is_w64 else 8
        if len(start) < length or not start[:4].replace(b" ", b"").replace(b"_", b"").isalnum():
            return None
        size = int.from_bytes(start[16:24] if self.is_w64 else start[4:8], "little")
        return self.padded(max(size, length) if self.is_w64 else size + length)

    def decode(self, content: bytes | np.ndarray) -> Floats:
        """Return samples × channels, at a full scale of 1."""
        raw = np.frombuffer(content, "u1")
        if self.encoding == _FLOATS:
            values = raw.view(f"<f{self.width}").astype(float)
        elif self.width == 1:
            values = raw / 128 - 1
        elif self.width == 3:
            values = np.pad(raw.reshape(-1, 3), ((0, 0), (1, 0))).view("<i4") / 2**31
        else:
            values = raw.view(f"<i{self.width}") / 2 ** (8 * self.width - 1)
        return values.reshape(-1, self.channels)


def read_header(name: str, read: Callable[[int], bytes]) -> Wav:
    """Read up to the first sample, and never back, so that a pipe serves too."""
    offset = 0

    def damaged(cause: str) -> InputError:
        return InputError(f"{name} is not a whole WAV or FLAC file ({cause}). Save it again.")

    def take(count: int) -> bytes:
        nonlocal offset
        offset += count
        if count < 0 or offset > _LONGEST_HEADER or len(content := read(count)) < count:
            raise damaged("its header ends before any samples")
        return content

    is_w64 = take(12).startswith(b"riff")
    take(28 if is_w64 else 0)
    layout, long_size = None, None
    while True:
        start = take(24 if is_w64 else 8)
        size = int.from_bytes(start[16:] if is_w64 else start[4:], "little") - 24 * is_w64
        if start[:4] == b"data":
            break
        body = take(size + -size % (8 if is_w64 else 2))
        if start[:4] == b"ds64":
            long_size = int.from_bytes(body[8:16], "little")
        elif start[:4] == b"fmt " and size >= 16:
            encoding, channels, rate, _, stride = struct.unpack_from("<HHIIH", body)
            if encoding == _EXTENSIBLE:
                encoding = int.from_bytes(body[24:26], "little")
            layout = encoding, channels, rate, stride
    if layout is None or not all(layout[1:]):
        raise damaged("it does not state its channels and its rate")
    return Wav(*layout, offset, max(size if long_size is None else long_size, 0), is_w64)
