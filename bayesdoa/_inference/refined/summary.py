"""From one mode's candidates to a `Fit`, averaged by their evidence."""

from __future__ import annotations

from functools import partial
from statistics import fmean
from typing import Any

import numpy as np

from bayesdoa._arrays.angles import Sector, as_sites, azimuths, in_order, mean_angles
from bayesdoa._arrays.base import Array, paired
from bayesdoa._inference.density.posterior import Posterior
from bayesdoa._inference.density.target import make_target
from bayesdoa._inference.problem import Problem
from bayesdoa._inference.refined.candidates import Candidate, Floats, Solution
from bayesdoa._inference.refined.climb import Search
from bayesdoa._inference.refined.refit import outline, solution
from bayesdoa._inference.refined.signal import Signal
from bayesdoa._model.choice import Model
from bayesdoa._model.priors import SLOTS, one_part, rivals, stated
from bayesdoa._results.fit import Fit, Spectrum, student_density
from bayesdoa._util.precision import double_precision

_ACROSS, _NEAR = np.linspace(0, 1, 361), np.sinh(np.linspace(-4, 4, 101))


def summarise(method: str, search: Search, model: Model, mode: list[Candidate]) -> Fit:
    """Average the directions. The coupling, powers and noise are those of one actual fit."""
    problem, sources = search.problem, len(mode[0].angles)
    weights = np.exp([c.log_evidence - mode[0].log_evidence for c in mode])
    weights /= weights.sum()
    shares = {} if callable(model.form) else _shares(search, model, mode, weights)
    best = max(mode, key=lambda c: sum(shares[slot][_kind(c, slot)] for slot in shares))
    found, coupled = outline(model, best), sources > 0 and "coupling" in shares
    couplings = shares.pop("coupling", {})

    mean, variance = _averaged(problem.array, mode, weights)
    centre, sd = as_sites(mean), as_sites(np.sqrt(variance))
    power, noise = found.sites.get("source_power", np.zeros(0)), found.sites.get("noise_variance")
    freedom = 1e6 if model.misfit else _degrees_of_freedom(search.signal, best, found)
    posterior = partial(_posterior, problem, model, best)
    return problem.result(
        method,
        centre["direction"],
        direction_sd=sd["direction"],
        elevations=centre.get("elevation"),
        elevation_sd=sd.get("elevation"),
        powers=power[paired(problem.array, best.angles, mean)]
        if power.shape == (sources,)
        else None,
        noise_variance=None if noise is None else fmean(np.ravel(noise)),
        coupling=found.mixing if coupled else None,
        coupling_kind=_kind(best, "coupling") if coupled else None,
        coupling_weights=couplings if coupled else None,
        misfit=found.misfit,
        explanations=dict(found.words),
        converged=best.converged,
        diagnostics={f"{slot}_weights": weights for slot, weights in shares.items()},
        spectrum=_density(problem.sector, centre["direction"], sd["direction"], freedom),
        _degrees_of_freedom=freedom,
        # Few fits are asked for their draws. But a user's code may read values that change later.
        _inferred=posterior() if callable(model.form) or stated(model.priors) else posterior,
    )


def _averaged(array: Array, mode: list[Candidate], weights: Floats) -> tuple[Floats, Floats]:
    """Return the mean and the variance of the candidates' angles, by ascending azimuth."""
    if len(mode) == 1:
        order = azimuths(mode[0].angles).argsort()
        return mode[0].angles[order], mode[0].spread[order]
    like = in_order(mode[0].angles)
    orders = [paired(array, c.angles, like) for c in mode]
    angles = np.array([c.angles[order] for c, order in zip(mode, orders, strict=True)])
    spreads = np.array([c.spread[order] for c, order in zip(mode, orders, strict=True)])
    mean = mean_angles(angles, weights)
    spreads += ((angles - mean + np.pi) % (2 * np.pi) - np.pi) ** 2
    return mean, (spreads.T @ weights).T


@double_precision
def _posterior(problem: Problem, model: Model, best: Candidate) -> Posterior:
    found = solution(problem, model, best)
    target = make_target(problem, found.model, len(best.angles), found.misfit)
    return Posterior("laplace", found.model, target, problem.data, found.sites, problem.seed)


def _kind(candidate: Candidate, slot: str) -> str:
    if candidate.refitted is None:
        return candidate.rival.coupling.kind if slot == "coupling" else SLOTS[slot].plain.kind
    return one_part(candidate.refitted.model.priors, slot).kind


def _shares(search: Search, model: Model, mode: list[Candidate], weights: Floats) -> dict[str, Any]:
    """Return each kind's share of the evidence: for the coupling, and for the parts asked for."""
    shares = {}
    for slot in SLOTS if stated(model.priors) else ["coupling"]:
        kinds = [part.kind for part in rivals(model.priors, slot)]
        if slot == "coupling":
            kinds = kinds or list(search.rivals.log_odds)
        if kinds:
            shares[slot] = dict.fromkeys(sorted({*kinds, *(_kind(c, slot) for c in mode)}), 0.0)
            for candidate, weight in zip(mode, weights, strict=True):
                shares[slot][_kind(candidate, slot)] += float(weight)
    return shares


def _degrees_of_freedom(signal: Signal, best: Candidate, found: Solution) -> float:
    """Return how well the variance τσ² is known, by Satterthwaite's rule."""
    if found.freedom is not None:
        return max(found.freedom, 3)
    from_noise, dimensions = signal.least_variance / best.variance, best.free_dimensions
    if found.residuals is not None:
        from_noise, dimensions = 1 / found.misfit, found.residuals.across.dimensions / 2
    elif callable(found.model.form):
        from_noise = 1.0
    spread = (1 - from_noise) ** 2 / dimensions + from_noise**2 / signal.noise_dimensions
    return float(min(max(2 / spread, 3), 1e6))


def _density(sector: Sector, directions: Floats, sd: Floats, freedom: float) -> Spectrum:
    """Tabulate the density across the sector, finely enough to show each narrow peak."""
    (low, high), near = sector, (directions[:, None] + sd[:, None] * _NEAR).ravel()
    angles = np.concatenate([low + (high - low) * _ACROSS, near[(low < near) & (near < high)]])
    angles.sort()
    return Spectrum(angles, student_density(angles, sector, directions, sd, freedom), "density")
