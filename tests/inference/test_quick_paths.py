"""Each shortcut of the default method, against the longer way that it stands for."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayesdoa as bd
from bayesdoa._estimate.bands import Selection
from bayesdoa._estimate.posing import pose
from bayesdoa._inference.refined import escalation, opening, subspace
from bayesdoa._inference.refined.climb import Search
from bayesdoa._inference.refined.gaussian import gain_rival, stacked
from bayesdoa._inference.refined.race import take
from bayesdoa._inference.refined.search import find
from bayesdoa._inference.refined.signal import stacked_data

LINE = bd.ULA(8)


@pytest.mark.parametrize("kind", ["coupling", "gains"])
def test_the_descent_is_the_slope_of_the_residual(kind):
    problem = pose(Selection(bd.simulate(LINE, [-20, 25], coupling_db=-15).y, LINE))[0]
    search = Search.of(problem, bd.Priors())
    rivals = search.rivals.every if kind == "coupling" else (gain_rival(LINE, 1.0, 10.0),)
    prior, data = stacked(rivals), take(stacked_data([search.signal]), np.zeros(len(rivals), int))
    latent = 0.05 * np.random.default_rng(0).normal(size=prior.root.shape[::2])
    point = np.column_stack([np.deg2rad([[-19.0, 25.5]] * len(rivals)), latent])

    def at(point):
        return subspace.linearise(problem, data, prior, point[:, :2], point[:, 2:])

    steps = 1e-6 * np.eye(point.shape[1])
    slopes = [(at(point - step).residual - at(point + step).residual) / 2e-6 for step in steps]
    assert_allclose(at(point).descent, np.transpose(slopes), rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("name", ["n5_d040", "n8_d050", "ring5_d033", "paper", "clean"])
def test_giving_up_rivals_early_does_not_move_the_answer(name, monkeypatch):
    def scene(seed):
        if name == "clean":
            return bd.simulate(LINE, [-20, 25], seed=seed)
        return bd.paper_scene(seed=seed) if name == "paper" else bd.dipole_scene(name, seed=seed)

    def fits():
        return [bd.estimate(s.y, s.array, sources=len(s.directions)) for s in map(scene, range(4))]

    quick = fits()
    monkeypatch.setattr(opening, "OUTRUN", np.inf)
    monkeypatch.setattr(opening, "_CLEAR", np.inf)
    for one, other in zip(quick, fits(), strict=True):
        assert np.all(np.abs(one.directions - other.directions) < 0.1 * other.direction_sd)
        assert_allclose(one.direction_sd, other.direction_sd, rtol=0.1)


def test_gain_errors_come_out_as_when_every_fault_is_weighed(monkeypatch):
    ys = [bd.simulate(LINE, [-20, 25], faults="gain_errors", seed=seed).y for seed in range(3)]
    with monkeypatch.context() as patch:
        patch.setattr(escalation, "weigh", None)  # It must not be called.
        quick = [bd.estimate(y, LINE) for y in ys]
    monkeypatch.setattr(escalation, "with_gain_errors", lambda *_: None)
    for one, y in zip(quick, ys, strict=True):
        other = bd.estimate(y, LINE)
        assert one.explanations.keys() == other.explanations.keys() == {"gains"}
        assert np.all(np.abs(one.directions - other.directions) < 0.1 * other.direction_sd)
        assert_allclose(np.ptp(one.interval(), axis=1), np.ptp(other.interval(), axis=1), rtol=0.1)
        assert_allclose(one.coupling, other.coupling, atol=0.03)
        assert_allclose(one._posterior.sites["gains"], other._posterior.sites["gains"], atol=1)


def test_a_weak_coherent_source_is_not_taken_for_gain_errors():
    y = bd.simulate(LINE, [-20, 25], correlation=1.0, powers=[1, 0.04], snr_db=25).y
    fit = bd.estimate(y, LINE)
    assert fit.directions == pytest.approx([-20, 25], abs=0.5) and not fit.explanations


@given(st.integers(0, 2**31), st.integers(3, 8), st.integers(0, 3), st.sampled_from([1, 8, 300]))
def test_a_search_always_ends_with_a_finite_candidate(seed, sensors, sources, snapshots):
    rng = np.random.default_rng(seed)
    array = bd.UCA(sensors, spacing=0.4) if seed % 3 == 0 else bd.ULA(sensors, 0.45)
    options = {"snapshots": snapshots, "snr_db": rng.uniform(-10, 70), "seed": rng}
    y = bd.simulate(array, rng.uniform(-80, 80, sources), faults="scattered", **options).y
    search = Search.of(pose(Selection(y, array))[0], bd.Priors())
    count = int(rng.integers(1, min(sensors, 5)))
    best = find(search.for_count(count), count, thorough=False)[0]
    assert len(best.angles) == count and np.isfinite([best.log_evidence, *best.spread]).all()
