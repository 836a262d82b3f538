"""Learn an array's coupling from frames whose directions are unknown."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

from bayesdoa._calibration import Calibration
from bayesdoa._errors import InputError
from bayesdoa._inference.count import choose_count
from bayesdoa._inference.gaussian import Rival
from bayesdoa._inference.joint import JointFit, direction_error, fit_jointly
from bayesdoa._inference.search import Candidate, Search
from bayesdoa._jax import double_precision
from bayesdoa._model.coupling import Equalised
from bayesdoa._model.priors import Priors
from bayesdoa._problem import Problem
from bayesdoa._rank import POOR_MISFIT

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]


@double_precision
def learn_coupling(
    problems: list[Problem], base: Calibration, coupling: Any, progress: bool
) -> Calibration:
    """Return ``base`` with the coupling of highest evidence over all the frames."""
    priors = Priors(coupling=coupling)
    response = problems[0].response
    assert response is not None
    frames, found = _search_frames(problems, priors, progress)
    rivals, log_odds = frames[0].rivals + frames[0].equalised, frames[0].log_odds
    if not all(rival.exact for rival in rivals):
        raise InputError("calibrate cannot serve a prior on coupling that is not a dist.Normal.")

    def mixing(rival: Rival, latent: Floats) -> Complexes:
        return response @ rival.coupling._matrix(base.array, rival.terms(latent))

    def fit(rival: Rival, latent: Floats) -> JointFit:
        directions = [candidate.directions for candidate in found]
        return fit_jointly(frames, directions, partial(mixing, rival), latent)

    bar = tqdm(rivals, "couplings", disable=not progress)
    fits = [(rival, fit(rival, _first_guess(rival, found))) for rival in bar]
    best, joint = max(fits, key=lambda pair: pair[1].log_evidence + log_odds[pair[0].coupling.kind])

    # With the coupling nearly known, a frame that was first misread is read correctly.
    informed = [replace(problem, response=mixing(best, joint.latent)) for problem in problems]
    frames, found = _search_frames(informed, Priors(coupling="none"), progress)
    joint = fit(best, joint.latent)

    gains, terms = base.gains, best.terms(joint.latent)
    if isinstance(best.coupling, Equalised):
        correction, matrix = best.coupling._factors(base.array, terms)
        gains = correction if gains is None else gains * correction
    else:
        matrix = best.coupling._matrix(base.array, terms)
    warnings = _warnings(joint, len(problems), base)
    angles = np.arange(-88.0, 89.0, 4.0)
    error = direction_error(base.array, partial(mixing, best), joint, np.deg2rad(angles))
    table = np.stack([angles, np.rad2deg(error)])
    return replace(
        base, gains=gains, coupling=matrix, angle=None, direction_error=table, warnings=warnings
    )


def _search_frames(
    problems: list[Problem], priors: Priors, progress: bool
) -> tuple[list[Search], list[Candidate]]:
    """Return the frames that hold a source, and the best candidate of each."""
    frames, found = [], []
    for problem in tqdm(problems, "directions", unit="frame", disable=not progress):
        search = Search(problem, priors)
        candidates = (
            choose_count(search) if problem.sources is None else search.run(problem.sources)
        )
        if candidates[0].directions.size and search.rank:
            frames.append(search)
            found.append(candidates[0])
    if len(frames) < 2:
        raise InputError(
            f"Learning coupling needs at least two frames with a source, and there "
            f"{'is one' if frames else 'are none'}. Give more recordings, or cut one with --frame. "
            "To measure gains from one source, give its --angle."
        )
    return frames, found


def _first_guess(rival: Rival, found: list[Candidate]) -> Floats:
    """Start from the frames' own estimates, where they favour this kind of coupling."""
    kind = rival.coupling.kind
    own = [rival.latent(c.terms) for c in found if c.rival.coupling.kind == kind == "toeplitz"]
    return np.median(own, axis=0) if 2 * len(own) > len(found) else np.zeros(rival.root.shape[1])


def _warnings(joint: JointFit, frames: int, base: Calibration) -> list[str]:
    warnings = []
    if empty := frames - len(joint.directions):
        warnings.append(f"Left out {empty} of {frames} frames, which hold no source.")
    if not joint.converged:
        warnings.append("The joint fit stopped before it converged. Give the number of sources.")
    if joint.misfit > POOR_MISFIT:
        warnings.append(
            f"The coupling leaves a residual {joint.misfit:.3g} times what noise explains. If the "
            "channels differ in gain or phase, measure those first, and pass them as --calibration."
        )
    beams = np.sin(np.concatenate(joint.directions)) / base.array._beamwidth()
    if np.sum(np.diff(np.sort(beams)) > 0.1) < 3 and np.ptp(beams) < 1:
        warnings.append(
            "The sources all come from much the same direction, so the coupling is poorly known "
            "elsewhere. Add recordings from other directions."
        )
    return warnings
