"""NumPyro's NUTS kernel on whitened coordinates, with jumps between the modes of a grid.

The state is a mode m and a vector z, which stand for the coordinates x = centre_m + root_m z. Its
density is p(x) w_m(x) |det root_m|. The weights w_m(x) sum to 1, so x follows the posterior
exactly, however rough the Gaussian fits are. NUTS moves z; a Gibbs step changes m and keeps z. It
follows the deterministic jump of Pompe, Holmes and Łatuszyński (2020), with weights from the
cells' powers. A source that two cells share is far from either mode, so a second move mirrors x
across their border.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer.hmc import hmc
from numpyro.infer.hmc_util import dual_averaging

from bayesdoa._arrays.angles import Floats
from bayesdoa._inference.density.flat import evaluate
from bayesdoa._inference.density.target import Target
from bayesdoa._inference.sampling.cell_modes import MAX_MODES, Peak
from bayesdoa._inference.sampling.coordinates import Chart, carry_gaussian, matched, to_point
from bayesdoa._util.compiling import compiled
from bayesdoa._util.precision import double_precision

Record = dict[str, Any]

_CHUNK = 100  # draws between returns to Python, for the progress bar and for Ctrl-C
_DISPERSION = 1.5  # Chains start this many times as far out as the Gaussian fit's draws.
_WINDOWS = (0.1, 0.25, 0.35, 0.3)  # shares of the warm-up; the middle two refit the metric


class _Charts(NamedTuple):
    """The modes, padded to one length so that their number does not cause a compilation."""

    centres: Any
    roots: Any
    log_volumes: Any
    cells: Any
    orders: Any
    signs: Any
    used: Any
    inverses: Any = None  # of the roots


class _Chain(NamedTuple):
    z: Any
    mode: Any
    step_size: Any
    averaging: Any  # the state of the step size's dual averaging
    key: Any


class Chains:
    """Chains that share a metric, and run in threads: a jitted call releases the GIL."""

    def __init__(
        self, target: Target, modes: list[Peak], count: int, depth: int, seed: Any
    ) -> None:
        self.target, self.peaks, self._depth = target, len(modes), depth
        first, *others = (_chart_of(target, mode) for mode in modes)
        charts = [first, *(matched(target, first, other) for other in others)]
        padded = (charts * MAX_MODES)[: MAX_MODES if first.cells else 1]
        centres, roots, cells, orders, signs = map(np.array, zip(*padded, strict=True))
        log_volumes = np.linalg.slogdet(roots)[1]
        self._charts = _Charts(centres, roots, log_volumes, cells, orders, signs, len(modes))
        rng, size = np.random.default_rng(seed), roots.shape[-1]
        self._chains = [
            _Chain(
                _DISPERSION * rng.standard_normal(size),
                np.int64(index % len(modes)),
                np.float64(0.5 * size**-0.25),
                None,
                rng.integers(2**32, size=2, dtype=np.uint32),
            )
            for index in range(count)
        ]

    def warm_up(self, draws: int, accept: float, tick: Callable[[int], Any]) -> None:
        """Tune the metric and the step size, on all the chains' draws together."""
        edges = np.round(draws * np.cumsum([0, *_WINDOWS])).astype(int)
        for window, length in enumerate(np.diff(edges)):
            self._chains = [
                chain._replace(averaging=_fresh_averaging(chain.step_size))
                for chain in self._chains
            ]
            record = self.run(length, tick, accept)
            step_size = np.exp(np.median([chain.averaging[1] for chain in self._chains]))
            shape = np.eye(record["z"].shape[-1])
            if 0 < window < len(_WINDOWS) - 1:
                shape = _metric_root(record["z"], record["gradient"])
            self._charts = self._charts._replace(roots=self._charts.roots @ shape)
            self._chains = [
                chain._replace(z=np.linalg.solve(shape, chain.z), step_size=step_size)
                for chain in self._chains
            ]

    def run(self, draws: int, tick: Callable[[int], Any], accept: float = 0.0) -> Record:
        """Return arrays of chains × draws. With a rate to ``accept``, the step size adapts."""
        inverses = np.linalg.inv(self._charts.roots[: self.peaks])
        inverses = np.resize(inverses, self._charts.roots.shape)
        charts = jax.device_put(self._charts._replace(inverses=inverses))

        @double_precision
        def advance(length: int, chain: _Chain) -> tuple[_Chain, Record]:
            moved = _advance(self.target, charts, chain, length, accept, self._depth)
            chain, record = jax.device_get(moved)
            return chain, {name: values[:length] for name, values in record.items()}

        chunks = []
        with ThreadPoolExecutor(min(len(self._chains), os.cpu_count() or 1)) as pool:
            for done in range(0, draws, _CHUNK):
                length = int(min(_CHUNK, draws - done))
                results = list(pool.map(partial(advance, length), self._chains))
                self._chains = [chain for chain, _ in results]
                chunks.append(jax.tree.map(lambda *a: np.stack(a), *(r for _, r in results)))
                tick(length)
        return jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *chunks)


