import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info, threadpool_limits

import bayesdoa as bd

SCENE = bd.paper_scene()
Y, ARRAY = SCENE.y, SCENE.array
COVARIANCE = Y @ Y.conj().T / 100


def spoilt(value):
    y = Y.copy()
    y[3, 7] = value
    return y


@pytest.mark.parametrize(
    ("y", "options", "cause"),
    [
        (spoilt(np.nan), {}, "NaN or infinite.*sensor 3, column 7"),
        (spoilt(np.inf), {}, "NaN or infinite"),
        (0 * Y, {}, "all zero"),
        (1e200 * Y, {}, "beyond double precision"),
        (Y.real, {}, "real"),
        (Y.T, {}, r"\(100, 20\).*y\.T"),
        (Y[:5], {}, "20 sensors"),
        (Y[None], {}, "sensors × snapshots"),
        (Y[:, :0], {}, "no snapshots"),
        ("capture.npy", {}, "bd.load"),
        (COVARIANCE, {}, "looks like a covariance"),
        (bd.Covariance(Y, 100), {}, "must be 20 × 20"),
        (bd.Covariance(Y[:, :20], 100), {}, "not Hermitian"),
        (bd.Covariance(-COVARIANCE, 100), {}, "negative eigenvalue"),
        (bd.Covariance(COVARIANCE, 0), {}, "at least 1"),
        (Y, {"sources": 20}, "too many for 20 sensors"),
        (Y, {"sources": -1}, "at least 0"),
        (Y, {"sources": 2.5}, "whole number"),
        (Y, {"sector": (60, -60)}, "lower end first"),
        (Y, {"sector": (-100, 60)}, "within ±90"),
        (Y, {"sector": 60}, "two angles"),
        (Y, {"method": "magic"}, "no method 'magic'"),
        (Y, {"method": "music", "model": bd.Priors()}, "music has no priors"),
        (Y, {"method": "dfsmc", "model": bd.Model("grid", step=1e-9)}, "limit of 20000"),
        (Y, {"array": None}, "geometry is needed"),
        (Y, {"calibration": "absent.json"}, "Cannot read the calibration"),
    ],
)
def test_bad_input_names_its_cause(y, options, cause):
    with pytest.raises(bd.InputError, match=cause):
        bd.estimate(y, **{"array": ARRAY} | options)


def test_a_covariance_gives_the_result_of_its_snapshots():
    direct, reduced = (bd.estimate(y, ARRAY) for y in (Y, bd.Covariance(COVARIANCE, 100)))
    assert_allclose(reduced.interval(), direct.interval(), atol=1e-8)


def test_the_result_reads_well_and_is_strict_json():
    fit = bd.estimate(Y, ARRAY)
    assert f"{fit.directions[0]:.3f}" in repr(fit)
    assert "95% interval" in repr(fit)
    content = json.loads(json.dumps(fit.to_dict(), allow_nan=False))
    assert content["intervals_deg"] == fit.interval(0.95).tolist()
    assert "broadside" in content["angle_convention"]
    with pytest.raises(bd.InputError, match="between 0 and 1"):
        fit.interval(95)


def test_the_density_holds_each_source_and_agrees_with_the_interval():
    fit = bd.estimate(Y, ARRAY)
    assert np.trapezoid(fit.spectrum.values, fit.spectrum.angles) == pytest.approx(3, abs=0.02)
    inside = np.linspace(*fit.interval(0.8)[1], 500)
    assert np.trapezoid(fit.density(inside), inside) == pytest.approx(0.8, abs=1e-3)


def test_the_plot_shows_the_spectrum_and_the_directions():
    fit = bd.estimate(Y, ARRAY)
    ax = fit.plot(truth=SCENE.directions)
    assert "degrees" in ax.get_xlabel()
    (strip,) = [each for each in ax.collections if hasattr(each, "get_coordinates")]
    darkest = strip.get_coordinates()[0, :-1, 0][strip.get_array()[0, :, 3] > 0.9]
    assert_allclose(darkest, fit.directions, atol=0.8)
    assert_allclose(np.array(ax.lines[1].get_xdata(), float), fit.directions)
    assert not bd.estimate(bd.paper_scene(directions=[]).y, ARRAY).plot().lines


def test_every_public_name_exists_and_is_documented():
    assert all(getattr(bd, name).__doc__ for name in bd.__all__)


def test_jax_is_imported_late_and_left_as_it_was():
    script = """
import sys, bayesdoa as bd
scene = bd.paper_scene()
assert "jax" not in sys.modules
import jax
before = dict(jax.config.values)
bd.estimate(scene.y, scene.array, sources=3)
assert dict(jax.config.values) == before and jax.numpy.ones(1).dtype == "float32"
"""
    subprocess.run([sys.executable, "-W", "error", "-c", script], check=True)


def test_blas_threads_are_as_they_were_after_overlapping_calls():
    scene = bd.paper_scene()
    run = partial(bd.estimate, array=scene.array, sources=3, method="music")
    run(scene.y)
    with threadpool_limits(2, "blas"):
        before = threadpool_info()
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(run, [scene.y] * 40))
        assert threadpool_info() == before
