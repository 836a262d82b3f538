"""The search, and the posterior that it leaves in a result."""

import json
import subprocess
import sys

import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import logsumexp
from scipy.stats import norm

import bayesdoa as bd
from bayesdoa._estimate.bands import Selection
from bayesdoa._estimate.posing import pose
from bayesdoa._inference.search.likelihood import Likelihood, Mode, Move, Start
from bayesdoa._inference.search.loop import search
from bayesdoa._inference.search.posterior import Posterior
from bayesdoa._inference.search.prior import SourcePrior, log_counts, only_count, pair_priors

LINE = bd.ULA(8)
PLAIN = {"coupling": "none", "gains": "equal", "noise": "white", "source": "point"}


def kinds(fit):
    return [warning.kind for warning in fit.warnings]


class Table(Likelihood):
    """A likelihood that knows nothing of arrays: each set of letters has an evidence."""

    def __init__(self, evidence):
        self.evidence, self.fitted = evidence, []

    def starts(self):
        return [Start(frozenset(), np.zeros(1))]

    def fit(self, start, least):
        self.fitted.append(name := "".join(sorted(start.parts)))
        return Mode(start.parts, start.angles, np.full(1, 0.01), 0.0, self.evidence[name])

    def changes(self, mode, is_best):
        for letter in {"a", "b", "c"} - mode.parts:
            change = self.evidence["".join(sorted({*mode.parts, letter}))] - mode.log_evidence
            yield Move(Start(mode.parts | {letter}, mode.angles, mode), cost=-change)


def test_it_serves_any_likelihood_and_fits_only_what_shows_promise():
    problem = pose(Selection(bd.simulate(LINE, [0]).y, LINE))[0]
    evidence = {"": 0, "a": 10, "b": -30, "c": 9, "ab": -20, "ac": 20, "bc": -20, "abc": 19}
    likelihood = Table(evidence)
    prior = SourcePrior(only_count(1), problem.scan, np.log(problem.scan.shares))
    posterior = Posterior.of(search(problem, likelihood, prior), prior)
    assert sorted(likelihood.fitted) == ["", "a", "abc", "ac", "c"]
    assert [sorted(term.mode.parts) for term in posterior.terms] == [["a", "c"], ["a", "b", "c"]]
    assert posterior.log_evidence == pytest.approx(np.logaddexp(19, 20))


def by_quadrature(y):
    """Return the log evidence of no source and of one, and that one's density over the angles."""
    (n, m), angles = y.shape, np.linspace(-90, 90, 1801)
    y = y / np.sqrt(np.mean(np.abs(y) ** 2))
    beam = np.mean(np.abs(LINE.steering(angles).conj().T @ y) ** 2, axis=1)[:, None, None]
    log_power, log_noise = np.linspace(-14, 4, 181)[:, None], np.linspace(-1, 0.3, 131)
    power, noise = np.exp(log_power), np.exp(log_noise)
    none = -m * n * (np.log(np.pi * noise) + 1 / noise)
    none += norm(np.log(0.01), 5).logpdf(log_noise) + np.log(0.01)
    one = m * (power * beam / noise / (noise + n * power) - np.log1p(n * power / noise)) + none
    one = logsumexp(one + norm(np.log(0.3), 3).logpdf(log_power) + np.log(0.1), axis=(1, 2))
    total = logsumexp(one)
    return logsumexp(none), total - np.log(len(angles)), angles, np.exp(one - total) / 0.1


@pytest.mark.parametrize("snr_db", [-40, -16, -14, -12, -8])
def test_evidence_and_density_agree_with_quadrature_from_no_source_to_a_clear_one(snr_db):
    y = bd.simulate(LINE, [20], snr_db=snr_db, seed=1).y
    none, one, angles, density = by_quadrature(y)
    flat = bd.SpikeAndSlab(dist.Normal(0, 1), odds=0)
    model = bd.Model(priors=bd.Priors(**PLAIN, strongest_power=flat), misfit=1.0)
    empty, fit = (bd.estimate(y, LINE, sources=count, model=model) for count in (0, 1))
    assert empty.log_evidence == pytest.approx(none, abs=0.05)
    # A source that barely shows has a skewed peak, which Laplace's method understates.
    is_marginal = 0 < one - none < 10
    assert fit.log_evidence == pytest.approx(one, abs=0.6 if is_marginal else 0.2)
    total_variation = np.abs(fit.density(angles) - density).sum() * 0.1 / 2
    assert total_variation < (0.3 if is_marginal else 0.15)
    if snr_db == -40:
        assert np.ptp(fit.interval()) > 120 and kinds(fit)[0] == "unsupported-source"


