"""Every method on rings, sparse lines, panels and tables."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

import bayesdoa as bd

RING = bd.UCA(5, 0.33)
NESTED = bd.Array([(0, n / 2) for n in (0, 1, 2, 3, 7, 11)])
PANEL = bd.Array([(x / 2, y / 2) for x in range(3) for y in range(3)])
UNCOUPLED = bd.Priors(coupling="none")
SAMPLERS = [bd.SVI(), bd.NUTS(chains=2, draws=500)]
EIGHT = np.array([-57, -38, -25, -7, 9, 22, 41, 55.0])


def gaps(found, truth):
    return (np.asarray(found) - truth + 180) % 360 - 180


def test_coupling_is_learnt_on_a_ring():
    scenes = [bd.dipole_scene("ring5_d045", seed=seed) for seed in range(12)]
    ours, music = (
        [
            np.abs(gaps(bd.estimate(s.y, s.array, **options).directions, s.directions))
            for s in scenes
        ]
        for options in ({}, {"method": "music", "sources": 2})
    )
    assert np.max(ours) < 0.8 and np.median(ours) < np.median(music) / 4


def test_turning_the_array_turns_the_answer_and_the_channels_order_does_not_count():
    scene, order = bd.dipole_scene("ring5_d033", seed=1), [3, 0, 4, 2, 1]
    fit, (cos, sin) = bd.estimate(scene.y, scene.array), np.cos(np.deg2rad([77, -13]))
    turned = bd.estimate(scene.y, bd.Array(RING.positions[:, :2] @ [[cos, sin], [-sin, cos]]))
    assert_allclose(np.sort(gaps(turned.directions, 77)), fit.directions, atol=0.01)
    shuffled = bd.estimate(scene.y[order], bd.Array(RING.positions[order]))
    assert_allclose(shuffled.interval(), fit.interval(), atol=0.01)


@pytest.mark.parametrize("method", ["refined", "esprit"])
def test_a_lines_positions_give_the_lines_answer(method):
    scene = bd.dipole_scene("n8_d050", seed=0)
    array = bd.Array(scene.array.positions - [0, 1.75, 0])
    first, second = (bd.estimate(scene.y, each, method=method) for each in (scene.array, array))
    assert_allclose(second.directions, first.directions)
    assert second.array is array


@pytest.mark.slow
def test_a_shuffled_line_gives_the_lines_answer():
    scene, order = bd.dipole_scene("n8_d050", seed=0), [3, 0, 7, 4, 2, 6, 1, 5]
    fit = bd.estimate(scene.y[order], bd.Array(scene.array.positions[order]))
    assert_allclose(fit.interval(), bd.estimate(scene.y, scene.array).interval(), atol=0.01)


@pytest.mark.parametrize(
    "method",
    ["refined", "music", *(pytest.param(m, marks=pytest.mark.slow) for m in ("dfsmc", *SAMPLERS))],
    ids=lambda method: getattr(method, "name", method),
)
def test_the_seam_is_like_any_other_direction(method):
    scene = bd.simulate(RING, [-179.99, 60], powers=[1, 4], seed=2)
    options = {"sources": 2, "method": method} | ({} if method == "music" else {"model": UNCOUPLED})
    fit, compass = (bd.estimate(scene.y, RING, sector=s, **options) for s in (None, (0, 360)))
    assert_allclose(compass.directions, [60, 180], atol=0.6)
    assert_allclose(np.sort(gaps(compass.directions, 0)), fit.directions, atol=0.05)
    assert not any("edge" in text for text in fit.warnings)
    if (interval := fit.interval()) is not None:
        assert np.all((interval[:, 0] < fit.directions) & (fit.directions < interval[:, 1]))
        assert np.ptp(interval, axis=1).max() < 2 and np.abs(interval).max() > 180
        assert_allclose(fit.density([179.9, 180.1]), fit.density([-180.1, -179.9]))
    if method != "music":
        strong, draws = np.abs(fit.directions - 60).argmin(), fit.to_arviz().posterior
        assert_allclose(draws["direction"].mean(("chain", "draw")), fit.directions, atol=0.02)
        assert draws["source_power"].mean(("chain", "draw")).argmax("source") == strong
        assert fit.powers.argmax() == strong


@pytest.mark.slow
def test_a_prior_and_a_sector_may_cross_the_seam():
    y = bd.simulate(RING, [-178], seed=0).y
    assert bd.estimate(y, RING, sector=(150, 210)).directions == pytest.approx([182], abs=0.5)
    pulled = bd.estimate(y, RING, sources=1, model=bd.Priors(direction=dist.Normal(181, 0.01)))
    assert pulled.directions == pytest.approx([-179], abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("turn", [None, (0, 360)])
def test_a_users_function_works_all_round(turn):
    def model(array, y, *, sources, sector):
        direction = numpyro.sample("direction", dist.Uniform(*turn or sector).expand([sources]))
        noise, vectors = numpyro.sample("noise", dist.HalfNormal(1)), array.steering(direction)
        bd.observe(y, vectors @ vectors.conj().T + noise * jnp.eye(array.sensors))

    fit = bd.estimate(bd.simulate(RING, [-179.5]).y, RING, sources=1, model=model)
    assert fit.directions == pytest.approx([-179.5], abs=0.4)


@pytest.mark.parametrize(
    "method",
    ["refined", "music", "bartlett", *(pytest.param(m, marks=pytest.mark.slow) for m in SAMPLERS)],
    ids=lambda method: getattr(method, "name", method),
)
def test_two_sources_at_one_azimuth_are_told_apart_by_elevation(method, tmp_path):
    scene = bd.simulate(PANEL, [179.9, 180], elevations=[20, 80], snapshots=400, seed=0)
    options = {} if method in ("music", "bartlett") else {"model": UNCOUPLED}
    fit = bd.estimate(scene.y, PANEL, sources=2, elevation=(0, 90), method=method, **options)
    assert_allclose(np.sort(fit.elevations), [20, 80], atol=12 if method == "bartlett" else 0.4)
    assert_allclose(gaps(fit.directions, 180), 0, atol=1)
    fit.save(tmp_path / "fit.nc")
    assert bd.Fit.load(tmp_path / "fit.nc").to_dict() == json.loads(json.dumps(fit.to_dict()))
    if options:
        known = {"source_covariance": 1, "noise_variance": scene.noise_variance, "snapshots": 400}
        least = bd.cramer_rao_bound(PANEL, [180, 180], elevations=fit.elevations, **known)
        assert_allclose(np.column_stack([fit.direction_sd, fit.elevation_sd]), least, rtol=0.25)
        draws = fit.to_arviz().posterior["elevation"]
        ends = draws.quantile([0.025, 0.975], ("chain", "draw")).T
        assert_allclose(ends, fit.elevation_interval(), atol=0.01)


def test_at_the_zenith_every_azimuth_is_possible():
    y = bd.simulate(PANEL, [0], elevations=90, seed=1).y
    fit = bd.estimate(y, PANEL, sources=1, elevation=(0, 90), model=UNCOUPLED)
    assert fit.elevations[0] > 89.7 and fit.converged
    assert np.ptp(fit.interval()) == pytest.approx(360) and fit.elevation_interval()[0, 1] == 90


@pytest.mark.slow
def test_a_source_above_the_plane_is_named_and_a_known_elevation_mends_it():
    y = bd.simulate(PANEL, [30], elevations=50, seed=0).y
    assert "fits better with one above it: 30" in bd.estimate(y, PANEL).warnings[0]
    fit = bd.estimate(y, PANEL, elevation=50)
    assert fit.directions == pytest.approx([30], abs=0.3)
    assert (fit.warnings, fit.elevations, fit.elevation_interval()) == ([], None, None)


@pytest.mark.parametrize(
    "options",
    [
        {"sources": 8, "method": "coarray-music"},
        *(
            pytest.param(each, marks=pytest.mark.slow)
            for each in ({}, {"sources": 8, "method": SAMPLERS[1], "model": UNCOUPLED})
        ),
    ],
    ids=["coarray-music", "counted", "nuts"],
)
def test_a_sparse_line_finds_more_sources_than_it_has_sensors(options):
    y = bd.simulate(NESTED, EIGHT, snapshots=1000, snr_db=10).y
    assert_allclose(bd.estimate(y, NESTED, **options).directions, EIGHT, atol=0.8)


@pytest.mark.parametrize(
    "method", ["refined", "capon", pytest.param("dfsmc", marks=pytest.mark.slow)]
)
def test_a_table_needs_no_geometry(method):
    angles = np.arange(-180, 180, 10.0)

    def loops(at):
        return 1e-4 * np.array([np.cos(np.deg2rad(at)), np.sin(np.deg2rad(at)), 1j + 0 * at])

    rng = np.random.default_rng(0)
    waves = rng.normal(size=(4, 500)) + 1j * rng.normal(size=(4, 500))
    y = loops(np.array([176.0])) * waves[0] + 1e-6 * waves[1:]
    fit = bd.estimate(y, bd.Array.measured(loops(angles), angles), sources=1, method=method)
    assert fit.directions == pytest.approx([176], abs=0.1)


def test_aliases_are_found_from_the_geometry():
    square = bd.Array([(0, 0), (1, 0), (0, 1), (1, 1)])
    fit = bd.estimate(
        bd.simulate(square, [30]).y, square, sources=1, method="music", sector=(0, 45)
    )
    assert "cannot be told from its alias at -30.0" in fit.warnings[-1]


@pytest.mark.slow
def test_a_near_ambiguity_is_reported_as_a_rival():
    array = bd.Array([(0, 0), (1, 0), (0, 1), (1, 1.003)])
    fit = bd.estimate(bd.simulate(array, [30], snr_db=5).y, array, sources=1, model=UNCOUPLED)
    assert any(text.startswith("A rival solution") for text in fit.warnings)


def test_music_agrees_with_doa_py_on_a_ring():
    from doa_py import algorithm, arrays

    y, angles = bd.simulate(RING, [-100, 35], snr_db=5).y, np.arange(-179.0, 180)
    y -= y.mean(axis=1, keepdims=True)  # doa_py removes the mean, and its phase has the other sign.
    theirs = algorithm.music(y.conj(), 2, arrays.UniformCircularArray(5, RING.radius), 3e8, angles)
    ours = bd.estimate(y, RING, sources=2, method=bd.baselines.MUSIC(step=1.0)).spectrum
    assert_allclose(ours.values[:-1] / 5, theirs, rtol=1e-6)


@pytest.mark.parametrize(
    ("array", "azimuths", "elevations", "independent"),
    [
        (RING, [170, -20], None, False),
        (PANEL, [100, 30], [25, 85], False),
        (NESTED, EIGHT, None, True),
    ],
)
@pytest.mark.slow
def test_the_bound_agrees_with_autodiff(array, azimuths, elevations, independent, x64):
    count, angles = len(azimuths), np.array([azimuths] + [elevations] * bool(elevations), float).T
    mask = np.eye(count) if independent else np.ones((count, count))

    def covariance(point):
        vectors = array.steering(*point[: angles.size].reshape(angles.shape).T)
        parts = jnp.zeros(mask.shape).at[mask.nonzero()].set(point[angles.size : -1])
        signal = (parts + parts.T) / 2 + 0.5j * (parts - parts.T)
        return vectors @ signal @ vectors.conj().T + point[-1] * jnp.eye(array.sensors)

    point = jnp.concatenate([angles.ravel(), np.eye(count)[mask.nonzero()], np.array([0.1])])
    rows = np.linalg.solve(covariance(point), jax.jacfwd(covariance)(point).transpose(2, 0, 1))
    sd = np.sqrt(np.linalg.inv(50 * np.einsum("iab,jba->ij", rows, rows).real).diagonal())
    known = {"source_covariance": 1, "noise_variance": 0.1, "snapshots": 50}
    ours = bd.cramer_rao_bound(
        array, azimuths, elevations=elevations, independent=independent, **known
    )
    assert_allclose(ours.ravel(), sd[: angles.size], rtol=1e-6)


@pytest.mark.parametrize(
    ("array", "options", "cause"),
    [
        *((RING, {"method": m}, f"{m} is defined only") for m in ("esprit", "root-music", "rare")),
        (RING, {"method": "smoothed-music"}, "only for a uniform line"),
        (RING, {"method": "coarray-music"}, "only for a line"),
        (RING, {"elevation": (-90, 90)}, "above it from one below"),
        (RING, {"sources": 5}, "at most 4"),
        (RING, {"model": bd.Priors(elevation=dist.Uniform(0, 9))}, "needs a range"),
        (NESTED, {"elevation": (0, 90)}, "sees only one angle"),
        (NESTED, {"sources": 8, "method": "music"}, "music finds at most 5"),
    ],
)
def test_what_is_not_defined_is_refused_by_name(array, options, cause):
    with pytest.raises(bd.InputError, match=cause):
        bd.estimate(bd.simulate(array, [10]).y, array, **options)


def test_a_sweep_measures_errors_across_the_seam_and_in_elevation():
    scene = {"ring": True, "sensors": 6, "directions": [-60, 180], "coupling_db": None}
    for more in ({}, {"elevations": [30, 60]}):
        result = bd.sweep("snr_db", [30], methods="music", trials=8, scene=scene | more, workers=1)
        assert result["rmse"].item() < 2 * result["bound"].item() < 0.2
    assert result["elevation_rmse"].item() < 0.1


@pytest.mark.parametrize("elevation", [None, (0, 90)])
def test_the_plot_is_polar_and_marks_the_estimate(elevation):
    y = bd.simulate(RING, [-120], elevations=elevation and 40).y
    fit = bd.estimate(y, RING, sources=1, method="music", elevation=elevation)
    ax = fit.plot(truth=[240])
    (marker,) = (line for line in ax.lines if line.get_label() == "estimate")
    assert ax.name == "polar" and np.rad2deg(marker.get_xdata()) == pytest.approx(fit.directions)
    assert elevation is None or marker.get_ydata() == pytest.approx(fit.elevations)
