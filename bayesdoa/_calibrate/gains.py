"""Channel gains, phases and noise levels from one source at a known angle."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from bayesdoa._arrays.base import Array
from bayesdoa._data.eigen import NOISE_FLOOR, Eigen
from bayesdoa._data.observations import Observations
from bayesdoa._util.errors import InputError

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]


def measure_gains(
    data: Observations, array: Array, angle: float
) -> tuple[Complexes, Floats | None, list[str]]:
    """Return the gains, the relative noise variances if they differ, and warnings."""
    power = data.covariance.diagonal().real
    if (dead := np.flatnonzero(power < 1e-8)).size:
        raise InputError(
            f"Sensor {dead[0]} has no signal, so it has no gain to measure. Repair it, or leave "
            "it out with --channels."
        )
    noise = _noise_levels(data)
    weight = np.ones(array.sensors) if noise is None else noise**-0.5
    whitened = weight[:, None] * data.covariance * weight
    eigen = Eigen.of(whitened / whitened.diagonal().real.mean(), data.snapshots)
    values, rank = eigen.values, eigen.rank
    if not rank:
        raise InputError(
            "No source stands above the noise in the calibration recording. Record a stronger "
            "one, or for longer."
        )
    gains = eigen.vectors[:, 0] / weight / array.steering(angle)[:, 0]
    gains *= gains[0].conj() / np.abs(gains[0]) / np.sqrt(np.mean(np.abs(gains) ** 2))

    warnings = []
    if rank > 1 and values[1] > 0.01 * values[0]:
        warnings.append(
            f"The recording holds a second signal, {10 * np.log10(values[0] / values[1]):.0f} dB "
            "below the first, which biases the gains. Record the calibration source alone."
        )
    # The phase of one element of a sample eigenvector has this standard deviation, in radians.
    rest = values[1:].mean()
    error = np.sqrt(array.sensors * rest * values[0] / (2 * data.snapshots)) / (values[0] - rest)
    if np.rad2deg(error) > 2:
        warnings.append(
            f"The phases are uncertain by about {np.rad2deg(error):.0f}°. Record a stronger "
            "source, or for longer."
        )
    return gains, noise, warnings


def _noise_levels(data: Observations) -> Floats | None:
    """Return each channel's share of noise, or None where equal shares fit as well.

    Noise may come after the gain or before it, so it is measured. Of equal levels, levels that
    follow the gains, and free levels, the simplest that the data allows is kept.
    """
    covariance, sensors = data.covariance, len(data.covariance)
    if sensors < 3 or data.snapshots < 2 * sensors:
        return None
    levels = np.ones(sensors)
    for _ in range(8):
        weight = levels**-0.5
        whitened = weight[:, None] * covariance * weight
        source = np.linalg.eigh(whitened)[1][:, -1]
        off_source = np.eye(sensors) - np.outer(source, source.conj())
        leak = np.abs(off_source) ** 2
        seen = (off_source @ whitened @ off_source).diagonal().real
        if seen @ levels < sensors * NOISE_FLOOR:
            return None
        levels = (
            levels * np.clip(np.linalg.lstsq(leak, seen)[0] / seen.mean(), 0.1, 10) * seen.mean()
        )

    def penalised(model: Floats, unknowns: int) -> float:
        weight = model**-0.5
        rest = np.linalg.eigvalsh(weight[:, None] * covariance * weight)
        cost = np.log(model).sum() + np.log(rest[-1]) + (sensors - 1) * np.log(rest[:-1].mean())
        return data.snapshots * cost + unknowns * np.log(data.snapshots) / 2

    options = [(np.ones(sensors), -1), (np.abs(source) ** 2 / weight**2, 0), (levels, sensors - 1)]
    best = min(options, key=lambda option: penalised(*option))[0]
    return None if np.all(best == 1) else best / best.mean()
