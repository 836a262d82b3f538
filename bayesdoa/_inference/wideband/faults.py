"""The faults that are weighed across a wide band: their odds and sizes, and what each does."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np

from bayesdoa._arrays.angles import Floats
from bayesdoa._arrays.base import Array, shape_of
from bayesdoa._arrays.lags import lags_of
from bayesdoa._data.bins import Bins
from bayesdoa._inference.problem import Problem
from bayesdoa._inference.sizes import Sizes, gaussian_prior, unknown_size
from bayesdoa._model.built_in import as_complex, prior_of, site_values
from bayesdoa._model.coupling import Impedance, Toeplitz, lag_form
from bayesdoa._model.gains import Gains
from bayesdoa._model.noise import UnequalNoise
from bayesdoa._model.priors import SLOTS
from bayesdoa._model.wavefronts import (
    Receiver,
    SharedNoise,
    Wavefronts,
    coupling_across,
    fault_shapes,
    radius,
    wavefronts,
)
from bayesdoa._util.findings import Finding

GEOMETRY_ODDS = 1.0  # of each fault of the wavefronts
GAIN_ODDS = 0.3  # of errors in the channels' gains
COUPLING_ODDS = 0.1  # of all the kinds of coupling together
NOISE_ODDS = 0.3  # of each fault of the noise
_LEVELS_DB = 10.0  # the width of the prior on unequal noise
_MOST_UNKNOWNS = 128  # A fault with more would take too long to weigh.


@dataclass(frozen=True, eq=False)
class Fault:
    """A part of a hypothesis. A hypothesis has at most one for each site."""

    site: str
    prior: Callable[[int], Sizes] = field(repr=False)
    coupling: Any = None  # the model's part, if it is one


# These have no unknowns that the fitter moves. The kernel of steady signals fits them.
_NOTHING = gaussian_prior(lambda _: (np.zeros(0), 1), NOISE_ODDS)
NOISE_FAULTS = (Fault("shared_noise", _NOTHING), Fault("noise_levels", _NOTHING))


@lru_cache(maxsize=16)
def usual_faults(array: Array, is_sound: bool) -> tuple[Fault, ...]:
    """Return them, with the delays first. Lengths scale with the array's radius."""
    n, size = array.sensors, radius(array)

    def geometry(site: str, least: float, typical: float, most: float) -> Fault:
        def ones(sources: int) -> Floats:
            return np.ones(math.prod(fault_shapes(n, sources)[site]))

        return Fault(site, unknown_size(ones, least, typical, most, GEOMETRY_ODDS))

    shapes = np.array([[1, 2]] if is_sound else [[1, 6.6], [1, 20]])  # in dB and degrees
    faults = [
        geometry("delay_errors", 0.005 * size, 0.12 * size, 0.7 * size),
        geometry("position_errors", 0.002 * size, 0.04 * size, 0.3 * size),
        geometry("nearness", 0.005, 0.1, 0.7),
        Fault("gains", unknown_size(lambda _: np.tile(shapes, n), 0.01, 1.0, 4.0, GAIN_ODDS)),
    ]
    if is_sound and shape_of(array).line is None:  # To a line, another speed is another angle.
        faults.append(geometry("log_speed", 0.003, 0.01, 0.05))
    if not is_sound:
        bands = dict.fromkeys(Toeplitz(lags_of(array).within(steps)) for steps in (1, 4))
        couplings = [*bands, Impedance(-1), Impedance(1)]
        faults += [_coupling(array, each, COUPLING_ODDS / len(couplings)) for each in couplings]
    return (faults[0], *(each for each in faults[1:] if each.prior(1).mean.size <= _MOST_UNKNOWNS))


def _coupling(array: Array, part: Any, odds: float) -> Fault:
    terms = prior_of(part, array)
    return Fault("coupling", gaussian_prior(lambda _: (terms.mean, terms.sd), odds), part)


