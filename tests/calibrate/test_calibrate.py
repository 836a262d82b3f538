import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayesdoa as bd

ARRAY = bd.ULA(8)
_rng = np.random.default_rng(0)
GAINS = (10 ** _rng.uniform(-0.4, 0.4, 8) * np.exp(2j * np.pi * _rng.random(8)))[:, None]


def rmse(scenes, gains=1, **options):
    fits = [bd.estimate(gains * s.y, s.array, sources=len(s.directions), **options) for s in scenes]
    return np.sqrt(
        np.mean([(f.directions - s.directions) ** 2 for f, s in zip(fits, scenes, strict=True)])
    )


def received(noise_is_amplified, directions, **options):
    """A recording through GAINS, whose noise arises before them or after."""
    if noise_is_amplified:
        return GAINS * bd.simulate(ARRAY, directions, **options).y
    return bd.simulate(ARRAY, directions, coupling=np.diag(GAINS[:, 0]), **options).y


@pytest.mark.parametrize("amplified", [False, True])
def test_gains_are_measured_and_the_noise_stays_white(amplified):
    calibration = bd.calibrate(received(amplified, [25], snapshots=5000), ARRAY, angle=25)
    ratio = calibration.gains / GAINS[:, 0]
    assert_allclose(ratio / ratio[0], 1, atol=0.02)
    assert (calibration.noise is not None) == amplified
    assert not calibration.warnings
    # Coloured noise would show as further sources, or as a poor fit.
    y = received(amplified, [-30, 10], snapshots=300, snr_db=0, seed=1)
    fit = bd.estimate(y, ARRAY, calibration=calibration)
    assert_allclose(fit.directions, [-30, 10], atol=0.5)
    assert not fit.warnings


@pytest.mark.parametrize("method", ["dfsmc", "music", "esprit"])
@pytest.mark.slow
def test_other_methods_apply_a_calibration(method):
    calibration = bd.Calibration(ARRAY, gains=GAINS[:, 0])
    y = received(False, [-30, 10])
    fit = bd.estimate(y, ARRAY, sources=2, method=method, calibration=calibration)
    assert_allclose(fit.directions, [-30, 10], atol=0.3)


@pytest.mark.slow
def test_learnt_coupling_beats_estimating_it_afresh():
    frames = [bd.dipole_scene("n8_d035", seed=seed) for seed in range(50)]
    calibration = bd.calibrate([frame.y for frame in frames[:20]], frames[0].array)
    assert rmse(frames[20:], calibration=calibration) < 0.8 * rmse(frames[20:])
    fit = bd.estimate(frames[-1].y, frames[0].array, calibration=calibration)
    assert fit.coupling_kind == "calibrated"
    assert_allclose(fit.coupling, calibration.coupling)
    certain = bd.Calibration(frames[0].array, coupling=calibration.coupling)
    sure = bd.estimate(frames[-1].y, frames[0].array, calibration=certain)
    assert np.all(fit.direction_sd > sure.direction_sd)


def test_strong_toeplitz_coupling_is_recovered():
    matrix = bd.simulate(ARRAY, [0], coupling_db=-5).coupling
    frames = [
        bd.simulate(ARRAY, [a, a + 35], coupling=matrix, seed=a + 60).y for a in range(-60, 20, 8)
    ]
    assert np.abs(bd.calibrate(frames, ARRAY, sources=2).coupling - matrix).max() < 0.01


@pytest.mark.slow
def test_gains_taken_over_the_air_are_freed_of_coupling():
    reference = bd.dipole_scene(directions=[10], snapshots=5000, snr_db=30)
    gains = bd.calibrate(GAINS * reference.y, ARRAY, angle=10)
    frames = [bd.dipole_scene(seed=seed) for seed in range(30)]
    both = bd.calibrate([GAINS * f.y for f in frames[:15]], ARRAY, calibration=gains)
    ratio = both.gains / GAINS[:, 0]
    assert_allclose(ratio / ratio[0], 1, atol=0.02)
    assert rmse(frames[15:], GAINS, calibration=both) < 0.08


@pytest.mark.parametrize("model", [None, bd.Priors(coupling="impedance")])
def test_gains_taken_over_the_air_leave_a_coupling_that_refined_fits(model):
    reference = bd.dipole_scene(directions=[20], snapshots=20000, snr_db=30)
    gains = bd.calibrate(GAINS * reference.y, ARRAY, angle=20)
    scenes = [bd.dipole_scene(seed=seed) for seed in range(15)]
    music = rmse(scenes, GAINS, calibration=gains, method="music")
    assert rmse(scenes, GAINS, calibration=gains, model=model) < music / 4
    fit = bd.estimate(GAINS * scenes[0].y, ARRAY, calibration=gains, model=model)
    assert not fit.warnings
    assert_allclose(fit.coupling @ ARRAY.steering(20), ARRAY.steering(20))


def equalised_at_broadside(count):
    broadside = bd.dipole_scene(directions=[0], snapshots=1, snr_db=np.inf).y
    return [bd.dipole_scene(seed=seed) for seed in range(count)], broadside[0] / broadside


def test_data_that_comes_equalised_at_broadside_needs_no_hint():
    scenes, gains = equalised_at_broadside(30)
    music = rmse(scenes[15:], gains, method="music")
    assert rmse(scenes[15:], gains) < music / 4
    learnt = bd.calibrate([gains * scene.y for scene in scenes[:15]], ARRAY)
    assert_allclose(learnt.gains / learnt.gains[0], gains[:, 0], atol=0.03)


