"""The two wideband likelihoods: against dense maths and autodiff, and with users' models."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from arviz_stats import loo
from captures import coupled_spectra, noise
from numpy.testing import assert_allclose
from rooms import PLACES, RATE, RING, heard, responses
from scipy.special import logsumexp

import bayesdoa as bd
from bayesdoa._estimate.bands import select, with_rate
from bayesdoa._estimate.posing import pose
from bayesdoa._inference.narrowband.directions import Azimuths
from bayesdoa._inference.search.likelihood import Start
from bayesdoa._inference.wideband.faults import responses_with, usual_faults
from bayesdoa._inference.wideband.likelihood import Wideband
from bayesdoa._inference.wideband.steady import Steady
from bayesdoa._inference.wideband.talkers import Talkers
from bayesdoa._model import mixture
from bayesdoa._model.wavefronts import radius, wavefronts

OWN_MODEL = Path(__file__).parents[2] / "models" / "wideband_coupling.py"
TRUTH = np.array([-20, 25])


@pytest.fixture(scope="module")
def talk():
    truths, room = responses(3, 0.25)
    return truths, heard(np.random.default_rng(0), room)


def posed(y, array, **options):
    return pose(select(y, array, None), method=bd.Refined(), **options)[0]


def fitted(problem, kernel, angles, sites):
    faults = usual_faults(problem.array, problem.bins.diffuse is not None)
    chosen = frozenset(next(each for each in faults if each.site == site) for site in sites)
    likelihood = Wideband(problem, kernel, faults, Azimuths.uniform(problem.sector))
    return likelihood.fit(Start(chosen, np.deg2rad(angles)), -np.inf).state


def holds(fit, truth):
    low, high = fit.interval(0.999).T
    return len(low) == len(truth) and np.all((low < truth) & (truth < high))


def test_a_near_wave_is_a_sphere_and_speed_and_positions_act_on_it():
    array, rng = bd.Array(np.random.default_rng(0).normal(size=(5, 3))), np.random.default_rng(1)
    errors, scales = 0.1 * rng.normal(size=(5, 3)), np.array([0.5, 1.0])
    faults = {"nearness": radius(array) / np.array([6.0]), "position_errors": errors}
    ours = wavefronts(array, scales, np.array([[0.4, 0.3]]), faults | {"log_speed": np.log(1.2)})
    source = 6 * np.array([np.cos(0.3) * np.cos(0.4), np.cos(0.3) * np.sin(0.4), np.sin(0.3)])
    ranges = np.linalg.norm(array.positions - array.positions.mean(0) + errors - source, axis=1)
    assert_allclose(
        ours[..., 0], 6 / ranges * np.exp(-2j * np.pi * np.outer(scales, ranges - 6) / 1.2)
    )


def test_a_talkers_class_is_the_complex_angular_gaussian(talk):
    bins = (problem := posed(with_rate(talk[1], RATE), RING)).bins
    classes, h = mixture.classes_of(bins), responses_with(problem, np.array([0.3, 2.0]), {})
    ours = mixture.log_densities(classes, mixture.overlaps(classes, h))[len(mixture.BACKGROUNDS) :]
    units = bins.onsets.units
    for index, (talker, level) in enumerate(np.ndindex(2, len(mixture.CLARITIES))):
        outer = h[..., [talker]] @ h[..., [talker]].conj().mT
        matrix = mixture.CLARITIES[level] * outer + np.linalg.inv(classes.inverse)
        lengths = (units.conj() * np.linalg.solve(matrix, units)).real.sum(axis=1)
        dense = -np.linalg.slogdet(matrix)[1][:, None] - 6 * np.log(lengths)
        assert_allclose(ours[index], dense, atol=1e-8)


def test_the_talkers_scores_are_those_of_autodiff(talk, x64):
    problem = posed(with_rate(talk[1], RATE), RING)
    fit = fitted(problem, kernel := Talkers(problem.bins), talk[0], ["delay_errors"])
    step = np.random.default_rng(0).normal(size=(*fit.responses.shape, 2)) @ [1, 1j]

    def each_point(t):
        at = mixture.overlaps(kernel.classes, fit.responses + t * step)
        logs = mixture.log_densities(kernel.classes, at) + np.log(fit.levels.values)[:, None, None]
        return jax.nn.logsumexp(logs, axis=0)

    values, slopes = jax.jvp(each_point, (jnp.zeros(()),), (jnp.ones(()),))
    scores, information = kernel.expand(fit.levels, step[..., None])
    assert fit.levels.log_likelihood == pytest.approx((kernel.weights * values).sum())
    assert_allclose(scores[:, 0], (kernel.weights * slopes).sum(axis=1), atol=1e-8)
    assert information.item() == pytest.approx((kernel.weights * slopes**2).sum())


def test_the_steady_score_and_information_are_the_dense_ones():
    problem = posed(*coupled_spectra(np.random.default_rng(0)))
    fit = fitted(problem, kernel := Steady(problem.bins), TRUTH, ["gains"])
    steps = np.random.default_rng(0).normal(size=(*fit.responses.shape, 3, 2)) @ [1, 1j]
    h, (_, _, inverse, *_), powers = fit.responses, fit.levels.work, fit.levels.values[:, :2]
    half = np.einsum("fnku,fk,fmk->funm", steps, powers, h.conj())
    by_powers = np.einsum("fnk,fk,fmk->fknm", h, powers, h.conj())
    whitened = inverse[:, None] @ np.hstack([half + half.conj().mT, by_powers])
    each = 100 * np.einsum("fanm,fbmn->fab", whitened, whitened).real
    taken = each[:, :3, 3:] @ np.linalg.solve(each[:, 3:, 3:] + 0.1 * np.eye(2), each[:, 3:, :3])
    score = 100 * np.einsum("fanm,fmn->a", whitened[:, :3], inverse @ kernel.data - np.eye(6)).real
    ours = kernel.expand(fit.levels, steps)
    assert_allclose(ours.scores.sum(axis=0), score, rtol=1e-6)
    assert_allclose(ours.information, (each[:, :3, :3] - taken).sum(axis=0), rtol=1e-6)


@pytest.mark.parametrize("ratio", [0.9, 1.1, 1.4, 4.0])
def test_a_bins_power_is_summed_as_by_quadrature(ratio):
    kernel = Steady(posed(*coupled_spectra(np.random.default_rng(0))).bins)
    t = np.arange(0.0005, 12, 0.001)
    gains = 100 * (ratio * -np.expm1(-t) - t)
    expected = [
        np.logaddexp(np.log1p(-share), logsumexp(gains - t / mean, b=share * 0.001 / mean))
        for share, mean in kernel.kinds
    ]
    assert_allclose(kernel._factors(np.full((8, 1), ratio))[1][:, 0] / 8, expected, atol=0.3)


def test_coupling_that_changes_with_frequency_is_learnt():
    for seed in range(3):
        fit = bd.estimate(*coupled_spectra(np.random.default_rng(seed)))
        assert holds(fit, TRUTH) and fit.coupling_kind == "toeplitz" and not fit.warnings
        assert fit.coupling[0, 1] == pytest.approx(0.25 * np.exp(-2j * np.pi * 0.4803), abs=0.01)
        assert fit.powers == pytest.approx([0.5, 0.5], abs=0.15) and fit.misfit < 3


def test_unequal_noise_across_a_band_adds_no_source():
    rng = np.random.default_rng(0)
    (values, hertz), array = coupled_spectra(rng)
    noisy = np.array([1, 1, 0.3, 1, 2, 1])[:, None] * noise(rng, *values.shape)
    alone, fit = (bd.estimate(bd.Spectra(each + noisy, hertz), array) for each in (0, values))
    assert not alone.directions.size and holds(fit, TRUTH)
    assert "differs by 16 dB" in fit.explanations["noise"]


def test_a_prior_on_the_count_and_one_on_each_direction_are_used():
    data = coupled_spectra(np.random.default_rng(0))
    assert len(bd.estimate(*data, model=bd.Priors(count=dist.Delta(1))).directions) == 1
    tight = bd.Priors(direction=dist.Normal(TRUTH + 0.02, 0.001))
    assert_allclose(bd.estimate(*data, model=tight).directions, TRUTH + 0.02, atol=0.002)


@pytest.mark.slow
def test_stated_parts_are_fitted_by_autodiff_and_agree_with_numpy():
    data, rivals = coupled_spectra(np.random.default_rng(0)), ["none", bd.Toeplitz(1)]
    quick = bd.estimate(*data, model=bd.Model(misfit=1.0))
    priors = bd.Priors(coupling=rivals, noise="unequal", noise_variance=dist.LogNormal(-5.0, 1.0))
    traced = bd.estimate(*data, model=bd.Model(priors=priors, misfit=1.0))
    assert traced.coupling_weights == pytest.approx({"none": 0, "toeplitz": 1})
    assert_allclose(traced.directions, quick.directions, atol=0.25 * quick.direction_sd.min())
    assert_allclose(traced.direction_sd, quick.direction_sd, rtol=0.1)
    assert_allclose(traced.coupling, quick.coupling, atol=0.002)


@pytest.mark.slow
def test_the_predictive_check_and_loo_tell_a_wrong_model():
    spectra, array = coupled_spectra(np.random.default_rng(0))
    right, wrong = (
        bd.estimate(spectra, array, model=m) for m in (None, bd.Priors(coupling="none"))
    )
    assert right.predictive_check().passed and not wrong.predictive_check().passed
    trees = [fit.to_arviz(log_likelihood=True, shape=(2, 200)) for fit in (right, wrong)]
    assert trees[0].log_likelihood["y"].shape == (2, 200, 800)
    with pytest.warns(UserWarning, match="Pareto"):  # The wrong model's draws are widened by τ.
        worse = loo(trees[1]).elpd
    assert loo(trees[0]).elpd > worse + 100
    made = right.to_arviz(posterior_predictive=True, shape=(1, 20))
    seen, drawn = (made[group]["y"].values for group in ("observed_data", "posterior_predictive"))
    assert np.mean(seen**2) == pytest.approx(0.5) and np.mean(drawn**2) == pytest.approx(
        0.5, rel=0.05
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["refined", "svi", bd.NUTS(chains=2, warmup=200, draws=300)])
def test_a_users_function_runs_on_a_wide_band(method):
    data = coupled_spectra(np.random.default_rng(0))
    fit, default = bd.estimate(*data, model=OWN_MODEL, method=method), bd.estimate(*data)
    assert holds(fit, TRUTH) and fit.misfit < 1.5
    assert_allclose(fit.directions, default.directions, atol=default.direction_sd.min())
    assert fit.to_arviz().posterior["leak"].mean(("chain", "draw")).values == pytest.approx(
        [0.25, 0], abs=0.01
    )


def test_a_function_for_the_other_bandwidth_is_refused():
    with pytest.raises(bd.InputError, match="cannot serve a wide band"):
        bd.estimate(
            *coupled_spectra(np.random.default_rng(0)), model=OWN_MODEL.with_stem("near_field")
        )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["svi", bd.NUTS(chains=2, warmup=150, draws=200)])
def test_samplers_serve_talkers(talk, method):
    y = talk[1][:, : RATE // 2 + 4000]
    refined, sampled = (
        bd.estimate(y, RING, sample_rate=RATE, method=m) for m in ("refined", method)
    )
    assert_allclose(sampled.directions, refined.directions, atol=refined.direction_sd.max())
    assert_allclose(sampled.direction_sd, refined.direction_sd, rtol=0.5)
    assert_allclose(sampled.powers, refined.powers, atol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("is_steady", [False, True])
def test_half_a_second_of_sound_is_saved_small(talk, is_steady, tmp_path):
    y = talk[1][:, : RATE // 2]
    if is_steady:
        y = np.fft.irfft(noise(np.random.default_rng(0), 4001) * plane_wave(40, RATE // 2))
        y += 0.1 * y.std() * np.random.default_rng(1).normal(size=y.shape)
    (fit := bd.estimate(y, RING, sample_rate=RATE)).save(path := tmp_path / "fit.nc")
    assert ("steady" in fit.explanations["signals"]) == is_steady
    assert path.stat().st_size < 1.5e6 and bd.Fit.load(path).to_dict() == fit.to_dict()


def plane_wave(azimuth, length):
    leads = PLACES @ [np.cos(np.deg2rad(azimuth)), np.sin(np.deg2rad(azimuth)), 0] / 343
    return np.exp(2j * np.pi * np.outer(leads, np.fft.rfftfreq(length, 1 / RATE)))
