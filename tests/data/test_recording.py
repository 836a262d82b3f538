from pathlib import Path

import numpy as np
import pytest
from io_writers import DIRECTIONS, FREQUENCY, METRES, Y, kraken_frame
from numpy.testing import assert_allclose

import bayesdoa as bd


@pytest.fixture
def path(tmp_path):
    np.save(tmp_path / "y.npy", Y)
    return tmp_path / "y.npy"


def warnings(y):
    return bd.estimate(y, bd.ULA(len(y)), sources=1, method="bartlett").warnings


def test_channels_stretch_and_flip(path):
    chosen = bd.load(path, channels=[3, 1, 2], start=10, stop=50, flip=True)
    assert np.array_equal(chosen.samples(), Y[[3, 1, 2], 10:50].conj())
    for options in ({"flip": True}, {"channels": "4-0"}):
        fit = bd.estimate(bd.load(path, spacing=0.5, **options), sources=2, method="esprit")
        assert_allclose(fit.directions, -np.array(DIRECTIONS[::-1]), atol=0.3)


def test_geometry_from_metres_and_its_conflicts(path, tmp_path, command):
    in_metres = bd.load(path, spacing_metres=METRES, frequency=FREQUENCY)
    assert in_metres.array.spacing == pytest.approx(0.5)
    (tmp_path / "a.iqf").write_bytes(kraken_frame(Y))
    command("simulate", tmp_path / "scene.npz")
    for file, options, cause in [
        (path, {"spacing_metres": METRES}, "--frequency"),
        (path, {"spacing": 0.5, "spacing_metres": METRES}, "not both"),
        (path, {"sensors": 7}, "7 sensors"),
        (path, {"channels": [0, 9]}, "channel"),
        (path, {"stop": 10**6}, "400 samples"),
        (tmp_path / "a.iqf", {"spacing_metres": METRES, "frequency": 1e9}, "conflict"),
        (tmp_path / "scene.npz", {"spacing": 0.4}, "conflict"),
    ]:
        with pytest.raises(bd.InputError, match=cause):
            bd.load(file, **options)
    assert bd.load(tmp_path / "scene.npz", channels=[0, 2, 4]).array == bd.ULA(3, 1.0)
    sparse = bd.load(tmp_path / "scene.npz", channels=[0, 1, 3]).array
    assert sparse == bd.Array([(0, 0), (0, 0.5), (0, 1.5)])


def test_a_version_1_scene_opens():
    recording = bd.load(Path(__file__).parents[1] / "files" / "scene_v1.npz")
    assert (recording.array, recording.snapshots) == (bd.ULA(4, 0.4), 10)
    assert_allclose(bd.estimate(recording, sources=1, method="esprit").directions, [12], atol=1)


def test_faulty_channels_are_named():
    def changed(channel, values):
        y = Y.copy()
        y[channel] = values
        return y

    assert "dead at sensor 2" in warnings(changed(2, 0))[0]
    assert "3 repeats 1" in warnings(changed(3, Y[1]))[0]
    assert "+20 dB at sensor 4" in warnings(changed(4, 10 * Y[4]))[0]
    assert "clipping" in warnings(np.clip(Y.copy().view(float), -0.3, 0.3).view(complex))[0]


@pytest.mark.parametrize(
    "changes",
    [
        {"coupling_db": -2},
        {"snapshots": 1},
        {"snr_db": np.inf, "directions": [0], "coupling_db": None},
        {"signals": "gaussian", "correlation": -1, "directions": [-10, 10], "snr_db": 40},
    ],
)
def test_healthy_channels_are_left_in_peace(changes):
    assert not [
        text for seed in range(10) for text in warnings(bd.paper_scene(seed=seed, **changes).y)
    ]


def test_a_version_2_scene_opens():
    recording = bd.load(Path(__file__).parents[1] / "files" / "scene_v2.npz")
    assert recording.array == bd.Array(bd.UCA(4, 0.4).positions) and recording.snapshots == 10
