"""What the benchmarks share: the report's lines, timers, and the third-party recordings."""

import argparse
import os
import resource
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat

ROOT = Path(__file__).resolve().parent.parent
THIRD_PARTY = Path(os.environ.get("BAYESDOA_DATA", ROOT.parent / "shared" / "data"))

missed: list[str] = []

# Compilation costs time and memory, so every process must pay for it alike.
os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)


def report(
    name: str, value: float, low: float = -np.inf, high: float = np.inf, note: str = ""
) -> None:
    """Print a figure beside its target, if it has one."""
    limits = [f"{sign} {end:g}" for sign, end in (("≥", low), ("≤", high)) if np.isfinite(end)]
    verdict = "" if not limits else "ok" if low <= value <= high else "MISSED"
    if verdict == "MISSED":
        missed.append(name)
    print(f"{name:<62}{value:>9.4g}  {', '.join(limits):<16}{verdict:<8}{note}", flush=True)


def rms(values: object) -> float:
    return float(np.sqrt(np.mean(np.square(np.asarray(values)))))


def panel_lines(widest: float = 45) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each line's angles within ±``widest``, and its response as measured."""
    content = loadmat(THIRD_PARTY / "panel60ghz" / "steering_vector_calib.mat")
    tilt = 90 - np.arange(30, 91, 3.0)
    angles = np.concatenate([-tilt[:-1], tilt[::-1]])
    for line in content["antenna_map"].reshape(6, 6)[1:5].astype(int) - 1:
        phase = content["steering_phase"][line]
        response = np.exp(1j * np.hstack([phase[:, 60, :-1], phase[:, 0, ::-1]]))
        yield angles[np.abs(angles) <= widest], response[:, np.abs(angles) <= widest]


def available(name: str) -> bool:
    if not (present := (THIRD_PARTY / name).exists()):
        print(f"{name}: skipped, because BAYESDOA_DATA does not hold it")
    return present


def seconds(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def warm(*functions: Callable[[], Any], repeats: int = 7) -> np.ndarray:
    """Return each function's median time. They take turns, so that all meet the same load."""
    times = [[seconds(function) for function in functions] for _ in range(repeats + 1)]
    return np.median(times[1:], axis=0)


def peak_megabytes() -> float:
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    # On Linux a child's ru_maxrss starts from its parent's size, which would hide its own.
    status = Path("/proc/self/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


def alone(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function in a new process, whose peak memory is then its own."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def run_parts(description: str | None, parts: list[Callable[[range], None]], runs: int) -> None:
    """Run the parts that the command line names, on its seeds, and exit with 1 after a miss."""
    named = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=", ".join(named))
    parser.add_argument("--runs", type=int, default=runs)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    args = parser.parse_args()
    for name in args.parts or named:
        named[name](range(args.first, args.first + args.runs))
    sys.exit(bool(missed))
