"""Learn an array's coupling from frames whose directions are unknown."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from tqdm import tqdm

from bayesdoa._arrays.angles import Floats
from bayesdoa._arrays.base import separations
from bayesdoa._arrays.lags import nearest_terms
from bayesdoa._calibrate.joint import JointFit, fit_jointly
from bayesdoa._calibrate.response import Response
from bayesdoa._calibrate.rivals import Rival, choose_rivals
from bayesdoa._calibrate.uncertainty import anchors, tabulate
from bayesdoa._data.eigen import POOR_MISFIT
from bayesdoa._inference.problem import Problem
from bayesdoa._inference.refined.inference import likeliest
from bayesdoa._inference.search.likelihood import Mode
from bayesdoa._model.built_in import Stage
from bayesdoa._model.coupling import Equalised
from bayesdoa._model.priors import Priors
from bayesdoa._results.calibration import Calibration
from bayesdoa._util.errors import InputError
from bayesdoa._util.notices import Notice

_MOST_COMPARED = 40  # frames, on which the kind of coupling is chosen


def learn_coupling(
    problems: list[Problem], base: Calibration, priors: Priors, progress: bool
) -> Calibration:
    """Return ``base`` with the coupling of highest evidence over all the frames."""
    problems = [replace(problem, uncertainty=None) for problem in problems]
    response = problems[0].response
    assert response is not None
    frames, modes = _search_frames(problems, priors, progress)
    rivals, log_odds = choose_rivals(problems[0], priors)
    some, fits = slice(None, None, 1 + len(frames) // _MOST_COMPARED), []
    for rival in tqdm(rivals, "couplings", disable=not progress):
        start = _first_guess(rival, modes)
        fit = fit_jointly([problems[n] for n in frames[some]], modes[some], rival, start)
        fits += [] if fit is None else [(rival, fit)]
    best, first = max(fits, key=lambda pair: pair[1].log_evidence + log_odds[pair[0].coupling.kind])

    # With the coupling nearly known, a frame that was first misread is read correctly.
    learnt = response @ best.matrix(best.terms(first.latent)).matrix
    informed = [replace(problem, response=learnt) for problem in problems]
    frames, modes = _search_frames(informed, Priors(coupling="none"), progress)
    joint = fit_jointly([problems[n] for n in frames], modes, best, first.latent) or first

    gains, (equaliser, matrix) = base.gains, best.matrix(best.terms(joint.latent))
    if isinstance(best.coupling, Equalised):
        gains = equaliser if gains is None else gains * equaliser
    warnings = _warnings(joint, len(problems), base)
    problem, ones = problems[0], np.ones(base.array.sensors, complex)
    model = Response(problem.array, ones, np.diag(ones), best, learns_gains=False)
    root = np.linalg.cholesky(np.linalg.inv(joint.information)).astype(float)[
        : model.size, : model.size
    ]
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
) -> tuple[list[int], list[Mode]]:
    """Return the indices of the frames that hold a source, and the best mode of each."""
    frames, found = [], []
    for index, problem in enumerate(
        tqdm(problems, "directions", unit="frame", disable=not progress)
    ):
        mode, eigen = likeliest(problem, priors).mode, problem.data.eigen
        if 0 < mode.count < problem.array.sensors and (eigen.rank or not eigen.shows_noise):
            frames.append(index)
            found.append(mode)
    if len(frames) < 2:
        raise InputError(
            f"Learning coupling needs at least two frames with a source, and there "
            f"{'is one' if frames else 'are none'}. Give more recordings, or cut one with --frame. "
            "To measure gains from one source, give its --angle."
        )
    return frames, found


def _first_guess(rival: Rival, modes: list[Mode]) -> Floats:
    """Start from the frames' own estimates, where they favour this kind of coupling."""
    own = [
        rival.latent(nearest_terms(rival.array, part.mixing(x)))
        for mode in modes
        for part, (x, _) in mode.state.fit.settings.items()
        if part.stage == Stage.COUPLING
        and part.variants[0].kind == rival.coupling.kind == "toeplitz"
    ]
    return np.median(own, axis=0) if 2 * len(own) > len(modes) else np.zeros(rival.root.shape[1])


def _warnings(joint: JointFit, frames: int, base: Calibration) -> list[Notice]:
    warnings = []
    if empty := frames - len(joint.modes):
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
    angles = np.sort(np.concatenate([mode.angles for mode in joint.modes]))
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
