"""What a calibration adds to the model: its own error, and the directions that it knows."""

from __future__ import annotations

from typing import Any

import numpy as np

from bayesdoa._arrays.angles import Floats
from bayesdoa._inference.narrowband.block import Block
from bayesdoa._inference.problem import Problem
from bayesdoa._model.calibration import CalibrationErrors

# The log of the odds against a source where a calibration was not surveyed. The response is so
# vague there that it can pass for an alias of almost anything.
UNSURVEYED_COST = 4.0
# The error varies with direction more than a survey shows, so it may be larger than stated.
ERROR_SCALES, ERROR_ODDS = np.array([1.0, 2.0, 4.0]), np.array([0.9, 0.09, 0.01])


def error_blocks(problem: Problem, angles: Floats) -> list[Block]:
    """Return the block for the calibration's error at these angles, if there is one."""
    if (doubt := problem.uncertainty) is None or not len(angles):
        return []
    errors = CalibrationErrors(doubt.at(angles))
    return [Block(problem.array, (errors,), None, ERROR_SCALES, np.log(ERROR_ODDS)[None, None])]


def has_same_error(problem: Problem, start: Floats, end: Floats) -> bool:
    """Tell whether any calibration is about as certain at both sets of angles."""
    if (doubt := problem.uncertainty) is None or len(doubt.anchors) == 1 or not len(end):
        return True
    before, after = (np.linalg.norm(doubt.at(angles)) for angles in (start, end))
    return bool(abs(after - before) <= 0.1 * after)


def survey_costs(problem: Problem, angles: Floats) -> Any:
    """Return the log of the odds against a source at each of these angles."""
    return 0.0 if problem.surveyed is None else UNSURVEYED_COST * problem.unsurveyed(angles)
