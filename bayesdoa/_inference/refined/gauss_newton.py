"""Gauss-Newton steps in directions and coupling, for many subspace fits at once."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from bayesdoa._arrays.angles import moved
from bayesdoa._arrays.base import shape_of
from bayesdoa._inference.problem import Problem
from bayesdoa._inference.refined.subspace import Data, GaussianCoupling, Linear, linearise

_PLANS = 4  # for one step, at most
_TOLERANCE = 0.2  # nats. A step that promises less is the last, and is taken on trust.


class Bounds(NamedTuple):
    """The prior on each unknown. A precision of 0 is uniform between the bounds."""

    low: Any
    high: Any
    mean: Any
    precision: Any
    flatness: Any  # the precision of a Gaussian as wide as the bounds alone allow


class Entries(NamedTuple):
    """The fits that take part."""

    number: Int[Any, " fits"]  # its rival's place among those that were asked for
    data: Data
    coupling: GaussianCoupling
    roots: Any  # of a calibration's error, which changes slowly and so is taken at the start
    recording: Int[Any, " fits"]  # Only the fits to one recording compete.
    log_odds: Float[Any, " fits"]
    slack: Float[Any, " fits"]  # how far, in log evidence, it may trail the leader


class State(NamedTuple):
    """What one iteration hands to the next."""

    point: Float[Any, "fits unknowns"]  # the angles, in radians, and then z
    linear: Linear
    variance: Float[Any, " fits"]  # τσ²
    free_dimensions: Float[Any, " fits"]  # the complex ones that the fit leaves the residual
    step: Float[Any, "fits unknowns"]
    length: Float[Any, " fits"]  # the share of the step to try
    promise: Float[Any, " fits"]  # what the whole step should take off the residual
    spread: Float[Any, "fits unknowns"]  # the posterior variance of each unknown
    log_prior: Float[Any, " fits"]  # with the Occam factor of the unknowns
    converged: Bool[Any, " fits"]


class Course(NamedTuple):
    """What all the fits share."""

    problem: Problem  # for its array and response
    shape: tuple[int, ...]  # of the angles of one fit
    prior: Bounds
    spare: int  # sensors, beyond one for each source
    reach: float  # the longest step in angle, in radians

    @staticmethod
    def of(problem: Problem, directions: Bounds, unknowns: int) -> Course:
        """Lay out the prior on the angles, and that on z after it."""
        table = np.array([[-np.inf], [np.inf], [0], [1], [1]]).repeat(unknowns, axis=1)
        table[:, : directions.low.size] = np.array(directions).reshape(len(table), -1)
        reach = min(shape_of(problem.array).beamwidth / 2, 0.25)
        return Course(
            problem,
            directions.low.shape,
            Bounds(*table),
            problem.array.sensors - len(directions.low),
            reach,
        )

    @property
    def arcs(self) -> int:
        """The number of unknowns that are angles."""
        return self.shape[0] * len(self.shape)

    def angles(self, point: Any) -> Any:
        return point[:, : self.arcs].reshape(-1, *self.shape)

    def advance(self, point: Any, step: Any) -> Any:
        """Take a step. With elevation it is along two arcs of the sphere."""
        ahead = point + step
        if len(self.shape) > 1:
            arcs = (self.angles(each).reshape(-1, 2) for each in (point, step))
            ahead[:, : self.arcs] = moved(*arcs).reshape(len(point), -1)
        return np.minimum(np.maximum(ahead, self.prior.low), self.prior.high)

    def rates(self, point: Any) -> Any:
        """Return how far each unknown moves for a step of 1."""
        if len(self.shape) == 1:
            return 1.0
        rates = np.ones_like(point)
        rates[:, : self.arcs : 2] = 1 / (np.cos(point[:, 1 : self.arcs : 2]) + 1e-9)
        return rates


def first_state(course: Course, entries: Entries, start: Any) -> State:
    point, data = start.clip(course.prior.low, course.prior.high), entries.data
    free = _free_dimensions(course, data, course.shape[0])
    linear = _linear_at(course, entries, point)
    return _planned(course, data, point, linear, free, 1.0)


def iterate(course: Course, entries: Entries, old: State) -> State:
    """Try each fit's step, and stay put where it does no better."""

    def cost(linear: Linear, point: Any) -> Any:
        prior = np.vecdot((point - course.prior.mean) ** 2, course.prior.precision)
        return linear.residual / old.variance + prior / 2

    point = course.advance(old.point, old.length[:, None] * old.step)
    linear, longest = _linear_at(course, entries, point), np.minimum(2 * old.length, 1)
    if (is_worse := ~(cost(linear, point) < cost(old.linear, old.point))).any():
        for new, before in zip((point, *linear), (old.point, *old.linear), strict=True):
            new[is_worse] = before[is_worse]
        longest[is_worse] = old.length[is_worse] / 4
    return _planned(course, entries.data, point, linear, old.free_dimensions, longest)


