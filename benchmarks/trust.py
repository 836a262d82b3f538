"""Can the methods be trusted beyond the default? Each part checks one against something else.

    python benchmarks/trust.py [counts] [coverage] [horseshoe] [panel]

counts: `refined`'s probabilities of each count against `smc`'s, on the arena's clean scenes.
coverage: the intervals of `nuts`, where the data cannot tell whether the array is coupled.
horseshoe: how often `nuts` converges under a horseshoe prior on the grid.
panel: `dfsmc` against MUSIC, with elevation, on a coupled panel.
"""

import itertools
import runpy
import sys

import jax
import numpy as np
import numpyro.distributions as dist
from arena_scenes import random_scene
from common import ROOT, missed, report

import bayesdoa as bd

LINE, TRUTH = bd.ULA(8), np.array([-20.3, 25.4])
PANEL = bd.Array([(x / 2, y / 2) for x in range(4) for y in range(4)])


def counts() -> None:
    """Both have the default priors on directions, powers and correlation, and at most 4 sources."""
    plain = {"coupling": "none", "gains": "equal", "noise": "white", "source": "point"}
    priors = bd.Priors(count=dist.Categorical(np.full(5, 0.2)), **plain)
    every = ((seed, random_scene(seed)) for seed in itertools.count())
    scenes = itertools.islice(((seed, s) for seed, s in every if "clean" in s.tags), 50)
    rows = []
    by_array = sorted(scenes, key=lambda pair: pair[1].layout.positions.tolist())
    for _, group in itertools.groupby(by_array, key=lambda pair: pair[1].layout.positions.tolist()):
        jax.clear_caches()  # A process can hold only so much compiled code.
        for seed, scene in group:
            options = {"sector": scene.layout.sector, "model": bd.Model("source", priors, misfit=1)}
            quick, exact = (
                bd.estimate(scene.y, bd.Array(scene.layout.positions), method=method, **options)
                for method in ("refined", bd.SMC(particles=250, runs=2, moves=8))
            )
            rows.append(np.abs(quick.count_probabilities - exact.count_probabilities).max())
            print(
                f"seed {seed}: {len(scene.truth)} of {scene.y.shape}, {' '.join(scene.tags[3:])};",
                f"refined {quick.count_probabilities[:5].round(2)},",
                f"smc {exact.count_probabilities[:5].round(2)}",
                f"± {exact.diagnostics['count_probability_sd']:.2f}; gap {rows[-1]:.2f}",
                flush=True,
            )
    report("the largest gap between the counts' probabilities, on average", np.mean(rows), high=0.1)


def coverage() -> None:
    held = {"refined": [], "nuts": []}
    for seed in range(200):
        y = bd.simulate(LINE, TRUTH, snr_db=0, coupling_db=-10, snapshots=50, seed=seed).y
        for method, marks in held.items():
            low, high = bd.estimate(y, LINE, sources=2, method=method).interval().T
            marks.append((low <= TRUTH) & (high >= TRUTH))
        if seed % 40 == 39:
            jax.clear_caches()
    for method, marks in held.items():
        report(f"coverage of {method}", np.mean(marks), low=0.92, high=0.98)


def horseshoe() -> None:
    model = bd.Model("grid", runpy.run_path(ROOT / "models" / "horseshoe.py")["model"])
    converged = 0
    for seed in range(1, 11):
        y = bd.simulate(LINE, TRUTH, snr_db=10, coupling_db=-10, snapshots=50, seed=seed).y
        fit = bd.estimate(y, LINE, sources=2, sector=(-60, 60), method="nuts", model=model)
        converged += fit.converged
        print(f"seed {seed}: R-hat {max(fit.diagnostics['r_hat']):.3f}", *fit.warnings, flush=True)
    report("draws of 10 that converge", converged, low=8)


def panel() -> None:
    errors = {"music": [], "dfsmc": [], "refined": []}
    for seed in range(40):
        rng = np.random.default_rng(seed)
        around = rng.uniform(-180, 180) + np.array([0, rng.uniform(70, 180)])
        up = rng.uniform(20, 70, 2)
        y = bd.simulate(PANEL, around, elevations=up, coupling_db=-8, snr_db=15, seed=seed).y
        for method, own in errors.items():
            fit = bd.estimate(y, PANEL, sources=2, elevation=(0, 90), method=method)
            cosines = _towards(around, up).T @ _towards(fit.directions, fit.elevations)
            own.extend(np.rad2deg(np.arccos(cosines.max(axis=1).clip(-1, 1))))
    rmse = {method: np.sqrt(np.mean(np.square(own))) for method, own in errors.items()}
    for method, own in errors.items():
        print(f"{method}: RMSE {rmse[method]:.2f}°, median {np.median(own):.2f}°")
    report("the RMSE of dfsmc over MUSIC's", rmse["dfsmc"] / rmse["music"], high=1)


def _towards(around: np.ndarray, up: np.ndarray) -> np.ndarray:
    around, up = np.deg2rad([around, up])
    return np.array([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (counts, coverage, horseshoe, panel)}
    for name in sys.argv[1:] or parts:
        parts[name]()
    sys.exit(f"Missed: {'; '.join(missed)}" if missed else 0)
