"""The default on sound, with the faults of real arrays of microphones."""

import numpy as np
import pytest
import soundfile
from arena_rooms import towards
from arena_scenes import apart
from numpy.testing import assert_allclose
from rooms import PLACES, RATE, RING, heard, responses, speech_like

import bayesdoa as bd

SQUARE = bd.UCA(4, radius=0.04).positions


def open_air(places, azimuths, elevation=0.0, speed=343.0, delays=0.0, seed=0):
    """Return talkers as plane waves, with hiss 30 dB down."""
    rng = np.random.default_rng(seed)
    hertz, x = np.fft.rfftfreq(2 * RATE, 1 / RATE), 0
    for unit in towards(np.array(azimuths), np.full(len(azimuths), elevation)):
        turns = np.exp(2j * np.pi * np.outer(places @ unit / speed - delays, hertz))
        x = x + np.fft.irfft(turns * np.fft.rfft(speech_like(rng)))
    return x + 0.03 * x.std() * rng.normal(size=x.shape)


def estimate(x, places=PLACES, **options):
    return bd.estimate(x, bd.Array.in_metres(places), sample_rate=RATE, **options)


def kinds(fit):
    return [warning.kind for warning in fit.warnings]


@pytest.fixture(scope="module")
def talker():
    truths, room = responses(5, 0.3)
    return truths[:1], heard(np.random.default_rng(0), room[:1])


def test_a_talker_has_a_posterior_and_the_result_names_the_model(talker):
    fit = estimate(talker[1])
    assert_allclose(fit.directions, talker[0], atol=1)
    assert fit.count_probabilities[1] > 0.9 and fit.probabilities > 0.99 and fit.powers > 0.8
    assert "talkers" in fit.explanations["signals"] and not fit.warnings


def test_elevation_is_reported_for_a_source_above_a_flat_array_alone():
    raised, level = (estimate(open_air(SQUARE, [70], up), SQUARE) for up in (50, 0))
    assert_allclose([raised.directions, raised.elevations], [[70], [50]], atol=0.5)
    assert raised.elevation_range == (0, 90) and level.elevations is None
    assert estimate(open_air(SQUARE, [70], 50), SQUARE, elevation=0, sources=1).elevations is None


def test_there_may_be_more_talkers_than_microphones():
    triangle, truth = bd.UCA(3, radius=0.06).positions, [-150, -60, 20, 110]
    x = np.hstack([open_air(triangle, truth, seed=seed) for seed in range(3)])
    fit = estimate(x, triangle)
    assert_allclose(fit.directions, truth, atol=2)
    assert fit.powers.min() > 0.1 and fit.powers.sum() == pytest.approx(1, abs=0.05)
    assert_allclose(estimate(x, triangle, sources=4, elevation=(0, 90)).directions, truth, atol=2)


def test_shared_noise_is_no_source(talker):
    rng, (truth, x) = np.random.default_rng(0), talker
    shared = rng.normal(size=x.shape[1])
    alone = estimate(shared + 0.5 * rng.normal(size=x.shape))
    assert not alone.directions.size and "share" in alone.explanations["noise"]
    assert not alone.warnings
    assert_allclose(estimate(x + 0.5 * x.std() * shared).directions, truth, atol=2)


@pytest.mark.parametrize("level", [0, 0.01, 3])
def test_a_bad_channel_is_named_and_left_out(talker, level):
    x = talker[1].copy()
    x[2] = level * x.std() * np.random.default_rng(0).normal(size=x.shape[1])
    fit = estimate(x)
    assert_allclose(fit.directions, talker[0], atol=1)
    assert fit.explanations["channels"].startswith("channel 2 ")


def test_a_late_channel_is_named_and_splits_no_talker():
    fit = estimate(open_air(PLACES, [-100, 30], delays=np.eye(6)[3] * 5e-5))
    low, high = fit.interval(0.99).T
    assert np.all((low < [-100, 30]) & (high > [-100, 30]))
    assert "delays differ by about 5e-05 s" in fit.explanations["geometry"]


