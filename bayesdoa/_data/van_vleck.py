"""The Van Vleck correction: the covariance of Gaussian signals from that of their quantised values.

A quantiser q of a standard normal input has the Hermite expansion q(x) = Σ cₘ Heₘ(x) / √m!. By
Mehler's formula, two such outputs whose inputs have correlation ρ have the covariance
Σ cₘ c′ₘ ρᵐ, over m ≥ 1. The first term is the linear part of Bussgang's theorem, and the others
are distortion. For one bit the series is the arcsine law, (2/π) arcsin ρ.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from bayesdoa._arrays.angles import Complexes, Floats

_TERMS = 512  # The truncated series is accurate for |ρ| up to about 1 − 1/_TERMS.
_GRID = np.sin(np.linspace(-np.pi / 2, np.pi / 2, 257))  # correlations, densest near ±1


class Quantiser(NamedTuple):
    """The converter of one channel's I or Q, for an input of zero mean and unit variance."""

    levels: Floats  # the outputs, ascending
    thresholds: Floats  # the inputs at which the output rises to the next level

    @staticmethod
    def fitted(levels: Floats, counts: Floats) -> Quantiser:
        """Return the thresholds at which a Gaussian input gives each level this often."""
        return Quantiser(levels, ndtri(np.cumsum(counts)[:-1] / counts.sum()))

    def __call__(self, inputs: Floats) -> Floats:
        return self.levels[np.searchsorted(self.thresholds, inputs)]


def correct(covariance: Complexes, quantisers: Sequence[Quantiser]) -> tuple[Complexes, Complexes]:
    """Return the correlation matrix of circular Gaussian inputs, and the distortion's covariance.

    ``covariance`` is that of the outputs about their means. The quantisers are those of the first
    channel's I and Q, then the second's, and so on.
    """
    series = _hermite_coefficients(quantisers)
    real, imag, n = series[0::2], series[1::2], len(covariance)
    odd = np.where(np.arange(_TERMS) % 2, -1.0, 1.0)  # The inputs I and Q′ have correlation −Im ρ.
    correlation, distortion = np.zeros((2, n, n), complex)
    for row in range(n):
        for unit, terms, measured in (
            (1, real[row] * real + imag[row] * imag, covariance[row].real),
            (1j, imag[row] * real + odd * real[row] * imag, covariance[row].imag),
        ):
            curves = terms @ _powers()
            rho = np.array([np.interp(*each, _GRID) for each in zip(measured, curves, strict=True)])
            correlation[row] += unit * rho * (terms[:, 0] > 0)
            distortion[row] += unit * (measured - terms[:, 0] * rho)
    np.fill_diagonal(correlation, 1)
    np.fill_diagonal(distortion, covariance.diagonal().real - real[:, 0] ** 2 - imag[:, 0] ** 2)
    return (correlation + correlation.conj().T) / 2, (distortion + distortion.conj().T) / 2


def _hermite_coefficients(quantisers: Sequence[Quantiser]) -> Floats:
    """Return cₘ = Σₖ Δₖ φ(tₖ) Heₘ₋₁(tₖ) / √m! for steps Δ at thresholds t, in rows."""
    thresholds, steps = np.zeros((2, len(quantisers), max(len(q.thresholds) for q in quantisers)))
    for row, (levels, own) in enumerate(quantisers):
        thresholds[row, : len(own)], steps[row, : len(own)] = own, np.diff(levels)
    previous, current = 0 * steps, steps * np.exp(-(thresholds**2) / 2) / np.sqrt(2 * np.pi)
    sums = np.empty((len(quantisers), _TERMS))
    for m in range(_TERMS):
        sums[:, m] = current.sum(axis=1)
        previous, current = current, (thresholds * current - m**0.5 * previous) / (m + 1) ** 0.5
    return sums / np.sqrt(np.arange(1, _TERMS + 1))


@cache
def _powers() -> Floats:
    powers = _GRID ** np.arange(1, _TERMS + 1)[:, None]
    return np.where(np.abs(powers) < 1e-30, 0.0, powers)  # Subnormal numbers are slow.
