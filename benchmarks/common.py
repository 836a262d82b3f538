"""What the benchmarks share: the report's lines, and the recordings by other authors."""

import os
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parent.parent
THIRD_PARTY = Path(os.environ.get("BAYESDOA_DATA", ROOT.parent / "shared" / "data"))

missed: list[str] = []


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
