"""Local maxima of the posterior, and their grouping into modes."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import compress
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayesdoa._arrays.base import Array, pairing_gaps
from bayesdoa._inference.density.residual import Residuals
from bayesdoa._inference.refined.gaussian import Rival
from bayesdoa._model.choice import Model

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]

HOPELESS = 12.0  # A candidate this far below the best in log evidence has no weight left.
OUTRUN = 7.0  # A coupling that trails another by this much cannot move their average.


class Solution(NamedTuple):
    """A candidate in the terms of the NumPyro model."""

    model: Model  # with one part in each slot
    sites: dict[str, Any]
    mixing: Complexes | None  # diag(g) C
    misfit: float  # τ
    residuals: Residuals | None = None  # where the subspace search's own residual does not apply
    freedom: float | None = None  # of Student's t, where the size of a fault was itself estimated
    words: Mapping[str, str] = MappingProxyType({})  # the faults that were found


@dataclass(frozen=True)
class Candidate:
    """One local maximum of the posterior, under one coupling prior. Angles are in radians."""

    rival: Rival
    angles: Floats  # in the order of the prior's sources
    spread: Floats  # their posterior variances
    terms: Complexes
    vectors: Complexes  # the array's response to each source
    residual: float
    variance: float  # τσ²
    free_dimensions: float
    log_evidence: float  # with the rival's prior probability
    converged: bool
    noise: float  # the likeliest σ², given the responses
    source_covariance: Complexes  # and the likeliest P
    errors: Floats | None = None  # of the calibration, for each source
    refitted: Solution | None = None  # once it has been fitted on the NumPyro model itself


def ranked(found: list[Candidate]) -> list[Candidate]:
    """Return the candidates with the likeliest first."""
    return sorted(found, key=lambda candidate: -candidate.log_evidence)


def log_evidence(found: Iterable[Any]) -> float:
    """Return the log evidence of some candidates, or explanations, together."""
    return float(np.logaddexp.reduce([candidate.log_evidence for candidate in found]))


def same_mode(array: Array, first: Floats, second: Floats, beams: float = 0.5) -> bool:
    """Tell whether two sets of directions pair off within this many beamwidths."""
    return bool(pairing_gaps(array, first[None], second[None])[0] < beams)


def group_modes(array: Array, found: list[Candidate]) -> list[list[Candidate]]:
    """Group the candidates that agree on the directions, the likeliest group first."""
    modes: list[list[Candidate]] = []
    while len(found) > 1:
        angles = np.array([candidate.angles for candidate in found])
        is_near = pairing_gaps(array, angles, angles[:1]) < 0.5
        modes.append([found[0], *compress(found[1:], is_near[1:])])
        found = list(compress(found[1:], ~is_near[1:]))
    if found:
        modes.append(found)
    return sorted(modes, key=lambda mode: -log_evidence(mode)) if len(modes) > 1 else modes
