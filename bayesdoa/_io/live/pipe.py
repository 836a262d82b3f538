"""A pipe that is always read, so that a radio at its other end never has to wait."""

from __future__ import annotations

import os
import select
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import suppress

from bayesdoa._io.binary import MAX_WHOLE_BYTES
from bayesdoa._io.detect import KRAKEN_SYNC
from bayesdoa._io.radio.kraken_header import HEADER_BYTES, MARKS, parse, payload_bytes
from bayesdoa._util.errors import InputError

_CHUNK = 2**20
_MOST_BYTES, _MOST_FRAMES = 2**27, 64  # that may wait their turn
_BLINK = 2e-3  # seconds. A shorter wait may be the scheduler's doing, and not the writer's.
_PAUSE = 0.1  # seconds of waiting, in all, that show a writer to keep its own time


class Pipe:
    """A file descriptor, and how long its writer has kept us waiting."""

    def __init__(self, descriptor: int) -> None:
        # The reading thread may outlive the caller's descriptor, so it has one of its own.
        self._descriptor, self._waited, self._has_begun = os.dup(descriptor), 0.0, False
        self._ahead = b""  # what has been looked at, and not yet read
        with suppress(ImportError, AttributeError, OSError):
            import fcntl  # On Linux, a larger pipe rides out the other thread's turns.

            fcntl.fcntl(descriptor, fcntl.F_SETPIPE_SZ, _CHUNK)

    def read(self, count: int) -> bytes:
        """Return this many bytes, or fewer at the end."""
        if count > MAX_WHOLE_BYTES:
            raise InputError(f"A frame of {count} bytes is too large to hold. Use shorter frames.")
        parts, self._ahead = [self._ahead[:count]], self._ahead[count:]
        count -= len(parts[0])
        while count:
            with suppress(OSError):  # Windows cannot select on a pipe.
                if self._has_begun and not select.select([self._descriptor], [], [], _BLINK)[0]:
                    since = time.monotonic()
                    select.select([self._descriptor], [], [])
                    self._waited += _BLINK + time.monotonic() - since
            if not (part := os.read(self._descriptor, min(count, _CHUNK))):
                break
            parts.append(part)
            count, self._has_begun = count - len(part), True
        return b"".join(parts)

    def peek(self, count: int) -> bytes:
        """Return what `read` would, and leave it to be read."""
        coming = self.read(count)
        self._ahead = coming + self._ahead
        return coming

    def keeping_up(
        self, frames: Iterator[tuple[bytes | str, float]]
    ) -> Iterator[tuple[bytes | str, int]]:
        """Read frames, each with its duration, in a thread. Yield each with how many it overtook.

        When too many wait, a live writer loses the oldest. A writer that is far ahead of real
        time, as when a file is played back, is made to wait instead.
        """
        waiting: deque[tuple[bytes | str, int]] = deque()
        turn, ended = threading.Condition(), list[BaseException | None]()

        def fill() -> None:
            lasted, begun = 0.0, time.monotonic()
            try:
                for number, (frame, duration) in enumerate(frames):
                    lasted += duration
                    room = min(max(_MOST_BYTES // len(frame), 2), _MOST_FRAMES)
                    with turn:
                        while len(waiting) >= room:
                            span = lasted or (time.monotonic() - begun) / 2  # with no sample rate
                            if self._waited > max(_PAUSE, span / 4):
                                waiting.popleft()
                            else:
                                turn.wait()
                        waiting.append((frame, number))
                        turn.notify()
            except Exception as error:
                ended.append(error)
            os.close(self._descriptor)
            with turn:
                ended.append(None)
                turn.notify()

        threading.Thread(target=fill, daemon=True).start()
        due = 0
        while True:
            with turn:
                turn.wait_for(lambda: waiting or ended)
                if not waiting:
                    break
                frame, number = waiting.popleft()
                turn.notify()
            yield frame, number - due
            due = number + 1
        if ended[0] is not None:
            raise ended[0]


def kraken_frames(pipe: Pipe) -> Iterator[tuple[bytes | str, float]]:
    """Yield each frame, or why some bytes are not one, and its duration in seconds."""
    if (held := pipe.read(HEADER_BYTES)) and not held.startswith(KRAKEN_SYNC):
        raise InputError(
            "The pipe does not start with a KrakenSDR frame or a WAV header. For raw samples, "
            "give --raw, --sensors and --frame."
        )
    while held:
        header, problem = parse(held[:HEADER_BYTES])
        end = 1 if problem else HEADER_BYTES + payload_bytes(header)
        held += pipe.read(max(end - len(held), 0))
        if not problem and (inner := MARKS.search(held, 1, end + HEADER_BYTES)):
            if inner.start() < end:
                problem, end = "is truncated, and runs into the next.", inner.start()
        elif not problem and len(held) < end:
            problem = "is truncated by the end of the pipe."
        if problem:
            yield f"A frame {problem}", 0.0
        else:
            yield held[:end], header["length"] / (header["sample_rate"] or float("inf"))
        # Pass over the recorder's padding of zeros, or the rest of a damaged frame.
        held, is_junk = held[end:], False
        while not (found := MARKS.search(held)):
            is_junk |= bool(held[:-HEADER_BYTES].strip(b"\0"))
            if not (more := pipe.read(HEADER_BYTES)):
                is_junk |= bool(held.strip(b"\0"))
                break
            held = held[-HEADER_BYTES:] + more
        if not problem and (is_junk or (found and held[: found.start()].strip(b"\0"))):
            yield "A frame has a damaged header.", 0.0
        held = held[found.start() :] if found else b""
