"""The plot of one result, and what all plots share."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from bayesdoa._errors import InputError
from bayesdoa._files import PathLike, atomic, check_writable

if TYPE_CHECKING:
    from bayesdoa._fit import Fit

# Okabe and Ito's palette, which readers with colour blindness can tell apart.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
ANGLE_LABEL = "direction (degrees from broadside)"
_RANGE_DB = 60


def axes_or_new(ax: Axes | None, size: tuple[float, float] = (7.0, 3.6)) -> Axes:
    """Return the caller's axes, or those of a new pyplot figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=size, layout="constrained")[1]


def offscreen_axes(size: tuple[float, float] = (7.0, 3.6)) -> Axes:
    """Return axes that need no display, for a figure that goes to a file."""
    return Figure(figsize=size, layout="constrained").add_subplot()


def check_figure_path(path: PathLike) -> None:
    """Refuse a path that `save_figure` could not write."""
    if check_writable(path).suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"Cannot tell the image format of {path}. End it in .png, .pdf or .svg.")


def save_figure(ax: Axes, path: PathLike) -> None:
    """Write the whole figure that these axes belong to."""
    check_figure_path(path)
    figure = ax.get_figure(root=True)
    assert figure is not None
    with atomic(path) as scratch:
        figure.savefig(scratch, dpi=130)


def plot_fit(fit: Fit, ax: Axes | None, truth: ArrayLike | None) -> Axes:
    """Draw a result's spectrum in decibels, its directions, and their 95% intervals."""
    ax = axes_or_new(ax)
    ax.set_ylabel("relative level (dB)")
    if fit.spectrum is not None and fit.spectrum.values.max() > 0:
        angles, values, quantity = fit.spectrum
        level = 10 * np.log10(np.maximum(values / values.max(), 10 ** (-_RANGE_DB / 10)))
        ax.plot(angles, level, color=PALETTE[0], linewidth=1.2, label=quantity)
        ax.set_ylabel(f"{quantity} (dB below the peak)")
        ax.set_ylim(level.min() - 2, 0.14 * max(-level.min(), 10))
    top = ax.get_xaxis_transform()
    if fit.directions.size:
        interval = fit.interval(0.95)
        ax.errorbar(
            fit.directions,
            np.full(fit.directions.shape, 0.95),
            xerr=None if interval is None else np.abs(interval.T - fit.directions),
            transform=top,
            fmt="v",
            capsize=3,
            color=PALETTE[1],
            label="estimate" if interval is None else "estimate, 95% interval",
        )
    if truth is not None:
        ax.vlines(truth, 0, 1, transform=top, color="0.3", linestyles=":", label="truth")
    count = len(fit.directions)
    ax.set(xlim=fit.sector, xlabel=ANGLE_LABEL)
    ax.set_title(f"{fit.method}: {count} source{'s' * (count != 1)}", loc="left")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(
            loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, fontsize="small"
        )
    return ax
