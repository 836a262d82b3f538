"""One run of tempered sequential Monte Carlo (Del Moral, Doucet and Jasra 2006), on BlackJAX.

Particles start as draws from the prior. The likelihood comes in by powers β, from 0 to 1. At each
β the particles are weighed, resampled and moved, and the mean weights multiply to the evidence.

A move has three parts. *Leaps* go to draws from a mixture that follows the particles' modes, and so
even out the modes' weights. *Jumps* shift one source or some coordinates, and so find new modes. A
Hamiltonian step then follows the shape of a mode, however many unknowns it has.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc import hmc, random_walk
from blackjax.smc import ess, resampling, solver
from scipy.special import logsumexp, softmax

from bayesdoa._arrays.angles import Floats
from bayesdoa._inference.density.flat import evaluate
from bayesdoa._inference.density.particles import from_prior, in_batches, random_keys
from bayesdoa._inference.density.target import Target, run_at
from bayesdoa._inference.sampling.proposals import Marks, Mixture, inverse_mass, jumps
from bayesdoa._util.compiling import compiled
from bayesdoa._util.errors import InputError
from bayesdoa._util.precision import double_precision

_KEPT = 0.7  # the effective share of the particles that each rise of β leaves
_LEAPS, _JUMPS = 2, 4  # in each move
_ACCEPT = 0.6
# Moves go on until the order of the particles' likelihoods has no more correlation than this. But
# a mode that no particle has found yet shows in no such test, so some moves are always made.
_MIXED, _LEAST_MOVES = 0.3, 4
_MOST_TEMPERATURES = 2000
_IMPOSSIBLE = -1e200  # stands for a log likelihood of −∞, which BlackJAX's solver cannot take


class Run(NamedTuple):
    """Equally weighted draws from the posterior, and what it took to get them."""

    points: Floats
    log_evidence: float
    temperatures: int
    moves: int


class _Moved(NamedTuple):
    points: Any
    log_prior: Any
    log_likelihood: Any
    gradients: Any
    acceptance: Any


@double_precision
def temper(target: Target, particles: int, most_moves: int, rng: np.random.Generator) -> Run:
    """Carry particles from a target's prior to its posterior."""
    points, log_prior, log_likelihood, _ = from_prior(target, particles, rng)
    log_likelihood = np.where(np.isfinite(log_prior), log_likelihood, -np.inf).clip(_IMPOSSIBLE)
    if not (log_likelihood > _IMPOSSIBLE).any():
        raise InputError(
            "No draw from the prior has a finite likelihood, so smc cannot start. Check that the "
            "priors have valid parameters, and suit data of unit mean power."
        )
    state = _Moved(points, log_prior, log_likelihood, np.zeros_like(points), np.zeros(particles))
    beta, log_evidence, temperatures, moves = 0.0, 0.0, 0, 0
    step, sources = points.shape[1] ** -0.25, _source_coordinates(target, points[0])
    while beta < 1:
        if (temperatures := temperatures + 1) > _MOST_TEMPERATURES:
            raise InputError(
                f"smc is not at the posterior after {_MOST_TEMPERATURES} temperatures. Narrow "
                "the priors, or use nuts."
            )
        rise = float(_next_rise(state.log_likelihood, 1 - beta))
        log_weights, beta = rise * state.log_likelihood, min(beta + rise, 1.0)
        log_evidence += float(logsumexp(log_weights)) - np.log(particles)
        chosen = resampled(softmax(log_weights), rng)
        state = _Moved(*(field[chosen] for field in state))
        before = state.log_likelihood
        for done in range(1, most_moves + 1):
            state = _moved(target, state, beta, step, sources, rng)
            step *= np.exp(state.acceptance.mean() - _ACCEPT)
            if done >= _LEAST_MOVES and _rank_correlation(before, state.log_likelihood) < _MIXED:
                break
        moves += done
    return Run(rng.permutation(state.points), log_evidence, temperatures, moves)


def resampled(weights: Floats, rng: np.random.Generator) -> np.ndarray:
    """Return as many indices as there are weights, each in proportion to its own. They ascend."""
    return np.asarray(_systematic(random_keys(rng, 1)[0], weights))


@compiled()
def _systematic(key: Any, weights: Any) -> Any:
    return resampling.systematic(key, weights, len(weights))


@compiled()
def _next_rise(log_likelihood: Any, most: Any) -> Any:
    """The first rises may be many decades below 1, which takes more halvings than the default."""
    centred = log_likelihood - log_likelihood.max()
    kept = _KEPT * jnp.mean(log_likelihood > _IMPOSSIBLE)
    search = partial(solver.dichotomy, max_iter=600)
    return ess.ess_solver(lambda values: values, centred, kept, most, search)


