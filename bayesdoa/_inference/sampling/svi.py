"""`svi`: NumPyro's stochastic variational inference, started at the Laplace approximation."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

from bayesdoa._arrays.angles import joined
from bayesdoa._inference.density.draws import read_sources
from bayesdoa._inference.problem import Problem, SourceMethod
from bayesdoa._inference.sampling.diagnostics import pareto_k
from bayesdoa._inference.sampling.gaussian import GaussianGuide
from bayesdoa._inference.sampling.guides import WINDOW, UserGuide
from bayesdoa._inference.sampling.modes import first_fit
from bayesdoa._inference.sampling.summary import summarise
from bayesdoa._model.sites import fixed_value
from bayesdoa._results.fit import Fit, History
from bayesdoa._util.errors import InputError, positive_number, whole_number
from bayesdoa._util.notices import Notice
from bayesdoa._util.precision import double_precision

Floats = NDArray[np.float64]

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
            The model and the guide take no arguments.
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
        first, target, modes = first_fit(self.name, problem)
        gaussians, seed = [mode.gaussian for mode in modes], problem.seed
        guide: GaussianGuide | UserGuide
        if isinstance(self.guide, str):
            guide = GaussianGuide(target, gaussians, self.guide == "full-rank", seed)
        else:
            guide = UserGuide(target, gaussians[0], self.guide, seed)
        elbo, level = self._optimise(guide, problem.progress)
        sites, coupling, log_weights = guide.draw(self.draws, seed)
        sources = read_sources(target, sites, joined(first.directions, first.elevations))
        is_fixed = fixed_value(target.model.priors.direction) is not None
        if not (is_fixed or np.ptp(sources.directions, axis=1).all()):
            raise InputError(
                "The guide has no spread in direction. For a point estimate, use refined or dfsmc."
            )
        stats = {"log_weight": log_weights}
        posterior = replace(first._posterior, kind="variational", sites=sites, stats=stats)
        fit = summarise(self.name, problem, first, posterior, coupling, sources)

        k, faults = pareto_k(log_weights[0]), []
        if not level:
            faults.append(
                Notice(
                    "not-converged",
                    f"svi stopped after {len(elbo)} steps, before the ELBO had levelled off. Raise "
                    "SVI(steps=...).",
                )
            )
        # k̂ is blind to scale, so it can be high where the weights are all but equal.
        if not (k <= _MOST_K or _effective_share(log_weights[0]) > _NEARLY_ALL):
            faults.append(
                Notice(
                    "poor-guide",
                    f"The guide is a poor match for the posterior: Pareto k̂ is {k:.2f}, and "
                    f"should be at most {_MOST_K}. Its intervals may be too narrow. Check them "
                    "with method nuts." + _ON_THE_GRID * (target.model.form == "grid"),
                )
            )
        if len(modes) > 1 and isinstance(guide, UserGuide):
            faults.append(
                Notice(
                    "poor-guide",
                    f"The posterior has {len(modes)} modes, which differ in the cells that hold "
                    "the sources, and the guide covers one. Use the default guide, or method nuts.",
                )
            )
        return replace(
            fit,
            converged=not faults,
            warnings=fit.warnings + faults,
            diagnostics=fit.diagnostics
            | {
                "pareto_k": k,
                "elbo": float(log_weights.mean()),
                "steps": len(elbo),
                "modes": len(modes),
            },
            history=History(elbo, None),
        )

    def _optimise(self, guide: GaussianGuide | UserGuide, progress: bool) -> tuple[Floats, bool]:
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
