"""The plots of an array that sees all round: bearings on a dial, and a map of the sky."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.colors import LinearSegmentedColormap

from bayesdoa._arrays.angles import Floats, is_whole_turn, joined, nearest_turn
from bayesdoa._results.beam import beam_angles
from bayesdoa._results.compass import Compass
from bayesdoa._results.doubt import notable_alternatives
from bayesdoa._results.plots import (
    PALETTE,
    alternative_style,
    below_peak,
    posterior_shades,
    source_levels,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from bayesdoa._results.fit import Fit

_RIM = 1.08  # where the markers stand, on a dial whose curves reach 1
_RING = 0.07  # the width of a ring of markers. Each alternative has one, outside the estimate's.
_SKY_RANGE_DB = 20
# Its darkest is light enough for any marker to show on it.
_SKY_SHADES = LinearSegmentedColormap.from_list("sky", ["white", PALETTE[5]])


def draw_dial(fit: Fit, ax: Any, truth: Floats) -> None:
    """Draw the beam power and the method's curve on polar axes, with the directions at the rim."""
    curves, loudest = {}, 0.0 if fit.powers is None else fit.powers.max(initial=0)
    if (beam := fit._beam) is not None:
        angles = np.deg2rad(beam_angles(fit._searched, fit.sector, per_beam=40))
        power = beam.power(fit._searched, angles)
        curves["beam power"], loudest = (angles, below_peak(power)), max(loudest, power.max())
    if (level := source_levels(fit, loudest)) is not None:
        curves["source power"] = np.deg2rad(fit.directions), level
    spectrum = fit.spectrum if fit.spectrum is not None and fit.spectrum.values.any() else None
    if spectrum is not None and spectrum.quantity != "density":
        curves[spectrum.quantity] = np.deg2rad(spectrum.angles), below_peak(spectrum.values)
    depth = 10 * np.ceil(max([-level.min() for _, level in curves.values()] + [1]) / 10)
    for label, (angles, level) in curves.items():
        if label == "beam power":
            ax.fill_between(angles, 0, 1 + level / depth, fc="0.88", lw=0, label=label)
        elif label == "source power":
            ax.vlines(angles, 0, 1 + level / depth, color=PALETTE[0], label=label)
            ax.plot(angles, 1 + level / depth, "o", color=PALETTE[0], markersize=4)
        else:
            if is_whole_turn(fit.sector):
                angles, level = np.append(angles, angles[0] + 2 * np.pi), np.append(level, level[0])
            ax.plot(angles, 1 + level / depth, color=PALETTE[0], linewidth=1.2, label=label)
    if spectrum is not None and spectrum.quantity == "density":
        posterior_shades(ax, fit, (1.01, _RIM - 0.02))
    _mark(ax, fit, np.deg2rad(fit.directions), np.full(len(fit.directions), _RIM))
    alternatives = notable_alternatives(fit)
    for index, other in enumerate(alternatives):
        ring = np.full(other.directions.shape, _RIM + _RING * (index + 1))
        ax.plot(np.deg2rad(other.directions), ring, **alternative_style(index, other))
    if truth.size:
        ax.vlines(np.deg2rad(truth), 0, _RIM, color="k", linestyles=":", label="truth")
    levels = np.arange(0, depth, 10 if depth > 10 else 5)
    ax.set_yticks(
        1 - levels / depth,
        [f"{0 - each:g} dB".replace("-", "−") for each in levels],
        size="x-small",
    )
    ax.set(ylim=(0, _RIM + _RING * (len(alternatives) + 1)), xlabel="azimuth (degrees)")
    _label_azimuths(ax, fit)


