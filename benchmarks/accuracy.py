"""Errors, interval coverage and source counts, with default settings, each beside its target.

    python benchmarks/accuracy.py [refined] [dfsmc] [calibration] [receivers] [--draws 200]

The recordings by other authors are read from the folder in BAYESDOA_DATA; see docs/accuracy.md.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import receivers as faulty
from common import THIRD_PARTY, available, missed, panel_lines, report, rms

import bayesdoa as bd

DIPOLES = ("n20_d050", "n12_d030", "n8_d050", "n8_d035", "n5_d040")
PANEL = bd.ULA(6, 0.58)
RECORDINGS = {
    "dipole9/sources_0_5.out": (0.287, (0, 5)),
    "dipole9/sources_m30_45.out": (0.287, (-30, 45)),
    "radar86/realData_demo.mat": (0.5, (0, 7)),
}

Scenes = list[bd.Scene]


def fits(scenes: Scenes, **options: Any) -> list[bd.Fit]:
    return [
        bd.estimate(s.y, s.array, **{"sources": len(s.directions), "sector": s.sector} | options)
        for s in scenes
    ]


def errors(scenes: Scenes, found: list[bd.Fit]) -> np.ndarray:
    """Return draws × sources. A source that was not resolved is charged the nearest direction."""
    return np.array(
        [
            f.directions - s.directions
            if len(f.directions) == len(s.directions)
            else np.abs(f.directions - s.directions[:, None]).min(axis=1)
            for s, f in zip(scenes, found, strict=True)
        ]
    )


def coverage(scenes: Scenes, found: list[bd.Fit]) -> float:
    ends, truth = (
        np.array([f.interval(0.95) for f in found]),
        np.array([s.directions for s in scenes]),
    )
    return float(np.mean((ends[..., 0] <= truth) & (truth <= ends[..., 1])))


def counted(scenes: Scenes) -> float:
    found = fits(scenes, sources=None)
    return np.mean(
        [len(f.directions) == len(s.directions) for s, f in zip(scenes, found, strict=True)]
    )


def bounds(scenes: Scenes) -> np.ndarray:
    known = ("source_covariance", "noise_variance", "coupling")
    bound = partial(bd.cramer_rao_bound, snapshots=100, unknown_lags=4)
    return np.array(
        [bound(s.array, s.directions, **{k: getattr(s, k) for k in known}) for s in scenes]
    )


def against_music(name: str, scenes: Scenes, high: float, **options: Any) -> list[bd.Fit]:
    found = fits(scenes, **options)
    ours = rms(errors(scenes, found))
    music = rms(errors(scenes, fits(scenes, method="music", **options)))
    report(f"{name}: RMSE / MUSIC's", ours / music, high=high, note=f"{ours:.4f}° / {music:.4f}°")
    return found


def random_directions(seed: int, **changes: Any) -> bd.Scene:
    rng = np.random.default_rng(seed)
    while np.diff(directions := np.sort(rng.uniform(-55, 55, 3))).min() < 8:
        pass
    return bd.paper_scene(seed=rng, directions=directions, **changes)


def recordings(method: str, tolerance: dict[str, float]) -> None:
    for name, (spacing, truth) in RECORDINGS.items():
        if available(name):
            found = bd.estimate(
                bd.load(THIRD_PARTY / name, spacing=spacing), sources=2, method=method
            )
            worst, high = np.abs(found.directions - truth).max(), tolerance.get(name, np.inf)
            report(
                f"{name}: worst error (°)", worst, high=high, note=str(found.directions.round(3))
            )


def refined(draw: Callable[..., Scenes]) -> None:
    scenes = draw(bd.paper_scene)
    found, note = fits(scenes), f"bound {rms(bounds(scenes)):.4f}°"
    report("paper, -8 dB: RMSE (°)", rms(errors(scenes, found)), high=0.020, note=note)
    report("paper, -8 dB: coverage", coverage(scenes, found), 0.9, 0.99)
    report("paper, -8 dB: count is right", counted(scenes), 0.95)
    cases = [("paper", bd.paper_scene, db) for db in (-5, -2)]
    for name, make, db in cases + [
        ("random directions", random_directions, db) for db in (-8, -5, -2)
    ]:
        scenes = draw(make, coupling_db=db)
        error = errors(scenes, fits(scenes))
        near = np.abs(error).max(axis=1) <= 1
        report(f"{name}, {db} dB: share off by over 1°", 1 - near.mean(), high=0.01)
        rest, bound = rms(error[near]), rms(bounds(scenes)[near])
        if name == "paper":
            report(
                f"{name}, {db} dB: RMSE of the rest (°)",
                rest,
                high=0.022,
                note=f"bound {bound:.4f}°",
            )
        else:
            report(f"{name}, {db} dB: RMSE of the rest / bound", rest / bound, high=1.3)
    scenes = draw(bd.paper_scene, snr_db=0)
    report(
        "paper, 0 dB SNR: RMSE / bound",
        rms(errors(scenes, fits(scenes))) / rms(bounds(scenes)),
        high=1.5,
    )

    for name in DIPOLES:
        scenes = draw(partial(bd.dipole_scene, name))
        found = against_music(name, scenes, 0.25)
        mirrored = [replace(s, y=s.y.conj(), directions=-s.directions[::-1]) for s in scenes]
        against_music(f"{name}, conjugated", mirrored, 0.25)
        report(f"{name}: coverage", coverage(scenes, found), 0.9, 0.99)
        report(f"{name}: count is right", counted(scenes), 0.95)
    recordings("refined", dict.fromkeys(RECORDINGS, 0.2))

    against_music("no coupling, paper's array", draw(bd.paper_scene, coupling_db=None), 1.15)
    against_music("no coupling, 5 sensors", draw(bd.simulate, bd.ULA(5, 0.4), [-20, 15]), 1.15)
    if available("panel60ghz"):
        tables = [(a, (values / values[:, a == 0]).conj()) for a, values in panel_lines()]

        def on_panel(seed: int) -> bd.Scene:
            table = tables[seed % 4]
            return bd.simulate(
                PANEL, table[0][seed // 4 % len(table[0])], response=table, seed=seed
            )

        scenes = draw(on_panel)
        report("panel60ghz: coverage", coverage(scenes, against_music("panel60ghz", scenes, 1.15)))
    report(
        "noise alone, 20 sensors: count is zero", counted(draw(bd.paper_scene, directions=[])), 0.95
    )
    report(
        "noise alone, 5 sensors: count is zero",
        counted(draw(bd.simulate, bd.ULA(5, 0.4), [])),
        0.95,
    )

    def pair(gap: float, coherent: bool, seed: int) -> bd.Scene:
        rng = np.random.default_rng(seed)
        correlation = coherent * np.exp(2j * np.pi * rng.random())
        directions = rng.uniform(-30, 15) + np.array([0, gap])
        return bd.paper_scene(
            seed=rng, directions=directions, signals="gaussian", correlation=correlation
        )

    for name, scenes in [
        ("coherent, 15°", draw(pair, 15, True)),
        ("independent, 2°", draw(pair, 2, False)),
    ]:
        within = np.abs(errors(scenes, fits(scenes))).max(axis=1) < 0.3
        report(f"two sources, {name} apart: both within 0.3°", within.mean(), 0.95)

    snr, ideal = 100.0, {"source_covariance": 100.0, "noise_variance": 1.0, "snapshots": 100}
    textbook = np.rad2deg(np.sqrt(6 * (1 + 1 / (20 * snr)) / (100 * 20 * 399 * snr)) / np.pi)
    ratio = bd.cramer_rao_bound(bd.ULA(20), 0, **ideal)[0] / textbook
    report(
        "bound / closed form, less 1",
        abs(ratio - 1),
        high=1e-9,
        note="autodiff: tests/studies/test_bound.py",
    )


def dfsmc(draw: Callable[..., Scenes]) -> None:
    for db, printed in ((-8, 0.092), (-5, 0.134)):
        scenes = draw(bd.paper_scene, coupling_db=db)[:100]
        for name, method, high in (
            ("dfsmc", bd.DFSMC(), printed),
            ("paper's preset", bd.DFSMC.paper(), np.inf),
        ):
            error = errors(scenes, fits(scenes, method=method))
            median = np.median(np.sqrt(np.mean(error**2, axis=1)))
            report(
                f"{name}, {db} dB: median e₁ (°)", median, high=high, note=f"RMSE {rms(error):.3f}°"
            )
    scenes = scenes[:20]
    plain = errors(scenes, fits(scenes, method="dfsmc"))
    for scale in (1e-9, 1e9):
        scaled = errors(scenes, fits([replace(s, y=scale * s.y) for s in scenes], method="dfsmc"))
        report(
            f"dfsmc, data × {scale:g}: largest move (°)", np.abs(scaled - plain).max(), high=1e-4
        )
    recordings("dfsmc", {"radar86/realData_demo.mat": 0.3})

    for name, changes in {"-2 dB": {"coupling_db": -2}, "no noise": {"snr_db": np.inf}}.items():
        scenes = draw(bd.paper_scene, **changes)[:30]
        error = errors(scenes, found := fits(scenes, method="dfsmc"))
        note = f"RMSE {rms(error):.3f}°"
        report(f"dfsmc, {name}: converged", np.mean([f.converged for f in found]), 0.95, note=note)
    lines = {name: partial(bd.dipole_scene, name) for name in DIPOLES}
    for name, make in {"paper": bd.paper_scene, **lines}.items():
        scenes = draw(make)[:100]
        found, sds = fits(scenes, method="dfsmc"), [f.direction_sd for f in fits(scenes)]
        off = np.abs(errors(scenes, found) / sds).max(axis=1) > 4
        warned = np.array([bool(f.warnings) for f in found])
        report(
            f"dfsmc, {name}: off by 4 of refined's sd, unwarned",
            np.mean(off & ~warned),
            high=0.049 if name in lines else np.inf,
            note=f"{off.mean():.0%} off, {warned.mean():.0%} warned",
        )


def calibration(draw: Callable[..., Scenes]) -> None:
    scenes = draw(bd.dipole_scene, "n5_d040")
    learnt: list[bd.Fit] = []
    # Each batch of new frames gets a calibration of its own, so that no lucky one decides.
    for batch, start in enumerate(range(0, len(scenes), 20)):
        training = [bd.dipole_scene("n5_d040", seed=10**6 + 30 * batch + i).y for i in range(30)]
        learnt += fits(
            scenes[start : start + 20], calibration=bd.calibrate(training, scenes[0].array)
        )
    afresh = rms(errors(scenes, fits(scenes)))
    report("n5_d040, coupling found afresh: RMSE (°)", afresh)
    report(
        "n5_d040, coupling learnt from 30 frames: RMSE (°)",
        rms(errors(scenes, learnt)),
        high=afresh,
    )
    report("n5_d040, coupling learnt from 30 frames: coverage", coverage(scenes, learnt))
    for name in DIPOLES:
        reference = bd.dipole_scene(name, directions=[20], snapshots=10**4, snr_db=30)
        gains = bd.calibrate(reference.y, reference.array, angle=20)
        label, scenes = f"{name}, gains over the air", draw(bd.dipole_scene, name)
        found = against_music(label, scenes, np.inf, calibration=gains)
        report(f"{label}: coverage", coverage(scenes, found))
    if available("panel60ghz"):
        lines = [panel_by_command(*line) for line in panel_lines()]
        note = "by line: " + ", ".join(f"{rms(line):.2f}" for line in lines)
        report("panel60ghz, calibrated by the command: RMSE (°)", rms(lines), high=2.5, note=note)


def panel_by_command(angles: np.ndarray, response: np.ndarray) -> np.ndarray:
    """Calibrate one line on its broadside response, and return the error at each angle."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.save(folder / "broadside.npy", response[:, angles == 0])
        np.save(folder / "all.npy", response)

        def command(*words: str) -> str:
            reading = ["--spacing", "0.58", "--sensors", "6", "--flip"]
            line = [sys.executable, "-m", "bayesdoa", *words, *reading]
            return subprocess.run(
                line, cwd=folder, check=True, capture_output=True, text=True
            ).stdout

        command("calibrate", "broadside.npy", "--angle", "0", "-o", "gains.json")
        options = ["--frame", "1", "--sources", "1", "--calibration", "gains.json", "--json"]
        rows = command("track", "all.npy", *options).splitlines()
    return np.array([json.loads(row)["directions_deg"][0] for row in rows]) - angles


def receivers(draw: Callable[..., Scenes]) -> None:
    seeds = draw(lambda seed: seed)  # These fits are slower, so they get a fifth of the draws.
    for part in faulty.PARTS.values():
        part(range(seeds[0], seeds[0] + max(len(seeds) // 5, 1)))


def main() -> None:
    parts = {part.__name__: part for part in (refined, dfsmc, calibration, receivers)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"from {', '.join(parts)}")
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0, help="the first draw's")
    args = parser.parse_args()

    def draw(make: Callable[..., bd.Scene], *arguments: Any, **changes: Any) -> Scenes:
        return [make(*arguments, seed=args.seed + i, **changes) for i in range(args.draws)]

    for name in args.parts or parts:
        print(f"\n{name}")
        parts[name](draw)
    sys.exit(f"Missed: {'; '.join(missed)}" if missed else 0)


if __name__ == "__main__":
    main()
