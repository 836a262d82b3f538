"""The E-step and the closed-form updates of sparse Bayesian learning, on N × N matrices.

With atoms T, cell powers Γ = diag(1/ι) and S = T Γ Tᴴ + I/α, the posterior of X has

    Σ = Γ − Γ Tᴴ S⁻¹ T Γ,    μ = Γ Tᴴ S⁻¹ Y,    E[x xᴴ] = Γ + Γ Tᴴ D T Γ,

where D = S⁻¹ R S⁻¹ − S⁻¹. Every update needs only S⁻¹ and D, so none depends on the number of
snapshots, and none forms a cells × cells matrix.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve
from jaxtyping import Complex, Float, Int

from bayesdoa._array import ULA
from bayesdoa._model.coupling import real_form
from bayesdoa._model.likelihood import inverse_and_log_det
from bayesdoa._model.sites import to_complex, to_pairs
from bayesdoa._observations import Covariance

Atoms = Complex[Array, "sensors cells"]
Square = Complex[Array, "sensors sensors"]
Cells = Float[Array, " cells"]


class Gamma(NamedTuple):
    """The shape and rate of a Gamma prior on a precision."""

    shape: Any
    rate: Any


class Moments(NamedTuple):
    """The posterior of X, as far as the updates need it."""

    inverse: Square  # S⁻¹
    excess: Square  # D
    excess_atoms: Atoms  # D T
    seen: Cells  # q = diag(Tᴴ S⁻¹ T), so Σ_uu = γ − γ² q
    heard: Cells  # s = diag(Tᴴ S⁻¹ R S⁻¹ T), so the mean of |μ_u|² is γ² s
    log_likelihood: Array


def e_step(atoms: Atoms, power: Cells, noise_variance: Array, data: Covariance) -> Moments:
    """Return the exact posterior of X, and the log likelihood with X integrated out."""
    sensors = len(atoms)
    model = (atoms * power) @ atoms.conj().T + noise_variance * jnp.eye(sensors)
    inverse, log_det = inverse_and_log_det(model)
    ratio = inverse @ data.matrix
    excess = ratio @ inverse - inverse
    both = (jnp.concatenate([inverse, excess]) @ atoms).reshape(2, *atoms.shape)
    seen, surplus = (atoms.conj() * both).real.sum(axis=1)
    cost = log_det + jnp.trace(ratio).real + sensors * jnp.log(jnp.pi)
    heard = jnp.maximum(seen + surplus, 0.0)
    return Moments(inverse, excess, both[1], seen, heard, -data.snapshots * cost)


def cell_energy(power: Cells, moments: Moments) -> Cells:
    """Return E|x_u|² = Σ_uu + mean |μ_u|²."""
    return power + power**2 * (moments.heard - moments.seen)


def residual_energy(noise_variance: Array, moments: Moments) -> Array:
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


def update_noise(noise_variance: Array, moments: Moments, snapshots: Any, prior: Gamma) -> Array:
    """Return 1/α by exact EM."""
    energy = snapshots * residual_energy(noise_variance, moments)
    return (prior.rate + energy) / (snapshots * len(moments.excess) + prior.shape - 1)


def update_noise_mackay(
    noise_variance: Array, moments: Moments, snapshots: Any, prior: Gamma
) -> Array:
    """Return 1/α in MacKay's form."""
    residual = noise_variance**2 * jnp.trace(moments.excess + moments.inverse).real
    undetermined = noise_variance * jnp.trace(moments.inverse).real
    return (prior.rate + snapshots * residual) / (snapshots * undetermined + prior.shape - 1)


