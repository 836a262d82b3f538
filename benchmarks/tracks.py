"""The filter and the smoother, against single frames and against a Kalman filter on their bearings.

    python benchmarks/tracks.py [one] [three] [noise] [talkers] [--runs 20] [--first 0]

In its first frames a filter knows little more than a single frame does, so errors are given with
those and without.
"""

import itertools

import numpy as np
from common import report, rms, run_parts
from scipy.optimize import linear_sum_assignment
from scipy.signal import fftconvolve

import bayesdoa as bd

RING, SNAPSHOTS, FRAMES = bd.UCA(5, 0.4), 50, 200
SETTLED = 10  # frames
QUARTER_BEAM = 15.0  # degrees
MODES = ("frames", "filter", "smooth")


def wrapped(degrees):
    return (np.asarray(degrees) + 180) % 360 - 180


def white(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [0.5**0.5, 0.5**0.5 * 1j]


def frames_of(rng, paths, snr_db, gains=1.0):
    """``paths`` is frames × sources, with NaN where a source is not there."""
    frames = []
    for row in paths:
        waves = gains * RING.steering(row[np.isfinite(row)])
        signals = 10 ** (snr_db / 20) * white(rng, waves.shape[1], SNAPSHOTS)
        frames.append(waves @ signals + white(rng, RING.sensors, SNAPSHOTS))
    return frames


def turning(seed, snr_db, has_gain_errors=False):
    """One source, which turns at up to 1° a frame and slowly changes that rate."""
    rng = np.random.default_rng(seed)
    rates = rng.uniform(-1, 1) + np.cumsum(rng.normal(0, 0.04, FRAMES))
    path = rng.uniform(-180, 180) + np.cumsum(rates)
    errors = rng.normal(size=(5, 2)) @ [[np.log(10) * 1.5 / 20], [1j * np.deg2rad(8)]]
    return path, frames_of(rng, path[:, None], snr_db, np.exp(errors * has_gain_errors))


def kalman(bearings, change, error, gate):
    """Filter runs × frames at a steady rate. After five rejected bearings it starts afresh."""
    move, first = np.array([[1.0, 1], [0, 1]]), np.diag([error**2, 1.0])
    states, covariances = np.outer(bearings[:, 0], [1, 0]), np.tile(first, (len(bearings), 1, 1))
    rejected, found = np.zeros(len(bearings)), [bearings[:, 0]]
    for seen in bearings.T[1:]:
        states = states @ move.T
        covariances = move @ covariances @ move.T + change**2 * np.array([[1 / 3, 0.5], [0.5, 1]])
        gaps, variances = wrapped(seen - states[:, 0]), covariances[:, 0, 0] + error**2
        is_used = gaps**2 < gate**2 * variances
        gains = is_used[:, None] * covariances[:, 0] / variances[:, None]
        states, covariances = (
            states + gains * gaps[:, None],
            covariances - gains[..., None] * covariances[:, :1],
        )
        rejected = (rejected + 1) * ~is_used
        states[rejected == 5], covariances[rejected == 5] = (
            np.outer(seen, [1, 0])[rejected == 5],
            first,
        )
        rejected %= 5
        found.append(states[:, 0])
    return np.transpose(found)


def best_kalman(bearings, paths, first):
    """Return its RMSE, with the settings that suit these very runs best."""
    settings = itertools.product(np.geomspace(0.01, 2, 12), np.geomspace(1, 60, 9), (2, 3, 1e3))
    return min(rms(wrapped(kalman(bearings, *each) - paths)[:, first:]) for each in settings)


def one(seeds):
    for snr_db, has_gain_errors in itertools.product((-12, 0), (False, True)):
        name = f"{snr_db} dB{', gain errors' * has_gain_errors}"
        paths, runs = zip(*(turning(seed, snr_db, has_gain_errors) for seed in seeds), strict=True)
        bearings, covered = {}, {}
        for mode in MODES:
            fits = [[f.fit for f in bd.track(ys, RING, sources=1, mode=mode)] for ys in runs]
            bearings[mode] = np.array([[fit.directions[0] for fit in run] for run in fits])
            ends = np.array([[fit.interval()[0] for fit in run] for run in fits])
            covered[mode] = np.mean((paths - ends[..., 0]) % 360 <= np.ptp(ends, axis=2))
        for first in (0, SETTLED):
            errors = {mode: rms(wrapped(bearings[mode] - paths)[:, first:]) for mode in MODES}
            errors["Kalman"] = best_kalman(bearings["frames"], np.array(paths), first)
            listed = ", ".join(f"{key} {value:.2f}°" for key, value in errors.items())
            print(f"{name}, from frame {first}: RMSE of {listed}")
            most = {"frames": 0.2, "Kalman": 0.5} if snr_db < 0 else {"Kalman": 1}
            for rival, high in {} if has_gain_errors else most.items():
                report(f"  the filter's over {rival}", errors["filter"] / errors[rival], high=high)
        if not has_gain_errors:
            report(
                "  the smoother's over the filter's", errors["smooth"] / errors["filter"], high=1
            )
        for mode in MODES[1:]:
            report(f"  coverage of {mode}", covered[mode], 0.88, 0.99)


def crossing(seed):
    """Three sources that come and go at their own times. The first two cross."""
    rng, time = np.random.default_rng(seed), np.arange(FRAMES)[:, None]
    rates = rng.uniform(0.5, 1.2, 3) * [1, -1, rng.choice([-1, 1])]
    meeting = rng.uniform(-180, 180) + np.array([0, 0, rng.uniform(90, 270)])
    paths = meeting + rates * (time - rng.uniform(85, 115))
    is_there = (time >= rng.integers([0, 20, 40], [10, 50, 90])) & (
        time < rng.integers(140, 220, 3)
    )
    paths = np.where(is_there, paths, np.nan)
    return paths, frames_of(rng, paths, -8)


def loss(found, truth):
    """The arena's: an error of a quarter of a beam costs 1, as does a source missed or invented."""
    truth = truth[np.isfinite(truth)]
    costs = np.minimum(np.abs(wrapped(found[:, None] - truth)) / QUARTER_BEAM, 2)
    return costs[linear_sum_assignment(costs)].sum() + abs(len(found) - len(truth))


def three(seeds):
    losses = {mode: [] for mode in MODES}
    for (paths, ys), mode in itertools.product(map(crossing, seeds), MODES):
        frames = bd.track(ys, RING, mode=mode)
        losses[mode] += [loss(f.fit.directions, row) for f, row in zip(frames, paths, strict=True)]
    for mode in MODES[1:]:
        ratio, note = (
            np.mean(losses[mode]) / np.mean(losses["frames"]),
            f"{np.mean(losses[mode]):.2f}",
        )
        report(f"three sources at −8 dB: loss of {mode} over frames'", ratio, high=0.5, note=note)


def noise(seeds):
    runs = [white(np.random.default_rng(seed), FRAMES, RING.sensors, SNAPSHOTS) for seed in seeds]
    for mode in MODES[1:]:
        shown = [bool(frame.tracks) for ys in runs for frame in bd.track(ys, RING, mode=mode)]
        report(f"noise alone: frames in which {mode} shows a track", np.mean(shown), high=0.01)


def conversation(seed, turns=4):
    """Two talkers take turns of 2 s, in a room whose echoes last 0.3 to 0.6 s."""
    import rooms

    rng = np.random.default_rng(seed)
    azimuths, responses = rooms.responses(seed, rng.uniform(0.3, 0.6))
    voices = np.zeros((2, turns, 2 * rooms.RATE))
    for turn in range(turns):
        voices[turn % 2, turn] = rooms.speech_like(rng)
    y = fftconvolve(responses, voices.reshape(2, 1, -1), axes=2).sum(axis=0)[:, : voices[0].size]
    y += y.std() * 10 ** (-25 / 20) * rng.normal(size=y.shape)
    return np.repeat(azimuths[np.arange(turns) % 2], 8), y


def talkers(seeds):
    import rooms

    scenes = [conversation(seed) for seed in seeds]
    for mode in MODES:
        found, false, stale = [], [], []
        for truth, y in scenes:
            options = {"sample_rate": rooms.RATE, "frame": rooms.RATE // 4, "mode": mode}
            for frame in bd.track(y, rooms.RING, **options):
                # The last talker's sound is still on its way, and echoing, when the next begins.
                heard = truth[[frame.index, max(frame.index - 1, 0)]]
                is_near = np.abs(wrapped(frame.fit.directions[:, None] - heard)) < QUARTER_BEAM
                found.append(is_near[:, 0].any())
                false.append(not is_near.any(axis=1).all())
                stale.append(not is_near[:, 0].all())
        note = (
            f"{np.mean(stale):.1%} with a talker who has just stopped; found {np.mean(found):.0%}"
        )
        high = np.inf if mode == "frames" else 0.02
        report(f"talkers, {mode}: frames with a false source", np.mean(false), high=high, note=note)


if __name__ == "__main__":
    run_parts(__doc__, [one, three, noise, talkers], runs=20)
