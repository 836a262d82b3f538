from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.infer import Predictive
from numpyro.infer.util import log_density, potential_energy, unconstrain_fn
from scipy.stats import multivariate_normal

import bayesdoa as bd
from bayesdoa._inference.density.flat import evaluate, initial_point
from bayesdoa._model.built_in import prior_of
from bayesdoa._model.coupling import lag_form
from bayesdoa._model.likelihood import Draw, log_likelihood
from bayesdoa._model.signals import correlation_site
from bayesdoa._model.sites import real_form

ARRAY = bd.ULA(5, 0.4)
pytestmark = pytest.mark.usefixtures("x64")


def complex_normal(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


@pytest.mark.parametrize("columns", [2, 9])
def test_the_likelihood_and_its_gradient_match_a_plain_gaussian(columns):
    rng = np.random.default_rng(0)
    factor, y = complex_normal(rng, 5, columns), complex_normal(rng, 5, 7)
    data = bd.Covariance(y @ y.conj().T / 7, 7)

    def ours(factor, noise):
        return log_likelihood(Draw(factor, noise, None), data)

    def plain(factor, noise):
        model = factor @ factor.conj().T + noise * jnp.eye(5)
        quadratic = jnp.vdot(y, jnp.linalg.solve(model, y)).real
        return -7 * jnp.linalg.slogdet(np.pi * model)[1] - quadratic

    model = factor @ factor.conj().T + 0.3 * np.eye(5)
    real = np.block([[model.real, -model.imag], [model.imag, model.real]]) / 2
    expected = multivariate_normal(cov=real).logpdf(np.vstack([y.real, y.imag]).T).sum()
    (value, slopes), (_, plain_slopes) = (
        jax.jit(jax.value_and_grad(f, (0, 1)))(factor, 0.3) for f in (ours, plain)
    )
    assert_allclose(value, expected)
    for slope, plain_slope in zip(slopes, plain_slopes, strict=True):
        assert_allclose(slope, plain_slope)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (bd.grid_model, {"explicit": True, "step": 30.0}),
        (bd.grid_model, {"step": 30.0}),
        (bd.source_model, {"sources": 2}),
    ],
)
def test_predictive_generates_data_with_the_models_covariance(model, options):
    priors = bd.Priors(
        noise_variance=dist.Uniform(0.1, 0.2),
        source_power=dist.Uniform(0.1, 0.3),
        coupling=bd.Toeplitz(2, 0.3),
    )
    model = partial(model, ARRAY, priors=priors, snapshots=20_000, **options)

    @jax.jit
    def generate(key):
        sites = {name: value[0] for name, value in Predictive(model, num_samples=1)(key).items()}
        return sites["y"], handlers.substitute(model, sites)().covariance()

    y, covariance = generate(jax.random.key(0))
    assert y.shape == (5, 20_000)
    assert_allclose(y @ y.conj().T / 20_000, covariance, atol=0.06)


def test_the_source_model_has_the_covariance_that_its_sites_say():
    rng = np.random.default_rng(1)
    root, wave = complex_normal(rng, 3, 3), 0.1 * complex_normal(rng, 3)
    signal = root @ root.conj().T
    sites = {
        "direction": np.array([-30.0, 5.0, 40.0]),
        "source_power": signal.diagonal().real,
        "correlation": correlation_site(signal),
        "noise_variance": 0.2,
        "impedance_wave": np.column_stack([wave.real, wave.imag]),
        "impedance_residual": np.zeros((4, 2)),
    }
    priors = bd.Priors(coupling=bd.Impedance(sign=-1))
    model = partial(bd.source_model, ARRAY, np.ones((5, 1), complex), sources=3, priors=priors)
    covariance = jax.jit(lambda sites: handlers.substitute(model, sites)().covariance())(sites)

    lag = np.arange(1, 5)
    z = np.exp(-0.8j * np.pi * lag) * (wave[0] / lag + wave[1] / lag**2 + wave[2] / lag**3)
    impedance = np.r_[1, z][np.abs(np.subtract.outer(range(5), range(5)))]
    steering = ARRAY.steering(sites["direction"])
    vectors = np.linalg.solve(impedance, steering / steering[2])
    assert_allclose(covariance, vectors @ signal @ vectors.conj().T + 0.2 * np.eye(5))


@pytest.mark.parametrize("coupling", [bd.Impedance(1), bd.Toeplitz(2, 0.3)])
def test_a_couplings_gaussian_moments_are_those_of_its_sites(coupling):
    def draw(key):
        return handlers.seed(coupling._sample_terms, key)(ARRAY)

    terms = np.array(jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(0), 40_000)))
    root = real_form(lag_form(coupling, ARRAY).basis) * prior_of(coupling, ARRAY).sd
    assert_allclose(np.cov(terms.view(float).T), root @ root.T, atol=3e-3)


def test_the_flat_density_is_numpyros():
    y = bd.simulate(ARRAY, [10]).y
    model = partial(bd.source_model, ARRAY, y, sources=1, misfit=2.0)

    @jax.jit
    def both():
        run = evaluate(model, initial_point(model, {"direction": np.array([11.0])}) + 0.01)
        free = unconstrain_fn(model, (), {}, run.sites)
        ours = run.log_density, -run.log_density - sum(run.log_jacobians.values())
        return ours, (
            log_density(model, (), {}, run.sites)[0],
            potential_energy(model, (), {}, free),
        )

    assert_allclose(*both())
