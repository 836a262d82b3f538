"""Learn an array's coupling from frames whose directions are unknown."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

from bayesdoa._arrays.angles import from_sites
from bayesdoa._arrays.base import separations
from bayesdoa._arrays.lags import nearest_terms
from bayesdoa._calibrate.joint import JointFit, fit_jointly
from bayesdoa._calibrate.response import Response
from bayesdoa._calibrate.rivals import Rival, choose_rivals
from bayesdoa._calibrate.subspace import Signal
from bayesdoa._calibrate.uncertainty import anchors, tabulate
from bayesdoa._data.eigen import POOR_MISFIT
from bayesdoa._inference.problem import Problem
from bayesdoa._inference.refined.inference import likeliest
from bayesdoa._inference.refined.solution import Solution
from bayesdoa._model.coupling import Equalised
from bayesdoa._model.priors import Priors
from bayesdoa._results.calibration import Calibration
from bayesdoa._util.errors import InputError
from bayesdoa._util.notices import Notice

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]


def learn_coupling(
    problems: list[Problem], base: Calibration, priors: Priors, progress: bool
) -> Calibration:
    """Return ``base`` with the coupling of highest evidence over all the frames."""
    problems = [replace(problem, uncertainty=None) for problem in problems]
    response = problems[0].response
    assert response is not None
    frames, found = _search_frames(problems, priors, progress)
    rivals, log_odds = choose_rivals(problems[0], priors)

    def fit(rival: Rival, latent: Floats) -> JointFit:
        angles = [from_sites(each.sites) for each in found]
        return fit_jointly(problems[0], frames, angles, rival, latent)

    bar = tqdm(rivals, "couplings", disable=not progress)
    fits = [(rival, fit(rival, _first_guess(rival, found))) for rival in bar]
    best, joint = max(fits, key=lambda pair: pair[1].log_evidence + log_odds[pair[0].coupling.kind])

    # With the coupling nearly known, a frame that was first misread is read correctly.
    learnt = response @ best.matrix(best.terms(joint.latent)).matrix
    informed = [replace(problem, response=learnt) for problem in problems]
    frames, found = _search_frames(informed, Priors(coupling="none"), progress)
    joint = fit(best, joint.latent)

    gains, (equaliser, matrix) = base.gains, best.matrix(best.terms(joint.latent))
    if isinstance(best.coupling, Equalised):
        gains = equaliser if gains is None else gains * equaliser
    warnings = _warnings(joint, len(problems), base)
    problem, ones = problems[0], np.ones(base.array.sensors, complex)
    model = Response(problem.array, ones, np.diag(ones), best, learns_gains=False)
    root = np.linalg.cholesky(joint.covariance).astype(float)[: model.size, : model.size]
    doubt = tabulate(
        model, joint.latent[: model.size], root, {}, anchors(problem.array, problem.sector, None)
    )
    if (earlier := base._uncertainty) is not None:  # The gains' own error adds to the coupling's.
        table = doubt["_uncertainty"]
        more = np.broadcast_to(earlier.roots, (len(table.roots), *earlier.roots.shape[1:]))
        doubt["_uncertainty"] = table._replace(roots=np.concatenate([table.roots, more], axis=2))
    return replace(base, gains=gains, coupling=matrix, angle=None, warnings=warnings, **doubt)


def _search_frames(
    problems: list[Problem], priors: Priors, progress: bool
) -> tuple[list[Signal], list[Solution]]:
    """Return the frames that hold a source, and the best fit of each."""
    frames, found = [], []
    for problem in tqdm(problems, "directions", unit="frame", disable=not progress):
        best, signal = likeliest(problem, priors), Signal.of(problem.data, problem.sources)
        if 0 < len(best.sites["direction"]) < problem.array.sensors and signal.rank:
            frames.append(signal)
            found.append(best)
    if len(frames) < 2:
        raise InputError(
            f"Learning coupling needs at least two frames with a source, and there "
            f"{'is one' if frames else 'are none'}. Give more recordings, or cut one with --frame. "
            "To measure gains from one source, give its --angle."
        )
    return frames, found


def _first_guess(rival: Rival, found: list[Solution]) -> Floats:
    """Start from the frames' own estimates, where they favour this kind of coupling."""
    banded = [
        each for each in found if each.parts["coupling"].kind == rival.coupling.kind == "toeplitz"
    ]
    own = [rival.latent(nearest_terms(rival.array, each.mixing)) for each in banded]
    return np.median(own, axis=0) if 2 * len(own) > len(found) else np.zeros(rival.root.shape[1])


def _warnings(joint: JointFit, frames: int, base: Calibration) -> list[Notice]:
    warnings = []
    if empty := frames - len(joint.directions):
        warnings.append(
            Notice("unused-data", f"Left out {empty} of {frames} frames, which hold no source.")
        )
    if not joint.converged:
        warnings.append(
            Notice(
                "not-converged",
                "The joint fit stopped before it converged. Give the number of sources.",
            )
        )
    if joint.misfit > POOR_MISFIT:
        warnings.append(
            Notice(
                "poor-fit",
                f"The coupling leaves a residual {joint.misfit:.3g} times what noise explains. If "
                "the channels differ in gain or phase, measure those first, and pass them as "
                "--calibration.",
            )
        )
    angles = np.sort(np.concatenate(joint.directions))
    beams = separations(base.array, angles[:500], angles[:500])
    if np.sum(beams.diagonal(1) > 0.1) < 3 and beams.max() < 1:
        warnings.append(
            Notice(
                "weak-calibration",
                "The sources all come from much the same direction, so the coupling is poorly "
                "known elsewhere. Add recordings from other directions.",
            )
        )
    return warnings
