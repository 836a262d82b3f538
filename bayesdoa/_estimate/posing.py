"""Check the arguments of `estimate`, and turn them into a `Problem`."""

from __future__ import annotations

import sys
from dataclasses import replace
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesdoa._arrays.angles import Sector
from bayesdoa._arrays.base import Array, check_distinct, shape_of
from bayesdoa._arrays.lags import most_sources
from bayesdoa._arrays.line import ULA
from bayesdoa._arrays.metres import tuned
from bayesdoa._arrays.sectors import as_searched, check_elevation, check_sector, estimated, limits
from bayesdoa._arrays.stored import same_array
from bayesdoa._data.channels import channel_warnings, clipping_warnings
from bayesdoa._data.conditioning import Care, condition
from bayesdoa._data.constant import DC
from bayesdoa._data.moments import Stream, is_short
from bayesdoa._data.observations import Covariance, Observations
from bayesdoa._data.recording import Recording
from bayesdoa._data.transform import Transform
from bayesdoa._estimate.bands import Selection, bins_of
from bayesdoa._estimate.calibrated import calibrated, checked_response
from bayesdoa._estimate.methods import METHODS
from bayesdoa._inference.problem import Method, Problem, SourceMethod
from bayesdoa._results.calibration import Calibration
from bayesdoa._util.errors import MAX_SOURCES, MAX_TALKERS, InputError, whole_number
from bayesdoa._util.files import PathLike
from bayesdoa._util.notices import Notice

if TYPE_CHECKING:
    from bayesdoa._model.choice import Model, ModelLike


def resolve_method(method: str | Method) -> Method:
    """Return the settings that a name stands for."""
    if isinstance(method, Method):
        return method
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(
            f"There is no method {method!r}. Choose from {', '.join(METHODS)}, or pass settings "
            "such as bd.NUTS()."
        )
    module, name = METHODS[method]
    return getattr(import_module(f"bayesdoa.{module}"), name)()


def check_takes_model(settings: Method, model: object) -> None:
    """Refuse a model that the method would ignore."""
    if model is not None and not settings._takes_model:
        raise InputError(
            f"{settings.name} has no priors, so it cannot use a model. Leave the model out, or "
            "choose refined, dfsmc, svi, nuts or smc."
        )


def resolve_array(y: Any, array: Array | None) -> Array:
    """Return the geometry, from the caller or from a recording. They must not disagree."""
    stated = y.array if isinstance(y, Recording) else None
    if array is None:
        array = stated
    if not isinstance(array, Array):
        raise InputError(
            "The array's geometry is needed. Pass bd.ULA(sensors, spacing), or --spacing, with "
            "the spacing in wavelengths. For other shapes, see bd.UCA and bd.Array, or --ring and "
            "--positions. Sound needs it in metres: bd.Array.in_metres, or --positions-metres."
        )
    if isinstance(y, Recording):
        array = tuned(array, y.frequency)
    if stated is not None and stated is not array and not same_array(stated, array):
        raise InputError(
            f"The recording has the geometry {stated}, but the array is {array}, and their "
            "positions differ. Leave the array out, or correct one of them."
        )
    return array


def resolve_calibration(calibration: Calibration | PathLike | None) -> Calibration | None:
    """Return the calibration, read from its file if need be."""
    if calibration is None or isinstance(calibration, Calibration):
        return calibration
    return Calibration.load(calibration)


def pose(
    chosen: Selection,
    sources: int | None = None,
    sector: tuple[float, float] | None = None,
    model: ModelLike | None = None,
    calibration: Calibration | PathLike | None = None,
    seed: int = 0,
    progress: bool | None = False,
    dc: DC = "auto",
    method: Method | None = None,
    elevation: Any = None,
) -> tuple[Problem, list[Notice]]:
    """Turn the arguments of `estimate` into a problem, and warnings about the data."""
    given, is_wide = chosen.array, isinstance(chosen.data, Transform)
    array = as_searched(given, elevation := check_elevation(given, elevation))
    if is_wide and sector is None and shape_of(array).line is not None:
        sector = limits(array, shape_of(array).field_of_view)  # The lower bins have no aliases.
    sector = check_sector(array, sector)
    resolved, warnings = _checked_model(model, array, elevation, method)
    is_own = resolved is not None and callable(resolved.form)
    if is_wide or not is_own:
        check_distinct(array)
    may_talk = chosen.has_onsets and method is not None and method._weighting == "onsets"
    # A user's function may know enough of its signals to find any number.
    is_unbounded = is_own and not is_wide
    sources = check_sources(sources, array, MAX_SOURCES if is_unbounded else MAX_TALKERS * may_talk)
    if method is not None:
        _check_bandwidth(method, is_wide)
        bounded = None if may_talk or is_unbounded else sources
        _check_serves(method, array, bounded, estimated(elevation) is not None)
    seed = whole_number("The seed", seed, 0, 2**63 - 1)

    calibration = resolve_calibration(calibration)
    y, warnings = (chosen := read(chosen)).data, chosen.warnings + warnings
    response = None if calibration is None else checked_response(calibration, given, chosen.band)
    bins = None
    if calibration is not None and is_wide:  # Turning the data's phases leaves its noise white.
        chosen = replace(chosen, data=y.times_each(calibration._turns(y.frequencies).conj()))
    elif calibration is not None and calibration.delays is not None:
        calibration = calibration._narrowed(given)
        response = calibration._response()
    if is_wide:
        if dc != "auto":
            raise InputError(
                "A wide band leaves out 0 Hz, so it has no use for dc. Leave that out."
            )
        weighting = (method and method._weighting) or "plain"
        bins = bins_of(chosen, weighting, may_drop=weighting == "onsets" and not is_own)
        count = max(round(bins.snapshots.sum()), 1)
        mean = np.eye(array.sensors, dtype=complex)
        mean[np.ix_(bins.channels, bins.channels)] = bins.covariances.sum(axis=1).mean(axis=0)
        data = Observations(mean, count, 1.0, recorded=y.times * len(y.frequencies))
    else:
        if not chosen.holds_dc and dc == "remove":
            raise InputError("This band does not hold 0 Hz, so there is no DC to remove.")
        dc, care = dc if chosen.holds_dc else "keep", _care(method, resolved)
        data = y if isinstance(y, Observations) else condition(y, array, response, dc, care)
        warnings += data.warnings
        if not (chosen.is_read or isinstance(y, Stream | Covariance | Observations)):
            warnings += clipping_warnings(np.asarray(y).reshape(array.sensors, -1))
    problem = Problem(
        array,
        data,
        sources,
        sector,
        resolved,
        None,
        seed,
        shows(progress),
        elevation=elevation,
        bins=bins,
    )
    if calibration is not None:
        problem, more = calibrated(problem, calibration, method)
        warnings += more
    return problem, [*warnings, *channel_warnings(problem.data, problem.response)]


