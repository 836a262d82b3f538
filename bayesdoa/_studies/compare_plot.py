"""The plot of a comparison: the methods' posteriors, one over another."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from bayesdoa._arrays.angles import nearest_turn
from bayesdoa._results.fit_plot import (
    check_truth,
    frame_close_up,
    marginal,
    panel_rows,
    source_panels,
)
from bayesdoa._results.plots import PALETTE, legend_above, new_figure, plain_text, series_style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

    from bayesdoa._results.fit import Fit


_MOST_VARIABLES = 4


def plot_comparison(
    title: str, fits: dict[str, Fit], others: DataFrame, truth: ArrayLike | None
) -> Axes:
    """Draw a panel for each source's direction, and below them one for each other variable."""
    truth, centres = check_truth(truth), fits["nuts"].directions
    variables = list(others.groupby("variable", sort=False))[:_MOST_VARIABLES]
    heights = [2.4 * panel_rows(len(centres)), *[2.6] * bool(variables)]
    figure = new_figure((9.0, 0.6 + sum(heights)))
    grid = figure.add_gridspec(len(heights), height_ratios=heights)
    panels = source_panels(figure, grid[0], len(centres))
    for source, ax in enumerate(panels):
        for colour, (name, fit) in zip(PALETTE, fits.items(), strict=False):
            if (curve := marginal(fit, source)) is None:
                ax.axvline(fit.directions[source], color=colour, label=name)
            else:
                ax.plot(*curve, color=colour, label=name)
                ax.fill_between(*curve, color=colour, alpha=0.15, linewidth=0)
        frame_close_up(ax, centres, source, truth)
    if variables:
        widths = [1.5 + len(rows) / len(fits) for _, rows in variables]
        below = grid[1].subgridspec(1, len(variables), width_ratios=widths)
        for index, (name, rows) in enumerate(variables):
            _draw_variable(figure.add_subplot(below[index]), str(name), rows)
    lines = {str(line.get_label()): line for ax in panels for line in ax.lines}
    figure.legend(lines.values(), lines, loc="outside upper right", ncols=5, frameon=False)
    figure.suptitle(plain_text(title), x=0.01, ha="left")
    return panels[0]


def plot_directions(title: str, fits: dict[str, Fit], ax: Axes, truth: ArrayLike | None) -> Axes:
    """Draw all sources in one axes, each in its own row, about the mean of NUTS."""
    truth, centres = check_truth(truth), fits["nuts"].directions
    for row, centre in enumerate(centres):
        curves = {name: marginal(fit, row) for name, fit in fits.items()}
        top = max((curve[1].max() for curve in curves.values() if curve is not None), default=1)
        for (name, curve), colour in zip(curves.items(), PALETTE, strict=False):
            label = "" if row else name
            if curve is None:
                at = fits[name].directions[row] - centre
                ax.vlines(at, row, row + 0.9, color=colour, label=label)
                continue
            x, height = curve[0] - centre, row + 0.9 * curve[1] / top
            ax.plot(x, height, color=colour, label=label)
            ax.fill_between(x, row, height, color=colour, alpha=0.15, linewidth=0)
        ax.text(0.01, row + 0.7, f"source at {centre:.3f}°", transform=ax.get_yaxis_transform())
    if truth.size:
        rows = np.abs(nearest_turn(truth[:, None] - centres, 0)).argmin(axis=1)
        ax.vlines(nearest_turn(truth - centres[rows], 0), rows, rows + 0.9, "k", ":", label="truth")
    ax.set(xlabel="direction minus the mean of NUTS (degrees)", ylabel="density, scaled", yticks=[])
    ax.set_title(plain_text(title), loc="left")
    legend_above(ax)
    return ax


def _draw_variable(ax: Axes, name: str, rows: DataFrame) -> None:
    """Draw each method's mean and 95% interval, side by side, for each entry of a variable."""
    entries = list(dict.fromkeys(rows["entry"]))
    for index, (_, own) in enumerate(rows.groupby("method", sort=False)):
        x, style = (
            np.arange(len(own)) + 0.2 * (index - (rows["method"].nunique() - 1) / 2),
            series_style(index),
        )
        ax.vlines(x, own["low"], own["high"], color=style["color"])
        ax.plot(x, own["mean"], linestyle="none", markersize=4, **style)
    labels = [plain_text(entry).replace(", ", "\n") for entry in entries]
    ax.set_xticks(range(len(entries)), labels, size="small")
    ax.set(xlim=(-0.6, len(entries) - 0.4), xlabel=plain_text(rows["axes"].iloc[0]))
    ax.set_title(f"{plain_text(name)}, 95%", size="small")