def draw_sky(fit: Fit, ax: Any, truth: Floats) -> None:
    """Draw the beam power over azimuth and elevation. Polar axes have the pole in the middle."""
    assert fit.elevations is not None and fit.elevation_range is not None
    (low, high), is_polar = fit.elevation_range, ax.name == "polar"
    across = np.deg2rad if is_polar else np.asarray
    if (beam := fit._beam) is not None:
        around, up = np.meshgrid(np.linspace(*fit.sector, 181), np.linspace(low, high, 61))
        level = below_peak(beam.power(fit._searched, joined(around.ravel(), up.ravel())))
        levels = np.linspace(-_SKY_RANGE_DB, 0, 11)
        shades = ax.contourf(
            across(around), up, level.reshape(up.shape), levels, cmap=_SKY_SHADES, extend="min"
        )
        ax.figure.colorbar(shades, ax=ax, shrink=0.7, label="beam power (dB below its peak)")
    _mark(ax, fit, across(fit.directions), fit.elevations)
    for index, other in enumerate(notable_alternatives(fit)):
        # It is larger than the estimate's marker, which it often lies under.
        style = alternative_style(index, other) | {"markersize": 8}
        ax.plot(
            across(other.directions), [] if other.elevations is None else other.elevations, **style
        )
    if truth.ndim == 2:
        ax.plot(across(truth[:, 0]), truth[:, 1], "+", color="k", markersize=13, label="truth")
    elif truth.size:
        ax.vlines(across(truth), low, high, color="k", linestyles=":", label="truth")
    if not is_polar:
        ax.set(xlabel="azimuth (degrees)", ylabel="elevation (degrees)")
        ax.set(xlim=fit.sector, ylim=(low, high))
        return
    ax.set(ylim=(high, low) if high > 0 else (low, high), xlabel="azimuth; rings are elevation")
    rings = [each for each in range(-60, 90, 30) if low < each < high]
    ax.set_yticks(rings, [f"{each}°" for each in rings], size="x-small")
    _label_azimuths(ax, fit)


def as_compass_dial(ax: Any, compass: Compass) -> None:
    """Turn a dial of azimuths, so that north is at the top and bearings run clockwise."""
    ax.set_theta_offset(np.deg2rad(90 - compass.heading))
    ax.set_theta_direction(-compass.sign)
    bearings, first = np.arange(0, 360, 30), ax.get_xlim()[0]
    labels = [f"{each}°" if each % 90 else "NESW"[each // 90] for each in bearings]
    ax.set_xticks(first + (np.deg2rad(compass.azimuths(bearings)) - first) % (2 * np.pi), labels)
    ax.set_xlim(first, first + 2 * np.pi)
    ax.set_xlabel(ax.get_xlabel().replace("azimuth", "compass bearing"))


def _mark(ax: Axes, fit: Fit, x: Floats, y: Floats) -> None:
    """Mark each source, with its 95% intervals as strokes through it."""
    if not len(x):
        return
    interval, upward = fit.interval(), fit.elevation_interval()
    label = "estimate" if interval is None else "estimate, 95%"
    ax.plot(x, y, "o", color=PALETTE[1], markersize=5, mec="white", mew=0.6, label=label, zorder=4)
    for source, ends in enumerate(() if interval is None else interval):
        low, high = np.deg2rad(ends) if ax.name == "polar" else ends
        arc = np.linspace(low, high, 60)
        ax.plot(arc, np.full(60, y[source]), color=PALETTE[1], linewidth=2)
    if upward is not None:
        ax.vlines(x, *upward.T, color=PALETTE[1], linewidth=2)


def _label_azimuths(ax: Any, fit: Fit) -> None:
    """Count the dial as the result does."""
    low, high = fit.sector
    ticks = np.arange(np.ceil(low / 30), high / 30 + 1e-9) * 30
    if is_whole_turn(fit.sector) and ticks[0] == low:
        ticks = ticks[1:] if low < 0 else ticks[:-1]
    ax.set_xticks(np.deg2rad(ticks), [f"{each:g}°".replace("-", "−") for each in ticks])
    ax.set_xlim(np.deg2rad(low), np.deg2rad(high))
    spots = np.linspace(low, high, 13)[:-1] + (high - low) / 24
    clearance = np.abs(nearest_turn(spots[:, None] - fit.directions, 0)).min(axis=1, initial=180)
    ax.set_rlabel_position(spots[clearance.argmax()])
    ax.grid(alpha=0.4)