def test_the_prior_on_pairs_foresees_a_further_source():
    scan, names = pose(Selection(bd.simulate(LINE, [0]).y, LINE))[0].scan, ["ideal", "field"]
    counts, pairs = log_counts(bd.Priors(), 7, names), pair_priors(bd.Priors(), scan, names)
    prior = SourcePrior(counts, scan, np.log(scan.shares), pairs=pairs)
    angles = np.array([-0.7, 0.1, 0.15])
    added = [prior.log_pairs(np.append(angles, each)) for each in scan.angles]
    assert_allclose(prior.log_pairs_with(angles).T, added, atol=1e-8)


def test_a_clear_scene_leaves_no_doubt_and_a_short_table():
    fit = bd.estimate(bd.simulate(LINE, [-20, 25]).y, LINE)
    assert fit.count_probabilities[2] > 0.95 and fit.count_probabilities.sum() == pytest.approx(1)
    assert np.all(fit.probabilities > 0.99) and not fit.alternatives
    assert repr(fit).startswith("refined: 2 sources, 8 sensors") and "probability" not in repr(fit)
    assert bd.estimate(bd.simulate(LINE, [-20, 25]).y, LINE, sources=2).count_probabilities is None


def test_a_close_pair_is_two_sources_and_perhaps_a_cluster():
    fits = [bd.estimate(bd.simulate(LINE, [10, 13], snr_db=13, seed=s).y, LINE) for s in range(10)]
    assert sum(len(fit.directions) == 2 for fit in fits) >= 9
    fit = next(fit for fit in fits if 0.6 < fit.count_probabilities[2] < 0.9)
    other = fit.alternatives[0]
    assert other.directions == pytest.approx([11.5], abs=0.5)
    assert "scattering" in other.explanations["source"]
    assert other.probability == pytest.approx(fit.count_probabilities[1], abs=0.02)
    assert f"2 sources ({fit.count_probabilities[2]:.0%}), or 1" in repr(fit)
    assert (
        json.loads(json.dumps(fit.to_dict()))["alternatives"][0]["probability"] == other.probability
    )


def test_a_source_that_does_not_show_is_wide_and_leaves_the_strong_one_sharp():
    y = bd.simulate(LINE, [20], snr_db=20).y
    alone, fit = (bd.estimate(y, LINE, sources=count) for count in (1, 2))
    strong = fit.powers.argmax()
    widths = np.ptp(fit.interval(), axis=1)
    assert widths[1 - strong] > 30 and widths[strong] < 2
    assert fit.directions[strong] == pytest.approx(alone.directions[0], abs=0.3)
    assert kinds(fit).count("unsupported-source") == 1
    assert np.trapezoid(fit.spectrum.values, fit.spectrum.angles) == pytest.approx(2, abs=0.1)


def test_aliases_share_the_probability_and_the_interval_covers_both():
    array = bd.ULA(8, 1.0)
    fit = bd.estimate(bd.simulate(array, [30.5]).y, array, sector=(-60, 60))
    both = sorted([*fit.directions, *fit.alternatives[0].directions])
    assert both == pytest.approx([-29.5, 30.5], abs=0.1)
    assert fit.probabilities == pytest.approx([0.5], abs=0.05) and "rival-solution" in kinds(fit)
    assert fit.interval()[0, 0] < -29.4 and fit.interval()[0, 1] > 30.4


