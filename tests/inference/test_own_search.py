"""A user's function under the search: its starts, its count, and what it may assume."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

import bayesdoa as bd
from bayesdoa._estimate.bands import Selection
from bayesdoa._estimate.posing import pose
from bayesdoa._inference.density.target import make_target

LINE = bd.ULA(8)
HEAVY_TAILS = Path(__file__).parents[2] / "models" / "heavy_tails.py"


def real_signals(array, y, *, sources, sector):
    """Each source's phase has two right values, and the posterior has wrong modes too."""
    with numpyro.plate("source", sources):
        direction = numpyro.sample("direction", dist.Uniform(*sector))
        power = numpyro.sample("source_power", dist.LogNormal(-1.0, 3.0))
        phase = numpyro.sample("phase", dist.Uniform(-np.pi, np.pi))
    noise = numpyro.sample("noise_variance", dist.LogNormal(-4.0, 4.0))
    waves = array.steering(direction) * jnp.exp(1j * phase)
    waves = jnp.concatenate([waves.real, waves.imag])
    covariance = (waves * power) @ waves.T + noise / 2 * jnp.eye(len(waves))
    with numpyro.plate("snapshot", y.shape[1]):
        parts = jnp.concatenate([y.real, y.imag]).T
        numpyro.sample("y", dist.MultivariateNormal(0.0, covariance), obs=parts)


def keyed(array, truth, seed):
    rng = np.random.default_rng(seed)
    phases = rng.choice([-1, 1], len(truth)) * rng.uniform(1.2, 1.55, len(truth))
    signals = rng.choice([-1.0, 1.0], (len(truth), 400)) * np.exp(1j * phases)[:, None]
    noise = 0.35 * rng.normal(size=(array.sensors, 400, 2)) @ [1, 1j]
    return array.steering(truth) @ signals + noise, phases


@pytest.mark.slow
def test_several_starts_reach_the_right_mode_of_its_own_sites():
    gains = []
    for seed in range(8):
        y, _ = keyed(LINE, [-10, 15], seed)
        one, several = (
            bd.estimate(y, LINE, sources=2, model=bd.Model(real_signals, starts=starts))
            for starts in (0, None)
        )
        assert_allclose(several.directions, [-10, 15], atol=0.3)
        gains.append(several.log_evidence - one.log_evidence)
    assert min(gains) > -0.1 and np.mean(gains) > 0.2  # They find more of the four right modes.


@pytest.mark.slow
def test_a_stated_start_is_used():
    for seed in range(8):
        y, phases = keyed(LINE, [-10, 15], seed)
        model = bd.Model(real_signals, start={"phase": phases}, starts=0)
        assert_allclose(
            bd.estimate(y, LINE, sources=2, model=model).directions, [-10, 15], atol=0.3
        )


@pytest.mark.parametrize(
    ("start", "cause"),
    [
        ({"phaze": 0.0}, "'phaze', which the model does not sample"),
        ({"phase": [0, 0, 0]}, r"has shape \(2,\)"),
        ({"phase": 40.0}, "not inside its prior's support"),
    ],
)
def test_a_start_that_cannot_be_used_is_refused(start, cause):
    with pytest.raises(bd.InputError, match=cause):
        model = bd.Model(real_signals, start=start)
        bd.estimate(keyed(LINE, [-10, 15], 0)[0], LINE, sources=2, model=model)


def test_a_built_in_model_takes_no_start():
    with pytest.raises(bd.InputError, match="for a model function"):
        bd.Model("source", starts=4)


@pytest.mark.slow
def test_there_may_be_more_sources_than_sensors_and_the_evidence_counts_them():
    array, truth = bd.ULA(4), [-45, -20, 0, 22, 47]
    for seed, sources in enumerate([5, 5, None]):
        fit = bd.estimate(keyed(array, truth, seed)[0], array, sources=sources, model=real_signals)
        assert np.all(np.abs(fit.directions - truth) < 4 * fit.direction_sd + 0.1)
    noise = bd.estimate(keyed(array, [], 0)[0], array, model=real_signals)
    assert noise.count_probabilities[0] > 0.7 and not noise.warnings


