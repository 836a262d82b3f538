from dataclasses import replace

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

import bayesdoa as bd
from bayesdoa._inference.density.laplace import laplace
from bayesdoa._inference.density.target import point_at, run_at


def refined(scene, **options):
    options = {"sources": len(scene.directions), "sector": scene.sector} | options
    return bd.estimate(scene.y, scene.array, **options)


def errors(scenes, **options):
    return np.array([refined(s, **options).directions - s.directions for s in scenes])


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def warns(fit, words):
    return any(words in text for text in fit.warnings)


def test_it_is_inference_on_the_numpyro_source_model(x64):
    """Newton's method on the NumPyro model finds the same mode, spread and evidence ratio."""
    scene = bd.dipole_scene("n8_d050", seed=1, snr_db=5)
    rivals = [bd.Impedance(-1, residual=0.01), bd.Impedance(-1, residual=0.05)]
    free = dist.Normal(0.0, 1.5)  # By default the sources may also be independent.
    fits = [refined(scene, model=bd.Priors(coupling=each, correlation=free)) for each in rivals]
    evidence = []
    for fit in fits:
        target = fit._posterior.target.tempered(1.0)
        mode, root, log_evidence, *_ = laplace(
            target, point_at(target, fit._posterior.sites) + 1e-3
        )
        centre = run_at(target, mode).sites["direction"]
        moved = np.array([run_at(target, mode + 1e-3 * a).sites["direction"] for a in root.T])
        sd = np.linalg.norm(moved - centre, axis=0) / 1e-3
        assert np.all(np.abs(fit.directions - centre) < 0.15 * sd)
        assert_allclose(fit.direction_sd, sd * np.sqrt(fit.misfit), rtol=0.08)
        evidence.append(log_evidence)

    share = 1 / (1 + np.exp(evidence[1] - evidence[0]))
    averaged = refined(scene, model=bd.Priors(coupling=rivals, correlation=free)).directions
    weight = (averaged - fits[1].directions) / (fits[0].directions - fits[1].directions)
    assert_allclose(weight, share, atol=0.05)


@pytest.mark.parametrize("coupling_db", [-8, -2])
@pytest.mark.slow
def test_it_is_near_the_bound_on_the_paper_scene(coupling_db):
    scenes = [bd.paper_scene(seed=seed, coupling_db=coupling_db) for seed in range(40)]
    assert rms(errors(scenes)) < (0.020 if coupling_db == -8 else 0.022)


@pytest.mark.parametrize("name", ["n20_d050", "n8_d050", "n8_d035"])
@pytest.mark.parametrize("mirrored", [False, True])
def test_it_beats_music_on_dipoles(name, mirrored):
    scenes = [bd.dipole_scene(name, seed=seed) for seed in range(20)]
    if mirrored:
        scenes = [replace(s, y=s.y.conj(), directions=-s.directions[::-1]) for s in scenes]
    assert 4 * rms(errors(scenes)) < rms(errors(scenes, method="music"))
    assert refined(scenes[0]).coupling_kind == "impedance"


def test_it_does_no_harm_without_coupling():
    scenes = [bd.simulate(bd.ULA(8), [-20, 15], seed=seed) for seed in range(40)]
    assert rms(errors(scenes)) < 1.15 * rms(errors(scenes, method="music"))
    assert refined(scenes[0]).coupling_weights["none"] > 0.9


def test_intervals_hold_the_truth_and_the_count_is_right():
    held = []
    for seed in range(60):
        scene = bd.paper_scene(seed=seed) if seed % 2 else bd.dipole_scene("n8_d035", seed=seed)
        fit = refined(scene, sources=None)
        assert len(fit.directions) == len(scene.directions)
        low, high = fit.interval(0.95).T
        held += list((low < scene.directions) & (scene.directions < high))
    assert 0.9 <= np.mean(held) <= 0.99


def test_noise_alone_has_no_sources():
    fits = [refined(bd.paper_scene(seed=seed, directions=[]), sources=None) for seed in range(40)]
    assert sum(len(fit.directions) for fit in fits) <= 1
    assert fits[0].interval().shape == (0, 2)
    assert fits[0].noise_variance == pytest.approx(1, rel=0.1)


@pytest.mark.parametrize(
    "changes",
    [
        {"directions": [5, 20], "correlation": 1j},
        pytest.param({"directions": [10, 12]}, marks=pytest.mark.slow),
    ],
)
def test_coherent_and_close_sources_are_counted_and_found(changes):
    scenes = [bd.paper_scene(seed=seed, signals="gaussian", **changes) for seed in range(10)]
    assert np.abs(errors(scenes, sources=None)).max() < 0.3


