import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import init_to_value
from numpyro.infer.autoguide import AutoDelta, AutoMultivariateNormal, AutoNormal
from sampled import ARRAY, assert_agree, assert_pulled, fitted, run
from scipy.special import logsumexp

import bayesdoa as bd
from bayesdoa._inference.laplace import laplace
from bayesdoa._inference.target import point_at


def test_full_rank_agrees_with_nuts():
    fit = fitted("svi")
    assert fit.converged and fit.diagnostics["pareto_k"] < 0.7
    assert_agree(fit, fitted("nuts"), means=0.15, sds=0.1)


def test_the_elbo_is_just_below_the_evidence(x64):
    fit = fitted("svi")
    start = fitted("refined")._posterior
    evidence = laplace(start.target, point_at(start.target, start.sites)).log_evidence
    weights = fit.to_arviz().sample_stats["log_weight"].values
    np.testing.assert_allclose(logsumexp(weights) - np.log(weights.size), evidence, atol=0.2)
    assert evidence - 0.5 < fit.diagnostics["elbo"] < evidence + 0.2
    np.testing.assert_allclose(fit.history.objective[-100:].mean(), weights.mean(), atol=0.2)


def test_a_prior_moves_the_answer():
    assert_pulled("svi")


def test_too_few_steps_are_reported():
    fit = run(bd.SVI(steps=200))
    assert not fit.converged and "stopped after 200 steps" in fit.warnings[0]


@pytest.mark.parametrize(
    "settings",
    [{"guide": "dense"}, {"guide": lambda model: model}, {"steps": 1}, {"learning_rate": 0}],
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(bd.InputError, match=next(iter(settings))):
        bd.SVI(**settings)


@pytest.mark.slow
def test_a_guide_that_leaves_out_a_site_is_refused():
    def partial_guide(model, start):
        return lambda: numpyro.sample("noise_variance", dist.LogNormal(numpyro.param("m", 0.0)))

    with pytest.raises(bd.InputError, match="correlation, direction, source_power"):
        run(bd.SVI(guide=partial_guide))


@pytest.mark.slow
def test_mean_field_agrees_with_numpyros_own():
    ours, theirs = run(bd.SVI(guide="mean-field")), run(bd.SVI(guide=AutoNormal))
    assert_agree(ours, theirs, means=0.2, sds=0.1)
    np.testing.assert_allclose(ours.diagnostics["elbo"], theirs.diagnostics["elbo"], atol=0.15)
    assert ours.diagnostics["elbo"] < fitted("svi").diagnostics["elbo"]


@pytest.mark.slow
def test_a_function_makes_the_guide():
    def guide(model, start):
        return AutoMultivariateNormal(model, init_loc_fn=init_to_value(values=start))

    assert_agree(run(bd.SVI(guide=guide)), fitted("nuts"))


@pytest.mark.slow
def test_a_point_mass_is_refused():
    with pytest.raises(bd.InputError, match="no spread"):
        run(bd.SVI(guide=AutoDelta))


def test_a_guide_that_is_all_but_exact_has_converged_whatever_its_k_hat():
    scenes = [bd.simulate(ARRAY, [3], seed=seed) for seed in range(8)]
    fits = [run("svi", y=scene.y, sources=1) for scene in scenes]
    assert all(fit.to_arviz().sample_stats["log_weight"].std() < 0.1 for fit in fits)
    assert all(fit.converged for fit in fits)
