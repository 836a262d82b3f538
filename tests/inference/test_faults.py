"""The default method on the faults of real receivers."""

import pickle

import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

import bayesdoa as bd

ARRAY, TRUTH = bd.ULA(8), np.array([-28.0, 22.0])


def recording(faults=None, directions=TRUTH, **options):
    options = {"snapshots": 1000, "snr_db": 8} | options
    return bd.simulate(ARRAY, directions, faults=faults, **options).y


def holds_truth(fit, truth=TRUTH):
    low, high = fit.interval(0.999).T
    return len(low) == len(truth) and np.all((low < truth) & (truth < high))


@pytest.mark.parametrize(
    ("faults", "topic", "words"),
    [
        ("unequal_noise", "noise", "channel noise differs by"),
        ("correlated_noise", "noise", "with a correlation of 0."),
        ("gain_errors", "gains", "gains are off by"),
        ("pattern_errors", "source", "change the steering vectors by"),
        ("impulsive", "impulses", "less weight"),
        ({"oversampled": 10}, "snapshots", "independent ones"),
    ],
)
def test_a_fault_is_named_and_adds_no_source(faults, topic, words):
    fits = [bd.estimate(recording(faults, seed=seed), ARRAY) for seed in range(3)]
    assert all(holds_truth(fit) and not fit.warnings for fit in fits)
    # About one draw in a hundred has a chance residual that earns a further explanation.
    fit, *others = (each for each in fits if list(each.explanations) == [topic])
    assert others and words in fit.explanations[topic]
    assert words in repr(fit) and fit.to_dict()["explanations"] == fit.explanations


def test_clusters_are_named_and_keep_a_share_where_they_pass_for_pairs():
    fits = [bd.estimate(recording({"scattered": 3}, seed=seed), ARRAY) for seed in range(5)]
    assert all(fit.count_probabilities[2] > 0.1 for fit in fits)
    named = [fit for fit in fits if len(fit.directions) == 2]
    assert len(named) >= 3 and all(holds_truth(fit) for fit in named)
    assert all("scattering spreads" in fit.explanations["source"] for fit in named)


def test_faults_combine_with_each_other_and_with_coupling():
    y = recording(["unequal_noise", "dc"], coupling_db=-8, snapshots=5000)
    fit = bd.estimate(y, ARRAY)
    assert holds_truth(fit) and fit.coupling_kind == "toeplitz"
    assert set(fit.explanations) == {"dc", "noise"}


def test_clean_data_has_no_explanations():
    for seed in range(20):
        assert not bd.estimate(recording(seed=seed), ARRAY).explanations


@pytest.mark.parametrize(("snr_db", "snapshots"), [(-12, 10**3), (-22, 10**5), (-32, 10**7)])
def test_the_detection_limit_falls_with_the_length(snr_db, snapshots):
    vector, rng = ARRAY.steering(22), np.random.default_rng(0)
    error = rng.normal(size=(8, 16)).view(complex) / 2 / np.sqrt(snapshots)
    noise = np.eye(8) + error + error.conj().T
    signal = 10 ** (snr_db / 10) * vector @ vector.conj().T
    assert holds_truth(bd.estimate(bd.Covariance(signal + noise, snapshots), ARRAY), [22])
    assert not bd.estimate(bd.Covariance(noise, snapshots), ARRAY).directions.size


def test_noise_of_no_known_form_makes_no_source_in_a_long_capture():
    colour = 0.01 * np.random.default_rng(0).normal(size=(8, 16)).view(complex)
    fit = bd.estimate(bd.Covariance(np.eye(8) + colour + colour.conj().T, 10**7), ARRAY)
    assert not fit.directions.size and "correlations of about 0.02" in fit.explanations["noise"]


def test_a_source_that_is_left_out_is_not_passed_off_as_a_fault():
    fit = bd.estimate(recording(), ARRAY, sources=1)
    (warning,) = [text for text in fit.warnings if "rival" not in text]
    assert "at least 2 independent" in warning and not fit.explanations
    assert 45 < int(warning.partition("%")[0][-2:]) < 55


def test_an_uncalibrated_array_is_still_a_poor_fit():
    phases = np.exp(2j * np.pi * np.random.default_rng(1).random((8, 1)))
    fit = bd.estimate(phases * recording(directions=[22]), ARRAY)
    assert fit.directions.size and any("fit is poor" in text for text in fit.warnings)


def test_three_targets_in_one_snapshot_and_a_warning_where_none_stands_out():
    noise = recording(directions=[], snapshots=1)
    y = noise + 10 * ARRAY.steering([-30, 5, 40]) @ np.exp([[0], [1j], [2.5j]])
    assert_allclose(bd.estimate(y, ARRAY).directions, [-30, 5, 40], atol=1)
    for seed in range(5):
        (first, *_) = bd.estimate(recording(directions=[], snapshots=1, seed=seed), ARRAY).warnings
        assert first.kind in ("few-snapshots", "doubtful-source")