def _chart_of(target: Target, mode: Peak) -> Chart:
    centre, root = jax.device_get(carry_gaussian(target, mode.gaussian.mode, mode.gaussian.root))
    return Chart(centre, _aligned(root), mode.cells, np.arange(len(root)), np.ones(len(root)))


def _fresh_averaging(step_size: float) -> tuple[Any, ...]:
    return jax.device_get(dual_averaging()[0](np.log(2 * step_size)))


def _aligned(root: Floats) -> Floats:
    """Return the root of the same covariance in which z_i is most nearly the i-th coordinate."""
    sd = np.linalg.norm(root, axis=1)[:, None]
    axes, values, _ = np.linalg.svd(root / sd)
    return sd * (axes * values) @ axes.T


def _metric_root(z: Floats, gradient: Floats) -> Floats:
    """Return the root of the geometric mean of cov(z) and cov(gradient)⁻¹.

    Where the target is Gaussian the sampling errors of the two cancel, so few draws are needed.
    Each is shrunk towards the present metric.
    """
    size = z.shape[-1]

    def scatter(values: Floats) -> Floats:
        centred = (values - values.mean(axis=1, keepdims=True)).reshape(-1, size)
        return centred.T @ centred + (5 + size) * np.eye(size)

    def power(matrix: Floats, exponent: float) -> Floats:
        values, axes = np.linalg.eigh(matrix)
        return (axes * np.maximum(values, 1e-6) ** exponent) @ axes.T

    if not np.isfinite(gradient).all():
        return np.eye(size)
    spread, stiffness = scatter(z), scatter(gradient)
    half, inverse_half = power(stiffness, 0.5), power(stiffness, -0.5)
    return power(inverse_half @ power(half @ spread @ half, 0.5) @ inverse_half, 0.5)


