"""How a wave reaches the channels across a wide band, with the faults that only such a band shows.

These functions serve NumPy and JAX alike, so the fitter and the NumPyro models share them.
Lengths are in wavelengths at the frequency that the array is tuned to.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Complex
from numpy.typing import ArrayLike

from bayesdoa._arrays.angles import namespace
from bayesdoa._arrays.base import Array, checked_angles, shape_of
from bayesdoa._arrays.lags import lags_of, toeplitz
from bayesdoa._model.noise import Noise, UnequalNoise
from bayesdoa._model.sites import sample
from bayesdoa._model.source import Source
from bayesdoa._util.deferred import dist


@dataclass(frozen=True)
class Wavefronts(Source):
    """Point sources, and the standard deviation of each fault that is present."""

    delay_errors: float | None = None  # of each channel, as a length of path
    position_errors: float | None = None
    log_speed: float | None = None  # of the true speed over the stated one
    nearness: float | None = None  # of each source: the array's radius over its range

    kind: ClassVar[str] = "point"

    def sample(self, array: Array, directions: Any, elevations: Any = None) -> Any:
        raise NotImplementedError("It is for a wide band, where `sample_faults` serves.")

    def sample_faults(self, sensors: int, sources: int) -> dict[str, Any]:
        """Draw a site for each fault that is present."""
        plates = {"delay_errors": "sensor", "position_errors": "sensor", "nearness": "source"}
        return {
            site: sample(site, dist.Normal(0.0, sd), shape, plates.get(site))
            for site, shape in fault_shapes(sensors, sources).items()
            if (sd := getattr(self, site)) is not None
        }


@dataclass(frozen=True)
class SharedNoise(Noise):
    """Each channel's own noise, beside some that is the same in all, as a power supply adds."""

    levels: UnequalNoise | None = None

    kind: ClassVar[str] = "shared"

    def sample(self, array: Array) -> Any:
        return 1.0 if self.levels is None else self.levels.sample(array)


class AcrossBand(Array):
    """The array as a user's function gets it on a wide band."""

    def __init__(self, array: Array, scales: Any) -> None:
        self._array, self._scales = array, scales
        self._positions, self.sensors = array.positions, array.sensors

    def steering(self, directions: ArrayLike, elevations: ArrayLike | None = None) -> Any:
        """Return frequencies × sensors × directions, with phases from the middle of the array."""
        return wavefronts(self._array, self._scales, checked_angles(directions, elevations), {})


def fault_shapes(sensors: int, sources: int) -> dict[str, tuple[int, ...]]:
    return {
        "delay_errors": (sensors,),
        "position_errors": (sensors, 3),
        "log_speed": (),
        "nearness": (sources,),
    }


@lru_cache(maxsize=16)
def radius(array: Array) -> float:
    """Return the root-mean-square distance of the sensors from their middle."""
    return float(np.sqrt(array.positions.var(axis=0).sum()))


def wavefronts(
    array: Array, scales: Any, angles: Any, faults: Mapping[str, Any]
) -> Complex[Any, "bins sensors sources"]:
    """Return the waves at the sensors, at these multiples of the array's frequency."""
    xp = namespace([angles, scales, *faults.values()])
    around, up = angles.T if angles.ndim == 2 else (angles, np.deg2rad(shape_of(array).elevation))
    towards = [xp.cos(up) * xp.cos(around), xp.cos(up) * xp.sin(around), xp.sin(up) + 0 * around]
    places = array.positions - array.positions.mean(axis=0) + faults.get("position_errors", 0.0)
    leads, sizes = places @ xp.asarray(towards), 1.0
    if "nearness" in faults:
        # This is the range less the distance to a sensor, in a form that holds at any range.
        curvature = faults["nearness"] / radius(array)
        leads = 2 * leads - curvature * (places**2).sum(axis=1)[:, None]
        stretch = xp.sqrt(xp.maximum(1 - curvature * leads, 0.01))  # the distance over the range
        leads, sizes = leads / (1 + stretch), 1 / stretch
    leads = leads * xp.exp(-faults.get("log_speed", 0.0))
    return sizes * xp.exp(2j * np.pi * scales[:, None, None] * leads)


def coupling_across(array: Array, scales: Any, terms: Any, coupling: Any) -> Any:
    """Return a built-in coupling in each bin. A lag's term is a wave that crosses that distance."""
    xp, sign = namespace([scales, terms]), getattr(coupling, "sign", -1)
    crossings = (scales[:, None] - 1) * lags_of(array).distances[: len(terms)]
    core = toeplitz(array, terms * xp.exp(sign * 2j * np.pi * crossings))
    return xp.linalg.inv(core) if coupling._inverse else core


class Receiver(NamedTuple):
    """What lies between the waves and the data, in order. None changes nothing."""

    coupling: Any = None  # one matrix, or one for each bin
    gains: Any = None
    delays: Any = None
    response: Any = None  # a calibration's: one matrix, or one for each bin

    def heard(self, waves: Any, scales: Any, channels: Any) -> Any:
        """Return the responses of some channels, at unit mean power."""
        if self.coupling is not None:
            waves = self.coupling @ waves
        if self.gains is not None:
            waves = self.gains[:, None] * waves
        if self.delays is not None:
            turns = scales[:, None] * self.delays
            waves = namespace(turns).exp(-2j * np.pi * turns)[..., None] * waves
        waves = (waves if self.response is None else self.response @ waves)[:, channels]
        return waves / (waves.real**2 + waves.imag**2).mean(axis=1, keepdims=True) ** 0.5
