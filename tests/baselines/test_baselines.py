import numpy as np
import pytest
from doa_py import algorithm
from doa_py.arrays import UniformLinearArray
from numpy.testing import assert_allclose
from pyargus import directionEstimation as argus
from scipy.optimize import minimize
from scipy.signal import find_peaks

import bayesdoa as bd

NAMES = ["bartlett", "capon", "music", "root-music", "esprit", "smoothed-music", "rare"]
NAMES += ["cs-sbl", "ogsbi", "root-sbl", "sml"]
SECTOR = (-60, 60)


def run(scene, method, **options):
    options = {"sources": len(scene.directions), "sector": SECTOR} | options
    return bd.estimate(scene.y, scene.array, method=method, **options)


def top(angles, spectrum, count=3):
    peaks = find_peaks(spectrum)[0]
    return np.sort(angles[peaks[np.argsort(-spectrum[peaks])[:count]]])


@pytest.mark.parametrize("seed", range(2))
def test_they_agree_with_their_peers(seed):
    y = bd.paper_scene(seed=seed, snr_db=5, signals="gaussian").y
    y = y - y.mean(axis=1, keepdims=True)  # doa_py removes the mean
    grid = np.arange(-20, 40, 0.004)
    # doa_py's phase has the other sign; pyArgus measures from the array's axis.
    theirs = (y.conj(), 3, UniformLinearArray(20, 0.5), 3e8)
    scanning = argus.gen_ula_scanning_vectors(0.5 * np.arange(20), 90 - grid)
    covariance = y @ y.conj().T / 100
    peers = {
        "bartlett": top(grid, np.abs(argus.DOA_Bartlett(covariance, scanning))),
        "capon": top(grid, np.abs(argus.DOA_Capon(covariance, scanning))),
        "music": top(grid, algorithm.music(*theirs, grid)),
        "root-music": np.sort(algorithm.root_music(*theirs)),
        "esprit": np.sort(algorithm.esprit(*theirs)),
    }
    for name, expected in peers.items():
        ours = bd.estimate(y, bd.ULA(20), sources=3, method=name).directions
        assert_allclose(ours, expected, atol=0.01, err_msg=name)


def test_the_sparse_methods_without_coupling():
    scenes = [bd.paper_scene(seed=seed, coupling_db=None) for seed in range(15)]
    errors = [run(scene, "ogsbi").directions - scene.directions for scene in scenes]
    assert np.sqrt(np.mean(np.square(errors))) < 0.1
    for scene in scenes:
        cells = run(scene, "cs-sbl").directions
        assert np.all((cells == np.round(cells)) & (np.abs(cells - scene.directions) < 1))


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.slow
def test_noise_free_data_a_calibration_and_no_sources(name):
    # Without noise, EM's steps in OGSBI's offsets shrink to nothing before they arrive.
    tolerance = {"bartlett": 0.4, "cs-sbl": 0.6, "ogsbi": 0.25, "root-sbl": 0.25}.get(name, 1e-3)
    options = {"snr_db": np.inf, "signals": "gaussian"}
    scene = bd.paper_scene(coupling_db=None, **options)
    assert_allclose(run(scene, name).directions, scene.directions, atol=tolerance)
    assert run(scene, name, sources=0).directions.shape == (0,)
    assert len(run(scene, name, sources=None).directions) == 3
    assert run(scene, name).interval() is None

    gains = np.exp(2j * np.pi * np.random.default_rng(0).random(20))
    skewed = bd.paper_scene(coupling=np.diag(gains), **options)
    fit = run(skewed, name, calibration=bd.Calibration(scene.array, gains))
    assert_allclose(fit.directions, scene.directions, atol=tolerance)


def test_smoothing_separates_coherent_sources_and_music_says_that_it_cannot():
    scene = bd.simulate(bd.ULA(20), [0, 6], correlation=1)
    assert_allclose(run(scene, "smoothed-music").directions, [0, 6], atol=0.1)
    assert "eigenvalue above the noise" in run(scene, "music").warnings[0]


def test_rare_sees_through_coupling_that_misleads_music():
    scene = bd.paper_scene(coupling_db=-5, snr_db=40)
    assert_allclose(run(scene, "rare").directions, scene.directions, atol=0.03)
    assert np.abs(run(scene, "music").directions - scene.directions).max() > 0.1


def test_a_grid_keeps_music_on_it_and_too_few_peaks_are_reported():
    scene = bd.paper_scene(coupling_db=None)
    assert run(scene, bd.baselines.MUSIC(step=1.0)).directions.tolist() == [-8, 18, 30]
    fit = run(scene, "bartlett", sector=(17, 19))
    assert (len(fit.directions), fit.converged) == (1, False)
    assert "only 1 of the 3" in fit.warnings[0]


@pytest.mark.parametrize("correlation", [0.0, 1.0])
def test_sml_is_the_maximum_of_the_dense_likelihood(correlation):
    scene = bd.simulate(bd.ULA(6), [-8, 5], snr_db=8, correlation=correlation, seed=1)
    sample = scene.y @ scene.y.conj().T / 100

    def cost(x):
        root = np.array([[x[2], 0], [x[3] + 1j * x[4], x[5]]])
        waves = scene.array.steering(x[:2]) @ root
        model = waves @ waves.conj().T + np.exp(x[6]) * np.eye(6)
        return np.linalg.slogdet(model)[1] + np.trace(np.linalg.solve(model, sample)).real

    dense = minimize(cost, [-8, 5, 1, correlation, 0, 0.5, -1], tol=1e-9).x
    fit = run(scene, "sml")
    assert_allclose(fit.directions, dense[:2], atol=0.005)
    assert fit.noise_variance == pytest.approx(np.exp(dense[6]), rel=1e-3)


def test_root_sbl_leaves_a_coarse_grid():
    scenes = [bd.simulate(bd.ULA(8), [-21.7, 14.3], snr_db=15, seed=seed) for seed in range(4)]
    method = bd.baselines.RootSBL(step=6)  # The nearest points are 2.3° off.
    errors = [run(scene, method).directions - scene.directions for scene in scenes]
    assert np.abs(errors).max() < 0.4
