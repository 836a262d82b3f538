"""A full disk, a closed pipe, a signal or a poor terminal loses nothing."""

import io
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from io_writers import Y, full_disk, write_sigmf

import bayesdoa as bd
from bayesdoa._util.files import atomic

MUSIC = "--spacing 0.5 --sources 2 --method music"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("y.npy", Y)
    np.save("one.npy", bd.simulate(bd.ULA(5), [0.0]).y)


def start(words, **options):
    words = [sys.executable, "-m", "bayesdoa", *words.split()]
    return subprocess.Popen(words, text=True, stderr=subprocess.PIPE, **options)


@pytest.mark.parametrize(
    "words",
    [
        f"estimate y.npy {MUSIC} --save out.nc",
        f"estimate y.npy {MUSIC} --json --plot out.png",
        f"track y.npy {MUSIC} --frame 200 --plot out.png",
        "demo --method music --plot out.svg",
        "calibrate one.npy --spacing 0.5 --angle 0 -o out.json",
        "sweep snr 10 --methods music --trials 2 --workers 1 --csv out.csv",
        *(f"simulate out.{suffix}" for suffix in ("npz", "mat", "npy", "csv")),
    ],
)
def test_a_full_disk(words, command):
    target = Path(words.split()[-1])
    _, printed, warned = command(*words.split())
    earlier, files = target.read_bytes(), set(Path().iterdir())
    with full_disk(100):
        status, out, error = command(*words.split())
    assert (status, error.count("\n")) == (2, warned.count("\n") + 1)
    assert out == printed or (words.startswith("sweep") and out.count("\n") == 2)  # It has times.
    assert out and f"Cannot write {target}" in error
    assert (target.read_bytes(), set(Path().iterdir())) == (earlier, files)


def test_a_writer_that_trips_over_a_full_disk_does_not_hide_it():
    """Matplotlib's PDF writer raises AttributeError as it closes a file that it could not write."""
    with pytest.raises(OSError, match="Cannot write a"), full_disk(9), atomic("a") as scratch:
        try:
            scratch.write_bytes(bytes(10))
        finally:
            raise AttributeError


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_files_are_saved_when_stdout_is_full_or_closed():
    with Path("/dev/full").open("w") as full, start("simulate a.npy", stdout=full) as process:
        assert process.stderr.read().count("\n") == 1
    with start("simulate b.npy", stdout=subprocess.PIPE) as piped:
        piped.stdout.close()
        assert piped.stderr.read() == ""
    assert (process.returncode, piped.returncode) == (2, 0)
    assert np.load("a.npy").shape == np.load("b.npy").shape == (20, 100)


@pytest.mark.parametrize(
    "words",
    [
        f"estimate y.npy {MUSIC} --save ./y.npy",
        f"estimate y.npy {MUSIC} --save a.png --plot a.png",
        "calibrate y.npy --spacing 0.5 --angle 0 -o y.npy",
    ],
)
def test_an_output_never_replaces_an_input_or_another_output(words, command):
    status, out, error = command(*words.split())
    assert (status, out, "would replace" in error) == (2, "", True)
    assert np.array_equal(np.load("y.npy"), Y)


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize(("name", "status"), [("SIGTERM", 143), ("SIGKILL", -9)])
@pytest.mark.slow
def test_a_signal_leaves_no_unpacked_archive(name, status, tmp_path):
    path = write_sigmf(tmp_path / "a", np.tile(Y, 50), archive=".sigmf.gz")
    (scratch := tmp_path / "scratch").mkdir()
    options = {"stdout": subprocess.PIPE, "env": os.environ | {"TMPDIR": str(scratch)}}
    with start(f"track {path.name} {MUSIC} --frame 100 --hop 1", **options) as process:
        process.stdout.readline()
        process.send_signal(getattr(signal, name))
        error = process.communicate()[1]
    assert (process.returncode, "Traceback" in error) == (status, False)
    assert not list(scratch.iterdir())


def test_a_full_temporary_folder_is_not_blamed_on_the_archive(tmp_path):
    path = write_sigmf(tmp_path / "a", Y, archive=".sigmf.gz")
    with pytest.raises(bd.InputError, match="TMPDIR"), full_disk(200):
        bd.load(path)


@pytest.mark.parametrize("words", ["demo --method music", "estimate é.npy", "track --help"])
def test_a_terminal_that_knows_only_ascii(words, command, monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", stream)
        patch.setattr(sys, "stderr", stream)
        assert command(*words.split())[0] == (2 if "é" in words else 0)
    expected = {"demo": b"direction (deg)", "estimate": rb"\xe9.npy", "track": b"usage"}[
        words.split()[0]
    ]
    assert expected in stream.buffer.getvalue()
