"""The faults of real receivers, for simulated recordings."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from bayesdoa._arrays.angles import Complexes
from bayesdoa._util.errors import InputError, finite_number

_RAYS, _HOPS = 100, 37
_DEGREES_PER_DB = 5.5


class _Size(NamedTuple):
    default: float
    least: float
    most: float
    meaning: str


SIZES = {
    "unequal_noise": _Size(3, 0, 60, "dB either way, uniformly, for each channel's noise"),
    "quiet_channel": _Size(20, 0, 100, "dB less noise on channel 0"),
    "correlated_noise": _Size(0.5, -0.99, 0.99, "the correlation of neighbours' noise"),
    "impulsive": _Size(2.2, 0.5, 1000, "the degrees of freedom of Student's t noise"),
    "scattered": _Size(2, 0, 30, "degrees of Gaussian spread in each source's rays"),
    "pattern_errors": _Size(0.1, 0, 1, "each element's relative error towards each source"),
    "gain_errors": _Size(1.5, 0, 30, "dB of error in each channel's gain, with 5.5° a dB"),
    "wandering_gains": _Size(0.7, 0, 30, "the same, drawn anew for each of 37 hops"),
    "burst": _Size(0.005, 0, 1, "the share of the time in which the sources are on"),
    "oversampled": _Size(20, 1, 1e4, "samples for each independent one, after a low-pass filter"),
    "iq_image": _Size(30, 0, 200, "dB by which the I/Q image is weaker"),
    "dc": _Size(0, -100, 100, "dB over the noise of an offset, the same on all channels"),
    "channel_dc": _Size(0, -100, 100, "the same, with a phase for each channel"),
}


def check_faults(faults: Any) -> dict[str, float]:
    """Return each fault's size, from a name, some names, or a mapping of names to sizes."""
    if not isinstance(faults, Mapping):
        names = [faults] if isinstance(faults, str) or not isinstance(faults, Iterable) else faults
        faults = dict.fromkeys(() if faults is None else names)
    sizes = {}
    for name, size in faults.items():
        if name not in SIZES:
            raise InputError(f"There is no fault {name!r}. Choose from {', '.join(SIZES)}.")
        default, least, most, meaning = SIZES[name]
        sizes[name] = default if size is None else finite_number(f"The size of {name}", size)
        if not least <= sizes[name] <= most:
            raise InputError(f"The size of {name} is {meaning}. Give {least:g} to {most:g}.")
    return sizes


def complex_normal(rng: np.random.Generator, *shape: int) -> Complexes:
    """Draw from CN(0, 1)."""
    return np.asarray((rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2))


def arrive(
    respond: Callable[[Any, Any], Complexes],
    angles: Any,
    waves: Complexes,
    faults: dict[str, float],
    rng: np.random.Generator,
) -> Complexes:
    """Return the signal at the channels.

    ``respond`` gives the array's response to azimuths, at the elevations of the sources it indexes.
    """
    vectors, (count, snapshots) = respond(angles, slice(None)), waves.shape
    errors = np.ones(vectors.shape, complex)
    if "pattern_errors" in faults:
        errors += faults["pattern_errors"] * complex_normal(rng, *vectors.shape)
    clean = (errors * vectors) @ waves
    if "scattered" in faults:
        clean *= 0
        for k in range(count):  # The rays fade independently, about the source's own power.
            offsets = rng.standard_normal(_RAYS)
            rays = errors[:, [k]] * respond(
                angles[k] + faults["scattered"] * (offsets - offsets.mean()), k
            )
            size = np.sqrt(np.mean(np.abs(waves[k]) ** 2) / _RAYS)
            clean += size * rays @ complex_normal(rng, _RAYS, snapshots)
    for name, hops in (("gain_errors", 1), ("wandering_gains", _HOPS)):
        if name in faults:
            db, phase = faults[name] * rng.standard_normal((2, len(clean), hops))
            gains = 10 ** (db / 20) * np.exp(1j * np.deg2rad(_DEGREES_PER_DB * phase))
            clean *= gains[:, np.arange(snapshots) * hops // snapshots]
    return clean


def receive(
    clean: Complexes, noise_variance: float, faults: dict[str, float], rng: np.random.Generator
) -> Complexes:
    """Add the noise, and all that the receiver does to signal and noise alike."""
    sensors, snapshots = clean.shape
    noise, size = complex_normal(rng, sensors, snapshots), np.sqrt(noise_variance)
    if "correlated_noise" in faults:
        lag = np.abs(np.subtract.outer(np.arange(sensors), np.arange(sensors)))
        noise = np.linalg.cholesky(faults["correlated_noise"] ** lag) @ noise
    if "unequal_noise" in faults:
        noise *= 10 ** (faults["unequal_noise"] * rng.uniform(-1, 1, (sensors, 1)) / 20)
    if "quiet_channel" in faults:
        noise[0] *= 10 ** (-faults["quiet_channel"] / 20)
    if "impulsive" in faults:
        noise /= np.sqrt(rng.chisquare(faults["impulsive"], snapshots) / faults["impulsive"])
    if "burst" in faults:
        length = max(round(faults["burst"] * snapshots), 1)
        since = np.arange(snapshots) - rng.integers(snapshots - length + 1)
        clean = clean * ((since >= 0) & (since < length))
    y = clean + size * noise
    if "oversampled" in faults:
        # One pole, run round the record so that it has no transient, at unchanged power.
        pole = np.sqrt((faults["oversampled"] - 1) / (faults["oversampled"] + 1))
        gain = 1 / (1 - pole * np.exp(-2j * np.pi * np.fft.fftfreq(snapshots)))
        y = np.fft.ifft(np.fft.fft(y) * gain / np.sqrt(np.mean(np.abs(gain) ** 2)))
    if "iq_image" in faults:
        y = y + 10 ** (-faults["iq_image"] / 20) * y.conj()
    if "dc" in faults:
        y = y + size * 10 ** (faults["dc"] / 20) * np.exp(0.25j * np.pi)
    if "channel_dc" in faults:
        y = y + size * 10 ** (faults["channel_dc"] / 20) * np.exp(
            2j * np.pi * rng.random((sensors, 1))
        )
    return y
