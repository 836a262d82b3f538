"""Bands, scans and wideband fits: radio captures, talkers in rooms, and measured data.

python benchmarks/wideband.py [--draws 60] [band] [scan] [coupling] [rooms] [talkers] [sphere]
    [ble] [speed] [memory]
"""

import argparse
import json
import re
import subprocess
import sys
import tempfile
import timeit
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import soundfile
from arena_rooms import peer_map
from arena_scenes import apart
from captures import LINE, coupled_spectra, crowded, interferer, noise, received, signal
from common import THIRD_PARTY, available, missed, report, rms, seconds
from rooms import RATE, RING, heard, peer, responses
from shapes import arc, wrapped
from threadpoolctl import threadpool_limits

import bayesdoa as bd


def generators(draws):
    return map(np.random.default_rng, range(draws))


def band(draws):
    rows, length = [], 2**15
    for rng in generators(draws):
        one = bd.estimate(y := interferer(rng), LINE, band=(0.0975, 0.1025), sample_rate=1)
        both = [each.direction for each in bd.scan(y, LINE, sample_rate=1)]
        y = 10 ** (-15 / 20) * LINE.steering(20) * signal(rng, length, 0.1, 0)
        carrier = bd.estimate(y + noise(rng, 5, length), LINE, band=(0.099, 0.101), sample_rate=1)
        rows.append(
            [
                len(one.directions) == 1 and abs(one.directions[0] - 20) < 0.5,
                len(both) == 2 and np.allclose(both, [26, 20], rtol=0, atol=0.5),
                np.abs(carrier.directions - 20).min(initial=90),
            ]
        )
    one, both, errors = np.array(rows).T
    snr, rate = 10**-1.5 / 0.002, 2 * np.pi * 0.4 * np.cos(np.deg2rad(20))
    bound = np.rad2deg(np.sqrt(6 * (1 + 1 / (5 * snr)) / (0.002 * length * snr * 120)) / rate)
    report("interferer: its band gives one source within 0.5°", one.mean(), 0.95)
    report("interferer: scan gives both, and no more", both.mean(), 0.95)
    report("carrier at −15 dB: RMSE / bound", rms(errors) / bound, high=1.3)


def scan(draws):
    found, held, extra, quiet = [], [], 0, []
    for rng in generators(draws):
        y, centres, directions = crowded(rng)
        signals = bd.scan(y, LINE, sample_rate=1)
        for centre, truth in zip(centres, directions, strict=True):
            own = [s for s in signals if s.band[0] < centre < s.band[1]]
            own = [s for s in own if abs(s.direction - truth) < 5]
            found.append(bool(own))
            held += [s.interval[0] <= truth <= s.interval[1] for s in own[:1]]
        extra += len(signals) - sum(found[-5:])
        quiet.append(not bd.scan(received(rng, 0 * y), LINE, sample_rate=1))
    report("five signals: found", np.mean(found), 0.95, note=f"and {extra} rows too many")
    report("five signals: coverage", np.mean(held), 0.9, 0.99)
    report("noise: nothing found", np.mean(quiet), 0.95)


def coupling(draws):
    fits, truth = [bd.estimate(*coupled_spectra(rng)) for rng in generators(draws)], [-20, 25]
    right = [fit for fit in fits if len(fit.directions) == 2]
    report("coupling across a band: count right", len(right) / draws, 0.9)
    held = [(f.interval()[:, 0] <= truth) & (truth <= f.interval()[:, 1]) for f in right]
    note = f"RMSE {rms([fit.directions - truth for fit in right]):.3f}°"
    report("coupling across a band: coverage", np.mean(held), 0.9, note=note)


def measured_talkers():
    """Yield each recording, its rate, its array, and the azimuths that its name gives."""
    folder = THIRD_PARTY / "talkers"
    array = bd.Array.in_metres(np.loadtxt(folder / "positions_m.csv", delimiter=",", skiprows=1))
    for path in sorted(folder.glob("*.wav")):
        x, rate = soundfile.read(path)
        yield x.T, rate, array, np.array(re.findall(r"a(\d+)e", path.name), float)


def talkers(draws):
    if available("talkers"):
        right, errors, held = [], [], []
        for x, rate, array, truth in measured_talkers():
            fit = bd.estimate(x, array, sample_rate=rate)
            right.append(len(fit.directions) == len(truth))
            errors += [*(gaps := apart(truth, fit.directions)).min(axis=1)]
            low, high = fit.interval()[gaps.argmin(axis=1)].T
            held += [*((truth - low) % 360 <= high - low)]
        report("talkers: files with the right count", sum(right), 8, note=f"of {len(right)}")
        report("talkers: largest error (°)", max(errors), high=5, note=f"RMS {rms(errors):.2f}°")
        report("talkers: coverage", np.mean(held), 0.85)


