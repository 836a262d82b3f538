"""Many recordings, in batches that share the checks on their samples."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from copy import deepcopy
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from bayesdoa._data.moments import Stream
from bayesdoa._data.observations import Covariance
from bayesdoa._data.screening import untouched
from bayesdoa._estimate.bands import Selection
from bayesdoa._estimate.posing import holds_little, read
from bayesdoa._estimate.request import Request
from bayesdoa._results.fit import Fit
from bayesdoa._util.threads import one_blas_thread

T = TypeVar("T")
Job = tuple[Request, Callable[[], Selection]]  # the options, and a call that selects the data

_MOST_RECORDINGS, _MOST_VALUES = 128, 2**17  # in one batch, so that memory stays flat


def outcomes(jobs: Iterable[Job], most: int = _MOST_RECORDINGS) -> Iterator[Fit | Exception]:
    """Yield each job's fit, or what it raised. It reads at most ``most`` jobs ahead.

    The jobs have one method, model and calibration. Each gives what `estimate` would.
    """
    batch, values = list[tuple[Request, Selection | Exception]](), 0
    for request, select in jobs:
        chosen = _caught(_read, select)
        batch.append((request, chosen))
        if len(batch) == most or (values := values + _size(chosen)) >= _MOST_VALUES:
            yield from _fitted(batch)
            batch, values = [], 0
    yield from _fitted(batch)


def _fitted(batch: list[tuple[Request, Selection | Exception]]) -> Iterator[Fit | Exception]:
    for (request, _), chosen in zip(batch, _screened(batch), strict=True):
        yield _caught(request.run, chosen)


def _screened(batch: list[tuple[Request, Selection | Exception]]) -> list[Selection | Exception]:
    """Reduce together the short recordings of one shape that turn out to need no care."""
    chosen: list[Any] = [each for _, each in batch]
    alike = defaultdict(list)
    for index, (request, each) in enumerate(batch):
        if request.dc != "remove" and (samples := _short_samples(each)) is not None:
            alike[samples.shape].append((index, samples))
    for members in (members for members in alike.values() if len(members) > 1):
        with one_blas_thread():
            reduced = untouched(np.array([samples for _, samples in members], complex))
        for (index, _), data in zip(members, reduced, strict=True):
            if data is not None:
                chosen[index] = replace(chosen[index], data=data)
    return chosen


def _read(select: Callable[[], Selection]) -> Selection:
    """Take hold of short data now. Long data ends its batch, and is read as it is reduced."""
    if not holds_little(chosen := select()):
        return chosen
    if isinstance(chosen.data, Covariance | np.ndarray):  # A generator may fill one buffer again.
        return replace(chosen, data=deepcopy(chosen.data))
    return read(chosen)


def _short_samples(chosen: Selection | Exception) -> Any:
    if isinstance(chosen, Exception) or not holds_little(chosen):
        return None
    y: Any = chosen.data.samples if isinstance(chosen.data, Stream) else chosen.data
    is_usable = type(y) is np.ndarray and y.dtype.kind == "c"
    return y if is_usable and len(y) == chosen.array.sensors else None


def _size(chosen: Selection | Exception) -> int:
    """Count the numbers that a recording adds to a batch. One that is not short fills it."""
    if isinstance(chosen, Exception):
        return 0
    if not holds_little(chosen):
        return _MOST_VALUES
    samples, n = _short_samples(chosen), chosen.array.sensors
    return n * n + (0 if samples is None else samples.size)


def _caught(step: Callable[[Any], T], argument: Any) -> T | Exception:
    if isinstance(argument, Exception):
        return argument
    try:
        return step(argument)
    except Exception as error:  # The caller decides which of them may pass.
        return error
