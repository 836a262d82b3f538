"""How many independent snapshots a recording holds.

Cut it into stretches of L snapshots, and whiten by the covariance of the whole. If the snapshots
are independent and Gaussian, each entry of a stretch's covariance has variance 1/L. Filtering,
hopping and impulses all raise that variance, and lower the effective number in proportion.
"""

from typing import Any

import numpy as np
from scipy.special import gammaincc

from bayesdoa._data.eigen import NOISE_FLOOR, Eigen
from bayesdoa._data.moments import Moments

_FALSE_ALARM = 1e-4
# These make the estimate right for noise through a one-pole filter, in a short recording.
_UNSEEN, _LEAST_SEEN = 1.6, 0.33
_STRONG = 2.0  # An eigenvalue this many times the noise's largest is taken as a signal's.


def scatter(moments: Moments, eigen: Eigen) -> float:
    """Return the variance between stretches, over that of independent snapshots; or else 1.

    Entries between two signals are left out. A source that fades or hops in level makes those
    scatter widely, and yet its direction rests only on how it correlates with the noise.
    """
    if eigen.snapshots < max(2 * len(eigen.values), 24) or eigen.values[1] <= NOISE_FLOOR:
        return 1.0
    variances, groups, is_rare = _variances(moments, eigen)
    # A faint, fitful source can pass for noise, but it inflates only a few entries.
    wide = [variances[kept] for kept in groups[is_rare]]
    ratio = max([1.0, *(float(min(each.mean(), 1.2 * np.median(each))) for each in wide)])
    # As the data's memory nears the length of a stretch, part of it lies between the stretches.
    unseen = _UNSEEN * (ratio - 1) / float(moments.counts.mean())
    return ratio / max(1 - unseen, _LEAST_SEEN)


def scatters(moments: Moments, eigen: Eigen) -> Any:
    """Tell for each of some recordings whether `scatter` could find more than 1."""
    return _variances(moments, eigen)[2].any(axis=0)


def _variances(moments: Moments, eigen: Eigen) -> tuple[Any, Any, Any]:
    """Return each entry's variance, two groups of the entries, and whether each scatters widely.

    One group lies between a signal and the noise, and the other within the noise.
    """
    values, counts, length = eigen.values, moments.counts, eigen.snapshots
    n, is_live = values.shape[-1], values > NOISE_FLOOR
    spread = ((1 + (n / length) ** 0.5) / (1 - (n / length) ** 0.5)) ** 2  # of white noise's
    least = values.min(axis=-1, where=is_live, initial=np.inf, keepdims=True)
    is_signal = values > _STRONG * spread * least
    sizes = np.maximum(values, NOISE_FLOOR) * np.asarray(moments.scale)[..., None]
    white, tall = eigen.vectors / np.sqrt(sizes)[..., None, :], (*values.shape[:-1], -1, n)
    halves = (moments.grams.reshape(tall) @ white).reshape(moments.grams.shape)
    entries = (halves.conj().mT.reshape(tall) @ white).reshape(moments.grams.shape)
    squares = (entries.real**2 + entries.imag**2).reshape(*entries.shape[:-2], -1)
    variances = (1 / counts / (len(counts) - 1) @ squares).reshape(white.shape)

    is_pair = (is_live & ~is_signal)[..., None, :] & (np.arange(n)[:, None] < np.arange(n))
    groups = is_pair & np.array([is_signal, ~is_signal])[..., None]
    dimensions, total = (
        (len(counts) - 1) * each.sum(axis=(-2, -1)) for each in (groups, groups * variances)
    )
    return variances, groups, gammaincc(np.maximum(dimensions, 1), total) < _FALSE_ALARM
