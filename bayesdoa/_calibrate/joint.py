"""One coupling matrix for many frames, each with sources of its own.

With the coupling held, each frame is fitted alone, by the fitter of `refined`. That leaves a
Gaussian likelihood of the coupling with the frame's own unknowns integrated out. Their sum gives a
step of Fisher scoring, so the cost grows only linearly with the frames.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayesdoa._arrays.angles import Floats
from bayesdoa._arrays.base import Array
from bayesdoa._calibrate.rivals import Rival
from bayesdoa._inference.narrowband.block import Block
from bayesdoa._inference.narrowband.likelihood import Narrowband
from bayesdoa._inference.narrowband.resolve import resolve
from bayesdoa._inference.problem import Problem
from bayesdoa._inference.search.likelihood import Mode, Start
from bayesdoa._model.built_in import Site, Stage
from bayesdoa._model.coupling import LagForm, Lagged
from bayesdoa._model.priors import Priors
from bayesdoa._model.sites import NO_SPREAD, real_form

_ITERATIONS = 25
_TOLERANCE = 0.1  # nats that a step must promise
_JITTER = 0.05  # nats, by which one frame's evidence may vary from fit to fit


class JointFit(NamedTuple):
    """The maximum over the coupling's z ~ N(0, I) and every frame's unknowns."""

    latent: Floats
    information: Floats  # of z, with its prior
    gradient: Floats
    log_evidence: float
    modes: list[Mode]
    converged: bool = False

    @property
    def misfit(self) -> float:
        """The median frame's residual over its noise, in the entries that bear on direction."""
        return float(np.median([mode.state.residuals.across.ratio for mode in self.modes]))


@dataclass(frozen=True, eq=False)
class _HeldCoupling(Lagged):
    """A coupling whose unknowns are its terms themselves, held at ``x`` by a very narrow prior."""

    form: LagForm
    x: Floats

    def _sites(self, array: Array, sources: int) -> list[Site]:
        return [Site("coupling_terms", self.x.shape, NO_SPREAD, mean=self.x)]

    def _constants(self, array: Array) -> LagForm:
        return self.form._replace(basis=np.eye(self.form.lags, dtype=complex))


def fit_jointly(
    problems: Sequence[Problem], modes: Sequence[Mode], rival: Rival, latent: Floats
) -> JointFit | None:
    """Climb under one coupling prior, from each frame's mode. Return None if that cannot begin."""
    best = _held_at(latent, problems, modes, rival)
    for _ in range(_ITERATIONS):
        if best is None:
            break
        step = np.linalg.solve(best.information, best.gradient)
        promise = float(best.gradient @ step) / 2
        if promise < _TOLERANCE:
            return best._replace(latent=best.latent + step, converged=True)
        slack = _JITTER * math.sqrt(len(problems))
        for length in (1.0, 0.3, 0.1):
            trial = _held_at(best.latent + length * step, problems, best.modes, rival)
            if trial is not None and trial.log_evidence > best.log_evidence - slack:
                break
        else:
            return best._replace(converged=promise < 1 + slack)
        best = trial
    return best


def _held_at(
    latent: Floats, problems: Sequence[Problem], modes: Sequence[Mode], rival: Rival
) -> JointFit | None:
    """Fit every frame at this coupling."""
    x, slopes = rival.terms(latent).view(float), real_form(rival.root)[:, ::2]
    held = Block(rival.array, (_HeldCoupling(rival.form, x),), "coupling")
    information, gradient, fitted = np.eye(len(latent)), -latent, []
    for problem, before in zip(problems, modes, strict=True):
        _, space, azimuths, _ = resolve(problem, Priors(coupling="none"), with_faults=False)
        space = replace(space, fixed=space.fixed + (held,) * bool(len(x)))
        is_correlated = any(block.stage == Stage.CORRELATION for block in before.parts)
        start = Start(frozenset(space.optional if is_correlated else ()), before.angles)
        mode = Narrowband(problem, space, azimuths, before.count).fit(start, -math.inf)
        if mode is None:
            return None
        fitted.append(mode)
        if len(x):
            own, pull = mode.state.fit.likelihood_of(held)
            information += slopes.T @ own @ slopes
            gradient = gradient + pull @ slopes
    log_prior = -(latent @ latent + np.linalg.slogdet(information)[1]) / 2
    log_evidence = sum(mode.log_evidence for mode in fitted) + float(log_prior)
    return JointFit(latent, information, gradient, log_evidence, fitted)
