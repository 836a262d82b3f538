"""What each route to a calibration buys, on measured hardware and on full-wave arrays.

python benchmarks/calibration.py [--draws 20] [panel] [outlier] [ble] [blind] [touchstone]
"""

import argparse
import sys

import numpy as np
from common import THIRD_PARTY, available, missed, panel_lines, report, rms
from shapes import arc, errors, holds, wrapped

import bayesdoa as bd

LINE = bd.ULA(6, 0.58)


def recorded(vector, rng, snr_db=30):
    """Return 100 snapshots of one source with this response."""
    waves = rng.normal(size=(len(vector) + 1, 100, 2)) @ [1, 1j]
    return np.outer(vector, waves[0]) + 10 ** (-snr_db / 20) * rms(np.abs(vector)) * waves[1:]


def surveyed_lines(count, wrong=None):
    """Yield each line's table, which angles are known, and its calibration from them."""
    for index, (angles, response) in enumerate(panel_lines(48)):
        rng, response = np.random.default_rng(index), response.conj()
        known = np.isin(angles, np.linspace(-48, 48, count))
        labels = angles[known] + 20 * (np.arange(count) == wrong)
        recordings = [recorded(vector, rng) for vector in response.T[known]]
        yield angles, response, known, bd.calibrate(recordings, LINE, angle=labels), rng


def tested(angles, response, known, calibration, rng):
    """Return the error, whether the interval holds, and its width, at each other angle."""
    rows = []
    for truth, vector in zip(angles[~known], response.T[~known], strict=True):
        fit = bd.estimate(recorded(vector, rng), LINE, sources=1, calibration=calibration)
        rows.append([fit.directions[0] - truth, holds(fit, truth[None])[0], np.ptp(fit.interval())])
    return rows


def yardsticks(angles, response, known):
    """Return MUSIC's errors with broadside gains, interpolated gains and a least-squares matrix."""
    fine, ideal = np.arange(-52, 52, 0.02), LINE.steering(angles[known])
    gains = response[:, known] / ideal
    gains = np.unwrap(np.angle(gains * gains[:1].conj()))
    matrix, table = np.diag(response[:, angles == 0][:, 0]), response[:, known]
    for _ in range(200):  # Each column has a phase of its own. A small ridge keeps it solvable.
        target = table * np.exp(1j * np.angle((table.conj() * (matrix @ ideal)).sum(axis=0)))
        gram = ideal @ ideal.conj().T + 0.01 * np.eye(6)
        matrix = (target @ ideal.conj().T + 0.01 * matrix) @ np.linalg.inv(gram)
    manifolds = (
        response[:, angles == 0] * LINE.steering(fine),
        np.exp(1j * np.array([np.interp(fine, angles[known], g) for g in gains]))
        * LINE.steering(fine),
        matrix @ LINE.steering(fine),
    )
    match = (np.abs(response.T[~known].conj() @ m) / np.linalg.norm(m, axis=0) for m in manifolds)
    return np.array([fine[each.argmax(axis=1)] - angles[~known] for each in match])


def panel(draws):
    for count in (3, 5, 9, 17) if available("panel60ghz") else ():
        lines = list(surveyed_lines(count))
        error, held, width = np.concatenate([tested(*line) for line in lines]).T
        music, linear, matrix = map(rms, np.hstack([yardsticks(*line[:3]) for line in lines]))
        note = f"{rms(error):.2f}°; MUSIC {music:.2f}°, linear {linear:.2f}°, matrix {matrix:.2f}°"
        name, ends = f"panel60ghz, {count} known", (0.5, 0.88, 8, 0.5, 2) if count == 9 else None
        ratio, least, wide, low, high = ends or (np.inf, -np.inf, np.inf, -np.inf, np.inf)
        report(f"{name}: RMSE / MUSIC's", rms(error) / music, high=ratio, note=note)
        report(f"{name}: coverage", held.mean(), least)
        report(f"{name}: median width / RMSE", np.median(width) / rms(error), high=wide)
        expected = rms([line[3].expected_error for line in lines])
        report(f"{name}: predicted / RMSE", expected / rms(error), low, high)


def outlier(draws):
    if available("panel60ghz"):
        clean, named, ratios = (
            rms(np.concatenate([tested(*each) for each in surveyed_lines(9)])[:, 0]),
            [],
            [],
        )
        for wrong in range(9):
            lines = list(surveyed_lines(9, wrong))
            named += [
                [w.split(",")[0] for w in each[3].warnings] == [f"Recording {wrong}"]
                for each in lines
            ]
            ratios.append(rms(np.concatenate([tested(*each) for each in lines])[:, 0]) / clean)
        by_place = f"by place: {np.reshape(named, (9, -1)).mean(axis=1)}"
        report("one label 20° wrong: it alone is named", np.mean(named), 1, note=by_place)
        report(
            "one label 20° wrong: RMSE / that with none",
            rms(ratios),
            high=1.5,
            note=f"by place: {np.round(ratios, 2)}",
        )


