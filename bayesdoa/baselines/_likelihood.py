"""Stochastic maximum likelihood, for an ideal array in white noise."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.optimize import minimize

from bayesdoa._arrays.angles import Complexes, Floats, as_sites, in_order, moved
from bayesdoa._arrays.scan import clipped
from bayesdoa._data.eigen import NOISE_FLOOR, Eigen
from bayesdoa._inference.narrowband.scans import music
from bayesdoa._inference.problem import Problem
from bayesdoa.baselines._base import Baseline

_MOST_SWEEPS = 20
_CHUNK = 1024  # directions of a scan, at a time


@dataclass(frozen=True, kw_only=True)
class SML(Baseline):
    """The directions that make Gaussian signals of any covariance likeliest (Böhme 1986).

    That covariance is kept positive semidefinite (Bresler 1988). The search is by alternating
    projection (Ziskind and Wax 1988), from a greedy start and from MUSIC's, and then off the grid.
    """

    name: ClassVar[str] = "sml"
    _estimates_elevation: ClassVar[bool] = True

    def _locate(self, problem: Problem, eigen: Eigen, sources: int) -> dict[str, Any]:
        points = problem.scan
        if not sources:
            return _fields(points.angles[:0]) | {"noise_variance": eigen.mean_noise(0)}
        vectors = problem.through_response(points.steering)
        share = music(vectors, eigen.vectors[:, :sources])
        peaks = np.flatnonzero(points.is_peak(share))
        starts = [list[int](), peaks[np.argsort(-share[peaks])][:sources].tolist()]
        found = {tuple(sorted(_alternated(eigen, vectors, held, sources))) for held in starts}
        fits = [_polished(problem, points.angles[list(held)]) for held in found]
        best = min(fits, key=lambda angles: _cost(eigen, problem.responses(angles)[None])[0][0])
        noise = _cost(eigen, problem.responses(best)[None])[1][0]
        return _fields(in_order(best)) | {"noise_variance": float(noise)}


def _fields(angles: Floats) -> dict[str, Any]:
    sites = as_sites(angles)
    return {"directions": sites["direction"], "elevations": sites.get("elevation")}


def _cost(eigen: Eigen, responses: Complexes) -> tuple[Floats, Floats]:
    """Return log det Σ and σ² at the best signal covariance, for each matrix of responses."""
    sensors, sources = responses.shape[1:]
    inside = np.linalg.qr(responses).Q.conj().mT @ eigen.factor
    signal = np.linalg.eigvalsh(inside @ inside.conj().mT)[:, ::-1].clip(0) + NOISE_FLOOR
    total, rank = eigen.values.sum() + sensors * NOISE_FLOOR, np.arange(sources + 1)
    taken = np.pad(signal.cumsum(axis=1), ((0, 0), (1, 0)))
    noise = np.maximum((total - taken) / (sensors - rank), NOISE_FLOOR)
    costs = np.pad(np.log(signal).cumsum(axis=1), ((0, 0), (1, 0))) + (sensors - rank) * np.log(
        noise
    )
    costs[:, 1:][signal < noise[:, 1:]] = np.inf  # That signal would have a negative power.
    best = np.arange(len(costs)), costs.argmin(axis=1)
    return costs[best], noise[best]


def _alternated(eigen: Eigen, vectors: Complexes, held: list[int], sources: int) -> list[int]:
    """Add any sources that are missing, and move each in turn to its best point of the scan."""

    def best_beside(others: list[int]) -> int:
        every = np.arange(vectors.shape[1])
        columns = np.column_stack([np.tile(np.array(others, int), (len(every), 1)), every])
        chunks = np.array_split(columns, 1 + len(columns) // _CHUNK)
        costs = np.concatenate([_cost(eigen, vectors.T[chunk].mT)[0] for chunk in chunks])
        costs[others] = np.inf
        return int(costs.argmin())

    while len(held) < sources:
        held = [*held, best_beside(held)]
    for _ in range(_MOST_SWEEPS):
        before = held
        for _ in range(sources):
            held = [*held[1:], best_beside(held[1:])]
        if held == before:
            break
    return held


def _polished(problem: Problem, angles: Floats) -> Floats:
    def at(steps: Floats) -> Floats:
        arcs = problem.scan.step * steps.reshape(angles.shape)
        return clipped(moved(angles, arcs), problem.sector, problem.sky)

    def cost(steps: Floats) -> float:
        return float(_cost(problem.data.eigen, problem.responses(at(steps))[None])[0][0])

    return at(minimize(cost, np.zeros(angles.size), method="BFGS", jac="3-point", tol=1e-8).x)
