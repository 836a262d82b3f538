"""The NumPy fitter, held against the NumPyro model that defines it."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.infer.util import log_density
from scipy.stats import wishart

import bayesdoa as bd
from bayesdoa._arrays.angles import as_sites, joined, moved
from bayesdoa._arrays.corrections import Uncertainty
from bayesdoa._estimate.bands import Selection
from bayesdoa._estimate.posing import pose
from bayesdoa._inference.density.laplace import laplace
from bayesdoa._inference.density.target import make_target, point_at
from bayesdoa._inference.narrowband.block import Setting
from bayesdoa._inference.narrowband.likelihood import Narrowband
from bayesdoa._inference.narrowband.misfit import Tempering
from bayesdoa._inference.narrowband.resolve import resolve
from bayesdoa._inference.narrowband.scoring import Expansion
from bayesdoa._inference.narrowband.screening import screen
from bayesdoa._inference.refined.solution import solution_of
from bayesdoa._inference.search.likelihood import Start
from bayesdoa._inference.search.posterior import Term
from bayesdoa._inference.search.prior import pair_priors
from bayesdoa._model.interactions import pair_separations
from bayesdoa._model.source_model import sample_sources

LINE, RING = bd.ULA(5, 0.4), bd.UCA(5, 0.4)
FACTORS = ("separation", "strongest_power", "relative_power", "distinct_clusters")
TRUTH = np.array([-35.0, 5, 40])


def posed(array=LINE, directions=TRUTH, elevation=None, **scene):
    scene = {"snapshots": 300, "snr_db": 15} | scene
    heights = None if elevation is None else np.linspace(20, 50, len(directions))
    y = bd.simulate(array, directions, elevations=heights, **scene).y
    return pose(Selection(y, array), elevation=elevation)[0], joined(np.array(directions), heights)


def fitted(problem, angles, sites=(), misfit=None):
    """Fit with the default parts that have these sites. Return the likelihood and the mode."""
    _, space, azimuths, _ = resolve(problem, bd.Priors(), with_faults=True)
    likelihood = Narrowband(problem, space, azimuths, 4, misfit)
    chosen = [pick(space, site) for site in sites]
    hints = {part: Setting(part.prior(len(angles)).mean, part.first_size) for part in chosen}
    return likelihood, likelihood.fit(Start(frozenset(chosen), angles, None, hints), -np.inf)


def pick(space, site):
    """A coupling is named by its place among the couplings."""
    name, _, index = site.partition(" ")
    return [part for part in space.optional if name in part.sites(Setting(part.initial(2)), 2)][
        int(index or 0)
    ]


def term_of(mode):
    return Term(mode, 0.0, None, mode.log_environments)


def numpyro_covariance(problem, mode):
    """Return the settled NumPyro model's Σ, as a function of the sites."""
    found = solution_of(term_of(mode))
    priors = found.settled(bd.Model("source"), problem).priors
    known = problem.sector, problem.sky, problem.response, problem.uncertainty

    def covariance(sites):
        model = handlers.substitute(sample_sources, sites)
        return model(problem.array, priors, mode.count, *known).covariance()

    return covariance


def with_calibration(problem):
    rng = np.random.default_rng(0)
    response = np.eye(5) + 0.1 * rng.normal(size=(5, 10)).view(complex)
    doubt = Uncertainty(np.array([[1.0, 0, 0]]), 1.0, 0.03 * rng.normal(size=(1, 5, 3, 2)))
    return replace(problem, response=response, uncertainty=doubt)


CASES = {
    "plain": (posed, []),
    "impedance": (posed, ["impedance_wave 0", "correlation"]),
    "toeplitz": (posed, ["coupling_terms", "gains"]),
    "equalised": (posed, ["impedance_wave 2", "noise_levels"]),
    "all at once": (
        posed,
        [
            *(
                "spread",
                "steering_errors",
                "correlation",
                "impedance_wave 1",
                "gains",
                "channel_levels",
            ),
            *("noise_levels", "noise_correlation"),
        ],
    ),
    "diffuse": (posed, ["diffuse_level", "channel_levels"]),
    "one snapshot": (lambda: posed(bd.ULA(16), snapshots=1), ["steering_errors"]),
    "ring": (lambda: posed(RING), ["nearby_correlation", "noise_levels", "impedance_wave 1"]),
    "sky": (lambda: posed(RING, [-100, 30], (0, 90)), ["spread", "diffuse_level"]),
    "calibrated": (lambda: (with_calibration(posed()[0]), posed()[1]), ["gains", "diffuse_level"]),
    "no source": (lambda: posed(LINE, []), ["channel_levels", "noise_correlation"]),
}


