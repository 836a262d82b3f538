"""A constant that holds most of the power: a still source, or the receiver's DC offset."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayesdoa as bd
from bayesdoa._data.conditioning import condition


def gauss(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / 2**0.5


def kinds(items):
    return [each.kind for each in items]


@pytest.mark.parametrize("seed", range(10))
def test_a_constant_with_unequal_jitter_and_an_outlier_is_kept(seed):
    rng, array = np.random.default_rng(seed), bd.ULA(2)
    y = array.steering(4) * np.exp([[0.1j], [0.01]] * rng.standard_normal((2, 20)))
    y[:, 7] *= np.array([-1, -0.6 + 0.5j]) ** (seed % 2)
    data = condition(y, array)
    assert_allclose(data.samples, y)
    assert not data.warnings


@pytest.mark.parametrize("sensors", [2, 3, 5, 8])
@pytest.mark.parametrize(("angle", "amplitude"), [(0, 10), (30, 10), (30, 2)])
def test_a_plain_still_source_is_kept_without_a_warning(sensors, angle, amplitude):
    rng, array = np.random.default_rng(0), bd.ULA(sensors)
    fit = bd.estimate(amplitude * array.steering(angle) + gauss(rng, sensors, 200), array)
    assert_allclose(fit.directions, [angle], atol=2)
    assert "dominant-constant" not in kinds(fit.warnings)


@pytest.mark.parametrize(("sensors", "amplitude"), [(2, 2), (5, 2), (5, 0.2)])
def test_a_dominant_offset_over_a_signal_is_removed_with_a_warning(sensors, amplitude):
    rng, array = np.random.default_rng(0), bd.ULA(sensors)
    y = 20 + amplitude * array.steering(25) * gauss(rng, 20_000) + gauss(rng, sensors, 20_000)
    fit = bd.estimate(y, array)
    assert_allclose(fit.directions, [25], atol=2)
    assert kinds(fit.warnings) == ["dominant-constant"] and 'dc="keep"' in fit.warnings[0]
    assert not bd.estimate(y, array, dc="remove").warnings


def test_a_dominant_still_source_and_a_weaker_varying_one_are_both_found():
    rng, array = np.random.default_rng(0), bd.ULA(6)
    y = 10 * array.steering(-30) + array.steering(25) * gauss(rng, 500) + gauss(rng, 6, 500)
    fit = bd.estimate(y, array)
    assert_allclose(fit.directions, [-30, 25], atol=1)
    assert not fit.warnings


def test_a_kept_constant_that_is_no_plane_wave_is_warned_of():
    rng = np.random.default_rng(0)
    data = condition(20 * gauss(rng, 8, 1) + gauss(rng, 8, 500), bd.ULA(8))
    assert kinds(data.findings) == ["still-source"]
    assert kinds(data.warnings) == ["dominant-constant"] and 'dc="remove"' in data.warnings[0]
