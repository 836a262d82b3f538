"""How often the predictive check fails a wrong model, and a right one.

python benchmarks/predictive.py [--draws N] [--method refined]
"""

import argparse
import sys
from functools import partial

import numpy as np
from common import missed, report

import bayesdoa as bd

LINE = partial(bd.simulate, bd.ULA(8), [-20, 15], snr_db=10)
SCENES = {
    "paper": bd.paper_scene,
    "8 sensors": LINE,
    "8 coupled": partial(LINE, coupling_db=-8),
    "8 coupled, one 15 dB down": partial(LINE, coupling_db=-8, powers=[1, 10**-1.5]),
    "8 dipoles": partial(bd.dipole_scene, "n8_d035"),
}
RIGHT, WRONG, FOR_INTEREST = {"high": 0.1}, {"low": 0.9}, {}
# The scene, the coupling that is fitted, how many sources are left out, and the target.
CASES = [
    ("paper", "toeplitz", 0, RIGHT),
    ("8 sensors", "none", 0, RIGHT),
    ("8 coupled", None, 0, RIGHT),
    ("8 dipoles", "impedance", 0, FOR_INTEREST),  # near to the truth, but not it
    ("paper", None, 1, WRONG),
    ("8 coupled, one 15 dB down", None, 1, WRONG),
    ("paper", "impedance", 0, WRONG),
    ("8 coupled", "none", 0, WRONG),
    ("8 dipoles", "none", 0, WRONG),
    ("8 dipoles", "toeplitz", 0, WRONG),
]


def fails(scene: bd.Scene, method: str, coupling: str | None, left_out: int, seed: int) -> bool:
    fit = bd.estimate(
        scene.y,
        scene.array,
        sources=len(scene.directions) - left_out,
        sector=scene.sector,
        method=method,
        model=bd.Priors(coupling=coupling),
        progress=False,
    )
    return not fit.predictive_check(seed=seed).passed


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=50)
    parser.add_argument("--method", default="refined")
    parser.add_argument("--only", default="", help="the scenes whose names hold this")
    args = parser.parse_args()
    for name, coupling, left_out, target in (case for case in CASES if args.only in case[0]):
        failed = [
            fails(SCENES[name](seed=seed), args.method, coupling, left_out, seed)
            for seed in range(args.draws)
        ]
        model = "a source missing" if left_out else f"coupling {coupling or 'by evidence'}"
        report(f"share failed: {name}, {model}", np.mean(failed), **target)
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