def _checked_model(
    model: ModelLike | None, array: Array, elevation: Sector | None, method: Method | None
) -> tuple[Model | None, list[Notice]]:
    if model is None:
        return None, []
    from bayesdoa._model.choice import resolve_model
    from bayesdoa._model.coupling import bare_prior_warnings, check_distances
    from bayesdoa._model.priors import rivals
    from bayesdoa._model.restated import without_defaults

    resolved = resolve_model(model)
    if isinstance(method, SourceMethod) and resolved.form in (None, "source"):
        resolved = replace(resolved, priors=without_defaults(resolved.priors, array))
    check_distances(rivals(resolved.priors, "coupling"), array)
    if resolved.priors.elevation is not None and estimated(elevation) is None:
        raise InputError("The prior on elevation needs a range, such as elevation=(0, 90).")
    return resolved, bare_prior_warnings(resolved.priors.coupling, array)


def holds_little(chosen: Selection) -> bool:
    """Tell whether the data is a covariance or a short recording: one for batches, not threads."""
    data = chosen.data
    if isinstance(data, Recording):
        return is_short(data.sensors, data.snapshots)
    if isinstance(data, Stream):
        return is_short(data.sensors, data.length)
    if isinstance(data, np.ndarray) and data.ndim == 2:
        return is_short(*data.shape)
    return isinstance(data, Covariance | Observations)


def read(chosen: Selection) -> Selection:
    """Take the samples, or the covariance, from a file. Anything else passes as it is."""
    if not isinstance(chosen.data, Recording):
        return chosen
    data, noted = chosen.data._observed()
    return replace(chosen, data=data, warnings=chosen.warnings + noted, is_read=True)


def _check_bandwidth(method: Method, is_wide: bool) -> None:
    if is_wide and method._weighting is None:
        raise InputError(
            f"{method.name} is for narrowband data. Choose a narrow band, or use refined, svi, "
            "nuts, srp-phat or incoherent-music."
        )
    if method._needs_bins and not is_wide:
        raise InputError(
            f"{method.name} is for wideband data, such as audio or bd.Spectra, on an array in "
            "metres. Use refined or music."
        )


def _check_serves(method: Method, array: Array, sources: int | None, has_sky: bool) -> None:
    """Refuse by name a method that is not defined for this array, or this question."""
    if method._needs_uniform_line and not isinstance(array, ULA):
        raise InputError(
            f"{method.name} is defined only for a uniform line along y, with its channels in order "
            "and sources at elevation 0. Use refined or music."
        )
    if has_sky and not method._estimates_elevation:
        raise InputError(
            f"{method.name} finds azimuth alone. Give the elevation as one number, such as 0, or "
            "use refined or music."
        )
    if sources is not None and sources >= array.sensors:
        if has_sky:
            raise InputError(f"To find {sources} sources, give their elevation as one number.")
        if not method._outnumbers_sensors:
            raise InputError(
                f"{method.name} finds at most {array.sensors - 1} sources with {array.sensors} "
                "sensors. Use refined or coarray-music."
            )


def _care(method: Method | None, model: Model | None) -> Care:
    """Decide how far to adapt the samples. A baseline or an exact posterior takes them plain."""
    if (method is not None and not method._takes_model) or (model is not None and model.misfit):
        return "none"
    return "measure" if model is not None and callable(model.form) else "mend"


def check_sources(sources: int | None, array: Array, allowed: int = 0) -> int | None:
    """Refuse a number of sources that the array cannot resolve, unless it is ``allowed``."""
    if sources is None:
        return None
    sources = whole_number("The number of sources", sources, 0, MAX_SOURCES)
    if sources > allowed and sources > (most := max(most_sources(array), allowed)):
        raise InputError(
            f"{sources} sources are too many for {array.sensors} sensors. Ask for at most "
            f"{most}, or leave the number out to have it estimated."
        )
    return sources


def shows(progress: bool | None) -> bool:
    """Decide on a progress bar: by default, only where a person is watching."""
    if progress is None:
        return sys.stderr.isatty() or "ipykernel" in sys.modules
    return progress
