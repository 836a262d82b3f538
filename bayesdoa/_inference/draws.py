"""From draws of a model's sites to directions, and to a `Fit`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray

from bayesdoa._fit import Fit, Spectrum
from bayesdoa._inference.cells import read_directions
from bayesdoa._inference.flat import evaluate
from bayesdoa._inference.target import Posterior, Target

Floats = NDArray[np.float64]

_BATCH = 250


def sites_at(target: Target, points: Floats) -> tuple[dict[str, Any], Floats, Any]:
    """Return the sites and the log density at chains × draws points, and the mean coupling."""
    flat = points.reshape(-1, points.shape[-1])
    batches, coupling = [], 0.0
    for start in range(0, len(flat), _BATCH):
        batch = flat[start : start + _BATCH]
        padded = np.resize(batch, (_BATCH, flat.shape[1]))
        *kept, couplings = jax.device_get(_evaluate_batch(target, padded))
        batches.append(kept)
        coupling += couplings[: len(batch)].sum(axis=0) / len(flat)

    def join(*parts: Any) -> Any:
        return np.concatenate(parts)[: len(flat)].reshape(points.shape[:-1] + parts[0].shape[1:])

    sites, log_density = jax.tree.map(join, *batches)
    return sites, log_density, coupling


@jax.jit
def _evaluate_batch(target: Target, points: Array) -> tuple[dict[str, Array], Array, Array]:
    def one(point: Array) -> tuple[dict[str, Array], Array, Array]:
        run = evaluate(target, point)
        return run.sites, run.log_density + sum(run.log_jacobians.values()), run.value.coupling

    return jax.lax.map(one, points)


def read_sources(target: Target, sites: dict[str, Any]) -> tuple[Floats, Floats]:
    """Return each draw's ascending directions and their powers, as chains × draws × sources."""
    shape = (*sites["noise_variance"].shape, target.sources)
    if not target.sources:
        return np.zeros(shape), np.zeros(shape)
    power = sites["source_power"]
    if target.model.form == "source":
        order = np.argsort(sites["direction"], axis=-1)
        directions = np.take_along_axis(sites["direction"], order, -1)
        return directions, np.take_along_axis(power, order, -1)
    cells, step = target.array._grid(target.sector, target.model.step)
    rows = zip(power.reshape(-1, len(cells)), sites["offset"].reshape(-1, len(cells)), strict=True)
    read = np.array([read_directions(cells, step, *row, target.sources) for row in rows])
    return read[:, 0].reshape(shape), read[:, 1].reshape(shape)


def summarise(
    method: str, first: Fit, posterior: Posterior, coupling: Any, sources: tuple[Floats, Floats]
) -> Fit:
    """Return the posterior means, with what the first fit settled: the coupling's kind and τ."""
    target, sites = posterior.target, posterior.sites
    directions, powers = (np.concatenate(list(values)) for values in sources)
    noise = float(sites["noise_variance"].mean())
    fit = replace(
        first,
        method=method,
        directions=directions.mean(axis=0),
        direction_sd=directions.std(axis=0, ddof=1),
        powers=powers.mean(axis=0),
        noise_variance=noise,
        coupling=None if first.coupling is None else coupling,
        history=None,
        # Whether the first fit converged does not matter once it has served as a start.
        warnings=[text for text in first.warnings if "converge" not in text],
        _direction_draws=directions,
        _posterior=posterior,
    )
    if target.model.form == "source":
        return replace(fit, spectrum=_density(fit, directions))
    cells, step = target.array._grid(target.sector, target.model.step)
    power = sites["source_power"].mean(axis=(0, 1))
    # As in dfsmc, what the empty cells soak up is noise.
    empty = np.abs(cells - fit.directions[:, None]).min(axis=0, initial=np.inf) >= 2 * step
    mixing = coupling if target.response is None else target.response @ coupling
    gain = np.mean(np.abs(mixing @ target.array.steering(cells[empty])) ** 2, axis=0)
    noise += float(gain @ power[empty])
    return replace(fit, noise_variance=noise, spectrum=Spectrum(cells, power, "power"))


def _density(fit: Fit, draws: Floats) -> Spectrum | None:
    """Tabulate the density across the sector, and finely wherever there are draws."""
    sd = draws.std(axis=0)
    if not sd.all():
        return None
    near = np.linspace(draws.min(axis=0) - sd, draws.max(axis=0) + sd, 61)
    angles = np.unique(np.append(np.linspace(*fit.sector, 121), np.clip(near, *fit.sector)))
    return Spectrum(angles, np.asarray(fit.density(angles)), "density")
