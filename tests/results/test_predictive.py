import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sampled import ARRAY, SCENE, fitted, run
from scipy import stats

import bayesdoa as bd
from bayesdoa._results.predictive import sample_covariance


@pytest.mark.parametrize("snapshots", [2, 7])
def test_wishart_draws_match_the_covariances_of_real_snapshots(snapshots):
    rng = np.random.default_rng(0)
    root = rng.standard_normal((4, 8)).view(complex)
    y = root @ rng.standard_normal((3000, 4, 2 * snapshots)).view(complex) / np.sqrt(2)
    direct = y @ y.conj().mT / snapshots
    drawn = np.array([sample_covariance(root @ root.conj().T, snapshots, rng) for _ in y])
    for read in (
        lambda r: r[:, 3, 3].real,
        lambda r: r[:, 0, 2].imag,
        lambda r: np.linalg.eigvalsh(r)[:, 2],
    ):
        assert stats.ks_2samp(read(direct), read(drawn)).pvalue > 1e-3


@pytest.mark.parametrize("method", ["refined", "svi", "nuts", "dfsmc"])
@pytest.mark.slow
def test_a_right_model_passes(method):
    check = fitted(method, "grid" if method == "dfsmc" else "plain").predictive_check(
        replicates=200
    )
    assert check.passed and check.to_dataframe()["passed"].all()
    observed = np.linalg.svd(SCENE.y, compute_uv=False) ** 2 / 40
    assert_allclose(check.eigenvalues.observed, observed, rtol=1e-6)
    assert_allclose(np.median(check.eigenvalues.replicated, axis=0), observed, rtol=0.35)


@pytest.mark.parametrize(
    "method", ["refined", *(pytest.param(m, marks=pytest.mark.slow) for m in ("svi", "nuts"))]
)
def test_a_missing_source_fails_and_the_beam_shows_where_it_is(method):
    check = run(method, sources=1).predictive_check(replicates=200)
    assert not check.passed and "FAILED" in repr(check) and "FAILED" in check._repr_html_()
    angle = check.beam_power.at[check.beam_power.departures()[0].argmax()]
    assert angle == pytest.approx(-20, abs=6)
    ax = check.plot()
    assert len(ax.figure.axes) == 4
    assert_allclose(10 ** (ax.lines[0].get_ydata() / 10), check.eigenvalues.observed)
    assert check.plot(given := plt.subplots()[1]) is given


@pytest.mark.parametrize("method", ["refined", pytest.param("nuts", marks=pytest.mark.slow)])
def test_a_large_misfit_does_not_widen_the_replicates(method):
    def spread(misfit):
        model = bd.Model("source", bd.Priors(coupling="none"), misfit=misfit)
        fit = bd.estimate(SCENE.y, ARRAY, sources=2, sector=(-50, 50), model=model, method=method)
        return np.log(fit.predictive_check().eigenvalues.replicated[:, 0]).std()

    assert spread(4.0) == pytest.approx(spread(1.0), rel=0.2)


def test_a_long_recordings_covariance_shows_a_slight_error():
    vectors, rng = ARRAY.steering([-20, 15]), np.random.default_rng(0)
    for error, passes in ((0, True), (0.003, False)):
        skewed = (1 + error * np.array([1, -1, 0, 1, 0]))[:, None] * vectors
        matrix = sample_covariance(skewed @ skewed.conj().T + 0.1 * np.eye(5), 10**7, rng)
        fit = run("refined", y=bd.Covariance(matrix, 10**7))
        assert fit.predictive_check(replicates=200).passed == passes


@pytest.mark.parametrize("changes", [{"snr_db": np.inf}, {"snapshots": 3}, {"directions": []}])
def test_data_of_low_rank_or_with_no_source_passes(changes):
    scene = bd.simulate(ARRAY, **{"directions": [-20, 15], "snapshots": 40} | changes)
    fit = run("refined", y=scene.y, sources=len(scene.directions))
    assert fit.predictive_check(replicates=200).passed


def test_what_cannot_be_checked_is_refused(tmp_path):
    with pytest.raises(bd.InputError, match="music has no model"):
        bd.estimate(SCENE.y, ARRAY, method="music").predictive_check()
    with pytest.raises(bd.InputError, match="at least 100"):
        fitted("refined").predictive_check(replicates=20)
    fitted("refined").save(tmp_path / "fit.nc")
    with pytest.raises(bd.InputError, match="does not hold the model"):
        bd.Fit.load(tmp_path / "fit.nc").predictive_check()
