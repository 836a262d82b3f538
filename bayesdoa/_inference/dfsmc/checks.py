"""Checks of a fit on the grid: against the data's eigenvalues, and against the source model.

A small residual does not make a grid fit right. With N − 1 free lags, a Toeplitz matrix can bend
the wrong directions onto the signal, and only a model with fewer unknowns shows that it has.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayesdoa._arrays.angles import Complexes, Floats, joined, nearest_turn
from bayesdoa._arrays.base import paired
from bayesdoa._arrays.lags import lags_of
from bayesdoa._data.eigen import LEAKAGE, POOR_MISFIT
from bayesdoa._inference.narrowband.scans import gain
from bayesdoa._inference.problem import Problem, unsupported_warning
from bayesdoa._inference.refined.method import Refined
from bayesdoa._model.choice import Model
from bayesdoa._model.coupling import has_lags
from bayesdoa._model.priors import Priors, one_part
from bayesdoa._results.fit import Fit
from bayesdoa._util.notices import Notice
from bayesdoa._util.text import percent

_NEGLIGIBLE = 1e-3  # The grid's own Taylor error can miss this share of the signal,
_USUAL = 3e-5  # and on clean data it usually misses up to this.
_MANY_DIMENSIONS = 20  # A wrong coupling does not fit this many down to the noise by chance.
# In standard deviations. Where the source model favours a coupling that the grid has too, the two
# still differ by a few: they treat the sources' correlation differently.
_APART, _FAR_APART = 3.0, 5.0
_SHORT_BAND = 4  # lags
_RESOLUTION = 0.01  # of a cell: the least standard deviation that a point fit is held to


class Unexplained(NamedTuple):
    """What some sources leave of the signal."""

    share: float
    misfit: float  # its ratio to what noise would leave
    dimensions: int  # the complex dimensions that it lies in


def unexplained(problem: Problem, angles: Floats, coupling: Complexes) -> Unexplained:
    """Measure how much of the signal lies outside the span of these sources' responses."""
    vectors = problem.responses(angles, coupling)
    (sensors, sources), eigen = vectors.shape, problem.data.eigen
    noise, _ = eigen.noise(eigen.rank)
    rank, basis = min(eigen.rank, sources), np.linalg.qr(vectors)[0]
    seen = np.linalg.eigvalsh(basis.conj().T @ problem.data.covariance @ basis)
    best = max(gain(eigen.values[:rank], noise).sum(), 1e-300)
    residual, dimensions = best - gain(seen, noise).sum(), rank * max(sensors - sources, 0)
    # Two more dimensions allow for chance on a very small array.
    misfit = problem.data.snapshots * residual / noise / (dimensions + 2)
    return Unexplained(residual / best, misfit, dimensions)


def is_beyond_doubt(problem: Problem, angles: Floats, coupling: Complexes) -> bool:
    """Tell whether a fit leaves only noise, in far more dimensions than its coupling has lags."""
    left = unexplained(problem, angles, coupling)
    return (
        problem.data.eigen.rank == len(angles)
        and left.dimensions - lags_of(problem.array).count > _MANY_DIMENSIONS
        and (left.misfit < 1 + left.dimensions**-0.5 or left.share < _USUAL)
    )


def grid_warnings(
    problem: Problem, angles: Floats, powers: Floats, noise: float, coupling: Complexes
) -> list[Notice]:
    """Name the sources that the data does not support, and say if the fit is poor."""
    sensors, snapshots = problem.array.sensors, problem.data.snapshots
    rank = problem.data.eigen.rank

    # A source is doubted if it is lost in the noise, or is faint and has no eigenvalue to show.
    lost = powers < 3 * noise / (sensors * np.sqrt(snapshots))  # three standard deviations
    faint = (np.argsort(np.argsort(-powers)) >= rank) & (powers < LEAKAGE * powers.max(initial=0))
    warnings = [unsupported_warning(problem, at) for at in angles[lost | faint]]

    # With fewer snapshots than sensors, spare cells fit the noise and blur this check.
    if rank and 0 < len(angles) < sensors and snapshots >= max(sensors, rank + 3):
        left = unexplained(problem, angles, coupling)
        if left.misfit > POOR_MISFIT and left.share > _NEGLIGIBLE:
            warnings.append(
                Notice(
                    "poor-fit",
                    f"The fit is poor: dfsmc's sources miss {percent(left.share)} of the signal, "
                    "more than noise explains. EM may have stopped at a local maximum, or the "
                    "coupling may not be Toeplitz. Compare with method refined.",
                )
            )
    return warnings


def cross_checked(problem: Problem, fit: Fit) -> Fit:
    """Add a warning to a fit on the grid, if the source model puts a source elsewhere."""
    model, sds, angles = (
        fit._posterior.model,
        fit.direction_sd,
        joined(fit.directions, fit.elevations),
    )
    if not len(fit.directions):
        return fit
    if sds is None:
        # A second fit would take half as long again. A short band has no room to bend.
        band = (lags_of(problem.array).index <= _SHORT_BAND) * np.asarray(fit.coupling)
        if is_beyond_doubt(problem, angles, band):
            return fit
        sds = _RESOLUTION * fit._posterior.target.grid.step * np.ones(1)

    # It weighs the built-in couplings, but keeps what else the user knows of the array.
    coupling = one_part(model.priors, "coupling")
    priors = Priors(
        coupling=None if has_lags(coupling) else coupling,
        gains=one_part(model.priors, "gains"),
        noise="white",
        source="point",
    )
    other = Refined()._run(
        replace(problem, sources=len(fit.directions), model=Model("source", priors))
    )
    assert other.direction_sd is not None
    alike = other.coupling_kind in (fit.coupling_kind, "none")
    theirs = joined(other.directions, other.elevations)
    order = paired(problem.array, theirs, angles)
    apart = np.abs(nearest_turn(np.rad2deg(theirs[order] - angles), 0)).reshape(len(angles), -1)
    spreads = np.column_stack(
        [sd for sd in (other.direction_sd, other.elevation_sd) if sd is not None]
    )
    gaps = (apart / np.maximum(sds[:, None], spreads[order])).max(axis=1)
    if gaps[k := gaps.argmax()] <= (_FAR_APART if alike else _APART):
        return fit
    found, own = problem.in_words(theirs[order[[k]]], 3), problem.in_words(angles[[k]], 3)
    warning = Notice(
        "models-disagree",
        f"The source model disagrees: it finds {found} ± "
        f"{other.direction_sd[order[k]]:.2g}° where this fit has {own}, and favours "
        f'coupling "{other.coupling_kind}". The grid model\'s coupling or priors may not suit this '
        "data, which biases its directions. Compare with method refined.",
    )
    return replace(fit, warnings=[*fit.warnings, warning])
