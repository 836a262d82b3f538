"""The warnings of `refined`."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from bayesdoa._arrays.angles import Floats
from bayesdoa._data.eigen import POOR_MISFIT
from bayesdoa._inference.narrowband.resolve import resolve
from bayesdoa._inference.narrowband.scans import gain
from bayesdoa._inference.problem import Problem, unsupported_warning
from bayesdoa._inference.refined.inference import run_search
from bayesdoa._inference.refined.outside import lifted
from bayesdoa._inference.refined.solution import Solution, solution_of
from bayesdoa._inference.refined.summary import Summary
from bayesdoa._inference.search.loop import WINDOW
from bayesdoa._inference.search.prior import only_count
from bayesdoa._model.choice import form_name
from bayesdoa._model.gains import TO_LOG
from bayesdoa._model.priors import SLOTS, Priors, is_plain
from bayesdoa._model.steering import steering_error_size
from bayesdoa._util.notices import Notice
from bayesdoa._util.text import percent

RIVAL_ODDS = 0.2  # Another answer with the same count is named from these odds.
_HOLDS_A_PAIR = 0.15  # beamwidths. With this standard deviation, an interval would hold both.
_DOUBTFUL = 2 / 3  # A source is said to be in doubt below this probability.
_PAIR_CHANCE = 0.15  # A source is said to be perhaps two from this probability.
_MOST_RESHAPING = 1.4  # the factor by which two measures of a direction's width may differ
_NEGLIGIBLE = 1e-5  # Missing this share of the signal is no cause for a warning.
_UNCALIBRATED = 0.5  # the root-mean-square error of the elements' responses, in nepers and radians
_CHANCE = 1e-3  # that a right model leaves a residual which is called poor


def fit_warnings(summary: Summary) -> list[Notice]:
    """Return all that the user should know of a fit."""
    problem, count = summary.problem, len(summary.angles)
    warnings = _above_warning(summary)
    # A source that is left out is the cause of whatever misfit there is.
    warnings += surplus_warning(summary) or _misfit_warning(summary)
    if not count and not problem.data.eigen.shows_noise and problem.sources is None:
        text = (
            f"No source stands out, but {problem.data.snapshots} snapshot(s) cannot show what the "
            "noise is like, so there may be some. Give their number, or more snapshots."
        )
        warnings.append(Notice("few-snapshots", text))
    warnings += _stand_in_warning(summary) + _doubtful_warnings(summary)
    return warnings + doubt_warnings(summary)


def doubt_warnings(summary: Summary) -> list[Notice]:
    """Return the warnings that hold for any likelihood."""
    model, warnings = summary.model, _gaussian_warning(summary.solution)
    if not summary.solution.converged and not warnings:
        text = "The fit stopped before it converged. Check it with method nuts."
        warnings.append(Notice("not-converged", text))
    # A source that is not there has rivals everywhere.
    warnings += list(_unsupported_warnings(summary)) or _rival_warnings(summary)
    warnings += _pair_warnings(summary)
    if callable(model.form) and summary.solution.parts:
        text = f"With no source to start from, the model {form_name(model)} was not run."
        warnings.append(Notice("model-not-run", text))
    return warnings


def _gaussian_warning(found: Solution) -> list[Notice]:
    """A kink in a prior, or a bent ridge, makes the curvature at the mode a poor guide."""
    if found.gaussian is None or not len(found.sites.get("direction", ())):
        return []
    from bayesdoa._inference.density.laplace import width_ratios

    ratios = width_ratios(*found.gaussian).ravel()
    worst = ratios[np.abs(np.log(ratios)).argmax()]
    if 1 / _MOST_RESHAPING < worst < _MOST_RESHAPING:
        return []
    text = (
        "The posterior is not Gaussian here: its slopes a little way off the mode suggest an "
        f"interval {worst:.2g} times as wide as this one. A prior with a kink, such as Laplace's, "
        "does that. Use method nuts or smc."
    )
    return [Notice("poor-gaussian", text)]


def surplus_warning(summary: Summary) -> list[Notice]:
    """Say if the data holds more signals than were fitted, and how much of it those are."""
    signals, sources = summary.inference.signals, len(summary.angles)
    eigen = summary.problem.data.eigen
    if signals <= sources:
        return []
    noise = eigen.mean_noise(min(signals, len(eigen.values) - 1))
    share = (_powers_inside(summary).sum() - sources * noise) / (eigen.values - noise).sum()
    text = (
        f"The data holds at least {signals} independent signal(s), more than the "
        f"{sources} fitted, which account for {np.clip(share, 0, 1):.0%} of the power above the "
        "noise. There may be more sources, one outside the sector, or noise that is not white."
    )
    return [Notice("more-signals", text)]


def _stand_in_warning(summary: Summary) -> list[Notice]:
    """Say if a user's function has more sources, where the default model sees a fault instead."""
    default, count = summary.inference.default, len(summary.angles)
    if default is None or default.counts is None or not default.count < count < len(default.counts):
        return []
    found = solution_of(default.posterior.with_count(default.count)[0])
    faults = [slot for slot, part in found.parts.items() if part != SLOTS[slot].plain]
    if not faults or default.counts[count] > math.exp(-WINDOW):
        return []
    text = (
        f"The model {form_name(summary.model)} finds {count} sources. The default model finds "
        f"{default.count}, and puts the rest down to the {' and the '.join(faults)}. If your model "
        "lacks that, its further sources may not be real."
    )
    return [Notice("models-disagree", text)]


