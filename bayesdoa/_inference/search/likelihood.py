"""What the search asks of a likelihood, and what the two hand to each other.

A *hypothesis* is a number of sources and a set of parts. The search does not know what a part is.
Angles are in radians, as `_arrays/angles.py` lays them out.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from bayesdoa._arrays.angles import Floats


@dataclass(frozen=True, eq=False)
class Mode:
    """A hypothesis at a local maximum of its posterior."""

    parts: frozenset[Any]
    angles: Floats
    sd: Floats  # of each angle
    log_likelihood: float
    # The log of the likelihood times the prior, integrated over this mode. It includes the parts'
    # prior odds, but not the count's, and takes the sources in one order only.
    log_evidence: float
    # The log evidence that it would gain if it left no more residual than chance.
    excess_deviance: float = 0.0
    is_settled: bool = True  # It leaves only chance, and no part of it could stand in for a source.
    state: Any = None  # whatever else the likelihood keeps
    # The log probability of each environment, before the priors on the count and on separation.
    log_environments: Floats = field(default_factory=lambda: np.zeros(1))
    is_gross: bool = False  # Its residual is too large for small gains to be informative.

    def averaged(self, log_priors: Floats) -> float:
        """Return the log of a prior's mean over the environments, given its log in each."""
        return float(np.logaddexp.reduce(self.log_environments + log_priors))

    @property
    def count(self) -> int:
        return len(self.angles)


class Start(NamedTuple):
    """Where a fit begins. The likelihood takes all that is not given from the parent."""

    parts: frozenset[Any]
    angles: Floats
    parent: Mode | None = None
    hints: Any = None  # the likelihood's own

    @property
    def unmoved_parent(self) -> Mode | None:
        """The parent, if only its parts are changed."""
        return (
            self.parent if self.parent is not None and self.angles is self.parent.angles else None
        )


class Bound(NamedTuple):
    """What a move adds to the log evidence of a mode that leaves a residual."""

    likely: float
    most: float


class Move(NamedTuple):
    """A start near a mode, and what the linearised fit there expects of it, in nats."""

    start: Start
    gain: float = 0.0  # in log likelihood
    cost: float = 0.0  # for the prior odds, and for the unknowns that it adds
    # What those unknowns would cost on top, if the fit became exact and so settled them better.
    exact_cost: float = 0.0
    is_detour: bool = False  # Its mode may have no weight, but is expanded all the same.
    bound: Bound | None = None  # where the likelihood knows better than to share out the excess
    log_environments: Floats | None = None  # those of its mode, if not the parent's


class GainMap(NamedTuple):
    """What one more source would do for a mode, at each direction of the problem's scan."""

    gain: Floats  # in log likelihood, at the likeliest power
    # The log Bayes factor, with the power summed over its prior. It may have a row for each
    # environment.
    log_factor: Floats
    power: Floats  # the likeliest if it would show, and otherwise the mean
    shifts: Floats  # how the mode's own angles would move; directions × the shape of those
    losses: Floats  # for each of the mode's sources, the log likelihood that would go with it


class Likelihood(ABC):
    """A model bound to its data. Only `starts` and `fit` are needed; the rest widen the search."""

    has_lookalikes = True  # False if directions with alike steering vectors are not alike to it
    is_told_by_place = True  # False if modes may share a place. Then `fit` drops those it has met.
    is_spent = False  # True once its fits have taken all the work that one search may have.

    @abstractmethod
    def starts(self) -> Iterable[Start]:
        """Yield the first guesses."""

    @abstractmethod
    def fit(self, start: Start, least: float) -> Mode | None:
        """Climb to a mode. It may give up once the log evidence is sure to stay under ``least``."""

    def gain_map(self, mode: Mode) -> GainMap | None:
        """Return None if sources cannot be added or dropped, as when each has its own prior."""
        return None

    def changes(self, mode: Mode, is_best: bool) -> Iterable[Move]:
        """Yield the moves that add, drop or exchange parts."""
        return ()

    def restarts(self, best: Mode) -> Iterable[Start]:
        """Yield costlier guesses, if the best mode's residual suggests that a better one exists."""
        return ()
