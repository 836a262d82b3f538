"""The options of an estimate, and the steps from data to a `Fit` that they govern."""

from __future__ import annotations

from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesdoa._arrays.base import Array
from bayesdoa._arrays.corrections import Corrected
from bayesdoa._data.constant import DC, check_dc
from bayesdoa._data.observations import Covariance
from bayesdoa._data.recording import Recording
from bayesdoa._estimate.bands import Selection, select, with_rate
from bayesdoa._estimate.calibrated import complete, reading_warnings
from bayesdoa._estimate.checks import result_warnings
from bayesdoa._estimate.posing import (
    check_takes_model,
    holds_little,
    pose,
    resolve_array,
    resolve_calibration,
    resolve_method,
)
from bayesdoa._estimate.seam import counted_as_asked, turned
from bayesdoa._inference.problem import Method, Problem
from bayesdoa._results.beam import Beam
from bayesdoa._results.calibration import Calibration
from bayesdoa._results.fit import Fit
from bayesdoa._util.findings import explanations
from bayesdoa._util.notices import Notice
from bayesdoa._util.threads import one_blas_thread

if TYPE_CHECKING:
    from bayesdoa._model.choice import Model


@dataclass(frozen=True)
class Request:
    """The arguments of `estimate` besides the data and the array, with any files read."""

    method: Method
    model: Model | None
    calibration: Calibration | None
    sources: int | None = None
    sector: tuple[float, float] | None = None
    seed: int = 0
    progress: bool | None = False
    dc: DC = "auto"
    elevation: Any = None
    band: tuple[float, float] | None = None
    sample_rate: float | None = None

    @staticmethod
    def of(method: Any, model: Any = None, calibration: Any = None, **options: Any) -> Request:
        """Resolve what many fits can share."""
        check_takes_model(settings := resolve_method(method), model)
        if model is not None:
            from bayesdoa._model.choice import resolve_model

            model = resolve_model(model)
        request = Request(settings, model, resolve_calibration(calibration), **options)
        check_dc(request.dc)
        return request

    def check(self, array: Array) -> None:
        """Raise now what every narrowband fit on this array would raise."""
        replace(self, dc="auto")._problem(Selection(Covariance(np.eye(array.sensors), 1), array))

    def estimate(self, y: Any, array: Array | None) -> Fit:
        """Take all the steps, for one recording."""
        return self.run(self.select(y, array))

    def select(self, y: Any, array: Array | None) -> Selection:
        """Settle the geometry, and take the band."""
        y = with_rate(y, self.sample_rate)
        chosen = select(y, resolve_array(y, array), self.band)
        if self.calibration is None or not isinstance(y, Recording):
            return chosen
        return replace(chosen, warnings=chosen.warnings + reading_warnings(self.calibration, y))

    def run(self, chosen: Selection) -> Fit:
        """Check the data against the options, reduce it, and run the method."""
        with one_blas_thread() if holds_little(chosen) else nullcontext():
            problem, warnings = self._problem(chosen)
        with one_blas_thread():
            problem = turned(problem)
            fit = counted_as_asked(self.method, problem, self.method._run(problem))
            return self._finish(chosen, problem, fit, warnings)

    def _finish(self, chosen: Selection, problem: Problem, fit: Fit, warnings: list[Notice]) -> Fit:
        """Put a method's result in the user's terms."""
        if self.calibration is not None:
            fit = complete(self.calibration, problem, fit)
        scale, spectrum, noise = problem.data.scale, fit.spectrum, fit.noise_variance
        if spectrum is not None and spectrum.quantity == "power":
            spectrum = spectrum._replace(values=spectrum.values * scale)
        remainder = problem.array._remainder if isinstance(problem.array, Corrected) else None
        beam = Beam(problem.data.covariance, scale, problem.response, remainder)
        return replace(
            fit,
            array=chosen.array,
            band=chosen.band,
            powers=None if fit.powers is None else fit.powers * scale,
            noise_variance=None if noise is None else float(noise * scale),
            spectrum=spectrum,
            warnings=[*warnings, *fit.warnings, *result_warnings(problem, fit)],
            explanations=explanations(chosen.findings + problem.data.findings) | fit.explanations,
            _beam=None if problem.bins else beam,
        )

    def _problem(self, chosen: Selection) -> tuple[Problem, list[Notice]]:
        known = self.sources, self.sector, self.model, self.calibration
        return pose(chosen, *known, self.seed, self.progress, self.dc, self.method, self.elevation)
