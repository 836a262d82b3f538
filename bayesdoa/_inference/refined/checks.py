"""The warnings of `refined`: a poor fit, a missing or unsupported source, a rival solution."""

from __future__ import annotations

import math

import numpy as np

from bayesdoa._arrays.angles import joined
from bayesdoa._arrays.base import separations
from bayesdoa._data.eigen import POOR_MISFIT
from bayesdoa._inference.problem import unsupported_warning
from bayesdoa._inference.refined import refit
from bayesdoa._inference.refined.candidates import Candidate, Solution, log_evidence
from bayesdoa._inference.refined.escalation import Conclusion
from bayesdoa._inference.refined.overhead import overhead_warning
from bayesdoa._inference.refined.signal import Signal
from bayesdoa._model.gains import TO_LOG
from bayesdoa._results.fit import Fit

_RIVAL_ODDS = 0.05  # Another mode is reported from this evidence, relative to the chosen one.
_NEGLIGIBLE = 1e-5  # Missing this share of the signal is no cause for a warning.
_UNCALIBRATED = 0.35  # the root-mean-square error of the elements' responses, in nepers and radians


def surplus_warning(conclusion: Conclusion) -> list[str]:
    """Say if the data holds more signals than were fitted, and how much of it they are."""
    sources, eigen = len(conclusion.found[0].angles), conclusion.search.signal.eigen
    if conclusion.signals <= sources:
        return []
    noise = eigen.mean_noise(conclusion.signals)
    inside = np.linalg.qr(conclusion.found[0].vectors)[0].conj().T @ eigen.factor
    share = (np.vdot(inside, inside).real - sources * noise) / (eigen.values - noise).sum()
    return [
        f"The data holds at least {conclusion.signals} independent signal(s), more than the "
        f"{sources} fitted, which account for {np.clip(share, 0, 1):.0%} of the power above the "
        "noise. There may be more sources, one outside the sector, or noise that is not white."
    ]


def _misfit_warning(signal: Signal, best: Candidate) -> list[str]:
    """Say if the model leaves more than noise, by the residual that applies to it."""
    found = best.refitted
    if found is not None and found.words and _array_error(found) > _UNCALIBRATED:
        return [
            "The fit is poor: it takes errors this large in the array to explain the data, so the "
            "directions may be far off. Calibrate the channels, and check their order and spacing."
        ]
    if found is not None and (found.residuals or callable(found.model.form)):
        left = [each.ratio for each in found.residuals or () if each.exceeds(POOR_MISFIT, 1e-4)]
        if not left:
            return []
        return [
            f"The fit is poor: the model leaves {max(left):.3g} times the residual that chance "
            "would. The directions may be biased. Check the model and the number of sources."
        ]
    if not (signal.fits_poorly(best, POOR_MISFIT, 1e-3) and signal.missed(best) > _NEGLIGIBLE):
        return []
    allowed = "The intervals are widened for it, but a bias may remain."
    if found is not None and found.model.misfit is not None:
        allowed = "The misfit is fixed, so the intervals do not allow for it."
    return [
        f"The fit is poor: the model's wavefronts miss {100 * signal.missed(best):.2g}% of the "
        f"signal, more than noise explains. {allowed} Check the channel calibration, the spacing "
        "and the number of sources."
    ]


def _array_error(found: Solution) -> float:
    sites = found.sites
    gains = sites.get("gains", np.zeros((1, 2))) * np.abs(TO_LOG)
    patterns = sites.get("pattern_errors", np.zeros(0))
    return math.sqrt(gains.var(axis=0).sum() + (2 * patterns.var() if patterns.size else 0))


def fit_warnings(conclusion: Conclusion, modes: list[list[Candidate]], fit: Fit) -> list[str]:
    """Return all that the user should know of a fit."""
    best, signal, problem = modes[0][0], conclusion.search.signal, conclusion.search.problem
    # Eigenvalues count signals only in white noise, and only if each is a point.
    own = best.refitted is not None and refit.has_other_parts(best.refitted.model)
    # A source that is left out is the cause of whatever misfit there is.
    warnings = ([] if own else surplus_warning(conclusion)) or _misfit_warning(signal, best)
    in_doubt = bool(
        warnings or (best.refitted and best.refitted.words) or len(best.angles) > signal.rank
    )
    warnings = overhead_warning(conclusion.search, in_doubt) + warnings
    if not fit.directions.size and not signal.noise_known and problem.sources is None:
        warnings.append(
            f"No source stands out, but {signal.eigen.snapshots} snapshot(s) cannot show what the "
            "noise is like, so there may be some. Give their number, or more snapshots."
        )
    if not fit.converged:
        warnings.append("The fit stopped before it converged. Check it with method nuts.")
    fitted = joined(fit.directions, fit.elevations)
    for angle in conclusion.doubted:
        gaps = separations(problem.array, angle[None], fitted)
        warnings.append(unsupported_warning(problem, fitted[gaps.argmin()]))
    for mode in modes[1:3]:
        odds = math.exp(log_evidence(mode) - log_evidence(modes[0]))
        # A source that is not there has rivals everywhere, and has had its warning.
        if odds > _RIVAL_ODDS and not len(conclusion.doubted):
            listed = problem.in_words(mode[0].angles)
            warnings.append(
                f"A rival solution, at {listed}, has {odds:.2f} times the evidence of this one. "
                "The intervals do not cover it."
            )
    return warnings
