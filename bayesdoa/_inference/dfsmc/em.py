"""One iteration of DFSMC: the state, the objective and the M-step."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jaxtyping import Complex, Float

from bayesdoa._arrays.lags import toeplitz
from bayesdoa._arrays.sky_grid import borders
from bayesdoa._inference.density.flat import evaluate, initial_point
from bayesdoa._inference.density.target import Target
from bayesdoa._inference.dfsmc import numerical, sbl
from bayesdoa._inference.dfsmc.atoms import atoms_of
from bayesdoa._inference.dfsmc.conjugate import Conjugate, toeplitz_lags
from bayesdoa._inference.dfsmc.sbl import Gamma, Moments
from bayesdoa._model.coupling import lag_form
from bayesdoa._model.grid_model import DEFAULT_COUPLING, DEFAULTS, sample_offset
from bayesdoa._model.priors import one_part, sample_mixing, sample_variance
from bayesdoa._model.sites import to_pairs
from bayesdoa._util.errors import InputError

_TINY = 1e-30  # No variance goes below this, so that its logarithm exists.
_FIRST_FLOOR, _HALF_LIFE = 0.01, 20  # of annealing: a noise variance, and iterations


class EMState(NamedTuple):
    """What one DFSMC iteration hands to the next."""

    noise_variance: Float[Array, ""]  # 1/α
    power: Float[Array, " cells"]  # 1/ι
    offset: Float[Array, "cells *arcs"]  # ν, in cell widths
    terms: Complex[Array, " lags"]  # c without c₀ = 1; or, with no closed form, diag(g) C
    coupling_precision: Float[Array, " lags"]  # ϑ
    latents: dict[str, Array]  # the unconstrained sites behind each numerical field


class Expectation(NamedTuple):
    """The E-step at one state."""

    mixing: sbl.Square  # C, times the calibration if there is one
    moments: Moments
    objective: Array


class EM:
    """The updates for one grid model. Made while tracing, so the priors' kinds are static."""

    def __init__(
        self, target: Target, conjugate: Conjugate, active: int, accelerated: bool
    ) -> None:
        self.target, self.accelerated = target, accelerated
        array, model = target.array, target.model
        self.atoms, self.offsets = (
            atoms_of(array, target.grid, model.centred),
            target.grid.angles.shape,
        )
        priors, cells = model.priors, self.atoms.size
        self.active = min(active, cells)
        self.noise_prior, self.power_prior, self.hyperprior, self.normal = conjugate

        self.priors: dict[str, Callable[[], Array]] = {
            "noise_variance": lambda: sample_variance(priors, DEFAULTS, "noise_variance"),
            "power": lambda: sample_variance(priors, DEFAULTS, "source_power", (cells,), "cell"),
            "offset": lambda: sample_offset(priors, self.offsets),
            "terms": lambda: sample_mixing(priors, array, DEFAULT_COUPLING),
        }
        closed = {
            "noise_variance": self.noise_prior is not None,
            "power": self.power_prior is not None,
            "offset": priors.offset is None,
            "terms": self.hyperprior is not None or self.normal is not None,
        }
        self.numerical = [name for name in closed if not closed[name]]
        self.lags = 0  # of the closed form
        if self.hyperprior is not None:
            self.lags = lag_form(one_part(priors, "coupling", DEFAULT_COUPLING), array).lags
        elif self.normal is not None:
            self.lags = len(self.normal[0]) // 2

    def initial_state(self, terms: Array) -> EMState:
        """Start from these Toeplitz terms, no offsets, and the beamformer's spectrum."""
        array, known = self.target.array, self.target.response
        mixing = toeplitz(array, terms) if known is None else known @ toeplitz(array, terms)
        power = sbl.beam_power(self.atoms, mixing, self.target.data)
        state = EMState(
            jnp.asarray(0.1, float),
            power,
            jnp.zeros(self.offsets),
            terms[: self.lags],
            jnp.ones(self.lags),
            {},
        )
        values = self.sites(state)
        if "terms" in self.numerical:
            lags = toeplitz_lags(self.target)
            values |= {
                "coupling_terms": to_pairs(terms[:lags]),
                "coupling_precision": jnp.ones(lags),
            }
        # Sampling every prior once also checks its shape, whether or not it is conjugate.
        points = {name: initial_point(prior, values) for name, prior in self.priors.items()}
        for name in self.numerical:
            if len(points[name]) > numerical.MAX_LATENTS:
                raise InputError(
                    f"dfsmc cannot serve this prior on {name}: it has no closed form, and its "
                    f"{len(points[name])} unknowns pass the limit of {numerical.MAX_LATENTS}. "
                    "Narrow the sector, widen the step, or use svi."
                )
        return self.settle(state._replace(latents={name: points[name] for name in self.numerical}))

    def settle(self, state: EMState) -> EMState:
        """Bring the numerical fields in line with their latent sites."""
        runs = {name: evaluate(self.priors[name], at) for name, at in state.latents.items()}
        return state._replace(**{name: run.value for name, run in runs.items()})

    def sites(self, state: EMState) -> dict[str, Array]:
        """Return the state as the NumPyro model's sites."""
        sites = {
            "noise_variance": state.noise_variance,
            "noise_precision": 1 / state.noise_variance,
            "source_power": state.power,
            "source_precision": 1 / state.power,
            # The edge of a cell is at infinity in the unconstrained space of the samplers.
            "offset": state.offset * (1 - 1e-12),
            "coupling_terms": to_pairs(state.terms),
            "coupling_precision": state.coupling_precision,
        }
        for name, at in state.latents.items():
            sites |= evaluate(self.priors[name], at).sites
        return sites

    def e_step(self, state: EMState) -> Expectation:
        """Return the posterior of X, and the log density of the model with X integrated out."""
        mixing = self._mixing(state.terms)
        moments = sbl.e_step(
            self.atoms, mixing, state.power, state.offset, state.noise_variance, self.target.data
        )
        return Expectation(mixing, moments, moments.log_likelihood + self._log_prior(state))

    def m_step(self, state: EMState, at: Expectation, couple: Array, shift: Array) -> EMState:
        """Update α and ι; then c and ϑ if ``couple``, and ν if ``shift``."""
        new = self._step_power(self._step_noise(state, at), at)
        if self.lags or "terms" in self.numerical:
            new = jax.lax.cond(couple, self._step_coupling, _keep, new, state, at)
        return self.settle(jax.lax.cond(shift, self._step_offset, _keep, new, state, at))

    def extrapolate(self, new: EMState, old: EMState, momentum: Array) -> EMState:
        """Carry on past ``new``, away from ``old``. Variances move by their logarithms."""

        def scale(a: Array, b: Array) -> Array:
            return a * jnp.clip(a / b, 0.5, 2.0) ** momentum

        ahead = jax.tree.map(lambda a, b: a + momentum * (a - b), new, old)
        ahead = ahead._replace(
            noise_variance=jnp.maximum(
                scale(new.noise_variance, old.noise_variance), sbl.LEAST_NOISE
            ),
            power=scale(new.power, old.power),
            offset=jnp.clip(ahead.offset, -0.5, 0.5),
            coupling_precision=new.coupling_precision,
        )
        return self.settle(self.with_terms(ahead, ahead.terms))

    def with_terms(self, state: EMState, terms: Array) -> EMState:
        """Set c, and the ϑ that suits it best."""
        if self.hyperprior is None:
            return state._replace(terms=terms)
        precision = sbl.update_coupling_precision(terms, self.hyperprior)
        return state._replace(terms=terms, coupling_precision=precision)

    def anneal(self, state: EMState, iteration: Array) -> EMState:
        """Hold the noise variance above a floor that falls with the iterations.

        EM's steps in c and ν shrink with the noise, so on clean data they would stall far off.
        """
        if "noise_variance" in self.numerical:
            return state
        floor = _FIRST_FLOOR * 0.5 ** (iteration / _HALF_LIFE)
        return state._replace(noise_variance=jnp.maximum(state.noise_variance, floor))

    def hand_over(self, state: EMState, turn: Array) -> tuple[EMState, Array]:
        """Move one source that presses on a cell's edge into the next cell, if there is one.

        Successive turns take the pressed cells in order of power.
        """
        cells, (neighbours, shifts) = jnp.arange(len(state.power)), borders(self.target.grid)
        offset = state.offset.reshape(len(cells), -1)
        axis = jnp.abs(offset).argmax(axis=1)
        side = 2 * axis + (offset[cells, axis] > 0)
        beyond, pressed = jnp.asarray(neighbours)[cells, side], jnp.abs(offset[cells, axis]) >= 0.5
        pressed &= (state.power > state.power[beyond]) & (state.power > 1e-2 * state.power.max())
        pressed &= "offset" not in self.numerical and "power" not in self.numerical
        ranked = sbl.strongest(jnp.where(pressed, state.power, 0.0), self.active)
        here = ranked[turn % jnp.clip(pressed.sum(), 1, self.active)]
        pair, swapped = jnp.array([here, beyond[here]]), jnp.array([beyond[here], here])
        across = jnp.clip(offset[here] + jnp.asarray(shifts)[here, side[here]], -0.5, 0.5)
        moved = state._replace(
            power=state.power.at[pair].set(state.power[swapped]),
            offset=offset.at[beyond[here]].set(across).reshape(self.offsets),
        )
        return moved, pressed.any()

    def coupling(self, terms: Array) -> sbl.Square:
        """Return diag(g) C."""
        return terms if "terms" in self.numerical else toeplitz(self.target.array, terms)

    def coupling_normal(self, state: EMState) -> tuple[Any, Any]:
        """Return the prior's mean and precision of c's interleaved parts, given ϑ."""
        return self.normal or (0.0, 2 * jnp.repeat(state.coupling_precision, 2))

    def covariance(self, state: EMState) -> sbl.Square:
        """Return S, the covariance of a snapshot."""
        mixing = self._mixing(state.terms)
        signal = mixing @ self.atoms.covariance(state.power, state.offset) @ mixing.conj().T
        return signal + state.noise_variance * jnp.eye(len(mixing))

    def _mixing(self, terms: Array) -> sbl.Square:
        coupling = self.coupling(terms)
        return coupling if self.target.response is None else self.target.response @ coupling

    def _log_prior(self, state: EMState) -> Array:
        total = jnp.zeros(())
        for name, at in state.latents.items():
            total += numerical.log_prior(evaluate(self.priors[name], at))
        if self.noise_prior is not None:
            total += _log_gamma(1 / state.noise_variance, self.noise_prior)
        if self.power_prior is not None:
            total += _log_gamma(1 / state.power, self.power_prior)
        if self.hyperprior is not None:
            total += _log_gamma(state.coupling_precision, self.hyperprior)
        if self.lags:
            mean, precision = self.coupling_normal(state)
            deviation = to_pairs(state.terms).ravel() - mean
            total += (jnp.log(precision / (2 * np.pi)) - precision * deviation**2).sum() / 2
        return total

    def _improve(self, state: EMState, name: str, expected: Callable[[Array], Array]) -> EMState:
        point = numerical.improve(self.priors[name], state.latents[name], expected)
        return state._replace(latents=state.latents | {name: point})

    def _step_noise(self, state: EMState, at: Expectation) -> EMState:
        old, snapshots = state.noise_variance, self.target.data.snapshots
        if self.noise_prior is None:
            energy, sensors = sbl.residual_energy(old, at.moments), len(at.mixing)
            return self._improve(
                state, "noise_variance", lambda v: -snapshots * (sensors * jnp.log(v) + energy / v)
            )
        update = sbl.update_noise_mackay if self.accelerated else sbl.update_noise
        new = update(old, at.moments, snapshots, self.noise_prior)
        return state._replace(noise_variance=jnp.maximum(new, sbl.LEAST_NOISE))

    def _step_power(self, state: EMState, at: Expectation) -> EMState:
        old, snapshots, moments = state.power, self.target.data.snapshots, at.moments
        if self.power_prior is not None:
            update = sbl.update_power_mackay if self.accelerated else sbl.update_power
            new = update(old, moments, snapshots, self.power_prior)
            return state._replace(power=jnp.maximum(new, _TINY))

        def expected(power: Array) -> Array:
            if self.accelerated:
                # Like EM's, this bound touches the likelihood here, but it is much tighter.
                return -snapshots * (moments.seen * power + old**2 * moments.heard / power).sum()
            return -snapshots * (jnp.log(power) + sbl.cell_energy(old, moments) / power).sum()

        return self._improve(state, "power", expected)

    def _step_coupling(self, new: EMState, old: EMState, at: Expectation) -> EMState:
        second, residual = sbl.coupling_moments(old.noise_variance, at.moments)
        weight = self.target.data.snapshots / self.settle(new).noise_variance
        if "terms" in self.numerical:

            def expected(terms: Array) -> Array:
                change = self._mixing(terms) - at.mixing
                return weight * jnp.vdot(change, 2 * residual - change @ second).real

            return self._improve(new, "terms", expected)
        target = self.target
        gram, pull = sbl.coupling_equations(
            target.array, self.lags, second, residual, target.response
        )
        terms = sbl.update_coupling(old.terms, gram, pull, weight, *self.coupling_normal(old))
        return self.with_terms(new, terms)

    def _step_offset(self, new: EMState, old: EMState, at: Expectation) -> EMState:
        active, curvature, pull = sbl.offset_equations(
            self.atoms,
            at.mixing,
            old.power,
            old.offset,
            old.noise_variance,
            at.moments,
            self.active,
        )
        if "offset" in self.numerical:
            weight = self.target.data.snapshots / self.settle(new).noise_variance

            def expected(offset: Array) -> Array:
                change = (offset - old.offset)[active].ravel()
                return weight * change @ (2 * pull - curvature @ change)

            return self._improve(new, "offset", expected)
        moved = sbl.update_offset(old.offset[active].ravel(), curvature, pull)
        return new._replace(offset=old.offset.at[active].set(moved.reshape(-1, *self.offsets[1:])))


def _keep(new: EMState, old: EMState, at: Expectation) -> EMState:
    return new


def _log_gamma(value: Array, prior: Gamma) -> Array:
    constant = prior.shape * jnp.log(prior.rate) - gammaln(prior.shape)
    return (constant + (prior.shape - 1) * jnp.log(value) - prior.rate * value).sum()
