import csv
import json

import numpy as np
import pytest
from captures import LINE, crowded, interferer, noise, received, signal, sweeping
from numpy.testing import assert_allclose

import bayesdoa as bd

Y = interferer(np.random.default_rng(1))


def test_a_band_hears_the_weak_signal_alone():
    fit = bd.estimate(Y, LINE, band=(97.5, 102.5), sample_rate=1000)
    assert_allclose(fit.directions, [20], atol=0.5)
    assert fit.powers == pytest.approx(0.1, rel=0.15)
    assert fit.to_dict()["band_hz"] == [97.5, 102.5] and "97.5 to 102.5 Hz" in str(fit)


def test_a_band_uses_its_own_wavelength():
    line = bd.Array.in_metres(LINE.positions * 299792458 / 1.01e8, 1e8)
    y = LINE.steering(50) * signal(rng := np.random.default_rng(0), 2**14, 0.25, 0.01)
    options = {"sample_rate": 4e6, "band": (0.98e6, 1.02e6), "method": "music"}
    fit = bd.estimate(y + 0.01 * noise(rng, 5, 2**14), line, **options)
    assert_allclose(fit.directions, [50], atol=0.02)  # The centre's wavelength would give 50.7°.


@pytest.mark.slow
def test_the_whole_capture_names_scan_only_if_a_narrow_signal_is_left():
    assert any("Use scan" in text for text in bd.estimate(Y, LINE, sources=1).warnings)
    assert not any("scan" in text for text in bd.estimate(Y, LINE, sources=2).warnings)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"band": (0, 1)}, "sample rate"),
        ({"band": (400, 600), "sample_rate": 1000}, "holds -500 to 500"),
        ({"band": (100, 50), "sample_rate": 1000}, "lower end first"),
        ({"band": 100, "sample_rate": 1000}, "two frequencies"),
        ({"band": (100, 200), "sample_rate": 1000, "dc": "remove"}, "no DC"),
    ],
)
def test_a_bad_band_is_refused(options, cause):
    with pytest.raises(bd.InputError, match=cause):
        bd.estimate(Y, LINE, **options)


def test_track_and_calibrate_take_a_band():
    options = {"band": (97.5, 102.5), "sample_rate": 1000}
    frames = list(bd.track(Y, LINE, frame=2**14, **options))
    assert [frame.time for frame in frames] == [0, 16.384]
    assert_allclose([frame.fit.directions for frame in frames], 20, atol=0.6)
    gains = np.exp(1j * np.array([0, 1, -2, 0.5, 3]))
    learnt = bd.calibrate(gains[:, None] * Y, LINE, angle=20, **options).gains
    assert_allclose(learnt / learnt[0], gains, atol=0.1)
    with pytest.raises(bd.InputError, match="not within"):
        bd.track(Y, LINE, frame=2**14, band=(0, 900), sample_rate=1000)


def test_a_scan_gives_each_signal_its_band_level_and_bearing():
    strong, weak = bd.scan(Y, LINE, sample_rate=1000)
    assert_allclose([*strong.band, *weak.band], [-325, -275, 97.5, 102.5], atol=7)
    for each, power in ((strong, 5.6**2), (weak, 0.1)):
        assert each.snr_db == pytest.approx(10 * np.log10(1000 * power / np.ptp(each.band)), abs=1)
    assert_allclose([strong.direction, weak.direction], [26, 20], atol=0.5)
    assert (weak.start, weak.duration) == (0, 32.768)


def test_a_burst_within_a_wide_signal_is_told_from_it():
    burst = 3 * signal(rng := np.random.default_rng(0), 2**16, 0.2, 0.01)
    burst[:20_000] = burst[40_000:] = 0
    y = LINE.steering([-30, 25]) @ [signal(rng, 2**16, 0.2, 0.2), burst]
    wide, narrow = bd.scan(received(rng, y), LINE, sample_rate=1)
    assert_allclose([wide.direction, narrow.direction], [-30, 25], atol=0.5)
    assert_allclose([narrow.start, narrow.duration], [20_000, 20_000], atol=2500)


@pytest.mark.parametrize("sensors", [2, 5, 12])
def test_a_receivers_own_noise_holds_no_signal(sensors):
    y = received(np.random.default_rng(sensors), np.zeros((sensors, 2**14)))
    assert repr(bd.scan(y, bd.ULA(sensors), sample_rate=1)) == "0 signals"


def test_an_iq_image_is_pointed_out():
    y = 10 * LINE.steering(20) * signal(rng := np.random.default_rng(0), 2**14, 0.2, 0.02)
    signals = bd.scan(y + 0.02 * y.conj() + noise(rng, 5, 2**14), LINE, sample_rate=1)
    assert "Signal 0 mirrors" in signals.warnings[0]


def test_the_command_prints_one_result_in_three_forms(tmp_path, command):
    np.save(path := tmp_path / "y.npy", Y)
    words = ("scan", path, "--spacing", 0.4, "--method", "music", "--start", 1000)
    assert "--sample-rate" in command(*words)[2]
    words += ("--sample-rate", 1000)
    listed = json.loads(command(*words, "--json")[1])["signals"]
    rows = list(csv.DictReader(command(*words, "--csv")[1].splitlines()))
    table = command(*words, "--plot", tmp_path / "scan.png")[1]
    assert len(listed) == 2 and (tmp_path / "scan.png").exists()
    for each, row in zip(listed, rows, strict=True):
        assert float(row["direction_deg"]) == each["direction_deg"] and each["start_s"] == 1
        assert f"{each['direction_deg']:.2f}°" in table


@pytest.mark.slow
def test_crowded_captures_give_their_signals():
    errors = []
    for seed in range(4):
        y, centres, directions = crowded(np.random.default_rng(100 + seed))
        signals = bd.scan(y, LINE, sample_rate=1)
        for centre, truth in zip(centres, directions, strict=True):
            errors += [
                min(abs(s.direction - truth) for s in signals if s.band[0] < centre < s.band[1])
            ]
    assert max(errors) < 3


def test_the_pieces_of_an_emitter_that_moves_are_said_to_be_one():
    signals = bd.scan(sweeping(np.random.default_rng(0)), LINE, sample_rate=1)
    (warning,) = signals.warnings
    assert len(signals) > 1 and warning.kind == "moving-source"
    assert f"Signals {', '.join(map(str, range(len(signals))))} " in warning
