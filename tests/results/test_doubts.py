"""A result with several answers: its intervals, and each form that shows or keeps it."""

import json
from dataclasses import fields, replace
from pathlib import Path

import arviz_stats as azs
import numpy as np
import pytest
import xarray as xr
from doubtful import MIXTURE, SCENES, doubtful, sure
from numpy.testing import assert_allclose, assert_array_equal

import bayesdoa as bd
from bayesdoa._estimate.seam import _in_turn
from bayesdoa._inference.problem import Method
from bayesdoa._results.alternatives import Alternative
from bayesdoa._results.mixture import Mixture
from bayesdoa._util.notices import Notice


def peaks(weights, offsets, scales):
    """Return a mixture that is the same for two sources."""
    offsets, scales = (np.column_stack([each, each]).astype(float) for each in (offsets, scales))
    return Mixture(np.array(weights), offsets, scales, np.full(len(weights), 1e6))


class Canned(Method):
    """A method that returns a given fit, and notes each sector that it is run on."""

    name = "canned"

    def __init__(self, fit):
        self.fit, self.sectors = fit, []

    def _run(self, problem):
        self.sectors.append(problem.sector)
        return replace(self.fit, sector=problem.sector)


@pytest.mark.parametrize("shape", ["line", "ring"])
def test_an_interval_leaves_equal_tails_of_the_density(shape):
    fit, angles = doubtful(shape), np.linspace(-150, 170, 64001)
    mass = np.cumsum(fit._density_of(1, angles)) * 0.005
    assert_allclose(np.interp(fit.interval(0.9)[1], angles, mass), [0.05, 0.95], atol=0.003)
    assert np.trapezoid(fit.density(angles), angles) == pytest.approx(2, abs=1e-3)


def test_an_interval_holds_its_estimate_and_keeps_within_limits():
    lopsided = replace(sure(), _mixture=peaks([0.2, 0.8], [0, 40], [0.1, 0.1]))
    assert_array_equal(lopsided.interval(0.5)[:, 0], lopsided.directions)
    assert_allclose(lopsided.interval(0.5)[:, 1], lopsided.directions + 40, atol=0.1)
    wide = peaks([0.5, 0.5], [0, 170], [300, 100])
    assert_array_equal(replace(sure(), _mixture=wide).interval(), [[-90, 90]] * 2)
    assert_allclose(np.ptp(replace(sure("ring"), _mixture=wide).interval(), axis=1), 360)


def test_only_a_peak_that_holds_the_pole_has_every_azimuth():
    fit = sure("sky")
    over = replace(fit, _mixture=peaks([1.0], [0], [40]))
    assert_allclose(np.ptp(over.interval(), axis=1), 360)
    apart = replace(fit, _mixture=peaks([0.5, 0.5], [0, 100], [1, 1]))
    assert_allclose(apart.interval() - fit.directions[:, None], [[-1.645, 101.645]] * 2, atol=0.01)


def test_elevations_follow_their_own_mixture_within_their_range():
    fit = replace(sure("sky"), _elevation_mixture=peaks([0.5, 0.5], [0, 50], [1, 1]))
    low, high = fit.elevation_interval().T
    assert_allclose(low, fit.elevations - 1.645, atol=0.01)
    assert_allclose(high, [fit.elevations[0] + 51.645, 90], atol=0.01)


def test_the_table_shows_the_doubts():
    fit = doubtful()
    lines = repr(fit).splitlines()
    assert lines[0].startswith("refined: 2 sources (70%), or 1 (22%), or 0 (6%); 6 sensors")
    assert [line.split()[-1] for line in lines[1:4]] == ["probability", "94%", "72%"]
    others = [line for line in lines if line.startswith("or ")]
    assert others == [
        "or (22%): -19.50°; source: scattered over 3°",
        "or (17%): -20.00°, 50.00°",
        "or (6%): no source",
    ]
    assert all(text in fit._repr_html_() for text in [lines[0], "<td>72%</td>", *others])
    assert "or (22%): -19.50° at elevation 31.00°" in repr(doubtful("sky"))
    assert list(fit.to_dataframe()) == list(sure().to_dataframe())


def test_slight_doubts_leave_the_table_as_it_is():
    fit = replace(
        sure(),
        count_probabilities=np.array([0, 0.04, 0.96]),
        probabilities=np.array([1, 0.96]),
        alternatives=[Alternative(np.array([3.0]), 0.04)],
        log_evidence=-3.0,
    )
    assert repr(fit) == repr(sure()) and fit._repr_html_() == sure()._repr_html_()


def test_the_json_has_every_answer():
    content = json.loads(json.dumps(doubtful("sky").to_dict(), allow_nan=False))
    assert content["format_version"] == 1 and content["log_evidence"] == -1234.5
    assert content["count_probabilities"] == [0.06, 0.22, 0.7, 0.02]
    assert content["probabilities"] == [0.94, 0.72] and len(content["alternatives"]) == 4
    assert content["alternatives"][0] == {
        "directions_deg": [-19.5],
        "elevations_deg": [31.0],
        "probability": 0.22,
        "explanations": {"source": "scattered over 3°"},
    }
    plain = sure().to_dict()
    assert plain["alternatives"] == [] and plain["count_probabilities"] is None


