"""Time and memory, as ratios in one run, with the error beside each time.

    python benchmarks/speed.py [PART ...]

The parts are small, panel, large, many, peers, dense, command, growth and priors.

Run it on an idle machine. It needs the `test` extra, and Linux or macOS for the memory figures.
"""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from common import (
    ROOT,
    THIRD_PARTY,
    alone,
    available,
    missed,
    peak_megabytes,
    report,
    rms,
    seconds,
    warm,
)

import bayesdoa as bd

FINE, COARSE = np.arange(-60, 60.005, 0.01), np.arange(-60, 60.5, 1.0)


def ours(method: Any, scene: bd.Scene, **options: Any) -> np.ndarray:
    options = {"sources": len(scene.directions), "sector": scene.sector} | options
    return bd.estimate(scene.y, scene.array, method=method, **options).directions


def theirs(name: str, grid: np.ndarray, scene: bd.Scene) -> np.ndarray:
    from doa_py import algorithm, arrays

    array = arrays.UniformLinearArray(20, 0.5)
    spectrum = np.ravel(getattr(algorithm, name)(scene.y.conj(), 3, array, 3e8, grid))
    peaks = 1 + np.flatnonzero((spectrum[1:-1] >= spectrum[:-2]) & (spectrum[1:-1] > spectrum[2:]))
    return np.sort(grid[peaks[np.argsort(-spectrum[peaks])[:3]]])


LINE, PANEL = bd.ULA(5, 0.4), bd.Array([(x / 2, y / 2) for x in range(4) for y in range(4)])
SHAPES = {  # each with the most that it may take, as a multiple of MUSIC's time
    "five sensors": (partial(bd.simulate, LINE, [-20, 25]), 1),
    "five with gain errors": (partial(bd.simulate, LINE, [-20, 25], faults="gain_errors"), 2),
    "five with coupling": (partial(bd.simulate, LINE, [-20, 25], coupling_db=-10), 2),
    "five with uneven noise too": (
        partial(bd.simulate, LINE, [-20, 25], faults=["gain_errors", "unequal_noise"]),
        np.inf,
    ),
    "the paper's scene": (bd.paper_scene, 0.6),
    "ring of five": (partial(bd.simulate, bd.UCA(5, spacing=0.33), [-20, 85]), np.inf),
    "ring of five dipoles": (partial(bd.dipole_scene, "ring5_d033", directions=[-20, 85]), np.inf),
    "4 × 4 panel": (partial(bd.simulate, PANEL, [-20, 85]), np.inf),
}
CONTENDERS = {
    "doa-py music, 0.01°": partial(theirs, "music", FINE),
    "doa-py l1_svd, 1°": partial(theirs, "l1_svd", COARSE),
    "refined, count estimated": partial(ours, "refined", sources=None),
    **{name: partial(ours, name) for name in ("refined", "dfsmc", "music", "rare", "ogsbi")},
}


def first_call(name: str) -> tuple[float, float]:
    return seconds(partial(CONTENDERS[name], bd.paper_scene())), peak_megabytes()


def peers() -> None:
    cold = {name: alone(first_call, name) for name in CONTENDERS}
    scenes = [bd.paper_scene(seed=seed) for seed in range(21)]
    times: dict[str, list[float]] = {name: [] for name in CONTENDERS}
    errors: dict[str, list[np.ndarray]] = {name: [] for name in CONTENDERS}
    for scene in scenes:
        for name, contender in CONTENDERS.items():
            start = time.perf_counter()
            errors[name].append(contender(scene) - scene.directions)
            times[name].append(time.perf_counter() - start)
    median = {name: np.median(values[1:]) for name, values in times.items()}
    print(f"{'':<26}{'warm (ms)':>10}{'RMSE (°)':>10}{'first call (s)':>16}{'peak (MB)':>11}")
    for name, (first, peak) in cold.items():
        figures = f"{1e3 * median[name]:>10.1f}{rms(errors[name]):>10.3f}"
        print(f"{name:<26}{figures}{first:>16.1f}{peak:>11.0f}")
    report("refined / doa-py music", median["refined"] / median["doa-py music, 0.01°"])
    report("doa-py l1_svd / dfsmc", median["doa-py l1_svd, 1°"] / median["dfsmc"], low=10)

    scene, frames = scenes[0], 50
    long = bd.paper_scene(coupling=scene.coupling, snapshots=100 * frames)
    training = [
        bd.paper_scene(coupling=scene.coupling, directions=[a, a + 40]).y for a in range(-55, 15, 9)
    ]
    with tempfile.TemporaryDirectory() as folder:
        bd.calibrate(training, scene.array).save(path := f"{folder}/calibration.json")
        options = {"frame": 100, "sector": long.sector, "calibration": path}
        tracking, music = warm(
            lambda: list(bd.track(long.y, long.array, **options)),
            lambda: [theirs("music", FINE, scene) for _ in range(frames)],
            repeats=3,
        )
    note = f"{1e3 * tracking / frames:.1f} ms a frame, count estimated"
    report("calibrated track, a frame / doa-py music", tracking / music, high=0.5, note=note)


