"""The warnings that come of an array's shape and of the region that was searched."""

import math

import numpy as np
from numpy.typing import NDArray

from bayesdoa._arrays.angles import (
    WHOLE_TURN,
    Floats,
    Sector,
    angles_of,
    frame,
    is_whole_turn,
    joined,
)
from bayesdoa._arrays.base import shape_of, shares_places
from bayesdoa._arrays.line import ULA
from bayesdoa._arrays.measured import Measured
from bayesdoa._arrays.peaks import energy
from bayesdoa._arrays.positions import distances, is_flat, plane_normal
from bayesdoa._arrays.ring import UCA
from bayesdoa._arrays.scan import lookalikes
from bayesdoa._arrays.sectors import limits
from bayesdoa._inference.problem import Problem
from bayesdoa._results.beam import beam_power
from bayesdoa._results.fit import Fit
from bayesdoa._util.notices import Notice

_ALIAS = 0.999  # the share of a response that an alias has
_SAME_DIRECTION = 5.0  # degrees: a mirror image this near is not worth naming
_OWN_INTERVAL = 0.5  # nor is one within the source's interval of this probability
_SAME_ELEVATION = 2.0  # degrees: an image this near a given elevation fits about as well there


def geometry_warnings(problem: Problem, fit: Fit) -> list[Notice]:
    """Return them all. Over a wide band, an alias of one frequency is none of another."""
    if shares_places(problem.array):  # The user's model knows more of it than its shape.
        return _edge_warnings(problem, fit)
    if problem.bins is not None:
        return [*_edge_warnings(problem, fit), *_mirror_warnings(problem, fit)]
    return [
        *_unit_warnings(problem),
        *_edge_warnings(problem, fit),
        *_alias_warnings(problem, fit),
        *_mirror_warnings(problem, fit),
        *_other_side_warnings(problem, fit),
    ]


def _unit_warnings(problem: Problem) -> list[Notice]:
    """Doubt a table of positions that makes the array very wide or very small."""
    if isinstance(problem.array, ULA | UCA | Measured):
        return []
    apart = distances(problem.array.positions)
    if (nearest := apart[apart > 0].min()) < 5 and apart.max() > 0.2:
        return []
    return [
        Notice(
            "unusual-size",
            f"The array is {apart.max():.3g} wavelengths across, and its nearest sensors are "
            f"{nearest:.3g} apart, which is unusual. Check the unit of the positions: wavelengths, "
            "or metres with a frequency.",
        )
    ]


def _edge_warnings(problem: Problem, fit: Fit) -> list[Notice]:
    """Name the sources that lie at an end of what was searched."""
    shape, warnings = shape_of(problem.array), list[Notice]()
    margin = min(shape.beamwidth, 0.1)  # degrees: about a sixtieth of a beam

    def at_edge(angles: Floats, sds: Floats | None, ends: list[float]) -> list[float]:
        pairs = zip(
            angles.tolist(), [0] * len(angles) if sds is None else sds.tolist(), strict=True
        )
        return [
            angle
            for angle, sd in pairs
            if any(abs(angle - end) <= max(margin, min(2 * sd, 2.0)) for end in ends)
        ]

    (low, high), ends = fit.sector, limits(problem.array, fit.sector)
    for direction in at_edge(
        fit.directions, fit.direction_sd, [] if is_whole_turn(fit.sector) else [low, high]
    ):
        fix = "Widen the sector."
        if np.abs(np.subtract(ends, direction)).min() < (5 if shape.line else 2):
            fix = (
                "A line array sees poorly along its axis."
                if shape.line
                else "The table ends there."
            )
        warnings.append(
            Notice(
                "at-edge",
                f"The source at {direction:.2f}° is at the edge of the sector, {low:.4g}° to "
                f"{high:.4g}°, and may lie beyond it. {fix}",
            )
        )
    if problem.sky is not None and fit.elevations is not None:
        natural = (-90, 0, 90) if is_flat(problem.array.positions) else (-90, 90)
        for up in at_edge(
            fit.elevations, fit.elevation_sd, [e for e in problem.sky if e not in natural]
        ):
            warnings.append(
                Notice(
                    "at-edge",
                    f"The elevation of {up:.2f}° is at the edge of its range, and the source may "
                    "lie beyond it. Widen the range.",
                )
            )
    return warnings


