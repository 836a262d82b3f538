from dataclasses import replace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import bayesdoa as bd
from bayesdoa._track.identity import Tracker

RING = bd.UCA(5, 0.4)
FIT = bd.estimate(bd.simulate(RING, [0], coupling_db=None).y, RING, method="music")


def tracks(frames):
    tracker = Tracker()
    fits = (replace(FIT, directions=(np.array(each) + 180.0) % 360 - 180) for each in frames)
    return [tracker.follow(time, fit) for time, fit in enumerate(fits)]


@given(middle=st.floats(-180, 180), speed=st.floats(0.5, 4), seed=st.integers(0, 99))
def test_sources_that_merge_as_they_cross_keep_their_tracks(middle, speed, seed):
    rng = np.random.default_rng(seed)
    frames = [
        middle + np.array([off, -off] if abs(off) > 4 else [0]) + 0.2 * rng.normal()
        for off in speed * np.arange(-25, 26)
    ]
    assert {each for each in tracks(frames) if len(each) == 2} == {(0, 1)}


def test_a_track_outlasts_a_gap_and_the_seam_but_not_a_jump():
    frames = [[160 + 2 * n] * (not 8 < n < 25) for n in range(30)]
    assert [each for each in tracks([*frames, [20]]) if each] == [(0,)] * 14 + [(1,)]


def test_a_false_alarm_gets_a_number_of_its_own():
    assert tracks([[10]] * 5 + [[6, 10]] + [[10]] * 2)[4:] == [(0,), (1, 0), (0,), (0,)]


def test_the_command_has_a_column_for_the_track(tmp_path, command):
    line, paths = bd.ULA(8), [[off, -off] for off in np.linspace(-30, 30, 30)]
    frames = [
        bd.simulate(line, p, coupling_db=None, signals="gaussian", seed=n).y
        for n, p in enumerate(paths)
    ]
    np.save(path := tmp_path / "y.npy", np.hstack(frames))
    out = command("track", path, "--spacing", 0.5, "--frame", 100, "--method", "music")[1]
    header, *rows = (row.split(",") for row in out.splitlines())
    assert header[-1] == "track"
    assert [(row[3], row[-1]) for row in rows[:2] + rows[-2:]] == [
        ("0", "0"),
        ("1", "1"),
        ("0", "1"),
        ("1", "0"),
    ]
