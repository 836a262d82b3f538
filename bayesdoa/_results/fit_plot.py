"""The plot of one result: the whole sector, and a close-up of each source's posterior."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from bayesdoa._arrays.angles import Floats, in_turn, is_whole_turn, nearest_turn
from bayesdoa._arrays.sectors import limits
from bayesdoa._results.beam import beam_angles
from bayesdoa._results.compass import Compass
from bayesdoa._results.doubt import SURE, count_in_words, notable_alternatives
from bayesdoa._results.mixture import density_spectrum
from bayesdoa._results.plots import (
    PALETTE,
    RANGE_DB,
    alternative_style,
    angle_label,
    below_peak,
    label_bearings,
    legend_above,
    new_figure,
    plain_text,
    posterior_shades,
    source_levels,
)
from bayesdoa._results.round_plots import as_compass_dial, draw_dial, draw_sky
from bayesdoa._util.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import FigureBase
    from matplotlib.gridspec import SubplotSpec

    from bayesdoa._results.fit import Fit


_CLOSE_UPS_IN_A_ROW = 4
_CURVE_TOP = 0.86  # the share of the axes' height below the markers
_ROW = 0.06  # and the share that each alternative's row of markers takes from it


def plot_fit(fit: Fit, ax: Axes | None, truth: ArrayLike | None, compass: Compass | None) -> Axes:
    """Draw the overview in ``ax``. Without one, make a figure that has the close-ups too."""
    truth, count = check_truth(truth, pairs=fit.elevations is not None), len(fit.directions)
    around = truth if truth.ndim == 1 else truth[:, 0]
    if is_whole_turn(fit.sector):
        around[:] = in_turn(around, fit.sector)
    if ax is None:
        low, high = fit.elevation_range or (0, 0)
        is_round = (is_whole_turn(fit.sector) or compass is not None) and not low < 0 < high
        rows, top = panel_rows(count) * (fit.direction_sd is not None), 4.6 if is_round else 2.6
        figure = new_figure((8.0 if rows else 7.0, top + (0.6 + 2.1 * rows if rows else 1.0)))
        grid = figure.add_gridspec(
            1 + bool(rows), height_ratios=[top, 2.0 * rows][: 1 + bool(rows)]
        )
        ax = figure.add_subplot(grid[0], polar=is_round)
        for source, panel in enumerate(source_panels(figure, grid[1], count) if rows else ()):
            _draw_close_up(fit, source, panel, around, compass)
        figure.sca(ax)
    is_polar = ax.name == "polar"
    (draw_sky if fit.elevations is not None else draw_dial if is_polar else _draw_sector)(
        fit, ax, truth
    )
    if compass is not None:
        (as_compass_dial if is_polar else label_bearings)(ax, compass)
    title = f"{plain_text(fit.method)}: {count_in_words(fit)}"
    # The padding leaves a line for the legend, however narrow the axes are.
    ax.set_title(title + ("" if fit.converged else ", not converged"), loc="left", pad=20)
    if not is_polar:
        legend_above(ax)
    elif ax.get_legend_handles_labels()[0]:
        ax.legend(loc="upper right", bbox_to_anchor=(-0.1, 1), frameon=False, fontsize="small")
    return ax


def check_truth(truth: ArrayLike | None, pairs: bool = False) -> Floats:
    """Return the true directions to mark. ``pairs`` allows rows of azimuth and elevation."""
    try:
        angles = np.array([] if truth is None else truth, dtype=float)
        angles = angles if pairs and angles.shape[1:] == (2,) else angles.ravel()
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
    if fit._mixture is not None:  # Its peaks may be far narrower than the whole.
        angles = angles.clip(*limits(fit.array, fit.sector))
        angles = angles.clip(fit.directions[source] - 180, fit.directions[source] + 180)
        own = fit.directions[[source]], fit._mixture.of_sources([source])
        angles = np.union1d(angles, density_spectrum((angles[0], angles[-1]), *own).angles)
    return angles, fit._density_of(source, angles)


def frame_close_up(ax: Axes, directions: Floats, source: int, truth: Floats) -> None:
    """Label a panel of one source's density, and mark the truth that is nearest to that source."""
    own = truth[np.abs(nearest_turn(truth[:, None] - directions, 0)).argmin(axis=1) == source]
    own = nearest_turn(own, directions[source])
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


