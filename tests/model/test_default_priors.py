"""Every default prior is open to the user, and replacing one leaves the others in force."""

import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

import bayesdoa as bd
from bayesdoa._model import restated
from bayesdoa._model.diffuse import DiffuseField, _von_mises_fisher
from bayesdoa._model.priors import stated
from bayesdoa._model.steering import SteeringErrors

LINE, RING = bd.ULA(6, 0.45), bd.UCA(5, spacing=0.4)
FIELDS = list(stated(bd.Priors.default(LINE)))


def uncertain_scene(array=LINE):
    """Its count, its environment and its faults are all in doubt, so every prior has a say."""
    faults = {"gain_errors": 0.3, "unequal_noise": 1}
    return bd.simulate(array, [-20, 8], snapshots=30, snr_db=4, powers=[1, 0.2], faults=faults).y


def summary(fit):
    return [*fit.directions, *fit.interval().ravel(), *fit.count_probabilities, fit.log_evidence]


def test_the_defaults_hold_every_field_that_the_source_model_has_without_elevation():
    unused = {"offset", "elevation", "source_precision", "noise_precision"}
    assert set(FIELDS) == vars(bd.Priors()).keys() - unused
    text = repr(bd.Priors.default(LINE))
    assert all(f"\n    {name}=" in text for name in FIELDS) and " at 0x" not in text


@pytest.mark.parametrize("array", [LINE, RING], ids=["line", "ring"])
@pytest.mark.parametrize("is_recognised", [True, False])
def test_restating_defaults_changes_nothing(array, is_recognised, monkeypatch):
    """That must not depend on recognising them: a user's priors take the defaults' own path."""
    if not is_recognised:
        monkeypatch.setattr(restated, "without_defaults", lambda priors, array: priors)
    y, defaults = uncertain_scene(array), bd.Priors.default(array)
    expected = summary(bd.estimate(y, array))
    for priors in [defaults, *(bd.Priors(**{name: getattr(defaults, name)}) for name in FIELDS)]:
        assert_allclose(summary(bd.estimate(y, array, model=priors)), expected, 1e-5, 1e-7)


def test_a_prior_that_is_all_but_the_default_gives_all_but_the_same_fit():
    y, default = uncertain_scene(), bd.Priors.default(LINE).source_power
    priors = bd.Priors(source_power=dist.LogNormal(default.loc, default.scale + 1e-3))
    assert_allclose(
        summary(bd.estimate(y, LINE, model=priors)), summary(bd.estimate(y, LINE)), 0.01, 0.002
    )


@pytest.mark.parametrize(
    "change",
    [
        {"environment": "ideal"},
        {"count": dist.Poisson(3)},
        {"separation": dist.Uniform(3, 100)},
        {"strongest_power": dist.Normal(0, 3)},
        {"relative_power": dist.Normal(0, 20)},
        {"steering_error": dist.Delta(0.3)},
        {"misfit": dist.LogNormal(-1, 0.2)},
        {"gains": "equal"},
    ],
    ids=lambda change: next(iter(change)),
)
def test_a_replaced_prior_acts_and_leaves_the_others_in_force(change):
    y = uncertain_scene()
    alone = bd.estimate(y, LINE, model=bd.Priors(**change))
    among_all = bd.estimate(y, LINE, model=replace(bd.Priors.default(LINE), **change))
    assert_allclose(summary(alone), summary(among_all), 1e-6)
    assert abs(alone.log_evidence - bd.estimate(y, LINE).log_evidence) > 1e-3


def test_a_wider_prior_on_relative_power_finds_a_weak_source():
    scenes = [
        bd.simulate(bd.ULA(8), [-15, 15], snr_db=7, powers=[1, 0.008], seed=s) for s in range(12)
    ]

    def found(priors):
        return sum(len(bd.estimate(s.y, s.array, model=priors).directions) == 2 for s in scenes)

    assert found(bd.Priors(relative_power=dist.Normal(0, 20))) >= found(None) + 3


def test_a_prior_on_separation_keeps_sources_apart():
    y = bd.simulate(bd.ULA(8), [0, 4], snr_db=5, snapshots=50).y
    priors = bd.Priors(separation=dist.Uniform(1, 100))
    assert np.ptp(bd.estimate(y, bd.ULA(8), sources=2).directions) < 8
    assert np.ptp(bd.estimate(y, bd.ULA(8), sources=2, model=priors).directions) > 10


