"""From one mode's candidates to a `Fit`, averaged by their evidence."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from bayesdoa._arrays.angles import as_sites, in_order, mean_angles, nearest_turn
from bayesdoa._arrays.base import paired
from bayesdoa._inference.density.posterior import Posterior
from bayesdoa._inference.density.target import make_target
from bayesdoa._inference.refined.candidates import Candidate, Floats, Solution, log_evidence
from bayesdoa._inference.refined.climb import Search
from bayesdoa._inference.refined.refit import solution
from bayesdoa._inference.refined.signal import Signal
from bayesdoa._model.choice import Model
from bayesdoa._model.priors import SLOTS, one_part, rivals
from bayesdoa._results.fit import Fit, Spectrum


def summarise(method: str, search: Search, model: Model, mode: list[Candidate]) -> Fit:
    """Average the directions. The coupling, powers and noise are those of one actual fit."""
    problem, sources = search.problem, len(mode[0].angles)
    weights = np.exp(np.array([c.log_evidence for c in mode]) - log_evidence(mode))
    shares = {} if callable(model.form) else _shares(search, model, mode, weights)
    best = max(mode, key=lambda c: sum(shares[slot][_kind(c, slot)] for slot in shares))
    found, coupled = solution(search, model, best), sources > 0 and "coupling" in shares
    couplings = shares.pop("coupling", {})

    orders = [paired(problem.array, c.angles, in_order(mode[0].angles)) for c in mode]
    angles = np.array([c.angles[order] for c, order in zip(mode, orders, strict=True)])
    spreads = np.array([c.spread[order] for c, order in zip(mode, orders, strict=True)])
    mean = mean_angles(angles, weights)
    spreads += np.deg2rad(nearest_turn(np.rad2deg(angles - mean), 0)) ** 2
    centre, sd = as_sites(mean), as_sites(np.sqrt(np.tensordot(weights, spreads, 1)))
    power, noise = found.sites.get("source_power", np.zeros(0)), found.sites.get("noise_variance")
    target = make_target(problem, found.model, sources, found.misfit)
    fit = problem.result(
        method,
        centre["direction"],
        direction_sd=sd["direction"],
        elevations=centre.get("elevation"),
        elevation_sd=sd.get("elevation"),
        powers=power[paired(problem.array, best.angles, mean)]
        if power.shape == (sources,)
        else None,
        noise_variance=None if noise is None else float(np.mean(noise)),
        coupling=found.mixing if coupled else None,
        coupling_kind=_kind(best, "coupling") if coupled else None,
        coupling_weights=couplings if coupled else None,
        misfit=found.misfit,
        explanations=dict(found.words),
        converged=best.converged,
        diagnostics={f"{slot}_weights": weights for slot, weights in shares.items()},
        _degrees_of_freedom=1e6
        if model.misfit
        else _degrees_of_freedom(search.signal, best, found),
        _posterior=Posterior(
            "laplace", found.model, target, problem.data, found.sites, problem.seed
        ),
    )
    return replace(fit, spectrum=_density(fit))


def _kind(candidate: Candidate, slot: str) -> str:
    if candidate.refitted is None:
        return candidate.rival.coupling.kind if slot == "coupling" else SLOTS[slot].plain.kind
    return one_part(candidate.refitted.model.priors, slot).kind


def _shares(search: Search, model: Model, mode: list[Candidate], weights: Floats) -> dict[str, Any]:
    """Return each kind's share of the evidence: for the coupling, and for the parts asked for."""
    shares = {}
    for slot in SLOTS:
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
    return float(np.clip(2 / spread, 3, 1e6))


def _density(fit: Fit) -> Spectrum:
    """Tabulate the density across the sector, finely enough to show each narrow peak."""
    assert fit.direction_sd is not None
    near = fit.directions[:, None] + fit.direction_sd[:, None] * np.sinh(np.linspace(-4, 4, 101))
    angles = np.unique(np.append(np.linspace(*fit.sector, 361), np.clip(near, *fit.sector)))
    values = fit.density(angles)
    assert values is not None
    return Spectrum(angles, values, "density")
