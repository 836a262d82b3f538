"""The warnings that any method's result can earn: from the geometry, and from the raw samples."""

import math

import numpy as np

from bayesdoa._arrays.peaks import energy
from bayesdoa._data.not_noise import delay_warning, tone_warning
from bayesdoa._inference.problem import Problem
from bayesdoa._results.beam import beam_power
from bayesdoa._results.fit import Fit


def result_warnings(problem: Problem, fit: Fit) -> list[str]:
    """Return them all."""
    return [
        *_geometry_warnings(fit),
        *_other_side_warnings(problem, fit),
        *_unexplained(problem, fit),
    ]


def _geometry_warnings(fit: Fit) -> list[str]:
    low, high = fit.sector
    sds = np.zeros_like(fit.directions) if fit.direction_sd is None else fit.direction_sd
    margin = min(fit.array.beamwidth, 0.1)  # degrees: about a sixtieth of a beam
    warnings = []
    for direction, sd in zip(fit.directions, sds, strict=True):
        if min(direction - low, high - direction) <= max(margin, min(2 * sd, 2.0)):
            endfire = abs(direction) > 85
            fix = "A line array sees poorly along its axis." if endfire else "Widen the sector."
            warnings.append(
                f"The source at {direction:.2f}° is at the edge of the sector, {low:.4g}° to "
                f"{high:.4g}°, and may lie beyond it. {fix}"
            )
        if fit.array.spacing > 0.5 and (aliases := fit.array.aliases(direction)).size:
            listed = ", ".join(f"{alias:.2f}°" for alias in aliases[:8])
            warnings.append(
                f"The spacing exceeds half a wavelength, so the source at {direction:.2f}° cannot "
                f"be told from its alias at {listed}{' and others' * (len(aliases) > 8)}."
            )
    return warnings


def _other_side_warnings(problem: Problem, fit: Fit) -> list[str]:
    """Near half-wave spacing, the two ends of a line see almost the same wave."""
    array, data, warnings = fit.array, problem.data, []
    for index, direction in enumerate(fit.directions):
        sine = math.sin(math.radians(direction))
        beyond = 1 / array.spacing - abs(sine) - 1  # how far its alias is from being a direction
        if not 0 <= beyond < array.beamwidth:
            continue
        # The bound for a lone source serves where the fit has no spread, or one cut off at 90°.
        vector = problem.through_response(array.steering(direction))
        noise = data.eigen.mean_noise(len(fit.directions))
        snr = max(
            float(beam_power(data.covariance, vector)[0] / energy(vector)[0]) / noise - 1, 0.01
        )
        sd = array.beamwidth / math.pi * math.sqrt(1.5 * (1 + 1 / snr) / (snr * data.snapshots))
        sd *= math.sqrt(fit.misfit or 1)
        if fit.direction_sd is not None:
            sd = max(sd, math.radians(fit.direction_sd[index]) * math.cos(math.radians(direction)))
        if beyond < 4 * sd:
            warnings.append(
                f"The source at {direction:.2f}° may be on the other side, near "
                f"{math.copysign(90, -direction):.0f}°: at this spacing the two ends of the line "
                "see almost the same wave. Turn the array, or space the elements more closely."
            )
    return warnings


def _unexplained(problem: Problem, fit: Fit) -> list[str]:
    """Say what the data shows, if no source was found or the fit is in doubt."""
    data = problem.data
    empty = not fit.directions.size and problem.sources is None
    doubts = fit.explanations or any(
        "poor" in text or "not support" in text for text in fit.warnings
    )
    if data.head is not None and (empty or doubts) and (late := delay_warning(data.head)):
        return late
    if not empty:
        return []
    if fit.misfit is None and fit.method != "dfsmc" and data.eigen.faint_rank:
        ratio = 10 * math.log10(data.eigen.values[0] / data.eigen.mean_noise(1))
        return [
            f"No source was counted, but an eigenvalue stands {ratio:.2g} dB above the rest, which "
            "white noise would not do. Method refined can tell a faint source from uneven noise."
        ]
    return [] if data.head is None else tone_warning(data.head)
