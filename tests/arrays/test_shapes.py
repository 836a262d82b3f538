"""Arrays of any shape: their steering vectors, lags, symmetries and checks."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayesdoa as bd
from bayesdoa._arrays.angles import cyclic_order, in_turn, moved
from bayesdoa._arrays.base import shape_of, steering_at
from bayesdoa._arrays.lags import lags_of, most_sources, toeplitz, toeplitz_changes
from bayesdoa._arrays.sectors import check_sector
from bayesdoa._arrays.stored import array_from_json, array_to_json

RING = bd.UCA(5, 0.33)
NESTED = bd.Array([(0, n / 2) for n in (0, 1, 2, 3, 7, 11)])
CLOUD = bd.Array(np.random.default_rng(0).uniform(-1, 1, (6, 3)))
ANGLES = np.arange(-180, 180, 5.0)
TABLE = bd.Array.measured(RING.steering(ANGLES), ANGLES)


def test_the_phase_convention():
    az, el = np.deg2rad([40, 25])
    towards = [np.cos(el) * np.cos(az), np.cos(el) * np.sin(az), np.sin(el)]
    assert_allclose(CLOUD.steering(40, 25)[:, 0], np.exp(2j * np.pi * CLOUD.positions @ towards))


def test_a_ring_starts_on_x_and_turns_towards_y():
    assert_allclose(bd.UCA(4, radius=1).positions[:2], [[1, 0, 0], [0, 1, 0]], atol=1e-12)
    assert np.linalg.norm(RING.positions[1] - RING.positions[0]) == pytest.approx(0.33)


def test_metres_follow_the_frequency_and_the_speed():
    array = bd.Array.in_metres([(0, 0), (0, 0.1), (0.2, 0)], 1715, speed=343)
    assert_allclose(array.positions[:, :2], [(0, 0), (0, 0.5), (1, 0)])
    with pytest.raises(bd.InputError, match="does not state its frequency"):
        bd.estimate(np.ones((3, 9), complex), bd.Array.in_metres([(0, 0), (0, 0.1), (0.2, 0)]))


@pytest.mark.parametrize("array", [RING, CLOUD, TABLE], ids=repr)
def test_steering_can_be_traced_and_its_slope_is_autodiffs(array, x64):
    at = np.array([-3.0, 0.3, 3.3])
    assert_allclose(jax.jit(array.steering)(np.rad2deg(at)), array.steering(np.rad2deg(at)))
    slope = jax.jvp(lambda a: steering_at(array, a)[0], (jnp.array(at),), (jnp.ones(3),))[1]
    assert_allclose(steering_at(array, at)[1], slope, atol=1e-9)


@given(st.floats(-4, 4), st.floats(-np.pi / 2, np.pi / 2), st.sampled_from([0, 1]))
def test_the_slopes_on_the_sphere_are_along_its_steps(azimuth, elevation, axis):
    at, step = np.array([[azimuth, elevation]]), 1e-6 * np.eye(2)[[axis]]
    change = steering_at(CLOUD, moved(at, step))[0] - steering_at(CLOUD, moved(at, -step))[0]
    assert_allclose(steering_at(CLOUD, at)[1][..., axis], change / 2e-6, atol=1e-5)


def test_a_table_is_returned_at_its_angles_whatever_each_columns_phase():
    phases = 1e-7 * np.exp(2j * np.pi * np.random.default_rng(0).random(len(ANGLES)))
    array = bd.Array.measured(RING.steering(ANGLES) * phases, ANGLES)
    assert_allclose(array.steering(ANGLES), RING.steering(ANGLES) * phases, atol=1e-16)
    between, ideal = array.steering([12.5, 177.5]), RING.steering([12.5, 177.5])
    assert_allclose(between / between[0], ideal / ideal[0], atol=1e-4)


def test_a_table_through_north_is_one_sector():
    angles = np.r_[0:61:5, 300:360:5].astype(float)
    array = bd.Array.measured(RING.steering(angles), angles)
    assert check_sector(array) == (-60, 60)
    with pytest.raises(bd.InputError, match="covers -60° to 60°"):
        array.steering(100)


def test_pairs_at_one_distance_share_a_term():
    terms = np.array([0.3j, 0.1])
    circulant = np.array([np.roll([1, 0.3j, 0.1, 0.1, 0.3j], n) for n in range(5)])
    assert_allclose(toeplitz(RING, terms), circulant)
    vectors = RING.steering([10, 40])
    rebuilt = vectors + np.tensordot(terms, toeplitz_changes(RING, vectors, 2), 1)
    assert_allclose(rebuilt, circulant @ vectors)
    assert lags_of(bd.Array(RING.positions.round(4))).count == 2
    assert (most_sources(NESTED), most_sources(RING), most_sources(bd.ULA(6))) == (11, 4, 5)


@given(st.integers(2, 30), st.floats(0.1, 2), st.floats(-180, 180))
def test_a_turned_line_keeps_its_beam_and_turns_its_view(sensors, spacing, turn):
    line, cos, sin = bd.ULA(sensors, spacing), *np.cos(np.deg2rad([turn, turn - 90]))
    turned = bd.Array(line.positions[::-1, :2] @ [[cos, sin], [-sin, cos]])
    assert shape_of(turned).beamwidth == pytest.approx(1 / (sensors * spacing))
    shift = np.subtract(check_sector(turned), check_sector(line)) - turn
    assert_allclose(np.sin(np.deg2rad(shift)), 0, atol=1e-5)


def test_turns():
    assert in_turn([-180, 180, 190], (-180, 180)).tolist() == [180, 180, -170]
    assert in_turn([-10, 0, 360], (0, 360)).tolist() == [350, 0, 0]
    assert cyclic_order(np.array([-179.0, 20]), np.array([21.0, 179])).tolist() == [1, 0]


@pytest.mark.parametrize(
    "array", [bd.ULA(4), RING, CLOUD, TABLE, bd.Array.in_metres(CLOUD.positions, 3e8)], ids=repr
)
def test_an_array_survives_json_and_pickle(array):
    for copy in (array_from_json(array_to_json(array)), pickle.loads(pickle.dumps(array))):
        assert copy == array and hash(copy) == hash(array)
    assert array != bd.UCA(5, 0.34)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (
            lambda: bd.estimate(np.ones((3, 9), complex), bd.Array([(0, 0), (1, 0), (0, 0)])),
            "Sensors 0 and 2 are at the same position",
        ),
        (lambda: bd.Array(RING.positions.T), "Transpose"),
        (lambda: bd.Array([0, 0.5, 1]), r"rows of \(0, y\)"),
        (lambda: bd.Array([(0, 0), (np.nan, 1)]), "finite"),
        (lambda: bd.Array([(0, 0, 0), (0, 0, 1)]), "vertical line"),
        (lambda: bd.Array(1000 * RING.positions), "wrong unit"),
        (lambda: bd.Array.in_metres(RING.positions, 433.92), "wrong unit.*433.92 Hz"),
        (lambda: bd.UCA(5), "either its spacing or its radius"),
        (lambda: bd.UCA(2, 0.5), "at least 3"),
        (lambda: bd.Array.measured(RING.steering(ANGLES).T, ANGLES), "Transpose"),
        (lambda: bd.Array.measured(RING.steering([0, 1, 1, 2]), [0, 1, 1, 2]), "twice"),
        (lambda: RING.steering([1, 2, 3], [1, 2]), "3 directions and 2 elevations"),
        (lambda: check_sector(RING, (150, -150)), r"\(150, 210\)"),
        (lambda: check_sector(NESTED, (-100, 100)), "broadside"),
    ],
)
def test_a_bad_array_is_refused(make, cause):
    with pytest.raises(bd.InputError, match=cause):
        make()