def _linear_at(course: Course, entries: Entries, point: Any) -> Linear:
    angles, latent = course.angles(point), point[:, course.arcs :]
    return linearise(course.problem, entries.data, entries.coupling, angles, latent, entries.roots)


def _planned(
    course: Course, data: Data, point: Any, linear: Linear, free: Any, longest: Any
) -> State:
    """Measure the variance at a point, and work out the next step and the Gaussian there.

    A step lowers the residual, hence the variance, hence the prior's hold on the step. Where the
    unknowns are many for the data, it is planned again with the variance that it would leave.
    """
    prior, rates, offset = course.prior, course.rates(point), point - course.prior.mean
    stiffness = np.maximum(prior.precision * rates**2, prior.flatness)
    pull, variance = offset * (prior.precision * rates), variance_of(data, linear.residual, free)
    loose = is_loose(course, data, point)
    for left in reversed(range(_PLANS)):
        descent = linear.descent / variance[:, None] - pull
        hessian = linear.curvature / variance[:, None, None]
        diagonal = np.einsum("fii->fi", hessian)  # a view, to write through
        diagonal += stiffness + 1e-13 * diagonal
        covariance = np.linalg.inv(hessian)
        step = (covariance @ descent[..., None])[..., 0]
        if (pinned := np.where(descent < 0, point <= prior.low, point >= prior.high)).any():
            held = np.where(pinned[:, None] | pinned[..., None], np.eye(point.shape[1]), hessian)
            step = np.linalg.solve(held, (descent * ~pinned)[..., None])[..., 0]
        # Past half a beam, the linear model of a steering vector says nothing.
        stride = np.abs(step[:, : course.arcs]).max(axis=1) + 1e-300
        length = np.minimum(longest, course.reach / stride)
        spread = np.abs(covariance.diagonal(0, 1, 2))
        free = _free_dimensions(course, data, point.shape[1] - np.vecdot(spread, stiffness))
        promise = np.vecdot(linear.descent - (linear.curvature @ step[..., None])[..., 0] / 2, step)
        change = variance_of(data, linear.residual - promise * (length == 1), free) / variance
        if not (left and (falls := loose & (change < 0.7)).any()):
            break
        variance = np.where(falls, change * variance, variance)
    occam = np.log(stiffness).sum(axis=-1) - np.linalg.slogdet(hessian)[1]
    ahead = np.vecdot(descent, step) * length / 2
    converged = (np.abs(change - 1) < 0.03) & (ahead < np.where(length == 1, _TOLERANCE, 0.01))
    return State(
        point,
        linear,
        variance,
        free,
        step,
        length,
        promise,
        spread * rates**2,
        (occam - np.vecdot(offset**2, prior.precision)) / 2 + ahead * converged,
        converged,
    )


def is_loose(course: Course, data: Data, point: Any) -> Any:
    """Tell whether the unknowns could take up half of the residual's dimensions."""
    return point.shape[1] > data.rank * course.spare


def variance_of(data: Data, residual: Any, free: Any) -> Any:
    """Return τσ², for a residual with this many free dimensions."""
    return np.maximum(np.minimum(residual / free, data.most_variance), data.least_variance)


def _free_dimensions(course: Course, data: Data, spent: Any) -> Any:
    """``spent`` is the number of real degrees of freedom that the unknowns take."""
    return np.maximum(data.rank * course.spare - spent / 2, 0.25)
