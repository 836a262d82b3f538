"""`estimate`: check the input once, run a method, and say what the user should know."""

from __future__ import annotations

import sys
from dataclasses import replace
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesdoa._arrays.base import Array
from bayesdoa._arrays.lags import most_sources
from bayesdoa._arrays.line import ULA
from bayesdoa._arrays.metres import tuned
from bayesdoa._arrays.sectors import as_searched, check_elevation, check_sector, estimated
from bayesdoa._arrays.stored import same_array
from bayesdoa._data.channels import channel_warnings, clipping_warnings
from bayesdoa._data.conditioning import Care, condition
from bayesdoa._data.constant import DC
from bayesdoa._data.moments import Stream
from bayesdoa._data.observations import Covariance
from bayesdoa._data.recording import Recording
from bayesdoa._estimate.calibrated import calibrated, checked_response, complete, reading_warnings
from bayesdoa._estimate.checks import result_warnings
from bayesdoa._estimate.methods import METHODS
from bayesdoa._estimate.seam import run_clear_of_seam
from bayesdoa._inference.problem import Method, Problem
from bayesdoa._results.beam import Beam
from bayesdoa._results.calibration import Calibration
from bayesdoa._results.fit import Fit
from bayesdoa._util.errors import MAX_SOURCES, InputError, whole_number
from bayesdoa._util.files import PathLike
from bayesdoa._util.threads import one_blas_thread

if TYPE_CHECKING:
    from bayesdoa._model.choice import Model, ModelLike


def estimate(
    y: Any,
    array: Array | None = None,
    *,
    sources: int | None = None,
    method: str | Method = "refined",
    sector: tuple[float, float] | None = None,
    model: ModelLike | None = None,
    calibration: Calibration | PathLike | None = None,
    seed: int = 0,
    progress: bool | None = None,
    dc: DC = "auto",
    elevation: float | tuple[float, float] | None = None,
) -> Fit:
    """Estimate the directions of the sources in a recording.

    Args:
        y: Complex snapshots as sensors × snapshots, a `Covariance`, or a `Recording`.
        array: The geometry. A recording that states its own needs none.
        sources: How many there are. It is estimated if not given, and may come out as zero.
        method: A method's name, or its settings, such as ``NUTS(draws=2000)``.
        sector: The azimuths to search, in degrees. The default is all without aliasing. On an
            array that sees all round, a whole turn such as (0, 360) sets how they are counted.
        model: For a Bayesian method: `Priors`, a `Model`, "grid", "source", a NumPyro function
            ``f(array, y, *, sources, sector)``, or a model file.
        calibration: A `Calibration`, or the file that holds one.
        seed: For the methods that draw random numbers.
        progress: Whether slow methods show a bar. By default they do in a terminal or notebook.
        dc: Whether a constant in the samples is the receiver's offset ("remove") or a signal
            ("keep"). By default the data decides, and the result's explanations say how.
        elevation: A number of degrees if it is known, or the range to estimate it in. The default
            is 0 for a line or an array that is flat in x and y, and otherwise (−90, 90).
    """
    settings = resolve_method(method)
    check_takes_model(settings, model)
    array, calibration = resolve_array(y, array), resolve_calibration(calibration)
    problem, warnings = pose(
        y, array, sources, sector, model, calibration, seed, progress, dc, settings, elevation
    )
    with one_blas_thread():
        fit = run_clear_of_seam(settings, problem)
        if calibration is not None:
            fit = complete(calibration, problem, fit)
    scale, spectrum = problem.data.scale, fit.spectrum
    if spectrum is not None and spectrum.quantity == "power":
        spectrum = spectrum._replace(values=spectrum.values * scale)
    return replace(
        fit,
        array=array,
        powers=None if fit.powers is None else fit.powers * scale,
        noise_variance=None if fit.noise_variance is None else float(fit.noise_variance * scale),
        spectrum=spectrum,
        warnings=[*warnings, *fit.warnings, *result_warnings(problem, fit)],
        explanations=problem.data.explanations | fit.explanations,
        _beam=Beam(problem.data.covariance, scale, problem.response),
    )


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
            "choose refined, dfsmc, svi or nuts."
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
            "--positions."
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
    y: Any,
    array: Array | None,
    sources: int | None = None,
    sector: tuple[float, float] | None = None,
    model: ModelLike | None = None,
    calibration: Calibration | PathLike | None = None,
    seed: int = 0,
    progress: bool | None = False,
    dc: DC = "auto",
    method: Method | None = None,
    elevation: Any = None,
) -> tuple[Problem, list[str]]:
    """Turn the arguments of `estimate` into a problem, and warnings about the data."""
    given = resolve_array(y, array)
    array = as_searched(given, elevation := check_elevation(given, elevation))
    sector, sources = check_sector(array, sector), check_sources(sources, array)
    if method is not None:
        _check_serves(method, array, sources, estimated(elevation) is not None)
    seed = whole_number("The seed", seed, 0, 2**63 - 1)
    resolved, warnings = None, list[str]()
    if model is not None:
        from bayesdoa._model.choice import resolve_model
        from bayesdoa._model.coupling import bare_prior_warnings, check_distances
        from bayesdoa._model.priors import rivals

        resolved = resolve_model(model)
        check_distances(rivals(resolved.priors, "coupling"), array)
        if resolved.priors.elevation is not None and estimated(elevation) is None:
            raise InputError("The prior on elevation needs a range, such as elevation=(0, 90).")
        warnings += bare_prior_warnings(resolved.priors.coupling, array)

    calibration = resolve_calibration(calibration)
    if from_file := isinstance(y, Recording):
        mismatch = [] if calibration is None else reading_warnings(calibration, y)
        y, noted = y._observed()
        warnings += [*noted, *mismatch]
    response = None if calibration is None else checked_response(calibration, given)
    data = condition(y, array, response, dc, _care(method, resolved))
    if not (from_file or isinstance(y, Stream | Covariance)):
        warnings += clipping_warnings(np.asarray(y).reshape(array.sensors, -1))
    problem = Problem(
        array, data, sources, sector, resolved, None, seed, shows(progress), elevation=elevation
    )
    if calibration is not None:
        problem, more = calibrated(problem, calibration, method)
        warnings += more
    return problem, [*warnings, *channel_warnings(problem.data, problem.response)]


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


def check_sources(sources: int | None, array: Array) -> int | None:
    """Refuse a number of sources that the array cannot resolve."""
    if sources is None:
        return None
    sources = whole_number("The number of sources", sources, 0, MAX_SOURCES)
    if sources > (most := most_sources(array)):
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
