"""One scene gives the same directions from every format."""

import json
import subprocess
import sys
import tarfile

import numpy as np
import pytest
import sigmf
from io_writers import (
    DIRECTIONS,
    FREQUENCY,
    METRES,
    RATE,
    SENSORS,
    SNAPSHOTS,
    TABLES,
    Y,
    interleave,
    kraken_frame,
    line,
    write_collection,
    write_sigmf,
)

import bayesdoa as bd
from bayesdoa._data.frames import cut_frames


def directions(command, *arguments):
    status, out, err = command(
        "estimate", *arguments, "--sources", 2, "--method", "music", "--json"
    )
    assert (status, err) == (0, "")
    return json.loads(out)["directions_deg"]


@pytest.fixture(scope="module")
def expected():
    found = bd.estimate(Y, bd.ULA(SENSORS), sources=2, method="music").directions
    assert found == pytest.approx(DIRECTIONS, abs=0.3)
    return found


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("name", TABLES)
def test_tables_give_the_same_directions(name, transposed, tmp_path, command, expected):
    TABLES[name](tmp_path / name, Y.T if transposed else Y)
    found = directions(command, tmp_path / name, "--spacing", 0.5)
    assert found == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("split", [False, True])
@pytest.mark.parametrize("kind", ["cf32", "cf64", "ci16", "ci8", "cu8"])
def test_raw_gives_the_same_directions(kind, split, tmp_path, command, expected):
    if split:
        arguments = [*(tmp_path / f"ch{n}.bin" for n in range(SENSORS)), "--raw", kind]
        for path, channel in zip(arguments, Y, strict=False):
            interleave(channel[None], kind).tofile(path)
    else:
        arguments = [tmp_path / f"a.{kind}", "--sensors", SENSORS]
        interleave(Y, kind).tofile(arguments[0])
    found = directions(command, *arguments, "--spacing-metres", METRES, "--frequency", FREQUENCY)
    assert found == pytest.approx(expected, abs=0.02 if "8" in kind else 1e-3)


@pytest.mark.parametrize("archive", [None, ".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip"])
def test_sigmf_gives_the_same_directions(archive, tmp_path, command, expected):
    captures = {0: {"spatial:element_geometry": line()}}
    path = write_sigmf(tmp_path / "a", Y, captures=captures, archive=archive)
    assert directions(command, path) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("datatype", ["cf32_be", "cf64_le", "ci16_le", "ci16_be", "ci8", "cu8"])
def test_sigmf_samples_equal_the_packages_own(datatype, tmp_path):
    path = write_sigmf(tmp_path / "a", Y, datatype)
    recording = bd.load(path.with_suffix(".sigmf-data"))
    np.testing.assert_allclose(
        recording.samples().T, sigmf.fromfile(path).read_samples(), atol=1e-7
    )
    assert recording.sample_rate == RATE


@pytest.mark.parametrize("form", ["objects", "pairs", "archive"])
def test_collection_gives_the_same_directions(form, tmp_path, command, expected):
    path = write_collection(tmp_path, Y, order=[3, 0, 4, 1, 2], phases=[0, 40, -75, 160, 10])
    if form == "pairs":
        content = json.loads(path.read_text())
        streams = content["collection"]["core:streams"]
        streams[:] = [[stream["name"], stream["hash"]] for stream in streams]
        path.write_text(json.dumps(content))
    if form == "archive":
        files, path = list(tmp_path.iterdir()), tmp_path / "all.sigmf"
        with tarfile.open(path, "w") as archive:
            for file in files:
                archive.add(file, file.name if file.stem == "all" else f"{file.stem}/{file.name}")
    assert directions(command, path) == pytest.approx(expected, abs=1e-3)
    np.testing.assert_allclose(bd.load(path).covariance()[0], Y @ Y.conj().T / SNAPSHOTS, atol=1e-7)


@pytest.mark.parametrize("depth", [32, 8])
def test_kraken_gives_the_same_directions(depth, tmp_path, command, expected):
    for n, part in enumerate(np.split(Y, 4, axis=1)):
        (tmp_path / f"{n}.iqf").write_bytes(kraken_frame(part, depth=depth, milliseconds=n))
    found = directions(command, tmp_path, "--spacing-metres", METRES)
    assert found == pytest.approx(expected, abs=1e-3 if depth == 32 else 0.02)


