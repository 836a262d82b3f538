"""Channel gains, phases and noise levels from one source at a known angle, or a splitter."""

from __future__ import annotations

import numpy as np

from bayesdoa._arrays.angles import Floats
from bayesdoa._arrays.base import Array
from bayesdoa._arrays.corrections import Uncertainty
from bayesdoa._data.eigen import NOISE_FLOOR, Eigen
from bayesdoa._data.observations import Observations
from bayesdoa._results.calibration import Calibration
from bayesdoa._util.errors import InputError
from bayesdoa._util.notices import Notice

_MOST_SENSORS = 12  # With more, the errors average out, and would slow every fit.


def measure_gains(data: Observations, array: Array, angle: float | None) -> Calibration:
    """Return the gains and their uncertainty, and the relative noise variances if they differ.

    With no angle, the source reached all channels alike, by cable.
    """
    power = data.covariance.diagonal().real
    if (dead := np.flatnonzero(power < 1e-8)).size:
        raise InputError(
            f"Sensor {dead[0]} has no signal, so it has no gain to measure. Repair it, or leave "
            "it out with --channels."
        )
    noise = noise_levels([data])
    weight = np.ones(array.sensors) if noise is None else noise**-0.5
    whitened = weight[:, None] * data.covariance * weight
    eigen = Eigen.of(whitened / whitened.diagonal().real.mean(), data.snapshots)
    values, rank = eigen.values, eigen.rank
    if not rank:
        raise InputError(
            "No source stands above the noise in the calibration recording. Record a stronger "
            "one, or for longer."
        )
    gains = eigen.vectors[:, 0] / weight / (1 if angle is None else array.steering(angle)[:, 0])
    gains *= gains[0].conj() / np.abs(gains[0]) / np.sqrt(np.mean(np.abs(gains) ** 2))

    warnings = []
    if rank > 1 and values[1] > 0.01 * values[0]:
        warnings.append(
            Notice(
                "more-signals",
                f"The recording holds a second signal, {10 * np.log10(values[0] / values[1]):.0f} "
                "dB below the first, which biases the gains. Record the calibration source alone.",
            )
        )
    # The phase of one element of a sample eigenvector has this standard deviation, in radians.
    rest = values[1:].mean()
    error = np.sqrt(array.sensors * rest * values[0] / (2 * data.snapshots)) / (values[0] - rest)
    if np.rad2deg(error) > 2:
        warnings.append(
            Notice(
                "weak-calibration",
                f"The phases are uncertain by about {np.rad2deg(error):.0f}°. Record a stronger "
                "source, or for longer.",
            )
        )
    # The same error is in each level, in nepers. It is alike in every direction.
    root = error * np.stack([np.eye(n := array.sensors, 2 * n), np.eye(n, 2 * n, n)], axis=-1)
    doubt = (
        Uncertainty(np.eye(1, 3), 1.0, root[None]) if n <= _MOST_SENSORS and error > 1e-6 else None
    )
    return Calibration(
        array, gains, None, noise, angle=angle, warnings=warnings, _uncertainty=doubt
    )


def noise_levels(frames: list[Observations]) -> Floats | None:
    """Return each channel's share of noise, or None where equal shares fit as well.

    Noise may come after the gain or before it, so it is measured, on frames of one source. Of
    equal levels, levels that follow the gains, and free levels, the simplest that fits is kept.
    """
    sensors = len(frames[0].covariance)
    frames = [each for each in frames if each.snapshots >= 2 * sensors]
    frames = [
        each for each in frames if each.eigen.values[1] < 0.1 * each.eigen.values[0]
    ] or frames[: len(frames) == 1]
    if sensors < 3 or not frames:
        return None
    covariances = np.array([each.covariance for each in frames[:200]])
    snapshots, levels = np.array([each.snapshots for each in frames[:200]]), np.ones(sensors)
    for _ in range(8):
        weight = levels**-0.5
        whitened = weight[:, None] * covariances * weight
        source = np.linalg.eigh(whitened)[1][..., -1:]
        off_source = np.eye(sensors) - source @ source.conj().mT
        seen = np.diagonal(off_source @ whitened @ off_source, 0, 1, 2).real
        if (seen @ levels).min() < sensors * NOISE_FLOOR:
            return None
        leak, seen = (
            (np.abs(off_source) ** 2).mean(axis=0),
            (seen / seen.mean(1, keepdims=True)).mean(0),
        )
        levels = levels * np.clip(np.linalg.lstsq(leak, seen)[0], 0.1, 10)
        levels /= levels.mean()

    def penalised(model: Floats, unknowns: int) -> float:
        weight = model**-0.5
        rest = np.linalg.eigvalsh(weight[:, None] * covariances * weight)
        cost = (
            np.log(model).sum() + np.log(rest[:, -1]) + (sensors - 1) * np.log(rest[:, :-1].mean(1))
        )
        return snapshots @ cost + unknowns * np.log(snapshots.sum()) / 2

    heard = (np.abs(source[..., 0]) ** 2).mean(axis=0) / weight**2
    options = [(np.ones(sensors), -1), (heard, 0), (levels, sensors - 1)]
    best = min(options, key=lambda option: penalised(*option))[0]
    return None if np.all(best == 1) else best / best.mean()