@pytest.mark.slow
def test_nuts_samples_the_equalised_coupling_that_refined_found():
    (scene,), gains = equalised_at_broadside(1)
    point, sampled = (
        bd.estimate(gains * scene.y, ARRAY, sources=2, method=m) for m in ("refined", "nuts")
    )
    assert sampled.converged
    assert np.all(np.abs(point.directions - sampled.directions) < 0.5 * sampled.direction_sd)
    assert_allclose(point.direction_sd, sampled.direction_sd, rtol=0.15)


@pytest.mark.slow
def test_the_command_writes_a_file_that_estimate_applies(tmp_path, command):
    np.save(tmp_path / "reference.npy", received(True, [0], snapshots=2000))
    np.save(tmp_path / "capture.npy", received(True, [33]))
    out, reading = tmp_path / "gains.json", ("--spacing", 0.5)
    status, table, _ = command(
        "calibrate", tmp_path / "reference.npy", *reading, "--angle", 0, "-o", out
    )
    assert (status, "phase" in table) == (0, True)
    estimate = ("estimate", tmp_path / "capture.npy", "--calibration", out, "--json")
    assert json.loads(command(*estimate, *reading)[1])["directions_deg"] == pytest.approx(
        [33], abs=0.2
    )
    assert "without --flip" in command(*estimate, *reading, "--flip")[2]
    status, _, error = command(*estimate, "--spacing", 0.4)
    assert (status, "calibration is for" in error) == (2, True)


def test_the_command_learns_coupling_from_frames(tmp_path, command):
    np.save(tmp_path / "long.npy", np.hstack([bd.dipole_scene(seed=seed).y for seed in range(8)]))
    out = tmp_path / "coupling.json"
    assert (
        command("calibrate", tmp_path / "long.npy", "--spacing", 0.5, "--frame", 100, "-o", out)[0]
        == 0
    )
    assert rmse([bd.dipole_scene(seed=seed) for seed in range(20, 30)], calibration=out) < 0.08


def test_a_version_1_file_opens_whole(tmp_path):
    path = Path(__file__).parents[1] / "files" / "calibration_v1.json"
    calibration = bd.Calibration.load(path)
    calibration.save(tmp_path / "again.json")
    old = json.loads(path.read_text()) | {"format_version": 3}
    assert json.loads((tmp_path / "again.json").read_text()).items() >= old.items()
    assert calibration.array == bd.ULA(3, 0.4)
    assert calibration.gains[1] == 0.5 - 0.25j


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format_version": 4}, "Upgrade"),
        ({"format": "other"}, "not a whole calibration"),
        ({"gains": [[1, 0]]}, "shape"),
        ({"gains": [[0, 0]] * 3}, "singular"),
        ({"noise": "loud"}, "not a whole calibration"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, change, cause):
    content = json.loads((Path(__file__).parents[1] / "files" / "calibration_v1.json").read_text())
    (tmp_path / "bad.json").write_text(json.dumps(content | change))
    with pytest.raises(bd.InputError, match=cause):
        bd.Calibration.load(tmp_path / "bad.json")


def test_doubtful_calibrations_are_refused_or_flagged():
    one, noise = bd.simulate(ARRAY, [0]).y, bd.simulate(ARRAY, []).y
    with pytest.raises(bd.InputError, match="No source"):
        bd.calibrate(noise, ARRAY, angle=0)
    with pytest.raises(bd.InputError, match="Sensor 2 has no signal"):
        bd.calibrate(one * (np.arange(8) != 2)[:, None], ARRAY, angle=0)
    with pytest.raises(bd.InputError, match="no use for sources"):
        bd.calibrate(one, ARRAY, angle=0, sources=1)
    with pytest.raises(bd.InputError, match="at least two frames"):
        bd.calibrate(one, ARRAY)
    two = bd.simulate(ARRAY, [0, 30], powers=[1, 0.2]).y
    assert "second signal" in bd.calibrate(two, ARRAY, angle=0).warnings[0]
    learnt = bd.calibrate([one, one * np.nan, noise, one], ARRAY)
    assert [text[:21] for text in learnt.warnings] == [
        "Left out 1 bad frame(",
        "Left out 1 of 3 frame",
        "The sources all come ",
    ]


@pytest.mark.slow
def test_coupling_is_learnt_all_round_a_ring():
    frames = [bd.dipole_scene("ring5_d045", sources=1, seed=seed) for seed in range(20)]
    calibration = bd.calibrate([frame.y for frame in frames], frames[0].array, sources=1)
    scene = bd.dipole_scene("ring5_d045", seed=99)
    fit = bd.estimate(scene.y, scene.array, sources=2, method="music", calibration=calibration)
    assert fit.directions == pytest.approx(scene.directions, abs=0.4)


def test_a_splitter_calibrates_a_ring(command, tmp_path):
    ring, rng = bd.UCA(5, spacing=0.33), np.random.default_rng(0)
    gains = np.exp(2j * np.pi * rng.random((5, 1)))
    fed = gains * bd.simulate(bd.ULA(5), [0], snapshots=2000).y
    np.save(tmp_path / "noise.npy", fed)
    words = ["calibrate", tmp_path / "noise.npy", "--ring", "--spacing", 0.33, "--splitter"]
    assert command(*words, "-o", tmp_path / "gains.json")[0] == 0
    y = gains * bd.simulate(ring, [170], seed=1).y
    fit = bd.estimate(y, ring, calibration=tmp_path / "gains.json")
    assert fit.directions == pytest.approx([170], abs=1) and not fit.warnings
    with pytest.raises(bd.InputError, match="no use for angle"):
        bd.calibrate(fed, ring, splitter=True, angle=0)
    with pytest.raises(bd.InputError, match="from one recording"):
        bd.calibrate([fed, fed], ring, splitter=True)
