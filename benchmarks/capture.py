"""Memory and time on a 2 GB capture, raw and as SigMF. It is written to a temporary folder.

python benchmarks/capture.py
"""

import json
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from common import alone, missed, peak_megabytes, report, warm

import bayesdoa as bd

SENSORS, BLOCK = 8, 2**15
RAW = {"raw": "cf32", "sensors": SENSORS}


def write(stem: Path, size: float) -> None:
    """Write one file of samples, with a name for each format."""
    block = bd.simulate(bd.ULA(SENSORS), [-20, 15], snapshots=BLOCK).y.T.astype("<c8").tobytes()
    with stem.with_suffix(".sigmf-data").open("wb") as file:
        for _ in range(round(size / len(block))):
            file.write(block)
    stem.with_suffix(".bin").hardlink_to(stem.with_suffix(".sigmf-data"))
    fields = {"core:datatype": "cf32_le", "core:num_channels": SENSORS, "core:version": "1.2.5"}
    meta = {"global": fields, "captures": [{"core:sample_start": 0}], "annotations": []}
    stem.with_suffix(".sigmf-meta").write_text(json.dumps(meta))


def ours(path: Path) -> float:
    recording = bd.load(path, spacing=0.5, **(RAW if path.suffix == ".bin" else {}))
    assert np.allclose(bd.estimate(recording, sources=2).directions, [-20, 15], atol=0.1)
    return peak_megabytes()


def plain(path: Path) -> np.ndarray:
    total = np.zeros((SENSORS, SENSORS), complex)
    with path.open("rb") as file:
        while (block := np.fromfile(file, "<c8", BLOCK * SENSORS).reshape(-1, SENSORS)).size:
            total += block.T @ block.conj()
    return total


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        small, large = Path(folder, "small"), Path(folder, "large")
        write(small, 20e6)
        write(large, 2e9)
        for name, suffix in (("raw", ".bin"), ("SigMF", ".sigmf-meta")):
            low, high = (alone(ours, stem.with_suffix(suffix)) for stem in (small, large))
            note = f"{low:.0f} MB to {high:.0f} MB"
            report(f"{name}: peak memory, 2 GB less 20 MB (MB)", high - low, high=200, note=note)
            whole, least = warm(
                partial(ours, large.with_suffix(suffix)),
                partial(plain, large.with_suffix(".bin")),
                repeats=3,
            )
            note = f"{whole:.1f} s / {least:.1f} s"
            report(f"{name}: estimate / plain chunked covariance", whole / least, high=3, note=note)
    sys.exit(f"Missed: {'; '.join(missed)}" if missed else 0)
