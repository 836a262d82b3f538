"""The two classical estimators of the arena. Each counts the sources if it is not told."""

import numpy as np
from arena_scenes import Scene

_SWEEPS = 6  # over all the sources, after each is added


def _grid(scene: Scene) -> np.ndarray:
    return np.arange(*scene.layout.sector, scene.layout.beam / 60)


def music(scene: Scene, count: int | None) -> np.ndarray:
    values, vectors = np.linalg.eigh(scene.y @ scene.y.conj().T)
    if count is None:
        count = _shortest_description(values[::-1], *sorted(scene.y.shape))
    grid, noise_space = _grid(scene), vectors[:, : len(values) - count]
    depth = np.linalg.norm(noise_space.conj().T @ scene.layout.steering(grid), axis=0)
    is_null = (depth < np.roll(depth, 1)) & (depth <= np.roll(depth, -1))
    return grid[is_null][np.argsort(depth[is_null])[:count]]


def _shortest_description(descending: np.ndarray, rank: int, samples: int) -> int:
    """The count of Wax and Kailath (1985)."""
    lengths = []
    for count in range(rank):
        rest = descending[count:rank]
        unevenness = len(rest) * np.log(rest.mean()) - np.log(rest).sum()
        lengths.append(samples * unevenness + count * (2 * rank - count) / 2 * np.log(samples))
    return int(np.argmin(lengths))


def likelihood(scene: Scene, count: int | None) -> np.ndarray:
    """Stochastic maximum likelihood by alternating projection, with the count by BIC."""
    (sensors, snapshots), grid = scene.y.shape, _grid(scene)
    vectors, covariance = scene.layout.steering(grid), scene.y @ scene.y.conj().T / snapshots
    least = scene.y.size * np.log(covariance.trace().real / sensors)
    best: list[int] = []
    points: list[int] = []
    for _ in range(min(sensors - 2, 4) if count is None else count):
        points.append(_criterion(covariance, snapshots, vectors, points).argmin())
        for _ in range(_SWEEPS):
            before = points.copy()
            for _ in before:
                del points[0]
                criterion = _criterion(covariance, snapshots, vectors, points)
                points.append(criterion.argmin())
            if points == before:
                break
        if count is not None or criterion.min() < least:
            best, least = points.copy(), criterion.min()
    return grid[best]


def _criterion(
    covariance: np.ndarray, snapshots: int, vectors: np.ndarray, held: list[int]
) -> np.ndarray:
    """Return half the BIC with one more source at each point, at the signals' best rank."""
    (sensors, points), sources = vectors.shape, len(held) + 1
    columns = np.column_stack([np.tile(np.array(held, int), (points, 1)), np.arange(points)])
    bases = np.linalg.qr(vectors.T[columns].mT).Q
    signal = np.maximum(np.linalg.eigvalsh(bases.conj().mT @ covariance @ bases)[:, ::-1], 1e-12)
    rank = 1 + np.arange(sources)
    noise = np.maximum((covariance.trace().real - signal.cumsum(axis=1)) / (sensors - rank), 1e-12)
    log_determinant = np.log(signal).cumsum(axis=1) + (sensors - rank) * np.log(noise)
    unknowns = rank * (2 * sources - rank) + 2 * sources
    criterion = snapshots * log_determinant + unknowns / 2 * np.log(2 * sensors * snapshots)
    criterion[(signal <= noise) & (rank > 1)] = np.inf
    criterion[held] = np.inf
    return criterion.min(axis=1)
