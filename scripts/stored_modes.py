"""Search each scene once, and keep what is needed to reweight its modes under another table."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import t as student
from training_scenes import Example

import bayesdoa as bd
from bayesdoa._inference.narrowband.block import Block
from bayesdoa._inference.narrowband.fitted import Fitted
from bayesdoa._inference.narrowband.fitter import Fitter
from bayesdoa._inference.narrowband.resolve import resolve
from bayesdoa._inference.narrowband.screening import log_factors_of_fitted
from bayesdoa._inference.problem import Problem
from bayesdoa._inference.refined.inference import counts_to_weigh, run_search
from bayesdoa._inference.search.answers import Places
from bayesdoa._inference.search.posterior import Term
from bayesdoa._inference.search.prior import only_count, pair_priors
from bayesdoa._model.default_priors import row_of
from bayesdoa._model.diffuse import DiffuseField
from bayesdoa._model.environment import ENVIRONMENTS, in_environment
from bayesdoa._model.hyperparameters import TABLE

_STRAY = 0.02  # the share of true directions that may lie anywhere, as after a faulty survey


class Size(NamedTuple):
    """A component's Bayes factor at each scale, times its share of its row's odds."""

    stage: int
    row: str
    scales: np.ndarray
    log_factors: np.ndarray


class StoredMode(NamedTuple):
    """One term of a scene's posterior, in one environment."""

    environment: str
    log_weight: float  # under the table that was in force
    log_truth: float  # the log density of the true directions, in beamwidths; −∞ at another count
    count: int
    most: int  # the highest count that the array allows
    offered: dict[tuple[int, str], float]  # by stage and row: the odds on offer, over the row's
    present: list[Size]
    snapshots: np.ndarray  # each value of the effective number of snapshots
    log_evidences: np.ndarray  # at each of those
    log_powers: np.ndarray
    log_pairs: np.ndarray  # the prior on separation, if no pair is close and if one is sure to be
    diffuse: tuple[float, float] | None  # the mean and precision of the log level's likelihood


@dataclass(frozen=True, kw_only=True)
class _Recording(bd.Refined):
    """The default method, which keeps the problem as it was posed after preprocessing."""

    problems: list[Problem] = field(default_factory=list)

    def _run(self, problem: Problem) -> bd.Fit:
        self.problems.append(problem)
        return super()._run(problem)


def stored_modes(example: Example) -> list[StoredMode]:
    """Search each environment alone, and also at the true count, so that no side is left out."""
    method, stored, count = _Recording(), [], len(example.truth)
    bd.estimate(example.y, example.array, sector=example.sector, method=method)
    problem = method.problems[-1]
    for name in ENVIRONMENTS:
        resolved = resolve(problem, bd.Priors(environment=name), with_faults=True)
        counts = counts_to_weigh(problem, resolved)
        free, told = (run_search(problem, resolved, each) for each in (counts, only_count(count)))
        weights = [(term, free.log_evidence) for term in free.terms if term.count != count]
        weights += [(term, told.log_evidence + counts[0, count]) for term in told.terms]
        share = TABLE["field.probability"] if name == "field" else 1 - TABLE["field.probability"]
        for term, log_evidence in weights:
            log_weight = term.log_weight + log_evidence + math.log(share)
            stored.append(_store(term, name, log_weight, counts.shape[1] - 1, example.truth))
    return stored


def _store(term: Term, name: str, log_weight: float, most: int, truth: np.ndarray) -> StoredMode:
    fitted: Fitted = term.mode.state
    fit = fitted.fit
    offered, present = defaultdict[tuple[int, str], float](float), []
    for block in fitted.space.optional:
        if block.least_sources > term.mode.count:
            continue
        for variant, row, share in _rows(block, name):
            offered[block.stage, row] += share
            if block in term.mode.parts:
                is_sized = block.component._is_absent_at_mean
                factors = log_factors_of_fitted(fit, block)[variant] if is_sized else np.zeros(1)
                present.append(Size(block.stage, row, block.scales, factors + math.log(share)))
    faint = np.log(term.faint_powers) if term.faint else []
    return StoredMode(
        name,
        log_weight,
        _log_truth(term, truth) if term.count == len(truth) else -math.inf,
        term.count,
        most,
        dict(offered),
        present,
        *_wishart_evidences(fit),
        np.append(fitted.log_powers, faint),
        np.array([_log_pairs(term, name, probability) for probability in (0, 1)]),
        _diffuse_level(fitted),
    )


def _wishart_evidences(fit: Fitter) -> tuple[np.ndarray, np.ndarray]:
    """A gross misfit has the prior of the least m, so its evidence is added to that one's."""
    tempering = fit.data.tempering
    evidences = tempering.log_evidences(fit.at.cost, fit.determined)
    last = len(evidences) - tempering.gross - 1
    shares = tempering.log_priors[0, last:] - tempering.log_priors[0, last]
    evidences[last] = np.logaddexp.reduce(evidences[last:] + shares)
    return tempering.snapshots[: last + 1], evidences[: last + 1]


def _rows(block: Block, name: str) -> Iterator[tuple[int, str, float]]:
    for index, variant in enumerate(block.variants):
        row, odds = row_of(variant), np.exp(block.log_odds[0, index]).sum()
        yield index, row, odds / in_environment(TABLE[f"{row}.odds"], name)


def _log_truth(term: Term, truth: np.ndarray) -> float:
    if not len(truth):
        return 0.0
    fitted: Fitted = term.mode.state
    offsets, sds, _ = Places(fitted.problem.array, np.deg2rad(truth)).gaussians(term)
    stray = _STRAY / np.ptp(np.deg2rad(fitted.problem.sector))
    densities = stray + (1 - _STRAY) * student.pdf(offsets, fitted.freedom, scale=sds)
    return float(np.log(densities.prod(axis=1).mean()))


def _log_pairs(term: Term, name: str, probability: float) -> float:
    width, least = (
        in_environment(TABLE[f"separation.{k}"], name) for k in ("close_width", "least")
    )
    priors = bd.Priors(separation=bd.Separation(probability, width, least))
    pairs: Any = pair_priors(priors, term.scan, [name])
    return float(replace(term.prior, pairs=pairs).log_pairs(term.angles)[0])


def _diffuse_level(fitted: Fitted) -> tuple[float, float] | None:
    """Divide the Gaussian posterior of the log level by its prior."""
    fit = fitted.fit
    for block, place in zip(fit.blocks, fit.places, strict=True):
        if isinstance(block.component, DiffuseField):
            x, mean, sd = (each[place.start] for each in (fit.x, fit.mean, fit.sd))
            row = fit.root[fit.angles.size + place.start]
            precision = max(1 / (row @ row) - sd**-2, 0.01)
            return x + (x - mean) / sd**2 / precision, precision
    return None