@pytest.mark.slow
def test_the_count_honours_priors_on_power_and_noise():
    y = recording(powers=[0.01, 1], snr_db=5, snapshots=3000)
    assert holds_truth(bd.estimate(y, ARRAY))
    strong = bd.Priors(source_power=dist.LogNormal(np.log(0.7), 0.1))
    assert holds_truth(bd.estimate(y, ARRAY, model=strong), TRUTH[1:])
    # One snapshot cannot show the noise. If that is known to be all of the power, little is left.
    one = recording(directions=[], snapshots=1) + 2.5 * ARRAY.steering(22)
    known = bd.Priors(noise_variance=dist.LogNormal(0.0, 0.01))
    usual, lower = (bd.estimate(one, ARRAY, model=m).count_probabilities[0] for m in (None, known))
    assert usual < 0.02 and lower > 5 * usual


@pytest.mark.slow
def test_a_stated_part_is_kept_and_counted_with():
    y = recording("unequal_noise", snapshots=5000)
    stated = bd.estimate(y, ARRAY, model=bd.Priors(noise="unequal"))
    assert holds_truth(stated) and not stated.explanations and not stated.warnings
    white = bd.estimate(y, ARRAY, sources=2, model=bd.Priors(noise="white"))
    assert holds_truth(white) and "uneven noise leaves" in white.explanations["noise"]


@pytest.mark.slow
def test_nuts_samples_the_model_that_was_chosen():
    y = recording(["unequal_noise", "gain_errors"])
    point, sampled = (bd.estimate(y, ARRAY, method=name) for name in ("refined", "nuts"))
    assert sampled.converged and sampled.explanations == point.explanations
    assert_allclose(sampled.directions, point.directions, atol=0.2 * point.direction_sd.min())
    assert_allclose(sampled.direction_sd, point.direction_sd, rtol=0.2)
    assert sampled.to_arviz().posterior["noise_levels"].dims == ("chain", "draw", "sensor")


@pytest.mark.slow
def test_priors_that_list_the_sources_still_run():
    y, each = recording("unequal_noise"), np.array([0.4, 0.4])
    listed = bd.Priors(direction=dist.Normal(0 * each, 40))
    assert "noise" in bd.estimate(y, ARRAY, model=listed).explanations
    assert holds_truth(
        bd.estimate(
            recording(), ARRAY, model=bd.Priors(source_power=dist.LogNormal(np.log(each), 1))
        )
    )


def test_a_fit_can_be_pickled():
    fit = bd.estimate(recording("unequal_noise"), ARRAY)
    copy = pickle.loads(pickle.dumps(fit))
    assert repr(copy) == repr(fit)
    assert copy._posterior.target.lifted.structure == fit._posterior.target.lifted.structure


def test_a_source_outside_the_sector_is_not_hidden_by_a_fault():
    fit = bd.estimate(recording(), ARRAY, sector=(0, 60))
    assert holds_truth(fit, TRUTH[1:]) and "outside the sector" in fit.warnings[0]


def test_a_weak_channel_is_one_fault_and_weak_multipath_is_seldom_a_source():
    fits = []
    for seed in range(12):
        rng, y = (
            np.random.default_rng(seed),
            recording(None, [22], snr_db=0, snapshots=2000, seed=seed),
        )
        echoes = ARRAY.steering(rng.uniform(-90, 90, 8))
        y += 0.09 * echoes @ rng.normal(size=(8, 4000)).view(complex)
        y[3] *= 0.07
        fits.append(bd.estimate(y, ARRAY))
    assert all("23 dB, noise included" in fit.explanations["gains"] for fit in fits)
    assert sum(holds_truth(fit, [22]) for fit in fits) >= 9


def test_noise_is_shared_by_distance_on_a_ring():
    ring, rng = bd.UCA(8, 0.4), np.random.default_rng(0)
    apart = np.linalg.norm(ring.positions[:, None] - ring.positions, axis=-1) / 0.4
    noise = np.linalg.cholesky(0.4**apart) @ rng.normal(size=(8, 4000)).view(complex)
    fit = bd.estimate(bd.simulate(ring, [70], snapshots=2000, snr_db=60).y + noise, ring)
    assert holds_truth(fit, [70]) and "nearby antennas share noise" in fit.explanations["noise"]


@pytest.mark.slow
def test_unequal_noise_on_128_sensors_adds_no_source():
    array = bd.ULA(128)
    y = bd.simulate(array, TRUTH, snapshots=2000, snr_db=0, faults="unequal_noise").y
    fit = bd.estimate(y, array)
    assert holds_truth(fit) and list(fit.explanations) == ["noise"]


def test_a_source_amid_strong_echoes_is_not_reported_as_many():
    rng, panel = (
        np.random.default_rng(0),
        bd.Array([(0.3 * x, 0.3 * y) for x in range(4) for y in range(4)]),
    )
    # The echoes reach an uncalibrated panel, so none of them is a plane wave.
    echoes = 0.25 * 0.75 ** np.arange(24) * (rng.normal(size=(16, 24, 2)) @ [1, 1j])
    waves = np.hstack([panel.steering([60], [50]), echoes, 0.005 * np.eye(16)])
    fit = bd.estimate(waves @ (rng.normal(size=(41, 100, 2)) @ [1, 1j]), panel, elevation=(0, 90))
    assert len(fit.directions) <= 3 and "poor-fit" in [warning.kind for warning in fit.warnings]
    strongest = fit.powers.argmax()
    assert [fit.directions[strongest], fit.elevations[strongest]] == pytest.approx([60, 50], abs=8)
