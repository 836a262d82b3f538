"""Live tracking: speed from a pipe on one core, memory over many frames, and crossing sources.

python benchmarks/live.py [--frames 10000] [--runs 40]

It needs Linux, to pin the command to a core and to read its memory.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
from captures import LINE, interferer
from common import missed, report

import bayesdoa as bd

FRAME, RATE = 2**16, 2.4e6


def pipe(frames, mode):
    gains, rng = np.exp(1j * np.arange(5.0) ** 2)[:, None], np.random.default_rng(0)
    blocks = [(gains * interferer(rng, FRAME)).T.astype(np.complex64).tobytes() for _ in range(20)]
    with tempfile.TemporaryDirectory() as folder:
        beacon = gains * bd.simulate(LINE, [0], snapshots=10_000).y
        bd.calibrate(beacon, LINE, angle=0).save(path := f"{folder}/array.json")
        words = f"-m bayesdoa track - --raw cf32 --sensors 5 --spacing 0.4 --frame {FRAME} --json "
        words += f"--sample-rate {RATE} --band 234e3 246e3 --calibration {path} --mode {mode}"
        process = subprocess.Popen([sys.executable, *words.split()], stdin=-1, stdout=-1)
        os.sched_setaffinity(process.pid, [min(os.sched_getaffinity(0))])
        writer = process.stdin.writelines
        feed = (blocks[n % 20] for n in range(frames))
        threading.Thread(target=writer, args=[feed], daemon=True).start()
        marks = []
        for number in range(1, frames + 1):
            assert b"dropped" not in process.stdout.readline()
            if number in (frames // 10, frames):
                status = Path(f"/proc/{process.pid}/status").read_text()
                marks.append((time.perf_counter(), int(re.search(r"VmHWM:\s*(\d+)", status)[1])))
        process.communicate()
    (start, early), (stop, late) = marks
    pace = (frames - frames // 10) * FRAME / RATE / (stop - start)
    report(f"five channels from a pipe, mode {mode}: times real time", pace, 2)
    report("peak memory at the end / a tenth in", late / early, high=1.05, note=f"{late >> 10} MB")


def crossings(runs):
    kept = []
    for rng in map(np.random.default_rng, range(runs)):
        ends, middle = rng.uniform(15, 35, 2) * [1, -1], rng.uniform(-15, 15)
        paths = middle + np.outer(np.linspace(-1, 1, 40), ends)
        options = {"snr_db": 10, "coupling_db": None, "signals": "gaussian"}
        ys = [bd.simulate(LINE, path, seed=rng.integers(2**31), **options).y for path in paths]
        first, *_, last = bd.track(ys, LINE)
        kept.append(len(first.tracks) == 2 and first.tracks == last.tracks[::-1])
    report("two sources that cross keep their tracks", np.mean(kept), 0.9)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=10_000)
    parser.add_argument("--runs", type=int, default=40)
    args = parser.parse_args()
    for mode in ("frames", "filter"):
        pipe(args.frames, mode)
    crossings(args.runs)
    sys.exit(bool(missed))
