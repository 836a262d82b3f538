"""What a fit leaves unexplained, and how much the data then counts for.

No model fits a real array exactly. So the sample covariance of M snapshots may scatter about Σ as
if it came from fewer, m. That is a Wishart law with m degrees of freedom, and m is one more unknown
with a prior. A fit that leaves a large residual has a small m. Its intervals are then wide, and
nibbling at the residual gains it little. The misfit is τ = M/m.

That law ends at m = N, the number of sensors. A recording that is mostly echoes misses every model
by more than that, and each further source would seem to gain much. For such data the evidence also
sums over a *gross* misfit, of any size. There a source must remove a good share of the residual.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import gammaln

from bayesdoa._arrays.angles import Floats
from bayesdoa._inference.narrowband.scoring import Expansion
from bayesdoa._inference.residual import Residual, Residuals
from bayesdoa._inference.sizes import log_size_prior

MISFIT_ODDS = 0.5  # that there is any such excess, however small
TYPICAL_EXCESS = 0.04  # the correlation between channels that it makes, which is √(1/m − 1/M)
_LEAST_MISFIT = 1.5  # A smaller τ is as good as none.
_STEPS = 160
_GROSS_SHARES = np.geomspace(0.8, 0.06, 12)  # of N, that m may be in a gross misfit
# For each of the N² entries of R: the nats that a gross misfit costs, so that any model which fits
# is far likelier; and the power of m in its likelihood.
_GROSS_COST, _GROSS_POWER = 0.25, 0.2


@dataclass(frozen=True)
class Tempering:
    """The values that m may take, the first of which is M."""

    snapshots: Floats
    log_odds: Floats
    log_norms: Floats  # the log likelihood at each m, of a Σ whose cost is ``perfect``
    perfect: float  # log det R + N, the cost at Σ = R
    is_given: bool = False
    gross: int = 0  # how many of the last values are gross. No fit climbs on those.

    @staticmethod
    def of(values: Floats, snapshots: int, misfit: float | None) -> Tempering:
        """``values`` are the eigenvalues of R. A ``misfit`` that is given leaves one choice."""
        n = len(values)
        if misfit is not None or snapshots < _LEAST_MISFIT * n:
            counted = np.array([snapshots / (misfit or 1)])
            log_norms = -counted * n * math.log(math.pi)
            return Tempering(counted, np.zeros(1), log_norms, 0.0, misfit is not None)
        perfect = float(np.log(values).sum()) + n
        counted, log_odds, log_norms = _wishart(n, snapshots)
        log_norms = log_norms - snapshots * (perfect + n * math.log(math.pi))
        return Tempering(counted, log_odds, log_norms, perfect)

    def with_gross(self, sensors: int) -> Tempering:
        """Allow a gross misfit too, unless m has no choice."""
        if len(self.snapshots) == 1:
            return self
        norms = sensors**2 * (_GROSS_POWER * np.log(_GROSS_SHARES) - _GROSS_COST)
        return Tempering(
            np.append(self.snapshots, sensors * _GROSS_SHARES),
            np.append(self.log_odds, np.full(len(norms), self.log_odds[-1])),
            np.append(self.log_norms, self.log_norms[-1] + norms),
            self.perfect,
            gross=len(norms),
        )

    def is_gross(self, cost: float) -> bool:
        """Tell whether a gross misfit is likelier than any other."""
        return bool(self.log_likelihoods(cost).argmax() >= len(self.snapshots) - self.gross)

    def log_likelihoods(self, cost: float) -> Floats:
        return self.log_norms - self.snapshots * (cost - self.perfect)

    def weigh(self, cost: float, determined: float) -> tuple[int, float]:
        """Return which m is likeliest, and the log of the evidence over all m to that at this one.

        Each unknown that the data has ``determined`` costs ½ log m.
        """
        if len(self.snapshots) == 1:
            return 0, 0.0
        evidence = self.log_likelihoods(cost) - determined / 2 * np.log(self.snapshots)
        weights = evidence + self.log_odds
        top = weights.max()
        exact, others = math.exp(weights[0] - top), np.exp(weights[1:] - top).sum()
        best = 0 if exact > others else 1 + int(weights[1 : len(weights) - self.gross].argmax())
        return best, top + math.log(exact + others) - evidence[best]


@lru_cache(maxsize=16)
def _wishart(sensors: int, snapshots: int) -> tuple[Floats, Floats, Floats]:
    """Return each m, its log prior odds, and the log of its normalising factor over that of M."""
    m = np.append(snapshots, np.geomspace(snapshots / _LEAST_MISFIT, sensors, _STEPS))
    norms = sensors * m * (np.log(m) - 1) - gammaln(m[:, None] - np.arange(sensors)).sum(axis=1)
    # An excess that is too small to tell from none counts as none.
    sizes = np.geomspace(1e-4, 1, 400)
    shares = np.exp(log_size_prior(sizes, TYPICAL_EXCESS))
    above = np.interp(np.sqrt(1 / m[1:] - 1 / snapshots), sizes, shares[::-1].cumsum()[::-1])
    weights = MISFIT_ODDS * (above - np.append(above[1:], above[-1] * 0.99)) + 1e-12
    log_priors = np.log(np.append(1 + MISFIT_ODDS - weights.sum(), weights) / (1 + MISFIT_ODDS))
    return m, log_priors, norms - norms[0]


def signal_basis(at: Expansion, sources: int) -> np.ndarray:
    """Return orthonormal rows that span the whitened signal. Coherent sources share a row."""
    _, sizes, rows = np.linalg.svd(at.waves[0], full_matrices=False)
    return rows[: min(sources, max(int(np.sum(sizes > 0.3 * sizes[0])), 1))]


def residuals(
    at: Expansion, basis: np.ndarray, sources: int, snapshots: int, spent: tuple[float, float]
) -> Residuals:
    """``spent`` counts the unknowns that the data determines: those that bend waves, and all."""
    (rank, n), residual = basis.shape, at.residual
    whole = Residual(snapshots * np.vdot(residual, residual).real, max(n * n - spent[1], 0.5))
    if not 0 < sources < n:
        return Residuals(whole, whole)
    pulled = residual @ basis.T
    within = basis.conj() @ pulled
    energy = 2 * snapshots * (np.vdot(pulled, pulled).real - np.vdot(within, within).real)
    return Residuals(Residual(energy, max(2 * rank * (n - sources) - spent[0], 0.5)), whole)
