"""What is believed of one source: a sum of Gaussians in its direction and its rate of turn."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from bayesdoa._arrays.angles import Floats
from bayesdoa._track.filtering import tangents

_NEGLIGIBLE = 1e-9


class Belief(NamedTuple):
    """The weights add up to the probability that the source exists.

    A *state* is a step from a component's direction, followed by a rate.
    """

    weights: Float[Any, " components"]
    angles: Float[Any, "components arcs"]
    rates: Float[Any, "components arcs"]  # radians a frame
    covariances: Float[Any, "components 2*arcs 2*arcs"]
    agility: Int[Any, " components"]  # which of the motion's levels it follows
    is_on: Bool[Any, " components"]  # It is sounding, and not in a pause.

    @property
    def arcs(self) -> int:
        return int(self.angles.shape[1])

    @property
    def chance(self) -> float:
        """The probability that the source is there to be heard."""
        return min(float(self.weights @ self.is_on), 1.0)

    @property
    def spreads(self) -> Floats:
        """The covariances of the directions alone."""
        return self.covariances[:, : self.arcs, : self.arcs]

    def take(self, index: Any) -> Belief:
        return Belief(*(part[index] for part in self))

    def times(self, factors: Any) -> Belief:
        return self._replace(weights=self.weights * factors)

    def seen_from(self, origins: Floats) -> tuple[Floats, Floats]:
        """Return each component's state and covariance, in the terms of another direction."""
        steps, rates, covariances = tangents.steps(origins, self.angles), *self[2:4]
        if self.arcs == 2:
            turn = tangents.carried(self.angles, origins)
            rates, covariances = (
                np.vecdot(turn[:, :2, :2], rates[:, None]),
                around(turn, covariances),
            )
        return np.hstack([steps, rates]), covariances

    def moved_to(self, states: Floats, covariances: Floats) -> Belief:
        """Give each component a new state and covariance, in the terms of its present direction."""
        angles, rates = (
            tangents.stepped(self.angles, states[:, : self.arcs]),
            states[:, self.arcs :],
        )
        if self.arcs == 2:
            turn = tangents.carried(self.angles, angles)
            rates, covariances = (
                np.vecdot(turn[:, :2, :2], rates[:, None]),
                around(turn, covariances),
            )
        return self._replace(angles=angles, rates=rates, covariances=covariances)

    def given(self, steps: Floats, spreads: Floats) -> Belief:
        """Take new moments of the directions. The rates follow, by their correlation."""
        slopes = self.covariances[..., : self.arcs] @ inverse(self.spreads)
        states = np.vecdot(slopes, steps[:, None])
        states[:, self.arcs :] += self.rates
        return self.moved_to(states, self.covariances + around(slopes, spreads - self.spreads))


class Stage(NamedTuple):
    """One step of a belief: its components have children, and those that are alike merge."""

    before: Belief
    children: Belief
    parents: np.ndarray  # of each child; −1 for one that is new
    into: np.ndarray  # the component of `after` that each child became
    after: Belief
    # Where time has passed: each child's derivative by its parent, and each parent's weight that
    # went to no child, because the source had ended.
    slopes: Floats | None = None
    ended: Floats | None = None


def joined(beliefs: Sequence[Belief]) -> Belief:
    return Belief(*map(np.concatenate, zip(*beliefs, strict=True)))


def staged(
    before: Belief, children: Belief, parents: np.ndarray, cell: float, *timed: Floats
) -> Stage:
    """Drop the children that have no weight. Merge those of one kind in each cell of direction."""
    kept = np.flatnonzero(children.weights > _NEGLIGIBLE * children.weights.max(initial=0))
    children = children.take(kept)
    kinds = 2 * children.agility + children.is_on
    keys = tangents.cells(children.angles, cell) * (kinds.max(initial=0) + 1) + kinds
    _, first, into = np.unique(keys, return_index=True, return_inverse=True)
    stage = Stage(
        before, children, parents[kept], into, merged(children, into, children.take(first))
    )
    return stage._replace(slopes=timed[0][kept], ended=timed[1]) if timed else stage


def merged(parts: Belief, into: np.ndarray, like: Belief) -> Belief:
    """Return a Gaussian with the moments of each group. ``like`` has a component near each."""
    weights = np.bincount(into, parts.weights, len(like.weights))
    shares = parts.weights / np.maximum(weights[into], 1e-300)
    states, covariances = parts.seen_from(like.angles[into])
    means = np.zeros((len(weights), states.shape[1]))
    np.add.at(means, into, shares[:, None] * states)
    gaps, total = states - means[into], np.zeros(like.covariances.shape)
    np.add.at(total, into, shares[:, None, None] * (covariances + gaps[:, None] * gaps[..., None]))
    return like.moved_to(means, total)._replace(weights=weights)


def around(matrices: Floats, covariances: Floats) -> Floats:
    """Return A P Aᵀ."""
    return matrices @ covariances @ matrices.mT


def inverse(covariances: Floats) -> Any:
    return 1 / covariances if covariances.shape[-1] == 1 else np.linalg.inv(covariances)


def log_normal(gaps: Floats, covariances: Floats) -> Floats:
    """Return the log density of each gap, under its own covariance."""
    squares = np.vecdot(gaps, np.vecdot(inverse(covariances), gaps[:, None]))
    return -(squares + np.linalg.slogdet(2 * np.pi * covariances)[1]) / 2
