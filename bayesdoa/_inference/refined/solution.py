"""A mode in the terms of the NumPyro model, with the faults that it has."""

from __future__ import annotations

import math
from collections.abc import Container
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesdoa._arrays.angles import Floats, as_sites
from bayesdoa._inference.narrowband.block import mixing_of
from bayesdoa._inference.narrowband.fitted import Fitted
from bayesdoa._inference.problem import Problem
from bayesdoa._inference.residual import Residuals
from bayesdoa._inference.search.posterior import Term
from bayesdoa._model.choice import Model
from bayesdoa._model.default_priors import with_distributions
from bayesdoa._model.diffuse import DiffuseField
from bayesdoa._model.environment import in_environment
from bayesdoa._model.priors import (
    SLOTS,
    VARIANCES,
    Priors,
    may_be_independent,
    prior_or_default,
    rivals,
)
from bayesdoa._model.spike_and_slab import SpikeAndSlab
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
    environment: str = "ideal"  # the likeliest, given this mode

    def settled(self, model: Model, problem: Problem) -> Model:
        """Return the user's model with these parts. N sources or more are taken as independent."""
        if callable(model.form):
            return model
        priors = replace(model.priors, count=None, misfit=None, **self.parts)
        priors = replace(priors, **self._in_environment(priors, problem.bins is None))
        is_many = len(self.sites.get("direction", ())) >= problem.array.sensors
        is_many &= problem.bins is None
        if is_many and may_be_independent(priors) and not np.any(self.sites.get("correlation")):
            priors = replace(priors, correlation=dist.Delta(0.0))
        return replace(model, form="source", priors=priors)

    def _in_environment(self, priors: Priors, is_narrowband: bool) -> dict[str, Any]:
        """Return the priors on how sources relate. As numbers, they need no new compilation."""
        fields: dict[str, Any] = {"environment": None}
        for name in ("separation", "strongest_power", "relative_power")[
            : 3 if is_narrowband else 1
        ]:
            prior = in_environment(prior_or_default(priors, name), self.environment)
            if isinstance(prior, SpikeAndSlab):
                prior = replace(prior, odds=float(in_environment(prior.odds, self.environment)))
            fields[name] = with_distributions(prior)
        return fields


def solution_of(term: Term) -> Solution:
    """Return a term's solution. Any faint sources are at their likeliest places."""
    state = term.mode.state
    found = state if isinstance(state, Solution) else _from_fit(state, term.log_environments)
    if not term.faint:
        return found
    powers = np.append(found.sites.get("source_power", []), term.faint_powers)
    is_known = len(powers) == term.count and np.isfinite(powers).all()
    added = {"source_power": powers, "source_precision": 1 / powers} if is_known else {}
    return replace(found, sites=found.sites | as_sites(term.angles) | added)


def without_faults(term: Term, slots: Container[str]) -> tuple[Term, Solution]:
    """Return a narrowband term and its solution, with some slots plain, in the first environment.

    Their faults may only be standing in for a component that the NumPy fitter could not take.
    """
    mode, found = term.mode, solution_of(term)
    first = np.where(np.arange(len(mode.log_environments)), -700.0, 0.0)
    kept = frozenset(block for block in mode.parts if block.slot not in slots)
    term = replace(
        term, mode=replace(mode, parts=kept, log_environments=first), log_environments=first
    )
    parts = {slot: SLOTS[slot].plain if slot in slots else own for slot, own in found.parts.items()}
    environment = next(iter(mode.state.space.environments))
    return term, replace(found, parts=parts, findings=(), environment=environment)


def open_slots(priors: Priors) -> set[str]:
    """Return the slots in which the user named no component."""
    return {slot for slot in SLOTS if not rivals(priors, slot)}


def log_prior_beside_model(term: Term, count: int, slots: Container[str]) -> float:
    """Return what a narrowband term's log prior has, and its settled NumPyro model lacks.

    That is the probability of its components in some slots, and the normalising constants of the
    model's factors. The model is of the likeliest environment, which here stands for them all.
    """
    mode, index = term.mode, int(term.log_environments.argmax())
    space, shares = mode.state.space, mode.log_environments + term.prior.log_pairs(mode.angles)
    log_prior = space.log_prior_in(mode.parts, count, slots) - space.powers.log_total(count)
    log_prior -= shares - np.logaddexp.reduce(shares)
    return float(log_prior[index] - term.prior.pairs[index].log_total(count))


def _from_fit(fitted: Fitted, log_environments: Floats) -> Solution:
    fit, settings = fitted.fit, fitted.fit.settings
    sites, chosen = as_sites(fit.peak), {name: slot.plain for name, slot in SLOTS.items()}
    findings: list[Finding] = []
    for block, setting in settings.items():
        sites |= block.sites(setting, len(fit.angles))
        if block.slot is not None:
            component = block.at_size(setting.size)
            if isinstance(component, DiffuseField) and not len(fit.angles):
                component = replace(component, echoes=None)  # An echo needs a source.
            chosen[block.slot] = component._around(chosen[block.slot])
        if block in fitted.space.optional and fitted.is_evident(block):
            findings += block.component._findings(sites)
    sites |= {inverse: 1 / sites[name] for name, inverse in VARIANCES.items() if name in sites}
    if fitted.tempered_by > 1 and fitted.space.has_faults and not fit.data.tempering.is_given:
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
        environment=list(fitted.space.environments)[log_environments.argmax()],
    )
