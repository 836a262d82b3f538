"""This checkout beside an earlier revision: the same answers, and the same speed?

    python benchmarks/revision.py REVISION [fits] [speed] [priors]

`fits` runs a few hundred varied fits in both, and lists those that differ by more than a twentieth
of a posterior standard deviation. `speed` times warm calls in two processes that take turns.
`priors` times the first calls under a kind of prior that is new to the process, and then warm ones.
"""

import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from common import ROOT, missed, report, seconds

DIPOLES = ("n20_d050", "n12_d030", "n8_d050", "n8_d035", "n5_d040")


def cases() -> Iterator[tuple[str, Any, dict[str, Any]]]:
    """Yield a label, a scene, and the options of `estimate`."""
    import numpyro.distributions as dist

    import bayesdoa as bd

    eight = partial(bd.simulate, bd.ULA(8), [-20.7, 24.6])
    scenes = {
        "paper": bd.paper_scene,
        "paper, -2 dB": partial(bd.paper_scene, coupling_db=-2),
        "paper, 0 dB SNR": partial(bd.paper_scene, snr_db=0),
        "paper, one snapshot": partial(bd.paper_scene, snapshots=1),
        "coherent": partial(eight, correlation=1j),
        "uncoupled": partial(bd.simulate, bd.ULA(5, 0.4), [-20, 15]),
        "noise": partial(bd.simulate, bd.ULA(5, 0.4), []),
        **{name: partial(bd.dipole_scene, name) for name in DIPOLES},
    }
    for name, make in scenes.items():
        for seed in range(12):
            scene = make(seed=seed)
            yield f"{name}, counted", scene, {}
            yield f"{name}, given", scene, {"sources": len(scene.directions)}
    priors = {
        "noise": bd.Priors(noise_variance=dist.LogNormal(-2.0, 0.3), coupling=bd.Toeplitz(4)),
        "heavy-tailed coupling": bd.Priors(coupling=bd.Toeplitz(4, prior=dist.Laplace(0.0, 0.1))),
        "direction": bd.Priors(direction=dist.Normal(np.array([-20.0, 25.0]), 0.5)),
    }
    reference = bd.dipole_scene("n8_d050", directions=[20], snapshots=10**4, snr_db=30)
    gains = bd.calibrate(reference.y, reference.array, angle=20)
    frames = [bd.dipole_scene("n8_d050", seed=100 + seed).y for seed in range(10)]
    coupling = bd.calibrate(frames, reference.array)
    for seed in range(8):
        coupled = eight(coupling_db=-8, snr_db=10, seed=seed)
        for name, model in priors.items():
            yield f"prior on {name}", coupled, {"sources": 2, "model": model}
        for name, known in (("gains", gains), ("coupling", coupling)):
            yield f"known {name}", bd.dipole_scene(seed=seed), {"calibration": known}
        for method in ("dfsmc", "music", "esprit", "rare", "ogsbi"):
            yield method, bd.paper_scene(seed=seed), {"sources": 3, "method": method}


def record() -> list[tuple[str, Any, Any, Any]]:
    """Return each case's label, truth, directions and standard deviations."""
    import bayesdoa as bd

    rows = []
    for label, scene, options in cases():
        fit = bd.estimate(scene.y, scene.array, sector=scene.sector, **options)
        sd = fit.direction_sd
        if sd is None:  # A point estimate is judged in the default method's deviations.
            sd = bd.estimate(scene.y, scene.array, sources=len(fit.directions)).direction_sd
        rows.append((label, scene.directions, fit.directions, sd))
    return rows


TIMED = {  # the method, then the sensors, the spacing and the directions of a clean scene
    "one source on eight": ("refined", 8, 0.5, [10]),
    "two on five": ("refined", 5, 0.4, [-20, 25]),
    "two on eight": ("refined", 8, 0.5, [-20, 25]),
    "three on twenty": ("refined", 20, 0.5, [-8, 18, 30]),
    "the paper's scene": ("refined",),
    "the paper's scene, dfsmc": ("dfsmc",),
}


