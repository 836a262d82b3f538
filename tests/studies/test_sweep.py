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
from matplotlib.colors import to_hex
from numpy.testing import assert_allclose

import bayesdoa as bd

SMALL = {"methods": ["esprit", "root-music"], "trials": 3, "workers": 1}
FILES = Path(__file__).parents[1] / "files"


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
    with pytest.warns(RuntimeWarning, match="flaky raised on 2 of 4 draws.*RuntimeError: no luck"):
        result = bd.sweep("snr_db", [10], methods=methods, trials=4, workers=1).sel(snr_db=10)
    assert_allclose(result["exception_rate"], [0, 0, 0.5])
    lost = np.mean(truth**2)  # Each source is charged its distance to the sector's middle.
    assert_allclose(result["rmse"], [0.5, 12.3 / np.sqrt(3), np.sqrt(lost / 2)])
    assert_allclose(result["failure_rate"], [0, 1, 0.5])
    assert result["exception"].sel(estimator="flaky").values[1] == "RuntimeError: no luck"
    assert result["coverage"].isnull().all()


def test_a_method_that_always_raises_has_no_rmse():
    methods = {"broken": lambda y, array, **_: 1 / 0, "esprit": "esprit"}
    with pytest.warns(RuntimeWarning, match="broken raised on 3 of 3 draws.*ZeroDivisionError"):
        result = bd.sweep("snr_db", [10], **SMALL | {"methods": methods}).squeeze()
    assert result["rmse"].isnull().values.tolist() == [True, False]
    assert result["failure_rate"].values[0] == 1


def test_an_estimator_may_return_intervals():
    given = np.array([30.428, -8.268, 19.128])  # out of order, and the last is 1° off

    def ranged(y, array, *, sources, sector, reach):
        return given, given[:, None] + [-reach, reach]

    result = bd.sweep("reach", [0.5, 2.0], **SMALL | {"methods": [ranged, "esprit"]})
    assert_allclose(result["coverage"].sel(estimator="ranged"), [2 / 3, 1])
    assert_allclose(result["interval_width"].sel(estimator="ranged"), [1, 4])
    assert_allclose(*result["estimate"].sel(estimator="esprit"))
    backwards = {"methods": lambda y, array, **_: (given, given[:, None] + [1, -1])}
    with pytest.warns(RuntimeWarning, match="low, high"):
        bd.sweep("snr_db", [0], **SMALL | backwards)


def test_a_scene_function_may_vary_anything_and_the_estimator_is_not_told():
    def crowd(seed, count):
        return bd.simulate(bd.ULA(8), 20.0 * np.arange(count), seed=seed)

    def offset(y, array, *, sources, sector, count=None):
        assert count is None
        return 20.0 * np.arange(sources) + sources / 10

    result = bd.sweep("count", [1, 3, 2], scene=crowd, **SMALL | {"methods": [offset, "esprit"]})
    assert_allclose(result["rmse"].sel(estimator="offset"), [0.1, 0.3, 0.2])
    assert not result["failure_rate"].any() and np.isfinite(result["bound"]).all()
    assert len(np.unique(result["estimate"].sel(estimator="esprit", count=1)[:, 0])) == 3


def test_each_method_gets_its_model_on_a_dipole_array():
    methods, scene = {"plain": "refined", "coupled": "refined"}, {"dipoles": "n8_d035"}
    model = {"plain": bd.Priors(coupling="none")}
    options = {"methods": methods, "model": model, "scene": scene, "trials": 2, "workers": 1}
    result = bd.sweep("snr_db", [20], **options).squeeze()
    drawn = bd.dipole_scene("n8_d035", seed=np.random.SeedSequence([0, 1]))
    for label in methods:
        fit = bd.estimate(
            drawn.y, drawn.array, sources=2, sector=drawn.sector, model=model.get(label)
        )
        assert_allclose(result["estimate"].sel(estimator=label)[1], fit.directions, atol=1e-6)
    assert np.abs(result["estimate"].diff("estimator")).max() > 0.01


def test_a_tighter_prior_on_coupling_gives_narrower_intervals():
    def model(scale):
        return bd.Priors(coupling=bd.Toeplitz(lags=4, scale=scale))

    scene = {"sensors": 8, "directions": [20], "coupling_db": None}
    options = {"methods": "refined", "model": model, "scene": scene, "trials": 2, "workers": 1}
    result = bd.sweep("scale", [1e-3, 0.3], **options)
    tight, loose = result["interval_width"].squeeze().values
    assert loose > 1.2 * tight
    ax = bd.plot_sweep(result, summary="interval_width")
    assert (ax.get_xlabel(), ax.get_xscale()) == ("scale", "log")
    assert_allclose(ax.lines[0].get_ydata().astype(float), [tight, loose])


