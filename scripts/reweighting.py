"""The log prior of stored modes as a function of the table, up to terms that do not depend on it.

It is a sum of factors, each of which depends on a few rows. The modes are those of one environment.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy.special import logsumexp
from stored_modes import StoredMode

from bayesdoa._inference.narrowband.misfit import misfit_shares
from bayesdoa._inference.narrowband.powers import PowerPrior
from bayesdoa._model.default_priors import count_weights
from bayesdoa._model.interactions import log_relative_weights
from bayesdoa._model.laws import Law, normal_log_density, scale_cdf, shares_at

Rows = dict[str, float]  # a table's values in one environment
# The prefixes of the rows that a factor depends on, and its logarithm for each mode.
Factor = tuple[set[str], Callable[[Rows], np.ndarray]]


def factors(modes: list[StoredMode]) -> Iterator[Factor]:
    """Yield every factor of the prior that has an estimated row."""
    is_field, ones = modes[0].environment == "field", np.ones(len(modes))

    def environment(rows: Rows) -> np.ndarray:
        return ones * np.log(
            rows["field.probability"] if is_field else 1 - rows["field.probability"]
        )

    yield {"field"}, environment
    yield from (each(modes) for each in (_count, _separation, _relative_power, _misfit, _diffuse))
    for stage in {stage for mode in modes for stage, _ in mode.offered}:
        yield _components(modes, stage)


def _count(modes: list[StoredMode]) -> Factor:
    counts, most = np.array([(mode.count, mode.most) for mode in modes]).T

    def factor(rows: Rows) -> np.ndarray:
        odds = (rows[f"count.odds_{each}"] for each in ("one", "two", "more"))
        weights = count_weights(*odds, most=most.max())
        return np.log(weights[counts] / weights.cumsum()[most])

    return {"count"}, factor


def _separation(modes: list[StoredMode]) -> Factor:
    never, always = np.exp([mode.log_pairs for mode in modes]).T

    def factor(rows: Rows) -> np.ndarray:
        return np.log(never + rows["separation.close_probability"] * (always - never) + 1e-300)

    return {"separation"}, factor


def _relative_power(modes: list[StoredMode]) -> Factor:
    weaker = [np.sort(mode.log_powers)[:-1] - mode.log_powers.max(initial=-99) for mode in modes]
    owners = np.repeat(np.arange(len(modes)), [len(each) for each in weaker])
    counts, ratios = np.array([mode.count for mode in modes]), np.concatenate(weaker)

    def factor(rows: Rows) -> np.ndarray:
        density = partial(normal_log_density, mean=0.0, sd=rows["relative_power.sd"])
        own = density, rows["relative_power.odds"]
        density = partial(normal_log_density, mean=0.0, sd=rows["strongest_power.sd"])
        strongest = density, rows["strongest_power.odds"]
        mean = np.log(rows["source_power.median"])
        prior = PowerPrior(mean, rows["source_power.sd"], [strongest], [own])
        totals = np.concatenate([prior.log_total(count) for count in range(counts.max() + 1)])
        return np.bincount(owners, log_relative_weights(ratios, *own), len(modes)) - totals[counts]

    return {"relative_power"}, factor


def _weibull(rows: Rows, name: str) -> Callable[[np.ndarray], np.ndarray]:
    return scale_cdf(Law("Weibull", (rows[f"{name}.scale"], rows[f"{name}.concentration"])))


def _misfit(modes: list[StoredMode]) -> Factor:
    some = [index for index, mode in enumerate(modes) if len(mode.snapshots) > 1]
    # The modes of a scene share their values of m.
    snapshots, scenes = np.unique([modes[i].snapshots for i in some], axis=0, return_inverse=True)
    evidences = np.array([modes[index].log_evidences for index in some])
    evidences = np.exp(evidences - evidences.max(axis=1, keepdims=True))

    def factor(rows: Rows) -> np.ndarray:
        probability, found = rows["misfit.odds"] / (1 + rows["misfit.odds"]), np.zeros(len(modes))
        shares = misfit_shares(_weibull(rows, "misfit"), probability, snapshots)
        found[some] = np.log(np.vecdot(evidences, shares[scenes]))
        return found

    return {"misfit"}, factor


def _diffuse(modes: list[StoredMode]) -> Factor:
    means, precisions = np.array([mode.diffuse or (0.0, 0.0) for mode in modes]).T

    def factor(rows: Rows) -> np.ndarray:
        widening = 1 + precisions * rows["diffuse.sd"] ** 2
        squares = precisions * (means - np.log(rows["diffuse.median"])) ** 2
        return -(squares / widening + np.log(widening)) / 2

    return {"diffuse"}, factor


def _components(modes: list[StoredMode], stage: int) -> Factor:
    """A mode has at most one of a stage's components, whose evidence is summed over its scales."""
    offered = defaultdict[str, np.ndarray](lambda: np.zeros(len(modes)))
    present, scales = defaultdict[str, list](list), {}
    for index, mode in enumerate(modes):
        for row in (row for own, row in mode.offered if own == stage):
            offered[row][index] = mode.offered[stage, row]
        sizes = [size for size in mode.present if size.stage == stage]
        top = logsumexp([size.log_factors.max() for size in sizes] or [0.0])
        for size in sizes:
            present[size.row].append((index, np.exp(size.log_factors - top)))
            scales[size.row] = size.scales
    stacked = {
        row: [np.array(each) for each in zip(*own, strict=True)] for row, own in present.items()
    }
    is_absent = np.array([all(size.stage != stage for size in mode.present) for mode in modes])

    def factor(rows: Rows) -> np.ndarray:
        weights = is_absent + 1e-300
        for row, (owners, evidences) in stacked.items():
            shares = shares_at(_weibull(rows, row), scales[row]) if len(scales[row]) > 1 else [1]
            weights = weights + rows[f"{row}.odds"] * np.bincount(
                owners, evidences @ shares, len(modes)
            )
        return np.log(weights) - np.log1p(
            sum(rows[f"{row}.odds"] * offered[row] for row in offered)
        )

    return set(offered), factor
