"""Apply a calibration: to the data before a fit, and to the result after it."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from bayesdoa._arrays.angles import nearest_turn
from bayesdoa._arrays.base import Array
from bayesdoa._arrays.calibration import Calibration
from bayesdoa._arrays.stored import same_array
from bayesdoa._data.observations import Observations
from bayesdoa._data.recording import Recording
from bayesdoa._results.fit import Fit
from bayesdoa._util.errors import InputError


def reading_warnings(calibration: Calibration, recording: Recording) -> list[str]:
    """Say if a recording is read with the other IQ convention than the calibration's were."""
    if calibration.flipped is None or calibration.flipped == recording._flip:
        return []
    return [
        f"The calibration was made {'with' if calibration.flipped else 'without'} --flip, and this "
        "recording is read the other way. From one receiver, read both alike."
    ]


def checked_response(calibration: Calibration, array: Array) -> NDArray[np.complex128]:
    """Return diag(gains) · coupling, if the calibration is for this array."""
    if not same_array(calibration.array, array):
        raise InputError(
            f"The calibration is for {calibration.array}, but the data is from {array}. "
            "Calibrate with the same channels, positions and frequency."
        )
    return calibration._response()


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
    samples = None if data.samples is None else weight * data.samples
    whitened = replace(
        data, covariance=covariance / power, scale=data.scale * power, samples=samples
    )
    return whitened, weight * calibration._response()


def complete(calibration: Calibration, fit: Fit) -> Fit:
    """Add the known coupling to a result, and its uncertainty to the intervals."""
    if calibration.coupling is not None and fit.coupling is not None:
        fit = replace(fit, coupling=calibration.coupling @ fit.coupling)
        if fit.coupling_kind == "none":
            fit = replace(fit, coupling_kind="calibrated", coupling_weights=None)
    if calibration.direction_error is None or fit.direction_sd is None:
        return fit
    angles, errors = calibration.direction_error
    added = np.interp(nearest_turn(fit.directions, angles.mean()), angles, errors)
    sd = np.hypot(fit.direction_sd, added)
    draws = fit._direction_draws
    if draws is not None:
        draws = fit.directions + (draws - fit.directions) * sd / fit.direction_sd
    fit = replace(fit, direction_sd=sd, _direction_draws=draws)
    if fit.spectrum is None or fit.spectrum.quantity != "density":
        return fit
    density = np.asarray(fit.density(fit.spectrum.angles))
    return replace(fit, spectrum=fit.spectrum._replace(values=density))