def _alias_warnings(problem: Problem, fit: Fit) -> list[Notice]:
    """Name the directions that have the same response as a source, searched or not.

    A mirror image is not among them: it lies no beamwidths from its source.
    """
    array, line, warnings = problem.array, shape_of(problem.array).line, []
    ends = limits(array, fit.sector)
    if line is not None and problem.sky is None and 0 < line.pitch <= 0.5:
        return []
    for angle in joined(fit.directions, fit.elevations)[:, None]:
        cause = "The array's elements are so far apart that"
        if line is not None and line.pitch and problem.sky is None:
            cause, front = "The spacing exceeds half a wavelength, so", np.deg2rad(np.mean(ends))
            turns = np.arange(1, 2 * line.pitch + 1)
            sines = np.sin(angle - front) + np.append(-turns[::-1], turns) / line.pitch
            aliases = front + np.arcsin(sines[np.abs(sines) <= 1])
        else:
            seen = WHOLE_TURN if math.isinf(ends[0]) else ends
            aliases = lookalikes(array, angle, seen, problem.sky, _ALIAS)
        if len(aliases):
            warnings.append(
                Notice(
                    "alias",
                    f"{cause} the source at {problem.in_words(angle)} cannot be told from its "
                    "alias at "
                    f"{problem.in_words(aliases[:8])}{' and others' * (len(aliases) > 8)}.",
                )
            )
    return warnings


def _mirror_warnings(problem: Problem, fit: Fit) -> list[Notice]:
    """Name each source's mirror image in a flat array's plane, if it was searched too."""
    array = problem.array
    # A line, an upright panel and an array in x and y can be searched on only one side.
    if isinstance(array, Measured) or shape_of(array).line is not None or is_flat(array.positions):
        return []
    if (normal := plane_normal(array.positions)) is None:
        return []
    elevations = shape_of(array).elevation if fit.elevations is None else fit.elevations
    towards = frame(*joined(fit.directions, elevations).T)[0]
    heights = towards @ normal
    images = angles_of(towards - 2 * heights[:, None] * normal)
    around, up = np.rad2deg(images).T

    is_searched = _within(around, fit.sector)
    if problem.sky is None:
        is_searched &= np.abs(up - elevations) <= _SAME_ELEVATION
    else:
        is_searched &= (problem.sky[0] <= up) & (up <= problem.sky[1])
    is_same = 2 * np.abs(heights) < math.radians(_SAME_DIRECTION)
    if (interval := fit.interval(_OWN_INTERVAL)) is not None:
        is_inside = _within(around, interval.T)
        if (upward := fit.elevation_interval(_OWN_INTERVAL)) is not None:
            is_inside &= (upward[:, 0] <= up) & (up <= upward[:, 1])
        is_same |= is_inside
    own = joined(fit.directions, fit.elevations)
    return [
        Notice(
            "mirror-image",
            f"The array is flat, so the source at {problem.in_words(own[[k]])} cannot be told from "
            f"its mirror image in the array's plane, at {problem.in_words(images[[k]])}. Narrow "
            "the sector or the elevations to one side of that plane.",
        )
        for k in np.flatnonzero(is_searched & ~is_same)
    ]


def _within(azimuths: Floats, ends: Sector | Floats) -> NDArray[np.bool_]:
    """Mark the azimuths that lie between a lower and an upper end, in any turn."""
    low, high = ends
    return np.asarray((azimuths - low) % 360 <= high - low)


def _other_side_warnings(problem: Problem, fit: Fit) -> list[Notice]:
    """Near half-wave spacing, the two ends of a line see almost the same wave."""
    array, data, warnings = problem.array, problem.data, list[Notice]()
    line, beam = shape_of(array).line, shape_of(array).beamwidth
    if line is None or not line.pitch or problem.sky is not None:
        return []
    front = sum(limits(array, fit.sector)) / 2
    for index, direction in enumerate(fit.directions.tolist()):
        sine = math.sin(math.radians(direction - front))
        beyond = 1 / line.pitch - abs(sine) - 1  # how far its alias is from being a direction
        if not 0 <= beyond < beam:
            continue
        # The bound for a lone source serves where the fit has no spread, or one cut off at 90°.
        vector = problem.through_response(array.steering(direction))
        noise = data.eigen.mean_noise(min(len(fit.directions), array.sensors - 1))
        if len(fit.directions) >= array.sensors:  # Then no eigenvalue is the noise's.
            noise = fit.noise_variance or noise
        snr = max(
            float(beam_power(data.covariance, vector)[0] / energy(vector)[0]) / noise - 1, 0.01
        )
        sd = beam / math.pi * math.sqrt(1.5 * (1 + 1 / snr) / (snr * data.snapshots))
        sd *= math.sqrt(fit.misfit or 1)
        if fit.direction_sd is not None:
            sd = max(sd, math.radians(fit.direction_sd[index]) * math.sqrt(1 - sine**2))
        if beyond < 4 * sd:
            warnings.append(
                Notice(
                    "other-side",
                    f"The source at {direction:.2f}° may be on the other side, near "
                    f"{front - math.copysign(90, sine):.0f}°: at this spacing the two ends of the "
                    "line see almost the same wave. Turn the array, or space the elements more "
                    "closely.",
                )
            )
    return warnings
