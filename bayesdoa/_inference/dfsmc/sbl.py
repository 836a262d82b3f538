"""The E-step and the closed-form updates of sparse Bayesian learning, on N × N matrices.

With atoms T, cell powers Γ = diag(1/ι) and S = T Γ Tᴴ + I/α, the posterior of X has

    Σ = Γ − Γ Tᴴ S⁻¹ T Γ,    μ = Γ Tᴴ S⁻¹ Y,    E[x xᴴ] = Γ + Γ Tᴴ D T Γ,

where D = S⁻¹ R S⁻¹ − S⁻¹. Every update needs only S⁻¹ and D, so none depends on the number of
snapshots, and none forms a cells × cells matrix.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve
from jaxtyping import Complex, Float, Int

from bayesdoa._arrays.base import Array
from bayesdoa._arrays.lags import lags_of
from bayesdoa._arrays.line import ULA
from bayesdoa._data.observations import Covariance
from bayesdoa._inference.dfsmc.atoms import Atoms, Cells
from bayesdoa._model.likelihood import inverse_and_log_det, product
from bayesdoa._model.sites import real_form, to_complex, to_pairs

Square = Complex[jax.Array, "sensors sensors"]


# The updates subtract terms of size 1/σ⁴, which below this noise variance leave only rounding.
LEAST_NOISE = 1e-6


class Gamma(NamedTuple):
    """The shape and rate of a Gamma prior on a precision."""

    shape: Any
    rate: Any


class Moments(NamedTuple):
    """The posterior of X, as far as the updates need it."""

    inverse: Square  # S⁻¹
    excess: Square  # D
    ideal: Square  # K, the prior covariance of the uncoupled signal z = (A + B diag ν) x
    mixed: Square  # H K
    seen: Cells  # q = diag(Tᴴ S⁻¹ T), so Σ_uu = γ − γ² q
    heard: Cells  # s = diag(Tᴴ S⁻¹ R S⁻¹ T), so the mean of |μ_u|² is γ² s
    log_likelihood: jax.Array


def e_step(
    atoms: Atoms,
    mixing: Square | None,
    power: Cells,
    offset: Cells,
    noise_variance: jax.Array,
    data: Covariance,
) -> Moments:
    """Return the exact posterior of X, and the log likelihood with X integrated out.

    ``mixing`` is the matrix H in T = H (A + B diag ν). None is the identity.
    """
    ideal = atoms.covariance(power, offset)
    sensors = len(ideal)
    mixed = ideal if mixing is None else product(mixing, ideal)
    signal = ideal if mixing is None else product(mixed, mixing.conj().T)
    inverse, log_det = inverse_and_log_det(signal + noise_variance * jnp.eye(sensors))
    ratio = product(inverse, data.matrix)
    both = jnp.concatenate([inverse, product(ratio, inverse)])
    excess = both[sensors:] - inverse
    if mixing is not None:
        # Each half is Hermitian, so Hᴴ W H is (W H)ᴴ H.
        halves = product(both, mixing).reshape(2, sensors, sensors)
        both = product(halves.conj().mT.reshape(-1, sensors), mixing)
    seen, heard = atoms.quadratic(both.reshape(2, sensors, sensors), offset)
    cost = log_det + jnp.trace(ratio).real + sensors * jnp.log(jnp.pi)
    seen, heard = jnp.maximum(seen, 0.0), jnp.maximum(heard, 0.0)
    return Moments(inverse, excess, ideal, mixed, seen, heard, -data.snapshots * cost)


def beam_power(atoms: Atoms, response: Square | None, data: Covariance) -> Cells:
    """Return a start for the cells' powers: the beamformer's spectrum, at the data's power."""
    sensors = len(data.matrix)
    known = jnp.eye(sensors, dtype=complex) if response is None else response
    matrices = jnp.stack([known.conj().T @ known, known.conj().T @ data.matrix @ known])
    energy, beam = jnp.abs(atoms.quadratic(matrices, jnp.zeros(())))
    return beam / energy**2 * sensors / (beam / energy).sum()