@pytest.mark.parametrize(
    ("changes", "tolerance"),
    [({"snr_db": np.inf}, 1e-3), ({"snapshots": 1}, 0.6), ({"snapshots": 8}, 0.3)],
)
def test_degenerate_data_is_ordinary(changes, tolerance):
    scenes = [bd.paper_scene(seed=seed, **changes) for seed in range(5)]
    assert np.abs(errors(scenes)).max() < tolerance
    found = [refined(scene, sources=None).directions for scene in scenes]
    counted = np.array([each for each in found if len(each) == 3])
    # In one snapshot, coupling may now and then pass for a fourth source.
    assert len(counted) >= len(scenes) - (changes == {"snapshots": 1})
    assert np.abs(counted - scenes[0].directions).max() < tolerance


def test_it_recovers_the_coupling_powers_and_noise_in_the_datas_units():
    scene = bd.paper_scene(seed=2)
    plain, tiny = refined(scene), refined(replace(scene, y=1e-9 * scene.y))
    assert_allclose(tiny.directions, plain.directions, rtol=0, atol=1e-6)
    assert np.abs(tiny.coupling - scene.coupling).max() < 0.03
    assert_allclose(tiny.powers, 3e-18, rtol=0.25)
    assert tiny.noise_variance == pytest.approx(1e-18 * scene.noise_variance, rel=0.1, abs=0)
    assert tiny.misfit < 1.4
    assert not tiny.warnings


def test_a_misfit_is_flagged_and_keeps_the_intervals_from_collapsing():
    phases = np.diag(np.exp(0.1j * np.random.default_rng(0).normal(size=20)))
    # By default, the errors would be explained.
    model = bd.Priors(gains="equal", steering_error="none")
    fits = [refined(bd.paper_scene(coupling=phases, snr_db=snr), model=model) for snr in (30, 70)]
    assert all(warns(fit, "fit is poor") and fit.misfit > 10 for fit in fits)
    ratios = fits[1].direction_sd / fits[0].direction_sd  # Noise alone would make these 0.01.
    assert ((ratios > 0.8) & (ratios < 3)).all()


def test_unequal_noise_in_a_long_recording_is_not_counted_as_sources():
    vector = bd.ULA(8).steering(17)
    covariance = 10 * vector @ vector.conj().T + np.diag([1, 1.8, 0.9, 1, 0.7, 1.5, 1, 1.1])
    fit = bd.estimate(bd.Covariance(covariance, 10**6), bd.ULA(8))
    assert_allclose(fit.directions, [17], atol=1e-3)
    assert fit.explanations == {"noise": "channel noise differs by 4.1 dB"} and not fit.warnings


def test_too_many_and_too_few_sources_are_flagged():
    scene = bd.paper_scene(seed=5)
    surplus = refined(scene, sources=4)
    extra = max(surplus.directions, key=lambda angle: np.abs(angle - scene.directions).min())
    assert [text for text in surplus.warnings if "not support" in text and f"{extra:.2f}" in text]
    assert sum("not support" in text for text in surplus.warnings) == 1
    assert warns(refined(scene, sources=2), "holds at least 3 independent")
    assert warns(refined(bd.paper_scene(directions=[]), sources=1), "not support")


def test_the_sectors_edge_and_aliases_are_flagged():
    assert warns(refined(bd.paper_scene(), sector=(-60, 30)), "edge of the sector")
    wide = bd.simulate(bd.ULA(8, 1.0), [20])
    assert warns(refined(wide), "alias at -41.1")


def test_a_rival_of_similar_evidence_is_flagged():
    # Two equal sources, and room for one.
    vectors = bd.ULA(8).steering([-30, 30])
    covariance = (
        vectors @ vectors.conj().T + np.eye(8) + 0.01 * vectors[:, :1] @ vectors[:, :1].conj().T
    )
    priors = bd.Priors(coupling="none")
    fit = bd.estimate(bd.Covariance(covariance, 30), bd.ULA(8), sources=1, model=priors)
    assert warns(fit, "rival solution")


@pytest.mark.parametrize("faults", [None, "gain_errors"])
def test_it_compiles_nothing(caplog, faults):
    with jax.log_compiles():
        for sensors, snapshots, directions in [(13, 50, [0]), (17, 5000, [-30, 0, 20, 45])]:
            array = bd.ULA(sensors, 0.45)
            fit = refined(bd.simulate(array, directions, snapshots=snapshots, faults=faults))
            assert bool(fit.explanations.keys() & {"gains", "source"}) == bool(faults)
    assert not caplog.records


@pytest.mark.parametrize(
    ("name", "spacing", "truth"),
    [
        ("dipole9/sources_0_5.out", 0.287, [0, 5]),
        ("dipole9/sources_m30_45.out", 0.287, [-30, 45]),
        ("radar86/realData_demo.mat", 0.5, [0, 7]),
    ],
)
def test_recordings_by_others(third_party, name, spacing, truth):
    assert_allclose(
        bd.estimate(bd.load(third_party / name, spacing=spacing)).directions, truth, atol=0.2
    )
