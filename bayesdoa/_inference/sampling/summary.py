"""From a sampler's draws to a `Fit`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayesdoa._arrays.angles import joined, mean_angles, nearest_turn
from bayesdoa._arrays.base import steering_at
from bayesdoa._arrays.sectors import grid_cells
from bayesdoa._inference.density.draws import Sources
from bayesdoa._inference.density.posterior import Posterior
from bayesdoa._inference.dfsmc.checks import cross_checked
from bayesdoa._inference.problem import Problem
from bayesdoa._results.fit import Fit, Spectrum

Floats = NDArray[np.float64]


def summarise(
    method: str,
    problem: Problem,
    first: Fit,
    posterior: Posterior,
    coupling: Any,
    sources: Sources,
) -> Fit:
    """Return the posterior means, and what the first fit settled: count, rivals, coupling and τ."""
    target, sites = posterior.target, posterior.sites
    directions, powers = np.concatenate(list(sources.directions)), sources.powers
    noise = float(sites["noise_variance"].mean()) if "noise_variance" in sites else None
    fit = replace(
        first,
        method=method,
        directions=directions.mean(axis=0),
        direction_sd=directions.std(axis=0, ddof=1),
        powers=None if powers is None else powers.mean(axis=(0, 1)),
        noise_variance=noise,
        coupling=None if first.coupling is None else coupling,
        history=None,
        diagnostics={k: v for k, v in first.diagnostics.items() if k.endswith("_weights")},
        # Whether the first fit converged does not matter once it has served as a start.
        warnings=[each for each in first.warnings if each.kind != "not-converged"],
        _mixture=None,
        _elevation_mixture=None,
        _direction_draws=directions,
        _inferred=posterior,
    )
    if sources.elevations is not None:
        fit = _on_the_sphere(fit, directions, np.concatenate(list(sources.elevations)))
    if target.model.form != "grid":
        return replace(fit, spectrum=_density(fit, directions))
    cells, step, _ = grid_cells(target.array, target.sector, target.model.step)
    power = sites["source_power"].mean(axis=(0, 1))
    # As in dfsmc, what the empty cells soak up is noise.
    empty = np.abs(cells - fit.directions[:, None]).min(axis=0, initial=np.inf) >= 2 * step
    mixing = coupling if target.response is None else target.response @ coupling
    gain = np.mean(
        np.abs(mixing @ steering_at(target.array, np.deg2rad(cells[empty]))[0]) ** 2, axis=0
    )
    noise = float(sites["noise_variance"].mean() + gain @ power[empty])
    fit = replace(fit, noise_variance=noise, spectrum=Spectrum(cells, power, "power"))
    return cross_checked(problem, fit)


def _on_the_sphere(fit: Fit, directions: Floats, elevations: Floats) -> Fit:
    """Average the draws as unit vectors. Near the zenith, their azimuths go all round."""
    mean = np.rad2deg(mean_angles(joined(directions, elevations), np.ones(len(directions))))
    directions = nearest_turn(directions, mean[:, 0])
    return replace(
        fit,
        directions=mean[:, 0],
        direction_sd=directions.std(axis=0, ddof=1),
        elevations=mean[:, 1],
        elevation_sd=elevations.std(axis=0, ddof=1),
        _direction_draws=directions,
        _elevation_draws=elevations,
    )


def _density(fit: Fit, draws: Floats) -> Spectrum | None:
    """Tabulate the density across the sector, and finely wherever there are draws."""
    sd = draws.std(axis=0)
    if not np.ptp(draws, axis=0).all():
        return None
    near = np.linspace(draws.min(axis=0) - sd, draws.max(axis=0) + sd, 61)
    angles = np.unique(np.append(np.linspace(*fit.sector, 121), np.clip(near, *fit.sector)))
    return Spectrum(angles, np.asarray(fit.density(angles)), "density")
