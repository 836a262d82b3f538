"""How many eigenvalues of a sample covariance stand above white noise."""

import numpy as np
from numpy.typing import NDArray

from bayesdoa._observations import NOISE_FLOOR

_FALSE_ALARM = 2e-3
# No receiver's noise is white to better than about 1 dB, however long the recording.
LEAST_RATIO = 1.25
# Rounding and distortion leave traces of a signal, so nothing 60 dB below it counts as another.
DYNAMIC_RANGE = 1e-6
# An imperfect array can leak this share of a source's power into other directions.
LEAKAGE = 0.03
POOR_MISFIT = 3.0  # A residual of this many times the noise earns a warning.


def noise_level(eigenvalues: NDArray[np.floating], snapshots: int, rank: int) -> tuple[float, int]:
    """Return the noise variance left after ``rank`` eigenvalues, and its complex dimensions."""
    dimensions = max((len(eigenvalues) - rank) * (snapshots - rank), 1)
    return max(float(eigenvalues[rank:].sum() * snapshots / dimensions), NOISE_FLOOR), dimensions


def signal_rank(eigenvalues: NDArray[np.floating], snapshots: int, most: int) -> int:
    """Return the last of the first ``most`` eigenvalues that noise cannot account for.

    The eigenvalues descend, and are those of unit-power data. Coupling does not change the
    rank, so the answer holds for any array. Coherent sources count as one.
    """
    sensors = len(eigenvalues)
    values = eigenvalues[: min(sensors, snapshots)]
    most = min(most, int(np.sum(values > DYNAMIC_RANGE * values[0])))
    if most < len(values) and values[most:].mean() < NOISE_FLOOR:
        return most  # noise-free data
    for rank in range(min(most, len(values) - 1), 0, -1):
        top, rest = values[rank - 1], np.maximum(values[rank:], 1e-3 * NOISE_FLOOR)
        rows, columns = sorted((sensors - rank + 1, snapshots - rank + 1))
        # Below the edge of the Marchenko-Pastur law there is nothing to test.
        edge = (1 + np.sqrt(rows / columns)) ** 2 * (top + rest.sum()) / rows
        if top < LEAST_RATIO * rest.mean() or (rows > 4 and top < 0.9 * edge):
            continue
        if _tail_probability(top / rest.sum(), rest / rest.sum(), columns) < _FALSE_ALARM:
            return rank
    return 0


def _tail_probability(top: float, rest: NDArray[np.floating], columns: int) -> float:
    """Return P(largest ≥ top | the rest) for a white complex Wishart matrix of unknown scale.

    With the rest scaled to sum to 1, the joint law of the eigenvalues leaves the density
    x^(q − p) ∏(x − rest)² (1 + x)^(−pq) for the largest, with p rows and q columns.
    """
    rows = len(rest) + 1
    log_gap = np.linspace(-14, 12, 261)
    x = rest[0] * (1 + np.exp(log_gap))
    log_density = (
        (columns - rows) * np.log(x)
        + 2 * np.log(x[:, None] - rest).sum(axis=1)
        - rows * float(columns) * np.log1p(x)
        + log_gap
    )
    weight = np.exp(log_density - log_density.max())
    tail = np.cumsum(weight[::-1])[::-1] - weight / 2
    return float(np.interp(top, x, tail) / weight.sum())
