from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from dense import Dense, DenseByProducts
from numpy.testing import assert_allclose
from numpyro import handlers, optim
from numpyro.infer import SVI, Trace_ELBO
from numpyro.infer.util import log_density

import bayesdoa as bd
from bayesdoa._arrays.sectors import Grid
from bayesdoa._estimate.bands import Selection
from bayesdoa._estimate.posing import pose
from bayesdoa._inference.density.cells import read_directions
from bayesdoa._inference.density.target import make_target
from bayesdoa._inference.dfsmc import sbl
from bayesdoa._inference.dfsmc.conjugate import Conjugate
from bayesdoa._inference.dfsmc.em import EM, EMState

SECTOR = (-60, 60)


def unit(y):
    return y / np.sqrt(np.mean(np.abs(y) ** 2))


def dfsmc(scene, y=None, **options):
    options = {"method": "dfsmc", "sources": len(scene.directions), "sector": SECTOR} | options
    return bd.estimate(scene.y if y is None else y, scene.array, **options)


@pytest.mark.parametrize(
    ("transcription", "centred", "calibrated"),
    [(Dense, False, False), (Dense, True, True), (DenseByProducts, False, False)],
)
def test_each_update_equals_the_dense_equations(x64, transcription, centred, calibrated):
    rng = np.random.default_rng(1)
    array, step, shape, rate = bd.ULA(6, 0.45), 10.0, 1.3, 0.02
    y = unit(bd.simulate(array, [-21, 32], snapshots=9, snr_db=8, coupling_db=-9).y)
    gamma = dist.Gamma(shape, rate)
    coupling = bd.Toeplitz(precision=gamma)
    priors = bd.Priors(noise_precision=gamma, source_precision=gamma, coupling=coupling)
    calibration = bd.Calibration(array, coupling=np.eye(6) + 0.2j * rng.normal(size=(6, 6)))
    problem, _ = pose(
        Selection(y, array), 2, SECTOR, calibration=calibration if calibrated else None
    )
    target = make_target(problem, bd.Model("grid", priors, step, centred), 2)

    power = rng.uniform(0.01, 0.05, 13)
    active = [4, 9]
    power[active] = 0.5, 0.4
    terms = 0.1 * (rng.normal(size=5) + 1j * rng.normal(size=5))
    state = EMState(0.2, power, rng.uniform(-0.3, 0.3, 13), terms, rng.uniform(1, 9, 5), {})

    @jax.jit
    def one_step(state):
        em = EM(target, Conjugate.of(target), active=2, accelerated=False)
        at = em.e_step(state)
        mackay = sbl.update_power_mackay(state.power, at.moments, 9, em.power_prior)
        return em.m_step(state, at, True, True), mackay

    new, mackay = one_step(jax.tree.map(jnp.asarray, state))

    width = np.deg2rad(step)
    dense = transcription(y, 0.45, width * np.arange(-6, 7), centred, problem.response)
    nu, c = width * state.offset, np.r_[1, terms]
    t, mu, sigma = dense.e_step(nu, c, 1 / 0.2, 1 / power)
    alpha = dense.alpha(t, mu, sigma, shape, rate)
    new_c = dense.coupling(nu, mu, sigma, alpha, state.coupling_precision)
    g, z = dense.offset_system(c, mu, sigma)
    nu[active] += np.linalg.solve(g[np.ix_(active, active)], (z - g @ nu)[active])
    assert np.all(np.abs(nu) < width / 2), "the case must leave the cell's edge out of it"
    determined = 9 * (1 - sigma.diagonal().real / power)

    close = partial(assert_allclose, rtol=1e-8)
    close(1 / new.noise_variance, alpha)
    close(1 / new.power, dense.iota(mu, sigma, shape, rate))
    close(new.terms, new_c[1:], atol=1e-9)
    close(new.coupling_precision, dense.vartheta(new_c, shape, rate))
    close(width * new.offset, nu)
    close(1 / mackay, (determined + shape - 1) / (rate + np.sum(np.abs(mu) ** 2, axis=1)))


