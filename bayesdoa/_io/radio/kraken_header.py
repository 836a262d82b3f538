"""The header of a KrakenSDR (Heimdall) IQ frame, version 7, wherever the frame comes from."""

import re
from typing import Any

import numpy as np

from bayesdoa._data.source import Block, Segment
from bayesdoa._io.binary import decode_iq
from bayesdoa._io.detect import KRAKEN_SYNC
from bayesdoa._io.radio.raw import RTL_ZERO

Header = dict[str, int]

_VERSION = 7
HEADER_BYTES = 1024
_MAX_CHANNELS = 32  # The header has room for this many gains.
_FIELDS = {
    "type": ("<u4", 4),
    "channels": ("<u4", 28),
    "frequency": ("<u8", 40),
    "sample_rate": ("<u8", 56),
    "length": ("<u4", 64),
    "milliseconds": ("<u8", 72),
    "index": ("<u4", 84),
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
COMPONENTS: dict[int, np.dtype[Any]] = {32: np.dtype("<f4"), 8: np.dtype("u1")}
_OTHER_TYPES = {1: "dummy", 2: "ramp", 3: "calibration", 4: "trigger-wait"}
# The sync word alone turns up by chance in one full frame of a hundred, so the version must follow.
MARKS = re.compile(re.escape(KRAKEN_SYNC) + b".{1016}" + _VERSION.to_bytes(4, "little"), re.DOTALL)


def parse(content: bytes) -> tuple[Header, str | None]:
    """Return a header, or what is wrong with it, as words that follow the frame's name."""
    if not content.startswith(KRAKEN_SYNC):
        return {}, "has no sync word, so it is damaged or is not a KrakenSDR frame."
    if len(content) < HEADER_BYTES:
        return {}, "is truncated within its header."
    header = dict(zip(_FIELDS, np.frombuffer(content, _HEADER, 1).item(), strict=True))
    if header["version"] != _VERSION:
        return {}, (
            f"has header version {header['version']}, and this release reads version {_VERSION}. "
            "Record with firmware that writes that version."
        )
    plausible = 1 <= header["channels"] <= _MAX_CHANNELS and header["depth"] in COMPONENTS
    if header["type"] > max(_OTHER_TYPES) or (header["length"] and not plausible):
        return {}, (
            f"has a damaged header: frame type {header['type']}, {header['channels']} channels, "
            f"bit depth {header['depth']}."
        )
    return header, None


def payload_bytes(header: Header) -> int:
    """Return the size of the samples that follow."""
    return header["channels"] * header["length"] * header["depth"] // 4


def decode_payload(header: Header, content: memoryview) -> Block:
    """Return those samples, as channels × samples."""
    values = np.frombuffer(content, COMPONENTS[header["depth"]])
    return decode_iq(values.reshape(header["channels"], -1), RTL_ZERO)


def segment_of(header: Header, origin: int, start: int = 0) -> Segment:
    """Return what a header says of its samples. Time counts from ``origin``, in Unix ms."""
    channels = range(min(header["channels"], _MAX_CHANNELS))
    return Segment(
        start,
        start + header["length"],
        time=(header["milliseconds"] - origin) / 1000,
        frequency=header["frequency"] or None,
        overdriven=tuple(c for c in channels if header["overdrive"] >> c & 1),
        skip=why_skipped(header),
    )


def why_skipped(header: Header) -> str | None:
    """Say why a frame does not hold samples of the scene, if it does not."""
    if header["type"]:
        return f"a {_OTHER_TYPES[header['type']]} frame"
    if header["noise_source"]:
        return "a frame with the calibration noise source on"
    if not (header["delay_sync"] and header["iq_sync"]):
        return "a frame whose channels were not yet synchronised"
    return None if header["length"] else "an empty frame"
