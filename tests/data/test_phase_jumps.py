"""A channel whose phase jumps between packets, against the same samples without the jumps."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayesdoa as bd
from bayesdoa._data.conditioning import condition
from bayesdoa._data.moments import Stream
from bayesdoa._data.phase_path import best_path


def gauss(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / 2**0.5


def received(sensors, directions, snapshots=300):
    rng = np.random.default_rng(0)
    signals = 10 * gauss(rng, len(directions), snapshots)
    return bd.ULA(sensors).steering(directions) @ signals + gauss(rng, sensors, snapshots)


def jumping(y, channel, states=2, packet=10):
    steps = np.random.default_rng(channel).integers(states, size=y.shape[1] // packet)
    y = y.copy()
    y[channel] *= np.repeat(np.exp(2j * np.pi * steps / states), packet)
    return y


def kinds(items):
    return [each.kind for each in items]


def test_the_path_is_the_best_of_all_paths():
    observed, predicted = gauss(np.random.default_rng(1), 2, 7)
    paths = 1j ** np.array(list(product(range(4), repeat=7)))
    jumps = np.count_nonzero(np.diff(paths), axis=1)
    costs = (np.abs(observed - paths * predicted) ** 2).sum(axis=1) / 0.2 + np.log(40) * jumps
    assert_allclose(best_path(observed, predicted, 0.2, 4), paths[costs.argmin()], atol=1e-12)


@pytest.mark.parametrize("packet", [1, 10, 50])
@pytest.mark.parametrize("states", [2, 4])
@pytest.mark.parametrize(
    ("sensors", "channel", "directions"), [(3, 0, [25]), (4, 2, [25]), (16, 15, [-20, 10])]
)
def test_quarter_and_half_turns_are_undone(sensors, channel, directions, states, packet):
    y, array = received(sensors, directions), bd.ULA(sensors)
    fit = bd.estimate(jumping(y, channel, states, packet), array)
    assert_allclose(fit.directions, bd.estimate(y, array).directions, atol=0.05)
    assert f"channel {channel} " in fit.explanations["phase"] and not fit.warnings


def test_arbitrary_phases_are_realigned_with_a_warning():
    fit = bd.estimate(jumping(received(6, [-20, 25]), 1, states=1000), bd.ULA(6))
    assert_allclose(fit.directions, [-20, 25], atol=0.5)
    assert kinds(fit.warnings) == ["phase-jumps"] and "channel 1 " in fit.warnings[0]


@pytest.mark.parametrize(
    ("y", "care", "named"),
    [
        (jumping(received(5, [25]), 3), "none", "3"),
        (jumping(jumping(received(8, [25]), 3), 6), "mend", "3, 6"),
        (jumping(received(4, [25], 70_000), 0), "mend", "0"),
        (jumping(received(3, [25]), 1), "mend", "1"),  # It equals a second source at −35°.
    ],
)
def test_jumps_that_are_not_repaired_are_named(y, care, named):
    data = condition(y, bd.ULA(len(y)), care=care)
    assert_array_equal(data.samples, y)
    assert kinds(data.warnings) == ["phase-jumps"] and f"channel {named} " in data.warnings[0]


def test_batches_and_streams_get_the_same_repair():
    array, ys = bd.ULA(5), [jumping(received(5, [25]), channel) for channel in range(3)]
    for y, fit in zip(ys, bd.estimate_many(ys, array), strict=True):
        assert_array_equal(fit.directions, bd.estimate(y, array).directions)
    stream = Stream(lambda: iter(np.split(y, 3, axis=1)), *y.shape)
    whole, streamed = (condition(each, array, care="mend") for each in (y, stream))
    assert_allclose(streamed.covariance, whole.covariance, atol=1e-9)


@pytest.mark.parametrize("sensors", [3, 4, 8])
def test_motion_hopping_and_phase_only_data_are_not_jumps(sensors):
    array = bd.ULA(sensors)
    for rng in map(np.random.default_rng, range(20)):
        signal, noise = 10 * gauss(rng, 400), gauss(rng, sensors, 400)
        moving = array.steering(np.linspace(*rng.uniform(-50, 50, 2), 400))
        hopping = array.steering(20) + array.steering(rng.uniform(-90, 90, 4)) @ gauss(rng, 4, 20)
        pair = array.steering([-30, 25]) @ np.exp(2j * np.pi * rng.random((2, 400))) + noise / 10
        for y in (
            moving * signal + noise,
            np.repeat(hopping, 20, axis=1) * signal + noise,
            np.exp(1j * np.angle(pair * pair[0].conj())),
        ):
            data = condition(y, array, care="mend")
            assert not data.warnings and "phase-jumps" not in kinds(data.findings)
