"""`estimate`: check the input once, run a method, and say what the user should know."""

from __future__ import annotations

import sys
from dataclasses import replace
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesdoa._arrays.calibration import Calibration
from bayesdoa._arrays.line import ULA
from bayesdoa._arrays.sectors import check_sector
from bayesdoa._data.channels import channel_warnings, clipping_warnings
from bayesdoa._data.conditioning import Care, condition
from bayesdoa._data.constant import DC
from bayesdoa._data.moments import Stream
from bayesdoa._data.observations import Covariance
from bayesdoa._data.recording import Recording
from bayesdoa._estimate.calibrated import checked_response, complete, reading_warnings, whiten
from bayesdoa._estimate.checks import result_warnings
from bayesdoa._estimate.methods import METHODS
from bayesdoa._inference.problem import Method, Problem
from bayesdoa._results.beam import Beam
from bayesdoa._results.fit import Fit
from bayesdoa._util.errors import MAX_SOURCES, InputError, whole_number
from bayesdoa._util.files import PathLike
from bayesdoa._util.threads import one_blas_thread

if TYPE_CHECKING:
    from bayesdoa._model.choice import Model, ModelLike


def estimate(
    y: Any,
    array: ULA | None = None,
    *,
    sources: int | None = None,
    method: str | Method = "refined",
    sector: tuple[float, float] | None = None,
    model: ModelLike | None = None,
    calibration: Calibration | PathLike | None = None,
    seed: int = 0,
    progress: bool | None = None,
    dc: DC = "auto",
) -> Fit:
    """Estimate the directions of the sources in a recording.

    Args:
        y: Complex snapshots as sensors × snapshots, a `Covariance`, or a `Recording`.
        array: The geometry. A recording that states its own needs none.
        sources: How many there are. It is estimated if not given, and may come out as zero.
        method: A method's name, or its settings, such as ``NUTS(draws=2000)``.
        sector: The angles to search, in degrees. The default is all without aliasing.
        model: For a Bayesian method: `Priors`, a `Model`, "grid", "source", a NumPyro function
            ``f(array, y, *, sources, sector)``, or a model file.
        calibration: A `Calibration`, or the file that holds one.
        seed: For the methods that draw random numbers.
        progress: Whether slow methods show a bar. By default they do in a terminal or notebook.
        dc: Whether a constant in the samples is the receiver's offset ("remove") or a signal
            ("keep"). By default the data decides, and the result's explanations say how.
    """
    settings = resolve_method(method)
    check_takes_model(settings, model)
    calibration = resolve_calibration(calibration)
    problem, warnings = pose(
        y, array, sources, sector, model, calibration, seed, progress, dc, settings
    )
    with one_blas_thread():
        fit = settings._run(problem)
        if calibration is not None:
            fit = complete(calibration, fit)
    scale, spectrum = problem.data.scale, fit.spectrum
    if spectrum is not None and spectrum.quantity == "power":
        spectrum = spectrum._replace(values=spectrum.values * scale)
    return replace(
        fit,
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


def resolve_array(y: Any, array: ULA | None) -> ULA:
    """Return the geometry, from the caller or from a recording. They must not disagree."""
    stated = y.array if isinstance(y, Recording) else None
    if array is None:
        array = stated
    if not isinstance(array, ULA):
        raise InputError(
            "The array's geometry is needed. Pass bd.ULA(sensors, spacing), or --spacing, with "
            "the spacing in wavelengths."
        )
    if stated is not None and not np.isclose(stated.spacing, array.spacing, rtol=1e-3):
        raise InputError(
            f"The recording has a spacing of {stated.spacing:g} wavelengths, but the array has "
            f"{array.spacing:g}. Leave the array out, or correct one of them."
        )
    return array


def resolve_calibration(calibration: Calibration | PathLike | None) -> Calibration | None:
    """Return the calibration, read from its file if need be."""
    if calibration is None or isinstance(calibration, Calibration):
        return calibration
    return Calibration.load(calibration)


def pose(
    y: Any,
    array: ULA | None,
    sources: int | None = None,
    sector: tuple[float, float] | None = None,
    model: ModelLike | None = None,
    calibration: Calibration | PathLike | None = None,
    seed: int = 0,
    progress: bool | None = False,
    dc: DC = "auto",
    method: Method | None = None,
) -> tuple[Problem, list[str]]:
    """Turn the arguments of `estimate` into a problem, and warnings about the data."""
    array = resolve_array(y, array)
    sector = check_sector(array, sector)
    sources = check_sources(sources, array)
    seed = whole_number("The seed", seed, 0, 2**63 - 1)
    resolved, warnings = None, list[str]()
    if model is not None:
        from bayesdoa._model.choice import resolve_model
        from bayesdoa._model.coupling import bare_prior_warnings

        resolved = resolve_model(model)
        warnings += bare_prior_warnings(resolved.priors.coupling, array)

    calibration = resolve_calibration(calibration)
    if from_file := isinstance(y, Recording):
        mismatch = [] if calibration is None else reading_warnings(calibration, y)
        y, noted = y._observed()
        warnings += [*noted, *mismatch]
    response = None if calibration is None else checked_response(calibration, array)
    data, known, reference = condition(y, array, response, dc, _care(method, resolved)), None, None
    if not (from_file or isinstance(y, Stream | Covariance)):
        warnings += clipping_warnings(np.asarray(y).reshape(array.sensors, -1))
    if calibration is not None:
        data, response = whiten(calibration, data)
        known, reference = calibration.coupling, calibration.angle
    warnings = [*warnings, *channel_warnings(data, response)]
    problem = Problem(
        array, data, sources, sector, resolved, response, seed, shows(progress), known, reference
    )
    return problem, warnings


def _care(method: Method | None, model: Model | None) -> Care:
    """Decide how far to adapt the samples. A baseline or an exact posterior takes them plain."""
    if (method is not None and not method._takes_model) or (model is not None and model.misfit):
        return "none"
    return "measure" if model is not None and callable(model.form) else "mend"


def check_sources(sources: int | None, array: ULA) -> int | None:
    """Refuse a number of sources that the array cannot resolve."""
    if sources is None:
        return None
    sources = whole_number("The number of sources", sources, 0, MAX_SOURCES)
    if sources >= array.sensors:
        raise InputError(
            f"{sources} sources are too many for {array.sensors} sensors. Ask for at most "
            f"{array.sensors - 1}, or leave the number out to have it estimated."
        )
    return sources


def shows(progress: bool | None) -> bool:
    """Decide on a progress bar: by default, only where a person is watching."""
    if progress is None:
        return sys.stderr.isatty() or "ipykernel" in sys.modules
    return progress
