import numpy as np
import pytest
from numpy.testing import assert_allclose
from tracks import RING, frames_of, white, wrapped

import bayesdoa as bd


def directions(frames):
    return np.array([f.fit.directions[0] if f.tracks else np.nan for f in frames])


def rms(errors):
    return np.sqrt(np.mean(wrapped(errors) ** 2))


def test_a_faint_source_is_followed_across_the_seam_and_through_bad_frames():
    path = 150 + 0.8 * np.arange(80)
    ys = frames_of(np.random.default_rng(0), path[:, None], -10)
    ys[50:54] = [np.nan * ys[0]] * 4
    runs = {m: list(bd.track(ys, RING, mode=m, sources=1)) for m in ("frames", "filter", "smooth")}
    errors = {m: rms(np.delete(directions(f) - path, range(50, 54))[10:]) for m, f in runs.items()}
    assert errors["smooth"] < errors["filter"] < errors["frames"] / 3
    assert {frame.tracks for frame in runs["smooth"]} == {(0,), ()}
    assert [frame.index for frame in runs["filter"] if frame.error] == [50, 51, 52, 53]


def test_a_still_source_is_known_better_than_from_one_frame_and_no_better_than_from_all():
    ys = frames_of(np.random.default_rng(1), np.full((25, 1), 70.0), 5)
    whole = bd.estimate(np.hstack(ys), RING, model=bd.Priors(coupling=bd.Uncoupled()), sources=1)
    last = list(bd.track(ys, RING, mode="filter", turn_rate=0))[-1].fit
    assert last.directions == pytest.approx(whole.directions, abs=1.5 * whole.direction_sd[0])
    assert whole.direction_sd < last.direction_sd < bd.estimate(ys[0], RING).direction_sd


def test_a_source_appears_and_vanishes_with_its_probability():
    path = np.where((np.arange(70) >= 20) & (np.arange(70) < 45), -60.0, np.nan)
    ys = frames_of(np.random.default_rng(2), path[:, None], -5)
    frames = list(bd.track(ys, RING, mode="smooth"))
    assert np.sum([bool(frame.tracks) for frame in frames] != np.isfinite(path)) <= 2
    assert frames[30].fit.probabilities[0] > 0.99 and frames[5].fit.count_probabilities[0] > 0.95


def test_noise_starts_no_track():
    ys = white(np.random.default_rng(3), 100, RING.sensors, 50)
    assert not any(frame.tracks for frame in bd.track(ys, RING, mode="filter"))


@pytest.mark.parametrize("sources", [None, 2])
def test_two_sources_cross_on_a_coupled_line_and_keep_their_numbers(sources):
    line, paths = bd.ULA(8), np.linspace([-25, 20], [25, -20], 30)
    ys = [bd.simulate(line, own, coupling_db=-15, seed=n).y for n, own in enumerate(paths)]
    frames = list(bd.track(ys, line, mode="filter", sources=sources))
    assert frames[2].tracks == frames[-1].tracks[::-1] and len(frames[-1].tracks) == 2
    assert_allclose(frames[-1].fit.directions, [-20, 25], atol=1)


@pytest.mark.slow
def test_a_source_is_followed_past_the_zenith():
    panel, rng = (
        bd.Array([(x / 2, y / 2) for x in range(3) for y in range(3)]),
        np.random.default_rng(4),
    )
    towards = np.linspace([-0.5, 0.03, 1], [0.5, 0.03, 1], 40)
    towards /= np.linalg.norm(towards, axis=1, keepdims=True)
    waves = np.exp(2j * np.pi * towards @ panel.positions.T)[..., None]
    ys = 0.5 * waves * white(rng, 40, 1, 50) + white(rng, 40, 9, 50)
    frames = list(bd.track(ys, panel, mode="smooth", elevation=(0, 90)))
    found = [panel.steering(f.fit.directions, f.fit.elevations) for f in frames]
    assert np.abs(np.angle(np.divide(found, waves)[:, [1, 3]])).max() < np.pi * np.deg2rad(2.5)
    assert {frame.tracks for frame in frames} == {(0,)}


def test_a_calibration_is_used_and_a_tracked_fit_saves_and_plots(tmp_path):
    gains = np.exp(1j * np.arange(5.0) ** 2)
    ys = frames_of(np.random.default_rng(5), np.full((30, 1), 100.0), -8, gains[:, None])
    frames = list(bd.track(ys, RING, mode="filter", calibration=bd.Calibration(RING, gains)))
    fit = frames[-1].fit
    assert fit.directions == pytest.approx([100], abs=4)
    fit.save(tmp_path / "fit.nc")
    assert bd.Fit.load(tmp_path / "fit.nc").to_dict() == fit.to_dict()
    assert fit.plot().get_title("left").startswith("filter: 1 source")

    band, likelihood = bd.plot_track(frames, heading=10).collections
    assert_allclose(
        band.get_paths()[len(band.get_paths()) // 3 - 1].get_extents().intervaly,
        fit.interval()[0] + 10,
    )
    assert likelihood.get_array().sum(axis=1).argmax() == pytest.approx(110, abs=4)


def test_overlapping_frames_are_not_counted_twice():
    y = np.hstack(frames_of(np.random.default_rng(6), np.full((16, 1), 20.0), 0))
    sds = [
        list(bd.track(y, RING, frame=100, hop=hop, mode="filter", turn_rate=0))[-1].fit.direction_sd
        for hop in (100, 25)
    ]
    assert sds[1] == pytest.approx(sds[0], rel=0.25)


def test_the_filter_reads_no_frame_ahead():
    source = iter(white(np.random.default_rng(0), 5, RING.sensors, 50))
    next(bd.track(source, RING, mode="filter"))
    assert len(list(source)) == 4


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"mode": "kalman"}, "no mode"),
        ({"turn_rate": 1}, "no use for a turn rate"),
        ({"mode": "filter", "turn_rate": -1}, "from 0 to 45"),
        ({"mode": "smooth", "method": "music"}, "posterior"),
    ],
)
def test_bad_options_raise_at_once(options, cause):
    with pytest.raises(bd.InputError, match=cause):
        bd.track([], RING, **options)


def test_a_stream_cannot_be_smoothed(command):
    status, _, error = command("track", "-", "--mode", "smooth")
    assert status == 2 and "--mode filter" in error
