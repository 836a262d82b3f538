import re
import runpy
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS, init_to_value
from sampled import ARRAY, MODELS, SCENE, SECTOR, assert_agree, assert_pulled, fitted, run
from scipy import stats

import bayesdoa as bd
from bayesdoa._estimate.bands import Selection
from bayesdoa._estimate.posing import pose
from bayesdoa._inference.density.target import make_target
from bayesdoa._inference.sampling import chains
from bayesdoa._inference.sampling.coordinates import from_point, to_point
from bayesdoa._inference.sampling.nuts import _faults


def test_it_converges_and_agrees_with_the_laplace_fit():
    fit = fitted("nuts")
    assert fit.converged and not fit.warnings
    assert max(fit.diagnostics["r_hat"]) < 1.01 and min(fit.diagnostics["ess_bulk"]) > 400
    assert_agree(fit, fitted("refined"))
    assert fit._mixture is None and fit.log_evidence == fitted("refined").log_evidence
    np.testing.assert_allclose(fit.powers, [900, 3600], rtol=0.4)
    np.testing.assert_allclose(fit.noise_variance, SCENE.noise_variance, rtol=0.3)
    np.testing.assert_allclose(np.trapezoid(fit.spectrum.values, fit.spectrum.angles), 2, rtol=0.02)


@pytest.mark.slow
def test_a_prior_moves_the_answer():
    assert_pulled("nuts")


def test_the_seed_fixes_the_draws_and_new_data_does_not_compile():
    compiled = fitted("nuts") and chains._advance.jitted._cache_size()
    short = bd.NUTS(chains=2, warmup=50, draws=30)
    first, again, other = (run(short, y=SCENE.y[:, :25], seed=seed) for seed in (0, 0, 1))
    np.testing.assert_array_equal(first.interval(), again.interval())
    assert (first.interval() != other.interval()).all()
    assert chains._advance.jitted._cache_size() == compiled


def test_a_short_run_says_why_it_has_not_converged(capsys):
    fit = run(bd.NUTS(chains=2, warmup=50, draws=30), progress=True)
    assert not fit.converged
    assert any("effective sample size" in text for text in fit.warnings)
    out, err = capsys.readouterr()
    assert not out and "nuts, 2 chains" in err


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"r_hat": [1.0, 1.02]}, "disagree on a direction"),
        ({"r_hat": [np.nan, 1.0]}, "disagree on a direction"),
        ({"r_hat_log_density": 1.3}, "disagree on the log density"),
        ({"ess_bulk": [900, 399]}, "effective sample size of 399"),
        ({"divergences": 40}, "40 of 4000 draws diverged"),
    ],
)
def test_each_bad_diagnostic_is_a_reason(change, reason):
    (fault,) = _faults(fitted("nuts").diagnostics | change)
    assert reason in fault


