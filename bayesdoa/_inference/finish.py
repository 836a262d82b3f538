"""From the search's candidates to the NumPyro model's own sites, and on under custom priors."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from numpyro import handlers

from bayesdoa._inference.laplace import laplace
from bayesdoa._inference.search import Candidate, Search
from bayesdoa._inference.target import make_target, point_at, run_at
from bayesdoa._model.priors import Model
from bayesdoa._model.source import correlation_site
from bayesdoa._observations import NOISE_FLOOR


def site_values(search: Search, candidate: Candidate) -> dict[str, Any]:
    """Return the source model's sites at a candidate, with the closed forms for P and σ²."""
    if candidate.sites is not None:
        return candidate.sites
    array, data = search.problem.array, search.problem.data
    sensors, noise = array.sensors, _noise_variance(search, candidate)
    unmix = np.linalg.pinv(candidate.vectors, 1e-6)
    signal = unmix @ (data.covariance - noise * np.eye(sensors)) @ unmix.conj().T
    values, axes = np.linalg.eigh(signal)
    least = max(noise / (sensors * data.snapshots), 1e-12 * values.max(initial=0))
    signal = (axes * np.maximum(values, least)) @ axes.conj().T
    power = signal.diagonal().real
    terms = np.zeros(sensors - 1, complex)
    terms[: len(candidate.terms)] = candidate.terms
    return {
        "direction": np.rad2deg(candidate.directions),
        "source_power": power,
        "source_precision": 1 / power,
        "correlation": correlation_site(signal),
        "noise_variance": noise,
        "noise_precision": 1 / noise,
        **candidate.rival.coupling._site_values(array, terms),
    }


def misfit(search: Search, candidate: Candidate) -> float:
    """Return τ: the residual's variance over the noise variance that the model would fit."""
    return max(candidate.variance / _noise_variance(search, candidate), 1.0)


def _noise_variance(search: Search, candidate: Candidate) -> float:
    sensors, sources = candidate.vectors.shape
    inside = np.linalg.qr(candidate.vectors)[0].conj().T @ search.factor
    return max(float(sensors - np.vdot(inside, inside).real) / (sensors - sources), NOISE_FLOOR)


def needs_finishing(search: Search, model: Model, sources: int) -> bool:
    """Tell whether the model has a prior that the search only approximated, or left out."""
    others = model.priors._given().keys() - {"coupling", "direction"}
    exact = search.prior(sources).exact and all(rival.exact for rival in search.rivals)
    return sources > 0 and (bool(others) or not exact)


def finish(search: Search, model: Model, modes: list[list[Candidate]]) -> list[Candidate]:
    """Maximise the NumPyro model itself from each mode, and rescore by its Laplace evidence.

    Each coupling is a compilation, so of the Gaussian ones only a mode's best is refitted. The
    priors that it meets are common to the others, which therefore move as it does.
    """
    tau = misfit(search, modes[0][0])
    finished = []
    for mode in modes:
        finished += [_refit(search, model, c, tau) for c in mode if not c.rival.exact]
        if gaussian := [candidate for candidate in mode if candidate.rival.exact]:
            old, new = gaussian[0], _refit(search, model, gaussian[0], tau)
            finished.append(new)
            finished += [
                replace(
                    other,
                    directions=other.directions + (new.directions - old.directions)[order],
                    spread=other.spread * (new.spread / old.spread)[order],
                    log_evidence=other.log_evidence + new.log_evidence - old.log_evidence,
                    follower=True,
                )
                for other in gaussian[1:]
                for order in [np.argsort(old.directions)[np.argsort(np.argsort(other.directions))]]
            ]
    return sorted(finished, key=lambda candidate: -candidate.log_evidence)


def _refit(search: Search, model: Model, candidate: Candidate, tau: float) -> Candidate:
    coupling = candidate.rival.coupling
    target = make_target(search.problem, model, coupling, len(candidate.directions), tau)
    mode, root, log_evidence, converged = laplace(
        target, point_at(target, site_values(search, candidate))
    )
    run = jax.device_get(run_at(target, mode))
    nudge = 1e-3
    moved = np.array([run_at(target, mode + nudge * axis).sites["direction"] for axis in root.T])
    spread = (np.deg2rad(moved - run.sites["direction"]) ** 2).sum(axis=0) / nudge**2
    terms = handlers.substitute(coupling._sample_terms, run.sites)(search.problem.array)
    log_evidence += search.log_odds[coupling.kind]
    return replace(
        candidate,
        directions=np.deg2rad(run.sites["direction"]),
        spread=np.maximum(spread, 1e-24),
        terms=np.asarray(terms),
        log_evidence=log_evidence if math.isfinite(log_evidence) else -math.inf,
        converged=converged,
        sites=run.sites,
    )
