"""Samples of four bits or fewer, whose distortion products look like further sources.

The Van Vleck correction gives the covariance of the distortion. Its entries between channels are
subtracted. Its diagonal stays as noise, because the sampling error of the covariance includes it.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bayesdoa._arrays.angles import Complexes, Floats
from bayesdoa._data.eigen import NOISE_FLOOR
from bayesdoa._data.moments import Moments
from bayesdoa._data.observations import Observations, unit_power
from bayesdoa._data.van_vleck import Quantiser, correct
from bayesdoa._util.findings import Finding
from bayesdoa._util.notices import Notice

_MOST_LEVELS = 16
_LEAST_SNAPSHOTS, _SCREENED = 12, 64
_MOST_SYMBOL_STREAMS = 4  # Without noise, more binary sources than this make over 16 levels.
_DITHER = 0.25  # in steps²: noise of 0.4 steps makes rounding errors white, and they add 1/12
_SATURATED = 0.005  # the share of values in the two outer levels that counts as saturation
_STILL = 0.1  # A kept mean with this share of the power has distortion products of its own.
_SIMULATED, _MOST_COMPONENTS = (
    4096,
    4,
)  # snapshots and principal components, for the test of Gaussianity
_DEVIATIONS, _TOLERANCE = 4.0, 0.01  # A moment may differ by so many standard errors, plus this.

Histogram = tuple[Floats, Floats]  # the levels of one channel's I or Q, and the count of each


class Quantisation(NamedTuple):
    """What coarse quantisation has done to a recording."""

    levels: int
    covariance: Complexes | None  # corrected, at the data's scale; None if the levels are lost
    inflation: float  # the factor on the variance of the covariance, in the worst direction
    is_visible: bool  # The distortion is strong enough to pass for a source.
    is_gaussian: bool

    def applied(self, data: Observations) -> Observations:
        """Return the data with the corrected covariance, if there is one."""
        if self.covariance is None:
            return data
        power = float(self.covariance.diagonal().real.mean())
        return replace(data, covariance=self.covariance / power, scale=data.scale * power)

    def finding(self) -> Finding:
        template = "I and Q take only {levels} levels, so the Van Vleck correction was applied"
        return Finding("coarse-quantisation", "quantisation", template, {"levels": self.levels})

    def warnings(self, is_applied: bool) -> list[Notice]:
        """Warn if distortion may remain that could be taken for a source."""
        if not self.is_visible or (is_applied and self.is_gaussian):
            return []
        remedy = (
            "The default method and model correct for that."
            if self.is_gaussian
            else "The Van Vleck correction needs circular Gaussian signals and the converter's own "
            "levels, so it cannot remove that distortion here."
        )
        text = (
            f"I and Q take only {self.levels} levels, which can bias directions and add weak false "
            f"ones. {remedy} Record with more bits, or set the gain to use more of them."
        )
        return [Notice("clipping", text)]


def may_be_coarse(samples: Complexes) -> Any:
    """Tell whether the first values of I repeat, in a recording or in each along a first axis."""
    values = np.sort(samples[..., 0, :_SCREENED].real)
    changes = (values[..., 1:] != values[..., :-1]).sum(axis=-1)
    return (changes < min(_MOST_LEVELS, values.shape[-1] // 2)) & (
        values.shape[-1] >= _LEAST_SNAPSHOTS
    )


def find_quantisation(moments: Moments, data: Observations) -> Quantisation | None:
    """Return the effect of coarse quantisation, or None if there is none or it is white noise."""
    if not may_be_coarse(moments.excerpt):
        return None
    y, mean = moments.excerpt / data.scale**0.5, moments.mean / data.scale**0.5
    histograms: list[Any] = [np.unique(row, return_counts=True) for row in _real_rows(y)]
    sizes = np.array([len(levels) for levels, _ in histograms])
    most, n = int(sizes.max()), len(y)
    if most > min(_MOST_LEVELS, y.shape[1] // 2) or min(sizes[0::2].max(), sizes[1::2].max()) < 2:
        return None
    # A noise-free constellation has few levels too, but its covariance has low rank.
    rank = int(np.sum(data.eigen.values > NOISE_FLOOR))
    if rank <= min(n // 2, _MOST_SYMBOL_STREAMS):
        return None
    step = max(float(np.diff(levels).min()) for levels, _ in histograms if len(levels) > 1)
    if np.abs(y.real).max() > _MOST_LEVELS * step:  # a large constant, in fine steps
        return None
    if not _is_converter(histograms):  # A phase correction, for example, has mixed I and Q.
        return Quantisation(most, None, 1.0, True, False) if rank > _MOST_SYMBOL_STREAMS else None
    if _is_white_rounding(histograms, data.eigen.values[rank - 1] / (2 * step**2)):
        return None

    quantisers = [Quantiser.fitted(*each) for each in histograms]
    still = np.outer(mean, mean.conj())
    correlation, distortion = correct(data.covariance - still, quantisers)
    # Work in units of each channel's distortion. A dead channel has none, and stays dead.
    rms = np.sqrt(np.maximum(distortion.diagonal().real, NOISE_FLOOR))
    units = np.outer(rms, rms)
    between = (distortion - np.diag(distortion.diagonal())) / units
    values, vectors = np.linalg.eigh((data.covariance - still) / units - between)
    # The distortion is a floor on the eigenvalues, which also keeps the matrix positive definite.
    values = np.maximum(values, 1)
    corrected = still + units * ((vectors * values) @ vectors.conj().T)
    noise = float(np.median(values[: n // 2 + 1]))
    excess = max(float(np.linalg.eigvalsh(between)[-1]), 0.0) / noise
    # An eigenvalue separates from white noise's at √(N/M) above it (Baik, Ben Arous and Péché).
    is_visible = excess > (n / data.snapshots) ** 0.5
    if still.trace().real > n * (_STILL + 3 / data.snapshots):
        is_visible, is_gaussian = is_visible or noise < 2, False
    else:
        is_gaussian = not is_visible or _is_gaussian(y, correlation, quantisers)
    # The thresholds come from an excerpt, so a longer recording does not make them more exact.
    inflation = 1 + excess + excess**2 * (data.snapshots / y.shape[1] - 1)
    return Quantisation(most, unit_power(corrected, 1.0), inflation, is_visible, is_gaussian)


def _real_rows(y: Complexes) -> Floats:
    """Return each channel's I and then its Q, as rows."""
    return np.stack([y.real, y.imag], axis=1).reshape(2 * len(y), -1)