def strongest(power: Cells, count: int) -> Int[jax.Array, " count"]:
    """Return the cells of most power. XLA's own top-k sorts doubles, but selects singles."""
    return jax.lax.top_k(power.astype(jnp.float32), count)[1]


def cell_energy(power: Cells, moments: Moments) -> Cells:
    """Return E|x_u|² = Σ_uu + mean |μ_u|²."""
    return power + power**2 * (moments.heard - moments.seen)


def residual_energy(noise_variance: jax.Array, moments: Moments) -> jax.Array:
    """Return E‖y − T x‖², averaged over the snapshots."""
    sensors = len(moments.excess)
    return noise_variance * (sensors + noise_variance * jnp.trace(moments.excess).real)


def update_power(power: Cells, moments: Moments, snapshots: Any, prior: Gamma) -> Cells:
    """Return 1/ι by exact EM."""
    return (prior.rate + snapshots * cell_energy(power, moments)) / (snapshots + prior.shape - 1)


def update_power_mackay(power: Cells, moments: Moments, snapshots: Any, prior: Gamma) -> Cells:
    """Return 1/ι in MacKay's form: EM's fixed points, reached far sooner."""
    determined = snapshots * power * moments.seen  # M (1 − ι Σ_uu)
    return (prior.rate + snapshots * power**2 * moments.heard) / (determined + prior.shape - 1)


def update_noise(
    noise_variance: jax.Array, moments: Moments, snapshots: Any, prior: Gamma
) -> jax.Array:
    """Return 1/α by exact EM."""
    energy = snapshots * residual_energy(noise_variance, moments)
    return (prior.rate + energy) / (snapshots * len(moments.excess) + prior.shape - 1)


def update_noise_mackay(
    noise_variance: jax.Array, moments: Moments, snapshots: Any, prior: Gamma
) -> jax.Array:
    """Return 1/α in MacKay's form."""
    residual = noise_variance**2 * jnp.trace(moments.excess + moments.inverse).real
    undetermined = noise_variance * jnp.trace(moments.inverse).real
    return (prior.rate + snapshots * residual) / (snapshots * undetermined + prior.shape - 1)