def rooms(draws):
    for reverberation in (0.25, 0.6):
        rows = []
        for seed, rng in enumerate(generators(draws)):
            truths, room = responses(seed, reverberation)
            y, pair = heard(rng, room[:1]), heard(rng, room)
            hush = 10 ** (-25 / 20) * y.std() * rng.normal(size=(2, 6, RATE))
            fit, padded, two = (
                bd.estimate(each, RING, sample_rate=RATE)
                for each in (y, np.hstack([hush[0], y, hush[1]]), pair)
            )
            own = np.abs(off := wrapped(fit.directions - truths[0])).argmin()
            theirs = [peer(name, y).azimuth_recon[0] for name in ("SRP", "MUSIC", "NormMUSIC")]
            rows.append(
                [
                    off[own],
                    abs(off[own]) <= np.ptp(fit.interval()[own]) / 2,
                    len(off) == 1,
                    np.abs(wrapped(two.directions[:, None] - truths)).min(axis=0, initial=90).max()
                    < 5,
                    np.abs(wrapped(padded.directions - fit.directions[own])).min(),
                    *wrapped(np.rad2deg(theirs) - truths[0]),
                ]
            )
        ours, held, counted, both, moved, *theirs = np.array(rows).T
        name, theirs = f"room of {reverberation} s", np.round([*map(rms, theirs)], 2)
        note = f"{rms(ours):.2f}°; SRP, MUSIC and NormMUSIC {theirs}"
        report(f"{name}: RMSE / the best peer's", rms(ours) / min(theirs), high=0.8, note=note)
        report(f"{name}: coverage", held.mean(), 0.88, 0.99)
        report(f"{name}: count right", counted.mean(), 0.85)
        report(f"{name}: two sources within 5°", both.mean(), 0.9)
        note = f"median {np.median(moved):.2g}°"
        report(f"{name}: most that a quiet hiss moves it", moved.max(), high=0.05, note=note)


def sphere(draws):
    if available("sphere110"):
        folder = THIRD_PARTY / "sphere110"
        command = [sys.executable, "-m", "bayesdoa", "estimate", folder / "four_speakers.wav"]
        command += ["--positions-metres", folder / "positions_m.csv", "--speed", "346.8"]
        done = subprocess.run([*command, "--sources", "4", "--json"], check=True, stdout=-1)
        fit = json.loads(done.stdout)
        found = zip(fit["directions_deg"], fit["elevations_deg"], strict=True)
        off = [arc(each, (truth, 0)) for each, truth in zip(found, (-45, -15, 15, 45), strict=True)]
        report("sphere110: RMS error, elevation included", rms(off), high=2)


def ble(draws):
    if available("ble_panel"):
        links, rows = dict(np.load(THIRD_PARTY / "ble_panel" / "links.npz")), []
        array = bd.Array.in_metres(links["positions_m"], 2.44e9)
        names = ("y", "frequency_hz", "azimuth_deg", "elevation_deg")
        for y, hertz, *truth in zip(*(links[name] for name in names), strict=True):
            fits = (
                bd.estimate(bd.Spectra(y, each), array, sources=1, elevation=(0, 90))
                for each in (hertz, 2.44e9 + np.arange(len(y)), np.full(len(y), 2.44e9))
            )
            rows.append([arc((fit.directions[0], fit.elevations[0]), truth) for fit in fits])
        for name, average in (("median", np.median), ("RMS", rms)):
            own, *one = map(average, np.transpose(rows))
            note = f"{own:.2f}°; at one frequency, apart and pooled: {np.round(one, 2)}"
            report(f"ble_panel: {name}, own frequencies / one", own / one[1], high=1, note=note)


def speed(draws):
    def least(call):
        return min(timeit.repeat(call, number=1, repeat=3))

    y = heard(np.random.default_rng(0), responses(0, 0.25)[1][:1])
    ours, theirs = (
        least(lambda: bd.estimate(y, RING, sample_rate=RATE)),
        least(lambda: peer("SRP", y)),
    )
    report("a wideband fit / pyroomacoustics' SRP", ours / theirs, high=3, note=f"{ours:.2f} s")
    if not available("talkers"):
        return
    times = []
    with threadpool_limits(1):
        for x, rate, array, truth in measured_talkers():
            calls = (
                partial(bd.estimate, x[:, : 3 * rate], array, sample_rate=rate),
                partial(peer_map, "SRP", x[:, : 3 * rate], array.metres, len(truth)),
            )
            track = seconds(partial(list, bd.track(x, array, frame=rate // 2, sample_rate=rate)))
            times.append([*map(least, calls), track, x.shape[1] / rate])
    ours, theirs, tracking, length = np.mean(times, axis=0)
    note = f"{ours:.2f} s / {theirs:.2f} s"
    report(
        "3 s of four microphones / SRP over azimuth and elevation", ours / theirs, high=3, note=note
    )
    report("track in frames of 0.5 s: times real time", length / tracking, low=2)


def memory(draws):
    block, peaks = interferer(np.random.default_rng(0), 2**20).T.astype(np.complex64), []
    with tempfile.TemporaryDirectory() as folder:
        for blocks in (12, 39):  # 0.5 GB, and then 2.1 GB
            with (path := Path(folder) / "capture.cf32").open("ab") as file:
                file.writelines([block.tobytes()] * blocks)
            tracemalloc.start()
            bd.estimate(bd.load(path, sensors=5, spacing=0.4, sample_rate=1), band=(0.08, 0.12))
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
    note = f"{peaks[1] / 1e6:.0f} MB"
    report("a band: memory for 2 GB / for 0.5 GB", peaks[1] / peaks[0], high=1.25, note=note)


if __name__ == "__main__":
    parts = {
        part.__name__: part
        for part in (band, scan, coupling, rooms, talkers, sphere, ble, speed, memory)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--draws", type=int, default=60)
    args = parser.parse_args()
    for name in args.parts:
        parts[name](args.draws)
    sys.exit(bool(missed))
