"""Gauss-Newton on many subspace fits at once. Those that cannot catch up are given up early."""

from __future__ import annotations

from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int

from bayesdoa._arrays.angles import moved
from bayesdoa._arrays.base import shape_of
from bayesdoa._inference.problem import Problem
from bayesdoa._inference.refined.subspace import (
    Data,
    GaussianCoupling,
    Linear,
    linearise,
)

T = TypeVar("T")

_PLANS = 4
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

    number: Int[Any, " fits"]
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


def race(
    course: Course, entries: Entries, start: Any, lead: Any, iterations: int
) -> tuple[Entries, State] | None:
    """Fit directions, coupling and the misfit. Return the fits that were not given up, if any.

    ``lead`` holds the best score of each recording's finished fits, and is raised in place. A
    recording's best fit is never given up.
    """
    state, finished = _first(course, entries, start), []
    for left in reversed(range(iterations)):
        now, at_best = _scores(course, entries, state)
        np.fmax.at(ahead := lead.copy(), entries.recording, now)
        # A step that had to be shortened is beyond the quadratic model, which then bounds nothing.
        is_lost = (at_best < ahead[entries.recording] - entries.slack) & (
            (state.length == 1) | state.converged
        )
        is_done = (state.converged | (not left)) & ~is_lost
        if is_done.any():
            np.fmax.at(lead, entries.recording[is_done], now[is_done])
            finished.append(take((entries, state), is_done))
        if (is_out := is_done | is_lost).all():
            break
        entries, state = take((entries, state), ~is_out)
        state = _iterate(course, entries, state)
    if not finished:
        return None
    entries, state = _joined(finished)
    last = (state.length * state.converged)[:, None] * state.step
    return entries, state._replace(point=course.advance(state.point, last))


def _first(course: Course, entries: Entries, start: Any) -> State:
    point, data = start.clip(course.prior.low, course.prior.high), entries.data
    free = _free_dimensions(course, data, course.shape[0])
    linear = _linear_at(course, entries, point)
    return _planned(course, data, point, linear, free, 1.0)


def _iterate(course: Course, entries: Entries, old: State) -> State:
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
    pull, variance = offset * (prior.precision * rates), _variance(data, linear.residual, free)
    is_loose = _is_loose(course, data, point)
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
        change = _variance(data, linear.residual - promise * (length == 1), free) / variance
        if not (left and (falls := is_loose & (change < 0.7)).any()):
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


def _is_loose(course: Course, data: Data, point: Any) -> Any:
    """Tell whether the unknowns could take up half of the residual's dimensions."""
    return point.shape[1] > data.rank * course.spare


def _variance(data: Data, residual: Any, free: Any) -> Any:
    return np.maximum(np.minimum(residual / free, data.most_variance), data.least_variance)


def _free_dimensions(course: Course, data: Data, spent: Any) -> Any:
    """``spent`` is the number of real degrees of freedom that the unknowns take."""
    return np.maximum(data.rank * course.spare - spent / 2, 0.25)


def _scores(course: Course, entries: Entries, state: State) -> Any:
    """Return each fit's log evidence, up to a constant: as it stands, and as it may yet be."""
    data, residual = entries.data, state.linear.residual
    # A fit is credited with twice what its step promises, and more where the prior holds it back.
    optimism = 2 + 2 * _is_loose(course, data, state.point)
    hoped = np.maximum(residual - optimism * np.abs(state.promise), np.minimum(residual, 0))
    both = np.array([residual, hoped])
    variance = _variance(data, both, state.free_dimensions)
    dimensions = data.rank * course.spare
    return state.log_prior + entries.log_odds - both / variance - dimensions * np.log(variance)


def take(fits: T, which: Any) -> T:
    """Pick some fits, by a mask or by number, from each array of a nest of tuples."""
    index = which.nonzero()[0] if which.dtype == bool else which

    def pick(item: Any) -> Any:
        if isinstance(item, tuple):
            return tuple.__new__(type(item), map(pick, item))
        return None if item is None else item.take(index, 0)

    return fits if which.dtype == bool and len(index) == len(which) else pick(fits)


def _joined(parts: Any) -> Any:
    """Undo `take`."""
    if len(parts) == 1 or parts[0] is None:
        return parts[0]
    if isinstance(parts[0], tuple):
        return tuple.__new__(type(parts[0]), map(_joined, zip(*parts, strict=True)))
    return np.concatenate(parts)
