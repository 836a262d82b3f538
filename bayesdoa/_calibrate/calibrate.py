"""`calibrate`: read the recordings, and choose the route that suits what is known of them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from tqdm import tqdm

from bayesdoa._arrays.base import Array
from bayesdoa._arrays.positions import is_flat
from bayesdoa._arrays.sectors import as_searched, check_directions, check_elevation, check_sector
from bayesdoa._calibrate.delays import measure_delays
from bayesdoa._calibrate.gains import measure_gains
from bayesdoa._calibrate.sightings import Frame
from bayesdoa._data.channels import channel_warnings
from bayesdoa._data.conditioning import condition
from bayesdoa._data.constant import DC
from bayesdoa._data.frames import Framing, Piece, cut_frames, is_single
from bayesdoa._data.observations import Covariance, Observations
from bayesdoa._data.recording import Recording
from bayesdoa._data.transform import Transform
from bayesdoa._estimate.bands import Selection, select, with_rate
from bayesdoa._estimate.calibrated import reading_warnings, whiten
from bayesdoa._estimate.posing import pose, resolve_array, resolve_calibration, shows
from bayesdoa._results.calibration import Calibration
from bayesdoa._util.errors import InputError, finite_number
from bayesdoa._util.files import PathLike
from bayesdoa._util.notices import Notice
from bayesdoa._util.threads import one_blas_thread

if TYPE_CHECKING:
    from bayesdoa._model.coupling import Coupling
    from bayesdoa._model.priors import Priors


def calibrate(
    y: Any,
    array: Array | None = None,
    *,
    angle: float | Sequence[float | None] | None = None,
    sources: int | None = None,
    sector: tuple[float, float] | None = None,
    frame: int | None = None,
    coupling: Coupling | str | Sequence[Coupling | str] | None = None,
    calibration: Calibration | PathLike | None = None,
    progress: bool | None = None,
    dc: DC = "auto",
    elevation: Any = None,
    gains: bool | None = None,
    band: tuple[float, float] | None = None,
    sample_rate: float | None = None,
    splitter: bool = False,
) -> Calibration:
    """Learn an array's response from recordings.

    One recording at a known angle gives the channels' gains. Several give the whole response.
    Recordings at unknown angles give the coupling and, with ``gains=True``, the gains too.

    Args:
        y: A recording, or a list of them. With a list of angles, it may also be a table of
            responses, as sensors × angles.
        array: The geometry. Recordings that state their own need none.
        angle: The source's azimuth in degrees, or a list with one for each recording, in which
            None is unknown.
        sources: How many each frame of unknown angle holds. It is estimated if not given.
        sector: Where they can be, in degrees.
        frame: Cut each recording of unknown angle into frames of this many snapshots.
        coupling: The kinds to weigh, as in `Priors`. The default is all.
        calibration: What is known already: gains, or coupling from S-parameters. The result
            includes it.
        progress: Whether to show a bar.
        dc: As in `estimate`.
        elevation: With a list of angles, a list likewise, or one number for all. Otherwise as in
            `estimate`.
        gains: Whether to learn the gains. By default they are learnt if any angle is known.
        band, sample_rate: As in `estimate`. A wide band gives each channel's gain and delay.
        splitter: The one recording is of a signal that cables feed to all channels alike, such as
            a receiver's noise source. It gives the gains, on any array.
    """
    recordings = [with_rate(each, sample_rate) for each in _recordings(y, angle)]
    wholes = [y] if is_single(y) else recordings  # A table's columns have lost its geometry.
    for recording in wholes:
        array = resolve_array(recording, array)
    assert array is not None
    given, first = array, select(recordings[0], array, band)
    array, is_wide = first.array, isinstance(first.data, Transform)
    flips = {recording._flip for recording in wholes if isinstance(recording, Recording)}
    if len(flips) > 1:
        raise InputError("Some of the recordings are flipped and some are not. Read them alike.")
    if gains not in (None, True, False):
        raise InputError(f"gains must be True, False or None, not {gains!r}.")
    base = resolve_calibration(calibration) or Calibration(array)
    base = base if is_wide else base._narrowed(array)
    flipped = flips.pop() if flips else base.flipped
    asked = {"angle": angle, "elevation": elevation, "frame": frame}
    labels, elevation = _labels(array, len(recordings), angle, elevation, sector)
    known, read = np.isfinite(labels[:, 0]), partial(_read, given, band, dc)
    if known.all() and frame is not None:
        raise InputError("Recordings at known angles are not cut, so they have no use for frame.")

    if splitter and (len(recordings) > 1 or gains is False):
        raise InputError("A splitter gives gains, from one recording. Join them, or pick one.")
    if is_wide:
        others = {
            "sources": sources,
            "sector": sector,
            "coupling": coupling,
            "calibration": calibration,
        }
        unused = [
            name
            for name, value in (others | (asked if splitter else {})).items()
            if value is not None
        ]
        if unused or gains is False or not (splitter or known.all()):
            raise InputError(
                "A wide band gives gains and delays, from recordings at known angles or of a "
                f"splitter{f', and has no use for {unused[0]}' if unused else ''}. For anything "
                "else, choose a narrow band."
            )
        labels[:, 1] = np.nan_to_num(labels[:, 1], nan=elevation[0] if elevation else 0.0)
        each = [select(recording, given, band) for recording in recordings]
        found = measure_delays(each, None if splitter else labels)
        return replace(found, flipped=flipped, warnings=first.warnings + found.warnings)
    if splitter or (known.tolist() == [True] and gains is not False and not base._approximate):
        others = {
            **(asked if splitter else {}),
            "sources": sources,
            "sector": sector,
            "coupling": coupling,
            "calibration": calibration,
        }
        if unused := [name for name, value in others.items() if value is not None]:
            asks = "splitter" if splitter else "angle"
            raise InputError(
                f"One {asks} asks for gains, which have no use for {', '.join(unused)}. Leave that "
                f"out, or leave the {asks} out to learn coupling."
            )
        seen, warnings = read(recordings[0], True)
        at = None if splitter else float(labels[0, 0])
        found = measure_gains(seen, as_searched(array, elevation), at)
        return replace(found, array=array, flipped=flipped, warnings=warnings + found.warnings)

    from bayesdoa._calibrate.coupling import learn_coupling
    from bayesdoa._calibrate.survey import survey
    from bayesdoa._util.precision import double_precision

    learns_gains = bool(known.any()) if gains is None else gains
    if base.coupling is not None and not base._approximate:
        raise InputError("That calibration holds coupling already. Give one with gains alone.")
    if base.gains is not None and learns_gains:
        raise InputError(
            "That calibration holds gains, and they would be learnt anew. Leave it out, or keep "
            "them with gains=False."
        )
    blank = Selection(Covariance(np.eye(array.sensors), 1), array, band)
    problem = pose(blank, sources, sector, calibration=base, elevation=elevation)[0]
    priors = _priors(coupling, problem.array)
    frames, warnings = _frames(recordings, labels, read, frame, base, shows(progress))
    with one_blas_thread():
        if learns_gains or known.any() or problem.sky or base._approximate:
            learnt = double_precision(survey)(
                frames, problem, base, priors, learns_gains, shows(progress)
            )
        else:
            problems = [replace(problem, data=whiten(base, each.data)[0]) for each in frames]
            learnt = learn_coupling(problems, base, priors, shows(progress))
    warnings = [*base.warnings, *warnings, *learnt.warnings]
    return replace(learnt, flipped=flipped, warnings=warnings)


def _recordings(y: Any, angle: Any) -> list[Any]:
    """Return the recordings. Each column of a table of responses is one of a single snapshot."""
    if not is_single(y):
        if not (recordings := list(y)):
            raise InputError("There are no recordings to calibrate from. Give at least one.")
        return recordings
    if np.ndim(angle) and len(angle) > 1:
        table = y.samples() if isinstance(y, Recording) else y
        if np.ndim(table) == 2 and np.shape(table)[1] == len(angle):
            return list(np.transpose(table)[..., None])
    return [y]


def _labels(
    array: Array, count: int, angle: Any, elevation: Any, sector: Any
) -> tuple[np.ndarray, Any]:
    """Return each recording's azimuth and elevation, with NaN for unknown; and what to search."""

    def listed(name: str, given: Any) -> np.ndarray:
        if len(given) != count:
            raise InputError(
                f"There are {len(given)} {name}s for {count} recording(s). Give one for each, with "
                "None where it is not known."
            )
        unknown = [each is None or (isinstance(each, float) and math.isnan(each)) for each in given]
        return np.array(
            [
                math.nan if u else finite_number(f"Each {name}", each)
                for each, u in zip(given, unknown, strict=True)
            ]
        )

    labels = np.full((count, 2), math.nan)
    if np.ndim(angle):
        labels[:, 0] = listed("angle", angle)
    elif angle is not None:
        if count > 1:
            raise InputError(
                "One angle is for one recording. Join them, or list an angle for each."
            )
        labels[0, 0] = finite_number("The angle", angle)
    known = np.isfinite(labels[:, 0])
    try:
        check_directions(
            array,
            [labels[known, 0].min(), labels[known, 0].max()] if known.any() else [],
            None,
            check_sector(array, sector),
        )
    except InputError as error:
        raise InputError(f"An angle is out of this array's view. {error}") from None
    if np.ndim(angle) and np.ndim(elevation):
        labels[:, 1] = up = listed("elevation", elevation)
        if np.abs(up[np.isfinite(up)]).max(initial=0) > 90:
            raise InputError("The elevations must be within ±90°.")
        elevation = float(up[0])
        if not np.all(up == up[0]):
            side = (-90, 0) if np.any(up < 0) and not np.any(up > 0) else (0, 90)
            elevation = side if is_flat(array.positions) else (-90, 90)
    elif known.any() and elevation is None and check_elevation(array, None) is not None:
        raise InputError(
            "This array has height, so give the elevation of the known directions too."
        )
    elif known.any() and np.ndim(elevation):
        raise InputError("Give the source's elevation as one number.")
    return labels, check_elevation(array, elevation)


