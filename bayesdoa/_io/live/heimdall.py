"""The client of Heimdall's data port. It asks for frames, and says nothing else but goodbye.

The server dies if a client leaves while a frame that it asked for is unread. So a thread reads each
frame, where Ctrl-C cannot stop it, and a connection that is merely silent is never given up.
"""

from __future__ import annotations

import socket
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import closing, suppress
from itertools import chain, pairwise
from typing import NamedTuple
from urllib.parse import urlsplit

from bayesdoa._io.binary import MAX_WHOLE_BYTES
from bayesdoa._io.radio.kraken_header import HEADER_BYTES, Header, parse, payload_bytes
from bayesdoa._util.errors import InputError

Report = Callable[[str], None]

_CONTROL_PORT = 5001
_CONNECTING = 10.0  # seconds
_QUIET = 3.0  # seconds of silence that are worth a word
_PARTING = 1.3  # seconds of silence after which we leave, though a frame is due
_FIRST_WAIT, _LONGEST_WAIT = 0.1, 5.0  # seconds between attempts
_BUFFERED = 2  # frames that the server may hold from before a connection
_STALE = 0.5  # seconds, at least, by which those are older than their place implies


class _Frame(NamedTuple):
    content: bytes
    header: Header
    arrived: float  # by our own clock


class _DamagedError(ConnectionError):
    """What came is no frame."""


def download(url: str, report: Report) -> Iterator[tuple[bytes | str, int]]:
    """Yield each frame, and how many the server passed over before it. This never ends."""
    address, pause, before = _address(url), _FIRST_WAIT, None
    has_connected = is_lost = False
    while True:
        try:
            with closing(_Link(address, url, report)) as link:
                has_connected = True
                for frame in chain(_fresh(link, report), iter(link.next_frame, None)):
                    if is_lost:
                        report(f"The connection to {url} is back.")
                    index = frame.header["index"]
                    passed = 0 if before is None else max(index - before - 1, 0)
                    pause, before, is_lost = _FIRST_WAIT, index, False
                    yield frame.content, passed
        except OSError as error:
            cause = error.strerror or error
            if not has_connected:
                raise InputError(
                    f"Cannot connect to {url}: {cause}. Check the address, and that Heimdall runs "
                    "with out_data_iface_type = eth."
                ) from None
            if before is None and isinstance(error, _DamagedError):
                raise InputError(f"The first frame from {url} {cause} Check the port.") from None
            if not is_lost:
                cause = "a frame was damaged" if isinstance(error, _DamagedError) else cause
                report(f"The connection to {url} was lost: {cause}. Trying again until Ctrl-C.")
            time.sleep(pause)
            pause, is_lost = min(2 * pause, _LONGEST_WAIT), True


def _address(url: str) -> tuple[str, int]:
    with suppress(ValueError):
        parts = urlsplit(url)
        if parts.port == _CONTROL_PORT:
            raise InputError(f"Port {_CONTROL_PORT} retunes the radio.")
        if parts.hostname and parts.port and not (parts.path.strip("/") or parts.query):
            return parts.hostname, parts.port
    raise InputError(
        f"{url} is not a data port. Give tcp://HOST:PORT. Heimdall's frames are on port 5000, and "
        f"{_CONTROL_PORT}, which retunes the radio, is never used."
    )


def _fresh(link: _Link, report: Report) -> list[_Frame]:
    """Return a connection's first frames, less any that were buffered before it was made.

    The radio's clock may differ from ours. But after the last old frame, its time leaps ahead.
    """
    frames = [link.next_frame()]
    while len(frames) <= _BUFFERED and link.has_frame_within(_QUIET):
        frames.append(link.next_frame())
    times = [frame.header["milliseconds"] / 1000 for frame in frames]
    steps = [later - earlier for earlier, later in pairwise(times)]
    for old in range(len(steps), 0, -1):
        header, waited = frames[old].header, frames[old].arrived - frames[old - 1].arrived
        usual = max(
            min(steps) * (len(steps) > 1), header["length"] / (header["sample_rate"] or 1e9)
        )
        if steps[old - 1] > waited + 2 * usual + _STALE:
            age = times[old] - times[0]
            report(f"The first {old} frame(s) were up to {age:.1f} s old, and were left out.")
            return frames[old:]
    return frames


class _Link:
    """One connection. Its one thread takes the requests and the goodbye in turn."""

    def __init__(self, address: tuple[str, int], url: str, report: Report) -> None:
        self._url, self._report, self._request = url, report, b"streaming"
        self._due: Future[_Frame] | None = None
        self._heard, self._thread = time.monotonic(), ThreadPoolExecutor(1)
        self._socket = socket.create_connection(address, _CONNECTING)
        self._socket.settimeout(None)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        # The system's probes tell a host that has gone from a server that is only silent.
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for name, value in (
            ("TCP_KEEPIDLE", 4),
            ("TCP_KEEPINTVL", 2),
            ("TCP_USER_TIMEOUT", 10_000),
        ):
            if hasattr(socket, name):
                self._socket.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)

    def has_frame_within(self, seconds: float) -> bool:
        """Ask for a frame, unless one is due already, and tell whether it comes whole in time."""
        self._due = self._due or self._thread.submit(self._fetch)
        return bool(wait([self._due], seconds).done) and self._due.exception() is None

    def next_frame(self) -> _Frame:
        """Wait for a frame, for as long as the connection lasts."""
        has_spoken = False
        while not self.has_frame_within(_QUIET) and not (self._due and self._due.done()):
            if not has_spoken and time.monotonic() - self._heard >= _QUIET - 0.1:
                has_spoken = True
                self._report(self._silence())
        assert self._due is not None
        due, self._due = self._due, None
        return due.result()

    def close(self) -> None:
        """Let the thread read any frame that is due, and then leave."""
        self._heard = time.monotonic()
        goodbye = self._thread.submit(self._socket.sendall, b"q")
        while not goodbye.done() and time.monotonic() - self._heard < _PARTING:
            with suppress(KeyboardInterrupt):  # A second Ctrl-C must not cut this short.
                wait([goodbye], 0.05)
        with suppress(OSError):
            if goodbye.cancel():  # A server that has yet to read our request will then refuse it.
                self._socket.sendall(b"q")
            self._socket.shutdown(socket.SHUT_RDWR)
        self._thread.shutdown()
        self._socket.close()

    def _silence(self) -> str:
        if self._request != b"streaming":
            return f"{self._url} has stopped sending. Waiting until Ctrl-C."
        return (
            f"{self._url} took the connection and sends nothing, so it is probably busy. Heimdall "
            "serves one client: stop the other, such as KrakenSDR's app. Waiting until Ctrl-C."
        )

    def _fetch(self) -> _Frame:
        self._socket.sendall(self._request)
        self._heard = time.monotonic()
        header, problem = parse(head := self._receive(HEADER_BYTES))
        self._request = b"IQDownload"
        if not problem and payload_bytes(header) > MAX_WHOLE_BYTES:
            problem = "claims more samples than can be held."
        if problem:
            raise _DamagedError(problem)
        return _Frame(head + self._receive(payload_bytes(header)), header, time.monotonic())

    def _receive(self, count: int) -> bytes:
        parts = []
        while count:
            if not (part := self._socket.recv(min(count, 2**22))):
                raise ConnectionError("the server closed it")
            parts.append(part)
            count, self._heard = count - len(part), time.monotonic()
        return b"".join(parts)