def offset_equations(
    atoms: Atoms,
    mixing: Square | None,
    power: Cells,
    offset: Cells,
    noise_variance: jax.Array,
    moments: Moments,
    count: int,
) -> tuple[Int[jax.Array, " count"], Float[jax.Array, "free free"], Float[jax.Array, " free"]]:
    """Return the strongest cells, G and g.

    Moving those cells' offsets by δ, a flat vector, adds δᵀGδ − 2gᵀδ to `residual_energy`.
    """
    active = strongest(power, count)
    (columns, slopes), power = atoms.columns(active, offset), power[active]
    both = jnp.concatenate([columns, slopes.reshape(len(columns), -1)], axis=1)
    columns, slopes = jnp.split(both if mixing is None else mixing @ both, [count], axis=1)
    owners = np.arange(count).repeat(slopes.shape[1] // count)  # On the sky a cell has two.
    excess = moments.excess @ columns
    second = jnp.diag(power) + power[:, None] * (columns.conj().T @ excess) * power
    curvature = ((slopes.conj().T @ slopes) * second.T[owners][:, owners]).real
    pull = power[owners] * (slopes.conj() * excess[:, owners]).real.sum(axis=0)
    return active, curvature, noise_variance * pull


def update_offset(offset: jax.Array, curvature: jax.Array, pull: jax.Array) -> jax.Array:
    """Return the active offsets, in cell widths, after a step that stays within half a cell."""
    free = ~((jnp.abs(offset) >= 0.5) & (pull * offset > 0)) & (curvature.diagonal() > 0)
    system = jnp.where(free[:, None] & free, curvature, jnp.eye(len(offset)))
    step = solve(system, jnp.where(free, pull, 0.0), assume_a="pos")
    joint = jnp.clip(offset + step, -0.5, 0.5)
    # Clipping can spoil the joint step. Each cell's own step, cut to length, never loses.
    alone = jnp.clip(offset + jnp.where(free, pull, 0.0) / system.diagonal(), -0.5, 0.5) - offset
    length = jnp.minimum(pull @ alone / jnp.maximum(alone @ curvature @ alone, 1e-300), 1.0)
    safe = offset + length * alone

    def loss(new: jax.Array) -> jax.Array:
        return (new - offset) @ (curvature @ (new - offset) - 2 * pull)

    return jnp.where(loss(joint) <= loss(safe), joint, safe)


def coupling_moments(noise_variance: jax.Array, moments: Moments) -> tuple[Square, Square]:
    """Return E[z zᴴ] and E[(y − T x) zᴴ], for the uncoupled signal z."""
    cross = product(moments.excess, moments.mixed)
    return moments.ideal + product(moments.mixed.conj().T, cross), noise_variance * cross


def coupling_equations(
    array: Array, lags: int, second: Square, residual: Square, response: Square | None
) -> tuple[Complex[jax.Array, "lags lags"], Complex[jax.Array, " lags"]]:
    """Return J and h: adding δ to c adds δᴴJδ − 2 Re hᴴδ to `residual_energy`.

    With E_l the matrix that has ones at the pairs of lag l, J_lm = tr(E_l FᴴF E_m E[z zᴴ]).
    """
    n, own = array.sensors, lags_of(array)
    if response is not None:
        residual = response.conj().T @ residual
    pull = jnp.zeros(own.count + 1, complex).at[own.index].add(residual)[1 : lags + 1]
    if not isinstance(array, ULA):
        changes = own.masks(lags) + 0j if response is None else response @ own.masks(lags)
        moved = product(changes.reshape(-1, n), second).reshape(lags, -1)
        return product(changes.conj().reshape(lags, -1), moved.T), pull
    # A fast path of the line: J sums a correlation of FᴴF with E[z zᴴ] at the shifts (±l, ±m).
    if response is None:
        # With FᴴF = I, each shift is the sum of a stretch of one diagonal of E[z zᴴ].
        lag, place = np.arange(-n + 1, n)[:, None], np.arange(n)
        inside = (place + lag >= 0) & (place + lag < n)
        diagonals = inside * second[place, np.clip(place + lag, 0, n - 1)]
        running = product(diagonals, np.triu(np.ones((n, n + 1)), 1))
        a, b = np.meshgrid(*[np.r_[1 : lags + 1, -1 : -lags - 1 : -1]] * 2, indexing="ij")
        which = np.clip(b - a + n - 1, 0, 2 * n - 2)
        shifts = running[which, np.minimum(n, n + a)] - running[which, np.maximum(0, a)]
        shifts = shifts.conj() * (np.abs(b - a) < n)
    else:
        weight, size = response.conj().T @ response, (2 * n, 2 * n)
        shifts = jnp.fft.ifft2(jnp.fft.fft2(weight, size) * jnp.fft.fft2(second, size).conj())
        both_signs = np.r_[1 : lags + 1, -1 : -lags - 1 : -1]
        shifts = shifts[both_signs][:, both_signs]
    return shifts.reshape(2, lags, 2, lags).sum(axis=(0, 2)), pull


def update_coupling(
    terms: jax.Array,
    gram: jax.Array,
    pull: jax.Array,
    weight: jax.Array,
    mean: Any,
    precision: jax.Array,
) -> jax.Array:
    """Return c, given the data's weight αM, and a Gaussian prior on its interleaved parts."""
    pairs = to_pairs(terms).ravel()
    system = 2 * weight * real_form(gram) + jnp.diag(precision)
    right = 2 * weight * to_pairs(pull).ravel() - precision * (pairs - mean)
    return terms + to_complex(solve(system, right, assume_a="pos").reshape(-1, 2))


def update_coupling_precision(terms: jax.Array, prior: Gamma) -> jax.Array:
    """Return ϑ."""
    return prior.shape / (prior.rate + jnp.abs(terms) ** 2)