@pytest.mark.parametrize("shape", SCENES)
def test_the_plot_marks_each_likely_alternative(shape):
    ax = doubtful(shape).plot()
    assert ax.get_title("left") == "refined: 2 sources (70%), or 1 (22%), or 0 (6%)"
    marks = {line.get_label(): line for line in ax.lines if line.get_label().startswith("or ")}
    assert list(marks) == ["or 22%", "or 17%", "or no source, 6%"]
    x, y = marks["or 17%"].get_data()
    assert_allclose(np.rad2deg(x) if ax.name == "polar" else x, [-20, 50])
    assert shape != "sky" or list(y) == [30, 20]


def test_a_close_up_resolves_narrow_peaks_far_apart():
    fit = doubtful()
    panel = next(ax for ax in fit.plot().figure.axes if "probability 72%" in ax.get_title())
    angles, values = max((line.get_data() for line in panel.lines), key=lambda xy: len(xy[0]))
    tops = fit.directions[1] + MIXTURE.offsets[:, 1]
    assert_allclose(np.interp(tops, angles, values), fit._density_of(1, tops), rtol=0.05)
    assert np.abs(angles).max() <= 90


def test_arviz_draws_follow_the_mixture_and_the_tree_has_the_evidence():
    fit = doubtful()
    tree = fit.to_arviz(log_likelihood=True)
    draws = tree.posterior["direction"].values.reshape(-1, 2)
    assert_allclose(np.quantile(draws, [0.025, 0.975], axis=0).T, fit.interval(), atol=0.02)
    means = azs.summary(tree, var_names=["direction"], round_to="none")["mean"]
    assert_allclose(means, fit.directions + MIXTURE.weights @ MIXTURE.offsets, atol=0.02)

    plain = sure().to_arviz(log_likelihood=True)
    assert "evidence" not in plain.children
    assert list(azs.summary(tree).index) == list(azs.summary(plain).index)
    assert_allclose(azs.compare({"a": tree, "b": plain})["elpd_diff"], 0, atol=1e-3)

    evidence = tree["evidence"].to_dataset()
    assert evidence["count_probability"].sel(count=2) == 0.7
    assert evidence["source_probability"].sel(source=1) == 0.72
    assert evidence["log_evidence"] == -1234.5
    assert_array_equal(evidence["alternative_probability"], [0.22, 0.17, 0.06, 0.02])
    assert_array_equal(evidence["alternative_count"], [1, 2, 0, 3])
    assert_array_equal(evidence["alternative_direction"].sel(alternative=1), [-20, 50, np.nan])
    words = evidence["alternative_explanations"].sel(alternative=0).item()
    assert json.loads(words) == {"source": "scattered over 3°"}


@pytest.mark.parametrize(("shape", "others"), [("sky", slice(None)), ("line", slice(2, 3))])
def test_it_all_comes_back_from_a_file(shape, others, tmp_path):
    fit, path = doubtful(shape), tmp_path / "fit.nc"
    fit = replace(fit, alternatives=fit.alternatives[others], warnings=[Notice("alias", "text")])
    fit.save(path)
    bd.Fit.load(path).save(path)
    loaded = bd.Fit.load(path)
    for name in {item.name for item in fields(fit)} - {"_inferred"}:
        np.testing.assert_equal(getattr(loaded, name), getattr(fit, name), name)
    assert repr(loaded) == repr(fit) and loaded.to_dict() == fit.to_dict()
    xr.testing.assert_identical(loaded.to_arviz(), fit.to_arviz())


def test_a_file_of_version_3_opens():
    fit = bd.Fit.load(Path(__file__).parents[1] / "files" / "fit_v3.nc")
    assert fit.alternatives == doubtful("sky").alternatives and fit.log_evidence == -1234.5
    assert_array_equal(fit.count_probabilities, [0.06, 0.22, 0.7, 0.02])
    assert_array_equal(fit.probabilities, [0.94, 0.72])
    np.testing.assert_equal(fit._mixture, MIXTURE)
    np.testing.assert_equal(fit._elevation_mixture, doubtful("sky")._elevation_mixture)
    assert [each.kind for each in fit.warnings] == ["rival-solution"]


def test_another_turn_reorders_all_that_belongs_to_a_source():
    fit = doubtful("sky")
    turned = _in_turn(fit, (0.0, 360.0))
    assert_allclose(turned.interval(), fit.interval()[::-1] + np.array([[0], [360]]))
    assert_allclose(turned.elevation_interval(), fit.elevation_interval()[::-1])
    assert_array_equal(turned.probabilities, [0.72, 0.94])
    assert_array_equal(turned.count_probabilities, fit.count_probabilities)
    assert turned.alternatives[1] == Alternative(
        np.array([50.0, 340]), 0.17, {}, np.array([20, 30])
    )


def test_a_wide_source_far_from_the_seam_needs_no_second_run():
    fit = replace(
        doubtful("ring"), directions=np.array([-20.0, 130]), direction_sd=np.array([1, 60])
    )
    method = Canned(fit)
    found = bd.estimate(bd.simulate(fit.array, [-20, 25]).y, fit.array, method=method)
    assert method.sectors == [(-180, 180)] and found.alternatives == fit.alternatives


def test_a_calibrations_error_widens_every_peak():
    fit = doubtful()
    calibration = bd.Calibration(fit.array, direction_error=[[-90, 90], [2.0, 2.0]])
    y = bd.simulate(fit.array, [-20, 25]).y
    found = bd.estimate(y, fit.array, method=Canned(fit), calibration=calibration)
    assert_allclose(found._mixture.scales, np.hypot(MIXTURE.scales, 2))
    assert np.ptp(found.interval()[0]) == pytest.approx(2 * 2 * 1.96, rel=0.05)
    assert_allclose(found.spectrum.values, found.density(found.spectrum.angles), atol=1e-5)
