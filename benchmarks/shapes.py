"""Accuracy on rings, sparse lines, panels and measured tables.

python benchmarks/shapes.py [--draws 200] [dipoles] [bound] [sparse] [measured]
"""

import argparse
import sys

import numpy as np
from common import THIRD_PARTY, available, missed, report, rms

import bayesdoa as bd

SHAPES = ("ring5_d033", "ring5_d045", "ring8_d040", "nested6_d040", "scatter7")
PANEL = bd.Array([(x / 2, y / 2) for x in range(4) for y in range(4)])


def wrapped(degrees):
    return (np.asarray(degrees) + 180) % 360 - 180


def errors(found, truth):
    """Return each source's error against the nearest estimate, and which estimate that is."""
    gaps = wrapped(np.asarray(found if len(found) else [0.0]) - truth[:, None])
    nearest = np.abs(gaps).argmin(axis=1)
    return gaps[np.arange(len(truth)), nearest], nearest


def holds(fit, truth):
    if not len(fit.directions):
        return np.zeros(len(truth), bool)
    error, nearest = errors(fit.directions, truth)
    low, high = (fit.interval()[nearest] - fit.directions[nearest, None]).T
    return (low <= -error) & (-error <= high)


def unit(azimuth, elevation):
    az, el = np.deg2rad([azimuth, elevation])
    return np.array([np.cos(el) * np.cos(az), np.cos(el) * np.sin(az), np.sin(el)])


def arc(first, second):
    return np.rad2deg(np.arccos(np.clip(unit(*first) @ unit(*second), -1, 1)))


def dipoles(draws):
    """The count is not given to `refined`. MUSIC is told it."""
    for name in SHAPES:
        for sources, conjugated in ((2, False), (2, True), (1, False)):
            ours, music, held, right = [], [], [], []
            for seed in range(draws):
                scene = bd.dipole_scene(name, sources=sources, seed=seed)
                y, array = scene.y, scene.array
                if (
                    conjugated
                ):  # The other IQ convention, as of the array turned through its origin.
                    y, array = y.conj(), bd.Array(-array.positions)
                fit = bd.estimate(y, array)
                other = bd.estimate(y, array, sources=sources, method="music")
                ours.append(rms(errors(fit.directions, scene.directions)[0]))
                music.append(rms(errors(other.directions, scene.directions)[0]))
                held.append(holds(fit, scene.directions))
                right.append(len(fit.directions) == sources)
            label = f"{name}, {sources} source(s){', conjugated' * conjugated}"
            if sources == 2:
                ratio, note = np.median(ours) / np.median(music), f"{np.median(ours):.3f}°"
                report(f"{label}: median / MUSIC's", ratio, high=0.25, note=note)
                report(f"{label}: off by over 2°", np.mean(np.array(ours) > 2), high=0.02)
            else:
                report(f"{label}: RMSE", rms(ours), high=0.15 if "ring5" in name else np.inf)
                report(f"{label}: RMSE / MUSIC's", rms(ours) / rms(music), high=1.1)
            report(f"{label}: coverage", np.mean(held), 0.9, 0.99)
            report(f"{label}: count right", np.mean(right), 0.95)
    held = []
    for seed in range(draws):
        truth = 180 + np.random.default_rng(seed).uniform(-0.2, 0.2, 1)
        scene = bd.dipole_scene("ring5_d033", directions=truth, seed=seed)
        held.append(holds(bd.estimate(scene.y, scene.array), truth))
    report("ring5_d033, within 0.2° of the seam: coverage", np.mean(held), 0.9, 0.99)


