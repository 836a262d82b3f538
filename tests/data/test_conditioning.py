"""What is done to the samples before any fit, and the warnings about them."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayesdoa as bd
from bayesdoa._data.conditioning import condition
from bayesdoa._data.moments import Stream
from bayesdoa._util.findings import explanations

ARRAY = bd.ULA(5, 0.4)


def samples(faults=None, directions=(25,), array=ARRAY, **options):
    options = {"snapshots": 4000, "snr_db": 5} | options
    return bd.simulate(array, directions, faults=faults, **options).y


def mended(y, array=ARRAY):
    return condition(y, array, care="mend")


def music(y, array=ARRAY, **options):
    return bd.estimate(y, array, method="music", **options)


def in_blocks(y, size):
    return Stream(lambda: (y[:, at : at + size] for at in range(0, y.shape[1], size)), *y.shape)


@given(st.integers(1, 300), st.integers(1, 97), st.integers(0, 99))
def test_the_moments_do_not_depend_on_how_the_samples_are_cut(length, size, seed):
    y = samples(snapshots=length, seed=seed)
    moments = in_blocks(y, size).moments
    assert_allclose(moments.covariance, y @ y.conj().T / length, atol=1e-12)
    assert_allclose(moments.mean, y.mean(axis=1), atol=1e-12)
    assert_allclose(moments.profile, (np.abs(y) ** 2).sum(axis=0))
    assert_allclose(moments.grams, Stream.of(y).moments.grams, atol=1e-9)


def test_clean_samples_pass_unchanged_but_for_a_rare_false_alarm():
    rng, changed = np.random.default_rng(0), 0
    for seed in range(400):
        array, length = bd.ULA(int(rng.integers(2, 13))), int(3000 ** rng.random())
        y = samples(
            None, [-30, 20], array, snapshots=length, snr_db=rng.uniform(-10, 40), seed=seed
        )
        data = mended(y, array)
        changed += (data.findings, data.snapshots) != ((), length)
    assert changed <= 2


@pytest.mark.parametrize("fault", ["dc", "burst", "impulsive", "oversampled", {"iq_image": 15}])
def test_a_stream_is_mended_as_samples_in_memory_are(fault):
    y = samples(fault, snapshots=140_000, snr_db=15)
    whole, streamed = mended(y), mended(in_blocks(y, 9001))
    assert explanations(streamed.findings) == explanations(whole.findings) != {}
    assert streamed.snapshots == whole.snapshots
    assert_allclose(streamed.covariance, whole.covariance, atol=1e-9)


@pytest.mark.parametrize("factor", [4, 50])
def test_the_effective_snapshots_are_those_of_the_filter(factor):
    found = [mended(samples({"oversampled": factor}, snapshots=40_000, seed=s)) for s in range(8)]
    assert np.mean([data.snapshots for data in found]) == pytest.approx(40_000 / factor, rel=0.2)


def test_a_fading_source_in_white_noise_loses_no_snapshots():
    y = samples(directions=[]) + 3 * ARRAY.steering(25) * np.exp(
        0.2j * np.arange(4000)
    ) * np.hanning(4000)
    assert mended(y).snapshots == 4000


@pytest.mark.parametrize(
    ("constant", "directions", "words"),
    [
        (np.ones((5, 1)), [25], "removed as DC"),
        (np.ones((5, 1)), [], "removed as DC"),
        (np.exp(1j * np.array([[0.0], [2], [1], [5], [2.5]])), [25], "removed as DC"),
        (ARRAY.steering(-40), [25], "still source"),
        (ARRAY.steering(-40), [], "still source"),
        (10 * np.ones((5, 1)), [], "still source"),
        (ARRAY.steering(25), [25], "kept as theirs"),
    ],
)
def test_a_constant_is_an_offset_or_a_source_and_the_result_says_which(constant, directions, words):
    fit = music(samples(directions=directions) + constant)
    assert words in fit.explanations["dc"]
    assert len(fit.directions) == len(directions) + (words == "still source")


def test_the_choice_on_dc_can_be_forced(command, tmp_path):
    np.save(path := tmp_path / "y.npy", samples("dc"))
    found = {}
    for dc in ("keep", "remove"):
        words = ("estimate", path, "--spacing", 0.4, "--method", "music", "--json", "--dc", dc)
        found[dc] = json.loads(command(*words)[1])
    assert_allclose(found["keep"]["directions_deg"], [0, 25], atol=0.5)
    assert_allclose(found["remove"]["directions_deg"], [25], atol=0.5)
    assert "removed" in found["remove"]["explanations"]["dc"]
    with pytest.raises(bd.InputError, match="does not hold the mean"):
        music(bd.Covariance(np.eye(5), 9), dc="remove")
    with pytest.raises(bd.InputError, match="dc must be"):
        music(samples(), dc=True)


def test_an_image_is_removed_but_a_real_modulation_and_a_mirrored_source_are_not():
    y = samples({"iq_image": 25}, snr_db=30)
    assert condition(y, ARRAY).eigen.rank == 2 and mended(y).eigen.rank == 1
    assert "25 dB down" in explanations(mended(y).findings)["image"]
    bits = np.random.default_rng(0).choice([-3, 3], 4000)
    for angle in (0, 3, 25):
        assert not mended(samples(directions=[]) + ARRAY.steering(angle) * bits).findings
    assert mended(samples(None, [-25, 25], snr_db=30, powers=[0.003, 1])).eigen.rank == 2


def test_a_burst_is_cut_out_unless_a_steady_source_would_suffer():
    y = samples({"burst": 0.02}, snapshots=20_000, snr_db=10)
    assert mended(y).snapshots == pytest.approx(400, rel=0.1)
    assert mended(y + samples(None, [-30], snapshots=20_000, seed=1) / 3).snapshots > 10_000
    padded = np.hstack([np.zeros((5, 9000)), samples(snapshots=500)])
    assert mended(padded).snapshots == pytest.approx(500, rel=0.1)


def test_one_huge_spike_is_weighed_down():
    y = samples()
    y[:, 1234] = 1e4 * np.exp(1j * np.array([0, 2, 1, 5, 3]))
    assert condition(y, ARRAY).eigen.rank == 2 and mended(y).eigen.rank == 1


def test_baselines_get_the_samples_as_they_are():
    y = samples("impulsive", snapshots=300)
    covariance = bd.Covariance(y @ y.conj().T / 300, 300)
    assert_allclose(music(y, sources=1).directions, music(covariance, sources=1).directions)


def test_channels_out_of_step_are_named_with_their_delays():
    y = np.array(
        [np.roll(row, delay) for row, delay in zip(samples(), (0, 7, -300, 0, 41), strict=True)]
    )
    y[3] = np.roll(y[3], 90)
    assert "delays of 0, 7, -300, 90, 41 samples" in music(y).warnings[-1]


def test_no_source_comes_with_what_else_was_seen():
    noise = samples(directions=[], snapshots=30_000)
    assert len(music(noise).warnings) == 1  # which says how it counted
    drifting = 0.5 * np.exp(2j * np.pi * np.outer(0.1 + 0.01 * np.arange(5), np.arange(30_000)))
    assert "narrow line at +0.1" in music(noise + drifting).warnings[-1]
    assert "an eigenvalue stands" in music(samples(snapshots=60_000, snr_db=-15)).warnings[-1]


@pytest.mark.parametrize("seed", range(10))
def test_warnings_come_and_stay_away_when_they_should(seed):
    def warnings(y, array=ARRAY, **options):
        return " ".join(music(y, array, **options).warnings)

    half = bd.ULA(5)
    assert "other side" in warnings(samples(None, [88], half, snapshots=200, seed=seed), half)
    assert "other side" not in warnings(samples(None, [70], half, seed=seed), half)
    y = samples(snapshots=50, snr_db=20, seed=seed)
    assert "data is real" in warnings(y.real + 0j)
    assert "clipping" not in warnings(np.exp(1j * np.angle(y * y[0].conj())))
    standing = bd.ULA(8).steering([-10, 30]) @ np.exp([[0], [0.3j * seed]])
    one = 10 * standing + samples(None, [], bd.ULA(8), snapshots=1, seed=seed)
    assert "dead" not in warnings(one, bd.ULA(8))


@pytest.mark.parametrize("snapshots", [512, 2000])
def test_gaussian_noise_on_a_large_array_is_not_impulsive(snapshots):
    array = bd.ULA(256)
    y = bd.simulate(array, [10, 30], snapshots=snapshots, snr_db=0, seed=1).y
    assert "impulses" not in explanations(mended(y, array).findings)
    y[:, ::40] += 10 * bd.simulate(array, [], snapshots=snapshots, seed=2).y[:, ::40]
    assert "impulses" in explanations(mended(y, array).findings)
