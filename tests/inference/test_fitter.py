"""Fisher scoring, and the lifting of hyperparameters out of what is compiled."""

from functools import partial

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

import bayesdoa as bd
from bayesdoa._estimate.bands import Selection
from bayesdoa._estimate.posing import pose
from bayesdoa._inference.density import curvature
from bayesdoa._inference.density.hyperparameters import lift
from bayesdoa._inference.density.target import make_target, point_at, run_at

SCENE = bd.simulate(bd.ULA(5), [-20, 15], snr_db=5, coupling_db=-10)
SPREAD = 0.1


def fit(method="refined", **priors):
    model = bd.Model(priors=bd.Priors(**priors), misfit=1.0)
    return bd.estimate(SCENE.y, SCENE.array, sources=2, method=method, model=model)


@pytest.mark.slow
def test_the_fisher_information_is_the_hessian_where_the_data_is_as_expected(x64, monkeypatch):
    priors = bd.Priors(coupling=bd.Toeplitz(1), noise="correlated")
    problem = pose(Selection(SCENE.y, SCENE.array))[0]
    target = make_target(problem, bd.Model("source", priors), 2)
    point = np.asarray(point_at(target, {"direction": np.array([-20.0, 15.0])}))
    expected = np.asarray(run_at(target, point).value.covariance())
    object.__setattr__(target, "data", target.data._replace(matrix=expected))
    scoring, is_fisher = curvature.curvature_of(target, point)
    monkeypatch.setattr(curvature, "_MOST_ENTRIES", 0)
    exact, is_still_fisher = curvature.curvature_of(target, point)
    assert is_fisher and not is_still_fisher
    assert_allclose(scoring(point).matrix, exact(point).matrix, rtol=1e-7, atol=1e-7)
    assert_allclose(scoring(point).direction_slopes, exact(point).direction_slopes)


def by_closure(scale):
    return lambda shape: dist.Normal(0.0, scale)


def by_argument(shape, scale):
    return dist.Normal(0.0, scale)


def by_global(shape):
    return dist.Normal(0.0, SPREAD)


def by_value(shape):
    return dist.Normal(0.0, 0.1 if SPREAD > 0.01 else 1e-4)


MAKERS = {
    "field": lambda scale: bd.Toeplitz(1, scale),
    "distribution": lambda scale: bd.Toeplitz(1, prior=dist.Laplace(0, scale)),
    "closure": lambda scale: bd.Toeplitz(1, prior=by_closure(scale)),
    "partial": lambda scale: bd.Toeplitz(1, prior=partial(by_argument, scale=scale)),
    "global": lambda scale: bd.Toeplitz(1, prior=by_global),
}


@pytest.mark.parametrize("how", MAKERS)
def test_a_new_value_leaves_the_structure_as_it_was(how, monkeypatch):
    first = lift(bd.Priors(coupling=MAKERS[how](0.1)))
    monkeypatch.setitem(globals(), "SPREAD", 0.2)
    second = lift(bd.Priors(coupling=MAKERS[how](0.2)))
    assert first.structure == second.structure
    assert 0.2 in second.numbers and 0.2 not in first.numbers


@pytest.mark.parametrize(
    ("how", "method"),
    [
        ("global", "refined"),
        pytest.param("field", "dfsmc", marks=pytest.mark.slow),
        pytest.param("distribution", "nuts", marks=pytest.mark.slow),
        pytest.param("closure", "svi", marks=pytest.mark.slow),
    ],
)
def test_a_new_value_counts_and_does_not_compile(how, method, monkeypatch, caplog):
    assert abs(fit(method, coupling=MAKERS[how](0.1)).coupling[0, 1]) > 0.05
    monkeypatch.setitem(globals(), "SPREAD", 1e-4)
    with jax.log_compiles():
        assert abs(fit(method, coupling=MAKERS[how](1e-4)).coupling[0, 1]) < 1e-3
    assert not [record.message for record in caplog.records if "ompil" in record.message]


@pytest.mark.slow
def test_code_that_needs_a_numbers_value_gets_it_afresh(monkeypatch):
    coupling = bd.Toeplitz(1, prior=by_value)
    assert abs(fit(coupling=coupling).coupling[0, 1]) > 0.05
    monkeypatch.setitem(globals(), "SPREAD", 1e-4)
    assert abs(fit(coupling=coupling).coupling[0, 1]) < 1e-3
