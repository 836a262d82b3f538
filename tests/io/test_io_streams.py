"""Receivers' own files: where each sample lies in time, and how the array stood then."""

import json
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from io_writers import (
    FREQUENCY,
    METRES,
    RATE,
    Y,
    gnuradio_header,
    interleave,
    kraken_frame,
    line,
    write_gnuradio,
    write_sigmf,
)
from numpy.testing import assert_allclose

import bayesdoa as bd

GEOMETRY = "spatial:element_geometry"
QUICK = {"sources": 1, "method": "esprit"}
PADDING = bytes(2**18)


def wave(angle, spacing=0.5):
    return bd.simulate(bd.ULA(5, spacing), [angle], snr_db=40, snapshots=100).y / 10


def write_meta(stem, y, captures, **fields):
    """Write SigMF by hand, as the package would fill in or refuse what these tests vary."""
    interleave(y, "cf32").tofile(f"{stem}.sigmf-data")
    info = {"core:datatype": "cf32_le", "core:num_channels": len(y), "core:sample_rate": 100.0}
    listed = [{"core:sample_start": start, **capture} for start, capture in captures.items()]
    meta = {"global": info | fields, "captures": listed, "annotations": []}
    (path := Path(f"{stem}.sigmf-meta")).write_text(json.dumps(meta))
    return path


def bearings(recording, frame=100):
    return [each.fit.directions[0] for each in bd.track(recording, frame=frame, **QUICK)]


SPANS = st.tuples(st.integers(0, 30), st.integers(40, 200), st.integers(0, 30), st.integers(0, 30))


@given(
    st.lists(SPANS, min_size=2, max_size=4),
    st.sampled_from(["offset", "relative", "global_index", "inline", "detached"]),
)
def test_channels_are_aligned_by_the_receivers_count(draws, form):
    paths, common = [], set(range(400))
    with tempfile.TemporaryDirectory() as folder:
        for n, (late, split, lost, early) in enumerate(draws):
            # An offset can only say where a stream starts, and streams stop together.
            whole = form in ("offset", "relative")
            spans = [(late, split), (split + lost * (not whole), 400 - early * (n == 0 < late))]
            kept = [sample for span in spans for sample in range(*span)]
            common &= set(kept)
            stem, y = Path(folder, f"ch{n}"), Y[n : n + 1]
            if whole:
                captures = {late * (form == "offset"): {}}
                paths.append(write_meta(stem, y[:, kept], captures, **{"core:offset": late}))
            elif form == "global_index":
                starts = {0: late, split - late: spans[1][0]}
                captures = {at: {"core:global_index": 10**12 + i} for at, i in starts.items()}
                paths.append(write_meta(stem, y[:, kept], captures))
            else:
                paths.append(write_gnuradio(stem, y, spans, detached=form == "detached"))
        samples = bd.load(paths, stop=len(common)).samples()
        with pytest.raises(bd.InputError, match=f"has {len(common)} samples"):
            bd.load(paths, stop=len(common) + 1)
    assert_allclose(samples, Y[: len(draws), sorted(common)], atol=1e-7)


def test_channels_that_cannot_be_aligned(tmp_path):
    def pair(captures):
        first = write_meta(tmp_path / "a", Y[:1], {0: {"core:datetime": "2025-01-01T00:00:00Z"}})
        return bd.load([first, write_meta(tmp_path / "b", Y[1:2], captures)])

    with pytest.raises(bd.InputError, match="no sample in common"):
        pair({0: {"core:global_index": 400}})
    with pytest.raises(bd.InputError, match="runs backwards"):
        pair({0: {}, 200: {"core:global_index": 0}})
    assert "0.5 s apart" in repr(pair({0: {"core:datetime": "2025-01-01T00:00:00.5Z"}}))


