import json

import numpy as np
import pytest
import soundfile
from captures import noise
from io_writers import write_sigmf
from numpy.testing import assert_allclose
from rooms import PLACES, RATE, RING, heard, peer, responses
from scipy.signal import stft

import bayesdoa as bd

HERTZ = np.linspace(1000, 6000, 12)


def spectra(directions, places=PLACES, snapshots=40, seed=0):
    rng = np.random.default_rng(seed)
    vectors = np.array([bd.Array(places * f / 343).steering(directions) for f in HERTZ])
    values = vectors @ noise(rng, 12, len(directions), snapshots)
    return bd.Spectra(values + 0.3 * noise(rng, *values.shape), HERTZ)


def sound(direction, length=8000):
    """Return white noise as a plane wave, by exact delays."""
    rng, angle = np.random.default_rng(0), np.deg2rad(direction)
    lead = PLACES @ [np.cos(angle), np.sin(angle), 0] / 343
    phases = np.exp(2j * np.pi * np.outer(lead, np.fft.rfftfreq(length, 1 / RATE)))
    y = np.fft.irfft(phases * np.fft.rfft(rng.normal(size=length)))
    return 0.1 * y + 0.005 * rng.normal(size=y.shape)


@pytest.mark.parametrize("directions", [[], [179.9], [-100, 30]])
def test_sources_are_counted_and_found(directions):
    data = (
        spectra(directions)
        if directions
        else bd.Spectra(noise(np.random.default_rng(0), 12, 6, 40), HERTZ)
    )
    fit = bd.estimate(data, RING)
    assert len(fit.directions) == len(directions)
    assert_allclose((fit.directions - directions + 180) % 360, 180, atol=3)


def test_one_bin_gives_the_narrowband_answer():
    y = bd.simulate(line := bd.ULA(5, 0.4), [-20, 15]).y
    in_metres = bd.Array.in_metres(line.positions * 343 / 2000)
    one, narrow = bd.estimate(bd.Spectra(y[None], [2000]), in_metres), bd.estimate(y, line)
    assert_allclose(one.interval(), narrow.interval(), atol=1e-6)


def test_bins_that_alias_help():
    places = bd.ULA(4, 0.15).positions  # Only the lowest bin is free of aliases.
    data, line = spectra([40], places), bd.Array.in_metres(places)
    every, lowest = (bd.estimate(data, line, band=(900, top)) for top in (6000, 1500))
    assert_allclose(every.directions, [40], atol=3 * every.direction_sd[0])
    assert every.direction_sd < lowest.direction_sd / 3


@pytest.mark.slow
@pytest.mark.parametrize("method", ["svi", bd.NUTS(chains=2, warmup=200, draws=300)])
def test_samplers_agree_with_refined(method):
    refined, sampled = (bd.estimate(spectra([30]), RING, method=m) for m in ("refined", method))
    assert_allclose(sampled.directions, refined.directions, atol=0.5 * refined.direction_sd[0])
    assert_allclose(sampled.direction_sd, refined.direction_sd, rtol=0.3)
    assert sampled.to_arviz().posterior["bin_source_power"].shape[2:] == (12, 1)


@pytest.mark.slow
def test_a_wideband_fit_is_stored_and_drawn(tmp_path):
    (fit := bd.estimate(spectra([30]), RING)).save(tmp_path / "fit.nc")
    loaded = bd.Fit.load(tmp_path / "fit.nc")
    assert loaded.to_dict() == fit.to_dict()
    assert loaded.plot().name == "polar"
    assert_allclose(loaded.to_arviz().posterior["direction"].mean(), fit.directions, atol=0.05)
    assert "bin_source_power" not in loaded.to_arviz().posterior


