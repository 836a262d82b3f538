from pathlib import Path

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

import bayesdoa as bd
from bayesdoa._inference.density.kinks import least_gain

MODELS = sorted((Path(__file__).parents[2] / "models").glob("*.py"))
SCENE = bd.simulate(bd.ULA(8), [-20.7, 24.6], coupling_db=-8, snr_db=10, sector=(-60, 60))


def fit(method="refined", scene=SCENE, **priors):
    options = {"sources": 2, "sector": scene.sector, "method": method}
    return bd.estimate(scene.y, scene.array, model=bd.Priors(**priors), **options)


def in_units(value):
    return value * np.mean(np.abs(SCENE.y) ** 2)


@pytest.mark.parametrize("path", MODELS, ids=lambda path: path.stem)
@pytest.mark.parametrize("method", ["refined", "dfsmc"])
@pytest.mark.slow
def test_every_model_file_runs_or_is_refused_by_name(path, method):
    scene = bd.paper_scene(coupling_db=-20)
    options = {"sources": 3, "sector": scene.sector, "method": method, "model": path}
    on_grid = {"paper", "banded", "horseshoe", "impedance"}
    for_others = {"paper", "wideband_coupling"}
    if path.stem in for_others if method == "refined" else path.stem not in on_grid:
        with pytest.raises(bd.InputError, match="cannot serve"):
            bd.estimate(scene.y, scene.array, **options)
    else:
        found = bd.estimate(scene.y, scene.array, **options)
        assert_allclose(found.directions, scene.directions, atol=0.25)


@pytest.mark.slow
def test_the_papers_file_is_the_papers_model():
    options = {"sources": 2, "method": "dfsmc"}
    by_file, built_in = (
        bd.estimate(SCENE.y, SCENE.array, model=model, **options)
        for model in (MODELS[0].with_stem("paper"), bd.Model.paper())
    )
    assert_allclose(by_file.history.objective, built_in.history.objective)


def test_a_gaussian_prior_on_direction_combines_by_precision():
    scene = bd.simulate(bd.ULA(8), [-40, 30], snr_db=0)
    plain = fit(scene=scene, coupling="none")
    prior = dist.Normal(plain.directions + plain.direction_sd, plain.direction_sd)
    informed = fit(scene=scene, coupling="none", direction=prior)
    assert_allclose((informed.directions - plain.directions) / plain.direction_sd, 0.5, atol=0.06)
    assert_allclose(informed.direction_sd / plain.direction_sd, 0.5**0.5, atol=0.05)


def test_a_prior_on_direction_picks_an_alias_and_sets_the_count():
    scene = bd.simulate(bd.ULA(8, 1.0), [-41, 60])
    priors = bd.Priors(direction=dist.Normal(np.array([55.0, -45.0]), 5.0))
    found = bd.estimate(scene.y, scene.array, sector=(-90, 90), model=priors)
    assert_allclose(found.directions, [-41, 60], atol=0.2)


@pytest.mark.parametrize("method", ["refined", "dfsmc"])
@pytest.mark.slow
def test_a_prior_on_noise_moves_the_noise(method):
    plain = fit(method)
    # It is five times too high, and any fault of the noise would be used to get round it.
    white = {"noise": "white", "gains": "equal"} if method == "refined" else {}
    noisy = fit(method, noise_variance=dist.LogNormal(np.log(0.5), 0.001), **white)
    assert plain.noise_variance < in_units(0.15)
    assert noisy.noise_variance == pytest.approx(in_units(0.5), rel=0.05)
    if method == "refined":
        assert np.all(noisy.direction_sd > 1.5 * plain.direction_sd)


@pytest.mark.parametrize("method", ["refined", "dfsmc"])
@pytest.mark.slow
def test_a_tight_prior_on_coupling_shrinks_it(method):
    free, tight = (fit(method, coupling=bd.Toeplitz(4, scale)) for scale in (0.5, 1e-4))
    assert abs(free.coupling[0, 1]) > 0.15
    assert abs(tight.coupling[0, 1]) < 0.01


SLOW_METHODS = [pytest.param(m, marks=pytest.mark.slow) for m in ("dfsmc", "svi", "nuts")]


@pytest.mark.parametrize("method", ["refined", *SLOW_METHODS])
@pytest.mark.slow
def test_a_delta_fixes_the_noise_and_the_coupling(method):
    terms = SCENE.coupling[0, 1:5]
    coupling = dist.Delta(np.stack([terms.real, terms.imag], axis=1))
    share = SCENE.noise_variance / in_units(1)
    found = fit(method, noise_variance=dist.Delta(share), coupling=coupling)
    assert found.converged and not found.warnings
    assert_allclose(found.coupling, SCENE.coupling, atol=1e-6)
    assert_allclose(found.to_arviz().posterior["noise_variance"], SCENE.noise_variance)
    assert_allclose(found.directions, SCENE.directions, atol=0.4)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["refined", "svi", "nuts"])
def test_a_delta_fixes_the_directions(method):
    found = fit(method, direction=dist.Delta(SCENE.directions), coupling=bd.Toeplitz(4))
    assert found.converged
    assert_allclose(found.interval(), np.tile(SCENE.directions, (2, 1)).T, atol=1e-6)
    assert_allclose(found.coupling, SCENE.coupling, atol=0.1)


def test_a_bare_prior_on_coupling_says_that_it_frees_every_lag():
    bare = fit(coupling=dist.Normal(0, 0.1))
    assert "frees all 7 lag" in bare.warnings[0]
    for named in (dist.Normal(np.zeros((7, 2)), 0.1), bd.Toeplitz(prior=dist.Normal(0, 0.1))):
        found = fit(coupling=named)
        assert not found.warnings
        assert_allclose(found.directions, bare.directions)
    short = fit(coupling=dist.Normal(np.zeros((4, 2)), 0.1))
    assert short.coupling[0, 4] and not short.coupling[0, 5:].any()


