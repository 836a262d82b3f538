"""From a user's priors to the menu and the priors that the NumPy fitter takes.

Gaussian priors are passed on exactly, as are log-normal ones on powers and uniform ones on
direction. Anything else has a Gaussian *stand-in* here, which finds the count and the starts.
`refined` then fits the NumPyro model itself.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaincinv

from bayesdoa._arrays.angles import Floats, Sector, nearest_turn
from bayesdoa._arrays.base import Array
from bayesdoa._inference.narrowband import menu
from bayesdoa._inference.narrowband.block import Block
from bayesdoa._inference.narrowband.couplings import USUAL_SCALE, Couplings, couplings_for, log_odds
from bayesdoa._inference.narrowband.directions import Azimuths
from bayesdoa._inference.narrowband.menu import Menu
from bayesdoa._inference.narrowband.powers import PowerPrior
from bayesdoa._inference.problem import Problem
from bayesdoa._inference.search.prior import default_counts
from bayesdoa._model import defaults
from bayesdoa._model.built_in import (
    built_in_pieces,
    prior_of,
)
from bayesdoa._model.calibration import Response
from bayesdoa._model.circular import is_circular
from bayesdoa._model.coupling import Coupling, Toeplitz, Uncoupled
from bayesdoa._model.priors import SLOTS, Priors, rivals, stated
from bayesdoa._model.signals import Correlation
from bayesdoa._model.sites import check_shape, fixed_value, gaussian
from bayesdoa._util.deferred import dist
from bayesdoa._util.errors import InputError

_DRAWS = 2000  # of a prior, to match a Gaussian to it
_NOISE_LEVEL = {"noise_variance", "noise_precision"}


class Translation(NamedTuple):
    """A user's priors in the fitter's terms."""

    menu: Menu
    azimuths: Azimuths
    inexact: frozenset[str]  # the fields of `Priors` that have only a stand-in


def translate(problem: Problem, priors: Priors, with_faults: bool) -> Translation:
    """``with_faults`` opens the slots that the priors leave out to the usual faults."""
    array, optional, inexact = problem.array, list[Block](), set[str]()
    fields = stated(priors).keys()
    choices: list[list[tuple[tuple[Block, ...], float]]] = []
    for slot in SLOTS:
        named = rivals(priors, slot) if slot in fields else ()
        twins = [built_in_pieces(each) for each in named]
        if not all(
            each is not None and all(prior_of(p, array).is_exact for p in each) for each in twins
        ):
            inexact.add(slot)
        if named and None not in twins:
            choices.append(_choices(problem, slot, named))
        elif slot == "coupling":
            optional += _default_couplings(array, couplings_for(problem))
        elif named or with_faults:  # The usual faults stand in for a class of the user's own.
            optional += menu.faults(array)[slot]
            # A diffuse field trades off against the noise's level, and would undo a prior on that.
            if slot == "noise" and problem.sky is None and not fields & _NOISE_LEVEL:
                optional.append(menu.diffuse_field(array, problem.response))

    fixed, powers = (
        menu.levels(array, defaults.LOG_SOURCE_POWER, defaults.LOG_NOISE_VARIANCE),
        PowerPrior(*defaults.LOG_SOURCE_POWER, is_default=True),
    )
    if fields - {*SLOTS, "direction", "count"}:
        power, noise = (_log_moments(priors, name, problem.sources, inexact) for name in _LEVELS)
        fixed, powers = menu.levels(array, power, noise), PowerPrior(*power, power == powers[:2])
    if problem.response is not None:
        fixed += (Block(array, (Response(problem.response),)),)
    if priors.correlation is None:
        optional.append(menu.correlation(array, defaults.CORRELATION_SD))
    elif (moments := gaussian(priors.correlation, (1, 2))) is None:
        optional.append(menu.correlation(array, defaults.CORRELATION_SD))
        inexact.add("correlation")
    elif not _is_zero(priors.correlation):
        fixed += (Block(array, (Correlation(*moments),)),)
    inexact |= fields & {"elevation"}

    optional = [
        block for block in optional if block.component._least_snapshots <= problem.data.snapshots
    ]
    bases = {}
    for combination in itertools.product(*choices):
        chosen = frozenset(block for own, _ in combination for block in own)
        bases[chosen] = sum(odds for _, odds in combination)
    azimuths = azimuth_prior(priors.direction, problem.sources, problem.sector)
    inexact |= set() if azimuths.is_exact else {"direction"}
    return Translation(Menu(fixed, bases, tuple(optional), powers), azimuths, frozenset(inexact))


@lru_cache(maxsize=16)
def _default_couplings(array: Array, couplings: Couplings) -> list[Block]:
    """Return one block for the Toeplitz bands of each form, and one for each impedance."""
    coupled = tuple(each for each in couplings if not isinstance(each, Uncoupled))
    shares, families = log_odds(coupled), defaultdict(list)
    for each in coupled:
        families[type(each) if each.kind == "toeplitz" else each].append(each)

    def odds(each: Coupling) -> float:
        if isinstance(each, Toeplitz) and each.scale == USUAL_SCALE:
            return menu.USUAL_COUPLING_ODDS
        return menu.COUPLING_ODDS * math.exp(shares[each.kind])

    return [menu.of_one_size(array, own, "coupling", map(odds, own)) for own in families.values()]


def _choices(
    problem: Problem, slot: str, named: tuple[Any, ...]
) -> list[tuple[tuple[Block, ...], float]]:
    """Return the fitter's blocks for each of a slot's rivals, with its log prior probability."""
    if slot == "coupling":
        named = couplings_for(problem, named)
    odds = log_rival_odds(slot, named)
    return [
        (
            tuple(Block(problem.array, (p,), slot) for p in built_in_pieces(each) or ()),
            odds[each.kind],
        )
        for each in named
    ]


def log_rival_odds(slot: str, named: tuple[Any, ...]) -> dict[str, float]:
    """Return the log prior probability of one of a slot's rivals, by its kind."""
    if slot == "coupling":
        return log_odds(named)
    return {block.kind: -math.log(len(named)) for block in named}