def test_offset_step_stays_in_its_cell_and_never_loses(x64):
    rng = np.random.default_rng(0)
    step = jax.jit(sbl.update_offset)
    for _ in range(200):
        root, pull = rng.normal(size=(5, 5)), rng.normal(size=5)
        curvature, old = root @ root.T, np.clip(rng.normal(size=5) / 2, -0.5, 0.5)
        new = np.asarray(step(old, curvature, pull))
        assert np.abs(new).max() <= 0.5 + 1e-15
        assert (new - old) @ (curvature @ (new - old) - 2 * pull) <= 1e-12


def test_exact_em_never_lowers_the_numpyro_density(x64):
    scene = bd.simulate(bd.ULA(8), [-17.3, 24.9], snapshots=30, coupling_db=-7, seed=3)
    y = unit(scene.y)
    problem, _ = pose(Selection(y, scene.array), 2, SECTOR)
    target = make_target(problem, bd.Model("grid", step=4.0), 2)

    @jax.jit
    def densities():
        em = EM(target, Conjugate.of(target), active=8, accelerated=False)

        def step(state, i):
            options = {"sector": SECTOR, "step": 4.0}
            value = log_density(bd.grid_model, (scene.array, y), options, em.sites(state))[0]
            at = em.e_step(state)
            return em.m_step(state, at, i % 2 == 0, i % 2 == 1), (value, at.objective)

        return jax.lax.scan(step, em.initial_state(jnp.zeros(7, complex)), jnp.arange(300))[1]

    values, objectives = densities()
    assert np.diff(values).min() > -1e-7
    assert values[-1] > values[0] + 100
    assert_allclose(objectives, values, atol=1e-3)  # less the noise floor that the target adds


@pytest.mark.slow
def test_the_guides_elbo_is_the_integrated_density(x64):
    scene = bd.paper_scene(snapshots=6)
    fit, y = dfsmc(scene), unit(scene.y)
    guide, arguments = bd.dfsmc_guide(fit), {"sector": SECTOR, "explicit": True}

    @jax.jit
    def both(key):
        sites = fit._posterior.sites
        integrated = log_density(bd.grid_model, (scene.array, y), {"sector": SECTOR}, sites)[0]
        loss = Trace_ELBO().loss(key, {}, bd.grid_model, guide, scene.array, y, **arguments)
        draw = handlers.trace(handlers.seed(guide, key)).get_trace(scene.array, y, **arguments)
        return (
            integrated,
            -loss,
            draw["signal"]["value"],
            draw["signal"]["fn"].log_prob(draw["signal"]["value"]),
            draw["signal"]["fn"].log_prob(draw["signal"]["fn"].sample(key, (200,))),
        )

    (integrated, elbo, first, _, many), (_, again, second, *_) = map(
        both, map(jax.random.key, (0, 1))
    )
    assert not np.allclose(first, second)
    assert_allclose([elbo, again], integrated, rtol=1e-9)
    # The log density of a draw from a complex Gaussian of 121 dimensions has variance 121.
    assert np.var(many, axis=0).mean() == pytest.approx(121, rel=0.15)


@pytest.mark.slow
def test_svi_carries_on_from_the_guide(x64):
    scene = bd.simulate(bd.ULA(6), [10.4], snapshots=5, snr_db=10)
    fit = dfsmc(scene, method=bd.DFSMC(iterations=3))
    svi = SVI(bd.grid_model, bd.dfsmc_guide(fit), optim.Adam(0.01), Trace_ELBO())
    arguments = {"sector": SECTOR, "explicit": True, "progress_bar": False}
    losses = svi.run(jax.random.key(0), 200, scene.array, unit(scene.y), **arguments).losses
    assert losses[-1] < losses[0] - 1


@pytest.mark.parametrize(("coupling_db", "papers"), [(-8, 0.092), (-5, 0.134)])
def test_the_median_error_is_below_the_papers(coupling_db, papers):
    scenes = [bd.paper_scene(seed=seed, coupling_db=coupling_db) for seed in range(15)]
    fits = [dfsmc(scene) for scene in scenes]
    errors = [f.directions - s.directions for f, s in zip(fits, scenes, strict=True)]
    assert np.median(np.sqrt(np.mean(np.square(errors), axis=1))) < papers
    assert all(fit.converged and not fit.warnings for fit in fits)
    assert all(np.diff(fit.history.objective[20:]).min() > -0.5 for fit in fits)


