"""What a calibration adds to the model: its matrix, and its own error."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from jaxtyping import Complex

from bayesdoa._arrays.angles import Floats
from bayesdoa._arrays.base import Array
from bayesdoa._model.built_in import BuiltIn, Site, Stage, Waves, with_errors


@dataclass(frozen=True, eq=False)
class Response(BuiltIn):
    """A calibration's matrix. It has no unknowns."""

    matrix: Complex[Any, "sensors sensors"]

    _stage = Stage.RESPONSE

    def _on_waves(self, constants: Any, waves: Waves, x: Floats) -> Waves:
        return (waves.reshape(-1, waves.shape[-1]) @ self.matrix.T).reshape(waves.shape)

    def _mixing(self, constants: Any, x: Floats) -> Any:
        return self.matrix


@dataclass(frozen=True, eq=False)
class CalibrationErrors(BuiltIn):
    """A factor of 1 + L z on each source's response. ``roots`` are `Uncertainty.at`'s L."""

    roots: Complex[Any, "sources sensors errors"]

    _stage = Stage.CALIBRATION_ERRORS
    _is_per_source = _perturbs_manifold = True

    def _sites(self, array: Array, sources: int) -> list[Site]:
        return [Site("calibration_errors", (sources, self.roots.shape[2]), 1.0, "source")]

    def _effect(self, constants: Any, x: Any) -> Any:
        return 1 + (self.roots * x.reshape(len(self.roots), 1, -1)).sum(axis=-1)

    def _on_waves(self, constants: Any, waves: Waves, x: Floats) -> Waves:
        return with_errors(waves, self._effect(constants, x), self.roots.mT)
