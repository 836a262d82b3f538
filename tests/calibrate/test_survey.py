"""Calibration from known directions, from unknown ones, and from S-parameters."""

import json
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayesdoa as bd
from bayesdoa._arrays.angles import directions_frame
from bayesdoa._arrays.base import steering_at
from bayesdoa._calibrate.response import Response
from bayesdoa._calibrate.rivals import rival
from bayesdoa._calibrate.uncertainty import anchors

LINE, RING = bd.ULA(5, 0.45), bd.UCA(5, 0.45)
KNOWN = np.linspace(-48, 48, 9)
FRESH = np.array([-43, -29, -5, 17, 31, 41.0])
GAINS = np.array([1, 0.8j, -1.2, 0.7 - 0.7j, 1.1j])[:, None]


def response(angles):
    """A line with misplaced elements, unknown gains, and patterns that vary with direction."""
    moved = LINE.positions + 0.02 * np.random.default_rng(1).normal(size=(5, 3))
    ripple = np.sin(np.outer([2, 3, 1, 4, 2], np.deg2rad(angles)) + np.arange(5)[:, None])
    return GAINS * bd.Array(moved).steering(angles) * np.exp((0.1 + 0.2j) * ripple)


def recorded(angle, seed=0):
    waves = np.random.default_rng([seed, round(angle + 360)]).normal(size=(6, 200, 2)) @ [1, 1j]
    return response([angle]) * waves[0] + 0.03 * waves[1:]


@pytest.fixture(scope="module")
def surveyed():
    return bd.calibrate([recorded(angle) for angle in KNOWN], LINE, angle=KNOWN)


def errors(calibration, **options):
    fits = [
        bd.estimate(recorded(at, 1), LINE, sources=1, calibration=calibration, **options)
        for at in FRESH
    ]
    return np.concatenate([fit.directions for fit in fits]) - FRESH, fits


def test_a_survey_mends_what_one_angle_cannot_and_its_intervals_hold(surveyed):
    one = errors(bd.calibrate(recorded(0), LINE, angle=0), method="music")[0]
    error, fits = errors(surveyed)
    assert np.abs(error).max() < 0.25 < 1 < np.abs(one).max()
    assert all(abs(e) < 3 * fit.direction_sd[0] < 1.5 for e, fit in zip(error, fits, strict=True))
    assert [fit.warnings for fit in fits] == [[]] * 6 and surveyed.warnings == []
    assert surveyed.expected_error < 0.5 < 5 < surveyed.uncalibrated_error
    assert np.abs(errors(surveyed, method="music")[0]).max() < 0.25
    assert "not what varies with direction" in errors(surveyed, method="esprit")[1][0].warnings[0]


def test_beyond_the_survey_the_interval_grows_and_a_warning_says_why(surveyed):
    inside, outside = (
        bd.estimate(recorded(at), LINE, sources=1, calibration=surveyed) for at in (30, 68)
    )
    assert outside.direction_sd > 3 * inside.direction_sd
    assert any("outside the directions" in text for text in outside.warnings)


@pytest.mark.slow
def test_the_uncertainty_is_a_site_of_the_model_that_nuts_samples(surveyed):
    quick, sampled = (
        bd.estimate(recorded(55), LINE, sources=1, calibration=surveyed, method=method)
        for method in ("refined", "nuts")
    )
    assert "calibration_errors" in sampled.to_arviz().posterior
    assert sampled.direction_sd == pytest.approx(quick.direction_sd, rel=0.3)


def test_a_wrong_label_is_named_and_left_out():
    labels = KNOWN + 20 * (np.arange(9) == 3)
    calibration = bd.calibrate([recorded(angle) for angle in KNOWN], LINE, angle=labels)
    (warning,) = calibration.warnings
    assert warning.startswith("Recording 3, labelled 8°") and "fits a source at -1" in warning
    assert np.abs(errors(calibration, method="music")[0]).max() < 0.4


