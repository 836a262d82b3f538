"""`refined` on wideband data: add sources while each earns its place, and summarise them."""

from __future__ import annotations

from dataclasses import replace

import jax
import numpy as np

from bayesdoa._arrays.angles import as_sites, azimuths, from_sites
from bayesdoa._arrays.base import separations
from bayesdoa._arrays.scan import scan
from bayesdoa._data.spectra import BLOCKS
from bayesdoa._inference.density.laplace import laplace
from bayesdoa._inference.density.posterior import Posterior
from bayesdoa._inference.density.target import make_target, point_at, run_at
from bayesdoa._inference.problem import Problem, unsupported_warning
from bayesdoa._inference.wideband.fitter import State, Wideband
from bayesdoa._model.choice import Model, form_name
from bayesdoa._model.priors import SLOTS, is_plain, stated
from bayesdoa._results.fit import Fit, Spectrum
from bayesdoa._util.errors import MAX_SOURCES, InputError

# An echo is a true wave from a direction of its own, so no test against noise can tell it from a
# source. It is weaker: a source must gain this share of the log likelihood that the first one does.
_LEAST_SHARE = 0.2


def fit_wideband(method: str, problem: Problem, model: Model) -> Fit:
    """Return the fit, with the NumPyro model that samplers carry on with."""
    assert problem.bins is not None
    _check_served(model)
    fitter, points = (
        Wideband(problem, problem.bins),
        scan(problem.array, problem.sector, problem.sky, 6),
    )
    state = fitter.no_source()
    curve = gains = fitter.gains(state, points)  # The spectrum is the most that any step saw.
    level, gained, doubted = fitter.expand(state).log_likelihoods.sum(), list[float](), []
    while len(gained) < (
        min(problem.array.sensors - 1, MAX_SOURCES) if problem.sources is None else problem.sources
    ):
        if gained:
            is_taken = separations(problem.array, points.angles, state.angles).min(axis=1) < 0.3
            gains = fitter.gains(state, points) * ~is_taken
        more = fitter.with_source(state, points.angles[[gains.argmax()]])
        higher = fitter.expand(more).log_likelihoods.sum()
        if higher - level < max(_by_chance(problem), _LEAST_SHARE * max(gained, default=0)):
            if problem.sources is None:
                break
            doubted.append(len(gained))
        curve = np.maximum(curve, gains)
        state, level, gained = more, higher, [*gained, higher - level]

    variances, modelled = fitter.spreads(state)
    misfit = model.misfit or float(np.max(variances / modelled, initial=1))
    variances = modelled * misfit if model.misfit else variances
    if problem.sky is not None:
        variances[:, 0] = np.minimum(
            variances[:, 0] / np.cos(state.angles[:, 1]) ** 2, np.pi**2 / 3
        )
    model = replace(model, form="source")
    target, sites = make_target(problem, model, len(gained), misfit), _sites(state)
    angles, sd = state.angles, np.sqrt(variances)
    if gained and stated(model.priors).keys() - SLOTS.keys():  # Only NumPyro's model has priors.
        gaussian = laplace(target, point_at(target, sites))
        sites = jax.device_get(run_at(target, gaussian.mode).sites)
        angles, sd = from_sites(sites), np.deg2rad(gaussian.direction_sd)
    order = np.argsort(azimuths(angles))
    centre, spread = as_sites(angles[order]), as_sites(sd[order])
    return problem.result(
        method,
        centre["direction"],
        direction_sd=spread["direction"],
        elevations=centre.get("elevation"),
        elevation_sd=spread.get("elevation"),
        spectrum=None
        if problem.sky
        else Spectrum(np.rad2deg(points.angles), curve + 1.0, "pseudo-spectrum"),
        misfit=misfit,
        warnings=[unsupported_warning(problem, angles[index]) for index in doubted],
        _degrees_of_freedom=1e6 if model.misfit else BLOCKS - 1.0,
        _inferred=Posterior("laplace", model, target, problem.data, sites, problem.seed),
    )


def _by_chance(problem: Problem) -> float:
    """Return the log likelihood that a source could gain from noise, with a power for each bin."""
    assert problem.bins is not None
    bins = problem.bins.snapshots.sum() ** 2 / (problem.bins.snapshots**2).sum()
    # Where diffuse and white noise look alike, their fit stops a little short of its maximum.
    unsettled = 0 if problem.bins.diffuse is None else 4e-3 * problem.bins.snapshots.sum()
    return 0.3 * bins + 3 * bins**0.5 + 8 + unsettled


def _sites(state: State) -> dict[str, np.ndarray]:
    white, diffuse = state.noises[:, 0], state.noises[:, -1]
    variances = {"bin_source_power": state.powers, "bin_noise_variance": white}
    variances["diffuse_noise_variance"] = diffuse
    precisions = {
        name.replace("power", "precision").replace("variance", "precision"): 1 / value
        for name, value in variances.items()
    }
    return as_sites(state.angles) | variances | precisions


def _check_served(model: Model) -> None:
    parts = [slot for slot in SLOTS if not is_plain(model.priors, slot)]
    parts += stated(model.priors).keys() & {"correlation", "count", "offset"}
    if callable(model.form) or parts:
        what = (
            f"the function {form_name(model)}" if callable(model.form) else f"a prior on {parts[0]}"
        )
        raise InputError(
            f"The wideband model has independent point sources and no coupling, so it cannot serve "
            f"{what}. Leave that out, or choose a narrow band."
        )
