from dataclasses import replace
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayesdoa as bd
from bayesdoa._results.plots import save_drawing

SCENE = bd.paper_scene()


@pytest.fixture(scope="module")
def fit():
    return bd.estimate(SCENE.y, SCENE.array, sector=SCENE.sector)


def test_each_close_up_is_filled_by_its_sources_posterior(fit):
    ax = fit.plot(truth=SCENE.directions)
    assert ax is plt.gca() and ax.get_xlim() == SCENE.sector
    for panel, interval, truth in zip(
        ax.figure.axes[1:], fit.interval(), SCENE.directions, strict=True
    ):
        _, curve, marked = panel.lines
        assert np.trapezoid(*curve.get_data()[::-1]) == pytest.approx(1, abs=0.002)
        assert_allclose(panel.collections[0].get_paths()[0].get_extents().intervalx, interval)
        assert np.ptp(interval) > 0.3 * np.ptp(panel.get_xlim())
        assert marked.get_xdata()[0] == truth


def test_the_grey_area_is_the_power_of_a_delay_and_sum_beam(fit):
    angles, level = fit.plot().collections[0].get_paths()[0].vertices.T
    angles, level = angles[level > -80], level[level > -80]
    phases = np.pi * np.outer(np.sin(np.deg2rad(angles)), np.arange(20))
    power = np.mean(np.abs(np.exp(-1j * phases) @ SCENE.y) ** 2, axis=1)
    assert_allclose(level, 10 * np.log10(power / power.max()), atol=1e-8)


def test_equal_sources_have_stems_of_equal_height(fit):
    (stems,) = [each for each in fit.plot().collections if each.get_label() == "source power"]
    tops = np.array([segment[1, 1] for segment in stems.get_segments()])
    assert_allclose(tops - tops[0], 10 * np.log10(fit.powers / fit.powers[0]))
    assert np.ptp(tops) < 1


def test_the_beam_is_steered_through_a_calibration():
    array, gains = bd.ULA(6), np.exp(2j * np.arange(6) ** 2)
    y = gains[:, None] * bd.simulate(array, [20.0]).y
    fit = bd.estimate(y, array, method="music", calibration=bd.Calibration(array, gains))
    angles, level = fit.plot().collections[0].get_paths()[0].vertices.T
    assert angles[level.argmax()] == pytest.approx(20, abs=0.6)


def test_given_axes_get_the_sector_alone_and_a_loaded_fit_plots(fit, tmp_path):
    ax = plt.subplots()[1]
    assert fit.plot(ax) is ax and ax.figure.axes == [ax]
    fit.save(tmp_path / "fit.nc")
    assert len(bd.Fit.load(tmp_path / "fit.nc").plot().figure.axes) == 4
    with pytest.raises(bd.InputError, match="truth must be"):
        fit.plot(truth="north")


def test_a_saved_drawing_opens_no_window(fit, tmp_path):
    save_drawing(tmp_path / "fit.png", fit.plot)
    assert plt.imread(tmp_path / "fit.png").size and not plt.get_fignums()


def test_a_track_shows_the_width_of_each_interval():
    frames = list(bd.track(SCENE.y, SCENE.array, frame=50, sources=3))
    below = bd.plot_track(frames).figure.axes[1]
    reach = np.concatenate([np.ptp(frame.fit.interval(), axis=1) / 2 for frame in frames])
    assert_allclose(below.collections[0].get_offsets()[:, 1], reach)
    assert below.get_ylim()[1] < 2 * reach.max()


def test_the_html_holds_the_printed_table_and_escapes_all_text(fit):
    class Page(HTMLParser):
        def handle_starttag(self, tag, attrs):
            tags.add(tag)

        def handle_data(self, data):
            texts.append(data)

    tags, texts, hostile = set(), [], '<img src="x">&amp;'
    odd = replace(fit, method=hostile, coupling_kind=hostile, warnings=[hostile + "\x1b"])
    Page().feed(odd._repr_html_())
    assert "img" not in tags and "".join(texts).count(hostile) == 3
    assert "{:.3f} to {:.3f}".format(*fit.interval()[2]) in texts
    assert all(text.strip() in repr(odd) for text in texts) and "\x1b" not in repr(odd)


def test_the_dataframe_has_a_row_for_each_source(fit):
    table = fit.to_dataframe(0.5)
    expected = np.column_stack([fit.directions, fit.direction_sd, fit.interval(0.5), fit.powers])
    assert_allclose(table, expected)
    baseline = bd.estimate(SCENE.y, SCENE.array, method="esprit").to_dataframe()
    assert list(baseline) == list(table) and baseline["low_deg"].isna().all()
    assert bd.estimate(bd.paper_scene(directions=[]).y, SCENE.array).to_dataframe().empty