def offset_equations(
    atoms: Atoms,
    slopes: Atoms,
    power: Cells,
    noise_variance: Array,
    moments: Moments,
    active: Int[Array, " active"],
) -> tuple[Float[Array, "active active"], Float[Array, " active"]]:
    """Return G and g: moving the active offsets by δ adds δᵀGδ − 2gᵀδ to `residual_energy`.

    ``slopes`` holds ∂T/∂ν for the active cells alone.
    """
    power, excess_atoms = power[active], moments.excess_atoms[:, active]
    second = jnp.diag(power) + power[:, None] * (atoms[:, active].conj().T @ excess_atoms) * power
    curvature = ((slopes.conj().T @ slopes) * second.T).real
    return curvature, noise_variance * power * (slopes.conj() * excess_atoms).real.sum(axis=0)


def update_offset(offset: Array, curvature: Array, pull: Array) -> Array:
    """Return the active offsets, in cell widths, after a step that stays within half a cell."""
    free = ~((jnp.abs(offset) >= 0.5) & (pull * offset > 0)) & (curvature.diagonal() > 0)
    system = jnp.where(free[:, None] & free, curvature, jnp.eye(len(offset)))
    step = solve(system, jnp.where(free, pull, 0.0), assume_a="pos")
    joint = jnp.clip(offset + step, -0.5, 0.5)
    # Clipping can spoil the joint step. Each cell's own step, cut to length, never loses.
    alone = jnp.clip(offset + jnp.where(free, pull, 0.0) / system.diagonal(), -0.5, 0.5) - offset
    length = jnp.minimum(pull @ alone / jnp.maximum(alone @ curvature @ alone, 1e-300), 1.0)
    safe = offset + length * alone

    def loss(new: Array) -> Array:
        return (new - offset) @ (curvature @ (new - offset) - 2 * pull)

    return jnp.where(loss(joint) <= loss(safe), joint, safe)


def coupling_moments(
    ideal: Atoms, mixing: Square, power: Cells, noise_variance: Array, moments: Moments
) -> tuple[Square, Square]:
    """Return E[z zᴴ] and E[(y − T x) zᴴ], for z = (A + B diag ν) x, the uncoupled signal."""
    prior = (ideal * power) @ ideal.conj().T
    cross = mixing @ prior
    excess_cross = moments.excess @ cross
    return prior + cross.conj().T @ excess_cross, noise_variance * excess_cross


def coupling_equations(
    array: ULA, lags: int, second: Square, residual: Square, response: Square | None
) -> tuple[Complex[Array, "lags lags"], Complex[Array, " lags"]]:
    """Return H and h: adding δ to c adds δᴴHδ − 2 Re hᴴδ to `residual_energy`."""
    if response is None:
        weight = jnp.eye(array.sensors)
    else:
        weight, residual = response.conj().T @ response, response.conj().T @ residual
    # H_lm = tr(J_l FᴴF J_m E[z zᴴ]), where J_l has ones on the diagonals ±l, sums a
    # two-dimensional correlation of the two matrices at the four shifts (±l, ±m).
    size = (2 * array.sensors,) * 2
    shifts = jnp.fft.ifft2(jnp.fft.fft2(weight, size) * jnp.fft.fft2(second, size).conj())
    folded = shifts[1 : lags + 1] + shifts[: -lags - 1 : -1]
    gram = folded[:, 1 : lags + 1] + folded[:, : -lags - 1 : -1]
    return gram, jnp.zeros(array.sensors, complex).at[array._lags()].add(residual)[1 : lags + 1]


def update_coupling(
    terms: Array, gram: Array, pull: Array, weight: Array, mean: Any, precision: Array
) -> Array:
    """Return c, given the data's weight αM, and a Gaussian prior on its interleaved parts."""
    pairs = to_pairs(terms).ravel()
    system = 2 * weight * real_form(gram) + jnp.diag(precision)
    right = 2 * weight * to_pairs(pull).ravel() - precision * (pairs - mean)
    return terms + to_complex(solve(system, right, assume_a="pos").reshape(-1, 2))


def update_coupling_precision(terms: Array, prior: Gamma) -> Array:
    """Return ϑ."""
    return prior.shape / (prior.rate + jnp.abs(terms) ** 2)