def small() -> None:
    """The count is not given. Each shape has a process of its own, and MUSIC the same data."""
    for name, (_, high) in SHAPES.items():
        (own, music), error = alone(beside_music, name)
        note = f"{1e3 * own:.1f} ms / {1e3 * music:.1f} ms, RMSE {error:.3f}°"
        report(f"{name}: refined / doa-py music", own / music, high=high, note=note)


def beside_music(name: str) -> tuple[np.ndarray, float]:
    from doa_py import algorithm, arrays

    scenes = [SHAPES[name][0](seed=seed) for seed in range(60)]
    array, sources, grid = scenes[0].array, len(scenes[0].directions), FINE
    peer = arrays.Array(*array.positions.T)
    if not isinstance(array, bd.ULA):  # It searches all round, at the same step.
        grid = np.arange(-180, 180, 0.01)
    times = [
        warm(
            partial(bd.estimate, scene.y, array),
            partial(algorithm.music, scene.y.conj(), sources, peer, 3e8, grid),
            repeats=1,
        )
        for scene in scenes
    ]
    fits = bd.estimate_many([scene.y for scene in scenes], array)
    errors = [
        np.abs(f.directions - t).min()
        for f, s in zip(fits, scenes, strict=True)
        for t in s.directions
    ]
    return np.median(times, axis=0), rms(errors)


def panel() -> None:
    """The measured Bluetooth links, beside MUSIC over azimuth and elevation at 1°."""
    from doa_py import algorithm, arrays

    if not available("ble_panel"):
        return
    links = dict(np.load(THIRD_PARTY / "ble_panel" / "links.npz"))
    array = bd.Array.in_metres(links["positions_m"], 2.44e9)
    peer, ys = arrays.Array(*array.positions.T), [np.hstack(y) for y in links["y"]]
    sky = np.reshape(np.meshgrid(np.arange(-180.0, 180), np.arange(91.0)), (2, -1))
    times = [
        warm(
            partial(bd.estimate, y, array, elevation=(0, 90)),
            partial(algorithm.music, y.conj(), 1, peer, 3e8, sky),
            repeats=1,
        )
        for y in ys
    ]
    own, music = np.median(times, axis=0)
    note = f"{1e3 * own:.0f} ms / {1e3 * music:.0f} ms; the slowest takes {np.max(times):.1f} s"
    report("a Bluetooth link: refined / doa-py music", own / music, high=5, note=note)


def large() -> None:
    """Lines with gain errors and unequal noise, and four snapshots for each sensor."""
    sizes, times = (16, 16, 32, 64, 128, 256), []
    for sensors in sizes:
        options = {"faults": ["gain_errors", "unequal_noise"], "snapshots": 4 * sensors}
        scene = bd.simulate(bd.ULA(sensors), [-20, 25], **options)
        times.append(seconds(partial(bd.estimate, scene.y, scene.array)))
    note = ", ".join(f"{n}: {each:.2f} s" for n, each in zip(sizes[1:], times[1:], strict=True))
    power = np.log(times[-1] / times[1]) / np.log(256 / 16)
    report("16 to 256 sensors: the power of N in the time", power, high=3, note=note)


