"""From `Priors`, and the defaults for all that they leave out, to the fitter's model space.

Defaults and a user's priors take the same path. Gaussian priors are passed on exactly, as are
log-normal ones on powers, uniform ones on direction, and any prior on a scale, a count or the way
sources relate. Anything else has a Gaussian *stand-in* here, which finds the count and the starts.
`refined` then fits the NumPyro model itself.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from bayesdoa._arrays.angles import Floats
from bayesdoa._arrays.base import Array
from bayesdoa._inference.narrowband.block import Block
from bayesdoa._inference.narrowband.directions import Azimuths
from bayesdoa._inference.narrowband.misfit import MisfitPrior
from bayesdoa._inference.narrowband.model_space import ModelSpace
from bayesdoa._inference.narrowband.powers import PowerPrior, Weighting
from bayesdoa._inference.narrowband.stand_ins import azimuth_prior, log_moments
from bayesdoa._inference.problem import Problem
from bayesdoa._model.built_in import built_in_pieces, prior_of
from bayesdoa._model.calibration import Response
from bayesdoa._model.coupling import Toeplitz
from bayesdoa._model.coupling_choice import Couplings, log_odds
from bayesdoa._model.default_priors import SOURCE_DEFAULTS, fault_defaults
from bayesdoa._model.diffuse import DiffuseField
from bayesdoa._model.environment import environment_probabilities, in_environment
from bayesdoa._model.laws import as_law, numpy_log_density, scale_cdf, scale_grid
from bayesdoa._model.priors import SLOTS, Priors, optional_in, prior_or_default, rivals, stated
from bayesdoa._model.signals import Correlation, NoiseVariance, SourcePowers
from bayesdoa._model.sites import fixed_value, gaussian, to_pairs
from bayesdoa._model.spike_and_slab import SpikeAndSlab
from bayesdoa._util.errors import InputError

Names = tuple[str, ...]  # of the environments
_NEVER = 1e-100  # stands for odds of 0, in one environment of two
_DECIBELS = np.linspace(-150, 150, 3001)


class Resolved(NamedTuple):
    """The priors in the fitter's terms."""

    priors: Priors
    space: ModelSpace
    azimuths: Azimuths
    inexact: frozenset[str]  # the fields of `Priors` that have only a stand-in


def resolve(problem: Problem, priors: Priors, with_faults: bool) -> Resolved:
    """Without faults, a slot that is left out is plain, and so the environment is ideal."""
    array, inexact = problem.array, set(stated(priors).keys() & {"elevation"})
    default = SOURCE_DEFAULTS["environment"] if with_faults else "ideal"
    environments = environment_probabilities(priors.environment or default)
    names, optional, choices = tuple(environments), list[Block](), []
    for slot in SLOTS:
        named = rivals(priors, slot)
        pieces = [built_in_pieces(each) for each in named]
        if any(each is None or not _is_gaussian(each, array) for each in pieces):
            inexact.add(slot)
        if named and None not in pieces:
            choices.append(_choices(problem, slot, named))
        elif own := optional_in(priors, slot):
            optional += _optional_blocks(array, slot, own, names)
        elif named or with_faults or slot == "coupling":  # These stand in for a user's own class.
            optional += _default_blocks(array, problem.couplings(), slot, names)

    power, noise = (
        log_moments(priors, name, problem.sources, inexact)
        for name in ("source_power", "noise_variance")
    )
    fixed = _level_blocks(array, power, noise)
    if problem.response is not None:
        fixed += (Block(array, (Response(problem.response),)),)
        optional = [_through_response(each, problem.response) for each in optional]
    correlation = prior_or_default(priors, "correlation")
    if not isinstance(correlation, SpikeAndSlab):
        if (moments := gaussian(correlation, (1, 2))) is None:
            correlation = SOURCE_DEFAULTS["correlation"]
            inexact.add("correlation")
        elif (value := fixed_value(correlation)) is None or np.any(value):
            fixed += (Block(array, (Correlation(*moments),)),)
    if isinstance(correlation, SpikeAndSlab):
        optional += _correlation_blocks(array, correlation, names)

    optional = [b for b in optional if b.component._least_snapshots <= problem.data.snapshots]
    if problem.data.snapshots == 1:
        optional = list(map(_for_one_snapshot, optional))
    bases = {}
    for combination in itertools.product(*choices):
        chosen = frozenset(block for blocks, _ in combination for block in blocks)
        bases[chosen] = sum(log_prior for _, log_prior in combination)
    azimuths = azimuth_prior(priors.direction, problem.sources, problem.sector)
    inexact |= set() if azimuths.is_exact else {"direction"}
    is_default = priors.strongest_power is None and priors.relative_power is None
    powers = _default_powers(power, names) if is_default else _power_prior(power, priors, names)
    misfit = (
        _default_misfit(names) if priors.misfit is None else _misfit_prior(priors.misfit, names)
    )
    space = ModelSpace(environments, fixed, bases, tuple(optional), powers, misfit)
    return Resolved(priors, space, azimuths, frozenset(inexact))


def log_candidate_priors(slot: str, named: tuple[Any, ...]) -> dict[str, float]:
    """Return the log prior probability of one of the candidates in a slot, by its kind."""
    if slot == "coupling":
        return log_odds(named)
    return {each.kind: -math.log(len(named)) for each in named}