@pytest.mark.parametrize("name", ["a.npy", "v5.mat", "v73.mat", "a.csv"])
def test_covariance_gives_the_same_directions(name, tmp_path, command, expected):
    TABLES[name](tmp_path / name, Y @ Y.conj().T / SNAPSHOTS)
    found = directions(command, tmp_path / name, "--spacing", 0.5, "--covariance", SNAPSHOTS)
    assert found == pytest.approx(expected, abs=1e-3)
    with pytest.raises(bd.InputError, match="--covariance"):
        bd.load(tmp_path / name)


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("name", TABLES)
def test_reading_in_blocks_equals_reading_whole(name, transposed, tmp_path, monkeypatch):
    TABLES[name](tmp_path / name, Y.T if transposed else Y)
    whole = bd.load(tmp_path / name).samples()
    monkeypatch.setattr("bayesdoa._io.arrays.table._IN_MEMORY_VALUES", 0)
    monkeypatch.setattr("bayesdoa._io.arrays.npy._CHECKSUM_BYTES", 0)
    part = bd.load(tmp_path / name, start=7, stop=90).samples()
    np.testing.assert_array_equal(part, whole[:, 7:90])


def test_sigmf_angles_are_azimuths_whichever_way_the_channels_run(tmp_path, expected):
    order = [4, 2, 3, 0, 1]
    captures = {0: {"spatial:element_geometry": line(order)}}
    recording = bd.load(write_sigmf(tmp_path / "a", Y[order], captures=captures))
    fit = bd.estimate(recording, sources=2, method="music")
    assert fit.directions == pytest.approx(expected, abs=1e-3)
    assert "order 3, 4, 1, 2, 0" in fit.warnings[0]


def test_sigmf_geometry_is_checked(tmp_path):
    path = write_collection(tmp_path, Y, geometry=line([0, 1, 2, 3, 5]))
    assert np.ptp(bd.load(path).array.positions[:, 1]) == pytest.approx(2.5)
    assert bd.load(path, channels="0-3").array.spacing == pytest.approx(0.5)
    with pytest.raises(bd.InputError, match=r"0\.5 wavelengths apart, which conflicts"):
        bd.load(path, channels="0-3", spacing=0.4)
    with pytest.raises(bd.InputError, match="Hz, which conflicts"):
        bd.load(path, channels="0-3", frequency=915e6)
    with pytest.raises(bd.InputError, match="num_elements claims 5"):
        bd.load([tmp_path / f"ch{n}.sigmf-meta" for n in (0, 1, 3)])


def test_sigmf_captures_are_not_mixed(tmp_path):
    captures = {
        0: {"spatial:calibration": {"caltype": "tone"}},
        100: {},
        300: {"core:frequency": 1e9},
    }
    path = write_sigmf(tmp_path / "a", Y, captures=captures)
    with pytest.raises(bd.InputError, match=r"retuned.*--stop 300"):
        bd.load(path).samples()
    samples, warnings = bd.load(path, stop=300)._observed()
    np.testing.assert_allclose(samples, Y[:, 100:300], atol=1e-7)
    assert "calibration signal" in warnings[0]
    assert bd.load(path, stop=100).snapshots == 100


def test_sigmf_headers_within_the_dataset_are_skipped(tmp_path):
    path = write_sigmf(tmp_path / "a", Y, captures={0: {}, 100: {}})
    content, data = json.loads(path.read_text()), interleave(Y, "cf32")
    del content["global"]["core:sha512"]
    content["global"].update({"core:dataset": "a.dat", "core:trailing_bytes": 3})
    for capture in content["captures"]:
        capture["core:header_bytes"] = 4
    path.write_text(json.dumps(content))
    (tmp_path / "a.dat").write_bytes(
        b"HEAD%bHEAD%bEND" % (data[:100].tobytes(), data[100:].tobytes())
    )
    np.testing.assert_allclose(bd.load(path).samples(), Y, atol=1e-7)