@pytest.mark.parametrize(
    "settings", [{"chains": 1}, {"draws": 2.5}, {"warmup": 0}, {"target_accept": 1.0}]
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(bd.InputError, match=next(iter(settings))):
        bd.NUTS(**settings)


def test_a_grid_too_fine_to_sample_is_refused():
    with pytest.raises(bd.InputError, match="2001 cells"):
        bd.estimate(SCENE.y, ARRAY, method="nuts", sector=SECTOR, model=bd.Model("grid", step=0.05))


def test_the_metric_of_a_gaussian_is_its_covariance():
    root = np.array([[2.0, 0.0], [1.0, 0.5]])
    z = np.random.default_rng(0).standard_normal((2, 5000, 2)) @ root.T
    found = chains._metric_root(z, z @ np.linalg.inv(root @ root.T))
    np.testing.assert_allclose(found @ found.T, root @ root.T, rtol=0.01)


def test_the_coordinates_keep_the_density_and_free_the_coupling_precision(x64):
    problem, _ = pose(Selection(SCENE.y, ARRAY), 2, SECTOR)
    target = make_target(problem, bd.Model("grid", step=25.0), 2)
    # In order: α, 5 of ι, 5 of ν, 4 of ϑ and 8 parts of c.
    first, second = np.random.default_rng(0).normal(size=(2, 23))

    @jax.jit
    def at(coordinates):
        point, log_det = to_point(target, coordinates)
        jacobian = jax.jacfwd(lambda x: to_point(target, x)[0])(coordinates)
        slope = jax.grad(lambda x: target.potential(to_point(target, x)[0]))(coordinates)
        return from_point(target, point), log_det, jacobian, slope[11:15]

    for coordinates in (first, second):
        back, log_det, jacobian, slope = at(coordinates)
        np.testing.assert_allclose(back, coordinates, atol=1e-10)
        np.testing.assert_allclose(log_det, np.linalg.slogdet(jacobian)[1])
        # Whatever c is, each is the logarithm of a Gamma(e + 1, 1).
        np.testing.assert_allclose(slope, np.exp(coordinates[11:15]) - (2 + 1e-5), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("method", [bd.NUTS(chains=2, warmup=100, draws=150), bd.SVI(steps=500)])
def test_a_grid_fit_that_the_source_model_contradicts_says_so(method):
    scene = bd.dipole_scene("n8_d050", snapshots=1000)
    options = {"sources": 2, "method": method, "model": "grid"}
    fit = bd.estimate(scene.y, scene.array, **options)
    assert np.any(np.abs(fit.directions - scene.directions) > 4 * fit.direction_sd)
    assert sum("source model disagrees" in text for text in fit.warnings) == 1
    # EM leaves this scene's noise to the empty cells, and the posterior does not.
    assert fit.to_arviz().posterior["noise_variance"].mean() > 0.5 * scene.noise_variance


def plain_numpyro(model, y, start, draws=2000, accept=0.8, **options):
    kernel = NUTS(
        model, dense_mass=True, target_accept_prob=accept, init_strategy=init_to_value(values=start)
    )
    mcmc = MCMC(kernel, num_warmup=1000, num_samples=draws, progress_bar=False)
    mcmc.run(jax.random.key(0), ARRAY, y / np.sqrt(np.mean(np.abs(y) ** 2)), **options)
    return mcmc.get_samples()


@pytest.mark.slow
def test_numpyro_alone_samples_the_model_and_agrees(x64):
    start = {"direction": SCENE.directions}
    options = {"sources": 2, "sector": SECTOR, "priors": MODELS["plain"]}
    theirs = np.sort(plain_numpyro(bd.source_model, SCENE.y, start, **options)["direction"])
    ours = fitted("nuts")
    assert ours.misfit < 1.2
    np.testing.assert_allclose(
        ours.directions, theirs.mean(axis=0), atol=0.15 * theirs.std(0).min()
    )
    np.testing.assert_allclose(ours.direction_sd, theirs.std(axis=0), rtol=0.15)


@pytest.mark.slow
def test_the_explicit_and_the_integrated_out_model_agree(x64):
    y = bd.simulate(ARRAY, [4.0], snapshots=3, snr_db=3, seed=0).y
    gamma = dist.Gamma(4.0, 1.0)
    priors = bd.Priors(noise_precision=gamma, source_precision=gamma, coupling=bd.Toeplitz(1, 0.2))
    options = {"priors": priors, "sector": (-15, 15), "step": 15.0}
    explicit, integrated = (
        plain_numpyro(bd.grid_model, y, {}, 6000, 0.9, explicit=form, **options)
        for form in (True, False)
    )
    for name in ("noise_precision", "source_precision", "offset", "coupling_terms"):
        ours, theirs = np.asarray(integrated[name]), np.asarray(explicit[name])
        np.testing.assert_allclose((ours.mean(0) - theirs.mean(0)) / ours.std(0), 0, atol=0.12)
        np.testing.assert_allclose(ours.std(0), theirs.std(0), rtol=0.12)
    assert integrated["offset"][:, 1].std() < 0.25  # The data matters: the prior's is 0.29.


@pytest.mark.slow
def test_a_source_on_a_border_is_shared_between_cells_in_the_right_ratio():
    # Adding the conjugate snapshots makes the posterior symmetric about the border at 0°.
    y = bd.simulate(ARRAY, [2.5], snapshots=20, snr_db=12, seed=0).y
    y = y * ARRAY.steering(-2.5)
    y = np.hstack([y, y.conj()]) * ARRAY.steering(2.5)
    fit = run("nuts", "grid", y, sources=1)
    assert fit.converged and fit.diagnostics["modes"] == 2
    power = fit.to_arviz().posterior["cell_power"]
    share = (power.sel(cell=0) > power.sel(cell=5)).mean("draw")
    np.testing.assert_allclose(share, 0.5, atol=0.1)
    np.testing.assert_allclose(fit.directions, 2.5, atol=0.2 * fit.direction_sd[0])


@pytest.mark.slow
def test_with_no_source_the_noise_has_its_closed_form_posterior():
    y = 3 * bd.simulate(ARRAY, [], snapshots=40, seed=0).y
    fit = run("nuts", y=y, sources=None)
    assert fit.converged and fit.interval().shape == (0, 2)
    exact = stats.invgamma(y.size, scale=np.sum(np.abs(y) ** 2))  # The prior is nearly flat in log.
    noise = fit.to_arviz().posterior["noise_variance"]
    np.testing.assert_allclose(noise.mean(), exact.mean(), rtol=0.01)
    np.testing.assert_allclose(noise.std(), exact.std(), rtol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["nuts", "svi"])
@pytest.mark.parametrize(
    "changes", [{"correlation": 1.0}, {"snapshots": 1, "snr_db": 30}, {"snr_db": np.inf}]
)
def test_hard_data_is_covered_or_flagged(method, changes):
    scene = bd.simulate(ARRAY, [-20, 15], **({"snapshots": 40, "seed": 2} | changes))
    fit = run(method, y=scene.y)
    # One snapshot leaves a weak source with long tails, which a method may only own up to.
    may_fail = method == "svi" or scene.y.shape[1] == 1
    assert fit.converged or (may_fail and re.search("R̂ is|k̂ is", " ".join(fit.warnings)))
    assert (np.abs(fit.directions - scene.directions) < 4 * fit.direction_sd).all()
    assert np.diff(fit.interval(0.5)).min() < 3
    assert fit.direction_sd.min() < 2 or (method == "nuts" and not fit.converged)


@pytest.mark.slow
def test_a_horseshoe_on_the_grid_converges():
    y = bd.simulate(bd.ULA(8), [-20.3, 25.4], snr_db=10, coupling_db=-10, seed=4, snapshots=50).y
    priors = runpy.run_path(Path(__file__).parents[2] / "models" / "horseshoe.py")["model"]
    options = {"sources": 2, "sector": (-60, 60), "model": bd.Model("grid", priors)}
    fit = bd.estimate(y, bd.ULA(8), method="nuts", **options)
    assert fit.converged and fit.diagnostics["modes"] > 1
