import json
from pathlib import Path

import arviz_plots as azp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from sampled import ARRAY, MODELS, SCENE, SECTOR, fitted

import bayesdoa as bd


@pytest.fixture(scope="module")
def comparison():
    return bd.compare(SCENE.y, ARRAY, sector=SECTOR, model=bd.Model("source", MODELS["plain"]))


def test_the_table_and_the_figure_show_each_method(comparison):
    assert list(comparison.fits) == ["refined", "svi", "nuts"]
    nuts, svi = fitted("nuts"), fitted("svi")
    np.testing.assert_allclose(comparison.fits["nuts"].directions, nuts.directions, atol=0.05)
    expected = (svi.directions - nuts.directions) / nuts.direction_sd
    np.testing.assert_allclose(comparison.distances["svi"], expected, atol=0.1)
    for fit in comparison.fits.values():
        assert "{:.3f} to {:.3f}".format(*fit.interval()[1]) in repr(comparison)
    lines = comparison.plot(plt.subplots()[1]).lines
    assert len(lines) == 6
    for line in lines:
        x, height = line.get_data()
        assert abs(x[height.argmax()]) < nuts.direction_sd.max()


def test_each_source_has_a_panel_of_true_densities(comparison):
    panels = comparison.plot(truth=SCENE.directions).figure.axes
    for panel, truth in zip(panels, SCENE.directions, strict=False):
        *curves, marked = panel.lines
        areas = [np.trapezoid(*curve.get_data()[::-1]) for curve in curves]
        np.testing.assert_allclose(areas, [1, 1, 1], atol=0.01)
        assert marked.get_xdata()[0] == truth
    for dots, fit in zip(panels[2].lines, comparison.fits.values(), strict=True):
        np.testing.assert_allclose(dots.get_ydata(), fit.powers, rtol=0.08)


def test_powers_and_noise_are_compared_too(comparison):
    table, content = comparison.to_dataframe(), comparison.to_dict()
    for name, fit in comparison.fits.items():
        rows = table.xs(name, level="method")
        np.testing.assert_allclose(rows["mean"]["source_power"], fit.powers, rtol=0.08)
        np.testing.assert_allclose(rows["mean"]["noise_variance"], fit.noise_variance, rtol=0.05)
        distances = rows["from_nuts_sd"]["direction"]
        np.testing.assert_allclose(distances, comparison.distances[name], atol=1e-3)
        mean, sd = rows.loc[("source_power", "1"), ["mean", "sd"]]
        assert f"{mean:.4g} ± {sd:.2g}" in repr(comparison)
        assert [row["mean"] for row in content["methods"][name]["variables"]] == list(rows["mean"])


@pytest.mark.slow
def test_coupling_is_compared_on_the_grid_and_the_trees_overlay():
    scene = bd.simulate(ARRAY, [4.3], coupling_db=-8, seed=0)
    comparison = bd.compare(
        scene.y,
        ARRAY,
        sources=1,
        sector=(-10, 10),
        model=bd.Model("grid", bd.Priors(coupling=bd.Toeplitz(lags=2)), step=5.0),
        dfsmc=bd.DFSMC(history=True),
        svi=bd.SVI(steps=100, draws=150),
        nuts=bd.NUTS(chains=2, warmup=30, draws=100),
    )
    assert comparison.fits["dfsmc"].history.directions is not None
    terms = comparison.to_dataframe()["mean"]["coupling_terms"]["2, imag"]
    for name, fit in comparison.fits.items():
        assert terms[name] == pytest.approx(fit.coupling[0, 2].imag)
    json.dumps(comparison.to_dict(), allow_nan=False)
    azp.plot_forest(comparison.to_arviz(), var_names=["direction", "coupling_terms"], combined=True)
    dots = np.ma.vstack([dots.get_offsets() for dots in plt.gcf().axes[-1].collections])
    assert np.isfinite(dots.filled(np.nan)).sum() == 2 * 3 * 5


@pytest.mark.slow
def test_a_users_own_function_is_compared():
    model = Path(__file__).parents[2] / "models" / "near_field.py"
    quick = {"svi": bd.SVI(steps=100, draws=100), "nuts": bd.NUTS(chains=2, warmup=50, draws=50)}
    comparison = bd.compare(SCENE.y, ARRAY, sources=2, sector=SECTOR, model=model, **quick)
    for fit in comparison.fits.values():
        np.testing.assert_allclose(fit.directions, SCENE.directions, atol=1.5)
        assert fit.predictive_check(replicates=100).passed
    assert "noise_variance" in repr(comparison) and len(comparison.plot().figure.axes) > 2


def test_bad_arguments_are_refused():
    with pytest.raises(bd.InputError, match="dfsmc runs only on the grid"):
        bd.compare(SCENE.y, ARRAY, model="source", dfsmc=bd.DFSMC())
    with pytest.raises(bd.InputError, match=r"nuts must be bd\.NUTS"):
        bd.compare(SCENE.y, ARRAY, nuts=bd.SVI())
    with pytest.raises(bd.InputError, match="no source to compare"):
        bd.compare(bd.simulate(ARRAY, [], snapshots=40).y, ARRAY, model="source")


@pytest.mark.slow
def test_the_command_runs_the_papers_model(command, tmp_path):
    np.save(tmp_path / "y.npy", bd.simulate(ARRAY, [4.3], snapshots=40, seed=0).y)
    options = ["--spacing", 0.5, "--sector", -10, 10, "--json", "--plot", tmp_path / "out.png"]
    status, out, _ = command("compare", tmp_path / "y.npy", *options)
    content = json.loads(out)
    assert status == 0 and content["model"] == "grid" and (tmp_path / "out.png").exists()
    assert list(content["methods"]) == ["dfsmc", "svi", "nuts"]
    low, high = content["methods"]["nuts"]["intervals_deg"][0]
    assert low < 4.3 < high
    assert low < content["methods"]["dfsmc"]["directions_deg"][0] < high


@pytest.mark.slow
def test_on_the_grid_the_noise_includes_what_the_empty_cells_soak_up():
    scene = bd.simulate(bd.ULA(8), [-20.3, 25.4], snr_db=20, coupling_db=-10, seed=0)
    quick = {"svi": bd.SVI(steps=200, draws=400), "nuts": bd.NUTS(chains=2, draws=200)}
    comparison = bd.compare(scene.y, scene.array, sources=2, sector=(-60, 60), **quick)
    rows = comparison.to_dataframe().sort_index().loc["noise_variance", ""]
    for name, fit in comparison.fits.items():
        assert rows["mean"][name] == pytest.approx(fit.noise_variance, rel=0.01)
    assert abs(rows["from_nuts_sd"]["dfsmc"]) < 3


@pytest.mark.slow
def test_smc_joins_on_request():
    model, smc = bd.Model("source", MODELS["plain"]), bd.SMC(particles=250, runs=2)
    comparison = bd.compare(SCENE.y, ARRAY, sources=2, sector=SECTOR, model=model, smc=smc)
    assert np.abs(comparison.distances["smc"]).max() < 0.3
    assert f"log evidence {comparison.fits['smc'].log_evidence:.2f}" in repr(comparison)
    shapes = {tree.posterior["direction"].shape for tree in comparison.to_arviz().values()}
    assert shapes == {(2, 250, 2)}
