"""The plot of bearing against time."""

from collections.abc import Iterable
from typing import Protocol

import numpy as np
from matplotlib.axes import Axes

from bayesdoa._arrays.angles import is_whole_turn
from bayesdoa._results.fit import Fit
from bayesdoa._results.plots import PALETTE, angle_label, axes_or_new, legend_above, new_figure

_TRACK_COLOURS = (PALETTE[0], *PALETTE[2:])


class PlottedFrame(Protocol):
    """What the plot needs of each frame that `track` yields."""

    @property
    def index(self) -> int: ...

    @property
    def time(self) -> float | None: ...

    @property
    def fit(self) -> Fit | None: ...


def plot_track(frames: Iterable[PlottedFrame], ax: Axes | None = None) -> Axes:
    """Draw bearing against time, with 95% intervals and a colour for each track. Mark bad frames.

    Intervals are often narrower than a dot. So without ``ax``, a second panel shows their widths.
    """
    rows, failed, timed, last = [], [], True, None
    for frame in frames:
        timed = frame.time is not None
        when = frame.index if frame.time is None else frame.time
        if frame.fit is None:
            failed.append(when)
            continue
        last = frame.fit
        directions, interval = frame.fit.directions, frame.fit.interval()
        ends = np.column_stack([directions] * 2) if interval is None else interval
        tracks = getattr(frame, "tracks", None) or range(len(directions))
        rows += [
            (when, n, angle, *end) for n, angle, end in zip(tracks, directions, ends, strict=True)
        ]
    when, track, angle, low, high = np.reshape(rows, (-1, 5)).T
    colours = np.take(_TRACK_COLOURS, track.astype(int), mode="wrap")
    reach, label = (high - low) / 2, "time (s)" if timed else "frame"

    if ax is None and reach.any():
        ax, below = new_figure((7.0, 5.0)).subplots(2, sharex=True, height_ratios=(2, 1))
        below.scatter(when, reach, s=12, c=colours, linewidths=0)
        below.set(xlabel=label, ylabel="95% interval\n(± degrees)", ylim=(0, None))
        if reach.max() > 20 * np.median(reach) > 0:
            below.set(ylim=(reach[reach > 0].min() / 2, 2 * reach.max()), yscale="log")
        below.grid(alpha=0.3)
    else:
        ax = axes_or_new(ax)
        ax.set_xlabel(label)
    for index, colour in enumerate(_TRACK_COLOURS[: int(track.max(initial=0)) + 1]):
        own = colours == colour
        ax.plot(when[own], angle[own], ".", color=colour, ms=3, label="" if index else "estimate")
    if reach.any():
        typical = f"95% interval, median ±{np.median(reach):.2g}°"
        ax.vlines(when, low, high, colors=colours, linewidth=3, alpha=0.35, label=typical)
    if failed:
        edge = ax.get_xaxis_transform()
        ax.plot(
            failed, [0.02] * len(failed), "x", color=PALETTE[1], transform=edge, label="bad frame"
        )
    ax.set_ylabel("direction (degrees)" if last is None else angle_label(last._searched))
    if last is not None and is_whole_turn(last.sector) and angle.size and np.ptp(angle) > 180:
        ax.set(ylim=last.sector, yticks=np.linspace(*last.sector, 9))
    legend_above(ax)
    return ax
