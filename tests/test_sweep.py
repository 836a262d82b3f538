import io
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bayesdoa as bd

SMALL = {"methods": ["esprit", "root-music"], "trials": 3, "workers": 1}
STORED = Path(__file__).parent / "data" / "sweep_v1.nc"


def assert_same_numbers(first, second):
    xr.testing.assert_equal(*(t.drop_vars(["seconds", "time"]) for t in (first, second)))


def test_the_summaries_of_methods_with_known_errors():
    truth = np.array([-8.268, 18.128, 30.428])
    calls = iter(range(10**6))

    def flaky(y, array, *, sources, sector):
        if next(calls) % 2:
            raise RuntimeError("no luck")
        return truth

    methods = {
        "biased": lambda y, array, **_: truth + 0.5,
        "short": lambda y, array, **_: truth[:2],
        "flaky": flaky,
    }
    result = bd.sweep("snr_db", [10], methods=methods, trials=4, workers=1).sel(snr_db=10)
    lost = np.mean(truth**2)  # Each source is charged its distance to the sector's middle.
    assert_allclose(result["rmse"], [0.5, 12.3 / np.sqrt(3), np.sqrt(lost / 2)])
    assert_allclose(result["failure_rate"], [0, 1, 0.5])
    assert result["exception"].sel(estimator="flaky").values[1] == "RuntimeError: no luck"
    assert result["coverage"].isnull().all()


def test_all_methods_see_the_same_draws_and_cannot_spoil_them():
    def vandal(y, array, **options):
        fit = bd.estimate(y, array, method="esprit", **options)
        y[:] = 0
        return fit

    result = bd.sweep("snapshots", [20, 50], **SMALL | {"methods": [vandal, "esprit"]})
    assert_allclose(*result["estimate"].values)


def test_refined_meets_the_bound_with_honest_intervals():
    result = bd.sweep("coupling_db", [-8], methods="refined", trials=30, workers=1).squeeze()
    assert abs(result["rmse"] - result["bound"]) < 3 * result["rmse_se"]
    assert 0.85 < result["coverage"] <= 1
    assert len(bd.plot_sweep(result.expand_dims(["estimator", "coupling_db"])).lines) == 2


@pytest.mark.parametrize(("vary", "values"), [("sensors", [8, 16]), ("separation", [2, 10])])
def test_the_bound_falls_as_the_scene_gets_easier(vary, values):
    hard, easy = bd.sweep(vary, values, **SMALL)["bound"].values
    assert easy < hard / 1.5


def test_an_interrupted_sweep_resumes_without_repeating_itself(tmp_path):
    calls, stop_at = [], [7]

    def counted(y, array, **options):
        calls.append(1)
        if len(calls) in stop_at:
            raise KeyboardInterrupt
        return bd.estimate(y, array, method="esprit", **options)

    options = {"methods": [counted], "trials": 6, "workers": 1}
    with pytest.raises(KeyboardInterrupt):
        bd.sweep("snr_db", [0, 10], path=tmp_path / "s.nc", **options)
    resumed = bd.sweep("snr_db", [0, 10], path=tmp_path / "s.nc", **options)
    assert len(calls) == 13
    assert_same_numbers(resumed, bd.sweep("snr_db", [0, 10], **options))


def test_a_version_1_file_opens_whole_and_other_settings_are_refused(tmp_path):
    path = Path(shutil.copy(STORED, tmp_path))
    xr.testing.assert_allclose(
        *(
            table.drop_vars("exception")
            for table in (bd.sweep("snr_db", [0, 10], path=path, **SMALL), xr.load_dataset(STORED))
        )
    )
    before = path.read_bytes()
    for change in (
        {"seed": 1},
        {"trials": 4},
        {"methods": ["esprit"]},
        {"scene": {"snapshots": 9}},
    ):
        with pytest.raises(bd.InputError, match=f"other settings: its {next(iter(change))}"):
            bd.sweep("snr_db", [0, 10], path=path, **SMALL | change)
    assert path.read_bytes() == before
    path.write_text("notes")
    with pytest.raises(bd.InputError, match="not a sweep"):
        bd.sweep("snr_db", [0, 10], path=path, **SMALL)