@pytest.mark.slow
def test_nuts_draws_from_both_values_of_a_phase():
    y, (phase,) = keyed(LINE, [15], 1)
    fit = bd.estimate(y, LINE, sources=1, model=real_signals, method="nuts")
    is_turned = np.cos(fit.to_arviz().posterior["phase"] - phase) < 0
    assert fit.converged and is_turned.mean() == pytest.approx(0.5, abs=0.05)


def two_polarisations(array, y, *, sources, sector):
    with numpyro.plate("source", sources):
        direction = numpyro.sample("direction", dist.Uniform(*sector))
        power = numpyro.sample("source_power", dist.LogNormal(-1.0, 2.0))
        tilt = numpyro.sample("tilt", dist.Uniform(0, np.pi))
    noise = numpyro.sample("noise_variance", dist.LogNormal(-3.0, 3.0))
    waves = array.steering(direction) * jnp.tile(jnp.stack([jnp.cos(tilt), jnp.sin(tilt)]), (3, 1))
    for half in jnp.split(y, 2, axis=1):
        bd.observe(half, (waves * power) @ waves.conj().T + noise * jnp.eye(6))


@pytest.mark.slow
def test_elements_may_share_a_place_and_the_data_may_be_observed_in_parts():
    array, rng = (
        bd.Array(np.repeat([(0, 0), (0, 0.5), (0, 1)], 2, axis=0)),
        np.random.default_rng(0),
    )
    waves = array.steering([-20, 10]) * np.tile([np.cos([0.4, 2]), np.sin([0.4, 2])], (3, 1))
    y = waves @ (rng.normal(size=(2, 200, 2)) @ [1, 1j]) + rng.normal(size=(6, 200, 2)) @ [
        0.3,
        0.3j,
    ]
    fit = bd.estimate(y, array, model=two_polarisations)
    assert not fit.warnings and np.all(np.abs(fit.directions - [-20, 10]) < 3 * fit.direction_sd)
    assert_allclose(fit.to_arviz().posterior["tilt"].mean(("chain", "draw")), [0.4, 2], atol=0.05)

    spoilt = bd.estimate(
        y * np.exp([0, 0, 0.5j, 0, 0, 0])[:, None], array, sources=2, model=two_polarisations
    )
    assert spoilt.misfit > 3 and [each.kind for each in spoilt.warnings] == ["poor-fit"]
    with pytest.raises(bd.InputError, match=r"same position.*model function"):
        bd.estimate(y, array)


def test_only_what_depends_on_dependent_snapshots_is_weighed_down(x64):
    def mixed(array, y, *, sources, sector):
        direction = numpyro.sample("direction", dist.Uniform(*sector).expand([sources]))
        numpyro.factor("hunch", -(direction**2).sum())
        numpyro.factor("signs", (direction * (y.real > 0)).sum())
        bd.observe(y, (1 + direction**2) * jnp.eye(8))
        bd.observe(y[:4], (1 + direction**2) * jnp.eye(4))

    y = bd.simulate(LINE, [20], snapshots=2000, faults=["oversampled"]).y
    problem, _ = pose(Selection(y, LINE), 1, model=mixed)
    target = make_target(problem, problem.model, 1)
    assert target.weighted == {"signs", "likelihood_2"}
    assert target.weight_of("signs") == problem.data.snapshots / 2000 < 0.5


@pytest.mark.slow
def test_a_likelihood_of_ones_own_counts_the_independent_snapshots():
    y = bd.simulate(LINE, [20], snapshots=4000, snr_db=5, faults=["oversampled"]).y
    own, default = (bd.estimate(y, LINE, sources=1, model=m) for m in (HEAVY_TAILS, None))
    assert own.effective_snapshots < 1000
    assert_allclose(own.direction_sd, default.direction_sd / default.misfit**0.5, rtol=0.15)
