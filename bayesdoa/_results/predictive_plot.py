"""The plot of a predictive check."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from bayesdoa._results.plots import PALETTE, legend_above, new_figure, plain_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from bayesdoa._results.predictive import Curve, Floats, PredictiveCheck

_BAND: dict[str, Any] = {"color": PALETTE[0], "alpha": 0.35, "lw": 0, "label": "95% of replicates"}


def plot_check(check: PredictiveCheck, ax: Axes | None) -> Axes:
    """Draw each curve in its band, and below it the same less the replicates' median.

    Given axes get the eigenvalues alone.
    """
    if ax is not None:
        _draw_eigenvalues(ax, check.eigenvalues, relative=False)
        ax.set_title(plain_text(check._title()), loc="left", pad=20)
        legend_above(ax)
        return ax
    figure = new_figure((9.0, 5.2))
    panels = figure.subplots(2, 2, sharex="col", width_ratios=(2, 3), height_ratios=(3, 2))
    for (left, right), relative in zip(panels, (False, True), strict=True):
        _draw_eigenvalues(left, check.eigenvalues, relative)
        _draw_beam(right, check.beam_power, relative)
    for above, below in panels.T:
        above.set_xlabel("")
        below.set_ylabel("less the median (dB)")
    legend_above(panels[0, 1])
    listed = ", ".join(f"{name} {p:.3f}" for name, p in check.p_values.items())
    figure.suptitle(f"{plain_text(check._title())}\np-values: {listed}", size="medium")
    return panels[0, 0]


def _draw_eigenvalues(ax: Axes, curve: Curve, relative: bool) -> None:
    observed, low, high = _levels(curve, relative)
    ax.use_sticky_edges = False
    ax.bar(curve.at, high - low, 0.7, low, **_BAND)
    ax.plot(curve.at, observed, "ko", markersize=3.5, label="observed")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="eigenvalue, from the largest", ylabel="eigenvalue (dB)")


def _draw_beam(ax: Axes, curve: Curve, relative: bool) -> None:
    observed, low, high = _levels(curve, relative)
    ax.fill_between(curve.at, low, high, **_BAND)
    ax.plot(curve.at, observed, "k", linewidth=1.2, label="observed")
    ax.set(xlabel="direction (degrees)", ylabel="beam power (dB)", xlim=curve.at[[0, -1]])


def _levels(curve: Curve, relative: bool) -> Floats:
    """Return the observed curve and the two edges of the band, in decibels."""
    low, median, high = np.quantile(curve.replicated, [0.025, 0.5, 0.975], axis=0)
    return 10 * np.log10(np.array([curve.observed, low, high]) / (median if relative else 1))
