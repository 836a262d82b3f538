"""A sweep loses no work to a full disk, a dead worker or a lost scheduler."""

import os
import signal
import subprocess
import sys
import threading
import time

import pytest
import xarray as xr

import bayesdoa as bd
from bayesdoa._studies.sweeps import workers

SWEEP = ("sweep", "snr", 10, "--methods", "esprit", "--trials", 2, "--workers", 1)
LOCAL = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
LOCAL["scheduler_kwargs"] = {"dashboard": False}


@pytest.fixture
def full_disk(monkeypatch):
    def no_room(_):
        raise OSError(28, "No space left on device")

    return lambda: monkeypatch.setattr(os, "fsync", no_room)


@pytest.mark.parametrize(
    ("flag", "name"), [("-o", "s.nc"), ("--csv", "s.csv"), ("--plot", "s.png")]
)
def test_with_a_full_disk_the_result_is_printed(command, tmp_path, full_disk, flag, name):
    first = command(*SWEEP, flag, tmp_path / name)[1]
    before = (tmp_path / name).read_bytes()
    full_disk()
    status, out, error = command(*SWEEP, flag, tmp_path / name)
    assert (status, len(error.splitlines())) == (2, 1) and f"{name}: No space left" in error
    assert out.split(",")[:14] == first.split(",")[:14]
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [before]


def test_no_output_replaces_another_or_the_users_code(command, tmp_path):
    (code := tmp_path / "mine.py").write_text("def zero(y, array, **_): return [0]")
    for words in (("-o", tmp_path / "x", "--csv", tmp_path / "x"), ("--csv", code)):
        status, out, error = command(*SWEEP, "--methods", f"{code}:zero", *words)
        assert (status, out) == (2, "") and "would replace" in error


def test_with_a_full_disk_the_function_returns_its_result(tmp_path, full_disk):
    full_disk()
    with pytest.warns(RuntimeWarning, match="Cannot write"):
        result = bd.sweep("snr_db", [9], methods="esprit", trials=9, workers=1, path=tmp_path / "s")
    assert result["done"].all()


def test_with_a_full_disk_the_reproduction_is_printed(command, tmp_path, full_disk, monkeypatch):
    from bayesdoa._studies import reproduce

    monkeypatch.setattr(reproduce, "METHODS", {"refined": bd.baselines.ESPRIT()})
    (tmp_path / "report.md").write_text("earlier")
    full_disk()
    status, out, error = command("reproduce", "--quick", "--workers", 1, "-o", tmp_path)
    assert (status, len(error.splitlines())) == (2, 1) and "RMSE in degrees against snr" in out
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.slow
def test_a_limit_on_file_size_is_an_error_and_no_crash(tmp_path):
    line = f"trap '' XFSZ; ulimit -f 8; {sys.executable} -m bayesdoa {' '.join(map(str, SWEEP))}"
    done = subprocess.run(
        ["sh", "-c", f"{line} -o {tmp_path}/s.nc"], capture_output=True, text=True
    )
    assert (done.returncode, len(done.stderr.splitlines())) == (2, 1) and "esprit,10" in done.stdout
    assert not list(tmp_path.iterdir())


def test_what_cannot_be_sent_to_a_worker_is_refused():
    lock = threading.Lock()
    with pytest.raises(bd.InputError, match="cannot be sent"):
        bd.sweep("snr_db", [0], methods=lambda y, array, **_: lock.locked(), trials=8, workers=2)


@pytest.mark.slow
def test_a_killed_worker_costs_only_time_unless_it_always_dies(tmp_path):
    def dies_once(y, array, **options):
        if not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return bd.estimate(y, array, method="esprit", **options)

    def always_dies(y, array, **options):
        os.kill(os.getpid(), signal.SIGKILL)

    result = bd.sweep("snr_db", [10], methods=[dies_once, "esprit"], trials=8, workers=2)
    assert (tmp_path / "killed").exists() and not result["estimate"].diff("estimator").any()
    with pytest.raises(bd.InputError, match="keep dying"):
        bd.sweep("snr_db", [10], methods=always_dies, trials=8, workers=2)


@pytest.mark.slow
def test_a_scheduler_with_no_workers_is_reported(command, monkeypatch):
    from distributed import LocalCluster

    monkeypatch.setattr(workers, "_SECONDS_WITHOUT_WORKERS", 1.0)
    with LocalCluster(n_workers=0, **LOCAL) as cluster:
        status, _, error = command(*SWEEP[:-2], "--scheduler", cluster.scheduler_address)
    assert status == 2 and "has no workers" in error and "No worker joined" in error


@pytest.mark.slow
def test_a_killed_scheduler_is_one_error_and_the_work_is_kept(tmp_path):
    script = (
        "import distributed, time\n"
        f"cluster = distributed.LocalCluster(1, 1, processes=False, protocol='tcp', **{LOCAL})\n"
        "print(cluster.scheduler_address, flush=True)\n"
        "time.sleep(120)"
    )
    path = tmp_path / "s.nc"
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as cluster:
        words = [sys.executable, "-m", "bayesdoa", "sweep", "snr", "10", "--methods", "esprit"]
        words += ["--trials", "50000", "-o", path, "--scheduler", cluster.stdout.readline().strip()]
        process = subprocess.Popen(words, stderr=subprocess.PIPE, text=True)
        while not path.exists() and process.poll() is None:
            time.sleep(0.1)
        cluster.kill()
    error = process.communicate(timeout=120)[1]
    assert (process.returncode, error.count("\n")) == (2, 1) and "scheduler was lost" in error
    assert xr.load_dataset(path)["done"].any()
