"""The posterior over the place, on cells that are split wherever it has weight.

A bearing may be far sharper than a first cell is wide. So each cell's likelihood is blurred by its
own size, and no peak can fall between two cells.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesdoa._arrays.angles import Floats
from bayesdoa._locate.likelihood import PlaceLikelihood
from bayesdoa._locate.prior import PlacePrior

_FIRST = {2: (18, 18, 1), 3: (16, 16, 9)}  # cells along each axis
_HEAVIEST = {2: 0.004, 3: 0.001}  # share of the posterior that a cell may hold in the end
_FOLLOWED = {2: 24, 3: 60}  # The best of the newest cells are split, however light they seem.
_BLUR = 0.12  # of a side, squared. It is a little over the variance of a uniform law.
_MOST_ROUNDS = 40


@dataclass(frozen=True, eq=False)
class Cells:
    """They are in order, the densest first."""

    centres: Floats  # 3 × cells
    sides: Floats
    log_densities: Floats
    weights: Floats

    @cached_property
    def _totals(self) -> Floats:
        return self.weights.cumsum() - self.weights / 2

    def level(self, probability: float) -> float:
        """Return the log density that bounds the smallest region of this probability."""
        return float(np.interp(probability, self._totals, self.log_densities))

    def within(self, probability: float) -> np.ndarray:
        """Mark the cells of that region."""
        return self._totals <= max(probability, self._totals[0])

    def draws(self, count: int, rng: np.random.Generator) -> Floats:
        chosen = rng.choice(len(self.weights), count, p=self.weights)
        return self.centres[:, chosen] + self.sides[:, chosen] * rng.uniform(-0.5, 0.5, (3, count))


def posterior_cells(likelihood: PlaceLikelihood, prior: PlacePrior) -> Cells:
    arcs = prior.dimensions

    def weighed(centres: Floats, sides: Floats) -> Floats:
        """Return a column for each cell: its centre, its sides, its log density and log weight."""
        blurs = _BLUR * (sides[:arcs] ** 2).mean(axis=0)
        logs = likelihood.log_likelihood(centres, blurs) + prior.log_density(centres)
        return np.vstack([centres, sides, logs, logs + np.log(sides[:arcs]).sum(axis=0)])

    table = weighed(*_first(prior))
    newest = table.shape[1]
    for _ in range(_MOST_ROUNDS):
        weights = _normalised(table[7])
        is_split = weights > _HEAVIEST[arcs]
        if not is_split.any():
            break
        if weights.max() > 5 * _HEAVIEST[arcs]:
            is_split[np.argsort(-table[7, -newest:])[: _FOLLOWED[arcs]] - newest] = True
        centres, sides = _in_thirds(*_in_thirds(table[:3, is_split], table[3:6, is_split]))
        table, newest = np.hstack([table[:, ~is_split], weighed(centres, sides)]), sides.shape[1]
    table = table[:, np.argsort(-table[6])]
    return Cells(table[:3], table[3:6], table[6], _normalised(table[7]))


def _first(prior: PlacePrior) -> tuple[Floats, Floats]:
    """Cover the bounds with cells that grow with their distance from the stations."""
    edges, unit = [], prior.scale / 2
    for ends, middle, count in zip(
        prior.bounds, prior.middle, _FIRST[prior.dimensions], strict=True
    ):
        low, high = np.arcsinh((ends - middle) / unit)
        own = middle + unit * np.sinh(np.linspace(low, high, count + 1))
        own[[0, -1]] = ends
        edges.append(own)
    centres = np.meshgrid(*((each[1:] + each[:-1]) / 2 for each in edges))
    sides = np.meshgrid(*map(np.diff, edges))
    return np.reshape(centres, (3, -1)), np.reshape(sides, (3, -1))


def _in_thirds(centres: Floats, sides: Floats) -> tuple[Floats, Floats]:
    """Cut each cell across its longest side."""
    step = sides * (np.arange(3)[:, None] == sides.argmax(axis=0)) / 3
    return np.hstack([centres - step, centres, centres + step]), np.tile(sides - 2 * step, 3)


def _normalised(log_weights: Floats) -> Floats:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()
