"""What the parts share."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from bayesdoa._arrays.angles import Floats
from bayesdoa._inference.sizes import Sizes

Waves = Complex[Any, "1+unknowns rays sources sensors"]

PER_DB = math.log(10) / 10
REAL_AND_IMAGINARY = np.array([1, 1j])


class Noise(NamedTuple):
    """Q = diag(√v) S diag(√v), for variances v and a matrix S of correlations."""

    log_variances: Float[Any, " sensors"]
    changes: Float[Any, "unknowns sensors"]  # of those, by each unknown so far
    shape: Complex[Any, "sensors sensors"] | None = None  # S, unless it is I
    # Rows u and v, and weights w, such that S changes by Σ_t w_it (u_t v_tᴴ + v_t u_tᴴ) / 2.
    terms: tuple[tuple[Any, Any, Floats], ...] = ()

    def louder(self, log_factors: Floats, changes: Floats) -> Noise:
        """Return the noise with a factor on each variance, which has these derivatives."""
        return Noise(self.log_variances + log_factors, np.concatenate([self.changes, changes]))


@dataclass(frozen=True, eq=False)
class Part:
    """One factor of the covariance, with its prior for each number of sources."""

    prior: Callable[[int], Sizes] = field(repr=False)
    variants: tuple[Any, ...] = field(default=(), repr=False)  # the model's part, for each shape

    site: ClassVar[str]
    slot: ClassVar[str | None] = None  # of the model, if it is in one
    group: ClassVar[str] = ""  # A hypothesis has at most one of a group. The default is the site.
    least_sources = 1  # With fewer it has no effect of its own.
    least_snapshots: ClassVar[int] = 1  # With fewer the data cannot tell it from its absence.
    is_per_source: ClassVar[bool] = False
    bends_waves: ClassVar[bool] = False  # whether it could pass for a change of direction
    # If Σ is linear in exp(rate · unknown), a step is taken in that, where it is exact.
    rate: ClassVar[float] = 0.0

    def __init_subclass__(cls) -> None:
        cls.group = cls.group or cls.site

    def first(self, sources: int) -> Floats:
        """Return where a fit begins, if nothing better is known."""
        return self.prior(sources).mean

    def on_waves(self, waves: Waves, x: Floats) -> Waves:
        return waves

    def on_noise(self, noise: Noise, x: Floats) -> Noise:
        return noise

    def sites(self, x: Floats, size: tuple[int, int], sources: int) -> dict[str, Floats]:
        """Return the values of the NumPyro sites."""
        return {self.site: x}


def about_their_mean(decibels: Floats) -> tuple[Floats, Floats]:
    """Return the logs of some levels over their mean, and the derivatives by each level."""
    levels = np.exp(PER_DB * decibels)
    changes = PER_DB * (identity(len(levels)) - (levels / levels.sum())[:, None])
    return np.log(levels / levels.mean()), changes


@cache
def identity(size: int) -> Floats:
    return np.eye(size)
