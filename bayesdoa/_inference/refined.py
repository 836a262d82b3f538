"""`refined`: MAP and a Laplace approximation on the source model, averaged over couplings."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import numpyro.distributions as dist
from numpy.typing import NDArray

from bayesdoa._errors import InputError
from bayesdoa._fit import Fit, Spectrum
from bayesdoa._inference import count, finish
from bayesdoa._inference.search import HOPELESS, Candidate, Search, log_evidence
from bayesdoa._inference.target import Posterior, make_target
from bayesdoa._jax import double_precision
from bayesdoa._model.priors import Model, Priors, model_for
from bayesdoa._problem import Method, Problem, unsupported_warning
from bayesdoa._rank import POOR_MISFIT

Floats = NDArray[np.float64]

_RIVAL_ODDS = 0.05  # Another mode is reported from this evidence, relative to the chosen one.
_NEGLIGIBLE = 1e-5  # Missing this share of the signal is no cause for a warning.


@dataclass(frozen=True, kw_only=True)
class Refined(Method):
    """Settings of `refined`, which has none: what it assumes is all in the model's priors."""

    name: ClassVar[str] = "refined"
    _takes_model: ClassVar[bool] = True

    @double_precision
    def _run(self, problem: Problem) -> Fit:
        model = model_for(self.name, problem.model, ("source",))
        problem = _with_count_from_prior(problem, model.priors)
        search = Search(problem, model.priors)
        if problem.sources is None:
            found, doubted = count.choose_count(search), np.zeros(0)
        else:
            found = search.run(problem.sources)
            doubted = count.unsupported(search, found)
        modes = _modes(search, found)
        if finish.needs_finishing(search, model, len(found[0].directions)):
            floor = log_evidence(modes[0]) - HOPELESS
            hopeful = [mode for mode in modes[:3] if log_evidence(mode) >= floor]
            modes = _modes(search, finish.finish(search, model, hopeful))
        if not math.isfinite(modes[0][0].log_evidence):
            raise InputError("No fit has a finite density. Check the priors' parameters.")
        fit = _summarise(search, model, modes[0])
        warnings = _warnings(search, modes, np.rad2deg(doubted), fit)
        return replace(fit, warnings=warnings, spectrum=_density(fit))


@double_precision
def count_sources(problem: Problem) -> tuple[int, list[str]]:
    """Estimate the number of sources on the default source model, for a method on the grid."""
    search = Search(problem, Priors())
    sources = len(count.choose_count(search)[0].directions)
    return sources, _surplus_warning(search, sources)


def _with_count_from_prior(problem: Problem, priors: Priors) -> Problem:
    """A prior with one direction for each source says how many there are."""
    if problem.sources is not None or not isinstance(priors.direction, dist.Distribution):
        return problem
    if len(shape := priors.direction.shape()) != 1:
        return problem
    if shape[0] >= problem.array.sensors:
        raise InputError(
            f"The prior on direction names {shape[0]} sources, too many for "
            f"{problem.array.sensors} sensors. Name fewer."
        )
    return replace(problem, sources=shape[0])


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
    return sorted(modes, key=lambda mode: -log_evidence(mode))


def _summarise(search: Search, model: Model, mode: list[Candidate]) -> Fit:
    """Average one mode's candidates by their evidence."""
    problem = search.problem
    weights = np.exp(np.array([c.log_evidence for c in mode]) - log_evidence(mode))
    kinds = dict.fromkeys(search.log_odds, 0.0)
    for candidate, weight in zip(mode, weights, strict=True):
        kinds[candidate.rival.coupling.kind] += float(weight)
    # The coupling, powers and noise that are reported are those of one actual fit.
    best = max((c for c in mode if not c.follower), key=lambda c: kinds[c.rival.coupling.kind])
    coupling = best.rival.coupling

    angles = np.rad2deg([np.sort(c.directions) for c in mode])
    spreads = np.array([c.spread[np.argsort(c.directions)] for c in mode]) * np.rad2deg(1) ** 2
    directions = weights @ angles
    sources = len(directions)
    sites, misfit = finish.site_values(search, best), finish.misfit(search, best)
    target = make_target(problem, model, coupling, sources, misfit)
    return problem.result(
        Refined.name,
        directions,
        direction_sd=np.sqrt(weights @ (spreads + (angles - directions) ** 2)),
        powers=sites["source_power"][np.argsort(best.directions)],
        noise_variance=sites["noise_variance"],
        coupling=coupling._matrix(problem.array, best.terms) if sources else None,
        coupling_kind=coupling.kind if sources else None,
        coupling_weights=dict(sorted(kinds.items())) if sources else None,
        misfit=misfit,
        converged=best.converged,
        _degrees_of_freedom=_degrees_of_freedom(search, best),
        _posterior=Posterior("laplace", target, problem.data, sites, problem.seed),
    )


def _degrees_of_freedom(search: Search, best: Candidate) -> float:
    """Return how well the variance τσ² is known, by Satterthwaite's rule."""
    from_noise = search.least_variance / best.variance
    spread = (1 - from_noise) ** 2 / best.free_dimensions + from_noise**2 / search.noise_dimensions
    return float(np.clip(2 / spread, 3, 1e6))


def _density(fit: Fit) -> Spectrum:
    """Tabulate the density across the sector, finely enough to show each narrow peak."""
    assert fit.direction_sd is not None
    near = fit.directions[:, None] + fit.direction_sd[:, None] * np.sinh(np.linspace(-4, 4, 101))
    angles = np.unique(np.append(np.linspace(*fit.sector, 361), np.clip(near, *fit.sector)))
    values = fit.density(angles)
    assert values is not None
    return Spectrum(angles, values, "density")


def _surplus_warning(search: Search, sources: int) -> list[str]:
    if not search.noise_known or search.rank <= sources:
        return []
    return [
        f"The data holds {search.rank} independent signal(s), more than the {sources} fitted. "
        "There may be more sources, one outside the sector, or noise that is not white."
    ]


def _warnings(search: Search, modes: list[list[Candidate]], doubted: Floats, fit: Fit) -> list[str]:
    best = modes[0][0]
    warnings = _surplus_warning(search, len(fit.directions))
    if not fit.converged:
        warnings.append("The fit stopped before it converged. Check it with method nuts.")
    if search.fits_poorly(best, POOR_MISFIT, 1e-3) and search.missed(best) > _NEGLIGIBLE:
        warnings.append(
            f"The fit is poor: the model misses {100 * search.missed(best):.2g}% of the signal, "
            "more than noise explains. The intervals are widened for it, but a bias may remain. "
            "Check the channel calibration, the spacing and the number of sources."
        )
    nearest = (fit.directions[np.abs(fit.directions - angle).argmin()] for angle in doubted)
    warnings += map(unsupported_warning, nearest)
    for mode in modes[1:3]:
        odds = math.exp(log_evidence(mode) - log_evidence(modes[0]))
        # A source that is not there has rivals everywhere, and has had its warning.
        if odds > _RIVAL_ODDS and not len(doubted):
            listed = ", ".join(f"{angle:.2f}°" for angle in np.rad2deg(np.sort(mode[0].directions)))
            warnings.append(
                f"A rival solution, at {listed}, has {odds:.2f} times the evidence of this one. "
                "The intervals do not cover it."
            )
    return warnings
