"""What a fit leaves unexplained, and how much the data then counts for.

No model fits a real array exactly. So the sample covariance of M snapshots may scatter about Σ as
if it came from fewer, m. That is a Wishart law with m degrees of freedom, and m is one more unknown
with a prior. A fit that leaves a large residual has a small m. Its intervals are then wide, and
further unknowns gain less evidence. The misfit is τ = M/m.

That law ends at m = N, the number of sensors, and takes the residual to have no structure. Strong
echoes break both assumptions, and each would be counted as a source. For such data the evidence in
the field also sums over a *gross* misfit, with m < N. There a source must remove a good share of
the residual. It is a tempered likelihood, and not a normalised density of R.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.special import gammaln

from bayesdoa._arrays.angles import Floats
from bayesdoa._inference.narrowband.scoring import Expansion
from bayesdoa._inference.residual import Residual, Residuals
from bayesdoa._model.hyperparameters import TABLE

# For each environment: the distribution function of the correlation between channels that a misfit
# makes, which is √(1/m − 1/M); and the probability that there is any.
MisfitPrior = tuple[tuple[Callable[[Floats], Floats], float], ...]

_LEAST_MISFIT = 1.5  # A smaller τ is as good as none.
_STEPS = 100
_GROSS_SHARES = np.geomspace(0.8, 0.06, 12)  # of N, that m may be in a gross misfit


@dataclass(frozen=True)
class Tempering:
    """The values that m may take, the first of which is M."""

    snapshots: Floats
    log_priors: Floats  # environments × those values
    log_norms: Floats  # the log likelihood at each m, of a Σ whose cost is ``perfect``
    perfect: float  # log det R + N, the cost at Σ = R
    is_given: bool = False
    gross: int = 0  # how many of the last values are gross. No fit is optimised at those.

    @staticmethod
    def of(values: Floats, snapshots: int, misfit: float | None, prior: MisfitPrior) -> Tempering:
        """``values`` are the eigenvalues of R. A ``misfit`` that is given leaves one choice."""
        n = len(values)
        if misfit is not None or snapshots < _LEAST_MISFIT * n:
            counted = np.array([snapshots / (misfit or 1)])
            log_norms = -counted * n * math.log(math.pi)
            return Tempering(counted, np.zeros((1, 1)), log_norms, 0.0, misfit is not None)
        perfect = float(np.log(values).sum()) + n
        counted, log_priors, log_norms = _wishart(n, snapshots, prior)
        log_norms = log_norms - snapshots * (perfect + n * math.log(math.pi))
        return Tempering(counted, log_priors, log_norms, perfect)

    def with_gross(self, sensors: int, is_allowed: Floats) -> Tempering:
        """Allow a gross misfit too, in the environments that are marked, unless m has no choice."""
        if len(self.snapshots) == 1 or not is_allowed.any():
            return self
        # These are for each of the N² entries of R. The cost lets any model that fits win.
        norms = TABLE["gross_misfit.power"] * np.log(_GROSS_SHARES) - TABLE["gross_misfit.cost"]
        log_priors = np.where(is_allowed, -math.log(len(norms)), -np.inf)[:, None] + 0 * norms
        return Tempering(
            np.append(self.snapshots, sensors * _GROSS_SHARES),
            np.hstack([self.log_priors, log_priors + self.log_priors[:, -1:]]),
            np.append(self.log_norms, self.log_norms[-1] + sensors**2 * norms),
            self.perfect,
            gross=len(norms),
        )

    def is_gross(self, cost: float) -> bool:
        """Tell whether a gross misfit is likelier than any other."""
        return bool(self.log_likelihoods(cost).argmax() >= len(self.snapshots) - self.gross)

    def log_likelihoods(self, cost: float) -> Floats:
        return self.log_norms - self.snapshots * (cost - self.perfect)

    def log_evidences(self, cost: float, determined: float) -> Floats:
        """Return the evidence at each m. Each unknown that is ``determined`` costs ½ log m."""
        return self.log_likelihoods(cost) - determined / 2 * np.log(self.snapshots)

    def weigh(self, cost: float, determined: float, log_weights: Floats) -> tuple[int, Floats]:
        """Return which m is likeliest, given the environments' weights from all else.

        Also return, for each environment, the log of the evidence over all m to that at this one.
        """
        if len(self.snapshots) == 1:
            return 0, self.log_priors[0]
        evidence = self.log_evidences(cost, determined)
        top = evidence.max()
        joint = np.exp(evidence - top + self.log_priors)
        weights = np.exp(log_weights - log_weights.max()) @ joint
        best = 0 if 2 * weights[0] > weights.sum() else 1 + int(weights[1:].argmax())
        if best >= (wishart := len(weights) - self.gross):
            best = 1 + int(evidence[1:wishart].argmax())
        return best, np.log(joint.sum(axis=1) + 1e-300) + (top - evidence[best])


def misfit_shares(cdf: Callable[[Any], Any], probability: float, snapshots: Floats) -> Floats:
    """Return the prior probability of each m. An excess too small to tell from none is none."""
    excess = np.sqrt(1 / snapshots[..., 1:] - 1 / snapshots[..., :1])
    below = 1 - probability + probability * cdf(excess)
    return np.maximum(np.diff(below, prepend=0.0, append=1.0), 1e-30)


@lru_cache(maxsize=16)
def _wishart(sensors: int, snapshots: int, prior: MisfitPrior) -> tuple[Floats, Floats, Floats]:
    """Return each m, its log prior, and the log of its normalising factor over that of M."""
    m = np.append(snapshots, np.geomspace(snapshots / _LEAST_MISFIT, sensors, _STEPS))
    norms = sensors * m * (np.log(m) - 1) - gammaln(m[:, None] - np.arange(sensors)).sum(axis=1)
    return m, np.log([misfit_shares(*each, m) for each in prior]), norms - norms[0]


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
    # Some of the unknowns are spent within the signal's subspace, so they never take all of these.
    across = 2 * rank * (n - sources)
    return Residuals(Residual(energy, max(across - spent[0], across / 5, 0.5)), whole)