def _priors(coupling: Any, array: Array) -> Priors:
    from bayesdoa._model.built_in import prior_of
    from bayesdoa._model.coupling import check_distances, has_lags
    from bayesdoa._model.priors import Priors, rivals

    kinds = rivals(priors := Priors(coupling=coupling), "coupling")
    check_distances(kinds, array)
    if not all(has_lags(each) and prior_of(each, array).is_exact for each in kinds):
        raise InputError(
            "calibrate serves the built-in couplings, with priors that are dist.Normal. Give one "
            "of those, or fit this coupling with bd.estimate."
        )
    return priors


def _narrow(y: Any, array: Array, band: Any) -> Selection:
    if isinstance((chosen := select(y, array, band)).data, Transform):
        raise InputError(
            "Some of the recordings are wideband and some are not. Give one band for all."
        )
    return chosen


def _read(
    array: Array, band: Any, dc: DC, y: Any, is_still: bool
) -> tuple[Observations, list[Notice]]:
    """Return one frame, and its warnings. With the phases unknown, a still source looks like DC."""
    chosen = _narrow(y, array, band)
    y, warnings = chosen.data, chosen.warnings
    if isinstance(y, Recording):
        y, warnings = y._observed()
    data = condition(y, chosen.array, dc=dc if chosen.holds_dc else "keep", care="mend")
    if dc == "auto" and is_still and not data.eigen.rank:
        data = condition(y, chosen.array, dc="keep", care="mend")
    # Without their samples, thousands of frames fit in memory.
    return replace(data, samples=None, head=None), [*warnings, *data.warnings]


