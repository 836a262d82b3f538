"""`svi`: NumPyro's stochastic variational inference, started at the Laplace approximation."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import numpy as np
from tqdm import tqdm

from bayesdoa._arrays.angles import Floats, joined
from bayesdoa._inference.density.draws import read_sources
from bayesdoa._inference.density.target import Target
from bayesdoa._inference.dfsmc.guide import DFSMCGuide
from bayesdoa._inference.problem import Problem, SourceMethod
from bayesdoa._inference.sampling.diagnostics import pareto_k
from bayesdoa._inference.sampling.gaussian import GaussianGuide
from bayesdoa._inference.sampling.guides import WINDOW, UserGuide
from bayesdoa._inference.sampling.point_masses import PointMasses
from bayesdoa._inference.sampling.shares import Share, allotted, first_fit
from bayesdoa._inference.sampling.summary import Sampled, summarise
from bayesdoa._model.sites import fixed_value
from bayesdoa._results.fit import Fit, History
from bayesdoa._util.errors import InputError, positive_number, whole_number
from bayesdoa._util.notices import Notice
from bayesdoa._util.precision import double_precision

_PATIENCE = 4  # windows in a row with no gain, each at half the rate of the one before
_LEAST_GAIN = 0.05
_MOST_K = 0.7
_NEARLY_ALL = 0.95
_ON_THE_GRID = (
    " On the grid, small mismatches add up over the cells and the lags: a narrower sector or "
    "fewer lags may mend it."
)


@dataclass(frozen=True, kw_only=True)
class SVI(SourceMethod):
    """Settings of `svi`.

    Args:
        guide: "full-rank" or "mean-field"; a NumPyro autoguide class; or a function
            ``(model, start) -> guide``, where ``start`` holds each site's value at the mode.
            The model and the guide take no arguments. With `dfsmc_guide`, SVI carries on from
            that fit, and gives a point.
        steps: The most that are taken. It stops sooner once the ELBO has levelled off.
        learning_rate: Adam's first rate. It halves whenever 100 steps bring no gain.
        draws: How many to take from the fitted guide.
    """

    guide: Literal["full-rank", "mean-field"] | Callable[..., Any] = "full-rank"
    steps: int = 10_000
    learning_rate: float = 0.02
    draws: int = 4000

    name: ClassVar[str] = "svi"

    def __post_init__(self) -> None:
        if self.guide not in ("full-rank", "mean-field") and not _is_factory(self.guide):
            raise InputError(
                'The guide must be "full-rank", "mean-field", an autoguide class, or a function '
                f"(model, start) that returns a guide, not {self.guide!r}."
            )
        whole_number("steps", self.steps, WINDOW, 10**7)
        positive_number("learning_rate", self.learning_rate)
        whole_number("draws", self.draws, 100, 10**6)

    @double_precision
    def _run(self, problem: Problem) -> Fit:
        if isinstance(self.guide, DFSMCGuide):
            return self._carry_on(problem, self.guide)
        first, shares = first_fit(self.name, problem)
        labels = allotted(
            [s.weight for s in shares], self.draws, np.random.default_rng(problem.seed)
        )
        sampled, elbos, faults = {}, [], dict[str, Notice]()
        for label in np.unique(labels).tolist():
            share, guide = shares[label], self._guide_for(shares[label], problem.seed)
            elbo, level = self._optimise(guide, problem.progress)
            # The number of draws is the same for each share, so that it causes no compilation.
            sites, coupling, log_weights = guide.draw(self.draws, problem.seed)
            _check_spread(share.target, sites, first)
            own, kept = (slice(None), slice(np.sum(labels == label))), {"log_weight": log_weights}
            sites, stats = (
                {name: each[own] for name, each in held.items()} for held in (sites, kept)
            )
            sampled[label] = Sampled(share.target, sites, stats, coupling)
            elbos.append((elbo, float(log_weights.mean()), pareto_k(log_weights[0])))
            for cause, fault in self._faults(share, elbo, level, log_weights[0]).items():
                faults.setdefault(cause, fault)
        fit, _ = summarise(self.name, "variational", problem, first, sampled, labels[None])
        history, final, _ = elbos[0]
        return replace(
            fit,
            converged=not faults,
            warnings=fit.warnings + list(faults.values()),
            diagnostics=fit.diagnostics
            | {
                "pareto_k": max(k for *_, k in elbos),
                "elbo": final,
                "steps": len(history),
                "modes": sum(len(shares[label].peaks) for label in sampled),
            },
            history=History(history, None),
        )

    def _guide_for(self, share: Share, seed: int) -> GaussianGuide | UserGuide:
        gaussians = [peak.gaussian for peak in share.peaks]
        if isinstance(self.guide, str):
            return GaussianGuide(share.target, gaussians, self.guide == "full-rank", seed)
        return UserGuide(share.target, gaussians[0], self.guide, seed)

    def _carry_on(self, problem: Problem, guide: DFSMCGuide) -> Fit:
        """Move the point masses of DFSMC's guide by gradients. The result is a point."""
        masses = PointMasses(problem, guide.fit)
        elbo, level = self._optimise(masses, problem.progress)
        fit, faults = masses.result(self.name), [] if level else [_unfinished(elbo)]
        return replace(
            fit,
            converged=level,
            warnings=fit.warnings + faults,
            diagnostics={"elbo": float(elbo[-1]), "steps": len(elbo)},
            history=History(elbo, None),
        )

    def _faults(
        self, share: Share, elbo: Floats, level: bool, log_weights: Floats
    ) -> dict[str, Notice]:
        """Return the reasons not to trust one share's guide, by their causes."""
        k, faults = pareto_k(log_weights), {} if level else {"steps": _unfinished(elbo)}
        # k̂ is blind to scale, so it can be high where the weights are all but equal.
        if not (k <= _MOST_K or _effective_share(log_weights) > _NEARLY_ALL):
            faults["weights"] = Notice(
                "poor-guide",
                f"The guide is a poor match for the posterior: Pareto k̂ is {k:.2f}, and should be "
                f"at most {_MOST_K}. Its intervals may be too narrow. Check them with method nuts."
                + _ON_THE_GRID
                * (share.target.model.form == "grid"),
            )
        if len(share.peaks) > 1 and not isinstance(self.guide, str):
            faults["peaks"] = Notice(
                "poor-guide",
                f"The posterior has {len(share.peaks)} modes, which differ in the cells that hold "
                "the sources, and the guide covers one. Use the default guide, or method nuts.",
            )
        return faults

    def _optimise(
        self, guide: GaussianGuide | UserGuide | PointMasses, progress: bool
    ) -> tuple[Floats, bool]:
        """Return the ELBO at each step, and whether it levelled off."""
        rate, idle, windows = float(self.learning_rate), 0, list[Floats]()
        with tqdm(desc="svi", unit=" steps", disable=not progress, leave=False) as bar:
            while idle < _PATIENCE and len(windows) < self.steps // WINDOW:
                windows.append(guide.improve(rate))
                bar.update(WINDOW)
                if np.isnan(windows[-1]).mean() > 0.5:
                    raise InputError(
                        "The ELBO is not finite. Lower SVI(learning_rate=...), or check the guide."
                    )
                if len(windows) > 1:
                    idle = 0 if _gained(*windows[-2:]) else idle + 1
                    rate /= 2 if idle else 1
        return np.concatenate(windows), idle == _PATIENCE


