"""From a sampler's draws to a `Fit`."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bayesdoa._arrays.angles import Floats, as_sites, joined, mean_angles, nearest_turn
from bayesdoa._arrays.sectors import grid_cells
from bayesdoa._inference.density.cells import soaked_noise
from bayesdoa._inference.density.draws import Sources, read_sources
from bayesdoa._inference.density.pooling import Labels, Pool, Sites, pooled
from bayesdoa._inference.density.target import Target
from bayesdoa._inference.dfsmc.checks import cross_checked
from bayesdoa._inference.problem import Problem
from bayesdoa._inference.sampling.clusters import clusters
from bayesdoa._model.choice import form_name
from bayesdoa._model.priors import SLOTS, is_plain, one_part
from bayesdoa._results.fit import Fit, Spectrum

# Once the first fit has served as a start, it does not matter whether its Gaussian was a good one.
_OF_THE_START = ("not-converged", "poor-gaussian")


class Sampled(NamedTuple):
    """One share's draws, with chain and draw as the leading axes."""

    target: Target
    sites: Sites
    stats: Sites  # by ArviZ's names
    coupling: Any  # the mean of diag(g) C


def summarise(
    method: str,
    kind: Any,
    problem: Problem,
    first: Fit,
    sampled: dict[int, Sampled],
    labels: Labels,
) -> tuple[Fit, Sources]:
    """Pool the shares' draws. The count, the rivals and the words are those of the first fit."""
    labels, shares = np.searchsorted(sorted(sampled), labels), [sampled[i] for i in sorted(sampled)]
    target, weights = shares[0].target, np.bincount(labels.ravel()) / labels.size
    sites = pooled({i: share.sites for i, share in enumerate(shares)}, labels)
    stats = pooled({i: share.stats for i, share in enumerate(shares)}, labels)
    shapes = [{name: value.shape[2:] for name, value in each.sites.items()} for each in shares]
    posterior = replace(
        first._posterior,
        kind=kind,
        target=target,
        sites=sites,
        stats=stats | {"member": labels},
        pool=Pool([share.target for share in shares], shapes),
    )
    sources = read_sources(target, sites, joined(first.directions, first.elevations))
    coupling: Any = np.tensordot(weights, [share.coupling for share in shares], 1)
    kept = {name: value for name, value in first.diagnostics.items() if name.endswith("_weights")}
    fit = replace(
        first,
        method=method,
        **_estimates(problem, sources),
        noise_variance=float(sites["noise_variance"].mean()) if "noise_variance" in sites else None,
        coupling=None if first.coupling is None else coupling,
        history=None,
        diagnostics=kept | {"sampled": _in_words(shares, weights)},
        warnings=[each for each in first.warnings if each.kind not in _OF_THE_START],
        _mixture=None,
        _elevation_mixture=None,
        _inferred=posterior,
    )
    if target.model.form != "grid":
        return replace(fit, spectrum=_density(fit)), sources
    grid = grid_cells(target.array, target.sector, target.model.step)
    power = sites["source_power"].mean(axis=(0, 1))
    soaked = soaked_noise(target, coupling, np.deg2rad(fit.directions), power)
    noise = float(sites["noise_variance"].mean() + soaked)
    fit = replace(fit, noise_variance=noise, spectrum=Spectrum(grid.cells, power, "power"))
    return cross_checked(problem, fit), sources


def _estimates(problem: Problem, sources: Sources) -> dict[str, Any]:
    """Take the means in the likeliest answer, since one over rival places would be at neither.

    Angles are averaged as unit vectors. Near the zenith, their azimuths go all round.
    """
    angles = sources.angles()
    is_first = clusters(problem.array, angles)[0]
    mean = as_sites(mean_angles(angles[is_first], np.ones(is_first.sum())))
    around, powers = np.concatenate(list(sources.directions)), sources.powers
    fields = {"powers": None if powers is None else np.concatenate(powers)[is_first].mean(axis=0)}
    if sources.elevations is not None:
        around, up = nearest_turn(around, mean["direction"]), np.concatenate(sources.elevations)
        fields |= {"elevations": mean["elevation"], "_elevation_draws": up}
        fields["elevation_sd"] = up.std(axis=0, ddof=1)
    fields |= {"directions": mean["direction"], "_direction_draws": around}
    return fields | {"direction_sd": around.std(axis=0, ddof=1)}


def _in_words(shares: list[Sampled], weights: Floats) -> dict[str, float]:
    """Return the share of the draws that each model gave."""
    totals: dict[str, float] = defaultdict(float)
    for share, weight in zip(shares, weights.tolist(), strict=True):
        model = share.target.model
        faults = [slot for slot in SLOTS if not is_plain(model.priors, slot)]
        words = ", ".join(f"{one_part(model.priors, slot).kind} {slot}" for slot in faults)
        name = f"the {form_name(model)} model" if model.form != "source" else "no coupling or fault"
        totals[words if words and model.form == "source" else name] += weight
    return dict(sorted(totals.items(), key=lambda item: -item[1]))


def _density(fit: Fit) -> Spectrum | None:
    """Tabulate the density across the sector, and finely wherever there are draws."""
    draws = fit._direction_draws
    assert draws is not None
    if not np.ptp(draws, axis=0).all():
        return None
    sd = draws.std(axis=0)
    near = np.linspace(draws.min(axis=0) - sd, draws.max(axis=0) + sd, 61)
    near = np.append(near, np.quantile(draws, np.linspace(0, 1, 101), axis=0))
    angles = np.unique(np.append(np.linspace(*fit.sector, 121), np.clip(near, *fit.sector)))
    return Spectrum(angles, np.asarray(fit.density(angles)), "density")
