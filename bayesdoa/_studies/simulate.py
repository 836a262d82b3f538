"""Simulated recordings: Y = C A S + noise."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from importlib.resources import files
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bayesdoa._arrays.angles import Complexes, Sector, nearest_turn
from bayesdoa._arrays.base import Array, shape_of
from bayesdoa._arrays.lags import lags_of, toeplitz
from bayesdoa._arrays.line import ULA
from bayesdoa._arrays.measured import Measured
from bayesdoa._arrays.ring import UCA
from bayesdoa._arrays.sectors import check_directions, check_sector
from bayesdoa._studies.receivers import arrive, check_faults, complex_normal, receive
from bayesdoa._util.errors import (
    InputError,
    finite_number,
    positive_number,
    whole_number,
)

PAPER_DIRECTIONS = (-8.268, 18.128, 30.428)
PAPER_SECTOR = (-60.0, 60.0)
PAPER_LAGS = 4
# The dipole arrays that are not uniform lines, with the least degrees between two sources on each.
_SHAPES = {"ring5_d033": 60, "ring5_d045": 60, "ring8_d040": 40, "nested6_d040": 20, "scatter7": 40}
DIPOLE_ARRAYS = ("n20_d050", "n12_d030", "n8_d050", "n8_d035", "n5_d040", *_SHAPES)
_MAX_SAMPLES = 2**28

Seed = int | np.random.Generator | np.random.SeedSequence


@dataclass(frozen=True, eq=False, repr=False)
class Scene:
    """A simulated recording ``y``, and the truth behind it."""

    y: Complexes  # sensors × snapshots
    array: Array
    directions: NDArray[np.float64]  # degrees, ascending
    sector: Sector
    coupling: Complexes | None  # None where the response was measured
    source_covariance: Complexes  # E[s sᴴ], in the order of `directions`
    noise_variance: float
    elevations: NDArray[np.float64] | None = None  # degrees, if they were given

    def __repr__(self) -> str:
        directions = ", ".join(f"{angle:g}°" for angle in self.directions) or "none"
        return f"Scene({self.array}, {self.y.shape[1]} snapshots, sources: {directions})"


def simulate(
    array: Array,
    directions: ArrayLike,
    *,
    snapshots: int = 100,
    snr_db: float = 20.0,
    coupling_db: float | None = None,
    coupling: ArrayLike | None = None,
    response: tuple[ArrayLike, ArrayLike] | None = None,
    signals: Literal["gaussian", "paper"] = "gaussian",
    correlation: complex | ArrayLike = 0.0,
    powers: ArrayLike | None = None,
    sector: Sector | None = None,
    seed: Seed = 0,
    faults: str | Iterable[str] | Mapping[str, float | None] | None = None,
    elevations: ArrayLike | None = None,
) -> Scene:
    """Simulate far-field narrowband sources. There is no coupling unless one form is given.

    Args:
        array: The geometry.
        directions: Azimuths in degrees. With none, the recording is noise of unit variance.
        snapshots: How many samples each sensor takes.
        snr_db: The mean of ``|C A S|²`` over the noise variance. ``math.inf`` adds no noise.
        coupling_db: Draw Toeplitz coupling of this strength by the law of Chen et al. (2018).
        coupling: A given sensors × sensors matrix.
        response: A measured table, as (angles in degrees, sensors × angles). It is interpolated.
        signals: "gaussian" is CN(0, 1). "paper" adds the mean j√2, as Chen et al. do.
        correlation: One coefficient for every pair of sources, or their correlation matrix.
        powers: A factor on each source's power.
        sector: Kept in the scene, for the estimator. The default is all without aliasing.
        seed: A number, or a NumPy generator.
        faults: Those of a real receiver, by name or as a dict of names and sizes, such as
            ``{"unequal_noise": 3, "dc": 0}``. The SNR is that without a burst, DC or an image.
        elevations: Degrees: one for each source, or one for all. The default is 0.
    """
    rng, sizes = _generator(seed), check_faults(faults)
    snapshots = whole_number("The number of snapshots", snapshots, 1, _MAX_SAMPLES // array.sensors)
    sector = check_sector(array, sector)
    angles, heights = check_directions(array, directions, elevations, sector)
    if heights is not None and response is not None:
        raise InputError("A response table has azimuths alone. Leave the elevations out.")
    if snr_db != math.inf and abs(finite_number("The SNR", snr_db)) > 300:
        raise InputError(f"An SNR of {snr_db:g} dB is past ±300. Use inf for no noise.")
    if sum(form is not None for form in (coupling_db, coupling, response)) > 1:
        raise InputError("Give only one of coupling_db, coupling and response.")

    matrix = _coupling(array, coupling_db, coupling, rng) if response is None else None

    def respond(at: NDArray[np.float64], sources: Any) -> Complexes:
        if response is not None:
            return _interpolate(array, response, at)
        return matrix @ array.steering(at, None if heights is None else heights[sources])

    waves, covariance = _signals(len(angles), snapshots, signals, correlation, powers, rng)
    if "scattered" in sizes and np.count_nonzero(covariance) > len(angles):
        raise InputError('Scattered rays fade independently. Use signals="gaussian", uncorrelated.')
    clean = arrive(respond, angles, waves, sizes, rng)
    noise = float(np.mean(np.abs(clean) ** 2) / 10 ** (snr_db / 10)) if angles.size else 1.0
    y = receive(clean, noise, sizes, rng)
    order = np.argsort(angles)
    covariance = covariance[np.ix_(order, order)]
    heights = None if heights is None else heights[order]
    return Scene(y, array, angles[order], sector, matrix, covariance, noise, heights)


def paper_scene(*, seed: Seed = 0, sensors: int = 20, **changes: Any) -> Scene:
    """Draw the scene of Chen et al. (2018). Any argument of `simulate` changes it."""
    return simulate(ULA(sensors, 0.5), seed=seed, **paper_settings(changes))


def paper_settings(changes: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments of `simulate` for the paper's scene, with these changes."""
    settings: dict[str, Any] = {
        "directions": PAPER_DIRECTIONS,
        "sector": PAPER_SECTOR,
        "signals": "paper",
    }
    if not {"coupling", "response"} & changes.keys():
        settings["coupling_db"] = -8.0
    return settings | changes


