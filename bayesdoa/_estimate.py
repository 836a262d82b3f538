"""`estimate`: check the input once, run a method, and say what the user should know."""

from __future__ import annotations

import sys
from dataclasses import replace
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesdoa._array import ULA
from bayesdoa._calibration import Calibration
from bayesdoa._channels import channel_warnings, clipping_warnings
from bayesdoa._errors import MAX_SOURCES, InputError, whole_number
from bayesdoa._files import PathLike
from bayesdoa._fit import Fit
from bayesdoa._methods import METHODS
from bayesdoa._observations import observe
from bayesdoa._problem import Method, Problem
from bayesdoa._recording import Recording
from bayesdoa._threads import one_blas_thread

if TYPE_CHECKING:
    from bayesdoa._model.priors import Model, Priors


def estimate(
    y: Any,
    array: ULA | None = None,
    *,
    sources: int | None = None,
    method: str | Method = "refined",
    sector: tuple[float, float] | None = None,
    model: Model | Priors | PathLike | None = None,
    calibration: Calibration | PathLike | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Fit:
    """Estimate the directions of the sources in a recording.

    Args:
        y: Complex snapshots as sensors × snapshots, a `Covariance`, or a `Recording`.
        array: The geometry. A recording that states its own needs none.
        sources: How many there are. It is estimated if not given, and may come out as zero.
        method: A method's name, or its settings, such as ``NUTS(draws=2000)``.
        sector: The angles to search, in degrees. The default is all without aliasing.
        model: For a Bayesian method: `Priors`, a `Model`, "grid", "source", or a model file.
        calibration: A `Calibration`, or the file that holds one.
        seed: For the methods that draw random numbers.
        progress: Whether slow methods show a bar. By default they do in a terminal or notebook.
    """
    settings = resolve_method(method)
    check_takes_model(settings, model)
    calibration = resolve_calibration(calibration)
    problem, warnings = pose(y, array, sources, sector, model, calibration, seed, progress)
    with one_blas_thread():
        fit = settings._run(problem)
        if calibration is not None:
            fit = calibration._complete(fit)
    scale, spectrum = problem.data.scale, fit.spectrum
    if spectrum is not None and spectrum.quantity == "power":
        spectrum = spectrum._replace(values=spectrum.values * scale)
    return replace(
        fit,
        powers=None if fit.powers is None else fit.powers * scale,
        noise_variance=None if fit.noise_variance is None else float(fit.noise_variance * scale),
        spectrum=spectrum,
        warnings=[*warnings, *fit.warnings, *_geometry_warnings(fit)],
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
    model: Model | Priors | PathLike | None = None,
    calibration: Calibration | PathLike | None = None,
    seed: int = 0,
    progress: bool | None = False,
) -> tuple[Problem, list[str]]:
    """Turn the arguments of `estimate` into a problem, and warnings about the data."""
    array = resolve_array(y, array)
    sector = array._sector(sector)
    sources = check_sources(sources, array)
    seed = whole_number("The seed", seed, 0, 2**63 - 1)
    resolved = None
    if model is not None:
        from bayesdoa._model.files import resolve_model

        resolved = resolve_model(model)

    calibration = resolve_calibration(calibration)
    warnings: list[str] = []
    if from_file := isinstance(y, Recording):
        mismatch = [] if calibration is None else calibration._reading_warnings(y)
        y, warnings = y._observed()
        warnings += mismatch
    data, response, known, reference = observe(y, array.sensors), None, None, None
    if data.samples is not None and not from_file:
        warnings += clipping_warnings(data.samples)
    if calibration is not None:
        data, response = calibration._apply(data, array)
        known, reference = calibration.coupling, calibration.angle
    warnings = [*warnings, *channel_warnings(data, response)]
    problem = Problem(
        array, data, sources, sector, resolved, response, seed, shows(progress), known, reference
    )
    return problem, warnings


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


def _geometry_warnings(fit: Fit) -> list[str]:
    low, high = fit.sector
    sds = np.zeros_like(fit.directions) if fit.direction_sd is None else fit.direction_sd
    margin = min(fit.array._beamwidth(), 0.1)  # degrees: about a sixtieth of a beam
    warnings = []
    for direction, sd in zip(fit.directions, sds, strict=True):
        if min(direction - low, high - direction) <= max(margin, min(2 * sd, 2.0)):
            endfire = abs(direction) > 85
            fix = "A line array sees poorly along its axis." if endfire else "Widen the sector."
            warnings.append(
                f"The source at {direction:.2f}° is at the edge of the sector, {low:.4g}° to "
                f"{high:.4g}°, and may lie beyond it. {fix}"
            )
        if fit.array.spacing > 0.5 and (aliases := fit.array._aliases(direction)).size:
            listed = ", ".join(f"{alias:.2f}°" for alias in aliases[:8])
            warnings.append(
                f"The spacing exceeds half a wavelength, so the source at {direction:.2f}° cannot "
                f"be told from its alias at {listed}{' and others' * (len(aliases) > 8)}."
            )
    return warnings
