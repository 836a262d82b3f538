"""`smc`: sequential Monte Carlo from the prior, for each count, in several independent runs."""

from __future__ import annotations

import math
import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import jax
import numpy as np
from numpyro import handlers
from scipy.special import logsumexp
from tqdm import tqdm

from bayesdoa._inference.density.target import Target, make_target
from bayesdoa._inference.problem import Problem, SourceMethod
from bayesdoa._inference.refined.method import fit_with_summary
from bayesdoa._inference.refined.own_model import can_be_silent
from bayesdoa._inference.sampling.cell_modes import grid_fit
from bayesdoa._inference.sampling.hypotheses import Hypotheses
from bayesdoa._inference.sampling.smc_result import Weighed, smc_result
from bayesdoa._model.choice import model_for
from bayesdoa._results.fit import Fit
from bayesdoa._util.errors import InputError, whole_number
from bayesdoa._util.precision import double_precision

_LEAST_SHARE = 0.02  # Counts are run in rising order, until one has less probability than this.


@dataclass(frozen=True, kw_only=True)
class SMC(SourceMethod):
    """Settings of `smc`.

    Args:
        particles: In each run.
        runs: Independent ones. Their differences give the diagnostics. ArviZ has them as chains.
        moves: The most at each temperature. It makes fewer if the particles mix sooner.
    """

    particles: int = 1000
    runs: int = 4
    moves: int = 20

    name: ClassVar[str] = "smc"

    def __post_init__(self) -> None:
        whole_number("particles", self.particles, 50, 10**6)
        whole_number("runs", self.runs, 2, 64)
        whole_number("moves", self.moves, 1, 10**4)

    @double_precision
    def _run(self, problem: Problem) -> Fit:
        model = model_for(self.name, problem.model, ("source", "grid"))
        problem, rng = replace(problem, model=model), np.random.default_rng(problem.seed)
        with tqdm(desc="smc", unit=" runs", disable=not problem.progress, leave=False) as bar:
            weigh = partial(self._weigh, rng=rng, bar=bar)
            if model.form == "grid":
                first = grid_fit(self.name, problem)
                return smc_result(problem, first, [weigh(first._posterior.target, 0.0)], rng)
            # The search gives its warnings, and the parts for any open slots. It gives no start.
            first, summary = fit_with_summary(problem)
            problem, hypotheses, found = summary.problem, Hypotheses(summary), list[Weighed]()
            is_possible = np.isfinite(list(hypotheses.log_counts.values())).any(axis=0)
            for count in np.flatnonzero(is_possible).tolist():
                own = [
                    weigh(target, log_prior)
                    for target, log_prior in _targets(problem, hypotheses, count, first)
                ]
                found += own
                if own and _log_total(own) < _log_total(found) + math.log(_LEAST_SHARE):
                    break
        return smc_result(problem, first, found, rng)

    def _weigh(
        self, target: Target, log_prior: float, rng: np.random.Generator, bar: Any
    ) -> Weighed:
        """Make all the runs on one model. They share the cores: a jitted call releases the GIL."""
        from bayesdoa._inference.sampling.tempering import temper

        _check_proper(target)
        runs, one_run = [], partial(temper, target, self.particles, self.moves)
        with ThreadPoolExecutor(min(self.runs, os.cpu_count() or 1)) as pool:
            for run in pool.map(one_run, rng.spawn(self.runs)):
                runs.append(run)
                bar.update()
        points = np.array([run.points for run in runs])
        log_weights = log_prior + np.array([run.log_evidence for run in runs])
        return Weighed(target, points, log_weights, max(run.temperatures for run in runs))


def _targets(
    problem: Problem, hypotheses: Hypotheses, count: int, first: Fit
) -> list[tuple[Target, float]]:
    """Bind each hypothesis. A user's function may not serve a count other than the one found."""
    bound = []
    for model, log_prior in hypotheses.with_count(count):
        if log_prior == -math.inf:
            continue
        if not count and callable(model.form) and not can_be_silent(problem, model):
            if first.directions.size:
                continue
            raise InputError(
                "The default model finds no source, and smc cannot weigh that under this function. "
                'Give the number of sources, or name the site for their powers "source_power".'
            )
        try:
            bound.append((make_target(problem, model, count, model.misfit or 1.0), log_prior))
        except InputError:
            if count == len(first.directions) or not callable(model.form):
                raise
    return bound


def _log_total(found: list[Weighed]) -> float:
    return float(logsumexp([each.log_weights for each in found]))


def _check_proper(target: Target) -> None:
    try:
        _draw.eval_shape(target)
    except NotImplementedError:
        raise InputError(
            "smc starts from draws of the prior, and one of this model's priors cannot be drawn "
            "from. Give each site a proper prior, or use nuts."
        ) from None


@jax.jit
def _draw(target: Target) -> None:
    handlers.seed(target, 0)()
