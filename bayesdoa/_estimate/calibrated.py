"""Apply a calibration: to the data before a fit, and to the result after it."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from bayesdoa._arrays.angles import directions_frame, joined, nearest_turn
from bayesdoa._arrays.base import Array, shape_of
from bayesdoa._arrays.metres import InMetres, tuned
from bayesdoa._arrays.stored import same_array
from bayesdoa._data.observations import Observations
from bayesdoa._data.recording import Recording
from bayesdoa._inference.problem import Method, Problem
from bayesdoa._results.calibration import Calibration
from bayesdoa._results.fit import Fit
from bayesdoa._results.mixture import density_spectrum
from bayesdoa._util.errors import InputError
from bayesdoa._util.notices import Notice

_NEAR = 10.0  # degrees


def reading_warnings(calibration: Calibration, recording: Recording) -> list[Notice]:
    """Say if a recording is read with the other IQ convention than the calibration's were."""
    if calibration.flipped is None or calibration.flipped == recording._flip:
        return []
    return [
        Notice(
            "flip-mismatch",
            f"The calibration was made {'with' if calibration.flipped else 'without'} --flip, and "
            "this recording is read the other way. From one receiver, read both alike.",
        )
    ]


def checked_response(
    calibration: Calibration, array: Array, band: object = None
) -> NDArray[np.complex128]:
    """Return diag(gains) · coupling, if the calibration is for this array.

    It serves the other bands of a capture too, which are at most a hundredth away in wavelength.
    """
    stated = calibration.array
    if calibration.delays is not None and isinstance(stated, InMetres):  # It serves any frequency.
        stated = (
            InMetres(stated.metres, None, stated.speed) if isinstance(array, InMetres) else stated
        )
    stated = tuned(stated, getattr(array, "frequency", None))
    if not same_array(stated, array, 1e-3 if band is None else 1e-2):
        raise InputError(
            f"The calibration is for {calibration.array}, but the data is from {array}. "
            "Calibrate with the same channels, positions and frequency."
        )
    return calibration._response()


def calibrated(
    problem: Problem, calibration: Calibration, method: Method | None
) -> tuple[Problem, list[Notice]]:
    """Put a calibration into a problem's model, and say if the method cannot use all of it."""
    if problem.bins is not None:
        if calibration.coupling is not None or calibration.noise is not None:
            raise InputError(
                "Coupling and noise levels change with frequency, so a wide band can use only a "
                "calibration of gains and delays. Calibrate on the wide band, or narrow it."
            )
        return replace(problem, response=np.abs(calibration._response()) + 0j), []
    (data, response), doubt = whiten(calibration, problem.data), calibration._uncertainty
    array, warnings = calibration._corrected(problem.array), []
    if array is not problem.array and method is not None and method._needs_uniform_line:
        array = problem.array
        warnings.append(
            Notice(
                "partial-calibration",
                f"{method.name} needs a uniform line, so it uses the calibration's gains and "
                "coupling, but not what varies with direction. Method music uses all of it.",
            )
        )
    if doubt is not None:
        doubt = doubt._replace(elevation=np.deg2rad(shape_of(array).elevation))
    return replace(
        problem,
        array=array,
        data=data,
        response=response,
        known_coupling=calibration.coupling,
        approximate=calibration._approximate,
        reference=calibration.angle,
        uncertainty=doubt,
        surveyed=calibration._surveyed and calibration._surveyed.span(),
    ), warnings


def whiten(
    calibration: Calibration, data: Observations
) -> tuple[Observations, NDArray[np.complex128]]:
    """Whiten the noise, and return the matrix that then multiplies a steering vector.

    The data is not multiplied by the inverse response: that would colour the noise.
    """
    if calibration.noise is None:
        return data, calibration._response()
    weight = np.sqrt(calibration.noise.mean() / calibration.noise)[:, None]
    covariance = weight * data.covariance * weight.T
    power = covariance.diagonal().real.mean()
    samples, head = (None if y is None else weight * y for y in (data.samples, data.head))
    whitened = replace(
        data, covariance=covariance / power, scale=data.scale * power, samples=samples, head=head
    )
    return whitened, weight * calibration._response()


def complete(calibration: Calibration, problem: Problem, fit: Fit) -> Fit:
    """Add the known coupling to a result, and its uncertainty if the model had no place for it."""
    fit = replace(fit, warnings=[*fit.warnings, *_outside_warnings(calibration, problem, fit)])
    if calibration.coupling is not None and fit.coupling is not None:
        fit = replace(fit, coupling=calibration.coupling @ fit.coupling)
        if fit.coupling_kind == "none":
            fit = replace(fit, coupling_kind="calibrated", coupling_weights=None)
    if calibration.direction_error is None or fit.direction_sd is None:
        return fit
    form = problem.model and problem.model.form
    if calibration._uncertainty is not None and fit.method != "dfsmc" and form in (None, "source"):
        return fit
    angles, errors = calibration.direction_error
    added = np.interp(nearest_turn(fit.directions, angles.mean()), angles, errors)
    sd = np.hypot(fit.direction_sd, added)
    draws, mixture = fit._direction_draws, fit._mixture
    if draws is not None:
        draws = fit.directions + (draws - fit.directions) * sd / fit.direction_sd
    if mixture is not None:
        mixture = mixture._replace(scales=np.hypot(mixture.scales, added))
    fit = replace(fit, direction_sd=sd, _direction_draws=draws, _mixture=mixture)
    if fit.spectrum is None or fit.spectrum.quantity != "density":
        return fit
    if draws is None and (marginals := fit._direction_marginals) is not None:
        return replace(fit, spectrum=density_spectrum(fit.sector, fit.directions, marginals))
    density = np.asarray(fit.density(fit.spectrum.angles))
    return replace(fit, spectrum=fit.spectrum._replace(values=density))


def _outside_warnings(calibration: Calibration, problem: Problem, fit: Fit) -> list[Notice]:
    """Name the sources that lie beyond the directions that the calibration was learnt from."""
    if (rows := calibration._surveyed) is None or not fit.directions.size:
        return []
    level = (fit.elevation_range or (0.0,))[0] if fit.elevations is None else fit.elevations
    if np.ptp(rows.directions[:, 1]) == 0:
        outside = problem.unsurveyed(np.deg2rad(fit.directions))
        outside |= np.abs(level - rows.directions[0, 1]) > _NEAR
    else:
        surveyed = directions_frame(np.deg2rad(rows.directions[:2000]), 0)[0]
        own = directions_frame(joined(fit.directions, level), 0)[0]
        nearest = np.sort(surveyed @ surveyed.T, axis=1)[:, -2]
        reach = max(1.5 * np.arccos(nearest.clip(-1, 1)).max(), np.deg2rad(_NEAR))
        outside = (own @ surveyed.T).max(axis=1) < np.cos(reach)
    return [
        Notice(
            "outside-calibration",
            f"The source at {direction:.2f}° is outside the directions that the calibration was "
            "learnt from, so the response there is extrapolated. Add recordings from that side.",
        )
        for direction in fit.directions[outside]
    ]