def ble(draws):
    if not available("ble_panel"):
        return
    links = dict(np.load(THIRD_PARTY / "ble_panel" / "links.npz"))
    array, ys = bd.Array.in_metres(links["positions_m"], 2.44e9), [np.hstack(y) for y in links["y"]]
    truths, rows, expected = np.column_stack([links["azimuth_deg"], links["elevation_deg"]]), [], []
    for anchor in np.unique(links["anchor"]):
        own = links["anchor"] == anchor
        others = [y for y, is_own in zip(ys, own, strict=True) if not is_own]
        calibration = bd.calibrate(others, array, angle=truths[~own, 0], elevation=truths[~own, 1])
        expected.append(calibration.expected_error)
        for index in np.flatnonzero(own):
            options, truth = {"sources": 1, "elevation": (0, 90)}, truths[index]
            fit = bd.estimate(ys[index], array, calibration=calibration, **options)
            plain = bd.estimate(ys[index], array, method="bartlett", **options)
            low, high = fit.elevation_interval()[0]
            arcs = [arc((each.directions[0], each.elevations[0]), truth) for each in (fit, plain)]
            rows.append([*arcs, holds(fit, truth[:1])[0], low <= truth[1] <= high])
    ours, theirs, azimuth, elevation = np.array(rows).T
    note = f"{np.median(ours):.2f}°, RMS {rms(ours):.1f}°"
    report(
        "ble_panel: median / Bartlett's", np.median(ours) / np.median(theirs), high=0.75, note=note
    )
    report("ble_panel: coverage in azimuth", azimuth.mean(), 0.85)
    report("ble_panel: coverage in elevation", elevation.mean(), 0.85)
    report("ble_panel: predicted / RMSE", rms(expected) / rms(ours), 0.5, 2)


def blind(draws):
    """Each calibration has 30 frames of its own, and is tested on 100 new ones."""
    for name in ("ring5_d033", "ring5_d045", "ring8_d040", "scatter7"):
        rows = []
        for draw in range(draws):
            rng = np.random.default_rng(draw)
            scenes = [bd.dipole_scene(name, sources=1, seed=rng) for _ in range(130)]
            n, array = scenes[0].array.sensors, scenes[0].array
            gains = (10 ** (rng.normal(size=n) / 20) * np.exp(2j * np.pi * rng.random(n)))[:, None]
            calibration = bd.calibrate([gains * s.y for s in scenes[:30]], array, gains=True)
            fits = [
                bd.estimate(gains * s.y, array, sources=1, calibration=calibration)
                for s in scenes[30:]
            ]
            pairs = list(zip(fits, scenes[30:], strict=True))
            error = rms([wrapped(fit.directions - s.directions) for fit, s in pairs])
            held = np.mean([holds(fit, s.directions) for fit, s in pairs])
            rows.append([error, held, calibration.expected_error / error])
        error, held, ratio = np.array(rows).T
        report(
            f"{name}: calibrations with RMSE ≤ 0.2°",
            np.mean(error <= 0.2),
            0.95,
            note=f"RMSE {rms(error):.3f}°",
        )
        note = f"{np.mean((held >= 0.9) & (held <= 0.99)):.0%} of calibrations within 90–99%"
        report(f"{name}: coverage", held.mean(), 0.9, 0.99, note=note)
        report(
            f"{name}: predicted / RMSE",
            np.median(ratio),
            0.5,
            2,
            note=f"{ratio.min():.2f} to {ratio.max():.2f}",
        )


def error_on(scenes, **options):
    fits = [bd.estimate(s.y, s.array, sources=len(s.directions), **options) for s in scenes]
    return rms([errors(f.directions, s.directions)[0] for f, s in zip(fits, scenes, strict=True)])


def touchstone(draws):
    for name, suffix in (("ring5_d045", "s5p"), ("scatter7", "s7p")) if available("shapes") else ():
        for sources in (1, 2):
            scenes = [
                bd.dipole_scene(name, sources=sources, seed=seed) for seed in range(10 * draws)
            ]
            array = scenes[0].array
            known = bd.Calibration.from_touchstone(
                THIRD_PARTY / "shapes" / f"{name}.{suffix}", array, 433.92e6
            )

            label, goal = f"{name}, {sources} source(s)", name == "ring5_d045" and sources == 1
            report(
                f"{label}: MUSIC's RMSE with the file",
                error_on(scenes, method="music", calibration=known),
                high=0.15 if goal else np.inf,
            )
            ours = error_on(scenes, calibration=known)
            report(
                f"{label}: refined, with / without",
                ours / error_on(scenes),
                high=1,
                note=f"{ours:.3f}°",
            )


if __name__ == "__main__":
    parts = {each.__name__: each for each in (panel, outlier, ble, blind, touchstone)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--draws", type=int, default=20)
    args = parser.parse_args()
    for part in args.parts:
        parts[part](args.draws)
    sys.exit(bool(missed))
