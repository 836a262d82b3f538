"""What SVI and NUTS sample: each mode that has weight in the point fit, and its share."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from bayesdoa._inference.density.laplace import laplace
from bayesdoa._inference.density.target import Target, make_target
from bayesdoa._inference.problem import Problem
from bayesdoa._inference.refined.method import fit_with_summary
from bayesdoa._inference.refined.own_starts import at_medians
from bayesdoa._inference.refined.summary import Summary
from bayesdoa._inference.sampling.cell_modes import Peak, grid_fit, grid_peaks
from bayesdoa._inference.search.posterior import Term
from bayesdoa._model.choice import model_for
from bayesdoa._model.describe import describe
from bayesdoa._results.fit import Fit

# Each further model takes seconds to compile. The likeliest are taken, up to this much weight.
_ENOUGH, _MOST_MODELS = 0.95, 6
_LEAST_WEIGHT = 0.01  # of a mode


@dataclass
class Share:
    """One mode of one model. On the grid it has several peaks, which a sampler weighs itself."""

    target: Target
    peaks: list[Peak]
    weight: float = 1.0


def first_fit(method: str, problem: Problem) -> tuple[Fit, list[Share]]:
    """Return the point fit of the problem's model, and the shares to sample, the largest first."""
    model = model_for(method, problem.model, ("source", "grid"))
    if model.form == "grid":
        fit = grid_fit(method, replace(problem, model=model))
        return fit, [Share(fit._posterior.target, grid_peaks(fit))]
    fit, summary = fit_with_summary(replace(problem, model=model))
    shares = [share for terms in _by_model(summary) for share in _shares_of(summary, terms)]
    shares.sort(key=lambda share: -share.weight)
    total = sum(share.weight for share in shares)
    return fit, [replace(share, weight=share.weight / total) for share in shares]


def allotted(weights: list[float], count: int, rng: np.random.Generator) -> NDArray[np.intp]:
    """Return which share each of some draws is to come from, in a random order."""
    levels = (np.arange(count) + 0.5) / count
    return rng.permutation(np.searchsorted(np.cumsum(weights) / np.sum(weights), levels))


def _by_model(summary: Summary) -> list[dict[Term, float]]:
    """Group the terms that have weight by the parts of their models."""
    groups: dict[str, dict[Term, float]] = defaultdict(dict)
    for term, weight in zip(summary.terms, summary.weights.tolist(), strict=True):
        if weight >= min(_LEAST_WEIGHT, summary.weights.max()):
            groups[_parts_key(summary, term)][term] = weight
    ranked = sorted(groups.values(), key=lambda terms: -sum(terms.values()))
    before = np.cumsum([0, *(sum(terms.values()) for terms in ranked)])
    return ranked[: min(int(np.sum(before < _ENOUGH)), _MOST_MODELS)]


def _parts_key(summary: Summary, term: Term) -> str:
    """Two of a user's rivals may print alike, so those go by their identity."""
    stated = vars(summary.model.priors)
    parts = summary.solutions[term].parts
    return str([describe(p) + str(id(p) if stated[slot] else "") for slot, p in parts.items()])


def _shares_of(summary: Summary, terms: dict[Term, float]) -> list[Share]:
    """Fit the NumPyro model at each term. Those that end on one peak become one share."""
    problem, shares = summary.problem, list[Share]()
    for term, weight in terms.items():
        found = summary.solutions[term]
        model = found.settled(summary.model, problem)
        target = make_target(problem, model, term.count, found.misfit)
        gaussian = laplace(target, at_medians(target, found.sites))
        for share in shares:
            known = share.peaks[0].gaussian
            if np.abs(np.linalg.solve(known.root, gaussian.mode - known.mode)).max() < 1:
                share.weight += weight
                break
        else:
            shares.append(Share(target, [Peak(gaussian)], weight))
    return shares
