"""`calibrate`: gains from a source at a known angle, or coupling from unknown directions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from tqdm import tqdm

from bayesdoa._arrays.base import Array
from bayesdoa._arrays.calibration import Calibration
from bayesdoa._arrays.line import ULA
from bayesdoa._calibrate.gains import measure_gains
from bayesdoa._data.conditioning import condition
from bayesdoa._data.constant import DC
from bayesdoa._data.frames import Piece, cut_frames, is_single
from bayesdoa._data.recording import Recording
from bayesdoa._estimate.calibrated import reading_warnings
from bayesdoa._estimate.estimate import pose, resolve_array, resolve_calibration, shows
from bayesdoa._inference.problem import Problem
from bayesdoa._util.errors import InputError, finite_number
from bayesdoa._util.files import PathLike
from bayesdoa._util.threads import one_blas_thread

if TYPE_CHECKING:
    from bayesdoa._model.coupling import Coupling


def calibrate(
    y: Any,
    array: Array | None = None,
    *,
    angle: float | None = None,
    sources: int | None = None,
    sector: tuple[float, float] | None = None,
    frame: int | None = None,
    coupling: Coupling | str | Sequence[Coupling | str] | None = None,
    calibration: Calibration | PathLike | None = None,
    progress: bool | None = None,
    dc: DC = "auto",
) -> Calibration:
    """Measure the channels' gains if ``angle`` is given, and otherwise learn the coupling.

    Args:
        y: For gains, one recording of one source. For coupling, a list of recordings, or one to
            cut into frames, with sources in varied directions that need not be known.
        array: The geometry. Recordings that state their own need none.
        angle: The source's direction in degrees; 0 for a signal fed to all channels by cable.
        sources: How many each frame holds. It is estimated for each if not given.
        sector: Where they can be, in degrees.
        frame: Cut each recording into frames of this many snapshots.
        coupling: The kinds to weigh, as in `Priors`. The default is all.
        calibration: Gains that were measured already. The result includes them.
        progress: Whether to show a bar.
        dc: As in `estimate`.
    """
    recordings = [y] if is_single(y) else list(y)
    if not recordings:
        raise InputError("There are no recordings to calibrate from. Give at least one.")
    for recording in recordings:
        array = resolve_array(recording, array)
    assert array is not None
    flips = {recording._flip for recording in recordings if isinstance(recording, Recording)}
    if len(flips) > 1:
        raise InputError("Some of the recordings are flipped and some are not. Read them alike.")
    flipped = flips.pop() if flips else None

    if angle is not None:
        others = {
            "sources": sources,
            "sector": sector,
            "frame": frame,
            "coupling": coupling,
            "calibration": calibration,
        }
        if unused := [name for name, value in others.items() if value is not None]:
            raise InputError(
                f"An angle asks for gains, which have no use for {', '.join(unused)}. Leave that "
                "out, or leave the angle out to learn coupling."
            )
        if len(recordings) > 1:
            raise InputError("Gains are measured from one recording. Join them, or pick one.")
        if abs(finite_number("The angle", angle)) > 90 and isinstance(array, ULA):
            raise InputError(f"The angle is {angle:g}°. Give one within ±90° of broadside.")
        data, warnings = Piece(recordings[0]).read()
        seen = condition(data, array, dc=dc)
        if (
            dc == "auto" and not seen.eigen.rank
        ):  # With the phases unknown, a still source looks like DC.
            seen = condition(data, array, dc="keep")
        gains, noise, doubts = measure_gains(seen, array, angle)
        warnings += doubts
        return Calibration(
            array, gains, None, noise, angle=float(angle), flipped=flipped, warnings=warnings
        )

    from bayesdoa._calibrate.coupling import learn_coupling

    base = resolve_calibration(calibration) or Calibration(array)
    if base.coupling is not None:
        raise InputError("That calibration holds coupling already. Give one with gains alone.")
    problems, warnings = _frames(
        recordings, array, sources, sector, frame, base, shows(progress), dc
    )
    with one_blas_thread():
        learnt = learn_coupling(problems, base, coupling, shows(progress))
    warnings = [*base.warnings, *warnings, *learnt.warnings]
    return replace(learnt, flipped=base.flipped if flipped is None else flipped, warnings=warnings)


def _frames(
    recordings: list[Any],
    array: Array,
    sources: int | None,
    sector: tuple[float, float] | None,
    length: int | None,
    base: Calibration,
    progress: bool,
    dc: DC,
) -> tuple[list[Problem], list[str]]:
    """Read every frame. One that cannot be read is left out, with a warning."""
    problems, warnings, errors = [], [], []
    for recording in tqdm(recordings, "reading", unit="recording", disable=not progress):
        framing = cut_frames(recording, length, None, whole=True)
        warnings += framing.warnings
        if isinstance(recording, Recording):
            warnings += reading_warnings(base, recording)
        for frame in framing.frames:
            try:
                data, read = frame.read()
                problem, posed = pose(data, array, sources, sector, calibration=base, dc=dc)
            except InputError as error:
                errors.append(error)
                continue
            # Thousands of frames fit in memory as covariances.
            problems.append(replace(problem, data=replace(problem.data, samples=None, head=None)))
            warnings += read + posed
    if not problems:
        raise errors[0]
    if errors:
        warnings.append(f"Left out {len(errors)} bad frame(s). The first: {errors[0]}")
    return problems, list(dict.fromkeys(warnings))
