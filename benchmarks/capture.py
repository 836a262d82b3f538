"""Memory and time on a 2 GB capture, raw and as SigMF, and on a .mat file that unpacks to 3 GB.

They are written to a temporary folder.

python benchmarks/capture.py
"""

import json
import struct
import sys
import tempfile
import zlib
from functools import partial
from pathlib import Path

import numpy as np
from common import alone, missed, peak_megabytes, report, warm
from scipy.io import savemat

import bayesdoa as bd

SENSORS, BLOCK = 8, 2**15
RAW = {"raw": "cf32", "sensors": SENSORS}


def write(stem: Path, size: float) -> None:
    """Write one file of samples, with a name for each format."""
    with stem.with_suffix(".sigmf-data").open("wb") as file:
        # Each block is a new draw. One block repeated would look like noise that is not white.
        for seed in range(round(size / (8 * SENSORS * BLOCK))):
            y = bd.simulate(bd.ULA(SENSORS), [-20, 15], snapshots=BLOCK, seed=seed).y
            file.write(y.T.astype("<c8").tobytes())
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


def write_mat(path: Path, columns: int) -> None:
    """Write samples, y, beside compressed complex zeros, which are never held in memory."""
    savemat(path, {"y": bd.simulate(bd.ULA(SENSORS), [-20, 15]).y}, do_compression=True)
    part = 8 * 2**14 * columns  # bytes
    header = struct.pack("<4I", 6, 8, 0x806, 0) + struct.pack("<4I", 5, 8, 2**14, columns)
    header += struct.pack("<II8s", 1, 5, b"zeros")
    packer = zlib.compressobj(1)
    packed = [packer.compress(struct.pack("<II", 14, len(header) + 16 + 2 * part) + header)]
    for _ in range(2):
        packed.append(packer.compress(struct.pack("<II", 9, part)))
        packed += [packer.compress(bytes(part // columns)) for _ in range(columns)]
    content = b"".join([*packed, packer.flush()])
    with path.open("ab") as file:
        file.write(struct.pack("<II", 15, len(content)) + content)


def read_mat(path: Path) -> float:
    assert bd.load(path, variable="y").samples().shape[0] == SENSORS
    return peak_megabytes()


def oversize_mat(folder: str) -> None:
    small, large = Path(folder, "small.mat"), Path(folder, "large.mat")
    write_mat(small, 1)
    write_mat(large, 12_000)
    low, high = alone(read_mat, small), alone(read_mat, large)
    note = f"{low:.0f} MB to {high:.0f} MB"
    report(".mat: peak memory, with 3 GB beside less without (MB)", high - low, high=20, note=note)
    beside, without = warm(partial(read_mat, large), partial(read_mat, small))
    note = f"{1000 * beside:.1f} ms / {1000 * without:.1f} ms"
    report(".mat: time, with 3 GB beside / without", beside / without, high=3, note=note)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        oversize_mat(folder)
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
            report(f"{name}: estimate / plain chunked covariance", whole / least, high=2, note=note)
    sys.exit(f"Missed: {'; '.join(missed)}" if missed else 0)
