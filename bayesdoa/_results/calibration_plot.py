"""The plot of a calibration: what it learnt of each channel, and how well it predicts."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from bayesdoa._arrays.angles import WHOLE_TURN, Floats, nearest_turn
from bayesdoa._arrays.base import shape_of, steering_at
from bayesdoa._arrays.sectors import as_searched, limits
from bayesdoa._results.calibration import phase_departures
from bayesdoa._results.plots import PALETTE, angle_label, axes_or_new, legend_beside, new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from bayesdoa._results.calibration import Calibration, Surveyed


def plot_calibration(calibration: Calibration, ax: Axes | None) -> Axes:
    """Draw the phases in ``ax``. Without one, make a figure that has the errors too."""
    if calibration.delays is not None:
        return _draw_delays(calibration.delays, axes_or_new(ax))
    rows = calibration._surveyed
    ends = limits(calibration.array, shape_of(calibration.array).field_of_view)
    ends = WHOLE_TURN if math.isinf(ends[0]) else ends
    if ax is None and rows is not None:
        ax, below = new_figure((8.0, 6.0)).subplots(2, sharex=True, height_ratios=(3, 2))
        _draw_errors(rows, below, ends)
        below.set_xlabel(angle_label(calibration.array))
    else:
        ax = axes_or_new(ax)
        ax.set_xlabel(angle_label(calibration.array))
    _draw_phases(calibration, ax, ends)
    return ax


def _draw_delays(delays: Floats, ax: Axes) -> Axes:
    from matplotlib.ticker import EngFormatter, MaxNLocator

    ax.bar(np.arange(len(delays)), delays, color=PALETTE[0])
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.yaxis.set_major_formatter(EngFormatter("s"))
    ax.set(xlabel="channel", ylabel="delay")
    ax.set_title("learnt delays", loc="left")
    return ax


def _draw_phases(calibration: Calibration, ax: Axes, ends: tuple[float, float]) -> None:
    """Draw how far each channel's phase is from a plane wave's, once its gain is taken out."""
    rows, azimuths = calibration._surveyed, np.linspace(*ends, 361)
    level = 0.0 if rows is None else float(np.median(rows.directions[:, 1]))
    ideal = as_searched(calibration.array, (level, level) if level else None)
    waves = steering_at(calibration._corrected(ideal), np.deg2rad(azimuths))[0]
    coupling = np.eye(len(waves)) if calibration.coupling is None else calibration.coupling
    vectors = coupling @ waves
    phases = phase_departures(vectors, steering_at(ideal, np.deg2rad(azimuths))[0])
    sd = 0 * phases
    if (doubt := calibration._uncertainty) is not None:
        roots = doubt._replace(elevation=np.deg2rad(level)).at(np.deg2rad(azimuths))
        errors = ((coupling * waves.T[:, None]) @ roots / vectors.T[..., None]).imag
        sd = np.rad2deg(np.linalg.norm(errors - errors.mean(axis=1, keepdims=True), axis=-1)).T
    shown = np.unique(np.linspace(0, len(waves) - 1, len(PALETTE)).round().astype(int))
    for colour, channel in zip(PALETTE, shown, strict=False):
        ax.plot(azimuths, phases[channel], color=colour, label=f"channel {channel}")
        band = phases[channel] - 1.96 * sd[channel], phases[channel] + 1.96 * sd[channel]
        ax.fill_between(azimuths, *band, color=colour, alpha=0.15, linewidth=0)
        if rows is not None:
            near = np.abs(rows.directions[:, 1] - level) < 5
            at = nearest_turn(rows.directions[near, 0], np.mean(ends))
            ax.plot(at, rows.phases[near, channel], ".", color=colour)
    slice_ = f", at elevation {level:.0f}°" if level else ""
    ax.set_title(f"learnt response with its 95% band{slice_}; dots are recordings", loc="left")
    ax.set(xlim=ends, ylabel="phase less a plane wave's (degrees)")
    legend_beside(ax, [line for line in ax.lines if not str(line.get_label()).startswith("_")])


def _draw_errors(rows: Surveyed, ax: Axes, ends: tuple[float, float]) -> None:
    at, known = nearest_turn(rows.directions[:, 0], np.mean(ends)), rows.known
    series = [
        (np.isfinite(rows.uncalibrated), rows.uncalibrated, "x", PALETTE[1], "uncalibrated"),
        (known, rows.errors, "o", PALETTE[0], "left out"),
        (~known, rows.errors, "s", PALETTE[2], "posterior sd"),
    ]
    for chosen, errors, marker, colour, label in series:
        if chosen.any():
            size = np.maximum(np.abs(errors[chosen]), 1e-3)
            ax.semilogy(at[chosen], size, marker, color=colour, markersize=4, label=label)
    ax.set_ylabel("error (degrees)")
    ax.grid(alpha=0.3)
    legend_beside(ax, list(ax.lines))
