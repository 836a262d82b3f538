"""The plot of bearing against time."""

from collections.abc import Iterable
from typing import Any, Protocol

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import LinearSegmentedColormap

from bayesdoa._arrays.angles import Floats, Sector, joined
from bayesdoa._arrays.peaks import energy
from bayesdoa._results.beam import beam_power
from bayesdoa._results.compass import Compass
from bayesdoa._results.fit import Fit
from bayesdoa._results.plots import PALETTE, angle_label, axes_or_new, legend_above, new_figure

_TRACK_COLOURS = (PALETTE[0], *PALETTE[2:-1])
_GREYS = LinearSegmentedColormap.from_list("likelihood", ["white", "0.55"])
_MOST_COLUMNS, _LEAST_ROOM = 1000, 15.0  # frames whose likelihood is drawn; degrees


class PlottedFrame(Protocol):
    """What the plot needs of each frame that `track` yields."""

    @property
    def index(self) -> int: ...

    @property
    def time(self) -> float | None: ...

    @property
    def fit(self) -> Fit | None: ...


def plot_track(
    frames: Iterable[PlottedFrame],
    ax: Axes | None = None,
    *,
    heading: float | None = None,
    clockwise: bool = True,
) -> Axes:
    """Draw each track with its 95% band, over each frame's own likelihood. Mark bad frames.

    A band is often narrower than a dot. So without ``ax``, a second panel shows its width. With a
    ``heading``, as a `Station` has, the directions are compass bearings.
    """
    compass, frames = Compass.of(heading, clockwise), list(frames)
    is_timed = all(frame.time is not None for frame in frames)
    times = np.array([frame.time if is_timed else frame.index for frame in frames], float)
    fits = [(when, f.fit) for when, f in zip(times, frames, strict=True) if f.fit is not None]
    when, track, angle, low, high = _rows(frames, times, compass).T
    colours = np.take(_TRACK_COLOURS, track.astype(int), mode="wrap")
    reach, label = (high - low) / 2, "time (s)" if is_timed else "frame"
    step = float(np.median(np.diff(times))) if len(times) > 1 else 1.0

    if ax is None and reach.any():
        ax, below = new_figure((8.0, 5.4)).subplots(2, sharex=True, height_ratios=(3, 1))
        _draw_widths(below, when, reach, colours)
        below.set_xlabel(label)
    else:
        ax = axes_or_new(ax)
        ax.set_xlabel(label)
    size = float(np.clip(60 / np.sqrt(len(times) + 1), 3, 7))
    for index, colour in enumerate(_TRACK_COLOURS[: int(track.max(initial=0)) + 1]):
        own, name = colours == colour, "" if index else "estimate"
        ax.plot(when[own], angle[own], "o", color=colour, ms=size, mew=0, clip_on=False, label=name)
    if failed := [at for at, frame in zip(times, frames, strict=True) if frame.fit is None]:
        edge, level = ax.get_xaxis_transform(), [0.02] * len(failed)
        ax.plot(failed, level, "x", color=PALETTE[1], transform=edge, label="bad frame")
    if reach.any():
        _draw_bands(ax, when, step, np.column_stack([low, high]), colours)
    if fits:
        last = fits[-1][1]
        whole = (0.0, 360.0) if compass else last.sector
        ax.set_ylabel("compass bearing (degrees)" if compass else angle_label(last._searched))
        _draw_likelihood(ax, fits, whole, step, compass)
        ax.set(xlim=(times.min() - step / 2, times.max() + step / 2), ylim=_view(angle, whole))
        ax.locator_params(axis="y", steps=[1, 3, 4.5, 6, 10])
    legend_above(ax)
    return ax


def _rows(frames: list[PlottedFrame], times: Floats, compass: Compass | None) -> Floats:
    """Return the time, the track, the angle and its interval of each source in each frame."""
    rows = []
    for when, frame in zip(times, frames, strict=True):
        if (fit := frame.fit) is not None:
            angles = compass.bearings(fit.directions) if compass else fit.directions
            ends = compass.intervals(fit) if compass else fit.interval()
            ends = np.column_stack([angles, angles]) if ends is None else ends
            tracks = getattr(frame, "tracks", None) or range(len(angles))
            rows += [(when, n, a, *end) for n, a, end in zip(tracks, angles, ends, strict=True)]
    return np.reshape(rows, (-1, 5))


