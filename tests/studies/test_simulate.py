import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayesdoa as bd
from bayesdoa._studies.simulate import DIPOLE_ARRAYS


def test_the_covariance_is_the_stated_one():
    options = {"correlation": 0.6j, "powers": [1, 4], "coupling_db": -6, "snr_db": 3}
    scene = bd.simulate(bd.ULA(5), [20, -10], snapshots=200_000, **options)
    vectors = scene.coupling @ scene.array.steering(scene.directions)
    signal = vectors @ scene.source_covariance @ vectors.conj().T
    assert_allclose(scene.source_covariance, [[4, -1.2j], [1.2j, 1]])
    sample = scene.y @ scene.y.conj().T / 200_000
    assert_allclose(sample, signal + scene.noise_variance * np.eye(5), atol=0.12)
    assert signal.diagonal().real.mean() / scene.noise_variance == pytest.approx(10**0.3, rel=0.02)


def test_the_papers_coupling_law_and_signals():
    scene = bd.paper_scene(snapshots=20_000, snr_db=np.inf)
    lags = scene.coupling[0]
    assert lags[0] == 1
    assert_allclose(np.abs(lags[1:5]), 10 ** (-8 * np.array([1.5, 2, 2.5, 3]) / 20), rtol=0.05)
    assert not lags[5:].any()
    assert_allclose(scene.coupling, scene.coupling.T)
    waves = np.linalg.lstsq(scene.coupling @ scene.array.steering(scene.directions), scene.y)[0]
    assert_allclose(waves.mean(axis=1), 1j * np.sqrt(2), atol=0.03)
    assert_allclose(waves @ waves.conj().T / 20_000, scene.source_covariance, atol=0.08)


def test_a_measured_response_is_interpolated():
    array, angles = bd.ULA(6), np.arange(-60.0, 61, 2)
    matrix = bd.simulate(array, [0], coupling_db=-8).coupling
    table = angles, matrix @ array.steering(angles)
    measured = bd.simulate(array, [13.3], response=table)
    assert_allclose(measured.y, bd.simulate(array, [13.3], coupling=matrix).y, atol=1e-4)


@pytest.mark.parametrize("name", DIPOLE_ARRAYS)
def test_dipole_scenes_are_seeded_and_spaced(name):
    scene = bd.dipole_scene(name, seed=3)
    assert len(scene.directions) == (3 if scene.array.sensors > 10 else 2)
    if isinstance(scene.array, bd.ULA):
        width = 1 / (scene.array.sensors * scene.array.spacing)
        assert np.diff(np.sin(np.deg2rad(scene.directions))).min() >= width
    else:
        assert 20 <= np.ptp(scene.directions) <= 340
    assert np.array_equal(scene.y, bd.dipole_scene(name, seed=3).y)
    assert not np.array_equal(scene.y, bd.dipole_scene(name, seed=4).y)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"directions": [100]}, "within ±90"),
        ({"snapshots": 0}, "at least 1"),
        ({"snr_db": float("nan")}, "SNR"),
        ({"coupling_db": 8}, "0 or less"),
        ({"coupling": -8}, "pass coupling_db"),
        ({"coupling_db": -8, "coupling": np.eye(4)}, "only one"),
        ({"correlation": 1.5}, "semi-definite"),
        ({"powers": [1]}, "one for each"),
        ({"signals": "qpsk"}, "gaussian"),
        ({"response": ([-5, 5], np.ones((4, 2)))}, "covers"),
        ({"seed": -1}, "seed"),
    ],
)
def test_a_bad_scene_is_refused(options, cause):
    with pytest.raises(bd.InputError, match=cause):
        bd.simulate(bd.ULA(4), **{"directions": [0, 20]} | options)


def test_faults_have_the_sizes_that_were_asked_for(command, tmp_path):
    def covariance(faults, directions=()):
        y = bd.simulate(bd.ULA(4), directions, snapshots=100_000, snr_db=40, faults=faults).y
        return y @ y.conj().T / 100_000

    assert covariance({"correlated_noise": 0.3})[1, 0] == pytest.approx(0.3, abs=0.02)
    assert covariance({"quiet_channel": 10})[0, 0] == pytest.approx(0.1, rel=0.05)
    assert covariance({"dc": 3})[1, 0] == pytest.approx(2, rel=0.05)
    assert covariance({"impulsive": 6})[0, 0] == pytest.approx(6 / 4, rel=0.05)
    assert covariance({"burst": 0.1}, [0])[1, 0] == pytest.approx(0.1, rel=0.05)
    spread = np.exp(-((3 * np.pi * np.deg2rad(5)) ** 2) / 2)
    assert abs(covariance({"scattered": 5}, [0])[3, 0]) == pytest.approx(spread, abs=0.1)
    with pytest.raises(bd.InputError, match="no fault 'rust'"):
        covariance("rust")
    assert "must be a number" in command("simulate", tmp_path / "y.npy", "--fault", "dc=much")[2]
    assert command("simulate", tmp_path / "y.npy", "--fault", "dc=30", "--fault", "burst")[0] == 0
    assert abs(np.load(tmp_path / "y.npy").mean()) > 1