def test_an_archive_leaves_no_file_behind(tmp_path, monkeypatch):
    scratch, path = tmp_path / "scratch", tmp_path / "a.sigmf.gz"
    scratch.mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(scratch))
    meta = write_sigmf(tmp_path / "a", Y)
    with tarfile.open(path, "w:gz") as archive:
        for file in (meta, meta.with_suffix(".sigmf-data")):
            archive.add(file, f"../outside{file.suffix}")
    recording = bd.load(path)
    np.testing.assert_allclose(recording.samples(), Y, atol=1e-7)
    assert not list(tmp_path.rglob("outside*"))
    assert not list(scratch.iterdir())


def test_kraken_frames_that_are_not_data_are_left_out(tmp_path):
    junk = np.ones((SENSORS, 200))
    frames = [
        kraken_frame(junk, kind=3),
        kraken_frame(junk[:, :0], kind=1, milliseconds=100),
        kraken_frame(Y[:, :200], milliseconds=200),
        kraken_frame(junk, sync=(1, 0), milliseconds=300),
        kraken_frame(junk, noise=1, milliseconds=400),
        kraken_frame(Y[:, 200:], milliseconds=500, overdrive=0b100),
    ]
    paths = [tmp_path / f"{n}.iqf" for n in range(len(frames))]
    for path, frame in zip(paths, frames, strict=True):
        path.write_bytes(frame)
    recording = bd.load(paths[::-1])
    samples, warnings = recording._observed()
    np.testing.assert_allclose(samples, Y, atol=1e-7)
    for cause in ("calibration frame", "dummy", "synchronised", "noise source", "on channel 2"):
        assert cause in " ".join(warnings)
    own = list(cut_frames(recording, None, None).frames)
    assert [frame.time for frame in own] == [0, 0.1, 0.2, 0.3, 0.4, 0.5]
    assert own[2].checked()._observed()[1] + own[2].warnings == []
    with pytest.raises(bd.InputError, match="synchronised"):
        own[3].checked()
    with pytest.raises(bd.InputError, match="no samples to use: a calibration frame"):
        bd.load(paths[0])


@pytest.mark.parametrize("joined", [False, True])
@pytest.mark.parametrize("damage", [lambda frame: frame[:-100], lambda frame: b"??" + frame[2:]])
def test_a_damaged_kraken_frame_fails_alone(damage, joined, tmp_path):
    parts = np.split(Y, 4, axis=1)
    frames = [kraken_frame(part, milliseconds=n) for n, part in enumerate(parts)]
    frames[1] = damage(frames[1])
    for n, content in enumerate([b"".join(frames)] if joined else frames):
        (tmp_path / f"{n}.iqf").write_bytes(content)
    recording = bd.load(tmp_path)
    for length in (None, 100):
        first, bad, *rest = cut_frames(recording, length, None).frames
        for frame, part in zip([first, *rest], [parts[0], *parts[2:]], strict=True):
            np.testing.assert_allclose(frame.checked().samples(), part, atol=1e-7)
        with pytest.raises(bd.InputError, match=r"truncated|sync word"):
            bad.checked().samples()
    with pytest.raises(bd.InputError, match=r"truncated|sync word"):
        recording.covariance()


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("radar86/realData_demo.mat", (86, 1)),
        ("dipole9/sources_0_5.out", (9, 235)),
        ("dipole9/sources_m30_45.out", (9, 8001)),
    ],
)
def test_other_authors_files_need_no_option(name, shape, third_party):
    recording = bd.load(third_party / name, spacing=0.3)
    assert (recording.sensors, recording.snapshots) == shape
    warnings = bd.estimate(recording, sources=2, method="bartlett").warnings
    assert not [text for text in warnings if "channel" in text or "shape" in text]


def test_reading_numpy_imports_no_heavy_library(tmp_path):
    np.save(tmp_path / "a.npy", Y)
    script = (
        "import sys, bayesdoa; bayesdoa.load(sys.argv[1]).covariance();"
        "print({'jax', 'h5py', 'scipy', 'sigmf'} & sys.modules.keys())"
    )
    printed = subprocess.check_output([sys.executable, "-c", script, tmp_path / "a.npy"], text=True)
    assert printed.strip() == "set()"