def _frames(
    recordings: list[Any],
    labels: np.ndarray,
    read: Callable[[Any, bool], tuple[Observations, list[Notice]]],
    length: int | None,
    base: Calibration,
    progress: bool,
) -> tuple[list[Frame], list[Notice]]:
    """Read every frame. One that cannot be read is left out, with a warning."""
    frames, warnings, errors = [], [], []
    for index, recording in enumerate(
        tqdm(recordings, "reading", disable=not progress, leave=False)
    ):
        name, is_known = f"Recording {index}", bool(np.isfinite(labels[index, 0]))
        framing = (
            Framing([Piece(recording)], 1, [])
            if is_known
            else cut_frames(recording, length, None, whole=True)
        )
        warnings += framing.warnings
        if isinstance(recording, Recording):
            name, warnings = recording._source.name, warnings + reading_warnings(base, recording)
        for frame in framing.frames:
            own = name if framing.total == 1 else f"{name}, from sample {frame.start}"
            try:
                seen, noted = read(frame.checked(), is_known or base.gains is None)
            except InputError as error:
                errors.append((own, error))
                continue
            frames.append(Frame(own, seen, *labels[index]))
            warnings += (
                frame.warnings
                + noted
                + channel_warnings(seen, base._response()) * (base.gains is not None)
            )
    if not frames:
        raise errors[0][1]
    if errors:
        warnings.append(
            Notice(
                "unused-data",
                f"Left out {len(errors)} bad frame(s). The first is {errors[0][0]}: {errors[0][1]}",
            )
        )
    return frames, list(dict.fromkeys(warnings))
