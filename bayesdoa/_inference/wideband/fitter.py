"""The maximum of the wideband likelihood, and the spread that the data's own scatter gives it.

The bins share only the directions. So each bin's powers have updates of their own, in turn with
steps of Fisher scoring in the directions. A fit to all the unknowns at once would be far slower.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayesdoa._arrays.angles import Floats, moved
from bayesdoa._arrays.base import shape_of, steering_across
from bayesdoa._arrays.scan import Scan, clipped
from bayesdoa._data.spectra import BLOCKS, Bins
from bayesdoa._inference.problem import Problem

Complexes = NDArray[np.inexact]

_LEAST_NOISE, _LEAST_POWER = 1e-4, 1e-5  # of a bin's power
_SCAN_VALUES = 2**21


class State(NamedTuple):
    """The directions, and for each bin the power of each source and of each kind of noise."""

    angles: Floats
    powers: Floats  # bins × sources
    noises: Floats  # bins × (white, and perhaps diffuse)


class Expansion(NamedTuple):
    """The model at a state."""

    vectors: Complexes  # bins × sensors × sources
    slopes: Complexes  # the same, by each angle on a last axis
    inverse: Complexes  # S⁻¹
    heard: Complexes  # S⁻¹ R S⁻¹
    log_likelihoods: Floats  # of each bin


class Wideband:
    """The steps of a fit to one problem."""

    def __init__(self, problem: Problem, bins: Bins) -> None:
        self.problem, self.bins, self.data = problem, bins, bins.covariances.sum(axis=1)
        white = np.broadcast_to(np.eye(problem.array.sensors), self.data.shape)
        self.fields = np.stack([white] + [bins.diffuse] * (bins.diffuse is not None), axis=1)

    def no_source(self) -> State:
        """Return the fit of noise alone."""
        none, (bins, kinds) = self.problem.scan.angles[:0], self.fields.shape[:2]
        # A power creeps only slowly towards zero, so white noise alone is tried too.
        starts = [np.tile(each[:kinds], (bins, 1)) for each in ([0.5, 0.5], [1, _LEAST_NOISE])]
        fits = [self.climb(State(none, each[:, :0], each)) for each in starts[:kinds]]
        return max(fits, key=lambda fit: self.expand(fit).log_likelihoods.sum())

    def with_source(self, state: State, angle: Floats) -> State:
        """Add a source, as a list of one, and fit them all."""
        powers = np.pad(state.powers, ((0, 0), (0, 1)), constant_values=0.2)
        return self.climb(State(np.concatenate([state.angles, angle]), powers, state.noises + 0.02))

    def gains(self, state: State, points: Scan) -> Floats:
        """Return the log likelihood that a further source would gain at each point."""
        at, parts = self.expand(state), []
        both = np.stack([at.inverse, at.heard]).astype(np.complex64)
        for angles in np.array_split(
            points.angles, 1 + self.data[..., 0].size * len(points.angles) // _SCAN_VALUES
        ):
            vectors = self._vectors(angles, slopes=False)[0].astype(np.complex64)
            expected, heard = (vectors.conj() * (both @ vectors)).real.sum(axis=2)
            excess = np.maximum(heard / expected - 1, 0)
            parts.append(self.bins.snapshots @ (excess - np.log1p(excess)))
        return np.concatenate(parts)

    def expand(self, state: State) -> Expansion:
        vectors, slopes = self._vectors(state.angles)
        covariance = (vectors * state.powers[:, None]) @ vectors.conj().mT
        covariance += (state.noises[..., None, None] * self.fields).sum(axis=1)
        ratio = (inverse := np.linalg.inv(covariance)) @ self.data
        costs = np.linalg.slogdet(covariance)[1] + np.einsum("fnn->f", ratio).real
        return Expansion(vectors, slopes, inverse, ratio @ inverse, -self.bins.snapshots * costs)

    def climb(self, state: State) -> State:
        """Take turns between the powers and the directions, until the likelihood stops rising."""
        problem, before = self.problem, -np.inf
        longest = shape_of(problem.array).beamwidth / 4
        for count in range(100):
            at = self.expand(state)
            # Each power moves by the ratio of what it hears to what it expects (MacKay's update).
            heard, expected = (
                (at.vectors.conj() * (m @ at.vectors)).real.sum(1) for m in (at.heard, at.inverse)
            )
            powers = np.maximum(state.powers * (heard / expected) ** 0.8, _LEAST_POWER)
            heard, expected = (
                np.einsum("fknm,fmn->fk", self.fields, m).real for m in (at.heard, at.inverse)
            )
            noises = np.maximum(state.noises * (heard / expected) ** 0.8, _LEAST_NOISE)
            pulls, information = self._scores(state, at, at.heard - at.inverse)
            step = np.linalg.solve(information, pulls.sum(axis=0)[..., None])[..., 0] * (count > 2)
            angles = moved(state.angles, step.clip(-longest, longest).reshape(state.angles.shape))
            state = State(clipped(angles, problem.sector, problem.sky), powers, noises)
            gained, before = at.log_likelihoods.sum() - before, at.log_likelihoods.sum()
            if (
                count > 4
                and abs(gained) < 2e-4 * self.bins.snapshots.sum()
                and np.all(np.abs(step) < 1e-4)
            ):
                break
        return state

    def spreads(self, state: State) -> tuple[Floats, Floats]:
        """Return each angle's variance along its arc: by the scatter, and by the model.

        The first is the sandwich estimate. Echoes pull a direction this way in one block of
        frequency and time, and that way in another, far more than noise would.
        """
        at, blocks = self.expand(state), self.bins.covariances
        shares = np.einsum("fbnn->fb", blocks).real[..., None, None] / blocks.shape[2]
        inverse = at.inverse[:, None]
        excess = inverse @ blocks @ inverse - shares * inverse
        pulls = np.stack([self._scores(state, at, each)[0] for each in excess.swapaxes(0, 1)], 1)
        groups = np.array_split(pulls, min(BLOCKS, len(pulls)))
        pulls = np.concatenate([group.sum(axis=0) for group in groups])
        information = self._scores(state, at, at.heard)[1]

        # The curvature that the data shows is less than the model's, where the model is off.
        nudge, columns = 0.02 * shape_of(self.problem.array).beamwidth, []
        for axis in np.eye(information.shape[1]):
            sides = []
            for sign in (-1, 1):
                steps = np.broadcast_to(sign * nudge * axis, information.shape[:2])
                aside = state._replace(
                    angles=moved(state.angles, steps.reshape(state.angles.shape))
                )
                there = self.expand(aside)
                sides.append(self._scores(aside, there, there.heard - there.inverse)[0].sum(axis=0))
            columns.append((sides[0] - sides[1]) @ axis / (2 * nudge))
        expected = np.diagonal(information, 0, 1, 2)
        seen = np.clip(np.array(columns).T / expected, 0.2, 1)
        model = np.diagonal(np.linalg.inv(information), 0, 1, 2)
        shifts = np.linalg.solve(information, pulls[..., None])[..., 0] / seen
        scatter = np.var(shifts, axis=0) * len(pulls) ** 2 / max(len(pulls) - 1, 1)
        return np.maximum(scatter, model).reshape(state.angles.shape), model.reshape(
            state.angles.shape
        )

    def _scores(self, state: State, at: Expansion, excess: Complexes) -> tuple[Floats, Floats]:
        """Return each bin's gradient by each source's angles, and each source's information."""
        weights, slopes = 2 * self.bins.snapshots[:, None] * state.powers, at.slopes.conj()
        pulls = np.einsum("fnkd,fnk->fkd", slopes, excess @ at.vectors).real * weights[..., None]
        white = at.inverse @ at.vectors
        along, size = np.einsum("fnkd,fnk->fkd", slopes, white), (at.vectors.conj() * white).sum(1)
        whitened = (at.inverse @ at.slopes.reshape(*slopes.shape[:2], -1)).reshape(slopes.shape)
        across = np.einsum("fnkd,fnke->fkde", slopes, whitened) * size[..., None, None]
        across -= along[..., None] * along.conj()[..., None, :]
        information = np.einsum("fk,fkde->kde", weights * state.powers, across.real)
        return pulls, information + 0.3 * np.eye(slopes.shape[3])  # as much as the sector's bounds

    def _vectors(self, angles: Floats, slopes: bool = True) -> tuple[Complexes, Complexes]:
        vectors, rates = steering_across(self.problem.array, angles, self.bins.scales)
        changes = (
            rates * self.bins.scales[:, None, None, None] * vectors[..., None] if slopes else rates
        )
        if (response := self.problem.response) is None:
            return vectors, changes
        return response @ vectors, np.einsum(
            "mn,fnkd->fmkd", response, changes
        ) if slopes else rates