def test_a_prior_on_the_count_acts_by_bayes_rule():
    y = bd.simulate(LINE, [20], snr_db=-13, seed=3).y
    flat, sparse = dist.Categorical(np.full(4, 0.25)), dist.Poisson(0.2)
    before, after = (bd.estimate(y, LINE, model=bd.Priors(count=prior)) for prior in (flat, sparse))
    assert not before.count_probabilities[4:].any()
    expected = before.count_probabilities[:4] * np.exp(sparse.log_prob(np.arange(4)))
    assert_allclose(after.count_probabilities[:4], expected / expected.sum(), atol=0.03)
    assert after.log_evidence - before.log_evidence == pytest.approx(
        np.log(4 * expected.sum()), abs=0.1
    )
    assert len(bd.estimate(y, LINE, model=bd.Priors(count=dist.Delta(3))).directions) == 3


@pytest.mark.parametrize(
    ("count", "options", "cause"),
    [
        (dist.Normal(2, 1), {}, "over one whole number"),
        (2, {}, "NumPyro distribution"),
        (dist.Poisson(np.ones(2)), {}, "over one whole number"),
        (dist.Delta(9), {}, "no probability to any count from 0 to 7"),
        (dist.Poisson(1.0), {"sources": 1}, "prior on count would be ignored"),
        (dist.Poisson(1.0), {"sources": 1, "method": "dfsmc"}, "cannot serve the prior on count"),
    ],
)
def test_a_prior_on_the_count_that_cannot_be_used_is_refused(count, options, cause):
    with pytest.raises(bd.InputError, match=cause):
        bd.estimate(bd.simulate(LINE, [20]).y, LINE, model=bd.Priors(count=count), **options)


@pytest.mark.slow
def test_the_evidence_is_the_same_by_autodiff():
    """Student's t with many degrees of freedom is Gaussian, but the NumPy fitter cannot tell."""
    y = bd.simulate(LINE, [-20, 25], coupling_db=-15, snr_db=10).y
    quick, traced = (
        bd.estimate(y, LINE, model=bd.Priors(coupling=bd.Toeplitz(4, prior=prior)))
        for prior in (dist.Normal(0, 0.1), dist.StudentT(1e4, 0, 0.1))
    )
    assert traced.log_evidence == pytest.approx(quick.log_evidence, abs=0.5)


def test_the_default_imports_neither_jax_nor_numpyro():
    script = """
import sys, bayesdoa as bd
faults = ["gain_errors", "unequal_noise"]
for array in (bd.ULA(8), bd.UCA(7, 0.5)):
    fit = bd.estimate(bd.simulate(array, [-20, 45], faults=faults, snapshots=2000).y, array)
    assert {"gains", "noise"} <= fit.explanations.keys()
    repr(fit), fit.to_dict()
assert not {"jax", "numpyro"} & sys.modules.keys()
assert fit.to_arviz().posterior["gains"].shape == (4, 1000, 7, 2)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@given(st.integers(0, 2**31), st.integers(2, 8), st.integers(0, 3), st.sampled_from([1, 3, 8, 300]))
def test_any_scene_gives_a_whole_posterior(seed, sensors, sources, snapshots):
    rng = np.random.default_rng(seed)
    array = bd.UCA(sensors, 0.4) if seed % 3 == 0 and sensors > 2 else bd.ULA(sensors, 0.45)
    options = {"snapshots": snapshots, "snr_db": rng.uniform(-10, 70), "seed": rng}
    y = bd.simulate(array, rng.uniform(-80, 80, sources), faults="scattered", **options).y
    count = rng.choice([None, rng.integers(min(sensors, 5))])
    fit = bd.estimate(y, array, sources=count)
    low, high = fit.interval().T
    assert count in (None, len(fit.directions)) and np.isfinite(fit.log_evidence)
    assert np.all((low <= fit.directions) & (fit.directions <= high) & (low < high))
    assert np.all((fit.probabilities >= 0) & (fit.probabilities <= 1))
    assert sum(each.probability for each in fit.alternatives) < 1
    if count is None:
        assert fit.count_probabilities.argmax() == len(fit.directions)
        assert fit.count_probabilities.sum() == pytest.approx(1)