@pytest.mark.parametrize(
    ("arguments", "options", "cause"),
    [
        (("colour", [1]), {}, "Cannot vary"),
        (("snr_db", []), {}, "at least one value"),
        (("sensors", [3]), {}, "too many"),
        (("snapshots", [2.5]), {}, "whole number"),
        (("separation", [80]), {}, "outside the sector"),
        (("snr_db", [0]), {"methods": ["magic"]}, "no method"),
        (("snr_db", [0]), {"methods": ["music", "music"]}, "its own name"),
        (("snr_db", [0]), {"scene": {"snr_db": 3}}, "sets snr_db itself"),
        (("snr_db", [0]), {"scene": {"colour": 3}}, "colour"),
        (("snr_db", [0]), {"scheduler": "tcp://127.0.0.1:1"}, "its own workers"),
    ],
)
def test_a_bad_sweep_is_refused_before_it_starts(arguments, options, cause):
    with pytest.raises(bd.InputError, match=cause):
        bd.sweep(*arguments, **SMALL | options)


def test_the_command_prints_csv_and_takes_a_users_function(command, tmp_path):
    (tmp_path / "mine.py").write_text("def zero(y, array, sources, sector): return [0] * sources")
    words = ("sweep", "snr", -5, 10, "--trials", 2, "--workers", 1, "--directions", 30)
    outputs = ("--csv", tmp_path / "s.csv", "--plot", tmp_path / "s.png")
    status, out, _ = command(*words, *outputs, "--methods", "esprit", f"{tmp_path}/mine.py:zero")
    table = pd.read_csv(io.StringIO(out), index_col=["estimator", "snr_db"])
    assert (status, table.loc[("zero", -5), "rmse"]) == (0, 30)
    assert (tmp_path / "s.csv").read_text() == out
    assert (tmp_path / "s.png").exists()


@pytest.mark.slow
def test_one_seed_gives_one_result_wherever_it_runs(tmp_path):
    from distributed import Client, LocalCluster

    options = {"methods": ["refined", "esprit"], "trials": 16, "scene": {"sensors": 8}, "seed": 5}
    serial = bd.sweep("snr_db", [10, 20], workers=1, **options)
    assert_same_numbers(serial, bd.sweep("snr_db", [10, 20], workers=2, **options))

    marker = tmp_path / "killed"

    def esprit_that_dies_once(y, array, **rest):
        with (tmp_path / "calls").open("a") as calls:
            calls.write(".")
        if (tmp_path / "calls").stat().st_size > 10 and not marker.exists():
            marker.touch()
            os._exit(1)
        return bd.estimate(y, array, method="esprit", **rest)

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    local["scheduler_kwargs"] = {"dashboard": False}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        address = cluster.scheduler_address
        assert_same_numbers(serial, bd.sweep("snr_db", [10, 20], scheduler=address, **options))
        options["methods"] = {"refined": "refined", "esprit": esprit_that_dies_once}
        assert_same_numbers(serial, bd.sweep("snr_db", [10, 20], scheduler=client, **options))
    assert marker.exists()


@pytest.mark.slow
def test_a_killed_command_resumes(tmp_path, command):
    path = tmp_path / "s.nc"
    words = ["sweep", "snr", "0", "10", "--methods", "music", "--trials", "150", "--workers", "1"]
    with subprocess.Popen([sys.executable, "-m", "bayesdoa", *words, "-o", path]) as process:
        while not path.exists() and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(signal.SIGKILL)
    assert 0 < xr.load_dataset(path)["done"].sum() < 300
    assert command(*words, "-o", path)[0] == 0
    whole = bd.sweep("snr_db", [0, 10], methods="music", trials=150, workers=1)
    assert_same_numbers(xr.load_dataset(path), whole)


@pytest.mark.slow
def test_the_quick_reproduction(tmp_path, command):
    status, out, _ = command("reproduce", "--quick", "-o", tmp_path)
    assert (status, (tmp_path / "report.md").read_text(encoding="utf-8")) == (0, out)
    assert len(list(tmp_path.glob("*.png"))) == 6
    # The errors of the paper's printed draws, which its text gives too.
    assert all(f"| {error} |" in out for error in ("0.092", "0.346", "0.301", "0.134", "1.495"))
    rmse = xr.load_dataset(tmp_path / "rmse_coupling_quick.nc")["rmse"]
    assert (rmse.sel(estimator="refined") < rmse.sel(estimator="music")).all()
