import csv
import io
import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayesdoa as bd

RING = bd.UCA(5, 0.4)
Y = bd.simulate(RING, [40], coupling_db=None, snapshots=400).y


@pytest.fixture
def capture(tmp_path):
    np.save(tmp_path / "y.npy", Y)
    return tmp_path / "y.npy", "--ring", "--spacing", 0.4


@pytest.mark.parametrize(("flags", "bearing"), [((), 20), (("--anticlockwise",), 300)])
def test_estimate_and_track_add_bearings(capture, command, flags, bearing):
    result = json.loads(command("estimate", *capture, "--heading", 340, *flags, "--json")[1])
    assert_allclose([result["directions_deg"], result["bearings_deg"]], [[40], [bearing]], atol=0.3)
    low, high = result["bearing_intervals_deg"][0]
    assert low < result["bearings_deg"][0] < high
    assert high - low == pytest.approx(np.ptp(result["intervals_deg"]))
    text = command("estimate", *capture, "--heading", 340, *flags)[1]
    assert f"{result['bearings_deg'][0]:.3f}" in text

    out = command("track", *capture, "--heading", 340, *flags, "--frame", 100, "--mode", "smooth")[
        1
    ]
    rows = list(csv.DictReader(io.StringIO(out)))
    assert_allclose([float(row["bearing_deg"]) for row in rows], [bearing] * 4, atol=0.6)


def test_scan_adds_bearings(tmp_path, command):
    tone = RING.steering([40]) * np.exp(0.7j * np.arange(20_000))
    np.save(path := tmp_path / "y.npy", tone + bd.simulate(RING, [], snapshots=20_000).y)
    words = "scan", path, "--ring", "--spacing", 0.4, "--sample-rate", 1e6, "--heading", 100
    (row,) = csv.DictReader(io.StringIO(command(*words, "--csv")[1]))
    (signal,) = json.loads(command(*words, "--json")[1])["signals"]
    assert float(row["bearing_deg"]) == signal["bearing_deg"] == pytest.approx(140, abs=0.3)
    assert f"{signal['bearing_deg']:.2f}°" in command(*words)[1]


@pytest.mark.parametrize("array", [RING, bd.ULA(6)])
@pytest.mark.parametrize(("clockwise", "bearing"), [(True, 110), (False, 30)])
def test_the_dial_has_north_at_the_top_and_turns_clockwise(array, clockwise, bearing):
    fit = bd.estimate(bd.simulate(array, [40], coupling_db=None).y, array)
    ax = fit.plot(heading=70, clockwise=clockwise)
    ax.figure.draw_without_rendering()

    def on_the_page(angle):
        right, up = np.diff(ax.transData.transform([(angle, 0), (angle, 1)]), axis=0)[0]
        return (np.rad2deg(np.arctan2(right, up)) + 0.001) % 360

    ticks = {each.get_text(): on_the_page(each.get_position()[0]) for each in ax.get_xticklabels()}
    assert_allclose([ticks["N"], ticks["E"], ticks["210°"]], [0, 90, 210], atol=0.01)
    (marker,) = [line for line in ax.lines if line.get_label().startswith("estimate")]
    assert on_the_page(marker.get_xdata()[0]) == pytest.approx(bearing, abs=0.5)


@pytest.mark.parametrize("flags", [("--anticlockwise",), ("--heading", "nan")])
def test_a_heading_that_cannot_be_used_is_refused(capture, command, flags):
    status, _, error = command("estimate", *capture, *flags)
    assert status == 2 and "heading" in error
