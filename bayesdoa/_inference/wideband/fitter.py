"""Fisher scoring in the unknowns that all the bins share: the directions, and the faults."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from bayesdoa._arrays.angles import Floats, moved
from bayesdoa._arrays.base import shape_of
from bayesdoa._arrays.positions import is_flat
from bayesdoa._inference.narrowband.directions import Directions
from bayesdoa._inference.problem import Problem
from bayesdoa._inference.sizes import Sized, weigh_sizes
from bayesdoa._inference.wideband.faults import Fault, responses_with
from bayesdoa._inference.wideband.kernel import Expansion, Kernel, Levels

_NUDGE = 1e-6  # The responses are smooth and cheap, so differences give their derivatives.
_TOLERANCE = 0.03  # nats
_OPTIMISM = 4.0  # A fit may gain this many times what its next step promises.
_ITERATIONS = 25


class Fitter:
    """One hypothesis on its way to a mode. Its unknowns are the arcs, then each fault's values."""

    def __init__(
        self,
        problem: Problem,
        kernel: Kernel,
        directions: Directions,
        angles: Floats,
        values: Mapping[Fault, Floats],
        levels: Levels | None = None,
    ) -> None:
        self.problem, self.kernel, self.directions = problem, kernel, directions
        self.angles, self.values = angles, dict(values)
        self.priors = {fault: fault.prior(len(angles)) for fault in values}
        self.sds = {f: p.shapes[0] * p.scales.max() for f, p in self.priors.items()}
        self.responses = responses_with(problem, angles, values)
        self.sites = {fault.site for fault in values}
        self.levels = kernel.settle(self.responses, self.sites, levels)
        self.converged = not len(angles)

    def run(self, least: float) -> bool:
        """Climb, and tell whether a mode was reached whose log evidence may be over ``least``."""
        reach, stride = min(shape_of(self.problem.array).beamwidth / 2, 0.3), 1.0
        self._linearise()
        for _ in range(0 if self.converged else _ITERATIONS):
            step = np.linalg.solve(self._hessian, self._gradient)
            promise = float(step @ self._gradient) / 2
            if self.log_evidence + _OPTIMISM * promise + 2 < least:
                return False
            step *= stride
            step[: self.angles.size] = step[: self.angles.size].clip(-reach, reach)
            gain = 0.0 if promise * self.kernel.misfit < _TOLERANCE else self._step(step)
            # Far from a mode, the information overstates the curvature, and the steps fall short.
            stride = 2 * stride if gain > 1.4 * stride * promise else max(stride / 2, 1.0)
            self.converged = gain < 10 * _TOLERANCE  # It goes on while the directions sharpen.
            if gain * self.kernel.misfit < _TOLERANCE:
                break
        return self.log_evidence > least - 2

    @cached_property
    def places(self) -> dict[Fault, slice]:
        ends = self.angles.size + np.cumsum([0, *map(len, self.values.values())])
        return {fault: slice(ends[i], ends[i + 1]) for i, fault in enumerate(self.values)}

    def changes_by(self, fault: Fault) -> Any:
        """Return the responses' derivatives by a fault. An absent one is taken at no effect."""
        x = self.values.get(fault, fault.prior(len(self.angles)).mean)
        nudged = (self.values | {fault: x + each} for each in _NUDGE * np.eye(len(x)))
        return self._differences([responses_with(self.problem, self.angles, v) for v in nudged])

    def curvature_along(self, arc: int, nudge: float) -> float:
        """Return the curvature of the log likelihood itself, along one of the arcs."""
        step, total = nudge * np.eye(self.angles.size)[arc].reshape(self.angles.shape), 0.0
        for angles in (moved(self.angles, step), moved(self.angles, -step)):
            responses = responses_with(self.problem, angles, self.values)
            total += self.kernel.settle(responses, self.sites, self.levels).log_likelihood
        return (2 * self.levels.log_likelihood - total) / nudge**2

    def with_fault(self, fault: Fault) -> Expansion:
        """Return the expansion in the fit's unknowns, followed by those of an absent fault."""
        changes = np.concatenate([self._changes, self.changes_by(fault)], axis=3)
        return self.kernel.expand(self.levels, changes)

    def weigh(self, fault: Fault, at: Expansion, misfit: float) -> Sized:
        """Return the evidence for an absent fault, once the fit's unknowns have adjusted."""
        size, information = len(self.stiffness), at.information / misfit
        own, pull = information[:size, :size] + np.diag(self.stiffness), at.scores.sum(0) / misfit
        taken = np.linalg.solve(own, information[:size, size:])
        left = information[size:, size:] - information[size:, :size] @ taken
        pull = pull[size:] - (pull[:size] + self._prior_pull) @ taken
        return weigh_sizes(fault.prior(len(self.angles)), left, pull)

    def _differences(self, nudged: list[Any]) -> Any:
        stacked = np.reshape(nudged, (len(nudged), *self.responses.shape))
        return np.moveaxis(stacked - self.responses, 0, -1) / _NUDGE

    def _linearise(self) -> None:
        """Work out the quadratic model and the evidence, with each fault at its likeliest size."""
        angles, misfit = self.angles, self.kernel.misfit
        self.log_likelihood, self.log_evidence = self.kernel.integrate(self.levels)
        if not len(angles):
            self.log_evidence += sum(float(p.log_odds.sum()) for p in self.priors.values())
            return
        arcs = _NUDGE * np.eye(angles.size).reshape(-1, *angles.shape)
        nudged = [responses_with(self.problem, moved(angles, arc), self.values) for arc in arcs]
        by_faults = map(self.changes_by, self.values)
        self._changes = np.concatenate([self._differences(nudged), *by_faults], axis=3)
        self.at = self.kernel.expand(self.levels, self._changes)
        information, score = self.at.information / misfit, self.at.scores.sum(axis=0) / misfit

        pull, stiffness = self.directions.expansion(angles)
        if angles.ndim == 2 and is_flat(self.problem.array.positions):
            # Near its plane, a flat array sees elevation only in the second order.
            stiffness[1::2] += np.sqrt(information.diagonal()[: angles.size : 2].clip(0)) / 2
        x = np.concatenate([np.zeros(angles.size), *self.values.values()])
        for fault, own in self.places.items():
            precision = np.concatenate([stiffness, *(sd**-2.0 for sd in self.sds.values())])
            gradient = score - precision * x + np.pad(pull, (0, len(x) - len(pull)))
            rest = np.r_[: own.start, own.stop : len(x)]
            others = information[np.ix_(rest, rest)] + np.diag(precision[rest])
            taken = np.linalg.solve(others, information[rest, own])
            left = information[own, own] - information[own, rest] @ taken
            prior = self.priors[fault]
            sized = weigh_sizes(prior, left, score[own] - gradient[rest] @ taken + left @ x[own])
            self.sds[fault] = prior.sd(sized.best)
            self.log_evidence += sized.log_total - float(sized.log_factors[sized.best])

        sds = np.concatenate([np.zeros(0), *self.sds.values()])
        self.stiffness = np.concatenate([stiffness, sds**-2.0])
        self._prior_pull = np.concatenate([pull, -x[angles.size :] / sds**2])
        self._hessian, self._gradient = (
            information + np.diag(self.stiffness),
            score + self._prior_pull,
        )
        volume = angles.size * math.log(2 * math.pi) - np.linalg.slogdet(self._hessian)[1]
        self.log_evidence += volume / 2 - np.log(sds).sum() + self.directions.log_density(angles)
        self.log_evidence -= self._fault_energy(self.values)

    def _fault_energy(self, values: Mapping[Fault, Floats]) -> float:
        return sum(float(np.sum((x / self.sds[fault]) ** 2)) for fault, x in values.items()) / 2

    def _step(self, step: Floats) -> float:
        """Take as much of a step as gains, and return that gain."""

        def height(angles: Floats, values: Any, log_likelihood: float) -> float:
            energy = self.directions.energy(angles) + self._fault_energy(values)
            return log_likelihood / self.kernel.misfit - energy

        before = height(self.angles, self.values, self.levels.log_likelihood)
        for share in (1, 0.4, 0.1):
            angles = self.directions.advance(self.angles, share * step[: self.angles.size])
            values = {f: x + share * step[self.places[f]] for f, x in self.values.items()}
            responses = responses_with(self.problem, angles, values)
            levels = self.kernel.settle(responses, self.sites, self.levels)
            if (gain := height(angles, values, levels.log_likelihood) - before) > 0:
                self.angles, self.values = angles, values
                self.responses, self.levels = responses, levels
                self._linearise()
                return gain
        return 0.0
