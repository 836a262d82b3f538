"""Counts, intervals, errors and warnings on the faults of real receivers, beside their targets.

    python benchmarks/receivers.py [first] [second] [noise] [patterns] [warnings] [--draws 40]

`accuracy.py receivers` runs them all. The method was developed on the first set of scenes. The
second has other sizes, spacings and levels, to show that it carries over.
"""

import argparse
import sys
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from common import available, missed, panel_lines, report, rms

import bayesdoa as bd


class Case(NamedTuple):
    sensors: int
    spacing: float
    sources: int
    snapshots: int
    snr_db: float  # of all the sources together, at one sensor
    faults: Any = None

    def draw(self, seed: int) -> bd.Scene:
        """Each source lies in a part of ±50° of its own, at least 10° from the next part."""
        rng = np.random.default_rng(seed)
        edges = np.linspace(-60, 60, self.sources + 1)
        directions = rng.uniform(edges[:-1] + 10, edges[1:] - 10)
        options = {"snapshots": self.snapshots, "snr_db": self.snr_db, "faults": self.faults}
        if self.snapshots == 1:  # radar targets of one size, with any phases
            waves = bd.ULA(self.sensors, self.spacing).steering(directions)
            y = waves @ np.exp(2j * np.pi * rng.random((self.sources, 1)))
            scene = bd.simulate(bd.ULA(self.sensors, self.spacing), [], snapshots=1, seed=rng)
            y = scene.y + y * 10 ** (self.snr_db / 20) / self.sources**0.5
            return bd.Scene(**vars(scene) | {"y": y, "directions": directions})
        return bd.simulate(bd.ULA(self.sensors, self.spacing), directions, seed=rng, **options)


FIRST = {
    "unequal_noise": Case(8, 0.5, 2, 4000, 3, "unequal_noise"),
    "quiet_channel": Case(4, 0.5, 0, 32768, 0, {"quiet_channel": 23, "unequal_noise": 0.5}),
    "correlated_noise": Case(8, 0.5, 2, 200, 5, "correlated_noise"),
    "oversampled": Case(8, 0.5, 2, 2000, 20, "oversampled"),
    "impulsive": Case(16, 0.5, 2, 200, 12, "impulsive"),
    "scattered": Case(8, 0.5, 2, 200, 20, "scattered"),
    "wandering_gains": Case(4, 0.407, 1, 555, 24, ["gain_errors", "wandering_gains"]),
    "dc": Case(5, 0.4, 1, 8192, 0, {"dc": -3}),
    "dc_two_sensors": Case(2, 0.5, 1, 4096, 10, {"channel_dc": 10}),
    "iq_image": Case(8, 0.5, 1, 1000, 30, "iq_image"),
    "weak": Case(5, 0.4, 1, 65536, -15),
    "burst": Case(5, 0.4, 1, 65536, 10, "burst"),
    "one_snapshot": Case(8, 0.5, 3, 1, 25),
}
SECOND = {
    "unequal_noise": Case(6, 0.45, 1, 20000, -3, {"unequal_noise": 5}),
    "quiet_channel": Case(6, 0.35, 0, 5000, 0, {"quiet_channel": 12}),
    "correlated_noise": Case(12, 0.4, 3, 1000, 2, {"correlated_noise": 0.7}),
    "oversampled": Case(5, 0.45, 1, 20000, 8, {"oversampled": 100}),
    "impulsive": Case(6, 0.4, 2, 1000, 10, {"impulsive": 1.7}),
    "scattered": Case(12, 0.45, 1, 500, 15, {"scattered": 3}),
    "wandering_gains": Case(6, 0.5, 2, 1500, 20, {"gain_errors": 1, "wandering_gains": 1}),
    "dc": Case(8, 0.5, 2, 2000, 5, {"dc": 8}),
    "dc_two_sensors": Case(2, 0.35, 1, 1000, 15, {"channel_dc": 12}),
    "iq_image": Case(5, 0.4, 2, 8000, 25, {"iq_image": 22}),
    "weak": Case(8, 0.45, 1, 200000, -21),
    "burst": Case(4, 0.5, 1, 200000, 6, {"burst": 0.002}),
    "one_snapshot": Case(12, 0.45, 3, 1, 22),
}
NOISES = {
    "white": None,
    "unequal": "unequal_noise",
    "correlated": "correlated_noise",
    "filtered": {"oversampled": 8},
    "impulsive": "impulsive",
}


def errors(scenes: list[bd.Scene], fits: Iterable[bd.Fit]) -> list[float]:
    """Return each source's distance to the nearest direction that was given."""
    pairs = zip(scenes, fits, strict=True)
    return [np.abs(f.directions - true).min() for s, f in pairs for true in s.directions]


def over_music(scenes: list[bd.Scene]) -> tuple[float, str]:
    """Return the RMSE with the count given, over that of MUSIC on the raw covariance."""

    def rmse(**options: Any) -> float:
        fits = (bd.estimate(s.y, s.array, sources=len(s.directions), **options) for s in scenes)
        return rms(errors(scenes, fits))

    ours, music = rmse(), rmse(method="music", dc="keep")
    return ours / music, f"{ours:.3f}° / {music:.3f}°"


