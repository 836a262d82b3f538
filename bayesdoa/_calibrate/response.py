"""The model of an array's response that a calibration learns, and its derivatives.

    h(u) = diag(g) (C + D) (a(u) ∘ exp(r(u)))

C is one of the kinds of coupling, D is any further coupling, and r is the remainder. The unknowns
are one real vector, cut into groups. All in a group share one Gaussian prior.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayesdoa._arrays.angles import Complexes, Floats, directions_frame
from bayesdoa._arrays.base import Array, shape_of, steering_at
from bayesdoa._arrays.corrections import Corrected, Remainder
from bayesdoa._arrays.lags import lags_of
from bayesdoa._calibrate.rivals import Rival

_MOST_UNKNOWNS = 1600
# The remainder is a sum of Gaussian processes over direction. These are their widths, in radians.
_LENGTHS = (0.8, 0.25, 0.08)


class Group(NamedTuple):
    """Unknowns with one standard deviation. The survey learns it, unless it is ``fixed``."""

    name: str
    size: int
    sd: float  # what is typical of real arrays
    fixed: bool = False
    # Of a part of the remainder: its weights are patterns · (sensors' unknowns × features).
    patterns: Complexes | None = None
    features: slice | None = None


class Linearised(NamedTuple):
    """The response to some directions, as directions × sensors × anything further."""

    vectors: Complexes
    by_unknown: Complexes
    by_angle: Complexes
    by_tilt: Complexes  # the same for the plane wave alone, with the remainder held still
    waves: Complexes  # a ∘ exp(r)
    steepest: float  # the rate at which a plane wave turns, where that is highest

    @property
    def stretch(self) -> Floats:
        """How far each angle must move to tilt the wave as much as a step at broadside does.

        Multipath tilts a wave alike from any direction, which is a larger angle near the horizon.
        """
        rates = np.linalg.norm(self.by_tilt, axis=1) / np.linalg.norm(self.vectors, axis=1)[:, None]
        return np.minimum(self.steepest / (rates + 1e-12), 4.0)


@dataclass(frozen=True, eq=False)
class Response:
    """The model, which the vector of unknowns makes definite."""

    array: Array
    gains: Complexes  # where they start, or what they are if they are not learnt
    coupling: Complexes  # what is known of it already
    rival: Rival
    learns_gains: bool
    extras: tuple[Group, ...] = ()
    bumps: tuple[Floats, Floats] = (np.zeros((0, 3)), np.zeros(0))  # their centres and widths

    @cached_property
    def groups(self) -> tuple[Group, ...]:
        n, latent = self.array.sensors * self.learns_gains, self.rival.root.shape[1]
        coupling = Group("coupling", latent * bool(self.rival.form.lags), 1.0, True)
        return Group("levels", n, 0.5, True), Group("phases", n, 2.0, True), coupling, *self.extras

    @cached_property
    def places(self) -> dict[str, slice]:
        """Where each group lies in the vector."""
        ends = np.cumsum([group.size for group in self.groups]).tolist()
        return {g.name: slice(end - g.size, end) for g, end in zip(self.groups, ends, strict=True)}

    @property
    def size(self) -> int:
        return sum(group.size for group in self.groups)

    def matrices(self, point: Floats) -> tuple[Complexes, Complexes]:
        """Return g, and C + D."""
        levels, phases = (point[self.places[name]] for name in ("levels", "phases"))
        gains = self.gains * np.exp(levels + 1j * phases) if self.learns_gains else self.gains
        coupling = self._of_its_kind(point[self.places["coupling"]])
        if "any coupling" in self.places:
            rows, columns, sizes = self._pairs
            coupling[rows, columns] += sizes * point[self.places["any coupling"]].view(complex)
        return gains, coupling

    def remainder(self, point: Floats) -> Remainder | None:
        """Return r, if the model has one."""
        if not self.extras:
            return None
        weights = np.zeros((self.array.sensors, 3 + len(self.bumps[1])), complex)
        for group in self.extras:
            if group.patterns is not None:
                own = point[self.places[group.name]].reshape(group.patterns.shape[1], -1)
                weights[:, group.features] += group.patterns @ own
        return Remainder(*self.bumps, np.stack([weights.real, weights.imag], axis=-1))

    def searched(self, point: Floats) -> tuple[Array, Complexes]:
        """Return the array and the matrix with which later fits would search."""
        (gains, coupling), remainder = self.matrices(point), self.remainder(point)
        array = self.array if remainder is None else Corrected(self.array, remainder)
        return array, gains[:, None] * coupling

    def linearised(self, point: Floats, angles: Floats) -> Linearised:
        """Return h and its derivatives. Each has a closed form, but for C's own few terms."""
        (array, mixing), gains = self.searched(point), self.matrices(point)[0]
        (waves, slopes), n, count = steering_at(array, angles), array.sensors, len(angles)
        vectors, columns = (mixing @ waves).T, []
        if self.learns_gains:
            columns += [vectors[:, :, None] * np.eye(n), 1j * vectors[:, :, None] * np.eye(n)]
        latent = point[self.places["coupling"]]
        for step in 1e-5 * np.eye(len(latent)):
            change = (self._of_its_kind(latent + step) - self._of_its_kind(latent - step)) / 2e-5
            columns.append((gains * (change @ waves).T)[..., None])
        if (remainder := self.remainder(point)) is not None:
            towards = directions_frame(angles, np.deg2rad(shape_of(array).elevation))[0]
            features = remainder.features(towards)[0]
        for group in self.extras:
            if group.patterns is None:
                rows, sources, sizes = self._pairs
                each = (gains[rows] * sizes * waves[sources].T)[:, None] * np.eye(n)[:, rows]
                columns.append(np.stack([each, 1j * each], axis=-1).reshape(count, n, -1))
            else:
                seen = (mixing * waves.T[:, None]) @ group.patterns
                both = seen[..., None] * features[:, None, None, group.features]
                columns.append(both.reshape(count, n, -1))
        by_unknown = np.concatenate([np.zeros((count, n, 0), complex), *columns], axis=-1)
        plane, tilts = steering_at(self.array, angles)
        factors = (1 + 0 * plane if remainder is None else waves / plane)[..., None]
        by_angle, by_tilt = (
            np.einsum("mn,nkd->kmd", mixing, each)
            for each in (slopes.reshape(n, count, -1), tilts.reshape(n, count, -1) * factors)
        )
        steepest = np.pi / np.sqrt(3) / shape_of(array).beamwidth
        return Linearised(vectors, by_unknown, by_angle, by_tilt, waves.T, steepest)

    def with_remainder(self, surveyed: Floats) -> Response:
        """Add what only known directions can teach, as far as the limit on unknowns allows.

        A phase slope across the elements looks like a shift in angle, so no later fit can see it.
        It is a group of its own, so that it need not be as small as the errors that a fit can see.
        """
        n, centred = self.array.sensors, self.array.positions - self.array.positions.mean(axis=0)
        axes, spreads, _ = np.linalg.svd(centred, full_matrices=False)
        ramps = 1j * np.sqrt(n) * axes[:, spreads > 0.01 * spreads[0]]
        groups = [Group("positions", 3 * n, 0.05, False, np.diag(np.full(n, 1j)), slice(0, 3))]
        centres, widths, room = (
            [np.zeros((0, 3))],
            [np.zeros(0)],
            _MOST_UNKNOWNS - 3 * n - self.size,
        )
        if (pairs := 2 * n * (n - 1)) < room / 2:
            groups, room = [*groups, Group("any coupling", pairs, 0.03)], room - pairs
        kinds = {"slope": ramps, "phase": 1j * np.eye(n), "level": np.eye(n) + 0j}
        for length in _LENGTHS:
            points, start = _covering(surveyed, length), 3 + sum(map(len, widths))
            sizes = {name: patterns.shape[1] * len(points) for name, patterns in kinds.items()}
            if (room := room - sum(sizes.values())) < 0:
                break
            own = slice(start, start + len(points))
            groups += [Group(f"{k} {length}", sizes[k], 0.02, False, kinds[k], own) for k in kinds]
            centres, widths = [*centres, points], [*widths, np.full(len(points), length)]
        bumps = np.concatenate(centres), np.concatenate(widths)
        return replace(self, extras=tuple(groups), bumps=bumps)

    def _of_its_kind(self, latent: Floats) -> Complexes:
        terms = self.rival.terms(latent) if len(latent) else self.rival.mean
        return self.coupling @ self.rival.matrix(terms).matrix

    @cached_property
    def _pairs(self) -> tuple[NDArray[np.intp], NDArray[np.intp], Floats]:
        """The entries of D, and the size of each, which falls with distance."""
        lags = lags_of(self.array)
        rows, columns = np.nonzero(lags.index)
        return rows, columns, 1 / lags.steps[lags.index[rows, columns] - 1]


def _covering(towards: Floats, step: float) -> Floats:
    """Return some of these unit vectors, such that none is much over half a step from one."""
    chosen, gaps = [towards[0]], np.linalg.norm(towards - towards[0], axis=1)
    while gaps.max() > 0.7 * step:
        chosen.append(towards[gaps.argmax()])
        gaps = np.minimum(gaps, np.linalg.norm(towards - chosen[-1], axis=1))
    return np.array(chosen)
