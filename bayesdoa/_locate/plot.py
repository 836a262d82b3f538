"""The map of a fix."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import PathPatch, Wedge
from matplotlib.path import Path

from bayesdoa._arrays.angles import Floats
from bayesdoa._locate.beams import beams
from bayesdoa._locate.station import coordinates
from bayesdoa._results.plots import PALETTE, new_figure, plain_text

if TYPE_CHECKING:
    from bayesdoa._locate.fix import Fix

_MOST_NAMED = 12
_WILD = PALETTE[6]


def plot_fix(fix: Fix, ax: Axes | None, truth: Any) -> Axes:
    posterior, ground = fix._posterior, fix._ground
    true = (
        np.zeros((0, 2)) if truth is None else ground.place(coordinates("The truth", truth))[None]
    )
    polygons = posterior.outlines(0.95)
    tops = np.array([peak.place[:2] for peak in posterior.peaks[: 1 + len(fix.alternatives)]])
    views = [np.vstack([posterior.likelihood.places[:2].T, tops, true])]
    if ax is None:
        panels = list(new_figure((9.0, 4.8)).subplots(1, 2, width_ratios=(3, 2)))
        sds = np.sqrt(posterior.peaks[0].covariance.diagonal()[:2])
        views.append(tops[0] + 2.6 * np.outer([-1, 1], sds))
        panels[1].set_title("close-up", loc="left", size="medium")
    else:
        panels = [ax]
    # On the earth the map counts from the middle of the stations.
    shift = np.zeros(2) if fix._is_on_earth else ground.middle
    for panel, view in zip(panels, views, strict=True):
        reach = 4 * np.ptp(np.vstack(views), axis=0).max()
        _draw_stations(fix, panel, shift, reach, has_wedges=panel is panels[0])
        _draw_places(panel, [[r + shift for r in p] for p in polygons], tops + shift, true + shift)
        middle, half = (view.max(0) + view.min(0)) / 2 + shift, 0.62 * np.ptp(view, axis=0).max()
        panel.set(xlim=middle[0] + [-half, half], ylim=middle[1] + [-half, half], aspect="equal")
        panel.set(xlabel="east (m)", ylabel="north (m)")
        panel.ticklabel_format(useOffset=False, style="plain")
        panel.locator_params(nbins=5)
    if fix._is_on_earth:
        panels[0].set_xlabel(
            "east (m) of latitude {:.5f}°, longitude {:.5f}°".format(*ground.middle)
        )
    panels[0].set_title(fix._in_words(fix.position), loc="left", size="medium")
    handles, labels = panels[0].get_legend_handles_labels()
    once = dict(zip(labels, handles, strict=True))
    panels[0].legend(once.values(), once.keys(), fontsize="small", framealpha=0.85)
    return panels[0]


def _draw_stations(fix: Fix, ax: Axes, shift: Floats, reach: float, has_wedges: bool) -> None:
    likelihood, is_wild = fix._posterior.likelihood, fix.outlier_probabilities > 0.5
    places, strength = likelihood.places[:2].T, min(1, 3 / np.sqrt(len(is_wild)))
    for beam in beams(likelihood):
        start, colour = places[beam.station], _WILD if is_wild[beam.station] else PALETTE[0]
        east, north, _ = fix._ground.turn(start) @ [np.sin(beam.bearing), np.cos(beam.bearing), 0]
        line = shift + start + np.outer([0, reach], [east, north])
        style = "-" if beam.is_searched else ":"
        ax.plot(*line.T, style, color=colour, linewidth=0.7, alpha=0.8 * strength)
        ends = np.rad2deg(np.arctan2(north, east) + 1.96 * beam.sd * np.array([-1, 1]))
        if has_wedges:
            ax.add_patch(Wedge(tuple(line[0]), reach, *ends, fc=colour, alpha=0.12 * strength**2))
    for is_own, colour, label in (~is_wild, PALETTE[0], "station"), (is_wild, _WILD, "disagrees"):
        if is_own.any():
            ax.plot(*(places[is_own] + shift).T, "^", color=colour, mec="w", mew=0.5, label=label)
    if len(places) <= _MOST_NAMED:
        for name, place in zip(fix._names, places + shift, strict=True):
            ax.annotate(plain_text(name), place, (5, -10), textcoords="offset points", size="small")


def _draw_places(ax: Axes, polygons: list[list[Floats]], tops: Floats, true: Floats) -> None:
    for rings in polygons:
        path = Path.make_compound_path(*(Path(ring, closed=True) for ring in rings))
        colours = {"fc": (PALETTE[1], 0.35), "ec": PALETTE[1]}
        ax.add_patch(PathPatch(path, label="95% region", zorder=3, **colours))  # type: ignore[arg-type]
    ax.plot(*tops[0], "o", color=PALETTE[1], mec="w", ms=5, label="estimate", zorder=4)
    if len(tops) > 1:
        ax.plot(*tops[1:].T, "D", color="w", mec=PALETTE[1], ms=5, label="also fits", zorder=4)
    if len(true):
        ax.plot(*true.T, "k+", markersize=11, label="truth", zorder=5)
