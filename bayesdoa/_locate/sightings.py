"""What one station heard, from a fit or a plain bearing."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesdoa._arrays.angles import WHOLE_TURN, Floats, Sector, angles_of, frame, joined
from bayesdoa._arrays.base import shape_of
from bayesdoa._arrays.measured import Measured
from bayesdoa._arrays.positions import plane_normal
from bayesdoa._arrays.scan import lookalikes
from bayesdoa._locate.curves import Curve
from bayesdoa._locate.lobes import Cones, Lobe, Lobes, SkyLobes, sine_variance
from bayesdoa._locate.station import numbers
from bayesdoa._results.doubt import SURE
from bayesdoa._results.fit import Fit
from bayesdoa._util.errors import InputError

# The prior odds of a place that lies outside what every station searched, such as behind a line:
# where that was the array's default, and where the user chose it.
_UNSEARCHED, _RULED_OUT = 0.25, 1e-3
_ALIAS = 0.98  # the share of a response that an alias has
_BLURRED = 0.25  # beamwidths. A source with this sd is too faint for a peak to describe it.
_BIASED = math.sqrt(2)  # A poor fit may have a bias. That is taken to be as large as its sd.
_FINEST = 1e-6  # radians: the least sd that is believed


@dataclass(frozen=True, eq=False)
class Sighting:
    """A station's evidence. With no lobes, it is the likelihood of a faint source, or nothing."""

    shape: type[Lobes]
    lobes: list[Lobe]
    curve: Curve | None = None
    sector: Sector = WHOLE_TURN
    sky: Sector | None = None
    log_outside: float = 0.0


def sighting_of(heard: Any, station: int) -> Sighting:
    """``heard`` is a `Fit`, a bearing in degrees, or a bearing and its sd."""
    if isinstance(heard, Fit):
        return _of_fit(heard, station)
    is_pair = isinstance(heard, tuple | list) or np.ndim(heard) == 1
    bearing, sd = heard if is_pair and len(heard) == 2 else (heard, None)
    degrees, error = numbers(bearing), numbers(0.0 if sd is None else sd)
    if degrees.ndim or error.ndim or not np.isfinite(degrees):
        raise InputError(
            f"Station {station} has {repr(heard)[:60]}. Give a Fit, a bearing in degrees, or a "
            "pair of a bearing and its standard deviation."
        )
    if sd is not None and not 0 < error < math.inf:
        raise InputError(
            f"Station {station} has a standard deviation of {sd!r}. Give degrees above zero, or "
            "None if it is not known."
        )
    axes = np.array(frame(np.deg2rad(degrees), 0.0))
    return Sighting(Lobes, [Lobe(station, 1.0, axes, np.deg2rad([error]) ** 2)])


def _of_fit(fit: Fit, station: int) -> Sighting:
    shape, has_sky = shape_of(fit._searched), fit.elevations is not None
    kind = SkyLobes if has_sky else Lobes if shape.line is None else Cones
    sds = None if fit._direction_marginals is None else np.maximum(fit._arc_sds, _FINEST)
    curve, lobes = None if fit._beam is None else Curve(fit), []
    bias = _BIASED if any(warning.kind == "poor-fit" for warning in fit.warnings) else 1.0
    if len(fit.directions) and (curve is None or not _is_faint(fit, sds)):
        for angles, own, weight in _sources(fit, sds if sds is None else bias * sds):
            if kind is Cones:
                lobes.append(_cone(fit, station, weight, angles[0], own[0]))
                continue
            for image in _images(fit, angles):
                axes = np.array(frame(image[0], image[1] if has_sky else 0.0))
                lobes.append(Lobe(station, weight, axes, own**2))
    sky = fit.elevation_range if has_sky else None
    is_default = np.allclose(fit.sector, shape.field_of_view) and sky in (None, (-90, 90))
    odds = _UNSEARCHED if is_default else _RULED_OUT
    return Sighting(kind, lobes, curve, fit.sector, sky, math.log(odds))


def _is_faint(fit: Fit, sds: Floats | None) -> bool:
    """Tell whether a fit has one source, which may be noise or has no one peak."""
    if len(fit.directions) > 1 or sds is None or fit.probabilities is None:
        return False
    shape = shape_of(fit._searched)
    if shape.line is not None:
        sds = sds * abs(math.cos(math.radians(fit.directions[0] - shape.line.broadside)))
    return bool(fit.probabilities[0] < SURE or sds.min() > _BLURRED * shape.beamwidth)


def _sources(fit: Fit, sds: Floats | None) -> list[tuple[Floats, Floats, float]]:
    """Return the angles, sds and weight of each source. Any of them may be the one to locate."""
    count = len(fit.directions)
    angles = joined(fit.directions, fit.elevations).reshape(count, -1)
    chances = np.ones(count) if fit.probabilities is None else fit.probabilities
    own = np.zeros(angles.shape) if sds is None else sds
    return list(zip(angles, own, chances / max(chances.sum(), 1), strict=True))


def _cone(fit: Fit, station: int, weight: float, azimuth: float, sd: float) -> Lobe:
    shape = shape_of(fit._searched)
    assert shape.line is not None
    front, level = math.radians(shape.line.broadside), math.cos(math.radians(shape.elevation))
    sine, axes = math.sin(azimuth - front), np.array(frame(np.array(front), 0.0))
    cone = Lobe(station, weight, axes, np.array([sine_variance(sine, sd**2)]), level * sine)
    # Over a wide band, which leaves no beam, an alias of one frequency is none of another.
    has_aliases = shape.line.pitch and fit._beam is not None
    return cone._replace(period=level / shape.line.pitch) if has_aliases else cone


def _images(fit: Fit, angles: Floats) -> Floats:
    """Return a direction with those that the array cannot tell from it: aliases, and mirrors."""
    array, images = fit._searched, angles[None]
    sky = None if fit.elevations is None else fit.elevation_range
    if any(warning.kind == "alias" for warning in fit.warnings):
        own = images if sky else angles
        aliases = lookalikes(array, own, WHOLE_TURN, sky, _ALIAS)
        images = np.vstack([images, aliases.reshape(-1, len(angles))])
    if sky is None or isinstance(array, Measured):
        return images
    if (normal := plane_normal(array.positions)) is None:
        return images
    towards = frame(*images.T)[0]
    return np.vstack([images, angles_of(towards - 2 * np.outer(towards @ normal, normal))])