def test_a_near_source_is_one_source_with_its_range():
    line, rng = np.outer(0.15 * (np.arange(8) - 3.5), [0, 1, 0]), np.random.default_rng(0)
    ranges = np.linalg.norm(line - 1.2 * towards(20, 0), axis=1)[:, None]
    turns = np.exp(-2j * np.pi * ranges / 343 * np.fft.rfftfreq(2 * RATE, 1 / RATE)) / ranges
    x = np.fft.irfft(turns * np.fft.rfft(speech_like(rng)))
    fit = estimate(x + 0.03 * x.std() * rng.normal(size=x.shape), line)
    assert_allclose(fit.directions, [20], atol=0.5)
    assert "only about 1.2 m away" in fit.explanations["geometry"]


@pytest.mark.slow
def test_swapped_channels_are_named_with_an_order_that_mends_them(talker):
    x = talker[1][[1, 0, 3, 2, 5, 4]]
    (warning,) = (each for each in estimate(x).warnings if each.kind == "channel-order")
    assert "order 1 0 3 2 5 4," in warning
    x = talker[1][[0, 1, 4, 3, 2, 5]]
    assert " 0 1 4 3 2 5," in estimate(x, sources=1).warnings[0]


def test_another_speed_is_named_and_not_used():
    corners = 0.1 * np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
    fit = estimate(open_air(corners, [130], -25, speed=1500), corners)
    assert kinds(fit)[0] == "wave-speed" and "about 1500 m/s" in fit.warnings[0]
    assert fit.to_dict()["speed_m_s"] == 343


def test_a_geometry_that_is_simply_wrong_is_a_poor_fit():
    delays = 6e-4 * np.random.default_rng(0).random(6)
    assert kinds(estimate(open_air(PLACES, [30], delays=delays), sources=1))[0] == "poor-fit"


def test_a_tilted_array_names_the_mirror_image():
    tilted = SQUARE @ np.array([[1, 0, 0], [0, 0.6, 0.8], [0, -0.8, 0.6]])
    assert kinds(estimate(open_air(tilted, [60]), tilted)) == ["mirror-image"]


def test_a_calibration_from_sound_finds_the_delays_and_mends_a_fit(tmp_path):
    delays, gains = 1e-4 * np.array([0, 3, -2, 1, 5, -4]), np.array([1, 1, -1, 2, 1, 0.5])[:, None]
    known = [gains * open_air(PLACES, [angle], delays=delays, seed=angle) for angle in (10, 130)]
    bd.calibrate(known, RING, angle=[10, 130], sample_rate=RATE).save(path := tmp_path / "c.json")
    found = bd.Calibration.load(path)
    assert_allclose(found.delays, delays, atol=1e-6)
    assert_allclose([bar.get_height() for bar in found.plot().patches], found.delays)
    assert_allclose(found.gains / found.gains[0], gains[:, 0], atol=0.03)
    x = gains * open_air(PLACES, [-75], delays=delays)
    for band in (None, (1950, 2050)):
        fit = estimate(x, calibration=path, band=band, sources=1)
        assert_allclose(fit.directions, [-75], atol=1)
    assert not estimate(x, calibration=path).warnings
    with pytest.raises(bd.InputError, match="known angles"):
        bd.calibrate(known, RING, sample_rate=RATE)
    with pytest.raises(bd.InputError, match="No gain and delay explain channel"):
        bd.calibrate(
            np.random.default_rng(0).normal(size=(6, RATE)), RING, angle=0, sample_rate=RATE
        )


def test_measured_talkers(third_party):
    x, rate = soundfile.read(third_party / "talkers" / "a180e20_a225e35_a270e50_150cm.wav")
    places = np.loadtxt(third_party / "talkers" / "positions_m.csv", delimiter=",", skiprows=1)
    fit = bd.estimate(x.T, bd.Array.in_metres(places), sample_rate=rate)
    assert len(fit.directions) == 3 and apart([180, 225, 270], fit.directions).min(axis=1).max() < 2


@pytest.mark.slow
@pytest.mark.parametrize("model", ["steady", "talkers"])
def test_a_fit_with_no_source_is_saved_and_drawn(model, tmp_path):
    x = np.random.default_rng(0).normal(size=(6, RATE // 2))
    fit = estimate(x * (1 if model == "steady" else np.tile(np.repeat([0.1, 1], 1000), 4)))
    assert not fit.directions.size and fit.explanations["signals"].startswith(model)
    fit.save(tmp_path / "fit.nc")
    assert bd.Fit.load(tmp_path / "fit.nc").to_dict() == fit.to_dict() and fit.plot()
