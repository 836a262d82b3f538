"""A recording, as the file readers return it."""

from dataclasses import dataclass
from typing import Any

from bayesdoa._array import ULA


@dataclass(frozen=True)
class Recording:
    """Samples from a file, and the geometry if the file or the caller gave it."""

    _data: Any
    array: ULA | None = None

    def _observed(self) -> tuple[Any, list[str]]:
        """Return the snapshots or their `Covariance`, and warnings about the file."""
        return self._data, []
