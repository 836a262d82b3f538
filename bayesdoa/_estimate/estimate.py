"""`estimate`: check the input once, run a method, and say what the user should know."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from bayesdoa._arrays.base import Array
from bayesdoa._data.constant import DC
from bayesdoa._data.recording import Recording
from bayesdoa._estimate.bands import select, with_rate
from bayesdoa._estimate.calibrated import complete, reading_warnings
from bayesdoa._estimate.checks import result_warnings
from bayesdoa._estimate.posing import (
    check_takes_model,
    pose,
    resolve_array,
    resolve_calibration,
    resolve_method,
)
from bayesdoa._estimate.seam import run_clear_of_seam
from bayesdoa._inference.problem import Method
from bayesdoa._results.beam import Beam
from bayesdoa._results.calibration import Calibration
from bayesdoa._results.fit import Fit
from bayesdoa._util.files import PathLike
from bayesdoa._util.threads import one_blas_thread

if TYPE_CHECKING:
    from bayesdoa._model.choice import ModelLike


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
    band: tuple[float, float] | None = None,
    sample_rate: float | None = None,
) -> Fit:
    """Estimate the directions of the sources in a recording.

    Args:
        y: Complex snapshots as sensors × snapshots, a `Covariance`, `Spectra` or a `Recording`.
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
        band: The frequencies to use, in Hz: from the centre for I/Q samples, and otherwise the
            waves' own. By default that is all of a radio capture, and what the array can use of
            audio.
        sample_rate: In Hz, for samples in memory. With it they may be real, as of sound.
    """
    settings = resolve_method(method)
    check_takes_model(settings, model)
    y, calibration = with_rate(y, sample_rate), resolve_calibration(calibration)
    chosen = select(y, resolve_array(y, array), band)
    options = (sources, sector, model, calibration, seed, progress, dc, settings, elevation)
    problem, warnings = pose(chosen, *options)
    if calibration is not None and isinstance(y, Recording):
        warnings += reading_warnings(calibration, y)
    with one_blas_thread():
        fit = run_clear_of_seam(settings, problem)
        if chosen.has_onsets and sources is None and not fit.directions.size:
            words = {"onsets": "no source stands out at the onsets, so all moments count alike"}
            chosen = replace(chosen, has_onsets=False, words=chosen.words | words)
            fit = run_clear_of_seam(settings, problem := pose(chosen, *options)[0])
        if calibration is not None:
            fit = complete(calibration, problem, fit)
    scale, spectrum = problem.data.scale, fit.spectrum
    if spectrum is not None and spectrum.quantity == "power":
        spectrum = spectrum._replace(values=spectrum.values * scale)
    return replace(
        fit,
        array=chosen.array,
        band=chosen.band,
        powers=None if fit.powers is None else fit.powers * scale,
        noise_variance=None if fit.noise_variance is None else float(fit.noise_variance * scale),
        spectrum=spectrum,
        warnings=[*warnings, *fit.warnings, *result_warnings(problem, fit)],
        explanations=chosen.words | problem.data.explanations | fit.explanations,
        _beam=None if problem.bins else Beam(problem.data.covariance, scale, problem.response),
    )
