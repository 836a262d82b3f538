"""Arrays of any number of axes, in NumPy's, MATLAB's and Octave's files."""

import json
import struct
import tempfile
import tracemalloc
import zlib
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from io_writers import DIRECTIONS, TABLES, Y, interleave

import bayesdoa as bd

OCTAVE = Path(__file__).parents[1] / "files" / "octave"
SMALL = np.arange(1, 4)[:, None] + 1j * np.outer([1, -2, 3], np.arange(1, 5))  # as in make.m
CUBE = Y.reshape(5, 8, 50).transpose(1, 0, 2)  # frames × sensors × snapshots
PARTS = {
    None: lambda y: y,
    "pairs": lambda y: np.stack([y.real, y.imag], -1).reshape(*y.shape[:-1], -1),
    "halves": lambda y: np.concatenate([y.real, y.imag], -1),
    "row-pairs": lambda y: np.stack([y.real, y.imag], 1).reshape(-1, *y.shape[1:]),
    "row-halves": lambda y: np.concatenate([y.real, y.imag]),
}


@settings(max_examples=120)
@given(
    st.lists(st.integers(2, 5), min_size=2, max_size=4),
    st.sampled_from(["a.npy", "fortran.npy", "packed.npz", "v5.mat", "v7.mat", "v73.mat", "a.h5"]),
    st.sampled_from(list(PARTS)),
    st.data(),
)
def test_any_shape_reads_back_in_blocks(shape, name, iq, data):
    y = np.random.default_rng(0).normal(size=(*shape, 2)) @ [1, 1j]
    sensors, frames = data.draw(st.permutations(range(len(shape))))[:2]
    frames = data.draw(st.sampled_from([frames, None]))
    moved = [sensors] if frames is None else [sensors, frames]
    expected = np.moveaxis(y, moved, range(len(moved))).reshape(shape[sensors], -1)
    start = data.draw(st.integers(0, expected.shape[1] - 1))
    stop = data.draw(st.integers(start + 1, expected.shape[1]))
    options = {"sensor_axis": sensors - data.draw(st.sampled_from([0, len(shape)])), "iq": iq}
    with (
        tempfile.TemporaryDirectory() as folder,
        patch("bayesdoa._io.arrays.table._IN_MEMORY_VALUES", 0),
    ):
        TABLES[name](path := Path(folder, name), PARTS[iq](y))
        recording = bd.load(path, frame_axis=frames, start=start, stop=stop, **options)
        np.testing.assert_array_equal(recording.samples(), expected[:, start:stop])


@pytest.mark.parametrize("name", ["a.npy", "fortran.npy"])
def test_a_large_array_is_read_across_its_grain(name, tmp_path, monkeypatch):
    monkeypatch.setattr("bayesdoa._io.arrays.table._IN_MEMORY_VALUES", 0)
    y = np.arange(600 * 3 * 600).reshape(600, 3, 600) * (1 + 2j)
    TABLES[name](tmp_path / name, y)
    for frames, frame in ((0, y[1].copy()), (2, y[:, :, 1].T)):
        part = bd.load(tmp_path / name, sensor_axis=1, frame_axis=frames, start=600, stop=1200)
        np.testing.assert_array_equal(part.samples(), frame)


def test_the_command_tracks_along_an_axis(tmp_path, command):
    np.save(path := tmp_path / "cube.npy", CUBE)
    options = (path, "--spacing", 0.5, "--sources", 2, "--method", "esprit", "--json")
    assert "--sensor-axis: 0 for 8 sensors, 1 for 5" in command("estimate", *options)[2]
    whole = json.loads(command("estimate", *options, "--sensors", 5)[1])
    assert whole["snapshots"] == 400
    assert "--frame-axis" in command("track", *options, "--sensor-axis", 1)[2]
    out = command("track", *options, "--sensor-axis", 1, "--frame-axis", 0)[1]
    records = [json.loads(line) for line in out.splitlines()]
    assert [record["start"] for record in records] == list(range(0, 400, 50))
    for record in (whole, *records):
        assert record["directions_deg"] == pytest.approx(DIRECTIONS, abs=1)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"sensor_axis": 3}, "its axes are 0 to 2"),
        ({"sensor_axis": 1, "frame_axis": -2}, "the same axis"),
        ({"covariance": 10}, "a covariance is square"),
    ],
)
def test_axes_that_cannot_be(options, cause, tmp_path):
    np.save(tmp_path / "cube.npy", CUBE)
    with pytest.raises(bd.InputError, match=cause):
        bd.load(tmp_path / "cube.npy", **options)


@pytest.mark.parametrize(("shape", "axis"), [((1, 5, 400), 0), ((1, 5, 400), 1), ((5, 1, 400), 0)])
def test_spare_axes_do_not_hide_the_rows(shape, axis, tmp_path):
    np.save(tmp_path / "a.npy", Y.reshape(shape))
    np.testing.assert_array_equal(bd.load(tmp_path / "a.npy", sensor_axis=axis).samples(), Y)