def bound(draws):
    def least(scene):
        known = {"source_covariance": 1, "noise_variance": scene.noise_variance, "snapshots": 100}
        return bd.cramer_rao_bound(
            scene.array, scene.directions, elevations=scene.elevations, **known
        )[0]

    rng, scaled = np.random.default_rng(0), []
    for seed in range(draws):
        scene = bd.simulate(bd.UCA(5, 0.33), [rng.uniform(-180, 180)], seed=seed)
        fit = bd.estimate(scene.y, scene.array, sources=1)
        scaled.append(wrapped(fit.directions - scene.directions) / least(scene))
    report("uncoupled ring: RMSE / bound", rms(scaled), high=1.15)
    for elevation in (20, 45, 70, 88, 90):
        scaled, held = [], []
        for seed in range(draws):
            scene = bd.simulate(PANEL, [rng.uniform(-180, 180)], elevations=elevation, seed=seed)
            fit = bd.estimate(scene.y, PANEL, sources=1, elevation=(0, 90))
            low, high = fit.elevation_interval()[0]
            held.append([holds(fit, scene.directions)[0], low <= elevation <= high])
            error = [wrapped(fit.directions - scene.directions)[0], fit.elevations[0] - elevation]
            # At the zenith there is no azimuth, and the error in elevation is that of two arcs.
            scaled.append(error / least(scene) / (np.sqrt(2) if elevation == 90 else 1))
        for angle, name in list(enumerate(("azimuth", "elevation")))[elevation == 90 :]:
            note = f"coverage {np.mean(held, axis=0)[angle]:.2f}"
            ratio = rms(np.array(scaled)[:, angle])
            report(
                f"4 × 4 panel at {elevation}°: {name}'s RMSE / bound", ratio, high=1.15, note=note
            )


def sparse(draws):
    array = bd.Array([(0, n / 2) for n in (0, 1, 2, 3, 7, 11)])
    runs = {
        "refined": {"sources": 8},
        "refined, count not given": {},
        "coarray-music": {"sources": 8, "method": "coarray-music"},
    }
    found = {name: [] for name in runs}
    for seed in range(draws):
        truth = np.linspace(-56, 56, 8) + np.random.default_rng(seed).uniform(-3, 3, 8)
        y = bd.simulate(array, truth, snapshots=1000, snr_db=10, seed=seed).y
        for name, options in runs.items():
            if "sources" in options or seed < draws // 4:
                fit = bd.estimate(y, array, **options)
                found[name].append([*errors(fit.directions, truth)[0], len(fit.directions)])
    for name, rows in found.items():
        error, count = np.array(rows)[:, :8], np.array(rows)[:, 8]
        share = np.mean((np.abs(error).max(axis=1) < 1) & (count == 8))
        note = f"RMSE {rms(error):.3f}°, {len(rows)} draws"
        report(
            f"8 sources on 6: all within 1°, {name}", share, 0.9 * (name == "refined"), note=note
        )
    ours, theirs = (rms(np.array(found[name])[:, :8]) for name in ("refined", "coarray-music"))
    report("8 sources on 6: RMSE / coarray MUSIC's", ours / theirs, high=1)


def measured(draws):
    if available("ble_panel"):
        links = dict(np.load(THIRD_PARTY / "ble_panel" / "links.npz"))
        array, arcs = bd.Array.in_metres(links["positions_m"], 2.44e9), {}
        for y, *truth in zip(links["y"], links["azimuth_deg"], links["elevation_deg"], strict=True):
            for method in ("refined", "bartlett"):
                fit = bd.estimate(np.hstack(y), array, sources=1, method=method, elevation=(0, 90))
                arcs.setdefault(method, []).append(
                    arc((fit.directions[0], fit.elevations[0]), truth)
                )
        ours, theirs = map(np.median, arcs.values())
        report("ble_panel: median / Bartlett's", ours / theirs, high=1.1, note=f"{ours:.2f}°")
    if available("hf_pattern"):
        table = dict(np.load(THIRD_PARTY / "hf_pattern" / "pattern.npz"))
        response, angles = table["response"], table["angles_deg"]
        array, rng, error = (
            bd.Array.measured(response[:, ::5], angles[::5]),
            np.random.default_rng(0),
            [],
        )
        for column in np.flatnonzero(np.arange(len(angles)) % 5):
            waves = rng.normal(size=(4, 1000)) + 1j * rng.normal(size=(4, 1000))
            vector = response[:, [column]] / rms(np.abs(response[:, column]))
            fit = bd.estimate(vector * waves[0] + 0.03 * waves[1:], array, sources=1)
            error.append(fit.directions[0] - angles[column])
        report("hf_pattern: RMSE between every fifth angle", rms(error), high=1)


if __name__ == "__main__":
    parts = {each.__name__: each for each in (dipoles, bound, sparse, measured)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--draws", type=int, default=200)
    args = parser.parse_args()
    for part in args.parts:
        parts[part](args.draws)
    sys.exit(bool(missed))
