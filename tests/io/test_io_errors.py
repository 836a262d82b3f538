import io
import pickle
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from io_writers import TABLES, Y, interleave, kraken_frame, write_sigmf

import bayesdoa as bd

SHORT = Y[:, :40]
BINARY = ["a.npy", "a.npz", "packed.npz", "v4.mat", "v5.mat", "v7.mat", "v73.mat", "a.h5"]


@pytest.fixture
def refusal(command):
    def run(path, *options):
        status, out, error = command(
            "estimate", path, "--spacing", 0.5, "--method", "esprit", *options
        )
        assert (status, out, error.count("\n")) == (2, "", 1), error
        assert path.name.split(".")[0] in error or "limit" in error
        return error

    return run


@pytest.mark.parametrize("name", [*BINARY, "a.csv", "a.cf32", "a.iqf", "a.sigmf-meta", "a.sigmf"])
def test_an_empty_file(name, tmp_path, refusal):
    (tmp_path / name).touch()
    assert "empty" in refusal(tmp_path / name)


@pytest.mark.parametrize("name", BINARY)
@pytest.mark.parametrize("share", [0.01, 0.6])
def test_a_truncated_table(name, share, tmp_path, refusal):
    TABLES[name](path := tmp_path / name, Y)
    content = path.read_bytes()
    path.write_bytes(content[: int(share * len(content))])
    assert any(word in refusal(path) for word in ("truncated", "damaged", "claims"))


def test_truncated_streams(tmp_path, refusal):
    (tmp_path / "a.cf32").write_bytes(interleave(Y, "cf32").tobytes()[:-11])
    assert "--stop 399" in refusal(tmp_path / "a.cf32", "--sensors", 5)
    (tmp_path / "a.iqf").write_bytes(kraken_frame(Y)[:-11])
    assert "truncated" in refusal(tmp_path / "a.iqf")
    meta = write_sigmf(tmp_path / "a", Y)
    (tmp_path / "a.sigmf-data").write_bytes(interleave(Y, "cf32").tobytes()[:-11])
    assert "truncated" in refusal(meta)
    np.savetxt(tmp_path / "a.csv", Y.T, delimiter=",")
    (tmp_path / "a.csv").write_text((tmp_path / "a.csv").read_text()[:-120])
    assert "line 400" in refusal(tmp_path / "a.csv").lower()


@pytest.mark.parametrize(
    ("written", "named"),
    [
        ("a.npy", "b.mat"),
        ("v5.mat", "b.npy"),
        ("a.csv", "b.npz"),
        ("a.h5", "b.csv"),
        ("a.csv", "b.cf32"),
    ],
)
def test_a_mislabelled_file(written, named, tmp_path, refusal):
    TABLES[written](tmp_path / written, Y)
    assert "mislabelled" in refusal((tmp_path / written).rename(tmp_path / named))


def test_a_header_that_claims_more_than_there_is(tmp_path, refusal):
    header = io.BytesIO()
    claim = {"descr": "<c16", "fortran_order": False, "shape": (5, 10**13)}
    np.lib.format.write_array_header_1_0(header, claim)
    (tmp_path / "a.npy").write_bytes(header.getvalue() + Y.tobytes())
    assert "claims" in refusal(tmp_path / "a.npy")
    (tmp_path / "a.iqf").write_bytes(kraken_frame(Y, length=2**32 - 1))
    assert "claims" in refusal(tmp_path / "a.iqf")


def test_too_many_sensors(tmp_path, refusal):
    np.save(tmp_path / "a.npy", np.ones((2000, 1), complex))
    assert "1024" in refusal(tmp_path / "a.npy", "--sensor-axis", 0)


def test_a_pickle_is_never_run(tmp_path, refusal):
    class Touch:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    np.save(tmp_path / "a.npy", np.array([Touch()] * 4), allow_pickle=True)
    np.savez(tmp_path / "a.npz", y=np.array([Touch()] * 4))
    (tmp_path / "b.npy").write_bytes(pickle.dumps(Touch()))
    for name in ("a.npy", "a.npz", "b.npy"):
        refusal(tmp_path / name)
    assert not (tmp_path / "ran").exists()


def test_an_ambiguity_names_the_option_that_settles_it(tmp_path, refusal):
    np.savez(tmp_path / "two.npz", a=Y, b=Y)
    np.save(tmp_path / "square.npy", Y[:, :6])
    np.savetxt(tmp_path / "real.csv", interleave(Y, "cf64"), delimiter=",")
    assert "--variable" in refusal(tmp_path / "two.npz")
    assert "--sensor-axis" in refusal(tmp_path / "square.npy")
    assert "--iq" in refusal(tmp_path / "real.csv")
    np.testing.assert_allclose(bd.load(tmp_path / "real.csv", iq="pairs").samples(), Y)


SPELLINGS = {
    "matlab": lambda z: f"{z.real:.9g}{z.imag:+.9g}i",
    "spaced": lambda z: f"{z.real:.9g} {'+-'[bool(z.imag < 0)]} {abs(z.imag):.9g}i",
    "numpy": lambda z: f"({z.real:.9e}{z.imag:+.9e}j)",
    "plus-minus": lambda z: f"{z.real:.9E}+{z.imag:.9E}i",
    "octave": lambda z: f"({z.real:.9g},{z.imag:.9g})",
}


@settings(max_examples=150)
@given(
    st.sampled_from(list(SPELLINGS)),
    st.sampled_from([",", ";", "\t", "  ", "|", ", "]),
    st.sampled_from(["\n", "\r\n", "\n\n"]),
    st.sampled_from(["", "Capture of 3 May", "# note", "header"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.booleans(),
)
def test_every_dialect_gives_the_clean_files_samples(spelling, mark, end, top, encoding, comma):
    rows = [mark.join(map(SPELLINGS[spelling], row)) for row in SHORT.T]
    if comma and "," not in rows[0]:
        rows = [row.replace(".", ",") for row in rows]
    top = mark.join(f"ch{n}" for n in range(5)) if top == "header" else top
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "a.csv").write_bytes(end.join([top, *rows, ""]).encode(encoding))
        np.testing.assert_allclose(bd.load(Path(folder, "a.csv")).samples(), SHORT, atol=1e-8)
