"""Tell a file's format from its content, and check that against its name."""

import codecs
import re
import stat
import zlib
from pathlib import Path

from bayesdoa._io.options import RAW_NAMES
from bayesdoa._util.errors import InputError

KRAKEN_SYNC = (0x2BF7B95A).to_bytes(4, "little")

RAW_SUFFIXES = {f".{name}": kind for name, kind in RAW_NAMES.items()}
DESCRIPTIONS = {
    "npy": "a NumPy .npy file",
    "npz": "a NumPy .npz or other zip file",
    "mat": "a MATLAB file",
    "hdf5": "an HDF5 file",
    "text": "text",
    "raw": "raw IQ",
    "audio": "a WAV or FLAC file",
    "sigmf": "SigMF",
    "kraken": "a KrakenSDR frame",
    "gnuradio": "the output of GNU Radio's File Meta Sink",
}
_SUFFIXES = {
    ".npy": "npy",
    ".npz": "npz",
    ".mat": "mat",
    ".iqf": "kraken",
    **dict.fromkeys((".wav", ".w64", ".rf64", ".flac"), "audio"),
    **dict.fromkeys((".h5", ".hdf5", ".hdf"), "hdf5"),
    **dict.fromkeys((".csv", ".tsv", ".txt"), "text"),
    **dict.fromkeys(RAW_SUFFIXES, "raw"),
}
_SIGMF_ENDINGS = tuple(
    f".sigmf{ending}" for ending in ("", "-meta", "-data", "-collection", ".gz", ".xz", ".zip")
)
_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
_MAGIC = {
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "npz",
    b"PK\x05\x06": "npz",
    b"MATLAB 7.3": "hdf5",
    b"MATLAB 5.0": "mat",
    _HDF5_MAGIC: "hdf5",
    KRAKEN_SYNC: "kraken",
    **dict.fromkeys((b"RIFF", b"RIFX", b"RF64", b"riff\x2e\x91", b"fLaC"), "audio"),
    **dict.fromkeys((b".snd\0", b"FORM\0", b"OggS\0", b"caff\0"), "audio"),
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CONTROL = re.compile(r"[\0-\x08\x0e-\x19\x1c-\x1f]|\x1b(?!\[)")
_HEAD_BYTES = 4096


def detect(path: Path, raw: str | None) -> str:
    """Return a key of `DESCRIPTIONS`. ``raw`` is the sample type, if the caller named one."""
    head = _head(path)
    if path.name.lower().endswith(_SIGMF_ENDINGS):
        return "sigmf"
    named = "raw" if raw else _SUFFIXES.get(path.suffix.lower())
    if (inner := _gunzipped(head)) is not None:
        if _by_content(inner) != "text":
            raise InputError(
                f"{path} is compressed with gzip, which is read only for text. Unpack it with "
                "gunzip, or in Octave use save -v7."
            )
        head = inner
    if head.startswith(b"Octave-1-"):
        raise InputError(
            f"{path} is in Octave's own binary format, which is not read. Load it in Octave, and "
            "write it again with save -v7."
        )
    found = _by_content(head)
    if is_gnuradio_header(head) or _has_headers(path):
        return "gnuradio"
    if (named, found) == ("raw", "text") and not _mostly_numbers(head):
        found = None  # Quiet unsigned bytes sit near 127, among the letters.
    if found is not None and named in (None, found):
        return found
    if (named, found) in (("mat", "hdf5"), ("mat", "text")) and (
        found == "hdf5" or "# name:" in decoded(head)
    ):
        return str(found)  # MATLAB v7.3, and Octave's default
    if found is None and (named == "raw" or (named == "mat" and _is_matlab_4(head))):
        return named
    if named is None:
        raise InputError(
            f"{path} is in no format that is recognised. If it is raw IQ, name the sample type, "
            "as in --raw cf32."
        )
    if found is None:
        raise InputError(
            f"{path} is not {DESCRIPTIONS[named]}, whatever its name says: it is mislabelled, "
            "truncated or damaged. If it is raw IQ, name the sample type, as in --raw cf32."
        )
    fix = "Leave --raw out." if raw else "Correct the ending of its name."
    raise InputError(
        f"{path} is mislabelled: it is {DESCRIPTIONS[found]}, not {DESCRIPTIONS[named]}. {fix}"
    )


def text_encoding(content: bytes) -> str | None:
    """Return the encoding of a file that starts so, or None if it is not text."""
    head = content[:_HEAD_BYTES]
    marked = [encoding for mark, encoding in _MARKS.items() if head.startswith(mark)]
    for encoding in (*marked, "utf-8", "utf-16-le", "utf-16-be"):
        text = head.decode(encoding, errors="replace")
        # Numbers are ASCII in every code page, so a title that decodes badly does no harm.
        numeric = sum(map(text.count, "0123456789 \t\r\n.,;"))
        # A remark may hold a stray control character, but binary data is full of them.
        control = 100 * len(_CONTROL.findall(text)) > len(text)
        mostly_ascii = 2 * len(text.encode("ascii", errors="ignore")) >= len(text.strip("\ufeff"))
        if not control and mostly_ascii and (numeric or len(text) < 64):
            return encoding
    return None


def _head(path: Path) -> bytes:
    try:
        if not stat.S_ISREG(path.stat().st_mode):
            raise InputError(f"{path} is a folder, pipe or device. Give the name of a file.")
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if not head:
        raise InputError(f"{path} is empty. Check that the recording was saved.")
    return head


def is_gnuradio_header(head: bytes) -> bool:
    """Recognise the serialised dictionary that a File Meta Sink puts before each segment."""
    return head[:3] in (b"\x09\x07\x02", b"\x07\x07\x02") and b"\x02\x00\x04strt" in head[:149]


def detached_headers(path: Path) -> Path:
    """Return where a File Meta Sink keeps its headers, when it keeps them apart."""
    return path.with_name(f"{path.name}.hdr")


def _has_headers(path: Path) -> bool:
    try:
        return is_gnuradio_header(_head(detached_headers(path)))
    except InputError:
        return False


def _gunzipped(head: bytes) -> bytes | None:
    try:
        return zlib.decompressobj(wbits=31).decompress(head, _HEAD_BYTES) or None
    except zlib.error:
        return None


def marked_as(head: bytes) -> str | None:
    """Return the format whose magic number these bytes begin with."""
    return next((kind for magic, kind in _MAGIC.items() if head.startswith(magic)), None)


def _by_content(head: bytes) -> str | None:
    if kind := marked_as(head):
        return kind
    if any(head.startswith(_HDF5_MAGIC, block) for block in (512, 1024, 2048)):
        return "hdf5"
    if (encoding := text_encoding(head)) is None:
        return None
    # Quiet 8-bit or 16-bit samples can be printable too, but they do not come in lines.
    text = head.decode(encoding, errors="replace")
    return "text" if any(mark in text for mark in "\n\r,; \t") else None


def decoded(content: bytes) -> str:
    """Return a file's text, in the encoding that it seems to have."""
    return content.decode(text_encoding(content) or "utf-8", errors="replace")


def _mostly_numbers(head: bytes) -> bool:
    text = decoded(head)
    return 2 * sum(map(text.count, "0123456789.,;+- \t\r\n")) > len(text)


def _is_matlab_4(head: bytes) -> bool:
    """Version 4 has no magic number, only a small type code and a flag for complex data."""
    return len(head) > 20 and any(
        int.from_bytes(head[:4], order) < 1053 and int.from_bytes(head[12:16], order) < 2
        for order in ("little", "big")
    )