def test_a_turntables_table_is_a_survey():
    calibration = bd.calibrate(response(KNOWN), LINE, angle=KNOWN)
    assert np.abs(errors(calibration, method="music")[0]).max() < 0.25


def frames_of(name, count, **options):
    scenes = [bd.dipole_scene(name, sources=1, seed=seed, **options) for seed in range(count)]
    return [GAINS * scene.y for scene in scenes], np.concatenate([s.directions for s in scenes])


def test_a_ring_calibrates_itself_and_a_line_needs_one_angle():
    for name, array in (("ring5_d045", RING), ("n5_d040", bd.ULA(5, 0.4))):
        frames, truth = frames_of(name, 30)
        options = {"gains": True} if array is RING else {"angle": [truth[0], *[None] * 19]}
        calibration = bd.calibrate(frames[:20], array, **options)
        track = bd.track(frames[20:], array, sources=1, method="music", calibration=calibration)
        found = np.concatenate([frame.fit.directions for frame in track])
        assert_allclose((found - truth[20:] + 180) % 360, 180, atol=0.5)
    with pytest.raises(bd.InputError, match=r"phase slope.*angle of one recording"):
        bd.calibrate(frames, array, gains=True)


def test_directions_that_are_too_alike_are_refused():
    for angles in ([40] * 6, [40, 42, 44, 46], [40, 40, 140, 140]):
        frames = [GAINS * bd.simulate(RING, [at], seed=n).y for n, at in enumerate(angles)]
        with pytest.raises(bd.InputError, match="too alike"):
            bd.calibrate(frames, RING, gains=True)


def test_the_responses_derivatives_match_differences(x64):
    plain = Response(RING, GAINS[:, 0], np.eye(5) + 0j, rival(RING, bd.Impedance(-1)), True)
    model = plain.with_remainder(directions_frame(anchors(RING, (-180, 180), (0, 90)), 0)[0][::9])
    rng, angles = np.random.default_rng(0), np.array([[0.3, 0.2], [-2.0, 1.1]])
    point, step = 0.05 * rng.normal(size=model.size), 1e-6 * rng.normal(size=model.size)
    ahead, behind = (model.linearised(point + each, angles).vectors for each in (step, -step))
    assert_allclose(
        model.linearised(point, angles).by_unknown @ step, (ahead - behind) / 2, atol=1e-10
    )
    array = model.searched(point)[0]
    for at in (angles, angles[:, 0]):
        along = np.ones_like(at) * ([0, 1] if at.ndim == 2 else 1)
        slope = jax.jvp(lambda a: steering_at(array, a)[0], (at,), (along,))[1]
        assert_allclose(steering_at(array, at)[1].reshape(5, 2, -1)[..., -1], slope, atol=1e-9)


def test_the_file_holds_it_all_and_version_2_opens(surveyed, tmp_path):
    surveyed.save(tmp_path / "a.json")
    again = bd.Calibration.load(tmp_path / "a.json")
    assert repr(again) == repr(surveyed)
    assert_allclose(errors(again)[1][0].interval(), errors(surveyed)[1][0].interval())
    kept = Path(__file__).parents[1] / "files" / "calibration_v2.json"
    bd.Calibration.load(kept).save(tmp_path / "b.json")
    old = json.loads(kept.read_text())
    added = {"format_version": 3, "warning_kinds": ["other"] * len(old["warnings"])}
    assert json.loads((tmp_path / "b.json").read_text()) == old | added


def test_the_plots_curves_pass_through_the_recordings(surveyed):
    curve, dots = surveyed.plot().lines[:2]
    assert_allclose(np.interp(dots.get_xdata(), *curve.get_data()), dots.get_ydata(), atol=1)


