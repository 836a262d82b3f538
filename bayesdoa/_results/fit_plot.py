"""The plot of one result: the whole sector, and a close-up of each source's posterior."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bayesdoa._results.beam import beam_angles
from bayesdoa._results.plots import (
    ANGLE_LABEL,
    PALETTE,
    axes_or_new,
    legend_above,
    new_figure,
    plain_text,
)
from bayesdoa._util.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import FigureBase
    from matplotlib.gridspec import SubplotSpec

    from bayesdoa._results.fit import Fit

Floats = NDArray[np.float64]

_RANGE_DB = 40
_CLOSE_UPS_IN_A_ROW = 4
_CURVE_TOP = 0.86  # the share of the axes' height below the markers


def plot_fit(fit: Fit, ax: Axes | None, truth: ArrayLike | None) -> Axes:
    """Draw the sector in ``ax``. Without one, make a figure that has the close-ups too."""
    truth, count = check_truth(truth), len(fit.directions)
    if ax is None and count and fit.direction_sd is not None:
        rows = panel_rows(count)
        figure = new_figure((8.0, 3.2 + 2.1 * rows))
        grid = figure.add_gridspec(2, height_ratios=(2.6, 2.0 * rows))
        ax = figure.add_subplot(grid[0])
        for source, panel in enumerate(source_panels(figure, grid[1], count)):
            _draw_close_up(fit, source, panel, truth)
        figure.sca(ax)
    ax = axes_or_new(ax)
    _draw_sector(fit, ax, truth)
    return ax


def check_truth(truth: ArrayLike | None) -> Floats:
    """Return the true directions that are to be marked, of which there may be none."""
    try:
        angles = np.ravel(np.asarray([] if truth is None else truth, dtype=float))
    except (TypeError, ValueError):
        angles = np.array([np.nan])
    if not np.isfinite(angles).all():
        raise InputError(f"The truth must be directions in degrees, not {truth!r}.")
    return angles


def panel_rows(count: int) -> int:
    """Return how many rows this many panels take."""
    return math.ceil(count / _CLOSE_UPS_IN_A_ROW)


def source_panels(figure: FigureBase, place: SubplotSpec, count: int) -> list[Axes]:
    """Fill a place in a figure with even rows of panels."""
    rows = panel_rows(count)
    grid = place.subgridspec(rows, math.ceil(count / rows))
    return [figure.add_subplot(grid[index]) for index in range(count)]


def marginal(fit: Fit, source: int) -> tuple[Floats, Floats] | None:
    """Return angles and one source's density at them, or None for a point estimate."""
    if (interval := fit.interval(0.995)) is None or (width := np.ptp(interval[source])) == 0:
        return None
    angles = np.linspace(interval[source, 0] - width / 6, interval[source, 1] + width / 6, 300)
    return angles, fit._density_of(source, angles)


def frame_close_up(ax: Axes, directions: Floats, source: int, truth: Floats) -> None:
    """Label a panel of one source's density, and mark the truth that is nearest to that source."""
    own = truth[np.abs(truth[:, None] - directions).argmin(axis=1) == source]
    low, high = ax.get_xlim()
    if own.size:
        nearest = own[np.abs(own - directions[source]).argmin()]
        # Making room for a distant truth would squeeze the posterior into a line again.
        if low - 2 * (high - low) < nearest < high + 2 * (high - low):
            ax.axvline(nearest, color="k", linestyle=":", label="truth")
        else:
            side, text = (0.02, "← truth {:.2f}°") if nearest < low else (0.98, "truth {:.2f}° →")
            align = "left" if nearest < low else "right"
            ax.text(side, 0.9, text.format(nearest), ha=align, size="small", transform=ax.transAxes)
    ax.set(xlabel="direction (degrees)", ylim=(0, None))
    if (place := ax.get_subplotspec()) is not None and place.is_first_col():
        ax.set_ylabel("density (1/degree)")
    ax.locator_params(nbins=4)
    ax.ticklabel_format(useOffset=False)


def _draw_close_up(fit: Fit, source: int, ax: Axes, truth: Floats) -> None:
    low, high = np.asarray(fit.interval(0.95))[source]
    ax.axvline(fit.directions[source], color=PALETTE[1], linewidth=1.2)
    if (curve := marginal(fit, source)) is not None:
        ax.plot(*curve, color=PALETTE[0])
        inside = np.linspace(low, high, 200)
        ax.fill_between(inside, np.interp(inside, *curve), color=PALETTE[0], alpha=0.25, lw=0)
    digits = int(np.clip(2 - np.floor(np.log10(max(high - low, 1e-9)) + 1), 1, 8))
    title = f"{fit.directions[source]:.{digits}f}°\n95%: {low:.{digits}f} to {high:.{digits}f}"
    ax.set_title(title, size="small")
    frame_close_up(ax, fit.directions, source, truth)


def _draw_sector(fit: Fit, ax: Axes, truth: Floats) -> None:
    """Draw the beam power and the method's curve, each against its own peak, and the directions."""
    height, floors = ax.get_xaxis_transform(), []
    if (beam := fit._beam) is not None:
        angles = beam_angles(fit.array, fit.sector, per_beam=24)
        level = _below_peak(beam.power(fit.array, angles))
        ax.fill_between(angles, -2 * _RANGE_DB, level, fc="0.88", ec="0.6", label="beam power")
        floors.append(level.min())
    if fit.spectrum is not None and fit.spectrum.values.max() > 0:
        angles, values, quantity = fit.spectrum
        if quantity == "density":
            scaled = _CURVE_TOP * values / values.max()
            ax.plot(angles, scaled, transform=height, color=PALETTE[0], label="posterior (linear)")
        else:
            level = _below_peak(values)
            ax.plot(angles, level, color=PALETTE[0], linewidth=1.2, label=quantity)
            floors.append(level.min())
    if fit.directions.size:
        interval = fit.interval(0.95)
        ax.errorbar(
            fit.directions,
            np.full(fit.directions.shape, 0.94),
            xerr=None if interval is None else np.abs(interval.T - fit.directions),
            transform=height,
            fmt="v",
            capsize=3,
            color=PALETTE[1],
            label="estimate" if interval is None else "estimate, 95%",
        )
    if truth.size:
        ax.vlines(truth, 0, 1, transform=height, color="k", linestyles=":", label="truth")
    if floors:
        bottom = min(*floors, -10) - 1
        ax.set(ylim=(bottom, bottom * (1 - 1 / _CURVE_TOP)), ylabel="level (dB below its peak)")
    else:
        ax.set(yticks=[], ylabel="posterior density")
    ax.set(xlim=fit.sector, xlabel=ANGLE_LABEL)
    count = len(fit.directions)
    title = f"{plain_text(fit.method)}: {count} source{'s' * (count != 1)}"
    # The padding leaves a line for the legend, however narrow the axes are.
    ax.set_title(title + ("" if fit.converged else ", not converged"), loc="left", pad=20)
    legend_above(ax)


def _below_peak(values: Floats) -> Floats:
    return 10 * np.log10(np.maximum(values / values.max(), 10 ** (-_RANGE_DB / 10)))
