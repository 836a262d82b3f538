"""The hypotheses that a search may choose from, and how likely each is in each environment.

An array over environments has one entry for each that the priors allow.
"""

from __future__ import annotations

from collections.abc import Container
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bayesdoa._arrays.angles import Floats
from bayesdoa._inference.narrowband.block import Block
from bayesdoa._inference.narrowband.misfit import MisfitPrior
from bayesdoa._inference.narrowband.powers import PowerPrior
from bayesdoa._model.built_in import Stage


@dataclass(frozen=True, eq=False)
class ModelSpace:
    """A hypothesis has one of the ``bases``, and at most one optional block of each stage."""

    environments: dict[str, float]  # their prior probabilities
    fixed: tuple[Block, ...]  # in every hypothesis
    bases: dict[frozenset[Block], float]  # the user's candidates, with their log probabilities
    optional: tuple[Block, ...]
    powers: PowerPrior
    misfit: MisfitPrior
    _log_absences: dict[int, Floats] = field(default_factory=dict, init=False)

    @cached_property
    def log_environments(self) -> Floats:
        return np.log(list(self.environments.values()))

    @cached_property
    def correlation(self) -> Block | None:
        """The block that correlates the sources, if that is optional."""
        return next((each for each in self.optional if each.stage == Stage.CORRELATION), None)

    @cached_property
    def usual_in_field(self) -> frozenset[Block]:
        """The optional blocks that are likelier than not in the field."""
        if "field" not in self.environments:
            return frozenset()
        index = list(self.environments).index("field")
        usual = [each for each in self.optional if each.slot and each.odds[index] > 1]
        return frozenset({each.stage: each for each in usual}.values())

    @property
    def has_faults(self) -> bool:
        """Whether faults are weighed, and not only coupling."""
        return any(block.slot not in (None, "coupling") for block in self.optional)

    def plain(self) -> ModelSpace:
        """Return the space without the optional faults and couplings."""
        return replace(self, optional=tuple(block for block in self.optional if block.slot is None))

    def log_prior(self, chosen: frozenset[Block], sources: int) -> Floats:
        """Return the log prior of each environment with this base and no optional block.

        Each optional block that is present then adds its own odds.
        """
        if sources not in self._log_absences:
            log_absent = _log_absent(self.optional, sources)
            self._log_absences[sources] = self.log_environments + log_absent
        return self._log_absences[sources] + self.bases[chosen.difference(self.optional)]

    def log_prior_in(self, chosen: frozenset[Block], sources: int, slots: Container[str]) -> Floats:
        """Return the same for a hypothesis's blocks in some slots, whatever their sizes."""
        optional = tuple(block for block in self.optional if block.slot in slots)

        def within(base: frozenset[Block]) -> set[Block]:
            return {block for block in base if block.slot in slots}

        own = within(chosen.difference(self.optional))
        alike = [log_prior for base, log_prior in self.bases.items() if within(base) == own]
        log_odds = sum(np.log(block.odds) for block in chosen.intersection(optional))
        log_prior = self.log_environments + np.logaddexp.reduce(alike)
        return log_prior + log_odds + _log_absent(optional, sources)

    def with_effect(self, chosen: frozenset[Block], sources: int) -> frozenset[Block]:
        """Leave out the optional blocks that need more sources."""
        return chosen.difference(each for each in self.optional if each.least_sources > sources)


def _log_absent(optional: tuple[Block, ...], sources: int) -> Floats | float:
    odds: dict[Stage, Floats] = {}
    for block in optional:
        if block.least_sources <= sources:
            odds[block.stage] = odds.get(block.stage, 0) + block.odds
    return -sum((np.log1p(each) for each in odds.values()), 0.0)