def _powers_inside(summary: Summary) -> np.ndarray:
    """Return the data's eigenvalues within the span of the sources' responses."""
    vectors = summary.problem.responses(summary.best.angles, summary.solution.mixing)
    inside = np.linalg.qr(vectors)[0].conj().T @ summary.problem.data.eigen.factor
    return np.linalg.eigvalsh(inside @ inside.conj().T)


def _misfit_warning(summary: Summary) -> list[Notice]:
    """Say if the model leaves much more than noise, or needs very large faults not to."""
    found, model, data = summary.solution, summary.model, summary.problem.data
    kinds = {each.kind for each in found.findings}
    if kinds and _array_error(found) > _UNCALIBRATED:
        text = (
            "The fit is poor: it takes errors this large in the array to explain the data, so the "
            "directions may be far off. Calibrate the channels, and check their order and spacing."
        )
        return [Notice("poor-fit", text)]
    if found.residuals is None:
        return []
    # A residual that is even all over is ordinary multipath. It is explained, and the intervals
    # allow for it.
    is_ordinary = "misfit" in kinds and not summary.best.mode.is_gross
    bound = POOR_MISFIT * (found.tempered_by if is_ordinary else 1)
    left = [each.ratio for each in found.residuals if each.exceeds(bound, _CHANCE)]
    if not left:
        return []
    allowed = "The intervals are widened for it, but a bias may remain."
    if model.misfit is not None:
        allowed = "The misfit is fixed, so the intervals do not allow for it."
    cause = f"the model leaves {max(left):.3g} times the residual that chance would"
    is_white = not callable(model.form) and all(
        is_plain(model.priors, s) for s in ("noise", "source")
    )
    if is_white and not kinds and data.eigen.shows_noise and len(summary.angles):
        noise, _ = data.eigen.noise(data.eigen.rank)
        best = gain(data.eigen.values[: data.eigen.rank], noise).sum()
        missed = 1 - gain(_powers_inside(summary), noise).sum() / max(best, 1e-300)
        if missed < _NEGLIGIBLE:
            return []
        cause = (
            f"the model's wavefronts miss {percent(missed)} of the signal, more than noise explains"
        )
    text = (
        f"The fit is poor: {cause}. {allowed} Check the channel calibration, the spacing and the "
        "number of sources."
    )
    return [Notice("poor-fit", text)]