def test_real_samples_are_offered_only_what_could_fit(tmp_path):
    np.save(tmp_path / "a.npy", Y.real)
    with pytest.raises(bd.InputError, match=r"--sample-rate.*--iq pairs") as refusal:
        bd.load(tmp_path / "a.npy")
    assert "row-pairs" not in str(refusal.value)  # Five rows cannot be pairs.


def test_a_raw_type_has_the_names_of_its_suffixes(tmp_path):
    interleave(Y, "ci16").tofile(tmp_path / "a.bin")
    for raw in ("sc16", "CS16", "ci16_le"):
        samples = bd.load(tmp_path / "a.bin", raw=raw, sensors=5).samples()
        np.testing.assert_allclose(samples, Y, atol=1e-4)


@pytest.mark.parametrize("name", ["text.mat", "zip.mat", "hdf5.h5", "v6.mat", "v7.mat"])
def test_what_octave_saves_reads_back_by_name(name):
    def read(variable, **options):
        recording = bd.load(OCTAVE / name, variable=variable, sensor_axis=0, **options)
        assert recording.array == bd.ULA(3, 0.5)
        return recording.samples()

    multiples = ["y", "rx.y", "rx.inner.y", "runs(1).y", "runs(2).y", "cells{1}", "cells{3}{1}"]
    for factor, variable in enumerate([*multiples, "last"], 1):
        np.testing.assert_array_equal(read(variable), factor * SMALL)
    np.testing.assert_array_equal(read("g"), SMALL)
    np.testing.assert_array_equal(read("iq", iq="halves"), SMALL)
    np.testing.assert_array_equal(read("cube", frame_axis=2), np.hstack([SMALL, 2 * SMALL]))
    if name not in ("zip.mat", "hdf5.h5"):
        np.testing.assert_array_equal(read("narrow"), SMALL)
    for variable in (None, "note", "mask", "none"):
        with pytest.raises(bd.InputError, match=r"--variable from: .*rx\.y \(3, 4\)|is empty"):
            read(variable)


def test_octaves_binary_format_gets_advice():
    with pytest.raises(bd.InputError, match="save -v7"):
        bd.load(OCTAVE / "binary.mat")


@pytest.mark.parametrize(("name", "header"), [("text.mat", 0), ("v7.mat", 128)])
def test_of_two_variables_with_one_name_neither_wins(name, header, tmp_path):
    content = (OCTAVE / name).read_bytes()
    (tmp_path / name).write_bytes(content + content[header:])
    with pytest.raises(bd.InputError, match="more than once"):
        bd.load(tmp_path / name, variable="y")


def test_matlabs_own_files_read_as_scipy_reads_them():
    folder = Path(scipy.io.matlab.__file__).parent / "tests" / "data"
    if not (paths := sorted(folder.glob("test3dmatrix_[67]*.mat"))):
        pytest.skip("this SciPy comes without its test data")
    for path in paths:  # Some are big-endian, and all store their doubles as bytes.
        cube = scipy.io.loadmat(path)["test3dmatrix"].astype(float)
        samples = bd.load(path, sensor_axis=0, iq="halves").samples()
        np.testing.assert_array_equal(samples, (cube[..., :2] + 1j * cube[..., 2:]).reshape(2, -1))


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize("size", [2**28, 2**32 - 8])
def test_only_the_variable_that_is_needed_is_unpacked(size, nested, tmp_path):
    """The large variable is only a header, so that any attempt to unpack it fails."""
    path, large = tmp_path / "a.mat", np.zeros((8, 64), complex)
    scipy.io.savemat(path, {"large": {"z": large} if nested else large})
    content = path.read_bytes()
    packed = zlib.compress(struct.pack("<II", 14, size) + content[136:400])
    scipy.io.savemat(path, {"y": Y}, do_compression=True)
    path.write_bytes(path.read_bytes() + struct.pack("<II", 15, len(packed)) + packed)
    tracemalloc.start()
    try:
        np.testing.assert_array_equal(bd.load(path, variable="y").samples(), Y)
        with pytest.raises(bd.InputError, match="above the limit"):
            bd.load(path, variable="large.z" if nested else "large")
        assert tracemalloc.get_traced_memory()[1] < 2**24
    finally:
        tracemalloc.stop()


def test_cells_do_not_rival_a_plain_variable(tmp_path):
    cells = np.empty(2, object)
    cells[:] = [2 * Y, 3 * Y]
    scipy.io.savemat(tmp_path / "a.mat", {"history": cells, "y": Y})
    np.testing.assert_array_equal(bd.load(tmp_path / "a.mat").samples(), Y)
