"""A mode in the terms of the NumPyro model, with words for the faults that it has."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bayesdoa._arrays.angles import as_sites
from bayesdoa._inference.narrowband import parts
from bayesdoa._inference.narrowband.fitted import Fitted, mixing_of
from bayesdoa._inference.problem import Problem
from bayesdoa._inference.residual import Residuals
from bayesdoa._inference.search.posterior import Term
from bayesdoa._model.choice import Model
from bayesdoa._model.gains import ChannelLevels, Gains
from bayesdoa._model.noise import CorrelatedNoise, DiffuseField, NearbyNoise, UnequalNoise
from bayesdoa._model.priors import SLOTS
from bayesdoa._model.sites import to_pairs
from bayesdoa._model.source import Distorted
from bayesdoa._util.deferred import dist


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
    words: dict[str, str] = field(default_factory=dict)  # for the faults that were found, by slot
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
    words: dict[str, list[str]] = {}
    for (part, (x, size)), prior in zip(settings.items(), fit.priors, strict=True):
        sites |= part.sites(x, size, len(fit.angles))
        if (slot := part.slot) is None:
            continue
        own = part.variants[size[0]] if part.variants else _sized(part, prior, size, chosen[slot])
        chosen[slot] = own
        if part in fitted.menu.optional and slot != "coupling":
            words.setdefault(slot, []).append(_in_words(part, sites))
    if fitted.tempered_by > 1 and fitted.menu.has_faults and not fit.data.tempering.is_given:
        excess = math.sqrt((fitted.tempered_by - 1) / fitted.problem.data.snapshots)
        text = f"multipath or uneven noise leaves correlations of about {excess:.1g}"
        words.setdefault("noise", []).append(text)
    mixing = mixing_of(settings, with_response=False)
    return Solution(
        chosen,
        sites,
        np.eye(fitted.problem.array.sensors) + 0j if mixing is None else mixing + 0j,
        fitted.misfit,
        fitted.residuals,
        fitted.freedom,
        fit.converged,
        {slot: ", and ".join(texts) for slot, texts in words.items()},
        fitted.tempered_by,
    )


def _sized(part: parts.Part, prior: parts.Sizes, size: tuple[int, int], inner: Any) -> Any:
    """Return the model's part for a fault of this size, around what its slot holds so far."""
    scale = float(prior.scales[size[1]])
    match part:
        case parts.PatternErrors():
            return Distorted(scale, inner)
        case parts.Gains():
            return Gains(*prior.sd(size)[:2])
        case parts.ChannelLevels():
            return ChannelLevels(scale, inner=inner)
        case parts.NoiseLevels():
            return UnequalNoise(scale)
    levels = inner if isinstance(inner, UnequalNoise) else None
    if isinstance(part, parts.DiffuseField):
        return DiffuseField(scale, to_pairs(part.waves), levels)
    return (NearbyNoise if isinstance(part, parts.NearbyNoise) else CorrelatedNoise)(scale, levels)


def _in_words(part: parts.Part, sites: dict[str, Any]) -> str:
    value = sites[part.site]
    match part:
        case parts.Cluster():
            spreads = ", ".join(f"{each:.1f}°" for each in value[np.argsort(sites["direction"])])
            return f"scattering spreads the directions by {spreads}"
        case parts.PatternErrors():
            share = _two_digits(100 * np.sqrt(2) * value.std())
            return f"the elements' responses are off by about {share}%, which may vary with angle"
        case parts.Gains():
            db, degrees = map(_two_digits, value.std(axis=0))
            return f"the channels' gains are off by about {db} dB and {degrees}°"
        case parts.ChannelLevels():
            return f"the channels' levels differ by {_two_digits(np.ptp(value))} dB, noise included"
        case parts.NearbyNoise():
            return f"nearby antennas share noise, with a correlation of {np.tanh(value[0]):.2g}"
        case parts.DiffuseField():
            share = _two_digits(100 * value.std())
            return f"diffuse multipath adds about {share}% to the noise, more from some sides"
        case parts.NoiseLevels():
            return f"channel noise differs by {_two_digits(np.ptp(value))} dB"
    size = np.sqrt(value @ value / (1 + value @ value))
    return f"neighbouring channels share noise, with a correlation of {size:.2g}"


def _two_digits(value: float) -> str:
    return f"{float(f'{value:.2g}'):g}"