def test_no_method_has_the_colour_of_the_bound_and_labels_stay_text():
    labels = ["_mine", r"$\nonsense$", *"abcdef"]
    result = bd.sweep("snr_db", [0], **SMALL | {"methods": dict.fromkeys(labels, "esprit")})
    ax = bd.plot_sweep(result)
    ax.figure.canvas.draw()
    assert len({to_hex(line.get_color()) for line in ax.lines}) == len(labels) + 1
    assert ax.get_legend().get_texts()[0].get_text() == "_mine"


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


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_file_opens_whole_and_other_settings_are_refused(tmp_path, version):
    path = Path(shutil.copy(FILES / f"sweep_v{version}.nc", tmp_path))
    stored = xr.load_dataset(path).drop_vars("exception")
    opened = bd.sweep("snr_db", [0, 10], path=path, **SMALL)
    xr.testing.assert_allclose(opened[list(stored)], stored)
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
        (("snr_db", [0]), {"model": "source"}, "No method here can use a model"),
        (("snr_db", [0]), {"model": {"esprit": "source"}}, "has no priors"),
        (("snr_db", [0]), {"model": {"nuts": "source"}}, "not the label"),
        (("snr_db", [0]), {"scene": "n8_d050"}, "dipoles"),
        (("sensors", [8]), {"scene": {"dipoles": "n8_d050"}}, "fixes sensors"),
        (("snr_db", [0]), {"scene": lambda seed, snr_db: 3}, "must return a bd.Scene"),
        (("snr_db", [0]), {"scene": lambda seed: bd.paper_scene()}, "snr_db=0.0, raised TypeError"),
        (("time", [0]), {"scene": lambda seed, time: bd.paper_scene()}, "its own 'time'"),
        (("snr_db", range(100)), {"trials": 10**6}, "GB of memory"),
        (("snr_db", [0]), {"scene": lambda seed, snr_db: np.empty(2**55)}, "not fit in memory"),
        (("snr_db", [0]), {"path": "s.nc", "csv": "./s.nc"}, "both be written"),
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


def test_the_command_takes_dipoles_models_and_scenes(command, tmp_path):
    file = tmp_path / "mine.py"
    file.write_text(
        "import bayesdoa as bd\n"
        "model = bd.Priors(coupling='none')\n"
        "def scene(seed, angle): return bd.simulate(bd.ULA(4), [angle], seed=seed)\n"
    )
    few = ("--trials", 2, "--workers", 1)
    words = ("--dipoles", "n8_d035", "--methods", "plain=refined", "--model", f"plain={file}")
    out = command("sweep", "snr", 20, *few, *words)[1]
    options = {"model": bd.Priors(coupling="none"), "scene": {"dipoles": "n8_d035"}}
    expected = bd.sweep("snr_db", [20], methods="refined", trials=2, workers=1, **options)
    assert_allclose(pd.read_csv(io.StringIO(out))["rmse"], expected["rmse"][0], rtol=1e-5)
    words = ("sweep", "angle", 0, 70, *few, "--methods", "esprit", "--scene", f"{file}:scene")
    bound = pd.read_csv(io.StringIO(command(*words)[1]))["bound"]
    assert_allclose(bound[1] / bound[0], 1 / np.cos(np.deg2rad(70)), rtol=1e-4)
    assert command(*words, "--sensors", 5)[0] == 2


def test_labels_and_messages_stay_text(command, tmp_path):
    (tmp_path / "mine.py").write_text("def bad(y, array, **_): raise ValueError('\\x1b[2J\\0')")
    methods = ("--methods", "=1+1=esprit", f"\x1b[31m={tmp_path}/mine.py:bad")
    words = ("sweep", "snr", -5, "--trials", 1, "--workers", 1, "-o", tmp_path / "s.nc")
    status, out, error = command(*words, *methods)
    assert [line.split(",")[:2] for line in out.splitlines()[1:]] == [
        ["'=1+1", "-5"],
        [r"\x1b[31m", "-5"],
    ]
    assert status == 0 and "raised on 1 of 1" in error and "\x1b" not in out + error


@pytest.mark.slow
def test_a_users_numpyro_function_reaches_the_workers(command, tmp_path):
    (file := tmp_path / "mine.py").write_text("""
import jax.numpy as jnp, numpyro, numpyro.distributions as dist
import bayesdoa as bd

def model(array, y, *, sources, sector, centre=12.0):
    a = array.steering(numpyro.sample("direction", dist.Normal(centre, 1e-3).expand([sources])))
    noise = numpyro.sample("noise_variance", dist.LogNormal(0.0, 2.0))
    bd.observe(y, a @ a.conj().T + noise * jnp.eye(array.sensors))
""")
    words = ["--sensors", 4, "--directions", 10, "--no-coupling", "--snapshots", 10]
    words += ["--methods", "refined", "--trials", 5, "--workers", 2]
    for sweep, model, errors in [
        (("snr", 0), file, [2]),
        (("centre", 10.5, 11, "--snr", 0), f"{file}:model", [0.5, 1]),
    ]:
        status, out, error = command("sweep", *sweep, *words, "--model", model)
        assert (status, error) == (0, "")
        assert_allclose(pd.read_csv(io.StringIO(out))["rmse"], errors, atol=0.01)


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
