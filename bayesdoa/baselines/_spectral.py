"""The methods that scan a spectrum for its peaks."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from bayesdoa._arrays.angles import Complexes, Floats, as_sites, in_order, is_whole_turn
from bayesdoa._arrays.base import shape_of, steering_at
from bayesdoa._arrays.lags import toeplitz_changes
from bayesdoa._arrays.line import ULA
from bayesdoa._arrays.peaks import energy
from bayesdoa._arrays.scan import Scan, along, distinct, scan, summits
from bayesdoa._arrays.sectors import grid_cells
from bayesdoa._data.eigen import Eigen
from bayesdoa._inference.problem import Problem
from bayesdoa._results.fit import Spectrum
from bayesdoa._util.errors import (
    MAX_CELLS,
    InputError,
    finite_number,
    positive_number,
    whole_number,
)
from bayesdoa.baselines._base import Baseline

Curve = Callable[[Floats], Floats]  # of angles in radians

TINY = 1e-24


@dataclass(frozen=True, kw_only=True)
class SpectrumScan(Baseline):
    """A method that takes the highest peaks of a curve."""

    step: float | None = None

    _quantity: ClassVar[str] = "pseudo-spectrum"
    _points_per_beam: ClassVar[int] = 60
    _estimates_elevation: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.step is not None:
            positive_number("The step", self.step)

    @abstractmethod
    def _curve(self, problem: Problem, eigen: Eigen, sources: int) -> Curve: ...

    def _locate(self, problem: Problem, eigen: Eigen, sources: int) -> dict[str, Any]:
        points, curve = self._points(problem), self._curve(problem, eigen, sources)
        angles = points.angles
        values = np.concatenate([curve(p) for p in np.array_split(angles, 1 + len(angles) // 2048)])
        # A sharp peak can fall between two points, so spare ones are refined before the choice.
        peaks = points.peaks(values, sources if self.step else 2 * sources)
        if self.step is None:
            peaks, heights = summits(curve, peaks, points.step, problem.sector, problem.sky)
            peaks = distinct(problem.array, peaks[np.argsort(-heights)], 0.01)[:sources]
        peaks = in_order(peaks)
        sites = {name: np.round(each, 11) for name, each in as_sites(peaks).items()}
        fields: dict[str, Any] = {
            "directions": sites["direction"],
            "elevations": sites.get("elevation"),
        }
        if problem.sky is None:
            angles, index = np.unique(np.append(angles, peaks), return_index=True)
            values = np.append(values, curve(peaks))[index]
            fields["spectrum"] = Spectrum(np.rad2deg(angles).round(11), values, self._quantity)
        if problem.bins is not None:
            return fields
        if self._quantity == "power":
            return fields | {"powers": curve(peaks)}
        return fields | {"noise_variance": eigen.mean_noise(min(sources, len(eigen.values) - 1))}

    def _points(self, problem: Problem) -> Scan:
        array, (low, high) = problem.array, problem.sector
        if problem.sky is not None:
            if self.step is not None:
                raise InputError("A step is for a scan in azimuth alone. Leave it out.")
            return scan(array, problem.sector, problem.sky, per_beam=24)
        if self.step is None:
            beams = np.deg2rad(high - low) / min(shape_of(array).beamwidth, 1)
            count = int(np.clip(self._points_per_beam * beams, 200, MAX_CELLS))
            degrees = np.linspace(low, high, count, endpoint=not is_whole_turn(problem.sector))
        else:
            degrees = grid_cells(array, problem.sector, self.step).cells
        return along(array, np.deg2rad(degrees), problem.sector)


@dataclass(frozen=True, kw_only=True)
class Bartlett(SpectrumScan):
    """The delay-and-sum beamformer, aᴴRa / ‖a‖⁴. ``step`` is as in `MUSIC`."""

    name: ClassVar[str] = "bartlett"
    _quantity: ClassVar[str] = "power"

    def _curve(self, problem: Problem, eigen: Eigen, sources: int) -> Curve:
        seen = _projection(problem, eigen.vectors * np.sqrt(eigen.values))
        return lambda angles: (parts := seen(angles))[0] / parts[1] ** 2


@dataclass(frozen=True, kw_only=True)
class Capon(SpectrumScan):
    """The minimum-variance beamformer, 1 / aᴴ(R + δI)⁻¹a (Capon 1969).

    Args:
        step: As in `MUSIC`.
        loading: δ, as a share of the mean power. The default is none, unless there are fewer
            snapshots than sensors: then it is the smallest eigenvalue that they determine.
    """

    loading: float | None = None

    name: ClassVar[str] = "capon"
    _quantity: ClassVar[str] = "power"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.loading is not None and finite_number("The loading", self.loading) < 0:
            raise InputError(f"The loading must be 0 or more, not {self.loading:g}.")

    def _curve(self, problem: Problem, eigen: Eigen, sources: int) -> Curve:
        loading, snapshots = self.loading, problem.data.snapshots
        if loading is None:
            loading = eigen.values[snapshots - 1] if snapshots < problem.array.sensors else 0.0
        seen = _projection(problem, eigen.vectors / np.sqrt(eigen.values + loading + 1e-12))
        return lambda angles: 1 / seen(angles)[0]


@dataclass(frozen=True, kw_only=True)
class MUSIC(SpectrumScan):
    """The peaks of ‖a‖² / ‖Eₙᴴa‖² (Schmidt 1986).

    Args:
        step: Keep to a grid of this many degrees. The default finds each peak's true top.
    """

    name: ClassVar[str] = "music"
    _needs_full_rank: ClassVar[bool] = True

    def _curve(self, problem: Problem, eigen: Eigen, sources: int) -> Curve:
        seen = _projection(problem, eigen.vectors[:, sources:])
        return lambda angles: (parts := seen(angles))[1] / (parts[0] + TINY)


@dataclass(frozen=True, kw_only=True)
class SmoothedMUSIC(SpectrumScan):
    """MUSIC after forward-backward smoothing, for coherent sources (Pillai and Kwon 1989).

    Args:
        step: As in `MUSIC`.
        subarray: Its length in sensors. The default is two thirds of the array.
    """

    subarray: int | None = None

    name: ClassVar[str] = "smoothed-music"
    _needs_uniform_line: ClassVar[bool] = True

    def _curve(self, problem: Problem, eigen: Eigen, sources: int) -> Curve:
        n = problem.array.sensors
        length = max(round(2 * n / 3), sources + 1, 2)
        if self.subarray is not None:
            length = whole_number("The subarray's length", self.subarray, max(sources + 1, 2), n)
        # The noise comes out first, because undoing a calibration would colour it.
        excess = eigen.values - (0 if problem.response is None else eigen.mean_noise(sources))
        vectors = problem.before_response(eigen.vectors)
        signal = (vectors * excess) @ vectors.conj().T
        forward = np.sum([signal[i : i + length, i : i + length] for i in range(n - length + 1)], 0)
        noise = np.linalg.eigh(forward + forward[::-1, ::-1].conj())[1][:, : length - sources]
        assert isinstance(problem.array, ULA)
        part = ULA(length, problem.array.spacing)
        return lambda at: length / (energy(noise.conj().T @ steering_at(part, at)[0]) + TINY)


@dataclass(frozen=True, kw_only=True)
class RARE(SpectrumScan):
    """Rank reduction, which allows for Toeplitz coupling: the peaks of 1/λ_min(QᴴEₙEₙᴴQ).

    Here C a(θ) = Q(θ) c, and Q is made orthonormal.

    Args:
        step: As in `MUSIC`.
        lags: How many lags couple. The default is 4, or as many as a small array allows.
    """

    lags: int | None = None

    name: ClassVar[str] = "rare"
    _needs_uniform_line: ClassVar[bool] = True
    _needs_full_rank: ClassVar[bool] = True
    _points_per_beam: ClassVar[int] = 20

    def _curve(self, problem: Problem, eigen: Eigen, sources: int) -> Curve:
        array = problem.array
        # With more lags than this, the coupling could imitate a source at any angle.
        most = (array.sensors - sources - 1) // 2
        if most < 1:
            raise InputError(
                f"rare needs {sources + 3} sensors for {sources} source(s). Use music."
            )
        lags = min(4, most) if self.lags is None else whole_number("lags", self.lags, 1, most)
        signal = eigen.vectors[:, : max(sources, 1)].conj().T

        def curve(angles: Floats) -> Floats:
            steering = steering_at(array, angles)[0]
            columns = np.concatenate([steering[None], toeplitz_changes(array, steering, lags)]).T
            columns = problem.through_response(columns)
            inside = signal @ np.linalg.qr(columns)[0]
            largest = np.linalg.eigvalsh(inside @ inside.conj().mT)[:, -1]
            return 1 / np.maximum(1 - largest, 1e-15)

        return curve


def _projection(problem: Problem, onto: Complexes) -> Callable[[Floats], tuple[Floats, Floats]]:
    """Return a function that gives ‖ontoᴴ a‖² and ‖a‖², for the array's response a."""

    def seen(angles: Floats) -> tuple[Floats, Floats]:
        vectors = problem.responses(angles)
        return energy(onto.conj().T @ vectors), energy(vectors)

    return seen