def _is_gaussian(pieces: tuple[Any, ...], array: Array) -> bool:
    return all(prior_of(each, array).is_exact for each in pieces)


def _choices(
    problem: Problem, slot: str, named: tuple[Any, ...]
) -> list[tuple[list[Block], float]]:
    """Return the blocks of each candidate in a slot, with its log prior probability."""
    if slot == "coupling":
        named = problem.couplings(named)

    def block(piece: Any) -> Block:
        if (prior := piece._scale_prior()) is None:
            return Block(problem.array, (piece,), slot)
        scales, shares = scale_grid([prior])
        return Block(problem.array, (piece,), slot, scales, np.log(shares)[None])

    log_priors = log_candidate_priors(slot, named)
    return [([*map(block, built_in_pieces(each) or ())], log_priors[each.kind]) for each in named]


def _optional_blocks(
    array: Array, slot: str, priors: tuple[SpikeAndSlab, ...], names: Names
) -> list[Block]:
    """Return a block for each prior. Toeplitz bands share one, so that one fit weighs them all."""
    groups = defaultdict[Any, list[tuple[Any, Floats]]](list)
    scales: dict[Any, Floats] = {}
    for prior in priors:
        variants, odds = SLOTS[slot].variants(prior), _odds(prior, names)
        if not _is_gaussian(variants, array):
            raise InputError(
                f"A SpikeAndSlab for {slot} needs components with Gaussian priors. To weigh "
                f'any other, give a list such as [yours, "{SLOTS[slot].plain.kind}"].'
            )
        own_scales, shares = np.ones(1), np.ones((1, 1))
        if prior.scale is not None:
            own_scales, shares = scale_grid([in_environment(prior.scale, name) for name in names])
        for variant in variants if odds.max() > _NEVER else ():
            # Two couplings of another kind have different Jacobians.
            key = Toeplitz if type(variant) is Toeplitz else (prior, getattr(variant, "sign", None))
            groups[key].append((variant, np.log(odds[:, None] * shares / len(variants))))
            scales[key] = own_scales
    return [
        Block(array, tuple(v for v, _ in own), slot, scales[key], np.stack([o for _, o in own], 1))
        for key, own in groups.items()
    ]


@lru_cache(maxsize=128)
def _default_blocks(array: Array, couplings: Couplings, slot: str, names: Names) -> list[Block]:
    priors = SLOTS[slot].optional(_fault_defaults(array, couplings)[slot])
    return _optional_blocks(array, slot, priors, names)


_fault_defaults = lru_cache(maxsize=16)(fault_defaults)


@lru_cache(maxsize=64)
def _for_one_snapshot(block: Block) -> Block:
    return replace(block, variants=tuple(each._for_one_snapshot() for each in block.variants))


def _through_response(block: Block, response: Any) -> Block:
    """A diffuse field reaches the channels through a calibration's matrix, as a source does."""
    if not isinstance(block.component, DiffuseField):
        return block
    variants: Any = block.variants
    return replace(block, variants=tuple(replace(v, response=to_pairs(response)) for v in variants))


@lru_cache(maxsize=64)
def _level_blocks(
    array: Array, power: tuple[float, float], noise: tuple[float, float]
) -> tuple[Block, ...]:
    return Block(array, (SourcePowers(*power),)), Block(array, (NoiseVariance(*noise),))


def _correlation_blocks(array: Array, prior: SpikeAndSlab, names: Names) -> list[Block]:
    law, odds = as_law(prior.slab), _odds(prior, names)
    moments: Any = law.parameters if law else gaussian(prior.slab, (1, 2))
    block = Block(array, (Correlation(*moments),), log_odds=np.log(odds)[:, None, None])
    return [block] if odds.max() > _NEVER else []


def _odds(prior: SpikeAndSlab, names: Names) -> Floats:
    return np.maximum([in_environment(prior.odds, name) for name in names], _NEVER)


def _slab_and_odds(prior: Any, name: str) -> tuple[Any, float | None]:
    """The odds are None for a distribution that always holds."""
    if isinstance(prior := in_environment(prior, name), SpikeAndSlab):
        return prior.slab, in_environment(prior.odds, name)
    return prior, None


def _power_prior(moments: tuple[float, float], priors: Priors, names: Names) -> PowerPrior:
    def weightings(field: str) -> list[Weighting]:
        pairs = (_slab_and_odds(prior_or_default(priors, field), name) for name in names)
        return [(numpy_log_density(slab, _DECIBELS), odds) for slab, odds in pairs]

    return PowerPrior(*moments, weightings("strongest_power"), weightings("relative_power"))


@lru_cache(maxsize=16)
def _default_powers(moments: tuple[float, float], names: Names) -> PowerPrior:
    return _power_prior(moments, Priors(), names)


def _misfit_prior(prior: Any, names: Names) -> MisfitPrior:
    pairs = (_slab_and_odds(prior, name) for name in names)
    return tuple((scale_cdf(slab), 1.0 if o is None else o / (1 + o)) for slab, o in pairs)


@lru_cache(maxsize=4)
def _default_misfit(names: Names) -> MisfitPrior:
    return _misfit_prior(SOURCE_DEFAULTS["misfit"], names)
