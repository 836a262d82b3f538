"""Learn an array's whole response from recordings at known and unknown directions."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from tqdm import tqdm

from bayesdoa._arrays.angles import Complexes, Floats, directions_frame, joined, moved
from bayesdoa._arrays.base import shape_of, steering_at
from bayesdoa._arrays.measured import Measured
from bayesdoa._arrays.positions import is_flat
from bayesdoa._arrays.scan import distinct, scan
from bayesdoa._calibrate import starts
from bayesdoa._calibrate.gains import noise_levels
from bayesdoa._calibrate.posterior import Fitted, Posterior, averaged, climb, first_state
from bayesdoa._calibrate.report import doubt_warnings, outlier_warning, surveyed_rows
from bayesdoa._calibrate.response import Response
from bayesdoa._calibrate.rivals import Rival, Rivals, choose_rivals
from bayesdoa._calibrate.sightings import Frame, Sightings, sightings_of
from bayesdoa._calibrate.uncertainty import anchors, tabulate
from bayesdoa._inference.problem import Problem
from bayesdoa._model.priors import Priors
from bayesdoa._results.calibration import Calibration
from bayesdoa._util.errors import InputError
from bayesdoa._util.notices import Notice

# An outlier's squared residual is this many times what the rest expect of it. Or else, where they
# expect little, it is placed this many beamwidths from its label, which no real array's error does.
_SURPRISE, _FAR_OFF = 14.0, 0.5
_TOO_ALIKE = (
    "The directions are too alike to tell the gains from them. Record from three or more that are "
    "well apart, best all round, or give the angle of one recording."
)


def survey(
    frames: list[Frame],
    problem: Problem,
    base: Calibration,
    priors: Priors,
    learns_gains: bool,
    progress: bool,
) -> Calibration:
    """Return ``base`` with all that the frames teach. ``problem`` says what may be searched."""
    noise = noise_levels([frame.data for frame in frames]) if learns_gains else base.noise
    seen = sightings_of(frames, noise, problem.sources, 1 + (problem.sky is not None))
    if not len(seen.frames):
        raise InputError("No source stands above the noise in any recording. Record stronger ones.")
    warnings = _empty_warnings(frames, seen)
    labels = np.array([frames[index][2:] for index in seen.frames])
    labels = joined(labels[:, 0], None if problem.sky is None else labels[:, 1])
    if learns_gains and not seen.known[:, 0].any():
        _check_identifiable(problem, seen)

    # The fit works on the whitened channels, so its gains hold the weights.
    weight = np.ones(base.array.sensors) if noise is None else noise**-0.5
    rivals = choose_rivals(problem, priors)
    known = np.eye(len(weight), dtype=complex) if base.coupling is None else base.coupling
    given = np.asarray(weight * (1 if base.gains is None else base.gains), complex)
    plain = Response(problem.array, given, known, rivals.scout, learns_gains)
    with tqdm(desc="calibrating", unit=" fits", disable=not progress, leave=False) as bar:
        # A coupling may only be standing in for the remainder, so none gets a second chance.
        kinds = _by_kind(problem, plain, rivals, seen, labels, bar)
        kinds = [kinds[0], *(each for each in kinds[1:] if not each.response.rival.form.lags)]
        fitted = _ranked([_with_remainder(each, problem) for each in kinds], rivals)[0]
        outliers = []
        while (found := _without_outlier(fitted, len(seen.frames))) is not None:
            outliers.append(found[0])
            fitted = found[1]
            bar.update()
        response, kept, posterior = fitted
        (point, _, scales), root = averaged(response, kept, posterior.state)

    warnings += [
        outlier_warning(frames[at], seen.nulls[seen.frames == at][0], fitted, problem)
        for at in outliers
    ]
    if response.extras:
        # No survey shows how smooth the response is between its own directions. If it is as rough
        # as a random walk, the variance there is half of that from leaving one out.
        scales["rough elements"] += posterior.gap / 2
    if not kept.known.any():  # Nothing has measured it, and it is of the labels, not of the array.
        scales["rough angle"] = 0.0
    gains, coupling = response.matrices(point)
    gains = gains / weight
    if learns_gains:
        gains *= np.exp(-1j * np.angle(gains[0])) / np.sqrt(np.mean(np.abs(gains) ** 2))
    table = anchors(problem.array, problem.sector, problem.sky)
    rows = surveyed_rows(frames, fitted, problem, weight, gains)
    calibration = replace(
        base,
        gains=gains,
        coupling=coupling,
        noise=noise,
        angle=None,
        warnings=warnings + doubt_warnings(rows),
        _approximate=False,
        _remainder=response.remainder(point),
        _surveyed=rows,
        **tabulate(response, point, root, scales, table),
    )
    if not kept.known.any():
        _check_determined(calibration, fitted)
    return calibration


def _by_kind(
    problem: Problem, plain: Response, rivals: Rivals, seen: Sightings, labels: Floats, bar: tqdm
) -> list[Fitted]:
    """Fit from each start, and then under each kind of coupling. The best is first."""

    def fit(response: Response, angles: Floats, steps: int) -> Fitted:
        bar.update()
        return Fitted(response, seen, climb(response, seen, first_state(response, angles), steps))

    found = []
    for gains in _first_gains(problem, plain, seen, labels):
        angles = starts.bearings(seen, problem.scan, gains[:, None] * plain.coupling, labels)
        scouts = rivals.probes or [rivals.scout]
        found += [fit(replace(plain, gains=gains, rival=each), angles, 12) for each in scouts]
    response, _, posterior = _ranked(found, rivals)[0]
    for _ in range(2):  # With the array nearly known, a frame that was first misread is read again.
        angles = _placed(problem, response, posterior.state.point, seen, labels)
        posterior = climb(response, seen, posterior.state._replace(angles=angles))
    found = [Fitted(response, seen, posterior)]
    start = replace(response, gains=response.matrices(posterior.state.point)[0])
    others: list[Rival] = [each for each in rivals.plain if each is not response.rival]
    found += [fit(replace(start, rival=each), posterior.state.angles, 25) for each in others]
    return _ranked(found, rivals)


def _ranked(found: list[Fitted], rivals: Rivals) -> list[Fitted]:
    def evidence(each: Fitted) -> float:
        return each.posterior.log_evidence + rivals.log_odds[each.response.rival.coupling.kind]

    return sorted(found, key=evidence, reverse=True)


def _first_gains(
    problem: Problem, plain: Response, seen: Sightings, labels: Floats
) -> Iterator[Complexes]:
    if not plain.learns_gains:
        yield plain.gains
    elif (known := np.all(seen.known, axis=1)).any():
        vectors = plain.coupling @ steering_at(problem.array, labels[known])[0]
        yield starts.from_known(seen.where(known), vectors)
    else:
        if seen.alone.sum() >= 3:
            yield from starts.from_unknown(seen.where(seen.alone), problem.scan, plain.coupling)
        yield plain.gains


def _placed(
    problem: Problem, response: Response, point: Floats, seen: Sightings, labels: Floats
) -> Floats:
    array, mixing = response.searched(point)
    return starts.bearings(seen, scan(array, problem.sector, problem.sky), mixing, labels)


def _with_remainder(fitted: Fitted, problem: Problem) -> Fitted:
    """Fit the rest of the model, if there are known directions for it to rest on."""
    response, seen, (state, *_) = fitted
    known = state.angles[seen.known[:, 0]]
    if isinstance(problem.array, Measured) or len(distinct(problem.array, known[:200], 1e-3)) < 2:
        return fitted
    everywhere = anchors(problem.array, problem.sector, problem.sky)
    elevation = np.deg2rad(shape_of(problem.array).elevation)
    response = response.with_remainder(directions_frame(everywhere, elevation)[0])
    return Fitted(
        response,
        seen,
        climb(response, seen, first_state(response, state.angles, state), 24, wait=12),
    )


def _without_outlier(fitted: Fitted, total: int) -> tuple[int, Fitted] | None:
    """Return the frame that the others predict worst, and their own fit, if it is an outlier.

    An outlier makes the array look rough, which hides it. So it is judged by a fit without it.
    """
    response, seen, posterior = fitted

    def beams_off(found: Posterior) -> Floats:
        angles = found.state.angles
        nudged = moved(angles, 1e-4 * (found.shifts * seen.known).reshape(angles.shape))
        in_beams = shape_of(response.array).manifold.in_beams
        return 1e4 * np.linalg.norm(in_beams(nudged) - in_beams(angles), axis=1)

    suspects = [(posterior.surprises, 1.5), (beams_off(posterior), _FAR_OFF / 2)]
    for worst in dict.fromkeys(each.argmax() for each, least in suspects if each.max() > least):
        if (kept := seen.frames != seen.frames[worst]).sum() < max(4, 0.7 * total):
            continue
        state = posterior.state._replace(angles=posterior.state.angles[kept])
        rest = climb(response, seen.where(kept), state, 16, wait=8)
        judged = climb(
            response, seen, rest.state._replace(angles=posterior.state.angles), 1, wait=1
        )
        off = beams_off(judged)
        is_far_off = off[worst] > max(_FAR_OFF, 6 * np.median(off))
        if is_far_off or judged.surprises[worst] > _SURPRISE * max(np.median(rest.surprises), 1):
            return int(seen.frames[worst]), Fitted(response, seen.where(kept), rest)
    return None


def _check_identifiable(problem: Problem, seen: Sightings) -> None:
    """Refuse to learn gains from unknown directions where they could mimic a change of those."""
    shape = shape_of(problem.array)
    if shape.line is not None or (problem.sky is not None and is_flat(problem.array.positions)):
        what = "On a line" if shape.line is not None else "With elevation unknown on a flat array"
        raise InputError(
            f"{what}, a phase slope across the channels cannot be told from a change of direction. "
            "Give the angle of one recording, as in angle=[20, None, None], or with --survey."
        )
    alike = np.abs(seen.leading[:500].conj() @ seen.leading[:500].T) ** 2 > 0.9
    if np.sum(~np.tril(alike, -1).any(axis=1)) < 3 and seen.alone.all():
        raise InputError(_TOO_ALIKE)


def _check_determined(calibration: Calibration, fitted: Fitted) -> None:
    """Refuse gains that still leave the directions in doubt by a fair part of a beam."""
    beam = shape_of(fitted.response.array).beamwidth
    assert calibration.direction_error is not None
    if np.median(np.deg2rad(calibration.direction_error[1])) > min(0.05 * beam, 0.05):
        raise InputError(_TOO_ALIKE)


def _empty_warnings(frames: list[Frame], seen: Sightings) -> list[Notice]:
    if not (empty := [frames[i].name for i in np.setdiff1d(range(len(frames)), seen.frames)]):
        return []
    return [
        Notice(
            "unused-data",
            f"Left out {len(empty)} of {len(frames)} frames, which hold no source. "
            f"The first is {empty[0]}.",
        )
    ]
