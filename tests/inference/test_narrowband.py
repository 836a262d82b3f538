"""The NumPy fitter, held against the NumPyro model that defines it."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers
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
from bayesdoa._inference.narrowband.scoring import Expansion
from bayesdoa._inference.narrowband.screening import screen
from bayesdoa._inference.narrowband.stated import translate
from bayesdoa._inference.refined.solution import solution_of
from bayesdoa._inference.search.likelihood import Start
from bayesdoa._inference.search.posterior import Term
from bayesdoa._model.source_model import sample_sources

LINE, RING = bd.ULA(5, 0.4), bd.UCA(5, 0.4)
TRUTH = np.array([-35.0, 5, 40])


def posed(array=LINE, directions=TRUTH, elevation=None, **scene):
    scene = {"snapshots": 300, "snr_db": 15} | scene
    heights = None if elevation is None else np.linspace(20, 50, len(directions))
    y = bd.simulate(array, directions, elevations=heights, **scene).y
    return pose(Selection(y, array), elevation=elevation)[0], joined(np.array(directions), heights)


def fitted(problem, angles, sites=(), misfit=None):
    """Fit with the default parts that have these sites. Return the likelihood and the mode."""
    menu, azimuths, _ = translate(problem, bd.Priors(), with_faults=True)
    likelihood = Narrowband(problem, menu, azimuths, 4, misfit)
    chosen = [pick(menu, site) for site in sites]
    hints = {}
    for part in chosen:
        prior = part.prior(len(angles))
        hints[part] = Setting(prior.mean, divmod(int(prior.log_odds.argmax()), len(prior.scales)))
    return likelihood, likelihood.fit(Start(frozenset(chosen), angles, None, hints), -np.inf)


def pick(menu, site):
    """A coupling is named by its place among the couplings."""
    name, _, index = site.partition(" ")
    return [part for part in menu.optional if name in part.sites(Setting(part.initial(2)), 2)][
        int(index or 0)
    ]


def numpyro_covariance(problem, mode):
    """Return the settled NumPyro model's Σ, as a function of the sites."""
    found = solution_of(Term(mode, 0.0, None))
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
                "pattern_errors",
                "correlation",
                "impedance_wave 1",
                "gains",
                "channel_levels",
            ),
            *("noise_levels", "noise_correlation"),
        ],
    ),
    "diffuse": (posed, ["diffuse_field", "channel_levels"]),
    "ring": (lambda: posed(RING), ["nearby_correlation", "noise_levels", "impedance_wave 1"]),
    "sky": (lambda: posed(RING, [-100, 30], (0, 90)), ["spread", "correlation"]),
    "calibrated": (lambda: (with_calibration(posed()[0]), posed()[1]), ["gains", "channel_levels"]),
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
    score = np.einsum("iab,ba->i", whitened, ratio - np.eye(5)).real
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
                "pattern_errors": "pattern_errors",
                "channel_levels": "gain_errors",
                "noise_levels": "unequal_noise",
                "noise_correlation": "correlated_noise",
                "diffuse_field": None,
                "spread": {"scattered": 4},
            }.items()
        ),
    ],
)
@pytest.mark.slow
def test_the_mode_and_its_evidence_are_the_numpyro_models(site, scene, x64):
    problem, angles = posed(LINE, [-30, 20], snapshots=2000, **scene)
    _, mode = fitted(problem, angles, {"correlation", site}, misfit=1.0)
    found, fit = solution_of(Term(mode, 0.0, None)), mode.state.fit
    target = make_target(problem, found.settled(bd.Model("source"), problem), 2)
    theirs = laplace(target, point_at(target, found.sites))
    sd = np.deg2rad(theirs.direction_sd)
    assert_allclose(mode.sd, sd, rtol=0.1)
    assert (
        np.abs(np.linalg.solve(theirs.root, theirs.mode - point_at(target, found.sites))).max()
        < 0.5
    )
    # The NumPyro model has one size of each part, and no odds against it.
    assert fit.log_evidence - fit._log_sizes == pytest.approx(theirs.log_evidence, abs=0.5)


@pytest.mark.parametrize(
    ("site", "fault"), [("gains", {"gain_errors": 0.5}), ("noise_levels", {"unequal_noise": 1})]
)
def test_screening_foresees_the_evidence_of_a_small_fault(site, fault):
    problem, angles = posed(LINE, [-30, 20], snapshots=2000, snr_db=3, faults=fault)
    likelihood, plain = fitted(problem, angles, misfit=1.0)
    (sized,) = screen(plain.state.fit, [pick(likelihood.menu, site)])
    gained = fitted(problem, angles, [site], misfit=1.0)[1].log_evidence - plain.log_evidence
    assert gained > 1 and sized.log_total == pytest.approx(gained, rel=0.15, abs=0.3)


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
    tempering, variance = Tempering.of(np.array([1.3]), 200, None), 0.8
    ours = tempering.log_likelihoods(np.log(variance) + 1.3 / variance)
    theirs = np.array([wishart(2 * m, variance / 2 / m).logpdf(1.3) for m in tempering.snapshots])
    assert_allclose(ours - ours[0], theirs - theirs[0], atol=1e-8)
    assert ours[0] == pytest.approx(-200 * (np.log(np.pi * variance) + 1.3 / variance))
    assert np.exp(tempering.log_odds).sum() == pytest.approx(1)
