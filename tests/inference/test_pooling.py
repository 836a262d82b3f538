"""The samplers draw from every mode that has weight in `refined`."""

import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayesdoa as bd
from bayesdoa._inference.density.pooling import Pool, pooled
from bayesdoa._inference.sampling.diagnostics import mixing


def test_pooling_pads_with_zeros_and_can_be_undone():
    labels = np.array([[0, 1, 0], [0, 1, 0]])
    first = {"a": np.arange(1.0, 5).reshape(2, 2, 1)}
    second = {"a": np.arange(5.0, 9).reshape(2, 1, 2), "b": np.array([[9.0], [10]])}
    sites = pooled({0: first, 1: second}, labels)
    assert_array_equal(sites["a"], [[[1, 0], [5, 6], [2, 0]], [[3, 0], [7, 8], [4, 0]]])
    assert_array_equal(sites["b"], [[0, 9, 0], [0, 10, 0]])
    pool = Pool([None, None], [{"a": (1,)}, {"a": (2,), "b": ()}])
    again = pool.map(lambda _, own: own, sites, labels)
    assert all(np.array_equal(again[name], sites[name]) for name in sites)


def test_the_distance_between_modes_does_not_hide_chains_that_disagree():
    rng = np.random.default_rng(0)
    labels = rng.integers(2, size=1000)
    draws = (rng.normal(size=(4, 1000)) + 100 * labels + 0.2 * np.arange(4)[:, None])[..., None]
    assert mixing(draws)[0] < mixing(draws, labels)[0] - 0.01


@pytest.mark.slow
@pytest.mark.parametrize("method", ["nuts", "svi"])
def test_couplings_are_drawn_in_their_shares_and_named(method):
    scene = bd.simulate(
        bd.ULA(8), [-20.3, 25.4], snr_db=0, coupling_db=-10, snapshots=50, seed=1001
    )
    model = bd.Priors(coupling=["none", bd.Toeplitz(2, 0.2)])
    quick, fit = (
        bd.estimate(scene.y, scene.array, sources=2, model=model, method=m)
        for m in ("refined", method)
    )
    share = quick.coupling_weights["toeplitz"]
    assert 0.1 < share < 0.9
    assert fit.diagnostics["sampled"]["toeplitz coupling"] == pytest.approx(share, abs=0.01)
    assert f"toeplitz coupling ({fit.diagnostics['sampled']['toeplitz coupling']:.0%})" in repr(fit)
    assert_allclose(fit.interval(), quick.interval(), atol=0.25)

    tree = fit.to_arviz(log_likelihood=True, posterior_predictive=True, shape=(2, 100))
    is_coupled = tree.posterior["coupling_terms"].values.any(axis=(2, 3))
    assert is_coupled.mean() == pytest.approx(share, abs=0.15)
    assert_array_equal(tree.log_prior["coupling_terms"] != 0, is_coupled)
    assert len(np.unique(tree.sample_stats["member"].values[is_coupled])) == 1
    assert fit.predictive_check(replicates=100).passed


@pytest.mark.slow
def test_rival_places_are_both_drawn_and_the_estimate_is_at_one():
    array = bd.Array([(0, 0), (0, 1.0), (0, 2.03), (0, 2.98)])
    y = bd.simulate(array, [25], snapshots=12, snr_db=3, seed=0).y
    model = bd.Model(
        "source", bd.Priors(coupling="none", direction=dist.Uniform(-60, 60)), misfit=1
    )
    quick, fit = (
        bd.estimate(y, array, sources=1, sector=(-60, 60), model=model, method=method)
        for method in ("refined", "nuts")
    )
    rival, draws = quick.alternatives[0], fit.to_arviz().posterior["direction"]
    assert fit.converged and fit.diagnostics["modes"] == 2
    assert (abs(draws - rival.directions[0]) < 10).mean() == pytest.approx(
        rival.probability, abs=0.02
    )
    assert_allclose(fit.directions, quick.directions, atol=0.2)
