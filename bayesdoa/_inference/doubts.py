"""Checks of a point fit on the grid against the eigenvalues of the data."""

import numpy as np
from numpy.typing import NDArray

from bayesdoa._inference.profile import gain
from bayesdoa._problem import Problem, unsupported_warning
from bayesdoa._rank import LEAKAGE, POOR_MISFIT, noise_level, signal_rank

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]

_NEGLIGIBLE = 1e-3  # The grid's own Taylor error can miss this share of the signal.


def grid_warnings(
    problem: Problem, directions: Floats, powers: Floats, noise: float, coupling: Complexes
) -> list[str]:
    """Name the sources that the data does not support, and say if the fit is poor."""
    sensors, snapshots = problem.array.sensors, problem.data.snapshots
    eigenvalues = np.linalg.eigvalsh(problem.data.covariance)[::-1]
    rank = signal_rank(eigenvalues, snapshots, sensors - 1)

    # A source is doubted if it is lost in the noise, or is faint and has no eigenvalue to show.
    lost = powers < 3 * noise / (sensors * np.sqrt(snapshots))  # three standard deviations
    faint = (np.argsort(np.argsort(-powers)) >= rank) & (powers < LEAKAGE * powers.max(initial=0))
    warnings = [unsupported_warning(at) for at in directions[lost | faint]]

    # With fewer snapshots than sensors, spare cells fit the noise and blur this check.
    if rank and len(directions) and snapshots >= max(sensors, rank + 3):
        vectors = problem.through_response(coupling) @ problem.array.steering(directions)
        missed, misfit = _residual(problem, eigenvalues, rank, vectors)
        if misfit > POOR_MISFIT and missed > _NEGLIGIBLE:
            warnings.append(
                f"The fit is poor: dfsmc's sources miss {100 * missed:.2g}% of the signal, more "
                "than noise explains. EM may have stopped at a local maximum, or the coupling may "
                "not be Toeplitz. Compare with method refined."
            )
    return warnings


def _residual(
    problem: Problem, eigenvalues: NDArray[np.floating], rank: int, vectors: Complexes
) -> tuple[float, float]:
    """Return the share of the signal that these responses miss, and its ratio to noise's share."""
    (sensors, sources), snapshots = vectors.shape, problem.data.snapshots
    noise, _ = noise_level(eigenvalues, snapshots, rank)
    rank, basis = min(rank, sources), np.linalg.qr(vectors)[0]
    seen = np.linalg.eigvalsh(basis.conj().T @ problem.data.covariance @ basis)
    best = max(gain(eigenvalues[:rank], noise).sum(), 1e-300)
    residual = best - gain(seen, noise).sum()
    # Two more dimensions allow for chance on a very small array.
    return residual / best, snapshots * residual / noise / (rank * (sensors - sources) + 2)
