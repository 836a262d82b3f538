"""A text file's content, whatever its encoding, compression and line ends."""

import gzip
from pathlib import Path

from bayesdoa._io.binary import check_whole_size, parsing
from bayesdoa._io.detect import decoded

_PARSING_COST = 16  # bytes of memory for each byte of text


def read_plain(path: Path) -> str:
    """Return the text, with lines that end in a line feed."""
    return decoded(_content(path)).lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _content(path: Path) -> bytes:
    size = path.stat().st_size
    check_whole_size(path, _PARSING_COST * size)
    if not (content := path.read_bytes()).startswith(b"\x1f\x8b"):
        return content
    unpacked = bytearray()
    with parsing(path, "a gzip file"), gzip.open(path) as file:
        while chunk := file.read(2**20):
            unpacked += chunk
            check_whole_size(path, _PARSING_COST * len(unpacked), _PARSING_COST * size)
    return bytes(unpacked)
