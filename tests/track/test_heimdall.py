"""The client, against a server on loopback that behaves as Heimdall's does."""

import os
import select
import signal
import socket
import threading
import time
from contextlib import closing, contextmanager, suppress
from itertools import count, islice

import numpy as np
import pytest
from io_writers import Y, kraken_frame

from bayesdoa._io.live import heimdall
from bayesdoa._io.radio.kraken_header import parse


class Server:
    """It serves one client at a time, and would die if one left a frame unread."""

    def __init__(self, times=None, pause=0.0):
        self.times, self.pause, self.deaths, self.goodbyes = times, pause, 0, 0
        self.is_idle, self.is_stalled = threading.Event(), threading.Event()

    def serve(self, listener):
        with suppress(OSError):
            while True:
                with listener.accept()[0] as link:
                    self.is_idle.clear()
                    try:
                        self.answer(link)
                    except OSError:
                        self.deaths += 1
                self.is_idle.set()

    def answer(self, link):
        times = iter(self.times or count(0, 10))
        while (word := link.recv(64)) in (b"streaming", b"IQDownload"):
            frame = kraken_frame(Y, milliseconds=next(times))
            for part in (frame[:700], frame[700:5000], frame[5000:]):
                time.sleep(30 if self.is_stalled.is_set() else self.pause)
                if select.select([link], [], [], 0)[0]:
                    raise BrokenPipeError  # The client has spoken or left, before it had the frame.
                link.sendall(part)
        self.goodbyes += word == b"q"


@contextmanager
def serving(server):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=server.serve, args=(listener,), daemon=True).start()
        yield f"tcp://127.0.0.1:{listener.getsockname()[1]}"


def interrupted_after(seconds, url, said):
    """Read frames until Ctrl-C, and return how long it then took to leave."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    frames, timer = (
        heimdall.download(url, said.append),
        threading.Timer(seconds, os.kill, (os.getpid(), signal.SIGINT)),
    )
    begun = time.monotonic()
    try:
        with pytest.raises(KeyboardInterrupt), closing(frames):
            timer.start()
            for _ in frames:
                time.sleep(0.002)
    finally:
        signal.signal(signal.SIGINT, before)
    return time.monotonic() - begun - seconds


def test_ctrl_c_never_leaves_a_frame_unread():
    server = Server(pause=0.003)
    with serving(server) as url:
        for moment in np.random.default_rng(0).uniform(0.02, 0.08, 50):
            server.is_idle.clear()
            interrupted_after(moment, url, [])
            assert server.is_idle.wait(10)
    assert server.deaths == 0 and server.goodbyes >= 45


def test_it_leaves_a_server_that_has_stalled():
    server = Server()
    server.is_stalled.set()
    with serving(server) as url:
        assert interrupted_after(0.2, url, []) < 15  # The server would be silent for 30 s.


def test_a_busy_port_is_called_busy_and_is_served_in_its_turn(monkeypatch):
    monkeypatch.setattr(heimdall, "_QUIET", 0.3)
    server, said = Server(), []
    with serving(server) as url, closing(heimdall.download(url, said.append)) as first:
        next(first)

        def report(text):
            said.append(text)
            first.close()

        with closing(heimdall.download(url, report)) as second:
            next(second)
    assert any("busy" in text for text in said) and not any("lost" in text for text in said)
    assert server.deaths == 0


@pytest.mark.parametrize(
    ("times", "old"),
    [
        ([0, 10, 60_000, 60_010, 60_020], 2),
        ([0, 60_000, 60_010, 60_020, 60_030], 1),
        ([0, 10, 20, 30, 40], 0),
        ([0, 2000, 4000, 6000, 8000], 0),
    ],
)
def test_frames_from_before_the_connection_are_left_out(times, old):
    said = []
    with serving(Server(times)) as url, closing(heimdall.download(url, said.append)) as frames:
        stamps = [parse(frame)[0]["milliseconds"] % 10**6 for frame, _ in islice(frames, 3)]
    assert stamps == times[old : old + 3] and len(said) == bool(old)