def _is_converter(histograms: list[Histogram]) -> bool:
    """Tell whether all channels share their levels, or each has one even step for I and Q."""
    shared = np.unique(np.concatenate([levels for levels, _ in histograms]))
    if len(shared) <= max(len(levels) for levels, _ in histograms):
        return True
    for (real, _), (imag, _) in zip(histograms[0::2], histograms[1::2], strict=True):
        gaps = np.concatenate([np.diff(real), np.diff(imag)])
        steps = gaps / gaps.min(initial=np.inf)
        if np.abs(steps - steps.round()).max(initial=0) > 0.01:
            return False
    return True


def _is_white_rounding(histograms: list[Histogram], noise: float) -> bool:
    """Tell whether noise of this variance, in steps², dithers a converter that never saturates."""
    outer = np.mean([counts[0] + counts[-1] for _, counts in histograms])
    return bool(noise > _DITHER and outer < 6 + _SATURATED * histograms[0][1].sum())


def _is_gaussian(y: Complexes, correlation: Complexes, quantisers: list[Quantiser]) -> bool:
    """Compare the leading principal components with those of simulated Gaussian inputs.

    This parametric bootstrap tests the kurtosis, which a constant envelope lowers, and the
    circularity, which a real modulation breaks.
    """
    values, vectors = np.linalg.eigh(correlation)
    factor = vectors * np.sqrt(np.maximum(values, NOISE_FLOOR))
    factor /= np.linalg.norm(factor, axis=1, keepdims=True)
    inputs = factor @ np.random.default_rng(0).standard_normal((len(y), 2 * _SIMULATED)).view(
        complex
    )
    rows = np.array([q(row) for q, row in zip(quantisers, _real_rows(inputs), strict=True)])
    simulated = rows[0::2] + 1j * rows[1::2]
    for count in {1, min(int(np.sum(values > max(values[-1] / 10, 1))), _MOST_COMPONENTS) or 1}:
        basis = vectors[:, -count:].conj().T
        seen, (expected, variance) = _shape(basis @ y)[0], _shape(basis @ simulated)
        error = np.sqrt(variance * (1 / y.shape[1] + 1 / _SIMULATED))
        if np.any(np.abs(seen - expected) > _DEVIATIONS * error + _TOLERANCE):
            return False
    return True


def _shape(components: Complexes) -> tuple[Complexes, Floats]:
    """Return the kurtosis of the components' power and the mean of their squares, with variances.

    Each component is standardised first. The variances are those for one snapshot.
    """
    z = components - components.mean(axis=1, keepdims=True)
    z /= np.maximum(z.std(axis=1, keepdims=True), 1e-150)
    power, square = np.mean(np.abs(z) ** 2, axis=0), z[-1] ** 2
    kurtosis = np.mean(power**2)
    variances = [np.var(power**2 - 2 * kurtosis * power), np.var(square)]
    return np.array([kurtosis, square.mean()]), np.array(variances)