def test_a_talker_in_a_room_is_found_whatever_silence_surrounds_it():
    truths, room = responses(200, 0.25)
    fit = bd.estimate(y := heard(np.random.default_rng(0), room[:1]), RING, sample_rate=RATE)
    assert_allclose(fit.directions, truths[:1], atol=1)
    padded = bd.estimate(np.pad(y, ((0, 0), (6400, 9000))), RING, sample_rate=RATE)
    assert_allclose(padded.interval(), fit.interval(), atol=1e-3)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("SRP", "srp-phat"),
        ("MUSIC", "incoherent-music"),
        ("NormMUSIC", bd.baselines.IncoherentMUSIC(normalised=True)),
    ],
)
def test_the_baselines_agree_with_pyroomacoustics(name, method):
    y = heard(np.random.default_rng(0), responses(201, 0.25)[1][:1])
    hertz, _, values = stft(y, RATE, nperseg=512)
    data = bd.Spectra(values.swapaxes(0, 1)[10:224], hertz[10:224])
    ours = bd.estimate(data, RING, sources=1, method=method, band=(0, 8000))
    assert_allclose(ours.directions, np.rad2deg(peer(name, y).azimuth_recon), atol=0.2)


@pytest.mark.parametrize("suffix", ["wav", "flac", "npy", "ri16", "sigmf-meta"])
def test_real_samples_give_their_direction_in_each_format(suffix, tmp_path, command):
    y, path, more = sound(-125), tmp_path / f"y.{suffix}", ["--sample-rate", RATE]
    np.savetxt(places := tmp_path / "places.csv", PLACES, delimiter=",")
    if suffix == "npy":
        np.save(path, y)
    elif suffix == "ri16":
        (y.T * 2**15).astype("<i2", order="C").tofile(path)
        more += ["--sensors", 6]
    elif suffix == "sigmf-meta":
        write_sigmf(tmp_path / "y", y + 0j)
        meta = json.loads(path.read_text())
        meta["global"] = {
            "core:datatype": "rf32_le",
            "core:version": "1.2.0",
            "core:num_channels": 6,
        }
        path.write_text(json.dumps(meta | {"captures": []}))
        y.T.astype("<f4", order="C").tofile(tmp_path / "y.sigmf-data")
    else:
        soundfile.write(path, y.T, RATE)
        more = []
    status, out, err = command("estimate", path, "--positions-metres", places, "--json", *more)
    assert (status, err) == (0, "")
    assert_allclose((fit := json.loads(out))["directions_deg"], [-125], atol=0.3)
    assert fit["speed_m_s"] == 343 and fit["band_hz"] == [361, 7221]


def test_a_truncated_wav_file_is_pointed_out(tmp_path):
    soundfile.write(path := tmp_path / "y.wav", sound(0).T, RATE)
    path.write_bytes(path.read_bytes()[:50_000])
    assert "truncated: it has 4163 samples, and its header claims" in repr(bd.load(path))


def test_an_axis_of_a_cube_can_be_frequency(tmp_path, command):
    np.save(path := tmp_path / "cube.npy", (data := spectra([30])).values.transpose(2, 0, 1))
    np.savetxt(places := tmp_path / "places.csv", PLACES, delimiter=",")
    words = ("estimate", path, "--positions-metres", places, "--sensor-axis", 2, "--json")
    words += ("--frequency-axis", 1, "--frequencies", 1000, 6000)
    found = json.loads(command(*words)[1])["directions_deg"]
    assert_allclose(found, bd.estimate(data, RING).directions, atol=1e-6)
    assert "that axis has 12" in command(*words, 7000)[2]


def test_sound_is_tracked():
    frames = bd.track(np.hstack([sound(10), sound(80)]), RING, frame=8000, sample_rate=RATE)
    assert_allclose([frame.fit.directions for frame in frames], [[10], [80]], atol=0.3)


@pytest.mark.parametrize(
    ("array", "options", "cause"),
    [
        (bd.UCA(6, 0.4), {}, "in metres"),
        (RING, {"method": "dfsmc"}, "dfsmc is for narrowband"),
        (RING, {"method": "srp-phat"}, "cannot count"),
        (RING, {"model": bd.Priors(source="cluster")}, "a prior on source"),
        (RING, {"band": (7000, 8000)}, "holds none"),
        (RING, {"dc": "remove"}, "no use for dc"),
        (bd.Array.in_metres(PLACES[:5]), {}, "5 sensors"),
    ],
)
def test_what_a_wide_band_cannot_serve_is_refused(array, options, cause):
    with pytest.raises(bd.InputError, match=cause):
        bd.estimate(spectra([30]), array, **options)
