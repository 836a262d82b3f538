"""What all plots share: colours, figures, legends and files."""

from __future__ import annotations

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bayesdoa._arrays.base import Array
from bayesdoa._arrays.line import ULA
from bayesdoa._results.alternatives import Alternative
from bayesdoa._results.compass import Compass
from bayesdoa._results.fit import Fit
from bayesdoa._util.errors import InputError
from bayesdoa._util.files import PathLike, atomic, check_writable
from bayesdoa._util.text import printable

# Okabe and Ito's palette, which readers with colour blindness can tell apart. Wine takes the place
# of its black, which is kept for the truth, the data and the bound.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#882255", "#999999")
_LIGHT = "#F7DFCC"  # a tint of the estimate's colour
RANGE_DB = 40
_offscreen = ContextVar("offscreen", default=False)


def angle_label(array: Array) -> str:
    """Return the label of an axis of directions."""
    return "direction (degrees from broadside)" if isinstance(array, ULA) else "azimuth (degrees)"


def below_peak(values: Any) -> Any:
    """Return powers in decibels below their peak, down to `RANGE_DB`."""
    return 10 * np.log10(np.maximum(values / values.max(), 10 ** (-RANGE_DB / 10)))


def source_levels(fit: Fit, loudest: float) -> Any | None:
    """Return the sources' powers in decibels below the largest of them and `loudest`.

    There are none to draw if the fit has no powers, or if its spectrum is itself a level.
    """
    shows_level = fit.spectrum is not None and fit.spectrum.quantity != "density"
    if fit.powers is None or not fit.powers.any() or shows_level:
        return None
    return below_peak(np.append(fit.powers, loudest))[:-1]


def posterior_shades(ax: Axes, fit: Fit, ends: tuple[float, float], **placing: Any) -> None:
    """Draw a strip that is darker where a source is likelier. It has no height to misread as dB."""
    assert fit.spectrum is not None
    (angles, density, _), edges = fit.spectrum, np.linspace(*fit.sector, 241)
    totals = np.append(0, np.cumsum(np.diff(angles) * (density[1:] + density[:-1]) / 2))
    chances = np.diff(np.interp(edges, angles, totals))
    shades = np.tile(to_rgba(PALETTE[2]), (1, len(chances), 1))
    shades[..., 3] = np.sqrt(chances / np.clip(chances.max(), 1e-12, 0.5)).clip(max=1)
    ax.pcolormesh(np.deg2rad(edges) if ax.name == "polar" else edges, ends, shades, **placing)
    ax.plot([], [], "s", color=PALETTE[2], label="posterior")


def label_bearings(ax: Axes, compass: Compass, ticks: int = 9) -> None:
    """Label an x axis of azimuths with their bearings, which then grow to the right."""
    limits = ax.get_xlim()
    low, high = np.sort(compass.heading + compass.sign * np.array(limits))
    bearings = np.asarray(MaxNLocator(ticks, steps=[1, 2, 3, 5, 10]).tick_values(low, high))
    labels = [f"{each:.10g}" for each in np.round(bearings, 8) % 360]
    ax.set_xticks(compass.azimuths(bearings), labels)
    ax.set(xlim=limits[:: compass.sign], xlabel="compass bearing (degrees)")


def new_figure(size: tuple[float, float]) -> Figure:
    """Return a pyplot figure or, within `save_drawing`, one that needs no display."""
    if _offscreen.get():
        return Figure(figsize=size, layout="constrained")
    import matplotlib.pyplot as plt

    return plt.figure(figsize=size, layout="constrained")


def axes_or_new(ax: Axes | None, size: tuple[float, float] = (7.0, 3.6)) -> Axes:
    """Return the caller's axes, or those of a new figure."""
    return new_figure(size).add_subplot() if ax is None else ax


def save_drawing(path: PathLike, draw: Callable[[None], Axes]) -> None:
    """Save the whole figure that a plot function makes when it is given no axes."""
    check_figure_path(path)
    token = _offscreen.set(True)
    try:
        figure = draw(None).get_figure(root=True)
    finally:
        _offscreen.reset(token)
    assert figure is not None
    with atomic(path) as scratch:
        figure.savefig(scratch, dpi=130)


def series_style(index: int) -> dict[str, Any]:
    """Return a colour and a marker. The pair does not repeat among 72 series."""
    return {"color": PALETTE[index % len(PALETTE)], "marker": "osD^vP<X>"[index % 9]}


def alternative_style(index: int, alternative: Alternative) -> dict[str, Any]:
    """Return the lighter marker of another answer, and its label for the legend."""
    what = "" if alternative.directions.size else "no source, "
    return {
        "linestyle": "none",
        "marker": "Ds^"[index % 3] if alternative.directions.size else "none",
        "markersize": 5,
        "markerfacecolor": _LIGHT,
        "markeredgecolor": PALETTE[1],
        "markeredgewidth": 0.6,
        "label": f"or {what}{alternative.probability:.0%}",
    }


def plain_text(text: object) -> str:
    """Return a user's text in a form that Matplotlib shows as it is, and not as mathematics."""
    return printable(str(text)).replace("$", r"\$")


def legend_above(ax: Axes) -> None:
    """Put a legend of what is labelled in one line above the axes."""
    if ax.get_legend_handles_labels()[0]:
        spacing = {"borderaxespad": 0, "columnspacing": 1.0, "handlelength": 1.4}
        ax.legend(
            loc="lower right",
            bbox_to_anchor=(1, 1),
            ncols=7,
            frameon=False,
            fontsize="small",
            **spacing,
        )


def legend_beside(ax: Axes, handles: list[Any]) -> None:
    """Put a legend to the right of the axes."""
    if handles:
        legend = ax.legend(
            handles,
            [" "] * len(handles),
            loc="upper left",
            bbox_to_anchor=(1, 1),
            frameon=False,
            fontsize="small",
        )
        # Given directly, a label that starts with an underscore may be left out.
        for text, handle in zip(legend.get_texts(), handles, strict=True):
            text.set_text(handle.get_label())


def check_figure_path(path: PathLike) -> None:
    """Refuse a path that `save_drawing` could not write."""
    if check_writable(path).suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"Cannot tell the image format of {path}. End it in .png, .pdf or .svg.")
