"""`refined`: MAP and a Laplace approximation on the source model, averaged over couplings."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from bayesdoa._errors import InputError
from bayesdoa._fit import Fit, Spectrum
from bayesdoa._inference import count
from bayesdoa._inference.search import HOPELESS, Candidate, Search, default_rivals
from bayesdoa._inference.target import Posterior, make_target
from bayesdoa._jax import double_precision
from bayesdoa._model.coupling import Uncoupled
from bayesdoa._model.priors import Model, model_for
from bayesdoa._model.source import correlation_site
from bayesdoa._observations import NOISE_FLOOR
from bayesdoa._problem import Method, Problem

Floats = NDArray[np.float64]

_RIVAL_ODDS = 0.05  # Another mode is reported from this evidence, relative to the chosen one.
_POOR_MISFIT = 3.0


@dataclass(frozen=True, kw_only=True)
class Refined(Method):
    """Settings of `refined`, which has none: what it assumes is all in the model's priors."""

    name: ClassVar[str] = "refined"
    _takes_model: ClassVar[bool] = True

    @double_precision
    def _run(self, problem: Problem) -> Fit:
        model = model_for(self.name, problem.model, ("source",))
        search = start_search(problem, model)
        if problem.sources is None:
            found, doubted = count.choose_count(search), np.zeros(0)
        else:
            found = search.run(problem.sources)
            doubted = count.unsupported(search, found)
        if not math.isfinite(found[0].log_evidence):
            raise InputError("No fit has a finite density. Check the priors' parameters.")
        modes = _modes(search, found)
        fit = _summarise(search, model, modes[0])
        warnings = _warnings(search, modes, doubted, fit)
        fit = replace(fit, warnings=warnings)
        return replace(fit, spectrum=_density(fit))


def start_search(problem: Problem, model: Model) -> Search:
    """Set up the search under a model's priors."""
    couplings = model.priors._rivals() or default_rivals(problem.array)
    return Search(problem, couplings, model.priors.direction)


@double_precision
def count_sources(problem: Problem) -> tuple[int, list[str]]:
    """Estimate the number of sources, for a method that cannot weigh that itself."""
    return len(count.choose_count(start_search(problem, Model()))[0].directions), []


def _modes(search: Search, found: list[Candidate]) -> list[list[Candidate]]:
    """Group the candidates that agree on the directions, the likeliest group first."""
    modes: list[list[Candidate]] = []
    for candidate in found:
        for mode in modes:
            if search.same_mode(mode[0].directions, candidate.directions):
                mode.append(candidate)
                break
        else:
            modes.append([candidate])
    return sorted(modes, key=lambda mode: -count.log_evidence(mode))


def _summarise(search: Search, model: Model, mode: list[Candidate]) -> Fit:
    """Average one mode's candidates by their evidence."""
    problem = search.problem
    weights = np.exp(np.array([c.log_evidence for c in mode]) - count.log_evidence(mode))
    kinds = dict.fromkeys((rival.coupling.kind for rival in search.rivals), 0.0)
    for candidate, weight in zip(mode, weights, strict=True):
        kinds[candidate.rival.coupling.kind] = kinds.get(candidate.rival.coupling.kind, 0) + weight
    kind = max(kinds, key=lambda name: kinds[name])
    best = next(candidate for candidate in mode if candidate.rival.coupling.kind == kind)

    angles = np.rad2deg([np.sort(c.directions) for c in mode])
    spreads = np.array([c.spread[np.argsort(c.directions)] for c in mode]) * np.rad2deg(1) ** 2
    directions = weights @ angles
    sd = np.sqrt(weights @ (spreads + (angles - directions) ** 2))

    sources = len(directions)
    sites = _site_values(search, best)
    misfit = max(best.variance / sites["noise_variance"], 1.0)
    target = make_target(problem, model, best.rival.coupling, sources, misfit)
    return problem.result(
        Refined.name,
        directions,
        direction_sd=sd,
        powers=sites["source_power"][np.argsort(best.directions)],
        noise_variance=sites["noise_variance"],
        coupling=best.rival.coupling._matrix(problem.array, best.terms) if sources else None,
        coupling_kind=kind if sources else None,
        coupling_weights={name: float(w) for name, w in kinds.items()} if sources else None,
        misfit=misfit,
        converged=best.converged,
        _degrees_of_freedom=_degrees_of_freedom(search, best),
        _posterior=Posterior("laplace", target, problem.data, sites, problem.seed),
    )