def _moved(
    target: Target,
    state: _Moved,
    beta: float,
    step: float,
    sources: Marks,
    rng: np.random.Generator,
) -> _Moved:
    points, count = state.points, len(state.points)
    heights = state.log_prior + beta * state.log_likelihood
    ends, log_proposals = np.empty((count, _LEAPS, points.shape[1])), np.empty((count, _LEAPS + 1))
    # A mixture that was fitted to a particle would favour that one, so each half serves the other.
    for own in (np.arange(count) < count // 2, np.arange(count) >= count // 2):
        mixture = Mixture.fitted(points[~own], state.log_likelihood[~own], rng)
        ends[own] = mixture.draw(int(own.sum()) * _LEAPS, rng).reshape(-1, *ends.shape[1:])
        visited = np.concatenate([points[own, None], ends[own]], axis=1)
        log_proposals[own] = mixture.log_density(np.concatenate(visited)).reshape(-1, _LEAPS + 1)
    steps = np.stack([jumps(points, sources, rng) for _ in range(_JUMPS)], axis=1)
    # One step size cannot suit modes of different widths, so each particle draws its own.
    sizes = step * np.exp(rng.uniform(-1.2, 0.3, count))
    move = partial(_move, target, beta, inverse_mass(points, state.gradients))
    keys = random_keys(rng, count)
    return in_batches(target, move, keys, points, heights, ends, log_proposals, steps, sizes)


def _source_coordinates(target: Target, point: Floats) -> Marks:
    """Mark each source's angles in a row, and then in further rows its angles with its power."""
    places, rows = jax.device_get(run_at(target, point).places), []
    for names in (("direction", "elevation"), ("direction", "elevation", "source_power")):
        own = [
            places[name] for name in names if name in places and len(places[name]) == target.sources
        ]
        rows += [np.isin(np.arange(len(point)), each) for each in zip(*own, strict=True)]
    return np.reshape(rows, (len(rows), len(point))).astype(bool)


def _rank_correlation(first: Floats, second: Floats) -> float:
    if not (np.ptp(first) and np.ptp(second)):
        return 0.0
    return float(np.corrcoef(first.argsort().argsort(), second.argsort().argsort())[0, 1])


@compiled(loops=True)
def _move(target: Target, beta: Any, metric: Any, *batch: Any) -> _Moved:
    @jax.jit  # It is traced once, for its several uses.
    def log_density(point: Any) -> Any:
        run = evaluate(target, point)
        value = run.log_prior + beta * run.log_likelihood
        return jnp.where(jnp.isfinite(value), value, -jnp.inf)

    def leap(state: Any, drawn: tuple[Any, ...]) -> tuple[Any, None]:
        """The state's height is its log density over that of the proposal."""
        key, end, log_proposal = drawn
        kernel = random_walk.build_irmh()
        return kernel(key, state, lambda at: log_density(at) - log_proposal, lambda _: end)[0], None

    def jump(state: Any, drawn: tuple[Any, Any]) -> tuple[Any, None]:
        key, step = drawn
        return random_walk.build_rmh()(key, state, log_density, lambda _, at: at + step)[0], None

    def one(
        key: Any, point: Any, height: Any, ends: Any, log_proposals: Any, steps: Any, step: Any
    ) -> _Moved:
        keys = jax.random.split(key, 1 + _LEAPS + _JUMPS)
        state = random_walk.RWState(point, height - log_proposals[0])
        state = jax.lax.scan(leap, state, (keys[1 : 1 + _LEAPS], ends, log_proposals[1:]))[0]
        is_taken = (jnp.concatenate([point[None], ends]) == state.position).all(axis=1)
        state = state._replace(logdensity=state.logdensity + log_proposals[is_taken.argmax()])
        jumped = jax.lax.scan(jump, state, (keys[1 + _LEAPS :], steps))[0]
        start = hmc.init(jumped.position, log_density)
        leapfrogs = round(len(point) ** 0.4)
        end, info = hmc.build_kernel()(keys[0], start, log_density, step, metric, leapfrogs)
        log_prior = evaluate(target, end.position).log_prior
        log_likelihood = (end.logdensity - log_prior) / beta
        return _Moved(
            end.position, log_prior, log_likelihood, end.logdensity_grad, info.acceptance_rate
        )

    return jax.vmap(one)(*batch)
