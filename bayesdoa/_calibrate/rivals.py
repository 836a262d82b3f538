"""The couplings that a calibration weighs, each as a function of a vector z ~ N(0, I)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bayesdoa._arrays.angles import Complexes, Floats
from bayesdoa._arrays.base import Array
from bayesdoa._arrays.line import ULA
from bayesdoa._inference.problem import Problem
from bayesdoa._model.built_in import as_complex, prior_of
from bayesdoa._model.coupling import Coupling, Equalised, LagForm, lag_form
from bayesdoa._model.coupling_choice import log_odds
from bayesdoa._model.lags import LagMatrix, lag_matrix
from bayesdoa._model.priors import Priors, rivals
from bayesdoa._model.sites import real_form


@dataclass(frozen=True, eq=False)
class Rival:
    """One Gaussian prior on coupling. Its terms are mean + root z."""

    array: Array
    coupling: Coupling
    form: LagForm
    mean: Complexes
    root: Complexes

    def matrix(self, terms: Complexes) -> LagMatrix:
        return lag_matrix(self.array, terms, self.form.inverse, self.form.reference)

    def terms(self, latent: Floats) -> Complexes:
        return self.mean + self.root @ latent

    def latent(self, terms: Complexes) -> Floats:
        """Return the z that comes nearest to these terms, of which there may be more."""
        offsets = terms[: len(self.mean)] - self.mean
        root = np.concatenate([self.root.real, self.root.imag])
        return np.linalg.lstsq(root, np.concatenate([offsets.real, offsets.imag]), 1e-7)[0]


@lru_cache(maxsize=64)
def rival(array: Array, coupling: Coupling) -> Rival:
    """Return a coupling prior in that form, with no more unknowns than its terms have."""
    form, prior = lag_form(coupling, array), prior_of(coupling, array)
    wide = real_form(form.basis) * prior.sd
    values, vectors = np.linalg.eigh(wide @ wide.T)
    root = vectors * np.sqrt(np.maximum(values, 0))
    mean = form.basis @ as_complex(prior.mean)
    return Rival(array, coupling, form, mean, root[::2] + 1j * root[1::2])


class Rivals(NamedTuple):
    """The couplings of one calibration."""

    every: tuple[Rival, ...]
    log_odds: dict[str, float]

    @property
    def plain(self) -> tuple[Rival, ...]:
        """Those that suit channels whose gains are learnt too."""
        return tuple(each for each in self.every if not isinstance(each.coupling, Equalised))

    @property
    def scout(self) -> Rival:
        """The one to begin with. On a uniform line, Toeplitz terms can follow any other."""
        is_line = isinstance(self.every[0].array, ULA)
        banded = [each for each in self.plain if is_line and each.coupling.kind == "toeplitz"]
        return (banded or self.plain)[0]

    @property
    def probes(self) -> tuple[Rival, ...]:
        """Those under which starts are tried: the ones with the fewest unknowns."""
        coupled = tuple(each for each in self.plain if each.form.lags)
        return tuple(each for each in coupled if each.form.inverse) or coupled[:1]


def choose_rivals(problem: Problem, priors: Priors) -> Rivals:
    """Return the couplings that the priors name, or else the defaults."""
    couplings = problem.couplings(rivals(priors, "coupling"))
    return Rivals(tuple(rival(problem.array, each) for each in couplings), log_odds(couplings))