@pytest.mark.slow
def test_further_starts_find_the_sources_that_one_start_loses_and_reports():
    scenes = [bd.paper_scene(seed=seed, coupling_db=-2) for seed in range(15)]
    lost = []
    for scene in scenes:
        one, best = dfsmc(scene, method=bd.DFSMC(multistart=False)), dfsmc(scene)
        lost.append(np.abs(one.directions - scene.directions).max() > 1)
        assert ("fit is poor" in " ".join(one.warnings)) == lost[-1]
        assert_allclose(best.directions, scene.directions, atol=0.15)
        assert not lost[-1] or best.history.objective[-1] > one.history.objective[-1] + 50
    assert any(lost)


@pytest.mark.slow
def test_a_fit_in_doubt_keeps_the_best_of_its_starts():
    for seed in range(5):
        scene = bd.simulate(bd.ULA(8), [-20.7, 24.6], coupling_db=-2, seed=seed)
        one, best = dfsmc(scene, method=bd.DFSMC(multistart=False)), dfsmc(scene)
        assert best.diagnostics["starts"] > one.diagnostics["starts"] == 1
        assert best.diagnostics["log_density"] >= one.diagnostics["log_density"]


@pytest.mark.parametrize("changes", [{"coupling_db": -2}, {"snr_db": 0}, {"snr_db": 50}])
def test_the_answer_is_a_fixed_point_of_the_papers_em(changes):
    scene = bd.paper_scene(seed=3, **changes)
    fit = dfsmc(scene)
    sites, width, prior = fit._posterior.sites, np.deg2rad(1), (1 + 1e-5, 1e-5)
    dense = DenseByProducts(unit(scene.y), 0.5, width * np.arange(-60, 61), True, None)
    nu, c = width * sites["offset"], np.r_[1, sites["coupling_terms"] @ [1, 1j]]
    t, mu, sigma = dense.e_step(nu, c, sites["noise_precision"], sites["source_precision"])
    alpha = dense.alpha(t, mu, sigma, *prior)
    assert fit.converged
    assert alpha == pytest.approx(sites["noise_precision"], rel=1e-3)
    assert_allclose(dense.iota(mu, sigma, *prior), sites["source_precision"], rtol=3e-3)
    assert_allclose(dense.coupling(nu, mu, sigma, alpha, sites["coupling_precision"]), c, atol=3e-4)
    assert_allclose(dense.vartheta(c, *prior), sites["coupling_precision"])
    g, z = dense.offset_system(c, mu, sigma)
    stepped = np.clip((nu + (z - g @ nu) / g.diagonal()) / width, -0.5, 0.5)
    strong = sites["source_power"] > 0.05
    assert_allclose(stepped[strong], sites["offset"][strong], atol=3e-3)


@pytest.mark.parametrize("snr_db", [45, np.inf])
def test_it_converges_on_clean_data(snr_db):
    for scene in (bd.paper_scene(seed=seed, snr_db=snr_db) for seed in range(3)):
        fit = dfsmc(scene)
        assert fit.converged and not fit.warnings
        assert_allclose(fit.directions, scene.directions, atol=0.04)


@pytest.mark.parametrize("name", ["n20_d050", "n8_d050"])
@pytest.mark.slow
def test_a_miss_on_dipoles_is_never_silent(name):
    missed = 0
    for scene in (bd.dipole_scene(name, seed=seed) for seed in range(6)):
        fit, sd = dfsmc(scene), dfsmc(scene, method="refined").direction_sd
        if np.any(np.abs(fit.directions - scene.directions) > 4 * sd):
            missed += 1
            assert "source model disagrees" in " ".join(fit.warnings)
    assert missed


@pytest.mark.slow
def test_a_prior_that_biases_the_directions_is_reported():
    scene = bd.paper_scene()
    fit = dfsmc(scene, model=bd.Priors(source_precision=dist.Gamma(1.001, 0.01)))
    assert np.abs(fit.directions - scene.directions).max() > 0.5
    assert "source model disagrees" in " ".join(fit.warnings)


