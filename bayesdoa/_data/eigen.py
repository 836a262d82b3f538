"""The eigenvalues of a sample covariance, and how many of them stand above white noise."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from statistics import fmean

import numpy as np
from numpy.typing import NDArray

# The least noise variance, on unit-power data, that inference believes: 90 dB down.
NOISE_FLOOR = 1e-9
_FALSE_ALARM = 2e-3
# An eigenvalue within 1 dB of the rest may be uneven noise. Only a model can tell.
CLEAR_RATIO = 1.25
# Rounding and distortion leave traces of a signal, so nothing 60 dB below it counts as another.
DYNAMIC_RANGE = 1e-6
# An imperfect array can leak this share of a source's power into other directions.
LEAKAGE = 0.03
POOR_MISFIT = 3.0  # A residual of this many times the noise earns a warning.
_ALIKE, _CLEAR_GAP = 0.25, 10.0  # ratios of eigenvalues
_NO_FLOOR = 0.6  # Noise leaves no floor if this share of the eigenvalues stands above it.
_LOG_GAPS = np.linspace(-14, 12, 261)  # between the two largest eigenvalues, to integrate over


@dataclass(frozen=True, eq=False)
class Eigen:
    """The eigen-analysis of a covariance of unit mean power, with the largest value first."""

    values: NDArray[np.float64]
    vectors: NDArray[np.complex128]
    snapshots: int

    @staticmethod
    def of(covariance: NDArray[np.complex128], snapshots: int) -> Eigen:
        values, vectors = np.linalg.eigh(covariance)
        return Eigen(np.maximum(values[..., ::-1], 0.0), vectors[..., ::-1], snapshots)

    @cached_property
    def faint_rank(self) -> int:
        """How many eigenvalues white noise cannot account for. A lone snapshot is a signal."""
        if self.snapshots == 1:
            return 1
        return signal_rank(self.values, self.snapshots, len(self.values) - 1)

    @cached_property
    def rank(self) -> int:
        """How many of those stand so far out that no model of the noise is needed to say so."""
        rank, values = self.faint_rank, self.values.tolist()
        while rank and values[rank - 1] < CLEAR_RATIO * fmean(values[rank:]):
            rank = signal_rank(self.values, self.snapshots, rank - 1)
        return rank

    @property
    def shows_noise(self) -> bool:
        """Whether there are snapshots enough to tell signal from noise without a fit."""
        return self.snapshots > min(5, len(self.values) - 1)

    @property
    def leading(self) -> int:
        """How many eigenvalues are about as large as the first."""
        return int(np.sum(self.values > _ALIKE * self.values[0]))

    @cached_property
    def is_echoic(self) -> bool:
        """Whether the eigenvalues fall far, and with no floor of noise, as amid strong echoes."""
        sensors, rank = len(self.values), self.rank
        if not _NO_FLOOR * sensors <= rank < sensors <= self.snapshots:
            return False
        rest = self.values[min(self.leading, rank) :] + NOISE_FLOOR
        is_steep = np.log(rest.mean() / rest).mean() > 1  # more so than N snapshots of noise are
        return bool(is_steep and self.values[rank - 1] < _CLEAR_GAP * self.values[rank])

    def is_white(self, rank: int) -> bool:
        """Tell whether the eigenvalues past ``rank`` are as even as white noise's (John's test)."""
        from scipy.special import chdtrc  # Reading a file needs no SciPy.

        rest, snapshots = self.values[rank:].tolist(), self.snapshots - rank
        if len(rest) < 2 or snapshots < 2 or (mean := fmean(rest)) < NOISE_FLOOR:
            return True
        unevenness = snapshots * sum((value / mean - 1) ** 2 for value in rest)
        return bool(chdtrc(len(rest) ** 2 - 1, unevenness) > 1e-4)

    @cached_property
    def factor(self) -> NDArray[np.complex128]:
        """A matrix F with F Fᴴ equal to the covariance, and no more columns than its rank."""
        return (self.vectors * np.sqrt(self.values))[:, : self.snapshots]

    def noise(self, rank: int) -> tuple[float, int]:
        """Return the unbiased noise variance past ``rank`` eigenvalues, and its dimensions."""
        dimensions = max((len(self.values) - rank) * (self.snapshots - rank), 1)
        variance = float(sum(self.values[rank:].tolist()) * self.snapshots / dimensions)
        return max(variance, NOISE_FLOOR), dimensions

    def mean_noise(self, rank: int) -> float:
        """Return the classical estimate of the noise: the mean eigenvalue past ``rank``."""
        return max(float(self.values[rank:].mean()), NOISE_FLOOR)


def signal_rank(eigenvalues: NDArray[np.floating], snapshots: int, most: int) -> int:
    """Return the last of the first ``most`` eigenvalues that noise cannot account for.

    The eigenvalues descend, and are those of unit-power data. Coupling does not change the
    rank, so the answer holds for any array. Coherent sources count as one.
    """
    sensors = len(eigenvalues)
    values = eigenvalues[: min(sensors, snapshots)].tolist()
    most = min(most, sum(value > DYNAMIC_RANGE * values[0] for value in values))
    if most < len(values) and fmean(values[most:]) < NOISE_FLOOR:
        return most  # noise-free data
    floored = [max(value, 1e-3 * NOISE_FLOOR) for value in values]
    tails = list(accumulate(floored[::-1]))[::-1]
    for rank in range(min(most, len(values) - 1), 0, -1):
        top = values[rank - 1]
        rows, columns = sorted((sensors - rank + 1, snapshots - rank + 1))
        # Well below the edge of the Marchenko-Pastur law, or far above it, no test is needed.
        mean, spread = (top + tails[rank]) / rows, (rows / columns) ** 0.5
        edge = (1 + spread) ** 2 * mean
        if rows > 4 and top < (0.98 if columns > 3 * rows else 0.9) * edge:
            continue
        if columns > 10 * rows and top < (1 + 1.5 * spread) * mean:
            continue
        if (rows > 4 or columns > 10 * rows) and top > 2 * edge:
            return rank
        shares = np.array(floored[rank:]) / tails[rank]
        if _tail_probability(top / tails[rank], shares, columns) < _FALSE_ALARM:
            return rank
    return 0


def _tail_probability(top: float, rest: NDArray[np.floating], columns: int) -> float:
    """Return P(largest ≥ top | the rest) for a white complex Wishart matrix of unknown scale.

    With the rest scaled to sum to 1, the joint law of the eigenvalues leaves the density
    x^(q − p) ∏(x − rest)² (1 + x)^(−pq) for the largest, with p rows and q columns.
    """
    rows = len(rest) + 1
    x = rest[0] * (1 + np.exp(_LOG_GAPS))
    log_density = (
        (columns - rows) * np.log(x)
        + 2 * np.log(x - rest[:, None]).sum(axis=0)
        - rows * float(columns) * np.log1p(x)
        + _LOG_GAPS
    )
    weight = np.exp(log_density - log_density.max())
    tail = np.cumsum(weight[::-1])[::-1] - weight / 2
    return float(np.interp(top, x, tail) / weight.sum())
