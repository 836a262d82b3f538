"""The contract between `estimate` and a method."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from bayesdoa._arrays.base import Sector
from bayesdoa._arrays.line import ULA
from bayesdoa._data.observations import Observations
from bayesdoa._results.fit import Fit

if TYPE_CHECKING:
    from bayesdoa._model.choice import Model


@dataclass(frozen=True)
class Problem:
    """Checked and scaled data, and what the user knows about it."""

    array: ULA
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
            **fields,
        )


class Method(ABC):
    """A method's settings. Subclasses are frozen dataclasses whose defaults need no tuning."""

    name: ClassVar[str]
    _takes_model: ClassVar[bool] = False

    @abstractmethod
    def _run(self, problem: Problem) -> Fit: ...


def unsupported_warning(direction: float) -> str:
    """Word the warning for a source that was asked for but not found."""
    return (
        f"The data does not support the source at {direction:.2f}°. Ask for fewer sources, or "
        "leave the number out."
    )
