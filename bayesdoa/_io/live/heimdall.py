"""The client of Heimdall's data port. It asks for frames, and says nothing else but goodbye."""

from __future__ import annotations

import socket
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from urllib.parse import urlsplit

from bayesdoa._io.binary import MAX_WHOLE_BYTES
from bayesdoa._io.radio.kraken_header import HEADER_BYTES, parse, payload_bytes
from bayesdoa._util.errors import InputError

_CONTROL_PORT = 5001
_PATIENCE = 10.0  # seconds of silence after which the connection counts as lost
_FIRST_WAIT, _LONGEST_WAIT = 0.1, 5.0  # seconds between attempts


def download(url: str, report: Callable[[str], None]) -> Iterator[tuple[bytes | str, int]]:
    """Yield each frame, and how many the server passed over before it. This never ends."""
    address, wait, before = _address(url), _FIRST_WAIT, None
    has_connected = is_lost = False
    while True:
        try:
            with socket.create_connection(address, _PATIENCE) as link:
                has_connected = True
                for frame, index in _frames(link, url, is_first=before is None):
                    if is_lost:
                        report(f"The connection to {url} is back.")
                    passed = 0 if before is None else max(index - before - 1, 0)
                    wait, before, is_lost = _FIRST_WAIT, index, False
                    yield frame, passed
        except OSError as error:
            cause = error.strerror or error
            if not has_connected:
                raise InputError(
                    f"Cannot connect to {url}: {cause}. Check the address, and that Heimdall runs "
                    "with out_data_iface_type = eth."
                ) from None
            if not is_lost:
                report(f"The connection to {url} was lost: {cause}. Trying again until Ctrl-C.")
            time.sleep(wait)
            wait, is_lost = min(2 * wait, _LONGEST_WAIT), True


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


def _frames(link: socket.socket, url: str, is_first: bool) -> Iterator[tuple[bytes, int]]:
    link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    link.sendall(b"streaming")
    try:
        with link.makefile("rb") as stream:

            def receive(count: int) -> bytes:
                if len(received := stream.read(count)) < count:
                    raise ConnectionError("the server closed it")
                return received

            while True:
                header, problem = parse(head := receive(HEADER_BYTES))
                if not problem and payload_bytes(header) > MAX_WHOLE_BYTES:
                    problem = "claims more samples than can be held."
                if problem and is_first:
                    raise InputError(f"The first frame from {url} {problem} Check the port.")
                if problem:
                    raise ConnectionError("a frame was damaged")
                yield head + receive(payload_bytes(header)), header["index"]
                link.sendall(b"IQDownload")
                is_first = False
    finally:
        with suppress(OSError):
            link.sendall(b"q")