def test_it_recovers_the_coupling_powers_and_noise():
    scene = bd.paper_scene(seed=2)
    fit = dfsmc(scene)
    assert np.abs(fit.coupling - scene.coupling).max() < 0.05
    assert_allclose(fit.powers, 3, rtol=0.3)
    assert fit.noise_variance == pytest.approx(scene.noise_variance, rel=0.2)
    assert fit.interval() is None


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_units_of_the_data_do_not_matter(scale):
    scene = bd.paper_scene(seed=1)
    plain, scaled = dfsmc(scene), dfsmc(scene, scale * scene.y)
    assert_allclose(scaled.directions, plain.directions, rtol=0, atol=1e-4)
    assert_allclose(scaled.powers, scale**2 * plain.powers, rtol=1e-3)


@pytest.mark.slow
def test_the_papers_preset_follows_its_schedule():
    fit = dfsmc(bd.paper_scene(), method=bd.DFSMC.paper(history=True))
    objective, directions = fit.history
    assert objective.shape == (1000,)
    assert np.diff(objective).min() > -1e-6
    assert_allclose(directions[-1], fit.directions)
    assert fit._posterior.target.model.priors.noise_precision.rate == 1e-3
    # Coupling is first updated in iteration 300.
    gains = np.diff(objective)
    assert gains[300] > 10 * gains[299]
    assert not fit.converged


def test_a_source_that_presses_on_an_edge_moves_to_the_next_cell(x64):
    scene = bd.simulate(bd.ULA(8), [3.0])
    target = make_target(
        pose(Selection(scene.y, scene.array), 1, (-4, 4))[0],
        bd.Model("grid", bd.Priors(coupling="none"), 2.0),
        1,
    )
    power, offset = jnp.array([1e-3, 1e-3, 1.0, 2e-3, 1e-3]), jnp.array([0, 0, 0.5, 0, 0])
    state = EMState(0.1, power, offset, jnp.zeros(0), jnp.zeros(0), {})
    moved, pressed = jax.jit(lambda s: EM(target, Conjugate.of(target), 4, True).hand_over(s, 0))(
        state
    )
    assert pressed
    assert (moved.power[3], moved.offset[3], moved.power[2]) == (1.0, -0.5, 2e-3)


def test_neighbouring_cells_are_read_as_one_source():
    power = np.array([0, 3.0, 1.0, 0, 0, 0.5, 0]) + 1e-12
    offset = np.array([0, 0.5, -0.25, 0, 0, 0.1, 0])
    directions, powers = read_directions(Grid(2.0 * np.arange(7), 2.0, (-90, 90)), power, offset, 2)
    assert_allclose(directions, [(3 * 3.0 + 3.5) / 4, 10.2])
    assert_allclose(powers, [4.0, 0.5])


def test_a_split_peak_does_not_displace_a_weaker_source():
    cells, power = np.arange(9.0), np.array([0, 3.0, 1.0, 2.0, 0, 0, 0, 1.5, 0]) + 1e-12
    assert_allclose(
        read_directions(Grid(cells, 1.0, (-90, 90)), power, 0 * power, 2)[0], [11 / 6, 7]
    )
    power[7] = 0.01  # With nothing else to choose, the two peaks are two sources.
    assert_allclose(
        read_directions(Grid(cells, 1.0, (-90, 90)), power, 0 * power, 2)[0], [7 / 6, 17 / 6]
    )


def test_power_in_a_null_of_the_coupling_is_no_source():
    power, gain = np.array([0, 1.0, 0, 0, 0, 4.0, 0]), np.array([1, 1, 1, 1, 0.1, 0.01, 0.1])
    assert_allclose(
        read_directions(Grid(np.arange(7.0), 1.0, (-90, 90)), power, 0 * power, 1, gain), [[1], [1]]
    )


def test_the_count_is_estimated_and_a_surplus_is_flagged():
    scene = bd.paper_scene(seed=4)
    assert_allclose(dfsmc(scene, sources=None).directions, scene.directions, atol=0.2)
    assert any("does not support" in text for text in dfsmc(scene, sources=4).warnings)
    assert dfsmc(bd.paper_scene(directions=[]), sources=None).directions.shape == (0,)


@pytest.mark.parametrize("changes", [{"snr_db": np.inf}, {"snapshots": 1}, {"snapshots": 5}])
def test_degenerate_data_is_ordinary(changes):
    scene = bd.paper_scene(coupling_db=None, **changes)
    assert_allclose(dfsmc(scene).directions, scene.directions, atol=0.5)
