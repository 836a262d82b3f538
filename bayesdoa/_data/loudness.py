"""Samples that are louder than the rest: a burst of signal to keep, or impulses to weigh down."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammainccinv

from bayesdoa._arrays.angles import Complexes, Floats
from bayesdoa._arrays.peaks import energy
from bayesdoa._data.eigen import NOISE_FLOOR, Eigen
from bayesdoa._data.moments import Moments, Stream

Mask = NDArray[np.bool_]

_LEAST_WINDOWS = 24  # Fewer cannot show what is usual.
_DEVIATIONS = 6.0
_HALF_FREEDOM = 2.0  # ν/2 of Student's t. On Gaussian data it loses about 1/N of the information.


def loud_bins(moments: Moments) -> Mask | None:
    """Mark the bins of the power profile that stand out, at the time scale that shows them best."""
    profile, sensors = moments.profile / moments.scale, moments.sums.shape[1]
    best, most = None, 0.0
    for width, windows, middle, limit in _time_scales(moments):
        if windows.max() > limit:
            from scipy.ndimage import uniform_filter1d  # It is slow to import, and seldom needed.

            threshold = max(limit, (middle**3 + np.median(windows[windows > limit])) / 3)
            mask = uniform_filter1d(profile, width) > threshold
            # A direction's information is (signal energy)² / (signal energy + noise ÷ sensors).
            excess = max(float((profile[mask] - middle**3).sum()), 0.0)
            information = excess**2 / (excess + mask.sum() * middle**3 / sensors + 1e-300)
            if information > most:
                best, most = mask, information
    return best


def may_have_burst(moments: Moments) -> Any:
    """Tell for each of some recordings whether any bin stands out."""
    loud = [windows.max(axis=-1) > limit for _, windows, _, limit in _time_scales(moments)]
    return np.any(loud, axis=0)


def _time_scales(moments: Moments) -> Iterator[tuple[int, Floats, Any, Any]]:
    """Yield a width in bins, the power in such windows, its middle cube root, and what is loud."""
    width, windows = 1, moments.profile / np.asarray(moments.scale)[..., None]
    while (count := windows.shape[-1]) >= _LEAST_WINDOWS:
        # The cube root of a power is nearly Gaussian.
        low, middle = np.cbrt(np.sort(windows)[..., [count // 10, count // 2]]).T
        # The spread is read from the quiet side, which a burst does not reach.
        spread = np.maximum((middle - low) / 1.28, 1e-3 * middle)
        yield width, windows, middle, (middle + _DEVIATIONS * spread) ** 3
        fours = windows[..., : count // 4 * 4].reshape(*windows.shape[:-1], -1, 4)
        width, windows = 4 * width, fours.sum(axis=-1) / 4


def select(stream: Stream, bins: Mask) -> Stream:
    """Return the snapshots that lie in these bins."""
    width = stream.moments.bin_width
    length = int(bins.sum()) * width - bool(bins[-1]) * (len(bins) * width - stream.length)
    return stream.changed(lambda y, at: y[:, bins[(at + np.arange(y.shape[1])) // width]], length)


def is_directional(loud: Complexes, quiet: Complexes) -> bool:
    """Tell whether loud snapshots share a wavefront that the quiet covariance lacks."""
    n = len(quiet)
    floor = max(NOISE_FLOOR * quiet.diagonal().real.mean(), 1e-150)
    white = np.linalg.solve(np.linalg.cholesky(quiet + floor * np.eye(n)), loud)
    white = white[:, white.any(axis=0)]
    if white.shape[1] < 4:
        return False
    signs = _signs(white)
    eigen = Eigen.of(signs @ signs.conj().T * n / signs.shape[1], signs.shape[1])
    # Around a spike, the ordinary snapshots share wavefronts too, but those do not hold the excess.
    along = energy(eigen.vectors[:, : eigen.rank].conj().T @ white).mean() - eigen.rank
    # Nor is a wavefront shared if each one has only a spike or two behind it.
    sizes = energy(white)
    carriers = sizes.sum() ** 2 / (sizes @ sizes)
    return bool(0 < 3 * eigen.rank < carriers and along > 0.8 * (sizes.mean() - n))


def has_impulses(moments: Moments) -> bool:
    """Tell whether the noise has outliers that Gaussian noise would not.

    A long recording's profile shows impulses that its excerpt misses.
    """
    y = moments.excerpt[:, moments.excerpt.any(axis=0)] / np.sqrt(moments.scale)
    n, count = y.shape
    if count < max(2 * n, _LEAST_WINDOWS) or not y.imag.any():
        return False
    if count < len(moments.profile) and moments.profile.max() > 50 * np.median(moments.profile) > 0:
        return True
    return bool(has_outliers(y))


def has_outliers(y: Complexes) -> Any:
    """Tell that of samples of unit power, or of several recordings' along a first axis.

    Only the weaker half of the eigenvectors is watched, so that a signal's modulation is not
    mistaken for them.
    """
    (n, count), signs = y.shape[-2:], _signs(y)
    weakest = np.linalg.eigh(signs @ signs.conj().mT)[1][..., : (n + 1) // 2]
    weak = np.abs(weakest.conj().mT @ y) ** 2
    typical = np.sort(weak)[..., count // 2, None] / np.log(2)
    largest = (weak / np.maximum(typical, NOISE_FLOOR)).sum(axis=-2).max(axis=-1)
    # The margin allows for the error in the typical levels. And the weak eigenvectors are fitted to
    # the typical snapshots, so on a large array those seem quieter than one with a loud signal.
    margin = max(1 + 6 / count**0.5, 1 / (1 - 0.85 * (n / count) ** 0.5))
    limit = margin * gammainccinv((n + 1) // 2, 1e-4 / count)
    return (largest > limit) & (typical.min(axis=(-2, -1)) >= NOISE_FLOOR)


def student_weights(moments: Moments) -> Callable[[Complexes], Floats]:
    """Return the weight that Student's t gives a snapshot y: (N + ν/2) / (yᴴΣ⁻¹y + ν/2).

    Σ is fitted to the excerpt. The weights are scaled to a mean of 1 there.
    """
    y = moments.excerpt[:, moments.excerpt.any(axis=0)]
    n, unit = len(y), np.sqrt(np.median(energy(y)) / len(y))
    y, weights = y / unit, n / (energy(y / unit) + _HALF_FREEDOM)
    for _ in range(50):
        scatter = (y * weights) @ y.conj().T / weights.sum() + NOISE_FLOOR * np.eye(n)
        white = np.linalg.inv(np.linalg.cholesky(scatter))
        before, weights = weights, (n + _HALF_FREEDOM) / (energy(white @ y) + _HALF_FREEDOM)
        if np.abs(weights / before - 1).max() < 0.01:
            break
    top = (n + _HALF_FREEDOM) / weights.mean()
    return lambda block: top / (energy(white @ block / unit) + _HALF_FREEDOM)


def _signs(y: Any) -> Complexes:
    return y * energy(y, -2)[..., None, :] ** -0.5
