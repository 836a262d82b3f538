import subprocess
import sys

import arviz_stats as azs
import numpy as np
import pytest
from sampled import ARRAY, SCENE, fitted, run
from scipy import stats

import bayesdoa as bd
from bayesdoa._inference.sampling.diagnostics import pareto_k


def covariance_at(posterior, draw):
    """Rebuild S from the named variables alone."""
    at = posterior.isel(chain=0, draw=draw)
    z = complex(*at["correlation"].values[0])
    rho = np.tanh(abs(z)) * z / abs(z)
    amplitude = np.sqrt(at["source_power"].values)
    sources = np.outer(amplitude, amplitude) * np.array([[1, rho.conjugate()], [rho, 1]])
    vectors = ARRAY.steering(at["direction"].values)
    vectors = vectors / vectors[2]  # The model's phases are centred.
    return vectors @ sources @ vectors.conj().T + at["noise_variance"].item() * np.eye(5)


@pytest.mark.parametrize(
    ("method", "model", "kind"),
    [
        ("refined", "plain", "laplace"),
        ("svi", "plain", "variational"),
        ("nuts", "plain", "mcmc"),
        ("dfsmc", "grid", "point"),
    ],
)
def test_the_posterior_agrees_with_the_fit(method, model, kind):
    fit = fitted(method, model)
    tree = fit.to_arviz(log_likelihood=True)
    direction = tree.posterior["direction"]
    assert direction.dims == ("chain", "draw", "source") and direction.shape == (4, 1000, 2)
    assert tree.posterior.attrs["kind"] == kind
    np.testing.assert_allclose(direction.mean(("chain", "draw")), fit.directions, atol=1e-6)
    power = tree.posterior["source_power"].mean(("chain", "draw"))
    np.testing.assert_allclose(power, fit.powers, rtol=0.1)
    if kind != "point":
        interval = direction.quantile([0.025, 0.975], ("chain", "draw")).T
        np.testing.assert_allclose(interval, fit.interval(), atol=0.01)


def test_chains_are_thinned_and_independent_draws_are_cut_anew():
    whole, part = fitted("nuts").to_arviz(), fitted("nuts").to_arviz(shape=(2, 250))
    for group in ("posterior", "sample_stats", "log_prior"):
        for name, values in part[group].items():
            np.testing.assert_array_equal(values, whole[group][name][:2, ::4])
    whole, part = (fitted("svi").to_arviz(shape=shape).posterior for shape in (None, (8, 500)))
    np.testing.assert_array_equal(
        whole["direction"].values.ravel(), part["direction"].values.ravel()
    )
    for shape, cause in [((8, 500), "too few"), (4, "chains, draws"), ((0, 5), "at least 1")]:
        with pytest.raises(bd.InputError, match=cause):
            fitted("nuts").to_arviz(shape=shape)


@pytest.mark.parametrize("model", ["plain", "pulled"])
@pytest.mark.slow
def test_the_log_likelihood_is_the_gaussian_density_in_the_units_of_the_data(model):
    tree = fitted("nuts", model).to_arviz(log_likelihood=True)
    assert (tree.posterior["direction"].diff("source") > 0).all()
    covariance = covariance_at(tree.posterior, 7)
    real = np.block([[covariance.real, -covariance.imag], [covariance.imag, covariance.real]]) / 2
    expected = stats.multivariate_normal(cov=real).logpdf(np.vstack([SCENE.y.real, SCENE.y.imag]).T)
    np.testing.assert_allclose(tree.log_likelihood["y"][0, 7], expected, rtol=1e-8)


@pytest.mark.slow
def test_loo_prefers_the_prior_that_is_not_wrong():
    trees = {m: fitted("nuts", m).to_arviz(log_likelihood=True) for m in ("pulled", "plain")}
    assert azs.compare(trees).index[0] == "plain"


@pytest.mark.slow
def test_the_installed_arviz_summarises_and_plots():
    import arviz as az

    tree = fitted("nuts").to_arviz()
    data = az.from_datatree(tree) if az.__version__.startswith("0.") else tree
    summary = az.summary(data, var_names=["direction"], round_to=6)
    np.testing.assert_allclose(summary["ess_bulk"], fitted("nuts").diagnostics["ess_bulk"], 1e-3)
    assert az.plot_trace(data, var_names=["direction"]) is not None
    assert az.plot_rank(data, var_names=["direction"]) is not None


def test_the_prior_and_predictive_groups():
    tree = fitted("nuts").to_arviz(prior=True, posterior_predictive=True)
    assert tree.sample_stats["diverging"].shape == (4, 1000)
    np.testing.assert_array_equal(tree.observed_data["y"].sel(part="imag"), SCENE.y.imag.T)
    assert stats.kstest(tree.prior["direction"].values.ravel(), "uniform", (-50, 100)).pvalue > 1e-3
    assert tree.prior_predictive["y"].shape == (1, 500, 40, 5, 2)
    y = tree.posterior_predictive["y"].values[0, :300] @ [1, 1j]
    expected = np.mean([covariance_at(tree.posterior, draw) for draw in range(300)], axis=0)
    found = np.einsum("dmi,dmj->ij", y, y.conj()) / (300 * 40)
    np.testing.assert_allclose(found, expected, atol=0.04 * expected[0, 0].real)


def test_no_source():
    fit = run("refined", y=bd.simulate(ARRAY, [], snapshots=40).y, sources=None)
    posterior = fit.to_arviz(prior=True, log_likelihood=True).posterior
    assert posterior.sizes["source"] == 0
    np.testing.assert_allclose(posterior["noise_variance"].mean(), fit.noise_variance, rtol=0.02)


def test_what_cannot_be_made_is_refused():
    with pytest.raises(bd.InputError, match="music has no posterior"):
        bd.estimate(SCENE.y, ARRAY, method="music").to_arviz()
    fit = run("refined", y=bd.Covariance(SCENE.y @ SCENE.y.conj().T / 40, 10**7))
    with pytest.raises(bd.InputError, match="needs the snapshots"):
        fit.to_arviz(log_likelihood=True)
    with pytest.raises(bd.InputError, match="over a gigabyte"):
        fit.to_arviz(posterior_predictive=True)


@pytest.mark.parametrize("shape", [0.3, 0.9])
def test_pareto_k_finds_the_shape_of_a_pareto_tail(shape):
    log_weights = shape * np.random.default_rng(0).exponential(size=100_000)
    assert pareto_k(log_weights) == pytest.approx(shape, abs=0.12)


@pytest.mark.parametrize("imports", ["arviz", "arviz, numpyro.distributions"])
@pytest.mark.slow
def test_arviz_may_be_imported_first(imports):
    script = f"""
import {imports}
import bayesdoa as bd
import jax
model = bd.source_model
from numpyro import handlers
scene = bd.simulate(bd.ULA(3), [0])
jax.eval_shape(lambda: handlers.seed(model, 0)(scene.array, scene.y, sources=1))
"""
    subprocess.run([sys.executable, "-c", script], check=True)