def _array_error(found: Solution) -> float:
    """Return the root-mean-square error of the elements' responses that the fit needs."""
    gains = found.sites.get("gains", np.zeros((1, 2))) * np.abs(TO_LOG)
    patterns = found.sites.get("pattern_errors", np.zeros(0))
    variance = gains.var(axis=0).sum() + (2 * patterns.var() if patterns.size else 0)
    return math.sqrt(variance + steering_error_size(found.sites) ** 2)


def _unsupported_warnings(summary: Summary) -> Iterator[Notice]:
    """Name each source that was asked for, if the evidence is as high without it."""
    if summary.problem.sources is None:
        return
    odds = np.zeros(len(summary.angles))
    for term in summary.inference.weighed.terms:
        if term.faint:
            partners = summary.places.pair_term(term).partners[0]
            odds += (partners >= term.mode.count) * math.exp(term.log_weight - term.log_factor)
    for angle in summary.angles[odds > 1]:
        yield unsupported_warning(summary.problem, angle)


def _doubtful_warnings(summary: Summary) -> list[Notice]:
    """Name each source that was counted, but is hardly likelier than not to be where it is put."""
    if summary.problem.sources is not None:
        return []
    return [
        Notice(
            "doubtful-source",
            f"The source at {summary.problem.in_words(angle[None])} may not be real: the "
            f"probability of one there is only {chance:.0%}. More snapshots may settle it.",
        )
        for angle, chance in zip(summary.angles, summary.presence, strict=True)
        if chance < _DOUBTFUL
    ]


def rival_warning(problem: Problem, angles: Floats, odds: float) -> Notice:
    """Word the warning for another answer with as many sources."""
    return Notice(
        "rival-solution",
        f"A rival solution, at {problem.in_words(angles)}, has {odds:.2f} times the evidence of "
        "this one.",
    )


def _rival_warnings(summary: Summary) -> list[Notice]:
    first, *others = summary.answers
    return [
        rival_warning(summary.problem, each.terms[0].angles, each.probability / first.probability)
        for each in others[:2]
        if each.probability > RIVAL_ODDS * first.probability and not each.terms[0].faint
    ]


def _pair_warnings(summary: Summary) -> list[Notice]:
    """Name each source that may be two, since neither would then lie in its interval."""
    counts = summary.inference.counts
    if counts is None or counts[len(summary.angles) + 1 :].sum() <= _PAIR_CHANCE:
        return []
    chances = summary.places.pair_chances(summary.inference.posterior.terms)
    return [
        Notice(
            "unresolved-pair",
            f"The source at {summary.problem.in_words(angle[None])} may be two that lie close "
            f"together, with a probability of {chance:.0%}. Its interval is for their middle.",
        )
        for angle, chance, sd in zip(summary.angles, chances, summary.sds_in_beams, strict=True)
        if chance > _PAIR_CHANCE and sd < _HOLDS_A_PAIR
    ]


def _above_warning(summary: Summary) -> list[Notice]:
    """Say if the data is much likelier with the sources above a flat array's plane."""
    inference, problem = summary.inference.default or summary.inference, summary.problem
    mode = inference.weighed.terms[0].mode
    rank = problem.data.eigen.rank
    if (mode.is_settled and not mode.parts and mode.count <= rank) or not (
        above := lifted(problem)
    ):
        return []
    count = min(problem.sources or rank, rank, problem.array.sensors - 3)
    priors = resolve(above, Priors(), with_faults=False)
    found = run_search(above, priors._replace(space=priors.space.plain()), only_count(count))
    best = found.terms[0]
    if best.mode.log_evidence < mode.log_evidence + WINDOW / 2:
        return []
    text = (
        "The sources were taken to lie in the array's plane, but the data fits better with "
        f"{'one' if count == 1 else 'them'} above it: {problem.in_words(best.angles)}. "
        "Pass elevation=(0, 90), or --elevation 0 90, to estimate that."
    )
    return [Notice("above-plane", text)]
