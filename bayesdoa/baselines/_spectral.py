"""The methods that scan a spectrum for its peaks."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from bayesdoa._arrays.line import ULA, toeplitz_changes
from bayesdoa._arrays.peaks import energy, highest_peaks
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
from bayesdoa.baselines._base import Baseline, Complexes, Floats

Curve = Callable[[Floats], Floats]

_TINY = 1e-24


@dataclass(frozen=True, kw_only=True)
class _Scan(Baseline):
    step: float | None = None

    _quantity: ClassVar[str] = "pseudo-spectrum"
    _points_per_beam: ClassVar[int] = 60

    def __post_init__(self) -> None:
        if self.step is not None:
            positive_number("The step", self.step)

    @abstractmethod
    def _curve(self, problem: Problem, eigen: Eigen, sources: int) -> Curve: ...

    def _locate(self, problem: Problem, eigen: Eigen, sources: int) -> dict[str, Any]:
        (low, high), curve = problem.sector, self._curve(problem, eigen, sources)
        if self.step is None:
            beams = np.deg2rad(high - low) / problem.array.beamwidth
            points = int(np.clip(self._points_per_beam * beams, 200, MAX_CELLS))
            angles = np.linspace(low, high, points)
        else:
            angles = grid_cells(problem.array, problem.sector, self.step)[0]
        values = np.concatenate([curve(p) for p in np.array_split(angles, 1 + len(angles) // 2048)])
        # A sharp peak can fall between two points, so spare ones are refined before the choice.
        peaks = angles[highest_peaks(values, sources if self.step else 2 * sources)]
        if self.step is None and peaks.size:
            for reach in (angles[1] - angles[0]) / 5.0 ** np.arange(6):
                near = np.clip(peaks[:, None] + reach * np.linspace(-1, 1, 11), low, high)
                heights = curve(near.ravel()).reshape(near.shape)
                peaks = near[np.arange(len(near)), heights.argmax(axis=1)]
            chosen = np.argsort(-heights.max(axis=1))[:sources]
            peaks, order = peaks[chosen], np.argsort(np.append(angles, peaks[chosen]))
            angles = np.append(angles, peaks)[order]
            values = np.append(values, heights.max(axis=1)[chosen])[order]
        fields = {"directions": peaks, "spectrum": Spectrum(angles, values, self._quantity)}
        if self._quantity == "power":
            return fields | {"powers": curve(np.sort(peaks))}
        return fields | {"noise_variance": eigen.mean_noise(sources)}


@dataclass(frozen=True, kw_only=True)
class Bartlett(_Scan):
    """The delay-and-sum beamformer, aᴴRa / ‖a‖⁴. ``step`` is as in `MUSIC`."""

    name: ClassVar[str] = "bartlett"
    _quantity: ClassVar[str] = "power"

    def _curve(self, problem: Problem, eigen: Eigen, sources: int) -> Curve:
        seen = _projection(problem, eigen.vectors * np.sqrt(eigen.values))
        return lambda angles: (parts := seen(angles))[0] / parts[1] ** 2


@dataclass(frozen=True, kw_only=True)
class Capon(_Scan):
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
class MUSIC(_Scan):
    """The peaks of ‖a‖² / ‖Eₙᴴa‖² (Schmidt 1986).

    Args:
        step: Keep to a grid of this many degrees. The default finds each peak's true top.
    """

    name: ClassVar[str] = "music"
    _needs_full_rank: ClassVar[bool] = True

    def _curve(self, problem: Problem, eigen: Eigen, sources: int) -> Curve:
        seen = _projection(problem, eigen.vectors[:, sources:])
        return lambda angles: (parts := seen(angles))[1] / (parts[0] + _TINY)


@dataclass(frozen=True, kw_only=True)
class SmoothedMUSIC(_Scan):
    """MUSIC after forward-backward smoothing, for coherent sources (Pillai and Kwon 1989).

    Args:
        step: As in `MUSIC`.
        subarray: Its length in sensors. The default is two thirds of the array.
    """

    subarray: int | None = None

    name: ClassVar[str] = "smoothed-music"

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
        part = ULA(length, problem.array.spacing)
        return lambda at: length / (energy(noise.conj().T @ part.steering(at)) + _TINY)


@dataclass(frozen=True, kw_only=True)
class RARE(_Scan):
    """Rank reduction, which allows for Toeplitz coupling: the peaks of 1/λ_min(QᴴEₙEₙᴴQ).

    Here C a(θ) = Q(θ) c, and Q is made orthonormal.

    Args:
        step: As in `MUSIC`.
        lags: How many lags couple. The default is 4, or as many as a small array allows.
    """

    lags: int | None = None

    name: ClassVar[str] = "rare"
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
            steering = array.steering(angles)
            columns = np.concatenate([steering[None], toeplitz_changes(array, steering, lags)]).T
            columns = problem.through_response(columns)
            inside = signal @ np.linalg.qr(columns)[0]
            largest = np.linalg.eigvalsh(inside @ inside.conj().mT)[:, -1]
            return 1 / np.maximum(1 - largest, 1e-15)

        return curve


def _projection(problem: Problem, onto: Complexes) -> Callable[[Floats], tuple[Floats, Floats]]:
    """Return a function that gives ‖ontoᴴ a‖² and ‖a‖², for the array's response a."""

    def seen(angles: Floats) -> tuple[Floats, Floats]:
        vectors = problem.through_response(problem.array.steering(angles))
        return energy(onto.conj().T @ vectors), energy(vectors)

    return seen