@pytest.mark.parametrize("sign", [1, pytest.param(-1, marks=pytest.mark.slow)])
@pytest.mark.parametrize("case", CASES)
def test_value_score_and_information_are_the_numpyro_models(case, sign, x64):
    make, sites = CASES[case]
    problem, angles = make()
    _, mode = fitted(problem, angles, sites)
    fit, count = mode.state.fit, mode.count
    # Any point will do, and one away from the mode has a score.
    noise = sign * np.random.default_rng(1).normal(size=len(fit.x))
    x = np.where(fit.sd > 1e-5, fit.x + np.minimum(0.3 * fit.sd, 0.3) * noise + 0.01 * noise, 0)
    is_free = np.append(np.ones(angles.size, bool), fit.sd > 1e-5)

    def as_numpyro(point):
        at = moved(angles, point[: angles.size].reshape(angles.shape))
        values = as_sites(at) | {"correlation": np.zeros((count * (count - 1) // 2, 2))}
        for part, place, size in zip(fit.blocks, fit.places, fit.sizes, strict=True):
            values |= part.sites(Setting(point[angles.size :][place], size), count)
        return values

    # The sites are a simple function of the unknowns, so differences carry autodiff over to those.
    point, covariance = np.append(np.zeros(angles.size), x), numpyro_covariance(problem, mode)
    sigma, along = jax.linearize(covariance, jax.tree.map(jnp.asarray, as_numpyro(point)))
    steps = 1e-6 * np.eye(len(point))[is_free]
    tangents = [
        jax.tree.map(lambda a, b: (a - b) / 2e-6, as_numpyro(point + s), as_numpyro(point - s))
        for s in steps
    ]
    changes = jax.jit(jax.vmap(along))(jax.tree.map(lambda *each: np.stack(each), *tangents))
    whitened = np.linalg.solve(sigma, changes)
    ratio = np.linalg.solve(sigma, fit.data.factor @ fit.data.factor.conj().T)

    ours = Expansion(problem.array, fit.data.factor, angles, fit.blocks, [x[p] for p in fit.places])
    assert ours.cost == pytest.approx(np.linalg.slogdet(sigma)[1] + ratio.trace().real, abs=1e-6)
    score = np.einsum("iab,ba->i", whitened, ratio - np.eye(len(ratio))).real
    assert_allclose(ours.score[is_free], score, rtol=1e-5, atol=1e-6)
    information = np.einsum("iab,jba->ij", whitened, whitened).real
    assert_allclose(ours.information[is_free][:, is_free], information, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    ("site", "scene"),
    [
        ("correlation", {"correlation": 0.5}),
        ("coupling_terms", {"coupling_db": -15}),
        pytest.param("impedance_wave 0", {}, marks=pytest.mark.slow),
        ("gains", {"faults": "gain_errors"}),
        *(
            pytest.param(site, {"faults": fault}, marks=pytest.mark.slow)
            for site, fault in {
                "steering_errors": "pattern_errors",
                "channel_levels": "gain_errors",
                "noise_levels": "unequal_noise",
                "noise_correlation": "correlated_noise",
                "diffuse_level": None,
                "spread": {"scattered": 4},
            }.items()
        ),
    ],
)
@pytest.mark.slow
def test_the_mode_and_its_evidence_are_the_numpyro_models(site, scene, x64):
    problem, angles = posed(LINE, [-30, 20], snapshots=2000, **scene)
    _, mode = fitted(problem, angles, {"correlation", site}, misfit=1.0)
    found, fit = solution_of(term_of(mode)), mode.state.fit
    target = make_target(problem, found.settled(bd.Model("source"), problem), 2)
    theirs = laplace(target, point_at(target, found.sites))
    assert_allclose(np.linalg.norm(fit.root[:2], axis=1), np.deg2rad(theirs.direction_sd), rtol=0.1)
    assert (
        np.abs(np.linalg.solve(theirs.root, theirs.mode - point_at(target, found.sites))).max()
        < 0.5
    )
    # The NumPyro model has one size of each component, and no odds against it. Its factors are
    # not normalised, and the fitter adds those afterwards.
    trace = log_density(target, (), {}, found.sites)[1]
    factors = sum(trace[name]["fn"].log_factor for name in FACTORS if name in trace)
    ours = fit.log_evidence - fit._log_total + float(factors)
    assert ours == pytest.approx(theirs.log_evidence, abs=0.5)


@pytest.mark.parametrize(
    ("site", "fault"), [("gains", {"gain_errors": 0.5}), ("noise_levels", {"unequal_noise": 1})]
)
def test_screening_foresees_the_evidence_of_a_small_fault(site, fault):
    problem, angles = posed(LINE, [-30, 20], snapshots=2000, snr_db=3, faults=fault)
    likelihood, plain = fitted(problem, angles, misfit=1.0)
    (test,) = screen(plain.state.fit, [pick(likelihood.space, site)])
    predicted = plain.averaged(test.predict(plain.log_environments).log_odds)
    gained = fitted(problem, angles, [site], misfit=1.0)[1].log_evidence - plain.log_evidence
    assert gained > 1 and predicted == pytest.approx(gained, rel=0.15, abs=0.3)


@pytest.mark.parametrize("second", [50.0, 13.0], ids=["far", "beside"])
def test_the_gain_map_foresees_what_a_source_gains(second):
    vectors = LINE.steering([10, second])
    powers = [1, 0.04] if second > 20 else [1, 0.3]
    covariance = vectors * powers @ vectors.conj().T + (1 if second > 20 else 0.1) * np.eye(5)
    problem = pose(Selection(bd.Covariance(covariance, 2000), LINE))[0]
    likelihood, one = fitted(problem, np.deg2rad([10.0]), misfit=1.0)
    gains = likelihood.gain_map(one)
    two = fitted(problem, np.deg2rad([10, second]), misfit=1.0)[1]
    gained = two.log_likelihood - one.log_likelihood
    assert gained > 5 and gains.gain.max() == pytest.approx(gained, rel=0.2)
    assert np.rad2deg(problem.scan.angles[gains.gain.argmax()]) == pytest.approx(second, abs=12)


def test_the_tempered_likelihood_is_wisharts():
    """On one sensor, a complex Wishart law with m degrees is a real one with 2m."""
    tempering, variance = Tempering.of(np.array([1.3]), 200, None, ((np.tanh, 0.5),)), 0.8
    ours = tempering.log_likelihoods(np.log(variance) + 1.3 / variance)
    theirs = np.array([wishart(2 * m, variance / 2 / m).logpdf(1.3) for m in tempering.snapshots])
    assert_allclose(ours - ours[0], theirs - theirs[0], atol=1e-8)
    assert ours[0] == pytest.approx(-200 * (np.log(np.pi * variance) + 1.3 / variance))
    assert np.exp(tempering.log_priors).sum() == pytest.approx(1)


def test_every_default_component_is_held_against_numpyro():
    tested = {site.partition(" ")[0] for _, sites in CASES.values() for site in sites}
    for array in (LINE, RING):
        for block in resolve(posed(array)[0], bd.Priors(), with_faults=True).space.optional:
            assert tested & block.sites(Setting(block.initial(2)), 2).keys(), block


OWN = bd.Priors(
    direction=dist.Normal(5, 40),
    source_power=dist.LogNormal(-2, 1),
    noise_variance=dist.LogNormal(-3, 2),
    separation=dist.Gamma(3, 1),
    strongest_power=dist.Normal(2, 5),
    relative_power=bd.SpikeAndSlab(dist.Laplace(0, 4), odds=2),
)


@pytest.mark.parametrize("priors", [bd.Priors(), OWN], ids=["default", "own"])
@pytest.mark.parametrize("environment", ["ideal", "field"])
def test_the_log_posterior_is_the_numpyro_models_with_every_prior(priors, environment, x64):
    """They differ by a constant: the NumPyro model holds one hypothesis, with no odds on it."""
    problem, angles = posed(directions=[-30, 5, 14], powers=[1, 0.1, 0.4])
    priors = replace(priors, environment=environment)
    _, space, azimuths, _ = resolve(problem, priors, with_faults=True)
    sites = ["spread", "steering_errors", "correlation", "coupling_terms", "gains", "noise_levels"]
    blocks = frozenset(pick(space, site) for site in [*sites, "diffuse_level"])
    likelihood = Narrowband(problem, space, azimuths, 4, misfit=2.0)
    mode = likelihood.fit(Start(blocks, angles), -np.inf)
    fit = mode.state.fit
    (pairs,) = pair_priors(
        priors, problem.scan, [environment], azimuths.pair_histogram(problem.scan)
    )
    model = solution_of(term_of(mode)).settled(bd.Model("source", priors), problem)
    target = make_target(problem, model, 3, misfit=2.0)

    def ours(at, x):
        values = [x[place] for place in fit.places]
        expansion = Expansion(problem.array, fit.data.factor, at, fit.blocks, values)
        total = fit.directions.log_density(at) - fit.snapshots * expansion.cost
        total += space.powers.log_factor(x[mode.state.powers_place])[0]
        total += pairs.log_factor(pair_separations(problem.array, at), 3)
        total += fit.blocks[0].component._log_distinct(at, x)
        return total - np.sum(((x - fit.mean) / fit.sd) ** 2) / 2

    def theirs(at, x):
        values = as_sites(at)
        for block, place, size in zip(fit.blocks, fit.places, fit.sizes, strict=True):
            values |= block.sites(Setting(x[place], size), 3)
        total, trace = log_density(target, (), {}, values)
        assert {"separation", "strongest_power", "relative_power"} <= trace.keys()
        # The fitter's unknowns are the logarithms of the positive sites.
        positive = ("source_power", "noise_variance", "spread", "diffuse_level")
        return total + sum(np.log(values[name]).sum() for name in positive)

    rng, gaps = np.random.default_rng(0), []
    for _ in range(4):
        x = fit.x + np.where(fit.sd > 1e-5, np.minimum(fit.sd, 0.7), 0) * rng.normal(
            size=len(fit.x)
        )
        at = angles + rng.normal(0, 0.04, 3)
        gaps.append(ours(at, x) - theirs(at, x))
    assert np.ptp(gaps) < 2e-3


@pytest.mark.parametrize("count", [1, 2, 4])
def test_the_priors_on_powers_and_on_separations_integrate_to_one(count):
    problem, rng = posed(bd.ULA(8))[0], np.random.default_rng(0)
    decibels = bd.SpikeAndSlab(dist.Normal(0, 12), {"ideal": 1, "field": 20})
    priors = bd.Priors(source_power=dist.LogNormal(-2, 2), relative_power=decibels)
    powers = resolve(problem, priors, with_faults=True).space.powers
    factors = [powers.log_factor(each) for each in rng.normal(-2, 2, (4000, count))]
    assert_allclose(np.exp(factors).mean(axis=0), 1, rtol=0.07)
    pairs = pair_priors(priors, problem.scan, ["ideal", "field"])
    beams = [
        pair_separations(problem.array, each) for each in rng.uniform(-1.57, 1.57, (4000, count))
    ]
    for prior in pairs if count > 1 else ():
        assert np.exp([prior.log_factor(each, count) for each in beams]).mean() == pytest.approx(
            1, 0.1
        )


def test_the_evidence_at_endfire_is_that_of_quadrature():
    """Laplace's approximation in θ would be several nats too high there."""
    array, gaps = bd.ULA(6, 0.4), []
    for direction in (20.0, 80.0, 90.0):
        covariance = array.steering([direction]) @ array.steering([direction]).conj().T
        problem = pose(Selection(bd.Covariance(covariance + np.eye(6), 200), array))[0]
        _, mode = fitted(problem, np.deg2rad([direction - 1]), misfit=1.0)
        fit, grid = mode.state.fit, np.deg2rad(np.linspace(direction - 25, direction + 25, 1001))
        grid, values = grid[grid <= np.pi / 2], [fit.x[place] for place in fit.places]
        costs = [
            Expansion(array, fit.data.factor, np.array([at]), fit.blocks, values).cost
            for at in grid
        ]
        weights = np.exp(-200 * (np.array(costs) - fit.at.cost))
        width = np.trapezoid(weights, grid)
        gaps.append(mode.log_evidence - mode.log_likelihood - np.log(width))
        rms = np.sqrt(np.trapezoid(weights * (grid - fit.angles) ** 2, grid) / width)
        assert mode.sd[0] == pytest.approx(rms, rel=0.15)
    assert np.ptp(gaps) < 0.2