def _site_values(search: Search, best: Candidate) -> dict[str, Any]:
    """Return the source model's sites at a candidate, with the closed forms for P and σ²."""
    array, sources = search.problem.array, len(best.directions)
    covariance = search.problem.data.covariance
    unmix = np.linalg.pinv(best.vectors, 1e-6)
    explained = np.trace(unmix @ covariance @ best.vectors).real
    noise = max(float(array.sensors - explained) / (array.sensors - sources), NOISE_FLOOR)
    signal = unmix @ (covariance - noise * np.eye(array.sensors)) @ unmix.conj().T
    values, axes = np.linalg.eigh(signal)
    least = max(
        noise / (array.sensors * search.problem.data.snapshots), 1e-12 * values.max(initial=0)
    )
    signal = (axes * np.maximum(values, least)) @ axes.conj().T
    power = signal.diagonal().real
    terms = np.pad(best.terms, (0, array.sensors - 1 - len(best.terms)))
    return {
        "direction": np.rad2deg(best.directions),
        "source_power": power,
        "source_precision": 1 / power,
        "correlation": correlation_site(signal),
        "noise_variance": noise,
        "noise_precision": 1 / noise,
        **best.rival.coupling._site_values(array, terms),
    }


def _degrees_of_freedom(search: Search, best: Candidate) -> float:
    """Return how well the variance τσ² is known, by Satterthwaite's rule."""
    sensors, snapshots = search.problem.array.sensors, search.problem.data.snapshots
    from_noise = search.least_variance / best.variance
    noise_free = max((sensors - search.rank) * (snapshots - search.rank), 1)
    spread = (1 - from_noise) ** 2 / best.free_dimensions + from_noise**2 / noise_free
    return float(np.clip(2 / spread, 3, 1e6))


def _density(fit: Fit) -> Spectrum:
    """Tabulate the density across the sector, finely enough to show each narrow peak."""
    assert fit.direction_sd is not None
    near = fit.directions[:, None] + fit.direction_sd[:, None] * np.sinh(np.linspace(-4, 4, 101))
    angles = np.unique(np.append(np.linspace(*fit.sector, 361), np.clip(near, *fit.sector)))
    values = fit.density(angles)
    assert values is not None
    return Spectrum(angles, values, "density")


def _warnings(search: Search, modes: list[list[Candidate]], doubted: Floats, fit: Fit) -> list[str]:
    best, sources = modes[0][0], len(fit.directions)
    warnings = []
    if not fit.converged:
        warnings.append("The fit stopped before it converged. Check it with method nuts.")
    if search.noise_known and search.rank > sources:
        warnings.append(
            f"The data holds {search.rank} independent signals, more than the {sources} fitted. "
            "There may be more sources, one outside the sector, or noise that is not white."
        )
    if search.fits_poorly(best, _POOR_MISFIT):
        share = best.residual / (search.problem.data.snapshots * search.best_gain)
        warnings.append(
            f"The fit is poor: the model misses {100 * share:.2g}% of the signal, more than noise "
            "explains. The intervals are widened for it, but a bias may remain. Check the channel "
            "calibration, the spacing and the number of sources."
        )
    warnings += [
        f"The data does not support the source at {angle:.2f}°. Ask for fewer sources, or leave "
        "the number out."
        for angle in fit.directions[np.isin(np.sort(best.directions), doubted)]
    ]
    for mode in modes[1:3]:
        odds = math.exp(count.log_evidence(mode) - count.log_evidence(modes[0]))
        if odds > _RIVAL_ODDS and not len(doubted):
            listed = ", ".join(f"{angle:.2f}°" for angle in np.rad2deg(np.sort(mode[0].directions)))
            warnings.append(
                f"A rival solution, at {listed}, has {odds:.2f} times the evidence of this one. "
                "The intervals do not cover it."
            )
    return warnings