def score(cases: dict[str, Case], seeds: range) -> None:
    for name, case in cases.items():
        scenes = [case.draw(seed) for seed in seeds]
        fits = [bd.estimate(scene.y, scene.array) for scene in scenes]
        right = [
            (s, f) for s, f in zip(scenes, fits, strict=True) if len(f.directions) == case.sources
        ]
        hard = name in ("scattered", "one_snapshot")
        report(f"{name}: count is right", len(right) / len(scenes), 0.8 if hard else 0.9)
        if case.sources:
            held = [
                (f.interval()[:, 0] <= s.directions) & (s.directions <= f.interval()[:, 1])
                for s, f in right
            ]
            report(f"{name}: coverage", float(np.mean(held or [0])), 0.88)
            ratio, note = over_music(scenes)
            high = 0.5 if name in ("impulsive", "burst", "dc_two_sensors") else 1.1
            report(f"{name}: RMSE / MUSIC's", ratio, high=high, note=note)


def first(seeds: range) -> None:
    score(FIRST, seeds)


def second(seeds: range) -> None:
    score(SECOND, seeds)


def noise(seeds: range) -> None:
    """Each draw takes the next of three array sizes, and a tenth of them have 10⁶ snapshots."""
    for name, faults in NOISES.items():
        lengths = [100, 1000, 10**4] * 3 * len(seeds)
        lengths = lengths[: 2 * len(seeds)] + [10**5, 10**6] * max(len(seeds) // 8, 1)
        cases = [Case((4, 5, 8)[i // 3 % 3], 0.5, 0, m, 0, faults) for i, m in enumerate(lengths)]
        scenes = (case.draw(seeds[0] + i) for i, case in enumerate(cases))
        empty = [not bd.estimate(scene.y, scene.array).directions.size for scene in scenes]
        report(f"{name} noise alone: no source", np.mean(empty), 0.97, note=f"{len(empty)} draws")


def patterns(seeds: range) -> None:
    for sensors, size in ((6, 0.05), (6, 0.15), (8, 0.1)):
        case = Case(sensors, 0.5, 2, 100, 20, {"pattern_errors": size})
        ratio, note = over_music([case.draw(seed) for seed in seeds])
        report(
            f"{sensors} sensors, patterns off by {size:.0%}: RMSE / MUSIC's",
            ratio,
            high=1.1,
            note=note,
        )
    if available("panel60ghz"):
        tables = [(a, (values / values[:, a == 0]).conj()) for a, values in panel_lines()]
        scenes = []
        for seed in range(seeds[0], seeds[0] + 2 * len(seeds)):
            rng, table = np.random.default_rng(seed), tables[seed % 4]
            while np.ptp(pair := rng.choice(table[0], 2)) < 20:
                pass
            scenes.append(bd.simulate(bd.ULA(6, 0.58), pair, response=table, seed=rng))
        ratio, note = over_music(scenes)
        report("panel60ghz, two sources: RMSE / MUSIC's", ratio, high=1.1, note=note)


def warnings(seeds: range) -> None:
    def made(name: str, seed: int) -> bd.Scene:
        five, eight = bd.ULA(5), bd.ULA(8)
        if name == "endfire":
            return bd.simulate(five, [88], snapshots=200, snr_db=10, seed=seed)
        if name == "a null on a sensor":
            return Case(8, 0.5, 2, 1, 23).draw(seed)
        scene = bd.simulate(eight if name == "real data" else five, [25], snapshots=4000, seed=seed)
        changed = {
            "real data": scene.y.real + 0j,
            "delays": np.array([np.roll(row, 100 * n) for n, row in enumerate(scene.y)]),
            "phases alone": np.exp(1j * np.angle(scene.y * scene.y[0].conj()))[:, :50],
        }
        return bd.Scene(**vars(scene) | {"y": changed[name]})

    expected = {
        "endfire": ("other side", True),
        "delays": ("0, 100, 200, 300, 400 samples", True),
        "real data": ("data is real", True),
        "phases alone": ("clipping", False),
        "a null on a sensor": ("dead", False),
    }
    for name, (words, wanted) in expected.items():
        fits = (bd.estimate(s.y, s.array) for s in (made(name, seed) for seed in seeds))
        right = [(words in " ".join(fit.warnings)) == wanted for fit in fits]
        report(f"{name}: {'warned' if wanted else 'not warned'}", np.mean(right), 0.95)


PARTS = {part.__name__: part for part in (first, second, noise, patterns, warnings)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"from {', '.join(PARTS)}")
    parser.add_argument("--draws", type=int, default=40)
    parser.add_argument("--seed", type=int, default=0, help="the first draw's")
    args = parser.parse_args()
    for part in args.parts or PARTS:
        print(f"\n{part}")
        PARTS[part](range(args.seed, args.seed + args.draws))
    sys.exit(f"Missed: {'; '.join(missed)}" if missed else 0)