def test_the_defaults_need_no_jax():
    code = """import sys, bayesdoa as bd
scene = bd.simulate(bd.ULA(6), [-20, 10], faults="pattern_errors")
for model in (None, bd.Priors(environment="ideal"), bd.Priors(separation=bd.Separation(0.5))):
    bd.estimate(scene.y, scene.array, model=model)
print("jax" in sys.modules)"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: bd.Priors(environment="lab"), 'must be "ideal", "field"'),
        (lambda: bd.Priors(environment={"ideal": 1}), 'exactly the keys "ideal" and "field"'),
        (lambda: bd.Priors(environment={"ideal": 0, "field": 0}), "one above it"),
        (lambda: bd.Priors(steering_error=dist.Normal(0, 1)), "steering_error"),
        (lambda: bd.Priors(separation=dist.Delta(1.0)), "needs a density"),
        (lambda: bd.Priors(relative_power=dist.Poisson(1)), "one real number"),
        (lambda: bd.Priors(count={"ideal": dist.Poisson(1)}), "exactly the keys"),
        (lambda: bd.Separation(1.5), "from 0 to 1"),
        (lambda: bd.SpikeAndSlab(bd.Gains(), -1), "0 or more"),
        (lambda: bd.Priors(gains=bd.SpikeAndSlab("equal", 1)), "has an effect"),
        (lambda: bd.Priors.default(8), "needs an array"),
        (lambda: bd.Model("grid", bd.Priors(environment="ideal")), "cannot serve"),
        (lambda: bd.Model(priors=bd.Priors(misfit=dist.HalfNormal(1)), misfit=2), "ignored"),
    ],
)
def test_a_prior_that_cannot_be_used_is_refused(make, message):
    with pytest.raises(bd.InputError, match=message):
        make()


@pytest.mark.parametrize("array", [LINE, RING, bd.Array(np.random.default_rng(0).random((5, 3)))])
def test_the_lobes_of_a_diffuse_field_are_coherences_that_add_up_to_an_isotropic_one(array):
    lobes = DiffuseField(1, 1, 1)._constants(array)
    distances = np.linalg.norm(array.positions[:, None] - array.positions, axis=-1)
    assert np.linalg.eigvalsh(lobes).min() > -1e-4
    columns = lobes.reshape(len(lobes), -1).T
    shares = np.linalg.lstsq(columns, np.sinc(2 * distances).ravel())[0]
    assert_allclose(columns @ shares, np.sinc(2 * distances).ravel(), atol=1e-4)
    assert shares.real.min() > 0.1


def test_a_lobe_is_the_mean_over_its_waves():
    u = np.random.default_rng(0).normal(size=(200_000, 3))
    u /= np.linalg.norm(u, axis=1, keepdims=True)
    waves, intensity = np.exp(2j * np.pi * LINE.positions @ u.T), (1 + u[:, 1]) ** 2
    expected = (waves * intensity) @ waves.conj().T / intensity.sum()
    gaps = np.abs(DiffuseField(1, 1, 1)._constants(LINE) - expected).max(axis=(1, 2))
    assert gaps.min() < 0.01


def test_a_narrow_lobe_is_the_mean_over_its_waves():
    u, centre = np.random.default_rng(0).normal(size=(400_000, 3)), np.array([[0.6, 0.8, 0.0]])
    u /= np.linalg.norm(u, axis=1, keepdims=True)
    waves, intensity = np.exp(2j * np.pi * RING.positions @ u.T), np.exp(9 * u @ centre[0])
    expected = (waves * intensity) @ waves.conj().T / intensity.sum()
    assert_allclose(_von_mises_fisher(RING, np.arctan2([0.8], [0.6]), 9.0)[0], expected, atol=0.01)


@pytest.mark.parametrize("smooth", [False, True])
def test_steering_errors_have_their_stated_covariance(smooth):
    errors, centring = SteeringErrors(0.2, smooth=smooth), np.eye(6) - 1 / 6
    (site,), modes = errors._sites(LINE, 1), errors._constants(LINE)
    covariance = modes.T @ np.diag((site.sd**2).sum(axis=1)) @ modes
    if smooth:  # a random walk along the line, about its mean
        expected = centring @ np.minimum.outer(np.arange(6), np.arange(6)) @ centring
        assert_allclose(covariance, 0.04 * 6 * expected / expected.trace(), atol=1e-6)
    else:
        assert_allclose(covariance, 0.04 * centring, atol=1e-12)


def test_the_command_sets_the_environment(command, tmp_path):
    np.save(data := tmp_path / "y.npy", y := uncertain_scene())
    (model := tmp_path / "model.py").write_text(
        'import bayesdoa as bd\nmodel = bd.Priors(gains="equal")'
    )
    start = "estimate", data, "--spacing", 0.45, "--json", "--environment"
    for name in ("ideal", "field"):
        expected = bd.estimate(y, LINE, model=bd.Priors(environment=name, gains="equal"))
        status, out, _ = command(*start, name, "--model", model)
        assert status == 0 and json.loads(out)["log_evidence"] == pytest.approx(
            expected.log_evidence
        )
    for others in (["--method", "music"], ["--method", "dfsmc"], ["--model", "grid"]):
        status, _, error = command(*start, "ideal", *others)
        assert status and "--environment sets priors of the built-in source model" in error
    model.write_text('import bayesdoa as bd\nmodel = bd.Priors(environment="field")')
    assert "sets the environment too" in command(*start, "ideal", "--model", model)[2]
