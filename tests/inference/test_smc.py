"""Sequential Monte Carlo, against quadrature."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

import bayesdoa as bd
from bayesdoa._inference.sampling.proposals import Mixture
from bayesdoa._inference.sampling.smc_result import _faults

# Nearly a wavelength apart, so that a source has a rival that is almost its alias.
ARRAY, SECTOR = bd.Array([(0, 0), (0, 1.0), (0, 2.03), (0, 2.98)]), (-60, 60)
POWER, NOISE = stats.lognorm(0.7, scale=0.4), stats.lognorm(0.5, scale=0.6)
PRIORS = {
    "coupling": "none",
    "direction": dist.Uniform(*SECTOR),
    "source_power": dist.LogNormal(np.log(0.4), 0.7),
    "noise_variance": dist.LogNormal(np.log(0.6), 0.5),
}
ANGLES = np.linspace(*SECTOR, 961)


def recording(seed, snr_db=-2):
    y = bd.simulate(ARRAY, [25], snapshots=12, snr_db=snr_db, seed=seed).y
    return y / np.sqrt(np.mean(np.abs(y) ** 2))


def quadrature(y):
    """Return the log evidence of no source, and of one source at each of ANGLES."""
    (n, m), levels = y.shape, (np.arange(80) + 0.5) / 80
    power, noise = POWER.ppf(levels)[:, None], NOISE.ppf(levels)
    total = np.sum(np.abs(y) ** 2)
    beams = np.sum(np.abs(ARRAY.steering(ANGLES).conj().T @ y) ** 2, axis=1)[:, None, None]
    none = -m * n * np.log(np.pi * noise) - total / noise
    one = none - m * np.log1p(n * power / noise) + beams * power / (noise * (noise + n * power))
    return logsumexp(none) - np.log(80), logsumexp(one, axis=(1, 2)) - np.log(80**2 * len(ANGLES))


def own(array, y, *, sources, sector):
    with numpyro.plate("source", sources):
        direction = numpyro.sample("direction", dist.Uniform(*sector))
        power = numpyro.sample("source_power", PRIORS["source_power"])
    noise = numpyro.sample("noise_variance", PRIORS["noise_variance"])
    waves = array.steering(direction)
    bd.observe(y, (waves * power) @ waves.conj().T + noise * jnp.eye(array.sensors))


def run(y, model, method, **options):
    return bd.estimate(y, ARRAY, sector=SECTOR, model=model, method=method, dc="keep", **options)


@pytest.mark.parametrize("seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in (1, 2, 3))])
@pytest.mark.slow
def test_the_evidence_and_the_modes_weights_are_those_of_quadrature(seed, tmp_path):
    y, method = recording(seed), bd.SMC(particles=500, runs=2)
    fit = run(y, bd.Model("source", bd.Priors(**PRIORS), misfit=1), method, sources=1, seed=seed)
    each = quadrature(y)[1]
    right = np.exp(logsumexp(each[ANGLES > 0]) - logsumexp(each))
    assert 0.15 < right < 0.85
    assert fit.converged and fit.log_evidence == pytest.approx(logsumexp(each), abs=0.15)

    draws = fit.to_arviz().posterior["direction"]
    assert draws.shape == (2, 500, 1) and (draws > 0).mean() == pytest.approx(right, abs=0.05)
    assert np.trapezoid(fit.density(ANGLES) * (ANGLES > 0), ANGLES) == pytest.approx(
        right, abs=0.05
    )
    # The estimate is at one mode, not between the two, and the other is listed.
    other = fit.alternatives[0]
    assert abs(fit.directions[0] - other.directions[0]) > 50
    assert other.probability == pytest.approx(min(right, 1 - right), abs=0.07)
    fit.save(tmp_path / "fit.nc")
    assert bd.Fit.load(tmp_path / "fit.nc").to_dict() == fit.to_dict()


@pytest.mark.slow
@pytest.mark.parametrize("method", [bd.SMC(particles=500, runs=2), "refined"])
@pytest.mark.parametrize("is_own", [False, True])
def test_the_count_has_the_probability_that_quadrature_gives_it(method, is_own):
    y, count = recording(5, snr_db=-6), dist.Categorical(np.array([0.5, 0.5]))
    priors = bd.Priors(count=count, **({} if is_own else PRIORS))
    if not is_own:
        priors = bd.Priors(**vars(priors) | {"gains": "equal", "noise": "white", "source": "point"})
    fit = run(y, bd.Model(own if is_own else "source", priors, misfit=1), method)
    none, each = quadrature(y)
    total = np.logaddexp(none, logsumexp(each))
    assert 0.05 < np.exp(none - total) < 0.95
    slack = 3 if method == "refined" else 1
    assert fit.count_probabilities[0] == pytest.approx(np.exp(none - total), abs=0.04 * slack)
    assert fit.log_evidence == pytest.approx(total - np.log(2), abs=0.15 * slack)


@pytest.mark.slow
def test_it_runs_on_the_grid_and_on_the_sky():
    small = bd.SMC(particles=250, runs=2, moves=6)
    line = bd.simulate(bd.ULA(5), [4.3], snr_db=5, snapshots=30)
    grid = bd.Model("grid", bd.Priors(coupling="none"), step=5.0)
    fit = bd.estimate(line.y, line.array, sources=1, sector=(-5, 10), model=grid, method=small)
    assert abs(fit.directions[0] - 4.3) < 3 * fit.direction_sd[0] < 4

    ring = bd.simulate(bd.UCA(6, 0.4), [179.0], elevations=40, snr_db=5, snapshots=30)
    exact, quick = (
        bd.estimate(ring.y, ring.array, sources=1, elevation=(0, 90), model=model, method=method)
        for model in [bd.Model("source", bd.Priors(coupling="none"), misfit=1)]
        for method in (small, "refined")
    )
    assert_allclose(exact.elevation_interval(), quick.elevation_interval(), atol=1)
    assert exact.log_evidence == pytest.approx(quick.log_evidence, abs=0.5)


def test_the_proposals_have_the_density_that_they_claim():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(400, 2)) @ [[1, 0.5], [0, 2]] + 8 * rng.integers(2, size=(400, 1))
    mixture = Mixture.fitted(points, points[:, 0], rng)
    parts = [
        stats.multivariate_t(mean, root @ root.T, df=6)
        for mean, root in zip(mixture.means, mixture.roots, strict=True)
    ]
    theirs = logsumexp(
        [part.logpdf(points) for part in parts], 0, np.exp(mixture.log_weights)[:, None]
    )
    assert np.ptp(mixture.log_density(points) - theirs) < 1e-9
    # Importance weights to any proper density then average to 1.
    draws = mixture.draw(40_000, rng)
    log_q = mixture.log_density(draws) + (theirs - mixture.log_density(points))[0]
    log_p = stats.multivariate_normal([0, 0], [[1, 0.5], [0.5, 4]]).logpdf(draws)
    assert np.exp(log_p - log_q).mean() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"r_hat": [1.0, np.nan]}, "a direction"),
        ({"log_evidence_sd": 0.8}, "the log evidence"),
        ({"count_probability_sd": 0.2}, "a count's probability"),
    ],
)
def test_runs_that_disagree_are_a_reason(change, reason):
    good = {"r_hat": [1.0], "log_evidence_sd": 0.1, "count_probability_sd": 0.01}
    (fault,) = _faults(good | change)
    assert reason in fault and fault.kind == "not-converged"


@pytest.mark.parametrize("settings", [{"particles": 5}, {"runs": 1}, {"moves": 0}])
def test_bad_settings_are_refused(settings):
    with pytest.raises(bd.InputError, match=next(iter(settings))):
        bd.SMC(**settings)


@pytest.mark.slow
def test_an_improper_prior_is_refused():
    def improper(array, y, *, sources, sector):
        numpyro.sample("free", dist.ImproperUniform(dist.constraints.interval(0, 1), (), ()))
        own(array, y, sources=sources, sector=sector)

    with pytest.raises(bd.InputError, match="proper prior"):
        run(recording(0), improper, "smc", sources=1)