@compiled(loops=True, static=(5,))
def _advance(
    target: Target, charts: _Charts, chain: _Chain, length: int, accept: float, depth: int
) -> tuple[_Chain, Record]:
    """Make ``length`` draws. The record has room for a whole chunk."""
    jumps = len(charts.centres) > 1

    def log_weight(mode: Array, power: Array) -> Array:
        scores = jnp.log(power[charts.cells]).sum(axis=1)
        return jax.nn.log_softmax(scores, where=jnp.arange(len(scores)) < charts.used)[mode]

    def potential_in(mode: Array) -> Callable[[Array], Array]:
        centre, root = charts.centres[mode], charts.roots[mode]

        def potential(z: Array) -> Array:
            point, log_det = to_point(target, centre + root @ z)
            run = evaluate(target, point)
            value = -run.log_density - sum(run.log_jacobians.values()) - log_det
            if jumps:
                value -= log_weight(mode, run.sites["source_power"])
            return value - charts.log_volumes[mode]

        return potential

    def jump(key: Array, state: Any, mode: Array) -> tuple[Any, Array]:
        """Draw the mode given z, as the one whose potential less a Gumbel draw is least."""
        gumbel = jax.random.gumbel(key, (len(charts.centres),))

        def challenge(shift: Array, held: tuple[Any, Array]) -> tuple[Any, Array]:
            other = (mode + shift) % charts.used
            value, gradient = jax.value_and_grad(potential_in(other))(state.z)
            wins = value - gumbel[other] < held[0].potential_energy - gumbel[held[1]]
            there = state._replace(potential_energy=value, z_grad=gradient), other
            return jax.tree.map(partial(jnp.where, wins), there, held)

        return jax.lax.fori_loop(1, charts.used, challenge, (state, mode))

    def mirror(key: Array, state: Any, mode: Array) -> tuple[Any, Array]:
        """Propose the same x, mirrored into another mode's cells."""
        choice, chance = jax.random.uniform(key, (2,))
        other = (mode + 1 + (choice * (charts.used - 1)).astype(int)) % charts.used
        x = charts.centres[mode] + charts.roots[mode] @ state.z
        as_first = jnp.zeros_like(x).at[charts.orders[mode]].set(charts.signs[mode] * x)
        mirrored = charts.signs[other] * as_first[charts.orders[other]]
        z = charts.inverses[other] @ (mirrored - charts.centres[other])
        value, gradient = jax.value_and_grad(potential_in(other))(z)
        rise = value - state.potential_energy + charts.log_volumes[other] - charts.log_volumes[mode]
        there = state._replace(z=z, potential_energy=value, z_grad=gradient), other
        return jax.tree.map(partial(jnp.where, jnp.log(chance) < -rise), there, (state, mode))

    def transition(chain: _Chain, state: Any) -> tuple[_Chain, Any, Record]:
        key, mode = chain.key, chain.mode
        if jumps:
            key, jump_key, mirror_key = jax.random.split(key, 3)
            state, mode = mirror(mirror_key, *jump(jump_key, state, mode))
        adapted = state.adapt_state._replace(step_size=chain.step_size)
        state = kernel(state._replace(adapt_state=adapted, rng_key=key), (mode,))
        averaging = dual_averaging()[1](accept - state.accept_prob, chain.averaging)
        step_size = jnp.where(accept > 0, jnp.exp(averaging[0]), chain.step_size)
        row = {
            "point": to_point(target, charts.centres[mode] + charts.roots[mode] @ state.z)[0],
            "z": state.z,
            "gradient": state.z_grad,
            "mode": mode,
            "energy": state.energy,
            "diverging": state.diverging,
            "n_steps": state.num_steps,
            "acceptance_rate": state.accept_prob,
            "step_size": chain.step_size,
        }
        return _Chain(state.z, mode, step_size, averaging, state.rng_key), state, row

    def record_one(index: Array, loop: tuple[_Chain, Any, Record]) -> tuple[_Chain, Any, Record]:
        chain, state, row = transition(*loop[:2])
        return chain, state, {name: loop[2][name].at[index].set(row[name]) for name in row}

    initialise, kernel = hmc(potential_fn_gen=potential_in)
    state = initialise(
        chain.z,
        0,
        adapt_step_size=False,
        adapt_mass_matrix=False,
        trajectory_length=None,
        max_tree_depth=depth,
        model_args=(chain.mode,),
        rng_key=chain.key,
    )
    record = {name: jnp.zeros((_CHUNK, len(chain.z))) for name in ("point", "z", "gradient")}
    record |= {name: jnp.zeros(_CHUNK) for name in ("energy", "acceptance_rate", "step_size")}
    record |= {name: jnp.zeros(_CHUNK, int) for name in ("mode", "n_steps")}
    record["diverging"] = jnp.zeros(_CHUNK, bool)
    chain, _, record = jax.lax.fori_loop(0, length, record_one, (chain, state, record))
    return chain, record