@pytest.mark.parametrize(
    "stamps",
    [
        [{"core:global_index": 7}, {"core:global_index": 6007.0}],
        [{"core:datetime": "2025-12-31T23:59:30Z"}, {"core:datetime": "2026-01-01T00:00:30.000Z"}],
        [{}, {"core:global_index": 6000, "core:datetime": "unknown"}],
    ],
)
def test_frames_are_timed_across_a_gap(stamps, tmp_path):
    path = write_meta(tmp_path / "a", Y, {0: stamps[0], 200: stamps[1], 300: {}})
    frames = list(bd.track(bd.load(path, spacing=0.5), frame=100, **QUICK))
    assert [frame.time for frame in frames] == [0, 1, 60, 61]
    frames = list(bd.track(bd.load(path, spacing=0.5, start=150), frame=100, **QUICK))
    assert [frame.time for frame in frames] == [1.5, 60.5]
    assert ["spans a gap" in " ".join(frame.warnings) for frame in frames] == [True, False]


@given(st.permutations(range(5)), st.integers(0, 2), st.permutations(range(3)), st.floats(-1, 1))
def test_the_azimuth_does_not_depend_on_the_channels_chosen(order, first, listing, tilt):
    points = [{"point": [tilt * n * METRES / 10, -n * METRES, 0]} for n in order]
    channels = [order.index(first + n) for n in listing]
    with tempfile.TemporaryDirectory() as folder:
        path = write_sigmf(Path(folder, "a"), Y[order], captures={0: {GEOMETRY: points}})
        assert_allclose(bd.load(path, channels=channels).samples(), Y[first : first + 3], atol=1e-7)


def test_each_frame_has_its_own_frequency(tmp_path):
    y = np.hstack([wave(20), wave(20, 0.4), wave(20, 0.4)])
    tunings = {0: {"core:frequency": FREQUENCY}, 100: {"core:frequency": 0.8 * FREQUENCY}, 200: {}}
    path = write_meta(tmp_path / "a", y, tunings)
    recording = bd.load(path, spacing_metres=METRES)
    assert bearings(recording) == pytest.approx([20] * 3, abs=0.1)
    assert [frame.start for frame in bd.track(recording, frame=70, **QUICK)] == [0, 100, 170]
    for use in (
        lambda: bd.estimate(recording, **QUICK),
        lambda: bd.calibrate(recording, frame=100),
        lambda: bd.track(bd.load(path), bd.ULA(5), frame=100),
        lambda: bd.load(path, spacing=0.5),
    ):
        with pytest.raises(bd.InputError, match=r"retuned .* at sample 100"):
            use()


def test_a_retune_after_a_capture_with_no_frequency(tmp_path):
    tunings = {0: {}, 100: {"core:frequency": FREQUENCY}, 200: {"core:frequency": 1e9}}
    path = write_meta(tmp_path / "a", Y, tunings)
    with pytest.raises(bd.InputError, match=r"retuned .* at sample 200"):
        bd.load(path, spacing=0.5)
    assert "no frequency before sample 100" in repr(bd.load(path, spacing=0.5, stop=200))


@pytest.mark.parametrize(
    "turned", [{"spatial:aperture_azimuth": 30}, {"spatial:aperture_bearing": {"azimuth": 30}}]
)
def test_an_aperture_that_turns_has_a_bearing_for_each_attitude(turned, tmp_path):
    captures = {
        0: {GEOMETRY: line(), "spatial:aperture_azimuth": 0},
        100: {"spatial:aperture_azimuth": 359.99},
        200: turned,
    }
    path = write_sigmf(
        tmp_path / "a", np.hstack([wave(20), wave(20), wave(-10)]), captures=captures
    )
    with pytest.raises(bd.InputError, match="turns its aperture by 30° at sample 200"):
        bd.estimate(bd.load(path), **QUICK)
    assert bearings(bd.load(path)) == pytest.approx([20, 20, -10], abs=0.1)
    assert bearings(bd.load(path, start=200)) == pytest.approx([-10], abs=0.1)