def responses_with(problem: Problem, angles: Floats, values: Mapping[Fault, Floats]) -> Any:
    """Return the sources' responses under some faults, as bins × channels × sources."""
    array, bins = problem.array, problem.bins
    assert bins is not None
    sites = _geometry(array, len(angles), values)
    receiver = Receiver(delays=sites.get("delay_errors"), response=problem.response)
    for fault, x in values.items():
        if fault.site == "gains":
            receiver = receiver._replace(gains=Gains()._effect(array, x))
        elif fault.coupling is not None:
            receiver = receiver._replace(coupling=coupling_matrices(array, bins.scales, fault, x))
    return receiver.heard(wavefronts(array, bins.scales, angles, sites), bins.scales, bins.channels)


def coupling_matrices(array: Array, scales: Floats, fault: Fault, x: Floats) -> Any:
    terms = _lag_basis(array, fault) @ as_complex(x)
    return coupling_across(array, scales, terms, fault.coupling)


@lru_cache(maxsize=16)
def _lag_basis(array: Array, fault: Fault) -> Any:
    return lag_form(fault.coupling, array).basis


def _geometry(array: Array, sources: int, values: Mapping[Fault, Floats]) -> dict[str, Floats]:
    shapes = fault_shapes(array.sensors, sources)
    return {f.site: x.reshape(shapes[f.site]) for f, x in values.items() if f.site in shapes}


def as_sites(array: Array, sources: int, values: Mapping[Fault, Floats]) -> dict[str, Floats]:
    """Return the values of the faults' NumPyro sites."""
    sites = _geometry(array, sources, values)
    for fault, x in values.items():
        if fault.site == "gains":
            sites["gains"] = x.reshape(-1, 2)
        elif fault.coupling is not None:
            sites |= site_values(fault.coupling, array, sources, x)
    return sites


def as_parts(sds: Mapping[Fault, Floats]) -> dict[str, Any]:
    """Return the model's part for each slot, given the faults' prior standard deviations."""
    parts = {name: slot.plain for name, slot in SLOTS.items()} | {"source": Wavefronts()}
    for fault, sd in sds.items():
        if fault in NOISE_FAULTS:
            levels = UnequalNoise(_LEVELS_DB) if NOISE_FAULTS[1] in sds else None
            parts["noise"] = SharedNoise(levels) if NOISE_FAULTS[0] in sds else levels
        elif fault.coupling is not None:
            parts["coupling"] = fault.coupling
        elif fault.site == "gains":
            parts["gains"] = Gains(*sd[:2])
        else:
            parts["source"] = replace(parts["source"], **{fault.site: float(sd[0])})
    return parts


def finding(array: Array, bins: Bins, site: str, x: Floats) -> Finding:
    """Say what a fault amounts to. Coupling has a line of its own in a result."""
    wavelength = bins.speed / bins.frequency

    def of_geometry(text: str, value: float = 0.0) -> Finding:
        return Finding(site.replace("_", "-"), "geometry", text, {"value": value})

    match site:
        case "delay_errors":
            text = "the channels' delays differ by about {value:.2g} s"
            return of_geometry(text, np.ptp(x) / bins.frequency)
        case "position_errors":
            text = "the sensors are out of place, or out of step, by up to about {value:.2g} m"
            return of_geometry(text, np.abs(x).max() * wavelength)
        case "log_speed":
            text = "the waves' speed is about {value:.4g} m/s"
            return of_geometry(text, bins.speed * math.exp(x[0]))
        case "nearness" if x.max() > 0:
            text = "a source is only about {value:.2g} m away"
            return of_geometry(text, radius(array) * wavelength / x.max())
        case "nearness":
            return of_geometry("the wavefronts are curved")
        case "gains":
            return Gains()._findings({site: x.reshape(-1, 2)})[0]
        case "noise_levels":
            return UnequalNoise()._findings({site: x})[0]
    return Finding("shared-noise", "noise", "the channels share some noise")
