"""MUSIC on the difference coarray, which finds more sources than there are sensors."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from bayesdoa._arrays.base import shape_of
from bayesdoa._arrays.measured import Measured
from bayesdoa._arrays.peaks import energy
from bayesdoa._arrays.positions import is_flat
from bayesdoa._data.eigen import Eigen
from bayesdoa._inference.problem import Problem
from bayesdoa._util.errors import InputError
from bayesdoa.baselines._spectral import TINY, Curve, SpectrumScan


@dataclass(frozen=True, kw_only=True)
class CoarrayMUSIC(SpectrumScan):
    """MUSIC on the covariance's mean at each lag of a sparse line (Pal and Vaidyanathan 2010).

    The sources must be independent. It finds as many as the line has lags in a row, from 1 up.
    ``step`` is as in `MUSIC`.
    """

    name: ClassVar[str] = "coarray-music"
    _estimates_elevation: ClassVar[bool] = False
    _outnumbers_sensors: ClassVar[bool] = True

    def _curve(self, problem: Problem, eigen: Eigen, sources: int) -> Curve:
        array, shape = problem.array, shape_of(problem.array)
        line = None if isinstance(array, Measured) or not is_flat(array.positions) else shape.line
        if line is None or not line.pitch:
            raise InputError(
                "coarray-music is defined only for a line whose elements lie at multiples of one "
                "spacing. Use refined or music."
            )
        front = np.deg2rad(line.broadside)
        places = array.positions @ [-np.sin(front), np.cos(front), 0]
        places *= np.cos(np.deg2rad(shape.elevation)) / line.pitch
        lags = np.round(places[:, None] - places).astype(int)
        size = int(np.setdiff1d(np.arange(lags.max() + 2), lags)[0])
        if sources >= size:
            raise InputError(
                f"This line has {size - 1} lag(s) in a row, so coarray-music cannot find {sources} "
                "sources. Ask for fewer, or use refined."
            )
        # The noise comes out first, because undoing a calibration would colour it.
        vectors = problem.before_response(eigen.vectors)
        floor = 0 if problem.response is None else eigen.values[-1]
        covariance = (vectors * (eigen.values - floor)) @ vectors.conj().T
        means = np.array([covariance[lags == lag].mean() for lag in range(1 - size, size)])
        index = np.arange(size)
        values, axes = np.linalg.eigh(means[index[:, None] - index + size - 1])
        # Spatial smoothing gives this matrix's square, so the eigenvalues rank by their size.
        noise = axes[:, np.argsort(np.abs(values))[: size - sources]].conj().T
        rates = 2j * np.pi * line.pitch * index[:, None]
        return lambda at: size / (energy(noise @ np.exp(rates * np.sin(at - front))) + TINY)