def many() -> None:
    for name in ("five sensors", "five with gain errors", "the paper's scene"):
        draw, count = SHAPES[name][0], 1000 if name == "five sensors" else 200
        array, ys = draw().array, np.array([draw(seed=seed).y for seed in range(count)])
        calls = (
            partial(bd.estimate_many, ys, array),
            lambda ys=ys, a=array: [bd.estimate(y, a) for y in ys],
        )
        batch, loop = warm(*calls, repeats=3 if count == 1000 else 1)
        note = (
            f"{count} recordings, {1e3 * loop / count:.2f} ms / {1e3 * batch / count:.2f} ms each"
        )
        report(
            f"{name}: a loop / estimate_many",
            loop / batch,
            4 if count == 1000 else -np.inf,
            note=note,
        )
        gap = max(
            rms(a.directions - b.directions) for a, b in zip(*(c() for c in calls), strict=True)
        )
        report(f"{name}: largest difference (°)", gap, high=1e-9)


def dense() -> None:
    sys.path.append(str(ROOT / "tests"))
    from dense import DenseByProducts

    scene, iterations = bd.paper_scene(), bd.DFSMC.paper().iterations
    y = scene.y / np.sqrt(np.mean(np.abs(scene.y) ** 2))
    paper, half = DenseByProducts(y, 0.5, np.deg2rad(COARSE)), np.deg2rad(0.5)

    def dense_loop() -> None:
        nu, c, alpha, iota, vartheta = (
            np.zeros(121),
            np.eye(20)[0] + 0j,
            10.0,
            np.ones(121),
            np.ones(19),
        )
        for iteration in range(iterations):
            t, mu, sigma = paper.e_step(nu, c, alpha, iota)
            alpha, iota = paper.alpha(t, mu, sigma, 1.001, 1e-3), paper.iota(mu, sigma, 1.001, 1e-3)
            if iteration % 2:
                nu = np.clip(np.linalg.solve(*paper.offset_system(c, mu, sigma)), -half, half)
            else:
                c = paper.coupling(nu, mu, sigma, alpha, vartheta)
                vartheta = paper.vartheta(c, 1.001, 1e-3)

    exact = bd.DFSMC(iterations=iterations, tolerance=0, warmup=0, block=1, accelerated=False)

    def fast_loop(snapshots: int) -> Callable[[], Any]:
        data = bd.Covariance(y @ y.conj().T / 100, snapshots)
        return partial(ours, exact, replace(scene, y=data), model=bd.Model.paper())

    slow, fast = warm(dense_loop, fast_loop(100), repeats=5)
    few, many = warm(fast_loop(100), fast_loop(10**6))
    note = f"{1e3 * slow / iterations:.2f} ms / {1e3 * fast / iterations:.3f} ms an iteration"
    report("dense EM / ours, c and ν in turn", slow / fast, low=20, note=note)
    report("our loop at 10⁶ snapshots / at 100", many / few, high=1.2)


def command() -> None:
    with tempfile.TemporaryDirectory() as folder:

        def python(*words: str) -> Callable[[], Any]:
            options = {"cwd": folder, "capture_output": True, "check": True}
            return partial(subprocess.run, [sys.executable, *words], **options)

        runs = {}
        for name in ("five sensors", "five with gain errors", "five with uneven noise too"):
            np.save(path := f"{folder}/{len(runs)}.npy", SHAPES[name][0](snapshots=2000).y)
            runs[name] = python("-m", "bayesdoa", "estimate", path, "--spacing", "0.4")
        libraries = python("-c", "import numpy, scipy.linalg, scipy.special, scipy.optimize")
        *times, imports, usage = warm(*runs.values(), libraries, python("-m", "bayesdoa", "--help"))
        calls = [python("-c", _TWO_CALLS, path)().stdout.split() for _ in range(5)]
    for name, taken in zip(runs, times, strict=True):
        note = f"{taken:.2f} s / {imports:.2f} s"
        report(f"{name}: a run / importing NumPy and SciPy", taken / imports, high=2.5, note=note)
    report("bayesdoa --help (s)", usage)
    first, second = np.median(np.array(calls, float), axis=0)
    report("a first call less a second, with its imports (s)", first - second, high=0.5)


