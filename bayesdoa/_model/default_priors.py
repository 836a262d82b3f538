"""The default priors of the source model, as the fields of `Priors`, from the hyperparameters."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayesdoa._arrays.angles import Floats
from bayesdoa._arrays.base import Array, shape_of
from bayesdoa._arrays.lags import most_sources
from bayesdoa._arrays.line import ULA
from bayesdoa._arrays.measured import Measured
from bayesdoa._model.coupling import Coupling, Toeplitz, Uncoupled
from bayesdoa._model.coupling_choice import WEAK_SCALE, Couplings, candidate_couplings, log_odds
from bayesdoa._model.diffuse import DiffuseField
from bayesdoa._model.environment import ENVIRONMENTS, in_environment
from bayesdoa._model.gains import ChannelLevels, Gains
from bayesdoa._model.hyperparameters import TABLE, Table
from bayesdoa._model.interactions import Separation
from bayesdoa._model.laws import Law
from bayesdoa._model.noise import CorrelatedNoise, NearbyNoise, UnequalNoise
from bayesdoa._model.signals import Correlation
from bayesdoa._model.source import Scatterers
from bayesdoa._model.spike_and_slab import SpikeAndSlab
from bayesdoa._model.steering import SteeringErrors
from bayesdoa._util.deferred import dist
from bayesdoa._util.errors import MAX_SOURCES

Fields = dict[str, Any]

# Errors are alike in amplitude and phase; or in phase, as those of position are; or smooth.
_STEERING_ERRORS = (
    SteeringErrors(1.0, 0.5),
    SteeringErrors(1.0, 0.98),
    SteeringErrors(1.0, 0.9, True),
)
_ROWS: dict[type, str] = {
    SteeringErrors: "steering_error",
    Gains: "gains",
    ChannelLevels: "channel_levels",
    UnequalNoise: "noise_levels",
    CorrelatedNoise: "noise_correlation",
    NearbyNoise: "noise_correlation",
    DiffuseField: "diffuse",
    Scatterers: "cluster",
    Correlation: "correlation",
}


def source_defaults(table: Table = TABLE, most: int = MAX_SOURCES) -> Fields:
    """Return the defaults that do not depend on the array. ``most`` is the highest count."""

    def level(name: str) -> Law:
        return Law("LogNormal", (math.log(table[f"{name}.median"]), table[f"{name}.sd"]))

    def counts(one: float, two: float, more: float) -> Law:
        weights = count_weights(one, two, more, most)
        return Law("Categorical", (weights / weights.sum(),))

    def decibels(odds: float, sd: float) -> SpikeAndSlab:
        return SpikeAndSlab(Law("Normal", (0.0, sd)), odds)

    def misfit(odds: float, *weibull: float) -> SpikeAndSlab:
        return SpikeAndSlab(Law("Weibull", weibull), odds)

    def each(make: Callable[..., Any], name: str, *rows: str) -> Any:
        return _by_environment(make, *(table[f"{name}.{row}"] for row in rows))

    correlation = Law("Normal", (0.0, table["correlation.sd"]))
    return {
        "environment": {
            "ideal": round(1 - table["field.probability"], 6),
            "field": table["field.probability"],
        },
        "count": each(counts, "count", "odds_one", "odds_two", "odds_more"),
        "separation": each(Separation, "separation", "close_probability", "close_width", "least"),
        "source_power": level("source_power"),
        "strongest_power": each(decibels, "strongest_power", "odds", "sd"),
        "relative_power": each(decibels, "relative_power", "odds", "sd"),
        "correlation": SpikeAndSlab(correlation, table["correlation.odds"]),
        "noise_variance": level("noise_variance"),
        "misfit": each(misfit, "misfit", "odds", "scale", "concentration"),
    }


def count_weights(one: float, two: float, more: float, most: int) -> Floats:
    """Return the weights of 0 to ``most`` sources, from the odds of each against one fewer."""
    return np.append(1, np.take([one, two, more], np.arange(most), mode="clip")).cumprod()


def fault_defaults(array: Array, couplings: Couplings, table: Table = TABLE) -> Fields:
    """Return the components that may be present, by slot. ``couplings`` are those to weigh."""

    def optional(*variants: Any) -> SpikeAndSlab:
        name, scale = row_of(variants[0]), None
        if f"{name}.scale" in table:
            rows = table[f"{name}.scale"], table[f"{name}.concentration"]
            scale = _by_environment(lambda *weibull: Law("Weibull", weibull), *rows)
        return SpikeAndSlab(variants if variants[1:] else variants[0], table[f"{name}.odds"], scale)

    # On a uniform line, the next channel is the nearest antenna.
    nearby = [] if isinstance(array, ULA | Measured) else [NearbyNoise(1.0)]
    rows = ("median", "sd", "unevenness", "echo_mean", "echo_sd")
    median, sd, unevenness, *echoes = (table[f"diffuse.{row}"] for row in rows)
    diffuse = DiffuseField(median, sd, unevenness, tuple(echoes))
    spread = table["cluster.spread"] * math.degrees(min(shape_of(array).beamwidth, 1.0))
    return {
        "steering_error": optional(*_STEERING_ERRORS),
        "gains": (optional(Gains(1, 6.6), Gains(1, 20)), optional(ChannelLevels(1.0))),
        "coupling": _optional_couplings(couplings, table) or "none",
        "noise": tuple(map(optional, (UnequalNoise(1.0), CorrelatedNoise(1.0), *nearby, diffuse))),
        "source": optional(Scatterers(spread)),
    }


def row_of(component: Any) -> str:
    """Return the name under which the table has a default component's odds and scale."""
    if isinstance(component, Coupling):  # Most antennas couple weakly, so that has its own odds.
        is_weak = isinstance(component, Toeplitz) and component.scale == WEAK_SCALE
        return "weak_coupling" if is_weak else "coupling"
    return _ROWS[type(component)]


def _optional_couplings(couplings: Couplings, table: Table) -> tuple[SpikeAndSlab, ...]:
    coupled = tuple(each for each in couplings if not isinstance(each, Uncoupled))
    log_shares = log_odds(coupled)

    def odds(coupling: Any) -> Any:
        if row_of(coupling) == "weak_coupling":
            return table["weak_coupling.odds"]
        share = math.exp(log_shares[coupling.kind])
        return _by_environment(lambda total: float(f"{share * total:.3g}"), table["coupling.odds"])

    return tuple(SpikeAndSlab(each, odds(each)) for each in coupled)


def _by_environment(make: Callable[..., Any], *rows: Any) -> Any:
    if not any(isinstance(row, Mapping) for row in rows):
        return make(*rows)
    return {name: make(*(in_environment(row, name) for row in rows)) for name in ENVIRONMENTS}


def default_fields(array: Array, table: Table = TABLE) -> Fields:
    """Return every default for an array, with NumPyro's own distributions."""
    fields = source_defaults(table, min(most_sources(array), MAX_SOURCES))
    fields |= fault_defaults(array, candidate_couplings(array), table)
    direction = dist.Uniform(*shape_of(array).field_of_view, validate_args=False)
    return {"direction": direction} | with_distributions(fields)


def with_distributions(value: Any) -> Any:
    """Return a copy of a prior in which each `Law` has become a NumPyro distribution."""
    if isinstance(value, Law):
        return value.distribution()
    if isinstance(value, Mapping):
        return {name: with_distributions(each) for name, each in value.items()}
    if isinstance(value, tuple):
        return tuple(map(with_distributions, value))
    if isinstance(value, SpikeAndSlab):
        return replace(value, **with_distributions(vars(value)))
    return value


SOURCE_DEFAULTS = source_defaults()
