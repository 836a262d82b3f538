"""WAV as recorders leave it: in files whose headers are wrong, and on pipes."""

import io
import json
import sys

import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose, assert_array_equal

import bayesdoa as bd

SOUND = np.random.default_rng(0).uniform(-0.5, 0.5, (3000, 3))
TAGS = b"LIST" + (600).to_bytes(4, "little") + b"INFO" + bytes(range(149)) * 4
TRACK = ("--spacing-metres", 0.04, "--frame", 1000, "--method", "srp-phat", "--sources", 1)


def written(kind="WAV", subtype="PCM_16"):
    soundfile.write(file := io.BytesIO(), SOUND, 8000, subtype, format=kind)
    return file.getvalue()


def claiming(size, content=None):
    content = content or written()
    at = content.index(b"data") + 4
    return content[:at] + size.to_bytes(4, "little") + content[at + 4 :]


def loaded(tmp_path, content, name="a.wav"):
    (tmp_path / name).write_bytes(content)
    return bd.load(tmp_path / name)


@pytest.mark.parametrize("kind", ["WAV", "WAVEX", "RF64", "W64"])
@pytest.mark.parametrize(
    "subtype", ["PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE", "ULAW"]
)
def test_the_samples_are_those_that_libsndfile_reads(tmp_path, kind, subtype):
    recording = loaded(tmp_path, content := written(kind, subtype), "a")
    assert_array_equal(recording.samples().real.T, soundfile.read(io.BytesIO(content))[0])
    assert recording.sample_rate == 8000 and "warning" not in repr(recording)


@pytest.mark.parametrize(
    ("content", "length", "said"),
    [
        (claiming(0), 3000, ""),
        (claiming(2**32 - 1), 3000, ""),
        (claiming(0x7FFFF000), 3000, ""),
        (written() + TAGS, 3000, ""),
        (written() + b"TAG" + bytes(125), 3000, ""),
        (claiming(600), 3000, "claims 100, as when a recorder is stopped"),
        (written()[:-6000], 2000, "is truncated"),
        (written("RF64")[:-6001], 1999, "is truncated"),
        (written("W64")[:-6000], 2000, "is truncated"),
    ],
    ids=range(9),
)
def test_a_wrong_length_loses_nothing_and_adds_nothing(tmp_path, content, length, said):
    recording = loaded(tmp_path, content)
    assert_allclose(recording.samples().real.T, SOUND[:length], atol=1e-4)
    assert said in repr(recording) and ("warning" in repr(recording)) == bool(said)


@pytest.fixture
def piped(tmp_path, monkeypatch, command):
    def run(content, *words):
        (path := tmp_path / "stdin").write_bytes(content)
        with path.open() as file:
            monkeypatch.setattr(sys, "stdin", file)
            return command(*words)

    return run


@pytest.mark.parametrize(
    ("content", "more"),
    [
        (claiming(2**32 - 1, written("WAVEX")), ()),
        (claiming(0), ()),
        (claiming(600), ()),
        (written() + TAGS * 12, ()),
        (written("W64"), ()),
        (written(), ("--raw", "ri16", "--sensors", 3)),
        (claiming(9000)[:9044] + claiming(9000)[:44] + written()[9044:], ()),
    ],
    ids=range(7),
)
def test_a_pipe_gives_the_rows_of_the_file(content, more, piped, tmp_path, command):
    (tmp_path / "a.wav").write_bytes(written())
    expected = command("track", tmp_path / "a.wav", *TRACK)[1]
    assert piped(content, "track", "-", *TRACK, *more)[:2] == (0, expected)


@pytest.mark.parametrize(
    ("content", "more", "cause"),
    [
        (written(), ("--raw", "rf32"), "Leave --raw out"),
        (written("FLAC"), ("--raw", "ri16", "--sensors", 3), "starts with the header of"),
        (written("WAV", "ULAW"), (), "compressed"),
        (written()[:30], (), "header ends"),
        (written(), ("--sample-rate", 16000), "conflicts"),
    ],
    ids=range(5),
)
def test_a_header_is_never_read_as_samples(content, more, cause, piped):
    status, out, err = piped(content, "track", "-", *TRACK, *more)
    assert (status, out) == (2, "") and cause in err


def test_estimate_reads_a_pipe_and_raw_32_bit_integers(piped, tmp_path, command):
    options = ("--spacing-metres", 0.04, "--method", "srp-phat", "--sources", 1, "--json")
    (tmp_path / "a.raw").write_bytes(written("RAW", "PCM_32"))
    raw = ("--raw", "ri32", "--sensors", 3, "--sample-rate", 8000)
    outputs = (
        command("estimate", tmp_path / "a.raw", *raw, *options),
        piped(claiming(0), "estimate", "-", *options),
    )
    first, second = (json.loads(out)["directions_deg"] for _, out, _ in outputs)
    assert_allclose(first, second, atol=0.05)
