"""The classical methods for wideband data, which add up a spectrum over frequency."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from bayesdoa._arrays.angles import Complexes, Floats
from bayesdoa._arrays.base import steering_across
from bayesdoa._data.bins import Weighting
from bayesdoa._data.eigen import Eigen
from bayesdoa._inference.problem import Problem
from bayesdoa._results.fit import Fit
from bayesdoa._util.errors import InputError
from bayesdoa.baselines._spectral import TINY, Curve, SpectrumScan


@dataclass(frozen=True, kw_only=True)
class _OverBins(SpectrumScan):
    _needs_bins: ClassVar[bool] = True
    _points_per_beam: ClassVar[int] = 20

    def _run(self, problem: Problem) -> Fit:
        if problem.sources is None:
            raise InputError(
                f"{self.name} cannot count sources. Give their number, or use refined."
            )
        return super()._run(problem)


@dataclass(frozen=True, kw_only=True)
class SRPPHAT(_OverBins):
    """Steered response power with the phase transform (DiBiase 2000). ``step`` is as in `MUSIC`."""

    name: ClassVar[str] = "srp-phat"
    _weighting: ClassVar[Weighting | None] = "phases"

    def _curve(self, problem: Problem, eigen: Eigen, sources: int) -> Curve:
        values, vectors = _eigen(problem)
        factor = vectors * np.sqrt(values.clip(0))[:, None]
        return lambda angles: _shares(problem, factor, angles).mean(axis=0)


@dataclass(frozen=True, kw_only=True)
class IncoherentMUSIC(_OverBins):
    """The mean of MUSIC's spectra over the bins (Wax, Shan and Kailath 1984).

    Args:
        step: As in `MUSIC`.
        normalised: Scale each bin's spectrum to a peak of 1 first (Salvati et al. 2014).
    """

    normalised: bool = False

    name: ClassVar[str] = "incoherent-music"
    _weighting: ClassVar[Weighting | None] = "plain"

    def _curve(self, problem: Problem, eigen: Eigen, sources: int) -> Curve:
        noise = _eigen(problem)[1][..., : problem.array.sensors - sources]
        weights = np.ones((len(noise), 1))
        if self.normalised:
            weights = _shares(problem, noise, self._points(problem).angles).min(axis=1)[:, None]
        return lambda angles: ((weights + TINY) / (_shares(problem, noise, angles) + TINY)).mean(0)


def _eigen(problem: Problem) -> tuple[Floats, Complexes]:
    assert problem.bins is not None
    values, vectors = np.linalg.eigh(problem.bins.covariances.sum(axis=1))
    return values, vectors


def _shares(problem: Problem, onto: Complexes, angles: Floats) -> Floats:
    """Return ‖ontoᴴ a‖² / ‖a‖² as bins × angles."""
    assert problem.bins is not None
    parts = []
    for some in np.array_split(angles, 1 + onto[..., 0].size * len(angles) // 2**21):
        vectors = problem.through_response(
            steering_across(problem.array, some, problem.bins.scales)[0]
        )
        parts.append((np.abs(onto.conj().mT @ vectors) ** 2).sum(1) / (np.abs(vectors) ** 2).sum(1))
    return np.hstack(parts)