def test_gradients_cancel_across_a_kink_only_at_the_mode():
    def gradient(x):  # of |x₀| + |x₁| + |x − (0.5, −0.3, 1)|² / 2
        return np.r_[np.where(x[:2] < 0, -1, 1), 0] + x - [0.5, -0.3, 1]

    assert least_gain(gradient, np.array([0, 0, 1.0]), np.eye(3)) < 0.01
    assert least_gain(gradient, np.array([0, 0, 0.5]), np.eye(3)) > 0.2


@pytest.mark.slow
def test_refined_converges_under_a_sparse_prior_on_every_lag():
    for scene in (bd.paper_scene(seed=seed) for seed in range(12)):
        found = bd.estimate(
            scene.y, scene.array, sources=3, model=bd.Priors(coupling=dist.Laplace(0, 0.1))
        )
        assert found.converged
        assert np.all(np.abs(found.directions - scene.directions) < 4 * found.direction_sd)


@pytest.mark.slow
def test_refined_finishes_other_priors_on_the_model_itself():
    capped = fit(source_power=dist.Uniform(0, 0.05), coupling="none")
    assert np.all((capped.powers > in_units(0.04)) & (capped.powers < in_units(0.05)))

    # Student's t with many degrees of freedom is Gaussian, but takes the general path.
    centre = np.array([-20.0, 25.0])
    exact = fit(direction=dist.Normal(centre, 0.3), coupling=dist.Normal(0, 0.1))
    general = fit(direction=dist.StudentT(1e4, centre, 0.3), coupling=dist.StudentT(1e4, 0, 0.1))
    assert np.all(np.abs(general.directions - exact.directions) < 0.25 * exact.direction_sd)
    assert_allclose(general.direction_sd, exact.direction_sd, rtol=0.1)


@pytest.mark.slow
def test_the_numerical_m_step_reaches_the_closed_forms_answer():
    # A function hides a prior's conjugacy.
    noise, power, terms = dist.Gamma(50.0, 5.0), dist.Gamma(1.5, 1e-3), dist.Normal(0.0, 0.1)
    settings = bd.DFSMC(tolerance=1e-4)
    # The sources are well inside their cells: on a border, there is a mode on either side.
    scene = bd.simulate(bd.ULA(8), [-20.2, 24.3], coupling_db=-20, snr_db=10, sector=(-60, 60))
    closed = fit(
        settings,
        scene,
        noise_precision=noise,
        source_precision=power,
        coupling=bd.Toeplitz(2, prior=terms),
    )
    numerical = fit(
        settings,
        scene,
        noise_precision=lambda shape: noise,
        source_precision=lambda shape: power,
        coupling=bd.Toeplitz(2, prior=lambda shape: terms),
    )
    assert_allclose(numerical.directions, closed.directions, atol=0.002)
    assert numerical.history.objective[-1] == pytest.approx(closed.history.objective[-1], abs=0.5)


@pytest.mark.slow
def test_dfsmc_honours_priors_on_offset_and_hierarchies():
    def shared_scale(shape):
        return dist.Normal(0, numpyro.sample("scale", dist.LogNormal(-2.0, 1.0)))

    found = fit("dfsmc", offset=dist.Normal(0, 1e-4), coupling=shared_scale)
    sites = found._posterior.sites
    assert np.abs(sites["offset"]).max() < 1e-3
    assert sites["scale"] == pytest.approx(np.sqrt(np.mean(sites["coupling_terms"] ** 2)), rel=0.3)


@pytest.mark.parametrize(
    ("method", "priors", "cause"),
    [
        ("refined", {"offset": dist.Normal(0, 1)}, "cannot serve the prior on offset"),
        ("dfsmc", {"direction": dist.Normal(0, 1)}, "cannot serve the prior on direction"),
        ("dfsmc", {"coupling": ["none", "toeplitz"]}, "rival priors on coupling"),
        ("refined", {"direction": dist.Normal(np.zeros(3), 1)}, r"shape \(3,\).*shape \(2,\)"),
        ("refined", {"direction": dist.Normal(80, 1)}, "outside the sector"),
        ("refined", {"direction": dist.Poisson(3)}, "discrete"),
        ("refined", {"source_power": lambda shape: None}, "gives nothing"),
        ("refined", {"noise_variance": dist.Normal(0, 1)}, "negative values"),
        ("refined", {"noise_variance": dist.Delta(0.0)}, "positive value"),
        ("refined", {"coupling": dist.Delta(np.full((2, 2), 0.1j))}, "real and imaginary"),
        ("refined", {"noise_variance": 0.1}, "NumPyro distribution"),
        ("refined", {"coupling": "magic"}, "not a coupling"),
        ("refined", {"coupling": bd.Toeplitz(3, prior=dist.Normal(np.zeros(3), 1))}, "shape"),
        (
            "refined",
            {"noise_variance": dist.Gamma(1, 1), "noise_precision": dist.Gamma(1, 1)},
            "not on both",
        ),
    ],
)
def test_a_prior_that_cannot_be_served_is_refused(method, priors, cause):
    with pytest.raises(bd.InputError, match=cause):
        fit(method, **priors)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x = 1", "must set `model"),
        ("\n1 / 0", "at line 2: ZeroDivisionError"),
        ("(", "SyntaxError"),
    ],
)
def test_a_bad_model_file_is_explained(tmp_path, text, cause):
    (tmp_path / "model.py").write_text(text)
    with pytest.raises(bd.InputError, match=cause):
        bd.estimate(SCENE.y, SCENE.array, model=tmp_path / "model.py")
