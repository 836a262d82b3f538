"""A mode in the terms of the NumPyro model, with the faults that it has."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesdoa._arrays.angles import as_sites
from bayesdoa._inference.narrowband.block import mixing_of
from bayesdoa._inference.narrowband.fitted import Fitted
from bayesdoa._inference.problem import Problem
from bayesdoa._inference.residual import Residuals
from bayesdoa._inference.search.posterior import Term
from bayesdoa._model.choice import Model
from bayesdoa._model.priors import SLOTS, VARIANCES
from bayesdoa._util.deferred import dist
from bayesdoa._util.findings import Finding


@dataclass(frozen=True)
class Solution:
    """What a result needs of a mode."""

    parts: dict[str, Any]  # one for each slot; none for a user's function
    sites: dict[str, Any]
    mixing: Any  # diag(g) C
    misfit: float  # τ
    residuals: Residuals | None  # None under a likelihood of the user's own
    freedom: float  # of Student's t for the directions
    converged: bool
    findings: tuple[Finding, ...] = ()  # the faults that were found
    tempered_by: float = 1.0  # the part of τ that is spread over the whole residual
    gaussian: tuple[Any, Any] | None = None  # the `Target` and its `Laplace`, if fitted by autodiff

    def settled(self, model: Model, problem: Problem) -> Model:
        """Return the user's model with these parts. N sources or more are taken as independent."""
        if callable(model.form):
            return model
        priors = replace(model.priors, count=None, **self.parts)
        is_many = len(self.sites.get("direction", ())) >= problem.array.sensors
        is_many &= problem.bins is None
        if is_many and priors.correlation is None and not np.any(self.sites.get("correlation")):
            priors = replace(priors, correlation=dist.Delta(0.0))
        return replace(model, form="source", priors=priors)


def solution_of(term: Term) -> Solution:
    """Return a term's solution. Any faint sources are at their likeliest places."""
    state = term.mode.state
    found = state if isinstance(state, Solution) else _from_fit(state)
    if not term.faint:
        return found
    powers = np.append(found.sites.get("source_power", []), term.faint_powers)
    is_known = len(powers) == term.count and np.isfinite(powers).all()
    added = {"source_power": powers, "source_precision": 1 / powers} if is_known else {}
    return replace(found, sites=found.sites | as_sites(term.angles) | added)


def _from_fit(fitted: Fitted) -> Solution:
    fit, settings = fitted.fit, fitted.fit.settings
    sites, chosen = as_sites(fit.peak), {name: slot.plain for name, slot in SLOTS.items()}
    findings: list[Finding] = []
    for block, setting in settings.items():
        sites |= block.sites(setting, len(fit.angles))
        if block.slot is not None:
            chosen[block.slot] = block.at_size(setting.size)._around(chosen[block.slot])
        if block in fitted.menu.optional:
            findings += block.component._findings(sites)
    sites |= {inverse: 1 / sites[name] for name, inverse in VARIANCES.items() if name in sites}
    if fitted.tempered_by > 1 and fitted.menu.has_faults and not fit.data.tempering.is_given:
        excess = math.sqrt((fitted.tempered_by - 1) / fitted.problem.data.snapshots)
        text = "multipath or uneven noise leaves correlations of about {excess:.1g}"
        findings.append(Finding("misfit", "noise", text, {"excess": excess}))
    mixing = mixing_of(settings, with_response=False)
    return Solution(
        chosen,
        sites,
        np.eye(fitted.problem.array.sensors) + 0j if mixing is None else mixing + 0j,
        fitted.misfit,
        fitted.residuals,
        fitted.freedom,
        fit.converged,
        tuple(findings),
        fitted.tempered_by,
    )
