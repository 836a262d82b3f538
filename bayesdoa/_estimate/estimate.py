"""`estimate` and `estimate_many`."""

from __future__ import annotations

from collections.abc import Iterable, Sized
from functools import partial
from typing import TYPE_CHECKING, Any

from bayesdoa._arrays.base import Array
from bayesdoa._data.constant import DC
from bayesdoa._data.frames import is_single
from bayesdoa._estimate.batch import outcomes
from bayesdoa._estimate.posing import shows
from bayesdoa._estimate.request import Request
from bayesdoa._inference.problem import Method
from bayesdoa._results.calibration import Calibration
from bayesdoa._results.fit import Fit
from bayesdoa._util.errors import InputError
from bayesdoa._util.files import PathLike
from bayesdoa._util.threads import one_blas_thread

if TYPE_CHECKING:
    from bayesdoa._model.choice import ModelLike


def estimate(
    y: Any,
    array: Array | None = None,
    *,
    sources: int | None = None,
    method: str | Method = "refined",
    sector: tuple[float, float] | None = None,
    model: ModelLike | None = None,
    calibration: Calibration | PathLike | None = None,
    seed: int = 0,
    progress: bool | None = None,
    dc: DC = "auto",
    elevation: float | tuple[float, float] | None = None,
    band: tuple[float, float] | None = None,
    sample_rate: float | None = None,
) -> Fit:
    """Estimate the directions of the sources in a recording.

    Args:
        y: Complex snapshots as sensors × snapshots, a `Covariance`, `Spectra` or a `Recording`.
        array: The geometry. A recording that states its own needs none.
        sources: How many there are. It is estimated if not given, and may come out as zero.
        method: A method's name, or its settings, such as ``NUTS(draws=2000)``.
        sector: The azimuths to search, in degrees. The default is all without aliasing. On an
            array that sees all round, a whole turn such as (0, 360) sets how they are counted.
        model: For a Bayesian method: `Priors`, a `Model`, "grid", "source", a NumPyro function
            ``f(array, y, *, sources, sector)``, or a model file.
        calibration: A `Calibration`, or the file that holds one.
        seed: For the methods that draw random numbers.
        progress: Whether slow methods show a bar. By default they do in a terminal or notebook.
        dc: Whether a constant in the samples is the receiver's offset ("remove") or a signal
            ("keep"). By default the data decides, and the result's explanations say how.
        elevation: A number of degrees if it is known, or the range to estimate it in. The default
            is 0 for a line or an array that is flat in x and y, and otherwise (−90, 90).
        band: The frequencies to use, in Hz: from the centre for I/Q samples, and otherwise the
            waves' own. By default that is all of a radio capture, and what the array can use of
            audio.
        sample_rate: In Hz, for samples in memory. With it they may be real, as of sound.
    """
    request = Request.of(
        method,
        model,
        calibration,
        sources=sources,
        sector=sector,
        seed=seed,
        progress=progress,
        dc=dc,
        elevation=elevation,
        band=band,
        sample_rate=sample_rate,
    )
    return request.estimate(y, array)


def estimate_many(
    ys: Iterable[Any],
    array: Array | None = None,
    *,
    sources: int | None = None,
    method: str | Method = "refined",
    sector: tuple[float, float] | None = None,
    model: ModelLike | None = None,
    calibration: Calibration | PathLike | None = None,
    seed: int = 0,
    progress: bool | None = None,
    dc: DC = "auto",
    elevation: float | tuple[float, float] | None = None,
    band: tuple[float, float] | None = None,
    sample_rate: float | None = None,
) -> list[Fit]:
    """Return what `estimate` would for each of many recordings.

    Short recordings of one shape are checked together. One that cannot be used raises, with its
    index. The arguments that are not listed are those of `estimate`, and hold for every recording.

    Args:
        ys: An array of recordings × sensors × snapshots, or any iterable of what `estimate` takes.
        array: The geometry, unless each recording states its own.
        progress: Whether to show a bar. By default there is one in a terminal or notebook.
    """
    if is_single(ys):
        raise InputError(
            "estimate_many takes a list of recordings, or an array of recordings × sensors × "
            "snapshots. For one recording use estimate, and to cut one into frames use track."
        )
    request = Request.of(
        method,
        model,
        calibration,
        sources=sources,
        sector=sector,
        seed=seed,
        dc=dc,
        elevation=elevation,
        band=band,
        sample_rate=sample_rate,
    )
    from tqdm import tqdm  # It is slow to import, and a single fit shows no bar.

    fits: list[Fit] = []
    jobs = ((request, partial(request.select, y, array)) for y in ys)
    total = len(ys) if isinstance(ys, Sized) else None
    with one_blas_thread():
        for outcome in tqdm(outcomes(jobs), total=total, delay=1, disable=not shows(progress)):
            if isinstance(outcome, InputError):
                raise InputError(f"Recording {len(fits)}: {outcome}") from None
            if isinstance(outcome, Exception):
                raise outcome
            fits.append(outcome)
    return fits
