"""A saved sweep is resumed by the same code, and by no other."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pytest
import xarray as xr

import bayesdoa as bd

MODULE = """
import dataclasses, functools, logging
import jax
import numpy as np
import numpyro.distributions as dist
import own_helpers

SHIFT = 0.25
TABLE = {"weights": np.arange(40.0), "kinds": {"left", "right", "middle"}}
PRIOR = dist.Normal(0.0, 1.5)
UNUSED = 111
CACHE = {}
log = logging.getLogger("mine")

@dataclasses.dataclass
class Settings:
    gain: float = 3.5
    def doubled(self):
        return self.gain * 2.0

@functools.cache
def cached():
    return 4.5

@jax.jit
def jitted():
    return 5.5

def helper(depth=2, *, extra=6.5):
    return helper(depth - 1) if depth else SHIFT + extra

def mine(y, array, *, sources, sector):
    log.debug("called")
    CACHE[len(CACHE)] = sources in {"a", "b", "c"}
    if jitted is None:
        PRIOR.mean
    total = helper() + cached() + Settings().doubled() + own_helpers.offset()
    return [total + TABLE["weights"][1]] * sources
"""
HELPERS = "BASE = 7.5\ndef offset():\n    return BASE\n"


@pytest.fixture
def run(tmp_path, command, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def with_edit(old="", new=""):
        sys.modules.pop("own_helpers", None)
        (tmp_path / "mine.py").write_text(MODULE.replace(old, new))
        (tmp_path / "own_helpers.py").write_text(HELPERS.replace(old, new))
        return command(*with_edit.words)

    with_edit.words = ["sweep", "snr", "10", "--trials", "2", "--workers", "1"]
    with_edit.words += ["-o", f"{tmp_path}/s.nc", "--methods", f"{tmp_path}/mine.py:mine"]
    return with_edit


def test_a_change_in_anything_that_the_estimator_reads_is_refused(run):
    first = run()
    assert (first[0], first[2]) == (0, "")
    assert "mine → helper → SHIFT was 0.25, and is now 0.5" in run("0.25", "0.5")[2]
    for old, new, name in [
        ("SHIFT + extra", "SHIFT - extra", "helper"),
        ("40.0", "41.0", "TABLE"),
        ("middle", "centre", "TABLE"),
        ("1.5", "1.6", "PRIOR"),
        ("3.5", "3.6", "Settings"),
        ("* 2.0", "* 2.1", "Settings.doubled"),
        ("4.5", "4.6", "cached"),
        ("5.5", "5.6", "jitted"),
        ("6.5", "6.6", "a default"),
        ("7.5", "7.6", "own_helpers.offset → BASE"),
    ]:
        status, _, error = run(old, new)
        assert status == 2 and f"→ {name}" in error, name
    assert run("UNUSED = 111", "# a remark\n\nUNUSED = 222") == first


@pytest.mark.slow
def test_another_process_resumes_it(run, tmp_path):
    out = run()[1]
    paths = os.pathsep.join([str(tmp_path), *sys.path])
    environment = os.environ | {"PYTHONHASHSEED": "7", "PYTHONPATH": paths}
    words = [sys.executable, "-m", "bayesdoa", *run.words]
    again = subprocess.run(words, env=environment, capture_output=True, text=True)
    assert (again.stderr, again.stdout) == ("", out)


def test_a_changed_hyperparameter_is_refused(tmp_path):
    def run(scale):
        model = bd.Priors(noise_variance=dist.LogNormal(0.0, scale), coupling="none")
        options = {"scene": {"sensors": 4, "directions": [0]}, "trials": 1, "workers": 1}
        return bd.sweep(
            "snr_db", [9], methods="refined", model=model, path=tmp_path / "s", **options
        )

    xr.testing.assert_identical(run(2.0)["seconds"], run(2.0)["seconds"])
    with pytest.raises(bd.InputError, match="its model differs"):
        run(3.0)


def test_an_unfinished_version_1_file_resumes_and_says_what_it_cannot_check(run, tmp_path):
    whole = run()[1].splitlines()[1].split(",")[:6]
    table = xr.load_dataset(tmp_path / "s.nc")
    settings = json.loads(table.attrs["settings"])
    del settings["model"], table.attrs["reads"]
    table["done"][0, 1], table["estimate"][0, 0, 1] = False, 0.0
    table.assign_attrs(format_version=1, settings=json.dumps(settings)).to_netcdf(
        tmp_path / "s.nc", engine="h5netcdf"
    )
    status, out, error = run()
    assert (status, out.splitlines()[1].split(",")[:6]) == (0, whole) and "version 1" in error


@pytest.mark.parametrize("name", ["sweep_v2_model.nc", "sweep_v2_model_with_count.nc"])
def test_a_stored_sweep_resumes_though_models_have_gained_fields(tmp_path, name):
    path = tmp_path / name
    path.write_bytes((Path(__file__).parents[1] / "files" / name).read_bytes())
    scene = {"sensors": 6, "directions": [10], "coupling_db": None, "snapshots": 20}
    options = {"methods": ["refined"], "trials": 1, "scene": scene, "path": path, "workers": 1}
    stored = xr.load_dataset(path, engine="h5netcdf")
    resumed = bd.sweep("snr_db", [10], model=bd.Priors(coupling="none"), **options)
    np.testing.assert_array_equal(resumed["seconds"], stored["seconds"])
    with pytest.raises(bd.InputError, match="its model differs"):
        bd.sweep("snr_db", [10], model=bd.Priors(coupling="toeplitz"), **options)