def dipole_scene(
    name: str = "n8_d050", *, seed: Seed = 0, sources: int | None = None, **changes: Any
) -> Scene:
    """Draw a scene on a full-wave dipole array. Any argument of `simulate` changes it.

    The uniform lines are named by their sensors and spacing: n20_d050, n12_d030, n8_d050, n8_d035
    and n5_d040. Their sources are within ±55°, and at least a beamwidth apart. The other shapes
    are ring5_d033, ring5_d045, ring8_d040, nested6_d040 and scatter7. By default there are three
    ``sources`` on more than ten sensors, and two otherwise.
    """
    if name not in DIPOLE_ARRAYS:
        raise InputError(f"There is no dipole array {name!r}. Choose from {DIPOLE_ARRAYS}.")
    with (files("bayesdoa") / "data" / f"{name}.npz").open("rb") as file, np.load(file) as table:
        angles, values, array = table["angles_deg"], table["response"], _dipole_array(name, table)
    rng, is_line = _generator(seed), name not in _SHAPES
    if sources is not None and "directions" in changes:
        raise InputError("Give either the directions or the number of sources to draw.")
    count = 2 + (array.sensors > 10) if sources is None else whole_number("sources", sources, 1, 3)
    while "directions" not in changes:
        drawn = np.sort(rng.choice(angles[np.abs(angles) <= 55] if is_line else angles, count))
        if is_line:
            gaps, least = np.diff(np.sin(np.deg2rad(drawn))), shape_of(array).beamwidth
        else:
            gaps, least = np.diff(drawn, append=drawn[0] + 360), _SHAPES[name]
        if np.all(gaps >= least):
            changes["directions"] = drawn
    if is_line:
        changes.setdefault("sector", (-65.0, 65.0))
    return simulate(array, response=(angles, values), seed=rng, **changes)


def built_in_scene(changes: dict[str, Any], seed: Seed) -> Scene:
    """Draw the paper's scene, or one on a dipole array, with the changes that a sweep takes."""
    settings = dict(changes)
    if (gap := settings.pop("separation", None)) is not None:
        given = np.atleast_1d(settings.get("directions", PAPER_DIRECTIONS[:2]))
        steps = np.arange(max(len(given), 2)) * positive_number("The separation", gap)
        settings["directions"] = given[0] + steps
    of_array = {"sensors", "spacing", "ring"}
    for name, fixes in (
        ("dipoles", {"array", "coupling_db", "coupling", "response"}),
        ("array", set()),
    ):
        if name in settings and (fixed := (of_array | fixes) & settings.keys()):
            what = "A dipole array" if name == "dipoles" else "The array"
            raise InputError(f"{what} fixes {min(fixed)}. Leave out one of the two.")
    try:
        if "dipoles" in settings:
            return dipole_scene(settings.pop("dipoles"), seed=seed, **settings)
        uniform = UCA if settings.pop("ring", False) else ULA
        size = settings.pop("sensors", 20), settings.pop("spacing", 0.5)
        if not isinstance(array := settings.pop("array", None) or uniform(*size), ULA):
            settings.setdefault("sector", None)
        return simulate(array, seed=seed, **paper_settings(settings))
    except TypeError as error:
        raise InputError(f"The scene takes the arguments of bd.simulate: {error}") from None


