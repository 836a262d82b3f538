"""A file that is cut short or altered gives samples or an InputError, soon and in little memory."""

import contextlib
import functools
import json
import operator
import signal
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from io_writers import TABLES, Y, kraken_frame, line, write_gnuradio, write_sigmf

import bayesdoa as bd
from bayesdoa._data.frames import cut_frames

OCTAVE = Path(__file__).parents[1] / "files" / "octave"
SHORT = Y[:, :12]
MOST_BYTES = 2**25
MOST_CPU_SECONDS = 20  # A read takes milliseconds: this catches a loop, not a slow machine.


@contextlib.contextmanager
def capped():
    timer = getattr(signal, "setitimer", None) or pytest.skip("this system has no CPU timer")
    before = signal.signal(signal.SIGVTALRM, lambda *_: pytest.fail("The reader does not end."))
    timer(signal.ITIMER_VIRTUAL, MOST_CPU_SECONDS)
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < MOST_BYTES
    finally:
        tracemalloc.stop()
        timer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)


def reads_or_refuses(path, **options):
    with capped(), contextlib.suppress(bd.InputError):
        recording = bd.load(path, **options)
        for frame in cut_frames(recording, max(2, recording.snapshots // 2), None).frames:
            assert frame.time is None or np.isfinite(frame.time)
            with contextlib.suppress(bd.InputError):
                frame.checked()._observed()
        assert np.isfinite(recording.samples()).all()


def sigmf(path, archive=None):
    first = {"spatial:element_geometry": line(), "core:datetime": "2025-01-01T00:00:00Z"}
    second = {"core:global_index": 90, "spatial:aperture_azimuth": 3, "spatial:phase_offset": 9}
    stem = path.with_name(path.name.partition(".")[0])
    write_sigmf(stem, SHORT, captures={0: first, 6: second}, archive=archive)


def copy(path):
    path.write_bytes((OCTAVE / path.name).read_bytes())


def polar(path):
    values = np.hstack([abs(SHORT.T), np.angle(SHORT.T)])
    names = ",".join(f"{part}{n}" for part in ("mag", "phase") for n in range(5))
    np.savetxt(path, values, "%.2f", ",", header=names)


SPANS = [(0, 4), (5, 12)]
NAMED = {"variable": "runs(2).y", "sensor_axis": 0}
FILES = {
    **{
        name: (functools.partial(TABLES[name], y=SHORT), {})
        for name in ("packed.npz", "v4.mat", "v5.mat", "a.csv")
    },
    "a.npy": (lambda path: np.save(path, SHORT.reshape(5, 3, 4)), {"sensor_axis": 0}),
    **dict.fromkeys(("text.mat", "zip.mat", "v6.mat", "v7.mat"), (copy, NAMED)),
    "polar.csv": (polar, {}),
    "a.cf32": (SHORT.T.astype("<c8").tofile, {"sensors": 5}),
    "a.iqf": (lambda path: path.write_bytes((kraken_frame(SHORT) + bytes(99)) * 2), {}),
    "a.dat": (lambda path: write_gnuradio(path, SHORT, SPANS, frequency=1e9), {}),
    "a.sigmf-meta": (sigmf, {}),
    "b.sigmf.gz": (lambda path: sigmf(path, ".sigmf.gz"), {}),
}


@pytest.mark.parametrize("name", FILES)
def test_altered_bytes(name, tmp_path):
    write, options = FILES[name]
    write(path := tmp_path / name)
    original = path.read_bytes()
    bd.load(path, **options).samples()
    random = np.random.default_rng(0)
    for _ in range(80):
        content = bytearray(original)
        for _ in range(random.integers(4)):
            # Half of the edits fall on the first headers.
            place = random.integers(min(len(content), random.choice([256, len(content)])))
            content[place] = random.choice([0, 0x7F, 0xFF, ord("9"), random.integers(256)])
        path.write_bytes(content[: random.choice([None, random.integers(len(content))])])
        reads_or_refuses(path, **options)


@pytest.mark.parametrize("name", ["a.npy", "packed.npz", "v4.mat", "v5.mat", "a.dat"])
def test_no_field_of_a_header_can_claim_memory(name, tmp_path):
    write, options = FILES[name]
    write(path := tmp_path / name)
    original = path.read_bytes()
    for place in {*range(180), *range(len(original) - 80, len(original))}:
        path.write_bytes(original[:place] + b"\x02" + original[place + 1 :])
        reads_or_refuses(path, **options)


def places(value, path=()):
    yield path
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield from places(value[key], (*path, key))


ODD = [None, True, -1, 0, 7, 10**30, 1e308, float("nan"), "", "x", [], [1], {}, {"a": 1}]


def test_any_value_in_sigmf_metadata(tmp_path):
    sigmf(path := tmp_path / "a.sigmf-meta")
    original = path.read_text()

    @settings(max_examples=200)
    @given(st.sampled_from(list(places(json.loads(original)))[1:]), st.sampled_from(ODD))
    def check(place, value):
        meta = json.loads(original)
        functools.reduce(operator.getitem, place[:-1], meta)[place[-1]] = value
        path.write_text(json.dumps(meta))
        reads_or_refuses(path)

    check()


def test_any_text(tmp_path):
    pieces = [*'0123456789.,;eEij+-() \t\n\r"#%', "nan", "inf", "I0", "Q0", "ch1", "mag", "deg"]

    @settings(max_examples=300)
    @given(st.lists(st.sampled_from(pieces), max_size=60), st.sampled_from([None, "pairs"]))
    def check(text, iq):
        (tmp_path / "a.csv").write_text("".join(text))
        reads_or_refuses(tmp_path / "a.csv", iq=iq, sensor_axis=1)

    check()