_TWO_CALLS = """
import sys, timeit, numpy, bayesdoa as bd
y = numpy.load(sys.argv[1])
print(*timeit.repeat(lambda: bd.estimate(y, bd.ULA(5, 0.4)), number=1, repeat=2))
"""


def by_size(sensors: int) -> tuple[np.ndarray, np.ndarray, float]:
    scene = bd.paper_scene(sensors=sensors, directions=[-20, 25], snapshots=400)
    calls = [partial(ours, method, scene) for method in ("refined", "dfsmc")]
    return (
        warm(*calls, repeats=1),
        np.array([rms(c() - scene.directions) for c in calls]),
        peak_megabytes(),
    )


def thousand_calls() -> tuple[int, float]:
    import jax.monitoring

    def calls(seeds: range) -> None:
        for seed in seeds:
            ours(
                "dfsmc" if seed % 10 == 0 else "refined",
                bd.paper_scene(seed=seed, snapshots=30 + seed),
            )

    calls(range(1000, 1050))
    before, events = peak_megabytes(), []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    calls(range(1000))
    return sum("compile" in name for name in events), peak_megabytes() - before


def growth() -> None:
    def covariance(y: np.ndarray) -> Callable[[], Any]:
        return lambda: y @ y.conj().T

    short, long = (bd.paper_scene(snapshots=count) for count in (10**4, 10**5))
    calls = [partial(ours, "refined", scene) for scene in (short, long)]
    few, many, product = warm(*calls, covariance(long.y), repeats=15)
    note = f"{1e3 * few:.0f} ms to {1e3 * many:.0f} ms; Y Yᴴ takes {1e3 * product:.0f} ms"
    report(
        "10⁴ to 10⁵ snapshots: added time / that of Y Yᴴ",
        (many - few) / product,
        high=1.25,
        note=note,
    )

    fixed = bd.DFSMC(iterations=300, tolerance=0)
    coarse, fine = warm(
        *(partial(ours, fixed, short, model=bd.Model("grid", step=s)) for s in (1, 0.1))
    )
    report("dfsmc iteration: 1201 cells / 121 cells", fine / coarse, high=12)

    compilations, added = alone(thousand_calls)
    report("1000 calls with new data: compilations", compilations, high=0)
    report("1000 calls with new data: added peak memory (MB)", added, high=10)
    print(f"{'sensors':>8}{'refined (ms, °)':>22}{'dfsmc (ms, °)':>22}{'peak (MB)':>11}")
    for sensors in (5, 10, 20, 50, 100, 200):
        times, errors, peak = alone(by_size, sensors)
        pairs = (f"{1e3 * t:>13.0f}{e:>9.4f}" for t, e in zip(times, errors, strict=True))
        print(f"{sensors:>8}{''.join(pairs)}{peak:>11.0f}")
    report("200 sensors: peak memory (MB)", peak, high=2000)


def prior_scales() -> tuple[float, float, float]:
    import numpyro.distributions as dist

    scene = bd.simulate(bd.ULA(8), [-20, 25], coupling_db=-10)

    def call(scale: float) -> float:
        model = bd.Priors(coupling=bd.Toeplitz(4, prior=dist.Laplace(0.0, scale)))
        return seconds(partial(ours, "nuts", scene, model=model))

    first, second, before = call(0.1), call(0.2), peak_megabytes()
    for scale in np.geomspace(0.05, 0.5, 50):
        call(scale)
    return first, second, peak_megabytes() - before


def priors() -> None:
    first, second, added = alone(prior_scales)
    note = f"{second:.1f} s / {first:.1f} s"
    report("nuts, a prior's second scale / its first", second / first, high=0.3, note=note)
    report("50 more scales: added peak memory (MB)", added, high=100)


if __name__ == "__main__":
    parts = {
        part.__name__: part
        for part in (small, panel, large, many, peers, dense, command, growth, priors)
    }
    for name in sys.argv[1:] or parts:
        print(f"\n{name}")
        parts[name]()
    sys.exit(f"Missed: {'; '.join(missed)}" if missed else 0)
