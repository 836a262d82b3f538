import csv
import io
import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayesdoa as bd

ARRAY = bd.ULA(8)
PATH = [-20, -15, None, -5, 0]  # The source is silent in one frame.
FRAMES = [bd.simulate(ARRAY, [] if a is None else [a], seed=i).y for i, a in enumerate(PATH)]
FRAMES[3] = FRAMES[3] * np.nan
Y = np.hstack(FRAMES)


@pytest.mark.parametrize(
    ("y", "options"), [(Y, {"frame": 100}), (FRAMES, {}), (np.stack(FRAMES), {})]
)
def test_a_bad_frame_does_not_stop_the_rest(y, options):
    frames = list(bd.track(y, ARRAY, **options))
    assert [frame.index for frame in frames if frame.error] == [3]
    assert "NaN" in frames[3].error
    found = np.concatenate([frame.fit.directions for frame in frames if frame.fit])
    assert_allclose(found, [-20, -15, 0], atol=0.2)
    assert len(bd.plot_track(frames).lines[0].get_xdata()) == 3


def test_frames_overlap_and_what_is_left_over_is_said():
    frames = list(bd.track(Y[:, :230], ARRAY, frame=100, hop=50, method="music", sources=1))
    assert [frame.start for frame in frames] == [0, 50, 100]
    assert "last 30 sample" in frames[0].warnings[0]


def test_frames_are_read_only_as_they_are_asked_for():
    source = iter(FRAMES)
    next(bd.track(source, ARRAY))
    assert len(list(source)) == 4


@pytest.mark.parametrize(
    ("y", "options", "cause"),
    [
        (Y, {}, "length of a frame"),
        (Y, {"frame": 501}, "longer than the data"),
        (Y[:5], {"frame": 100}, "5 channels"),
        (Y, {"frame": 100, "sources": 8}, "too many"),
        (Y, {"frame": 100, "calibration": bd.Calibration(bd.ULA(5))}, "calibration is for"),
        (FRAMES, {"frame": 100}, "in frames already"),
    ],
)
def test_bad_options_raise_at_once(y, options, cause):
    with pytest.raises(bd.InputError, match=cause):
        bd.track(y, ARRAY, **options)


def test_the_command_streams_csv_and_json_lines(tmp_path, command):
    np.save(tmp_path / "y.npy", Y)
    track = ("track", tmp_path / "y.npy", "--spacing", 0.5, "--frame", 100, "--sample-rate", 1000)
    status, out, error = command(*track, "--plot", tmp_path / "track.png")
    rows = list(csv.DictReader(io.StringIO(out)))
    assert status == 0
    assert [row["time_s"] for row in rows] == ["0.0", "0.1", "0.2", "0.3", "0.4"]
    assert (
        float(rows[1]["low95_deg"]) < float(rows[1]["direction_deg"]) < float(rows[1]["high95_deg"])
    )
    assert (rows[2]["direction_deg"], rows[2]["error"]) == ("", "")
    assert "NaN" in rows[3]["error"]
    assert "frame 3 is bad" in error
    assert (tmp_path / "track.png").read_bytes()[1:4] == b"PNG"

    records = [json.loads(line) for line in command(*track, "--json")[1].splitlines()]
    assert records[1]["directions_deg"] == pytest.approx(
        [float(rows[1]["direction_deg"])], abs=1e-5
    )
    assert (records[2]["directions_deg"], records[3]["directions_deg"]) == ([], None)
    assert command(*track, "--start", 300, "--stop", 400)[0] == 2