@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("", "{name} {angle}"),
        ("\ufeffAzimuth (deg);File name\r\n", "{angle}°;{name}\r"),
        ("# a\nfile,angle\n", '"{name}", {angle}'),
    ],
)
def test_the_command_reads_a_survey(head, row, tmp_path, command):
    rows = []
    for angle in (-40, 0, 40, 20):
        np.save(tmp_path / f"at{angle}.npy", recorded(angle))
        rows.append(
            row.format(name=f"at{angle}.npy", angle=angle if angle != 20 else "?").replace("?°", "")
        )
    (table := tmp_path / "survey.csv").write_text(head + "\n".join(rows), encoding="utf-8")
    words = (
        "--survey",
        "--spacing",
        0.45,
        "--sensors",
        5,
        "--coupling",
        "none",
        "-o",
        tmp_path / "c.json",
    )
    status, out, error = command("calibrate", table, *words)
    assert (status, error) == (0, "") and "3 known and 1 unknown" in out
    (tmp_path / "at0.npy").unlink()
    assert "names 'at0.npy', and there is no such file" in command("calibrate", table, *words)[2]


def touchstone(path, impedance, reference):
    """Write S for this impedance matrix, with other values at the neighbouring frequencies."""
    lines = [f"# MHz S RI R {reference}"]
    for megahertz, scale in ((400, 0.9), (433, 1), (470, 1.1)):
        z = scale * impedance
        s = (z - reference * np.eye(3)) @ np.linalg.inv(z + reference * np.eye(3))
        rows = (" ".join(f"{value.real:.9f} {value.imag:.9f}" for value in row) for row in s)
        lines.append(f"{megahertz} " + "\n".join(rows))
    path.write_text("\n".join(lines) + "\n")
    return path


@pytest.mark.parametrize("reference", [50, 75])
def test_s_parameters_give_the_currents_in_the_loads(reference, tmp_path, command):
    impedance, array = (73 + 10j) * np.eye(3) + (15 - 30j) * (1 - np.eye(3)), bd.UCA(3, 0.4)
    path = touchstone(tmp_path / "a.s3p", impedance, reference)
    expected = np.linalg.inv(impedance + 50 * np.eye(3))
    found = bd.Calibration.from_touchstone(path, array, 433e6, load=None if reference == 50 else 50)
    assert_allclose(found.coupling, expected / expected[0, 0], atol=1e-7)
    words = ("--ring", "--spacing", 0.4, "--frequency", 433e6, "--load", 50, "--conjugate")
    assert command("calibrate", path, *words, "-o", tmp_path / "c.json")[0] == 0
    assert_allclose(
        bd.Calibration.load(tmp_path / "c.json").coupling, found.coupling.conj(), atol=1e-7
    )


def test_bad_s_parameters_are_refused(tmp_path, monkeypatch):
    path, array = touchstone(tmp_path / "a.s3p", 60 * np.eye(3), 50), bd.UCA(3, 0.4)
    (tmp_path / "b.s3p").write_bytes(b"\x80\x04not a network")
    for arguments, cause in [
        ((path, array, 433), "covers 4e.08 to 4.7e.08 Hz"),
        ((path, RING, 433e6), "3 ports"),
        ((path, array), "change with frequency"),
        ((tmp_path / "b.s3p", array, 433e6), "Cannot read"),
    ]:
        with pytest.raises(bd.InputError, match=cause):
            bd.Calibration.from_touchstone(*arguments)
    monkeypatch.setitem(sys.modules, "skrf", None)
    with pytest.raises(bd.InputError, match="need scikit-rf"):
        bd.Calibration.from_touchstone(path, array, 433e6)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"angle": [0, 10]}, "2 angles for 3 recording"),
        ({"angle": 0}, "list an angle for each"),
        ({"angle": [0, 10, 120]}, "out of this array's view"),
        ({"angle": [0, 10, 20], "frame": 50}, "no use for frame"),
        ({"angle": [0, 10, 20], "elevation": [0, 10, 20]}, "sees only one angle"),
    ],
)
def test_a_bad_survey_is_refused(options, cause):
    with pytest.raises(bd.InputError, match=cause):
        bd.calibrate([recorded(0)] * 3, LINE, **options)
