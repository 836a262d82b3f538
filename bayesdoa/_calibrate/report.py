"""What a survey tells its user: the error at each direction, and what is wrong with an outlier."""

from __future__ import annotations

import numpy as np

from bayesdoa._arrays.angles import Complexes, Floats, directions_frame
from bayesdoa._arrays.base import Array, shape_of, steering_at
from bayesdoa._arrays.peaks import energy
from bayesdoa._arrays.scan import clipped, scan, summits
from bayesdoa._calibrate.posterior import Fitted
from bayesdoa._calibrate.sightings import Frame
from bayesdoa._inference.problem import Problem
from bayesdoa._results.calibration import Surveyed, phase_departures
from bayesdoa._util.notices import Notice


def surveyed_rows(
    frames: list[Frame], fitted: Fitted, problem: Problem, weight: Floats, gains: Complexes
) -> Surveyed:
    """Return each sighting's direction, and its error with and without the calibration."""
    _, seen, posterior = fitted
    angles, known = posterior.state.angles, seen.known[:, 0]
    if not known.all():
        angles = np.where(
            seen.known.reshape(angles.shape), angles, clipped(angles, problem.sector, problem.sky)
        )
    level = np.deg2rad(shape_of(problem.array).elevation)
    towards, alone, plain = directions_frame(angles, level)[0], seen.alone, []
    for index, nulls in enumerate(seen.nulls):
        if alone[index]:
            found = _best_match(problem, problem.array, np.diag(weight).astype(complex), nulls)[0]
            plain.append(np.arccos(min(directions_frame(found, level)[0][0] @ towards[index], 1)))
        else:
            plain.append(np.nan)
    # A known direction is predicted by the others. An unknown one has only its posterior spread.
    squares = np.where(known[:, None], posterior.shifts**2 * seen.known, posterior.spreads)
    sign = np.where(known & (angles.ndim == 1), np.sign(posterior.shifts[:, 0]), 1)
    ideal = gains * steering_at(problem.array, angles)[0].T
    departures = phase_departures(seen.leading.T, ideal.T).T
    return Surveyed(
        [frames[index].name for index in seen.frames],
        np.rad2deg(angles if angles.ndim == 2 else np.column_stack([angles, 0 * angles + level])),
        known,
        np.rad2deg(sign * np.sqrt(squares.sum(axis=1))),
        np.rad2deg(plain),
        np.where(seen.alone[:, None], departures, np.nan),
    )


def outlier_warning(frame: Frame, nulls: Complexes, fitted: Fitted, problem: Problem) -> Notice:
    """Name a frame that was left out, and say whether it fits some other direction."""
    angle, miss = _best_match(
        problem, *fitted.response.searched(fitted.posterior.state.point), nulls
    )
    label = f", labelled {frame.azimuth:g}°," if np.isfinite(frame.azimuth) else ""
    cause = "It fits no direction well, so it may hold multipath or a second signal."
    if label and miss < 0.1:
        cause = f"It fits a source at {problem.in_words(angle, 1)}, so check its label."
    return Notice(
        "outlier-recording",
        f"{frame.name}{label} disagrees with the other recordings, and was left out. {cause}",
    )


def doubt_warnings(rows: Surveyed) -> list[Notice]:
    """Name the recordings that the others place far from their labels, but cannot rule out."""
    errors = np.abs(rows.errors) * rows.known
    if rows.known.sum() < 5:
        return []
    far = errors > max(10, 5 * np.median(errors[rows.known]))
    return [
        Notice(
            "doubtful-label",
            f"{rows.names[at]}, labelled {rows.directions[at, 0]:g}°, is placed {errors[at]:.0f}° "
            "from there by the other recordings. They say too little of that direction to rule it "
            "out, so it was kept. Check its label.",
        )
        for at in np.flatnonzero(far)
    ]


def _best_match(
    problem: Problem, array: Array, mixing: Complexes, nulls: Complexes
) -> tuple[Floats, float]:
    """Return where a response fits a frame best, and the share of it that then misses."""

    def match(vectors: Complexes) -> Floats:
        return -energy(nulls @ (vectors := mixing @ vectors)) / energy(vectors)

    points = scan(array, problem.sector, problem.sky)
    angle, height = summits(
        lambda angles: match(steering_at(array, angles)[0]),
        points.peaks(match(points.steering), 1),
        points.step,
        problem.sector,
        problem.sky,
    )
    return angle, float(-height[0])