@pytest.mark.parametrize("joined", [False, True])
@pytest.mark.parametrize("padding", [PADDING, bytes(3), bytes(2**20 + 5)], ids=len)
def test_the_zeros_after_a_kraken_frame_are_padding(padding, joined, tmp_path):
    parts = enumerate(np.split(Y, 2, axis=1))
    frames = [kraken_frame(part, milliseconds=n) + padding for n, part in parts]
    for n, content in enumerate([b"".join(frames)] if joined else frames):
        (tmp_path / f"{n}.iqf").write_bytes(content)
    recording = bd.load(tmp_path, spacing=0.5)
    assert_allclose(recording.samples(), Y, atol=1e-7)
    assert [frame.error for frame in bd.track(recording, **QUICK)] == [None, None]


def test_padding_does_not_hide_a_kraken_frame_that_was_cut_short(tmp_path):
    following = kraken_frame(Y[:, :10], milliseconds=1) + PADDING
    (tmp_path / "a.iqf").write_bytes(kraken_frame(Y)[:2000] + following)
    first, second = bd.track(bd.load(tmp_path, spacing=0.5), **QUICK)
    assert "truncated" in first.error and second.error is None


def test_a_file_that_gnu_radio_wrote(tmp_path):
    content = (Path(__file__).parents[1] / "files" / "file_meta_sink.cf32").read_bytes()
    assert content[:150] == gnuradio_header(4008, rate=1e6)  # which vouches for the other tests
    for name in "ab":
        (tmp_path / name).write_bytes(content)
    recording = bd.load([tmp_path / "a", tmp_path / "b"])
    expected = np.frombuffer(content[150:4158] + content[4308:], "<c8")
    assert np.array_equal(recording.samples()[0], expected) and recording.sample_rate == 1e6


@pytest.mark.parametrize("kind", ["cf32", "ci16"])
@pytest.mark.parametrize("fields", [{}, {"old": True}, {"detached": True}])
def test_a_file_meta_sink_gives_its_type_rate_and_frequency(fields, kind, tmp_path):
    spans = [(0, 150), (150, 150), (150, 400), (400, 400)]
    path = write_gnuradio(tmp_path / "a.dat", Y, spans, kind=kind, frequency=FREQUENCY, **fields)
    recording = bd.load(path, spacing_metres=METRES)
    assert_allclose(recording.samples(), Y, atol=1e-4)
    assert (recording.sample_rate, recording.array.spacing) == (RATE, pytest.approx(0.5))
    with pytest.raises(bd.InputError, match="Leave --raw out"):
        bd.load(path, raw="cu8")


def test_a_file_meta_sink_that_was_killed_or_cut_short(tmp_path):
    path, samples = tmp_path / "a.cf32", interleave(Y, "cf32").tobytes()
    path.write_bytes(gnuradio_header(0) + samples)
    assert_allclose(bd.load(path, sensors=5).samples(), Y, atol=1e-7)
    path.write_bytes(gnuradio_header(len(samples), item=40) + samples[:-80])
    with pytest.raises(bd.InputError, match=r"truncated.*--stop 398"):
        bd.load(path)


@pytest.mark.parametrize("length", [70_001, 600_000])
def test_a_long_captures_moments_are_those_of_all_its_samples(length):
    from bayesdoa._data.moments import Stream

    y = (np.random.default_rng(0).normal(size=(length, 3, 2)) @ [1, 1j]).astype("c8").T
    blocks = np.split(y, range(2**15, length, 2**15), axis=1)
    moments, y = Stream(lambda: iter(blocks), 3, length).moments, y.astype(complex)
    np.testing.assert_allclose(moments.covariance, y @ y.conj().T / length, atol=1e-12)
    bins = np.arange(length) // moments.bin_width
    powers = np.bincount(bins, (np.abs(y) ** 2).sum(axis=0)) / np.bincount(bins)
    np.testing.assert_allclose(moments.profile, powers, rtol=1e-12)
