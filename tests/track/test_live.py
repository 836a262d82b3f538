"""Streams, from pipes and from a server on loopback that these tests start."""

import csv
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, suppress

import numpy as np
import pytest
from io_writers import FREQUENCY, METRES, Y, interleave, kraken_frame

from bayesdoa._io.live.pipe import Pipe

OPTIONS = ("--spacing-metres", METRES, "--method", "music")
PARTS = np.split(Y, 4, axis=1)
FRAMES = [kraken_frame(part, milliseconds=10 * n) for n, part in enumerate(PARTS)]
FRAMES.insert(2, kraken_frame(PARTS[0], kind=3, milliseconds=15))


@pytest.fixture
def piped(tmp_path, monkeypatch, command):
    def run(content, *words):
        (path := tmp_path / "stdin").write_bytes(content)
        with path.open() as file:
            monkeypatch.setattr(sys, "stdin", file)
            return command("track", "-", *words)

    return run


@pytest.mark.parametrize("more", [(), ("--json",), ("--frame", 50), ("--band", -6e5, 6e5)])
@pytest.mark.parametrize("padding", [0, 2**18])
def test_kraken_frames_give_the_rows_of_a_file(more, padding, piped, tmp_path, command):
    (path := tmp_path / "a.iqf").write_bytes(content := bytes(padding).join(FRAMES))
    status, out, _ = piped(content, *OPTIONS, *more)
    if "--frame" in more:  # A file cuts the frame that is not used into two.
        assert status == 0 and len({row["start"] for row in csv.DictReader(out.splitlines())}) == 9
    else:
        assert (status, out) == (0, command("track", path, *OPTIONS, *more)[1])


def test_live_rows_have_the_unix_time_and_the_frequency(piped):
    frames = [kraken_frame(y, milliseconds=250 * n) for n, y in enumerate(PARTS)]
    rows = list(csv.DictReader(piped(b"".join(frames), *OPTIONS, "--sources", 1)[1].splitlines()))
    assert [float(row["unix_time_s"]) - 1.7e9 for row in rows] == [0, 0.25, 0.5, 0.75]
    assert {float(row["frequency_hz"]) for row in rows} == {FREQUENCY}


@pytest.mark.parametrize(("kind", "hop"), [("cf32", 100), ("cu8", 50), ("ci16", 150)])
def test_raw_samples_give_the_rows_of_a_file(kind, hop, piped, tmp_path, command):
    (path := tmp_path / "a.bin").write_bytes(content := interleave(Y, kind).tobytes())
    words = ("--raw", kind, "--sensors", 5, "--frame", 100, "--hop", hop, "--sample-rate", 1e3)
    words += ("--spacing", 0.5, "--method", "music")
    assert piped(content, *words)[:2] == (0, command("track", path, *words)[1])


def test_a_damaged_frame_is_a_bad_row_and_the_rest_go_on(piped):
    broken = [FRAMES[0], FRAMES[1][:2000], FRAMES[3], b"junk" * 900, FRAMES[4], FRAMES[4][:-8]]
    rows = list(csv.DictReader(piped(b"".join(broken), *OPTIONS, "--sources", 1)[1].splitlines()))
    assert [bool(row["error"]) for row in rows] == [False, True] * 3


@pytest.mark.parametrize(
    ("content", "words", "cause"),
    [
        (b"", (), "no frame to use"),
        (bytes(range(256)), (), "give --raw"),
        (b"", ("--raw", "cf32"), "--sensors and --frame"),
        (FRAMES[0], ("--start", 5), "does not apply to a stream"),
        (
            interleave(Y, "cf32").tobytes(),
            ("--raw", "ci16", "--sensors", 5, "--frame", 400),
            "holds cf32",
        ),
    ],
    ids=range(5),
)
def test_a_bad_pipe_is_refused(content, words, cause, piped):
    status, out, err = piped(content, "--spacing", 0.5, *words)
    assert (status, out) == (2, "") and cause in err


