"""The warnings that any method's result can earn: from the geometry, and from the raw samples."""

import math

from bayesdoa._data.not_noise import delay_warning, tone_warning
from bayesdoa._estimate.geometry_checks import geometry_warnings
from bayesdoa._inference.problem import Problem
from bayesdoa._results.fit import Fit
from bayesdoa._util.notices import Notice

_LONG = 4096  # samples, from which a capture is searched for signals beside those found


def result_warnings(problem: Problem, fit: Fit) -> list[Notice]:
    """Return them all. A wideband fit keeps no raw samples."""
    warnings = geometry_warnings(problem, fit)
    return warnings if problem.bins is not None else warnings + _unexplained(problem, fit)


def _unexplained(problem: Problem, fit: Fit) -> list[Notice]:
    """Say what the data shows, if no source was found or the fit is in doubt."""
    data = problem.data
    empty = not fit.directions.size and problem.sources is None
    doubts = fit.explanations or any(
        each.kind in ("poor-fit", "unsupported-source") for each in fit.warnings
    )
    may_be_empty = empty or (fit.count_probabilities is not None and fit.count_probabilities[0] > 0)
    if data.head is not None and (may_be_empty or doubts) and (late := delay_warning(data.head)):
        return late
    if not empty:
        if data.head is None or data.head.shape[1] < _LONG or not fit.directions.size:
            return []
        return tone_warning(data.head, data.eigen.vectors[:, : len(fit.directions)])
    if fit.misfit is None and fit.method != "dfsmc" and data.eigen.faint_rank:
        ratio = 10 * math.log10(data.eigen.values[0] / data.eigen.mean_noise(1))
        return [
            Notice(
                "faint-signal",
                f"No source was counted, but an eigenvalue stands {ratio:.2g} dB above the rest, "
                "which white noise would not do. Method refined can tell a faint source from "
                "uneven noise.",
            )
        ]
    return [] if data.head is None else tone_warning(data.head, data.head[:, :0])