def timed(name: str, seed: int) -> float:
    import bayesdoa as bd

    method, *clean = TIMED[name]
    if clean:
        scene = bd.simulate(bd.ULA(*clean[:2]), clean[2], seed=seed)
        return seconds(lambda: bd.estimate(scene.y, scene.array))
    scene = bd.paper_scene(seed=seed)
    return seconds(
        lambda: bd.estimate(scene.y, scene.array, sources=3, sector=scene.sector, method=method)
    )


def timed_prior(kind: str, method: str, seed: int) -> float:
    import numpyro.distributions as dist

    import bayesdoa as bd

    priors = {
        "Student's t on coupling": {"coupling": bd.Toeplitz(4, prior=dist.StudentT(4.0, 0.0, 0.1))},
        "Gamma on power": {"coupling": "none", "source_power": dist.Gamma(2.0, 2.0)},
    }
    coupling_db = -10 if "coupling" in kind else None
    scene = bd.simulate(bd.ULA(8), [-20.3, 25.4], snr_db=10, coupling_db=coupling_db, seed=seed)
    model = bd.Priors(**priors[kind])
    return seconds(lambda: bd.estimate(scene.y, scene.array, sources=2, model=model, method=method))


@contextmanager
def worker(checkout: Path) -> Iterator[Any]:
    """Yield a function that calls one of this file's, with that checkout's package."""
    command, environment = [sys.executable, __file__], os.environ | {"PYTHONPATH": str(checkout)}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([*command, "--serve"], env=environment, **pipes) as process:

        def call(*request: Any) -> Any:
            pickle.dump(request, process.stdin)
            process.stdin.flush()
            return pickle.load(process.stdout)

        yield call


def serve() -> None:
    while sys.stdin.buffer.peek(1):
        name, *arguments = pickle.load(sys.stdin.buffer)
        pickle.dump(globals()[name](*arguments), sys.stdout.buffer)
        sys.stdout.flush()


def fits(before: Any, after: Any) -> None:
    old, differing = before("record"), 0
    for (label, truth, was, sd), (_, _, now, new_sd) in zip(old, after("record"), strict=True):
        if len(was) == len(now) and np.all(np.abs([now - was, new_sd - sd]) <= sd / 20):
            continue
        differing += 1
        print(f"{label}: truth {truth}; {was.round(3)} ± {sd.round(3)}", end=" ")
        print(f"became {now.round(3)} ± {new_sd.round(3)}")
    report(f"of {len(old)} fits, those that differ by over sd / 20", differing)


def speed(before: Any, after: Any) -> None:
    for name in TIMED:
        times = [[call("timed", name, s) for call in (before, after)] for s in range(101)]
        was, now = 1e3 * np.median(times[1:], axis=0)
        report(f"{name}: now / then", now / was, high=1.15, note=f"{now:.1f} / {was:.1f} ms")


def priors(before: Any, after: Any) -> None:
    methods = ("refined", "svi", "nuts")
    for kind in ("Student's t on coupling", "Gamma on power"):
        times = [
            [
                [call("timed_prior", kind, method, seed) for method in methods]
                for call in (before, after)
            ]
            for seed in range(8)
        ]
        was, now = np.sum(times[0], axis=1)
        report(f"{kind}, first calls", now / was, high=0.6, note=f"{now:.1f} / {was:.1f} s")
        for method, (was, now) in zip(methods, np.median(times[1:], axis=0).T, strict=True):
            report(f"{kind}, warm {method}", now / was, high=1.3, note=f"{now:.3f} / {was:.3f} s")


def main(revision: str, *parts: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", revision, "bayesdoa"], cwd=ROOT)
        subprocess.run(["tar", "x"], input=archive, cwd=folder, check=True)
        with worker(Path(folder)) as before, worker(ROOT) as after:
            for name in parts or ("fits", "speed"):
                {"fits": fits, "speed": speed, "priors": priors}[name](before, after)
    sys.exit(f"Missed: {'; '.join(missed)}" if missed else 0)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    serve() if sys.argv[1] == "--serve" else main(*sys.argv[1:])
