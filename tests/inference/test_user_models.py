"""A user's own NumPyro function as the model."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.infer import MCMC, NUTS, init_to_value

import bayesdoa as bd

MODELS = Path(__file__).parents[2] / "models"
ARRAY, TRUTH, SECTOR = bd.ULA(6), np.array([-20.0, 25.0]), (-60, 60)
LEVELS = np.array([2.0, 0.5, 1, 1.5, 0.4, 1])


def noise(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def recording(gains=1.0, seed=0):
    rng = np.random.default_rng(seed)
    signal = ARRAY.steering(TRUTH) @ (np.array([[2], [4]]) * noise(rng, 2, 300))
    return np.reshape(gains, (-1, 1)) * signal + np.sqrt(LEVELS)[:, None] * noise(rng, 6, 300)


def channels(array, y, *, sources, sector):
    direction = numpyro.sample("direction", dist.Uniform(*sector).expand([sources]))
    power = numpyro.sample("power", dist.LogNormal(-1.0, 2.0).expand([sources]))
    with numpyro.plate("channel", array.sensors):
        level = numpyro.sample("level", dist.LogNormal(-3.0, 2.0))
    steering = array.steering(direction)
    bd.observe(y, (steering * power) @ steering.conj().T + jnp.diag(level))


def fit(model, y=None, **options):
    options = {"sources": 2, "sector": SECTOR} | options
    return bd.estimate(recording() if y is None else y, ARRAY, model=model, **options)


@pytest.mark.parametrize(
    "method", ["refined", *(pytest.param(m, marks=pytest.mark.slow) for m in ("svi", "nuts"))]
)
@pytest.mark.slow
def test_a_noise_level_for_each_channel_is_recovered(method):
    y = recording()
    found = fit(channels, y, method=method)
    assert found.converged and not found.warnings
    assert np.all(np.abs(found.directions - TRUTH) < 3 * found.direction_sd)
    assert found.powers is None and found.coupling is None

    tree = found.to_arviz(log_likelihood=True)
    scale, drawn = np.mean(np.abs(y) ** 2), tree.posterior
    assert drawn["level"].dims == ("chain", "draw", "channel")
    assert_allclose(scale * drawn["level"].mean(("chain", "draw")), LEVELS, rtol=0.25)
    assert_allclose(scale * drawn["power"].mean(("chain", "draw")), [4, 16], rtol=0.2)
    assert (drawn.attrs["model"], drawn.attrs["misfit"]) == ("channels", found.misfit)
    expected = dist.LogNormal(-3.0, 2.0).log_prob(drawn["level"].values[0, :5]).sum(-1)
    assert_allclose(tree.log_prior["level"][0, :5], expected, rtol=1e-5)
    assert tree.log_likelihood["y"].shape[2:] == (300,)


@pytest.mark.slow
@pytest.mark.parametrize("gains", [1.0, np.exp([0.3j, -0.3j, 0, 0.2j, -0.3j, 0.1j])])
def test_with_a_misfit_of_one_nuts_is_plain_numpyros(x64, gains):
    y = recording(gains)
    ours = fit(bd.Model(channels, misfit=1.0), y, method=bd.NUTS(draws=4000))
    kernel = NUTS(channels, init_strategy=init_to_value(values={"direction": TRUTH}))
    mcmc = MCMC(kernel, num_warmup=500, num_samples=16_000, progress_bar=False)
    unit = y / np.sqrt(np.mean(np.abs(y) ** 2))
    data = bd.Covariance(unit @ unit.conj().T / 300, 300)
    mcmc.run(jax.random.key(0), ARRAY, data, sources=2, sector=SECTOR)
    posterior = ours.to_arviz().posterior
    for name, theirs in mcmc.get_samples().items():
        drawn = posterior[name].values.reshape(-1, theirs.shape[1])
        assert_allclose((drawn.mean(0) - theirs.mean(0)) / theirs.std(0), 0, atol=0.06)
        assert_allclose(drawn.std(0), theirs.std(0), rtol=0.05)
    assert ours.misfit == 1


def test_a_model_that_fits_badly_is_flagged_and_tempered_unless_told_not_to():
    y = recording(np.exp([0.3j, -0.3j, 0, 0.2j, -0.3j, 0.1j]))
    tempered, exact = fit(channels, y), fit(bd.Model(channels, misfit=1.0), y)
    assert tempered.misfit > 5 and exact.misfit == 1
    assert_allclose(tempered.direction_sd / exact.direction_sd, tempered.misfit**0.5, rtol=0.1)
    assert all("fit is poor" in found.warnings[0] for found in (tempered, exact))


def test_a_covariance_serves_as_the_data():
    y = recording()
    found = fit(channels, bd.Covariance(y @ y.conj().T / 300, 300))
    assert_allclose(found.interval(), fit(channels).interval(), atol=1e-3)


@pytest.mark.slow
def test_direction_may_be_a_function_of_other_sites_and_have_a_prior_for_each_source():
    def by_sine(array, y, *, sources, sector):
        with numpyro.plate("emitter", sources):
            sine = numpyro.sample("sine", dist.Uniform(np.array([0.0, -1]), np.array([1.0, 0])))
            direction = numpyro.deterministic("direction", jnp.rad2deg(jnp.arcsin(sine)))
            power = numpyro.sample("power", dist.LogNormal(-1.0, 2.0))
        level = numpyro.sample("level", dist.LogNormal(-3.0, 2.0).expand([array.sensors]))
        steering = array.steering(direction)
        bd.observe(y, (steering * power) @ steering.conj().T + jnp.diag(level))

    found = fit(by_sine)
    assert_allclose(found.interval(), fit(channels).interval(), atol=0.01)
    # The model lists the sources in descending order. Sites in their plate are sorted with them.
    drawn = found.to_arviz().posterior.mean(("chain", "draw"))
    assert_allclose(drawn["sine"], np.sin(np.deg2rad(TRUTH)), atol=0.01)
    assert drawn["power"].sel(source=1) > 3 * drawn["power"].sel(source=0)


def unobserved(array, y, *, sources, sector):
    numpyro.sample("direction", dist.Uniform(*sector).expand([sources]))


def near_field(seed, sensors=16):
    """One source at a range of the squared aperture, at 20 dB. Return y, direction and range."""
    rng, place = np.random.default_rng(seed), 0.5 * (np.arange(sensors) - (sensors - 1) / 2)
    angle, reach = rng.uniform(-45, 45), np.ptp(place) ** 2
    distance = np.sqrt(reach**2 + place**2 - 2 * reach * place * np.sin(np.deg2rad(angle)))
    wave = reach / distance * np.exp(-2j * np.pi * distance)
    return np.outer(wave, noise(rng, 100)) + 0.1 * noise(rng, sensors, 100), angle, reach


@pytest.mark.slow
def test_the_near_field_model_finds_the_range_and_its_intervals_hold():
    held = []
    for seed in range(100):
        y, angle, reach = near_field(seed)
        found = bd.estimate(y, bd.ULA(16), sources=1, model=MODELS / "near_field.py")
        assert found._posterior.sites["range"][0] == pytest.approx(reach, rel=0.1)
        held.append(found.interval()[0, 0] < angle < found.interval()[0, 1])
    assert 0.9 <= np.mean(held) <= 0.99
    assert found.to_arviz().posterior["range"].dims == ("chain", "draw", "source")


@pytest.mark.slow
def test_the_heavy_tailed_model_beats_the_gaussian_one_by_loo():
    import arviz_stats as azs

    rng = np.random.default_rng(0)
    y = (ARRAY.steering(TRUTH) @ noise(rng, 2, 300) + noise(rng, 6, 300)) / np.sqrt(
        rng.chisquare(3, 300) / 3
    )
    heavy = fit(MODELS / "heavy_tails.py", y, method="svi")
    tree = heavy.to_arviz(log_likelihood=True)
    assert tree.posterior["degrees_of_freedom"].mean() == pytest.approx(3, rel=0.25)
    assert np.all(np.abs(heavy.directions - TRUTH) < 3 * heavy.direction_sd)
    gaussian = fit(channels, y).to_arviz(log_likelihood=True).log_likelihood["y"]
    assert azs.loo(tree).elpd > gaussian.mean(("chain", "draw")).sum() + 100
    with pytest.raises(bd.InputError, match=r"ends in bd\.observe"):
        heavy.to_arviz(posterior_predictive=True)
    with pytest.raises(bd.InputError, match="does not call"):
        fit(bd.Model(heavy._posterior.model.form, misfit=2.0), y)


def no_direction(array, y, *, sources, sector):
    bd.observe(y, numpyro.sample("angle", dist.Uniform(1, 2)) * jnp.eye(array.sensors))


def one_direction(array, y, *, sources, sector):
    bd.observe(y, numpyro.sample("direction", dist.Uniform(1, 2)) * jnp.eye(array.sensors))


def wrong_size(array, y, *, sources, sector):
    unobserved(array, y, sources=sources, sector=sector)
    bd.observe(y, jnp.eye(3))


def uses_numpy(array, y, *, sources, sector):
    np.sin(numpyro.sample("direction", dist.Uniform(*sector).expand([sources])))


@pytest.mark.parametrize(
    ("model", "options", "cause"),
    [
        (no_direction, {}, 'no site "direction" .its sites: angle'),
        (one_direction, {}, r"has shape \(\), but it must have shape \(2,\)"),
        (unobserved, {}, "never uses the data"),
        (wrong_size, {}, r"6 rows, and the covariance has shape \(3, 3\)"),
        (uses_numpy, {}, "in uses_numpy, at line .*use jax.numpy"),
        (lambda y: None, {}, r"is called as f\(array, y"),
        (channels, {"method": "dfsmc"}, "cannot serve the function channels"),
        (channels, {"calibration": bd.Calibration(ARRAY, np.ones(6))}, "ignore the calibration"),
    ],
)
def test_a_function_that_cannot_be_used_says_why(model, options, cause):
    with pytest.raises(bd.InputError, match=cause):
        fit(model, **options)


def test_options_that_a_model_would_ignore_are_refused():
    with pytest.raises(bd.InputError, match="states its own priors"):
        bd.Model(channels, bd.Priors(coupling="none"))
    with pytest.raises(bd.InputError, match="more than once"):
        bd.Model(misfit=0.5)
