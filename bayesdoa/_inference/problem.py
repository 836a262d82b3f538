"""The contract between `estimate` and a method."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from bayesdoa._arrays.angles import Floats, Sector, as_sites, azimuths, in_turn, is_whole_turn
from bayesdoa._arrays.base import Array, steering_at
from bayesdoa._arrays.corrections import Uncertainty
from bayesdoa._arrays.scan import Scan, scan
from bayesdoa._arrays.sectors import estimated
from bayesdoa._data.bins import Bins, Weighting
from bayesdoa._data.observations import Observations
from bayesdoa._model.coupling_choice import Couplings, candidate_couplings
from bayesdoa._results.fit import Fit
from bayesdoa._util.notices import Notice

if TYPE_CHECKING:
    from bayesdoa._model.choice import Model


@dataclass(frozen=True)
class Problem:
    """Checked and scaled data, and what the user knows about it."""

    array: Array
    data: Observations
    sources: int | None  # None asks for an estimate
    sector: Sector  # degrees
    model: Model | None = None
    # F, from a calibration: the array answers F C a(θ) in white noise. None is the identity.
    response: NDArray[np.complex128] | None = None
    seed: int = 0
    progress: bool = False
    # The part of F that is coupling. With it, by default no more coupling is fitted.
    known_coupling: NDArray[np.complex128] | None = None
    # Where the source stood, in degrees, that F's gains were measured on.
    reference: float | None = None
    elevation: Sector | None = None  # its ends are equal if it is known; None takes it as 0
    # The user's own sector, where `sector` is that turn with its seam moved away from the sources.
    turn: Sector | None = None
    uncertainty: Uncertainty | None = None  # of the calibration
    approximate: bool = False  # whether the known coupling is only a prior's mean
    surveyed: Sector | None = None  # the azimuths that the calibration was learnt over
    bins: Bins | None = None  # wideband data. The array is then tuned to its highest frequency.

    @property
    def sky(self) -> Sector | None:
        """The range of elevations, if they are estimated."""
        return estimated(self.elevation)

    @property
    def scan(self) -> Scan:
        """Directions that cover all that is searched."""
        return scan(self.array, self.sector, self.sky)

    def responses(self, angles: Floats, mixing: Any = None) -> NDArray[np.complex128]:
        """Return F C a for each of some angles, where C is ``mixing`` or else the identity."""
        vectors = steering_at(self.array, angles)[0]
        return self.through_response(vectors if mixing is None else mixing @ vectors)

    def couplings(self, named: Couplings = ()) -> Couplings:
        """Return the couplings to weigh: those that are named, or else the defaults."""
        is_known = self.known_coupling is not None
        return candidate_couplings(self.array, named, is_known, self.approximate, self.reference)

    def unsurveyed(self, angles: Floats) -> NDArray[np.bool_]:
        """Mark the sources that lie beyond the calibration's directions."""
        low, high = self.surveyed or (0, 359)
        return (np.rad2deg(azimuths(angles)) - low + 2) % 360 > (high - low) % 360 + 4

    def in_words(self, angles: Floats, digits: int = 2) -> str:
        """Return angles as the user counts them, for a message."""
        sites, turn = as_sites(angles), self.turn or self.sector
        around = in_turn(sites["direction"], turn) if is_whole_turn(turn) else sites["direction"]
        up = [f" at elevation {each:.2f}°" for each in sites.get("elevation", ())]
        return ", ".join(
            f"{around[k]:.{digits}f}°{up[k] if up else ''}" for k in np.argsort(around)
        )

    def through_response(self, vectors: NDArray[np.complex128]) -> NDArray[np.complex128]:
        """Return F times these vectors, or this matrix."""
        return vectors if self.response is None else self.response @ vectors

    def before_response(self, vectors: NDArray[np.complex128]) -> NDArray[np.complex128]:
        """Return vectors as the array would have seen them without F."""
        if self.response is None:
            return vectors
        return np.linalg.solve(self.response, vectors).astype(complex)

    def result(self, method: str, directions: NDArray[np.float64], **fields: Any) -> Fit:
        """Make a `Fit`. Powers stay in unit-power terms: `estimate` scales them back."""
        return Fit(
            method=method,
            array=self.array,
            sector=self.sector,
            snapshots=self.data.recorded or self.data.snapshots,
            effective_snapshots=self.data.snapshots,
            directions=directions,
            elevation_range=self.elevation,
            **fields,
        )


class Method(ABC):
    """A method's settings. Subclasses are frozen dataclasses whose defaults need no tuning."""

    name: ClassVar[str]
    _takes_model: ClassVar[bool] = False
    _needs_uniform_line: ClassVar[bool] = False
    _weighting: ClassVar[Weighting | None] = None  # of wideband data, if it takes that
    _needs_bins: ClassVar[bool] = False
    _estimates_elevation: ClassVar[bool] = False
    _outnumbers_sensors: ClassVar[bool] = False  # whether it can find more sources than N − 1

    @abstractmethod
    def _run(self, problem: Problem) -> Fit: ...


class SourceMethod(Method):
    """A method that serves the source model, and so all that the model can describe."""

    _takes_model: ClassVar[bool] = True
    _weighting: ClassVar[Weighting | None] = "onsets"
    _estimates_elevation: ClassVar[bool] = True
    _outnumbers_sensors: ClassVar[bool] = True


def unsupported_warning(problem: Problem, angle: Floats) -> Notice:
    """Word the warning for a source that was asked for but not found."""
    return Notice(
        "unsupported-source",
        f"The data does not support the source at {problem.in_words(angle[None])}. Ask for fewer "
        "sources, or leave the number out.",
    )
