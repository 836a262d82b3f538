import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg

import bayesdoa as bd
from bayesdoa._arrays.base import steering_at
from bayesdoa._arrays.lags import toeplitz, toeplitz_changes
from bayesdoa._arrays.sectors import check_sector, grid_cells

arrays = st.builds(bd.ULA, st.integers(2, 40), st.floats(0.05, 3.0))


def test_the_phase_convention():
    assert_allclose(bd.ULA(3, 0.5).steering(30)[:, 0], [1, 1j, -1], atol=1e-12)


@given(arrays, st.floats(-89, 89))
def test_the_derivative_matches_a_difference(array, angle):
    at = np.deg2rad([angle])
    change = (steering_at(array, at + 1e-7)[0] - steering_at(array, at - 1e-7)[0]) / 2e-7
    assert_allclose(steering_at(array, at)[1], change, atol=1e-4)


@given(arrays, st.floats(-1, 1), st.floats(-1, 1))
def test_no_two_directions_in_the_default_sector_are_aliases(array, first, second):
    sines = np.sin(np.deg2rad(check_sector(array)[1] * np.array([first, second])))
    assert array.spacing * np.ptp(sines) <= 1 + 1e-9


@given(arrays, st.floats(-90, 80), st.floats(0.5, 10))
def test_the_grid_covers_its_sector(array, low, width):
    cells, step, _ = grid_cells(array, (low, low + width))
    assert cells[0] - step / 2 <= low + 1e-9 or cells[0] - step < -90
    assert cells[-1] + step / 2 >= low + width - 1e-9 or cells[-1] + step > 90


def test_the_papers_array_gets_the_papers_grid():
    assert_allclose(grid_cells(bd.ULA(20), (-60, 60))[0], np.arange(-60, 61))


def test_coupling_is_symmetric_and_its_columns_are_its_derivatives():
    array, terms = bd.ULA(6), np.array([0.3j, 0.1 - 0.2j])
    column = np.r_[1, terms, 0, 0, 0]
    assert_allclose(toeplitz(array, terms), linalg.toeplitz(column, column))
    vectors = array.steering([10, 40])
    rebuilt = vectors + np.tensordot(terms, toeplitz_changes(array, vectors, 2), 1)
    assert_allclose(rebuilt, linalg.toeplitz(column, column) @ vectors)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((1,), "at least 2"),
        ((4.5,), "whole number"),
        ((10**6,), "limit of 1024"),
        ((4, 0), "spacing.*above zero"),
        ((4, float("nan")), "spacing.*finite"),
        ((4, "half"), "spacing"),
    ],
)
def test_a_bad_array_is_refused(arguments, cause):
    with pytest.raises(bd.InputError, match=cause):
        bd.ULA(*arguments)
