"""Score tests: what a block would gain or lose, from one linearisation at a mode."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesdoa._arrays.angles import Floats
from bayesdoa._inference.narrowband.block import Block, Setting, in_order
from bayesdoa._inference.narrowband.fitter import Fitter
from bayesdoa._inference.narrowband.scoring import Expansion
from bayesdoa._inference.sizes import Diagonalised

_NODES = np.linspace(-4, 3, 29)  # of a diffuse field's log level, in sds of its prior
_LOG_SHARES = -(_NODES**2) / 2 - np.logaddexp.reduce(-(_NODES**2) / 2)


class Prediction(NamedTuple):
    """What an absent block would do."""

    gain: float  # in log likelihood
    log_odds: Floats  # its posterior odds, in each environment
    setting: Setting  # where its fit should begin
    is_favoured: bool  # by the data alone
    determined: float  # how many of its unknowns the data would settle


@dataclass(frozen=True, eq=False)
class BlockTest:
    """The score test of a block that has no effect at its prior's mean."""

    block: Block
    likelihood: Diagonalised

    def predict(self, log_shares: Floats, power: float = 1.0) -> Prediction:
        """``log_shares`` weigh the environments, and the likelihood is raised to ``power``."""
        sized = self.likelihood.weigh(self.block.mixed_odds(log_shares), power)
        return Prediction(
            float(sized.gains[sized.best]),
            self.block.log_totals(sized.log_factors),
            Setting(self.likelihood.prior.mean, sized.best),
            bool(sized.log_factors[sized.best] > 1),
            float(sized.determined[sized.best]),
        )


@dataclass(frozen=True, eq=False)
class DiffuseTest:
    """The score test of a diffuse field, by the share of the noise that is isotropic."""

    block: Block
    sources: int
    score: float
    information: float

    @staticmethod
    def at(fit: Fitter, block: Block) -> DiffuseTest:
        change = _whitened(fit, block.constants[: len(block.prior(0).mean) - 1].mean(axis=0))
        score, information = np.vdot(change, fit.at.residual).real, np.vdot(change, change).real
        return DiffuseTest(
            block, len(fit.angles), fit.snapshots * score, fit.snapshots * information
        )

    def predict(self, log_shares: Floats, power: float = 1.0) -> Prediction:
        prior = self.block.prior(self.sources)
        log_levels = prior.mean[0] + prior.shapes[0, 0] * _NODES
        shares = 1 / (1 + np.exp(-log_levels))
        gains = power * shares * (self.score - shares * self.information / 2)
        best, x = (gains + _LOG_SHARES).argmax(), prior.mean.copy()
        x[0], log_factor = log_levels[best], np.logaddexp.reduce(gains + _LOG_SHARES)
        gain = max(float(gains[best]), 0.0)
        return Prediction(gain, self.block.log_totals(log_factor), Setting(x), log_factor > 1, 1.0)


Test = BlockTest | DiffuseTest


def screen(fit: Fitter, absent: Sequence[Block]) -> list[BlockTest]:
    """Return the test of each block, with the fitted unknowns integrated out."""
    if not absent:
        return []
    sources = len(fit.angles)
    values = {block: setting.x for block, setting in fit.settings.items()}
    values |= {block: block.prior(sources).mean for block in absent}
    every = in_order(values)
    at = Expansion(fit.data.array, fit.data.factor, fit.angles, every, [values[p] for p in every])

    places, end = {}, fit.angles.size
    for block in every:
        places[block] = slice(end, end + len(values[block]))
        end += len(values[block])
    is_fitted = np.ones(end, bool)
    for block in absent:
        is_fitted[places[block]] = False
    information = fit.snapshots * at.information
    taken = fit.root.T @ information[is_fitted]  # what the fitted unknowns can take up
    score = fit.snapshots * at.score - fit.last_step @ information[is_fitted]

    def test(block: Block) -> BlockTest:
        own = places[block]
        left = information[own, own] - taken[:, own].T @ taken[:, own]
        return BlockTest(block, Diagonalised.of(block.prior(sources), left, score[own]))

    return [test(block) for block in absent]


def log_factors_of_fitted(fit: Fitter, block: Block) -> Floats:
    """Return the log Bayes factor of one of a fit's blocks over its absence, at each size."""
    if block.component._is_absent_at_mean:
        if block not in fit.sized:
            fit.sized[block] = fit.evidence_for(block)
        return fit.sized[block].log_factors
    # A diffuse field gains about what its departure from white noise would lose, to second order.
    place = fit.places[fit.blocks.index(block)]
    change = _whitened(fit, block.component._effect(block.constants, fit.x[place]))
    z = (fit.x[place] - fit.mean[place]) / fit.sd[place]
    left = 1 - fit.shares_determined()[fit.angles.size :][place]
    total = fit.snapshots * np.vdot(change, change).real - z @ z + np.log(left + 1e-12).sum()
    return np.full((1, 1), total / 2)


def _whitened(fit: Fitter, coherence: np.ndarray) -> np.ndarray:
    """Return a whitened term of the noise, less what the noise variance can take up of it."""
    whitener = fit.at.whitener * np.sqrt(fit.at.variances)
    change, white = whitener @ coherence @ whitener.conj().T, whitener @ whitener.conj().T
    return change - white * np.vdot(white, change).real / np.vdot(white, white).real
