"""The default method on imperfect arrays, whose scenes are made here from physics."""

import numpy as np
import pytest
from arena_scenes import complex_normal
from measured_scenes import SETS, site

import bayesdoa as bd
from bayesdoa._results.mixture import Mixture


def kinds(fit):
    return {warning.kind for warning in fit.warnings}


def field_probability(fit):
    return fit.diagnostics["environment_weights"]["field"]


def isotropic_noise(rng, sensors, spacing, snapshots):
    lags = spacing * np.subtract.outer(np.arange(sensors), np.arange(sensors))
    root = np.linalg.cholesky(np.sinc(2 * lags) + 0.2 * np.eye(sensors))
    return root @ complex_normal(rng, sensors, snapshots)


def test_the_data_decides_the_environment():
    clean = [bd.simulate(bd.ULA(8), [-20, 25], seed=seed) for seed in range(5)]
    assert max(field_probability(bd.estimate(scene.y, scene.array)) for scene in clean) < 0.2
    assert (
        np.median([field_probability(site(seed).estimate()) for seed in range(10_000, 10_015)])
        > 0.9
    )


def test_intervals_allow_for_errors_in_the_positions():
    ring, truth, held = bd.UCA(6, spacing=0.4), np.array([-100, 15]), []
    for rng in map(np.random.default_rng, range(40)):
        actual = bd.Array(ring.positions[:, :2] + 0.01 * rng.standard_normal((6, 2)))
        y = 20 * actual.steering(truth) @ complex_normal(rng, 2, 4000) + complex_normal(
            rng, 6, 4000
        )
        fit = bd.estimate(y, ring)
        assert len(fit.directions) == 2 and "steering vectors" in fit.explanations["source"]
        held.append(np.abs(fit.directions - truth) < np.ptp(fit.interval(), axis=1) / 2)
    assert np.mean(held) > 0.7  # Noise alone would give intervals a hundredth as wide.


@pytest.mark.parametrize("truth", [[], [-30, 20]])
def test_isotropic_noise_is_not_counted_as_sources(truth):
    array = bd.ULA(8, 0.28)
    for rng in map(np.random.default_rng, range(5)):
        y = isotropic_noise(rng, 8, 0.28, 600)
        if truth:
            y += 1.3 * array.steering(truth) @ complex_normal(rng, 2, 600)
        fit = bd.estimate(y, array)
        assert fit.directions == pytest.approx(truth, abs=3)
        assert "from all round" in fit.explanations["noise"]


def test_a_fit_in_the_field_opens_in_arviz():
    take = site(10_001)
    fit = take.estimate(model=bd.Priors(environment="field"))
    posterior = fit.to_arviz().posterior
    assert {"steering_errors", "diffuse_level", "diffuse_shape"} <= set(posterior.data_vars)
    draws = posterior["direction"].values.reshape(-1, len(fit.directions))
    assert pytest.approx(fit.interval(), abs=0.5) == np.quantile(draws, [0.025, 0.975], axis=0).T


def test_one_emitter_with_multipath_is_one_source_and_earns_no_warning():
    takes = [take for take in map(site, range(10_000, 10_060)) if len(take.truth) == 1]
    fits = [take.estimate() for take in takes]
    assert np.mean([len(fit.directions) == 1 for fit in fits]) > 0.8
    assert np.mean(["poor-fit" in kinds(fit) for fit in fits]) < 0.15


def test_a_source_that_is_hardly_likelier_than_not_is_said_to_be_in_doubt():
    scenes = [bd.simulate(bd.ULA(8), [10], snapshots=3, snr_db=-7, seed=s) for s in range(120)]
    fits = [fit for s in scenes if len((fit := bd.estimate(s.y, s.array)).directions) == 1]
    is_warned = np.array(["doubtful-source" in kinds(fit) for fit in fits])
    is_near = np.array([abs(fit.directions[0] - 10) < 8 for fit in fits])
    assert 3 < is_warned.sum() < len(fits) - 3
    assert is_near[~is_warned].mean() > is_near[is_warned].mean()


def test_an_interval_describes_one_source():
    """A second source that is far from certain must not be given the whole sector."""
    scenes = [bd.simulate(bd.ULA(16), [10], snapshots=20, snr_db=-14, seed=s) for s in range(120)]
    fits = [bd.estimate(scene.y, scene.array) for scene in scenes]
    likely = [fit for fit in fits if len(fit.directions) == 1 and 0.6 < fit.probabilities[0] < 0.93]
    assert len(likely) > 2 and max(np.ptp(fit.interval()) for fit in likely) < 15


def test_dropping_components_keeps_the_moments_of_the_rest():
    offsets, scales = np.array([[0.0, 0], [1, 2], [90, 3]]), np.array([[1.0, 1], [2, 1], [5, 1]])
    mixture = Mixture(np.array([0.6, 0.2, 0.2]), offsets, scales, np.full(3, 1e6))
    kept = mixture.without(offsets > 50)
    assert kept.weights @ kept.offsets == pytest.approx([0.25, 1.0])
    assert kept.weights @ (kept.offsets**2 + kept.scales**2)[:, 0] == pytest.approx(2.0)


def test_a_bluetooth_tag_is_found_from_a_file(third_party, command, tmp_path):
    take = list(SETS["ble_rows"][0]())[5]
    np.save(path := tmp_path / "row.npy", take.y)
    status, out, _ = command("estimate", path, "--spacing", take.array.spacing)
    assert status == 0 and "refined: 1 source" in out
    assert take.estimate().directions == pytest.approx(take.truth, abs=10)