def _is_zero(prior: Any) -> bool:
    return (value := fixed_value(prior)) is not None and not np.any(value)


_LEVELS = {
    "source_power": ("source_precision", defaults.LOG_SOURCE_POWER),
    "noise_variance": ("noise_precision", defaults.LOG_NOISE_VARIANCE),
}


def _log_moments(
    priors: Priors, name: str, sources: int | None, inexact: set[str]
) -> tuple[float, float]:
    """Return the mean and the standard deviation of the logarithm of a power or a variance."""
    inverse, default = _LEVELS[name]
    name, sign = (name, 1) if getattr(priors, name) is not None else (inverse, -1)
    if (prior := getattr(priors, name)) is None:
        return default
    if type(prior) is dist.LogNormal and prior.shape() == ():
        return sign * float(prior.loc), float(prior.scale)
    inexact.add(name)
    levels = np.array([0.025, 0.5, 0.975])
    if type(prior) is dist.Gamma and prior.shape() == ():  # Its sampler is slow to compile.
        quantiles = gammaincinv(float(prior.concentration), levels) / float(prior.rate)
    else:
        shape = _shape_of(prior, sources) if name.startswith("source") else ()
        quantiles = np.quantile(_draws(name, prior, shape), levels)
    low, middle, high = np.log(quantiles.clip(1e-12, 1e12))
    return sign * middle, max((high - low) / 4, 0.01)


def azimuth_prior(prior: Any, sources: int | None, sector: Sector) -> Azimuths:
    """Return the Gaussian form of a prior on direction, cut to the sector."""
    if prior is None:
        return Azimuths.uniform(sector)
    shape, (low, high) = _shape_of(prior, sources), sector
    check_shape("direction", prior, shape)
    mean: Any = 0.0
    precision: Any = 0.0
    is_exact = True
    if type(prior) is dist.Normal:
        mean, precision = prior.loc, np.asarray(prior.scale, float) ** -2
    elif type(prior) is dist.Uniform:
        low, high = np.maximum(low, prior.low), np.minimum(high, prior.high)
    else:
        draws, is_exact = _draws("direction", prior, shape), False
        draws = nearest_turn(draws, (low + high) / 2)
        is_shared = isinstance(prior, dist.Distribution) and prior.shape() == ()
        draws = draws.reshape(-1, 1) if is_shared else draws
        mean, precision = np.median(draws, axis=0), 1 / np.maximum(draws.var(axis=0), 1e-12)
        support = None if is_circular(prior) else getattr(prior, "support", None)
        low = np.maximum(low, getattr(support, "lower_bound", -np.inf))
        high = np.minimum(high, getattr(support, "upper_bound", np.inf))
    table = np.array(np.broadcast_arrays(low, high, mean, precision, [0]), float)[:4]
    low, high, mean, precision = table[:, :1] if (table == table[:, :1]).all() else table
    if np.any((low >= high) | (np.maximum(low - mean, mean - high) * np.sqrt(precision) > 4)):
        raise InputError(
            f"The prior on direction lies outside the sector, {sector[0]:g}° to "
            f"{sector[1]:g}°. Give the prior in degrees, or widen the sector."
        )
    low, high, mean = np.deg2rad([low, high, mean])
    return Azimuths(low, high, mean, precision * np.rad2deg(1) ** 2, is_exact)


def log_counts(priors: Priors, most: int) -> Floats:
    """Return the log prior probability of each count up to ``most``."""
    if priors.count is None:
        return default_counts(most)
    counts, value = np.arange(most + 1), fixed_value(priors.count)
    is_possible = counts == value if value is not None else np.asarray(priors.count.support(counts))
    weights = np.full(most + 1, -np.inf)
    if is_possible.any():
        weights[is_possible] = (
            0.0 if value is not None else priors.count.log_prob(counts[is_possible])
        )
    if not np.isfinite(weights.max()):
        raise InputError(
            f"The prior on count gives no probability to any count from 0 to {most}, which is the "
            "most that this array can find. Check its parameters."
        )
    return weights - np.logaddexp.reduce(weights)


def prior_middle(prior: Any, sources: int | None) -> float:
    """Return the azimuth in degrees, to the nearest 15°, about which a prior on direction lies."""
    draws = _draws("direction", prior, _shape_of(prior, sources))
    # A circular prior's draws may lie on both sides of its own seam, where a median means nothing.
    means = np.angle(np.exp(1j * np.deg2rad(draws)).mean(axis=0), deg=True)
    is_wound = np.ptp(draws, axis=0) > 180
    middles = np.where(is_wound, nearest_turn(means, draws.mean(axis=0)), np.median(draws, axis=0))
    return 15.0 * round((middles.min() + middles.max()) / 30)


def _shape_of(prior: Any, sources: int | None) -> tuple[int, ...]:
    """Return the shape at which to draw a prior that is for each source."""
    own = prior.shape() if isinstance(prior, dist.Distribution) else ()
    return (sources or (own or (1,))[0],)


def _draws(name: str, prior: Any, shape: tuple[int, ...]) -> Floats:
    from bayesdoa._inference.density.prior_draws import prior_draws

    return prior_draws(name, prior, shape, _DRAWS)
