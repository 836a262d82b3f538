"""WAV on a pipe: its samples, and nothing else that the stream holds."""

from __future__ import annotations

from bayesdoa._io.audio.wav import CHUNK_START, MARKS, read_header
from bayesdoa._io.live.pipe import Pipe
from bayesdoa._io.options import Options
from bayesdoa._util.errors import InputError

# Samples can spell anything by chance, so only these count as the start of something else.
_TRAILERS = (
    b"LIST",
    b"list",
    b"id3 ",
    b"ID3 ",
    b"cue ",
    b"bext",
    b"iXML",
    b"PEAK",
    b"JUNK",
    b"junk",
)


class WavStream:
    """Where the header's length runs out, there may follow tags, a new header, or more samples."""

    def __init__(self, pipe: Pipe, options: Options) -> None:
        self._pipe, self.header = pipe, read_header("The pipe", pipe.read)
        self._left: int | None = self.header.claimed
        if not self.header.is_plain:
            raise InputError("The WAV on the pipe is compressed. Have it written as PCM or floats.")
        if options.raw not in (None, self.header.raw_name):
            raise InputError(
                f"The pipe holds a WAV file of {self.header.raw_name} samples, not raw "
                f"{options.raw}. Leave --raw out."
            )

    def read(self, count: int) -> bytes:
        """Return this many bytes of samples, or fewer at the end."""
        samples = b""
        while len(samples) < count:
            if self._left == 0:
                self._pass_over_chunks()
                continue
            wanted = min(count - len(samples), self._left or count)
            samples += (fresh := self._pipe.read(wanted))
            self._left = self._left and self._left - len(fresh)
            if len(fresh) < wanted:
                break
        return samples

    def _pass_over_chunks(self) -> None:
        padding, self._left = self.header.padded(self.header.claimed) - self.header.claimed, None
        while (start := self._pipe.peek(padding + CHUNK_START)[padding:]).startswith(_TRAILERS):
            self._pipe.read(padding + (self.header.chunk_size(start) or len(start)))
            padding = 0
        if start.startswith(MARKS):
            self._pipe.read(padding)
            before, self.header = self.header, read_header("The pipe", self._pipe.read)
            if before[:4] != self.header[:4]:
                raise InputError("The WAV on the pipe changes its format. Track each part alone.")
            self._left = self.header.claimed
