from dataclasses import fields
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from io_writers import full_disk
from sampled import ARRAY, SCENE, fitted, run

import bayesdoa as bd

STORED = Path(__file__).parents[1] / "files" / "fit_v1.nc"
FITS = {
    "nuts": lambda: fitted("nuts"),
    "svi": lambda: fitted("svi"),
    "refined": lambda: fitted("refined"),
    "dfsmc": lambda: fitted("dfsmc", "grid"),
    "music": lambda: bd.estimate(SCENE.y, ARRAY, method="music"),
    "esprit": lambda: bd.estimate(SCENE.y, ARRAY, method="esprit"),
    "no source": lambda: run("refined", y=bd.simulate(ARRAY, [], snapshots=40).y, sources=None),
}


@pytest.mark.parametrize("name", FITS)
def test_a_result_comes_back_whole(name, tmp_path):
    fit, path = FITS[name](), tmp_path / "fit.nc"
    fit.save(path)
    bd.Fit.load(path).save(path)
    loaded = bd.Fit.load(path)
    for item in fields(fit):
        if item.name != "_inferred":
            np.testing.assert_equal(getattr(loaded, item.name), getattr(fit, item.name), item.name)
    assert repr(loaded) == repr(fit) and loaded.to_dict() == fit.to_dict()
    if fit._posterior is not None:
        xr.testing.assert_identical(loaded.to_arviz(), fit.to_arviz())


def test_only_the_groups_that_were_saved_come_back(tmp_path):
    fitted("refined").save(tmp_path / "fit.nc", log_likelihood=True)
    loaded = bd.Fit.load(tmp_path / "fit.nc")
    assert loaded.to_arviz(log_likelihood=True).log_likelihood["y"].shape == (4, 1000, 40)
    with pytest.raises(bd.InputError, match="save with prior=True"):
        loaded.to_arviz(prior=True)


def test_a_file_of_version_1_opens():
    fit = bd.Fit.load(STORED)
    assert fit.method == "nuts" and fit.array == ARRAY and fit.interval().shape == (2, 2)
    np.testing.assert_allclose(fit.directions, [-20, 15], atol=1.5)
    np.testing.assert_allclose(fit.to_arviz().posterior["direction"].mean(), fit.directions.mean())


def test_a_file_of_version_2_opens():
    fit = bd.Fit.load(STORED.with_stem("fit_v2"))
    assert fit.method == "music" and fit.effective_snapshots == 200
    assert "removed as DC" in fit.explanations["dc"]
    assert fit._beam.power(fit.array, np.deg2rad(fit.directions)) == pytest.approx(1, rel=0.2)


def test_a_newer_version_is_refused(tmp_path):
    (path := tmp_path / "fit.nc").write_bytes(STORED.read_bytes())
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 4
    with pytest.raises(bd.InputError, match=r"version 4.*Upgrade"):
        bd.Fit.load(path)


def test_other_files_are_refused(tmp_path):
    (tmp_path / "cut.nc").write_bytes(STORED.read_bytes()[:5000])
    (tmp_path / "text.nc").write_text("no")
    with h5py.File(tmp_path / "other.nc", "w") as file:
        file["y"] = np.ones(3)
    for name in ("cut.nc", "text.nc", "other.nc"):
        with pytest.raises(bd.InputError, match="not a whole bayesdoa result"):
            bd.Fit.load(tmp_path / name)
    with pytest.raises(bd.InputError, match="no file"):
        bd.Fit.load(tmp_path / "absent.nc")


def test_a_failed_save_leaves_the_old_file(tmp_path):
    (path := tmp_path / "fit.nc").write_text("old")
    fit = FITS["music"]()
    with pytest.raises(OSError, match=r"Cannot write .*fit\.nc: File too large"), full_disk(4096):
        fit.save(path)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"