def _view(angles: Floats, whole: Sector) -> Sector:
    """Show the tracks with some room about them."""
    if not angles.size:
        return whole
    room = max(np.ptp(angles) / 3, _LEAST_ROOM)
    return max(angles.min() - room, whole[0]), min(angles.max() + room, whole[1])


def _draw_widths(ax: Axes, when: Floats, reach: Floats, colours: Any) -> None:
    ax.scatter(when, reach, s=12, c=colours, linewidths=0)
    ax.set(ylabel="95% band\n(± degrees)", ylim=(0, 1.1 * reach.max()))
    if reach.max() > 20 * np.median(reach) > 0:
        ax.set(ylim=(reach[reach > 0].min() / 2, 2 * reach.max()), yscale="log")
    ax.grid(alpha=0.3)


def _draw_bands(ax: Axes, when: Floats, step: float, ends: Floats, colours: Any) -> None:
    """Draw a box for each interval, and again a turn away for what passes the seam."""
    x = when[:, None] + step * np.array([-0.5, 0.5, 0.5, -0.5])
    boxes = [np.dstack([x, ends[:, [0, 0, 1, 1]] + turn]) for turn in (0, -360, 360)]
    reach = np.median(np.ptp(ends, axis=1)) / 2
    label = f"95% band, median ±{reach:.{3 if reach > 99 else 2}g}°"
    style: dict[str, Any] = {"alpha": 0.35, "linewidths": 0, "antialiased": False, "label": label}
    ax.add_collection(PolyCollection(list(np.vstack(boxes)), facecolors=colours, **style))


def _draw_likelihood(
    ax: Axes, fits: list[tuple[float, Fit]], whole: Sector, step: float, compass: Compass | None
) -> None:
    fits = [(when, fit) for when, fit in fits if fit._beam is not None]
    if not (fits := fits[:: len(fits) // _MOST_COLUMNS + 1]):
        return
    edges = np.linspace(*whole, 361)
    middles = (edges[1:] + edges[:-1]) / 2
    azimuths = compass.azimuths(middles) if compass else middles
    gains = np.transpose([_gains(fit, azimuths) for _, fit in fits])
    times = np.array([when for when, _ in fits])
    steps = np.concatenate([[times[0] - step / 2], (times[1:] + times[:-1]) / 2])
    steps = np.append(steps, times[-1] + step / 2)
    top = max(np.quantile(gains.max(axis=0), 0.9), 1.0)
    mesh = ax.pcolormesh(steps, edges, gains, cmap=_GREYS, vmin=0, vmax=top, zorder=0)
    mesh.set_rasterized(True)
    ax.figure.colorbar(mesh, ax=ax, label="a frame's log likelihood (nats)", pad=0.02)


def _gains(fit: Fit, azimuths: Floats) -> Floats:
    """Return what one source in white noise would gain at each azimuth, at its best elevation."""
    assert fit._beam is not None
    sensors, angles = fit.array.sensors, joined(azimuths)
    if fit.elevations is not None and fit.elevation_range is not None:
        around, up = np.meshgrid(azimuths, np.linspace(*fit.elevation_range, 9))
        angles = joined(around.ravel(), up.ravel())
    waves = fit._beam.responses(fit._searched, angles)
    heard = (beam_power(fit._beam.covariance, waves) / energy(waves)).reshape(-1, len(azimuths))
    heard = heard.max(axis=0).clip(1, sensors * (1 - 1e-6))
    gains = -np.log(heard) - (sensors - 1) * np.log((sensors - heard) / (sensors - 1))
    is_searched = (azimuths - fit.sector[0]) % 360 <= np.ptp(fit.sector)
    return (fit.effective_snapshots or fit.snapshots) * gains * is_searched
