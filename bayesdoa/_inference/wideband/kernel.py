"""What the wideband fitter asks of a model of the signals."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Container
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from bayesdoa._arrays.angles import Floats

Responses = Complex[Any, "bins sensors sources"]


class Levels(NamedTuple):
    """The powers or the shares that are likeliest, given the sources' responses."""

    values: Floats
    log_likelihood: float
    work: Any  # the kernel's own


class Expansion(NamedTuple):
    """The score in each block of the data, and the information, of some shared unknowns."""

    scores: Float[Any, "blocks unknowns"]
    information: Float[Any, "unknowns unknowns"]


class Kernel(ABC):
    """The likelihood as a function of the responses. Only the evidence is divided by the misfit."""

    misfit: float  # τ

    @abstractmethod
    def settle(self, responses: Responses, sites: Container[str], start: Levels | None) -> Levels:
        """Fit the levels. ``sites`` names the faults that are present."""

    @abstractmethod
    def expand(
        self, at: Levels, changes: Complex[Any, "bins sensors sources unknowns"]
    ) -> Expansion:
        """``changes`` holds the derivatives of the responses."""

    @abstractmethod
    def integrate(self, at: Levels) -> tuple[float, float]:
        """Return a log likelihood that compares across counts, and the levels' log evidence."""

    @abstractmethod
    def gains(self, at: Levels, responses: Responses) -> tuple[Floats, Floats]:
        """Return what a source with each response would add to those two."""

    @abstractmethod
    def losses(self, at: Levels) -> Floats:
        """Return what each source adds to the first of them."""

    @abstractmethod
    def sites(self, at: Levels) -> dict[str, Floats]:
        """Return the levels as NumPyro's sites. "source_power" holds each source's share."""

    def log_distinct(self, first: Floats, second: Floats) -> Floats:
        """Return the log prior that waves from each pair of these angles are from two sources."""
        return np.zeros((len(first), len(second)))

    def measured_misfit(self, at: Levels) -> float:
        """Return how many times chance a fit's residual is, if the model can tell."""
        return 1.0