def _draw_close_up(fit: Fit, source: int, ax: Axes, truth: Floats, compass: Compass | None) -> None:
    low, high = np.asarray(fit.interval(0.95))[source]
    ax.axvline(fit.directions[source], color=PALETTE[1], linewidth=1.2)
    if (curve := marginal(fit, source)) is not None:
        ax.plot(*curve, color=PALETTE[0])
        inside = np.unique(np.clip(curve[0], low, high))
        ax.fill_between(inside, np.interp(inside, *curve), color=PALETTE[0], alpha=0.25, lw=0)
    digits = int(np.clip(2 - np.floor(np.log10(max(high - low, 1e-9)) + 1), 1, 8))
    angle = fit.directions[source]
    if compass is not None:
        angle, low, high = compass.bearings([angle, *[low, high][:: compass.sign]])
    title = f"{angle:.{digits}f}°\n95%: {low:.{digits}f} to {high:.{digits}f}"
    if fit.elevations is not None:
        title = title.replace("\n", f", elevation {fit.elevations[source]:.{digits}f}°\n")
    if fit.probabilities is not None and fit.probabilities[source] < SURE:
        title += f"\nprobability {fit.probabilities[source]:.0%}"
    ax.set_title(title, size="small")
    frame_close_up(ax, fit.directions, source, truth)
    if compass is not None:
        label_bearings(ax, compass, ticks=4)


def _draw_sector(fit: Fit, ax: Axes, truth: Floats) -> None:
    """Draw the beam power with the sources' powers or the method's curve, and the directions."""
    height, floors = ax.get_xaxis_transform(), []
    alternatives = notable_alternatives(fit)
    top = _CURVE_TOP - _ROW * len(alternatives)
    loudest = 0.0 if fit.powers is None else fit.powers.max(initial=0)
    if (beam := fit._beam) is not None:
        angles = beam_angles(fit._searched, fit.sector, per_beam=24)
        power = beam.power(fit._searched, np.deg2rad(angles))
        level, loudest = below_peak(power), max(loudest, power.max())
        ax.fill_between(angles, -2 * RANGE_DB, level, fc="0.88", ec="0.6", label="beam power")
        floors.append(level.min())
    if fit.spectrum is not None and fit.spectrum.values.max() > 0:
        angles, values, quantity = fit.spectrum
        if quantity == "density":
            posterior_shades(ax, fit, (0.97, 1.0), transform=height)
        else:
            level = below_peak(values)
            ax.plot(angles, level, color=PALETTE[0], linewidth=1.2, label=quantity)
            floors.append(level.min())
    if (level := source_levels(fit, loudest)) is not None:
        ax.vlines(fit.directions, -2 * RANGE_DB, level, color=PALETTE[0], label="source power")
        ax.plot(fit.directions, level, "o", color=PALETTE[0], markersize=4)
        floors.append(level.min() - 3)
    if fit.directions.size:
        interval = fit.interval(0.95)
        ax.errorbar(
            fit.directions,
            np.full(fit.directions.shape, 0.925),
            xerr=None if interval is None else np.abs(interval.T - fit.directions),
            transform=height,
            fmt="v",
            capsize=3,
            color=PALETTE[1],
            label="estimate" if interval is None else "estimate, 95%",
        )
    for index, other in enumerate(alternatives):
        row = np.full(other.directions.shape, _CURVE_TOP - _ROW * index)
        ax.plot(other.directions, row, transform=height, **alternative_style(index, other))
    if truth.size:
        ax.vlines(truth, 0, 1, transform=height, color="k", linestyles=":", label="truth")
    if floors:
        bottom = min(*floors, -10) - 1
        ax.set(ylim=(bottom, bottom * (1 - 1 / top)), ylabel="level (dB below the peak)")
    else:
        ax.set(yticks=[], ylabel="")
    ax.set(xlim=fit.sector, xlabel=angle_label(fit._searched))
