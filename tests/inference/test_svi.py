from functools import partial

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import init_to_value
from numpyro.infer.autoguide import AutoDelta, AutoMultivariateNormal, AutoNormal
from sampled import ARRAY, assert_agree, assert_pulled, fitted, run
from scipy.special import logsumexp
from scipy.stats import norm

import bayesdoa as bd
from bayesdoa._inference.density.laplace import laplace
from bayesdoa._inference.density.target import point_at
from bayesdoa._inference.sampling import gaussian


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


@pytest.mark.slow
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


def test_the_skewed_guide_has_the_density_of_its_draws(x64):
    rng = np.random.default_rng(0)
    basis, steer = rng.normal(size=(2, 4, 4))
    volume, reach = np.linalg.slogdet(basis)[1], rng.uniform(1, 3, 4)
    frame = gaussian._Frame(rng.normal(size=4), basis, np.linalg.inv(basis), volume, steer, reach)
    params = {name: rng.normal(size=4) / 3 for name in ("mean", "log_scale", "skew", "log_tail")}
    params["shear"] = rng.normal(size=(4, 4))
    push = partial(gaussian._push, frame, params)
    for white in rng.normal(size=(3, 4)):
        expected = norm.logpdf(white).sum() - np.linalg.slogdet(jax.jacfwd(push)(white))[1]
        np.testing.assert_allclose(gaussian._log_density(frame, params, push(white)), expected)


@pytest.mark.slow
def test_the_guide_covers_both_cells_of_a_source_on_their_border():
    # Adding the conjugate snapshots makes the posterior symmetric about the border at 2.5°.
    y = bd.simulate(ARRAY, [2.5], snapshots=20, snr_db=12, seed=0).y * ARRAY.steering(-2.5)
    y = np.hstack([y, y.conj()]) * ARRAY.steering(2.5)
    fit = run("svi", "grid", y, sources=1)
    assert fit.diagnostics["modes"] == 2
    power = fit.to_arviz().posterior["cell_power"]
    np.testing.assert_allclose((power.sel(cell=0) > power.sel(cell=5)).mean(), 0.5, atol=0.15)
    assert_agree(fit, run("nuts", "grid", y, sources=1))


@pytest.mark.slow
def test_a_guide_that_is_all_but_exact_has_converged_whatever_its_k_hat():
    scenes = [bd.simulate(ARRAY, [3], seed=seed) for seed in range(8)]
    fits = [run("svi", y=scene.y, sources=1) for scene in scenes]
    assert all(fit.to_arviz().sample_stats["log_weight"].std() < 0.1 for fit in fits)
    assert all(fit.converged for fit in fits)