def _unfinished(elbo: Floats) -> Notice:
    return Notice(
        "not-converged",
        f"svi stopped after {len(elbo)} steps, before the ELBO had levelled off. Raise "
        "SVI(steps=...).",
    )


def _check_spread(target: Target, sites: dict[str, Any], first: Fit) -> None:
    sources = read_sources(target, sites, joined(first.directions, first.elevations))
    is_fixed = fixed_value(target.model.priors.direction) is not None
    if not (is_fixed or np.ptp(sources.directions, axis=1).all()):
        raise InputError(
            "The guide has no spread in direction. For a point estimate, use refined or dfsmc."
        )


def _effective_share(log_weights: Floats) -> float:
    """Return the effective sample size of importance weights, as a share of their number."""
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.mean() ** 2 / np.mean(weights**2))


def _gained(before: Floats, after: Floats) -> bool:
    """Tell whether the ELBO rose by more than its noise. Quartiles ignore a wild draw."""
    low, middle, high = np.nanquantile([before, after], [0.25, 0.5, 0.75], axis=1)
    error = np.hypot(*(high - low)) / np.sqrt(WINDOW)
    return bool(middle[1] - middle[0] > max(_LEAST_GAIN, 2 * error))


def _is_factory(guide: Any) -> bool:
    if isinstance(guide, type):
        return True
    try:
        inspect.signature(guide).bind("model", "start")
    except (TypeError, ValueError):
        return False
    return True
