"""How many independent snapshots a recording holds.

Cut it into stretches of L snapshots, and whiten by the covariance of the whole. If the snapshots
are independent and Gaussian, each entry of a stretch's covariance has variance 1/L. Filtering,
hopping and impulses all raise that variance, and lower the effective number in proportion.
"""

import numpy as np
from scipy.special import gammaincc

from bayesdoa._data.eigen import NOISE_FLOOR, Eigen
from bayesdoa._data.moments import Moments

_FALSE_ALARM = 1e-4
_STRONG = 2.0  # An eigenvalue this many times the noise's largest is taken as a signal's.


def scatter(moments: Moments, eigen: Eigen) -> float:
    """Return the variance between stretches, over that of independent snapshots; or else 1.

    Entries between two signals are left out. A source that fades or hops in level makes those
    scatter widely, and yet its direction rests only on how it correlates with the noise.
    """
    n, counts, length = len(eigen.values), moments.counts, eigen.snapshots
    if length < max(2 * n, 24) or eigen.values[1] <= NOISE_FLOOR:
        return 1.0
    live = int(np.sum(eigen.values > NOISE_FLOOR))
    values = eigen.values[:live]
    spread = ((1 + np.sqrt(n / length)) / (1 - np.sqrt(n / length))) ** 2  # of white noise's
    signals = int(np.sum(values > _STRONG * spread * values[-1]))
    white = eigen.vectors[:, :live] / np.sqrt(values * moments.scale)
    halves = (moments.grams.reshape(-1, n) @ white).reshape(len(counts), n, live)
    entries = (halves.conj().mT.reshape(-1, n) @ white).reshape(len(counts), live, live)
    rows, columns = np.triu_indices(live, 1)
    variances = (np.abs(entries[:, rows, columns]) ** 2).T @ (1 / counts) / (len(counts) - 1)

    found = 1.0
    # Between a signal and the noise, and within the noise. The worse of the two decides.
    for kept in ((rows < signals) & (columns >= signals), rows >= signals):
        if dimensions := kept.sum() * (len(counts) - 1):
            ratio = float(variances[kept].mean())
            if gammaincc(dimensions, dimensions * ratio) < _FALSE_ALARM:
                # A faint, fitful source can pass for noise, but it inflates only a few entries.
                found = max(found, min(ratio, 1.2 * float(np.median(variances[kept]))))
    return found
