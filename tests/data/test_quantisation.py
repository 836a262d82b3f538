"""Coarsely quantised samples, against the arcsine law and simulation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayesdoa as bd
from bayesdoa._data.conditioning import condition
from bayesdoa._data.moments import Stream
from bayesdoa._data.van_vleck import Quantiser, correct

ARRAY = bd.ULA(12)


def gauss(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / 2**0.5


def received(directions, snr_db, snapshots=1000, seed=0):
    rng = np.random.default_rng(seed)
    signals = 10 ** (snr_db / 20) * gauss(rng, len(directions), snapshots)
    return ARRAY.steering(directions) @ signals + gauss(rng, ARRAY.sensors, snapshots)


def quantised(y, levels):
    """Quantise I and Q evenly over two standard deviations either way."""
    values = np.ascontiguousarray(y).view(float)
    codes = np.floor(levels * (values / values.std() + 2) / 4).clip(0, levels - 1)
    return (codes - (levels - 1) / 2).view(complex)


def kinds(items):
    return [each.kind for each in items]


@pytest.mark.parametrize("rho", [0.1, -0.6 + 0.3j, 0.99j])
def test_one_bit_follows_the_arcsine_law(rho):
    output = 4 / np.pi * (np.arcsin(np.real(rho)) + 1j * np.arcsin(np.imag(rho)))
    sign = Quantiser(np.array([-1.0, 1]), np.zeros(1))
    correlation, distortion = correct(np.array([[2, output], [np.conj(output), 2]]), [sign] * 4)
    assert correlation[0, 1] == pytest.approx(rho, abs=1e-4)
    assert distortion[0, 0] == pytest.approx(2 - 4 / np.pi)


def test_uneven_quantisers_give_back_the_correlation_of_their_inputs():
    rho, x = 0.6 - 0.7j, 2**0.5 * gauss(np.random.default_rng(0), 2, 400_000)
    x[0] = rho * x[1] + (1 - abs(rho) ** 2) ** 0.5 * x[0]
    each = [Quantiser(np.array([0.0, 1, 4]), np.array([-0.3, top])) for top in (0, 0.5, 1, 1.5)]
    y = [each[2 * n](x[n].real) + 1j * each[2 * n + 1](x[n].imag) for n in range(2)]
    assert correct(np.cov(y), each)[0][0, 1] == pytest.approx(rho, abs=0.005)


@pytest.mark.parametrize("levels", [2, 3, 4, 8, 16])
@pytest.mark.parametrize(("directions", "snr_db"), [([10], 30), ([10], -5), ([-30, 18], 15)])
@pytest.mark.parametrize("offset", [0, 0.5 + 0.5j])
def test_only_the_true_sources_are_found(levels, directions, snr_db, offset):
    fit = bd.estimate(0.37 * (quantised(received(directions, snr_db), levels) + offset), ARRAY)
    assert_allclose(fit.directions, directions, atol=0.5)
    assert "clipping" not in kinds(fit.warnings)
    assert snr_db < 0 or f"only {levels} levels" in fit.explanations["quantisation"]


def test_distortion_that_may_remain_is_warned_of():
    y = quantised(received([10], 15), 2)
    assert "clipping" in kinds(bd.estimate(y, ARRAY, method="music").warnings)
    rotated = y * np.exp(1j * np.arange(12))[:, None]
    tone = quantised(2 * ARRAY.steering(10) * np.exp(1j * np.arange(1000)) + received([], 0), 2)
    for each in (rotated, tone):
        assert "clipping" in kinds(condition(each, ARRAY, care="mend").warnings)


def test_few_levels_that_are_not_coarse_quantisation_are_left_alone():
    rng, y = np.random.default_rng(0), received([10], 10)
    symbols = 1j ** rng.integers(4, size=(2, 1000)).astype(complex)
    for each in (
        ARRAY.steering(0) * symbols[0],
        ARRAY.steering(17) * symbols[0] ** 2,
        ARRAY.steering([0, 30]) @ symbols,
        ARRAY.steering([-20, 17]) @ symbols**2,
        ARRAY.steering(17) * np.ones(1000),
        np.round(50 * ARRAY.steering(17) + received([], 0) / 2),
        np.exp(1j * np.angle(y * y[0].conj())),
        np.round(8 * y),
        np.round(2 * received([10], -5)),
    ):
        data = condition(each, ARRAY, care="mend")
        assert "coarse-quantisation" not in kinds(data.findings) and not data.warnings


def test_batches_and_streams_get_the_same_correction():
    ys = [quantised(received([10], 10, 200, levels), levels) for levels in (2, 4, 16)]
    for y, fit in zip(ys, bd.estimate_many(ys, ARRAY), strict=True):
        assert_array_equal(fit.directions, bd.estimate(y, ARRAY).directions)
    y = quantised(received([10], 20, 20_000), 2)
    stream = Stream(lambda: iter(np.split(y, 8, axis=1)), *y.shape)
    whole, streamed = (condition(each, ARRAY, care="mend") for each in (y, stream))
    assert_allclose(streamed.covariance, whole.covariance, atol=1e-9)
    assert whole.eigen.rank == 1 and whole.snapshots < 20_000


def test_a_dead_channel_stays_dead():
    y = quantised(received([10], 10), 2) * (np.arange(12) != 0)[:, None]
    assert "dead-channel" in kinds(bd.estimate(y, ARRAY).warnings)
