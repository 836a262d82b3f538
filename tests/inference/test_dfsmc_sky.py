"""DFSMC with elevation, and DFSMC's guide under SVI."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayesdoa as bd
from bayesdoa._arrays.angles import frame, moved
from bayesdoa._arrays.sky_grid import borders, cells_apart, grid_of

PANEL = bd.Array([(x / 2, y / 2) for x in range(4) for y in range(4)])


def arcs(first, second):
    cosines = np.vecdot(frame(*first.T)[0], frame(*second.T)[0])
    return np.rad2deg(np.arccos(cosines.clip(-1, 1)))


def test_the_cells_cover_the_sky_and_an_offset_keeps_its_place_across_a_border():
    grid, rng = grid_of(PANEL, (-180, 180), (0, 90), None), np.random.default_rng(0)
    anywhere = np.column_stack([rng.uniform(-np.pi, np.pi, 500), np.arcsin(rng.random(500))])
    assert cells_apart(grid, anywhere).min(axis=1).max() < 0.75

    (beyond, shifts), low = borders(grid), grid.angles[:, 1] < 1
    width = np.deg2rad(grid.step)
    for side, offset in enumerate([(-0.5, 0), (0.5, 0), (0, -0.5), (0, 0.5)]):
        here = moved(grid.angles, width * np.tile(offset, (len(beyond), 1)))
        there = moved(grid.angles[beyond[:, side]], width * (offset + shifts[:, side]))
        assert arcs(here, there)[low].max() < 0.1 * grid.step


@pytest.mark.slow
def test_on_a_coupled_panel_it_beats_music_at_a_fixed_point_of_em():
    scene = bd.simulate(PANEL, [-120, 35], elevations=[30, 55], coupling_db=-8, snr_db=15, seed=2)
    options = {"sources": 2, "elevation": (0, 90)}
    fit, music = (
        bd.estimate(scene.y, PANEL, method=method, **options)
        for method in (bd.DFSMC(tolerance=1e-4, iterations=20_000), "music")
    )
    truth = np.deg2rad([scene.directions, scene.elevations]).T
    ours, theirs = (arcs(np.deg2rad([f.directions, f.elevations]).T, truth) for f in (fit, music))
    assert fit.converged and np.linalg.norm(ours) < np.linalg.norm(theirs) / 2
    assert fit.to_arviz(shape=(1, 1)).posterior["offset"].dims[2:] == ("cell", "arc")

    # EM's fixed points are where the NumPyro model's own density is level.
    from numpyro.infer.util import log_density

    y = scene.y / np.sqrt(np.mean(np.abs(scene.y) ** 2))
    names = (
        "noise_precision",
        "source_precision",
        "offset",
        "coupling_terms",
        "coupling_precision",
    )
    with jax.enable_x64(True):
        sites = {name: jax.numpy.asarray(fit._posterior.sites[name]) for name in names}
        model = (
            bd.grid_model,
            (PANEL, y),
            {"elevation": (0, 90), "sector": fit._posterior.target.sector},
        )
        height, slopes = jax.device_get(
            jax.value_and_grad(lambda at: log_density(*model, at)[0])(sites)
        )
    sites = jax.device_get(sites)
    assert height == pytest.approx(fit.diagnostics["log_density"], abs=1e-3)
    assert np.abs(slopes["source_precision"] * sites["source_precision"]).max() < 0.1
    strongest = np.argsort(sites["source_precision"])[:2]
    is_free = np.abs(sites["offset"][strongest]) < 0.499
    assert np.abs(slopes["offset"][strongest][is_free]).max() < 0.5
    assert (
        np.abs(slopes["coupling_terms"] / sites["coupling_precision"][:, None] ** 0.5).max() < 0.5
    )


@pytest.mark.slow
def test_svi_carries_on_from_the_guide_of_dfsmc():
    scene = bd.simulate(bd.ULA(8), [-20.3, 25.4], snr_db=10, coupling_db=-8, seed=1)
    early, done = (
        bd.estimate(scene.y, scene.array, sources=2, method=bd.DFSMC(iterations=n))
        for n in (30, 3000)
    )
    fit = bd.estimate(scene.y, scene.array, method=bd.SVI(guide=bd.dfsmc_guide(early)))
    assert fit.converged and fit.interval() is None
    assert early.diagnostics["log_density"] + 1 < fit.diagnostics["elbo"]
    assert fit.diagnostics["elbo"] == pytest.approx(done.diagnostics["log_density"], abs=1)
    assert_allclose(fit.directions, done.directions, atol=0.2)
    with pytest.raises(bd.InputError, match="another grid"):
        method = bd.SVI(guide=bd.dfsmc_guide(done))
        bd.estimate(scene.y, scene.array, sector=(-40, 40), method=method)