@pytest.mark.parametrize("is_live", [False, True])
def test_only_a_live_writer_loses_frames_and_each_is_counted(is_live):
    out, into = os.pipe()
    pipe, is_full = Pipe(out), threading.Event()
    os.write(into, bytes(range(1 if is_live else 200)))

    def frames():
        for number in range(200):
            if is_live and number == 1:
                threading.Timer(0.5, os.write, (into, bytes(range(1, 200)))).start()
            frame = pipe.read(1)
            if number == (199 if is_live else 64):
                is_full.set()
            yield frame, 0.0

    got = []
    for frame, dropped in pipe.keeping_up(frames()):
        got.append((frame[0], dropped))
        assert is_full.wait(30)
    os.close(out), os.close(into)
    numbers, dropped = np.transpose(got)
    assert numbers.tolist() == (np.cumsum(dropped + 1) - 1).tolist() and numbers[-1] == 199
    assert dropped.any() == is_live


@contextmanager
def heimdall(*connections):
    """Answer each request with the next of a connection's frames, and hang up after the last."""
    heard = []

    def serve():
        for frames in connections:
            with suppress(OSError), server.accept()[0] as link:
                for frame in frames:
                    heard.append(link.recv(64))
                    link.sendall(frame)
                heard.append(link.recv(64) if frames is connections[-1] else b"")
                time.sleep(60 * (frames is connections[-1] and heard[-1] == b"IQDownload"))

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=serve, daemon=True).start()
        yield f"tcp://127.0.0.1:{server.getsockname()[1]}", heard


# A job in the background inherits a Ctrl-C that is ignored.
INTERRUPTIBLE = """import runpy, signal
signal.signal(signal.SIGINT, signal.default_int_handler)
runpy.run_module("bayesdoa", run_name="__main__")"""


def until_interrupted(url, lines, *words):
    words = map(str, ("-c", INTERRUPTIBLE, "track", url, *OPTIONS, *words))
    with subprocess.Popen(
        [sys.executable, *words],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        (watchdog := threading.Timer(50, process.kill)).start()
        out = "".join(process.stdout.readline() for _ in range(lines))
        time.sleep(0.2)
        process.send_signal(signal.SIGINT)
        out, err = out + process.stdout.read(), process.stderr.read()
        watchdog.cancel()
    assert process.returncode == 130
    return out, err


@pytest.mark.slow
def test_a_connection_cut_in_mid_frame_gives_the_rows_of_a_file(tmp_path, command):
    (path := tmp_path / "a.iqf").write_bytes(b"".join(FRAMES))
    expected = command("track", path, *OPTIONS)[1]
    with heimdall([*FRAMES[:3], FRAMES[3][:3000]], FRAMES[3:]) as (url, heard):
        out, err = until_interrupted(url, expected.count("\n"), "--plot", tmp_path / "live.png")
    assert out == expected and (tmp_path / "live.png").exists()
    assert "was lost" in err and "is back" in err
    assert heard[:7] == [b"streaming", *[b"IQDownload"] * 3, b"", b"streaming", b"IQDownload"]


@pytest.mark.slow
def test_frames_that_the_server_passed_over_are_counted():
    late = FRAMES[1][:84] + (4).to_bytes(4, "little") + FRAMES[1][88:]
    with heimdall([FRAMES[0], late]) as (url, _):
        out, err = until_interrupted(url, 3, "--sources", 1)
    row = list(csv.DictReader(out.splitlines()))[1]
    assert row["start"] == "400" and "3 frame(s) were dropped" in row["warnings"]
    assert "3 frame(s) were dropped" in err


def test_a_bad_address_is_refused(command):
    from bayesdoa._io.live.heimdall import _address

    for url in ("tcp://", "tcp://:5000", "tcp://radio", "tcp://radio:x", "tcp://radio:5001"):
        with pytest.raises(ValueError, match="not a data port"):
            _address(url)
    with socket.socket() as bound:  # It holds a port, and does not listen.
        bound.bind(("127.0.0.1", 0))
        assert "Cannot connect" in command("track", f"tcp://127.0.0.1:{bound.getsockname()[1]}")[2]
    with heimdall([b"not a frame".ljust(1024)]) as (url, _):
        assert "no sync word" in command("track", url)[2]


def test_a_retune_needs_the_geometry_in_metres(piped):
    retuned = FRAMES[1][:40] + (300_000_000).to_bytes(8, "little") + FRAMES[1][48:]
    status, out, err = piped(FRAMES[0] + retuned, "--spacing", 0.5, "--method", "music")
    assert status == 2 and "is retuned from" in err
    assert {row["frame"] for row in csv.DictReader(out.splitlines())} == {"0"}
    rows = list(csv.DictReader(piped(FRAMES[0] + retuned, *OPTIONS)[1].splitlines()))
    assert "is retuned from" in rows[-1]["warnings"]