def _dipole_array(name: str, table: Any) -> Array:
    if name not in _SHAPES:
        return ULA(len(table["response"]), float(table["spacing"]))
    if name.startswith("ring"):
        return UCA(len(table["response"]), int(name[-3:]) / 100)
    return Array(table["positions"])


def _generator(seed: Seed) -> np.random.Generator:
    if not isinstance(seed, np.random.Generator | np.random.SeedSequence):
        seed = whole_number("The seed", seed, 0)
    return np.random.default_rng(seed)


def _coupling(
    array: Array, strength_db: float | None, given: ArrayLike | None, rng: np.random.Generator
) -> Complexes:
    n = array.sensors
    if strength_db is not None:
        if finite_number("The coupling in dB", strength_db) > 0:
            raise InputError(f"The coupling is {strength_db:g} dB. Give 0 or less, such as -8.")
        if isinstance(array, Measured):
            raise InputError("A measured array's table holds its coupling. Leave coupling_db out.")
        lag = lags_of(array).steps[: lags_of(array).within(PAPER_LAGS)]
        size = (1 + rng.uniform(-0.05, 0.05, len(lag))) * 10 ** (strength_db * (1 + lag / 2) / 20)
        return toeplitz(array, size * np.exp(2j * np.pi * rng.random(len(lag))))
    matrix = np.asarray(np.eye(n) if given is None else given, dtype=complex)
    if matrix.shape != (n, n) or not np.isfinite(matrix).all():
        raise InputError(
            f"The coupling must be a finite {n} × {n} matrix, not of shape {matrix.shape}. For a "
            "strength in decibels, pass coupling_db."
        )
    return matrix


def _interpolate(
    array: Array, response: tuple[ArrayLike, ArrayLike], directions: NDArray[np.float64]
) -> Complexes:
    from scipy.interpolate import CubicSpline

    angles, values = np.asarray(response[0], dtype=float), np.asarray(response[1], dtype=complex)
    if angles.ndim != 1 or angles.size < 2 or values.shape != (array.sensors, angles.size):
        raise InputError(
            f"The response must be (angles, values), with values of shape ({array.sensors}, "
            f"number of angles). The shapes given are {angles.shape} and {values.shape}."
        )
    if not (np.all(np.diff(angles) > 0) and np.isfinite(values).all()):
        raise InputError("The response's angles must ascend, and its values must be finite.")
    if 0 < angles[0] + 360 - angles[-1] <= 1.5 * np.diff(angles).max():  # It goes all round.
        angles, values = np.append(angles, angles[0] + 360), np.hstack([values, values[:, :1]])
    directions = nearest_turn(directions, (angles[0] + angles[-1]) / 2)
    if np.any((directions < angles[0]) | (directions > angles[-1])):
        raise InputError(
            f"The response covers {angles[0]:g}° to {angles[-1]:g}°. Keep the directions within it."
        )
    # What is left after the ideal phase is divided out varies slowly with angle.
    deviation = CubicSpline(angles, values / array.steering(angles), axis=1)
    return deviation(directions) * array.steering(directions)


def _signals(
    count: int,
    snapshots: int,
    law: str,
    correlation: complex | ArrayLike,
    powers: ArrayLike | None,
    rng: np.random.Generator,
) -> tuple[Complexes, Complexes]:
    """Return the sources' waveforms, and their second moment."""
    if law not in ("gaussian", "paper"):
        raise InputError(f'The signals must be "gaussian" or "paper", not {law!r}.')
    matrix = np.asarray(correlation, dtype=complex)
    if matrix.ndim == 0:
        upper = np.triu(np.full((count, count), matrix), 1)
        matrix = np.eye(count) + upper + upper.conj().T
    valid = matrix.shape == (count, count) and np.allclose(matrix, matrix.conj().T)
    if not (
        valid and np.allclose(matrix.diagonal(), 1) and all(np.linalg.eigvalsh(matrix) > -1e-9)
    ):
        raise InputError(
            f"The correlation must be a coefficient, or a {count} × {count} matrix, that gives a "
            "positive semi-definite Hermitian matrix with a unit diagonal."
        )
    gain = np.ones(count) if powers is None else np.asarray(powers, dtype=float)
    if gain.shape != (count,) or not np.all((gain > 0) & np.isfinite(gain)):
        raise InputError(f"The powers must be {count} positive numbers, one for each direction.")
    values, vectors = np.linalg.eigh(matrix)
    root = (vectors * np.sqrt(np.where(values > 1e-12, values, 0))) @ vectors.conj().T
    mean = 1j * math.sqrt(2) if law == "paper" else 0
    amplitude = np.sqrt(gain)[:, None]
    waves = amplitude * (mean + root @ complex_normal(rng, count, snapshots))
    return waves, np.asarray(amplitude * (matrix + abs(mean) ** 2) * amplitude.T, complex)
