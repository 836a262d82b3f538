"""From one value of each site of the grid model to a `Fit`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from bayesdoa._arrays.angles import as_sites
from bayesdoa._arrays.sectors import Grid
from bayesdoa._inference.density.cells import cell_gains, read_angles, soaked_noise
from bayesdoa._inference.density.posterior import Posterior
from bayesdoa._inference.density.target import Target
from bayesdoa._inference.dfsmc.checks import grid_warnings
from bayesdoa._inference.problem import Problem
from bayesdoa._model.choice import Model
from bayesdoa._model.priors import one_part
from bayesdoa._results.fit import Fit, Spectrum


def point_result(
    method: str,
    problem: Problem,
    model: Model,
    target: Target,
    sites: dict[str, Any],
    coupling: Any,
    sources: int,
) -> Fit:
    """Read the strongest sources off the cells. ``coupling`` is diag(g) C."""
    grid, power, offset = target.grid, np.asarray(sites["source_power"]), sites["offset"]
    angles, powers = read_angles(grid, power, offset, sources, cell_gains(target, coupling))
    noise = float(sites["noise_variance"] + soaked_noise(target, coupling, angles, power))
    spectrum = None
    if isinstance(grid, Grid):
        spectrum = Spectrum(grid.cells + grid.step * offset, power, "power")
    counted, places = replace(target, sources=sources), as_sites(angles)
    return problem.result(
        method,
        places["direction"],
        elevations=places.get("elevation"),
        powers=powers,
        noise_variance=noise,
        spectrum=spectrum,
        coupling=coupling,
        coupling_kind=one_part(model.priors, "coupling").kind,
        misfit=model.misfit,
        warnings=grid_warnings(problem, angles, powers, noise, coupling),
        _inferred=Posterior("point", model, counted, problem.data, sites, problem.seed),
    )
