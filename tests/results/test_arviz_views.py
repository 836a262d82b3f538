"""What the installed ArviZ shows of our trees, value by value."""

import itertools
from functools import cache
from pathlib import Path

import arviz as az
import arviz_plots as azp
import arviz_stats as azs
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from sampled import fitted
from scipy import stats

import bayesdoa as bd

OLD = az.__version__.startswith("0.")
COUPLED = bd.simulate(bd.ULA(6), [-20, 5, 35], snapshots=60, coupling_db=-8, seed=2)
COUPLINGS = {"none": "none", "toeplitz": bd.Toeplitz(lags=4), "impedance": bd.Impedance(sign=-1)}
METHODS = {
    "refined": "refined",
    "dfsmc": "dfsmc",
    "svi": bd.SVI(steps=100, draws=100),
    "nuts": bd.NUTS(chains=2, warmup=20, draws=20),
}


def assert_summary_matches_the_draws(tree, names=None):
    posterior, expected = tree["posterior"], {}
    for name in names or posterior.data_vars:
        variable = posterior[name]
        axes = [variable[axis].values for axis in variable.dims[2:]]
        for at in np.ndindex(variable.shape[2:]):
            entry = ", ".join(str(axis[index]) for axis, index in zip(axes, at, strict=True))
            draws = variable.values[:, :, *at]
            expected[f"{name}[{entry}]" if at else name] = draws.mean(), draws.std()
    views = [(azs.summary, tree), (az.summary, az.from_datatree(tree) if OLD else tree)]
    for summary, data in views:
        table = summary(data, var_names=names, kind="stats", round_to="none")
        assert sorted(table.index) == sorted(expected)
        means, sds = np.array([expected[label] for label in table.index]).T
        assert_allclose(table["mean"], means, rtol=1e-9, atol=1e-12)
        # ArviZ's releases differ on whether to divide by n or by n − 1.
        factors = 1, np.sqrt(draws.size / (draws.size - 1))
        assert any(np.allclose(table["sd"], factor * sds, rtol=1e-7) for factor in factors)


@cache
def coupled(method, coupling):
    model = bd.Priors(coupling=COUPLINGS[coupling])
    if method == "dfsmc":
        model = bd.Model("grid", model, step=5.0)
    return bd.estimate(COUPLED.y, COUPLED.array, sources=3, method=METHODS[method], model=model)


@pytest.mark.parametrize(
    ("method", "coupling"),
    [
        pytest.param(*pair, marks=[] if pair == ("refined", "toeplitz") else pytest.mark.slow)
        for pair in itertools.product(METHODS, COUPLINGS)
    ],
)
def test_every_row_of_the_summary_matches_the_draws(method, coupling):
    fit = coupled(method, coupling)
    tree = fit.to_arviz(shape=(2, 20))
    assert_summary_matches_the_draws(tree)
    assert_summary_matches_the_draws(tree, list(tree["posterior"].data_vars)[::-1])
    if coupling == "toeplitz":
        table = azs.summary(fit.to_arviz(), "coupling_terms", kind="stats", round_to="none")
        assert_allclose(
            table["mean"]["coupling_terms[1, imag]"], fit.coupling[0, 1].imag, atol=0.02
        )


@pytest.mark.slow
def test_the_summary_is_safe_from_the_plates_of_a_users_sites():
    def power(shape):
        rows, columns = numpyro.plate("row", 2, dim=-2), numpyro.plate("column", 3, dim=-1)
        with columns:
            numpyro.sample("of_columns", dist.Normal(np.arange(3.0), 0.1))
        with rows, columns:
            numpyro.sample("of_both", dist.Normal(np.arange(6.0).reshape(2, 3), 0.1))
        with numpyro.plate("lag", 2, dim=-1), numpyro.plate("part", 2, dim=-2):
            numpyro.sample("reversed", dist.Normal(np.arange(4.0).reshape(2, 2), 0.1))
        return dist.LogNormal(0.0, 3.0)

    model = bd.Priors(source_power=power, coupling=bd.Toeplitz(lags=2))
    fit = bd.estimate(COUPLED.y, COUPLED.array, sources=3, model=model)
    tree = fit.to_arviz(shape=(2, 20))
    assert tree["posterior"]["coupling_terms"].dims[2:] == ("lag", "part")
    names, rng = list(tree["posterior"].data_vars), np.random.default_rng(0)
    for _ in range(5):
        assert_summary_matches_the_draws(tree, rng.permutation(names).tolist())


def test_the_summary_of_a_stored_fit_matches_its_draws():
    assert_summary_matches_the_draws(
        bd.Fit.load(Path(__file__).parents[1] / "files/fit_v1.nc").to_arviz()
    )


@pytest.mark.parametrize("combined", [False, True])
def test_a_forest_plot_shows_every_method_where_it_belongs(combined):
    fits = {"dfsmc": fitted("dfsmc", "grid")} | {m: fitted(m) for m in ("refined", "svi", "nuts")}
    trees = {name: fit.to_arviz() for name, fit in fits.items()}
    azp.plot_forest(trees, var_names=["direction"], combined=combined, point_estimate="mean")
    dots = np.ma.vstack([dots.get_offsets() for dots in plt.gcf().axes[-1].collections])
    x = dots[np.argsort(-dots[:, 1]), 0].filled(np.nan).reshape(2, len(fits), -1).mean(axis=-1)
    assert_allclose(x.T, [fit.directions for fit in fits.values()], atol=1e-6)
    if OLD and combined:
        data = [az.from_datatree(tree) for tree in trees.values()]
        (ax,) = az.plot_forest(data, var_names=["direction"], combined=True)
        medians = [
            tree["posterior"]["direction"].median(("chain", "draw")) for tree in trees.values()
        ]
        shown = [np.ravel(line.get_xdata())[0] for line in ax.lines]
        assert_allclose(np.sort(shown), np.sort(np.ravel(medians)), atol=0.05)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")  # It has few draws.
def test_loo_pit_is_near_the_place_of_each_sample_in_its_normal_distribution():
    fit, shape = fitted("refined"), (2, 250)
    tree = fit.to_arviz(log_likelihood=True, posterior_predictive=True, shape=shape)
    y = tree["observed_data"]["y"].values
    expected = stats.norm.cdf(y / tree["posterior_predictive"]["y"].std().item())
    found = [azs.loo_pit(tree)["y"].values]
    if OLD:
        found.append(az.loo_pit(az.from_datatree(tree), y="y"))
    for pit in found:
        assert np.abs(pit - expected).mean() < 0.03

    by_snapshot = fit.to_arviz(log_likelihood=True, shape=shape)
    total = tree["log_likelihood"]["y"].sum(("sensor", "part"))
    assert_allclose(total, by_snapshot["log_likelihood"]["y"])
    assert azs.loo(tree).elpd == pytest.approx(azs.loo(by_snapshot).elpd, abs=1)


@pytest.mark.parametrize(
    "method", ["nuts", *(pytest.param(m, marks=pytest.mark.slow) for m in ("refined", "svi"))]
)
def test_power_scaling_finds_the_prior_that_pulls(method):
    plain, pulled = (
        azs.psense_summary(
            (fitted(method, model)).to_arviz(log_likelihood=True, shape=(4, 250)),
            var_names=["direction"],
        )["prior"]["direction[1]"]
        for model in ("plain", "pulled")
    )
    assert plain < 0.05 < pulled
