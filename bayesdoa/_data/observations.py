"""The door: data is checked here, reduced to its covariance, and scaled to unit mean power."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayesdoa._data.eigen import Eigen
from bayesdoa._data.moments import Stream
from bayesdoa._util.errors import InputError, whole_number
from bayesdoa._util.findings import Finding
from bayesdoa._util.notices import Notice


class Covariance(NamedTuple):
    """A sample covariance Y Yᴴ / M, and the number of snapshots M that it averages."""

    matrix: Any
    snapshots: Any


@dataclass(frozen=True)
class Observations:
    """Checked data, as every method receives it."""

    covariance: NDArray[np.complex128]  # R, with a mean diagonal of 1
    snapshots: int  # M, the number of independent ones
    scale: float  # the mean power that was divided out
    samples: NDArray[np.complex128] | None = None  # Y in the user's units, if it is in memory
    recorded: int | None = None  # the number of snapshots that were given, where that is not M
    head: NDArray[np.complex128] | None = None  # the first of them, to look at in time
    findings: tuple[Finding, ...] = ()  # the preprocessing steps that were applied
    warnings: tuple[Notice, ...] = ()  # the doubts that those steps leave

    @cached_property
    def eigen(self) -> Eigen:
        """The one eigen-analysis, which every method shares."""
        return Eigen.of(self.covariance, self.snapshots)


def from_covariance(data: Covariance, sensors: int) -> Observations:
    """Check a `Covariance` against the size of the array."""
    snapshots = whole_number("The covariance's number of snapshots", data.snapshots, 1)
    return _scaled(_checked_covariance(data.matrix, sensors), snapshots)


def from_stream(stream: Stream) -> Observations:
    """Reduce checked snapshots."""
    data = _scaled(stream.moments.covariance, stream.length)
    return replace(data, samples=stream.samples, head=stream.moments.head)


def checked_stream(data: Any, sensors: int) -> Stream:
    """Check snapshots against the size of the array."""
    stream = data if isinstance(data, Stream) else Stream.of(_checked_samples(data, sensors))
    if stream.sensors != sensors:
        raise InputError(
            f"The recording has {stream.sensors} channels, but the array has {sensors} sensors. "
            "Check the number of sensors."
        )
    if not is_representable(stream.moments.scale):
        _refuse_unusable(
            stream.moments.head if stream.samples is None else stream.samples, "The data"
        )
        _refuse_scale()
    if stream.samples is not None and _is_covariance(stream.samples):
        raise InputError(
            "The data is a Hermitian matrix, so it looks like a covariance, not snapshots. "
            "Pass bd.Covariance(matrix, snapshots), or --covariance SNAPSHOTS."
        )
    return stream


def is_representable(power: Any) -> Any:
    """Tell whether data of this power can be squared and summed in double precision."""
    return (power > 1e-290) & (power < 1e290)


def unit_power(matrix: NDArray[np.complex128], scale: Any) -> NDArray[np.complex128]:
    """Divide a covariance by its mean power, and make it exactly Hermitian."""
    return (matrix + matrix.conj().mT) / (2 * np.asarray(scale)[..., None, None])


def _scaled(matrix: NDArray[np.complex128], snapshots: int) -> Observations:
    if not is_representable(scale := float(matrix.trace().real / len(matrix))):
        _refuse_scale()
    return Observations(unit_power(matrix, scale), snapshots, scale)


def _refuse_scale() -> None:
    raise InputError(
        "The power of the data is beyond double precision. Rescale it to be nearer to 1."
    )


def _complex_array(data: Any, name: str) -> NDArray[np.complex128]:
    if np.ma.is_masked(data):
        raise InputError(f"{name} has masked values. Drop those snapshots first.")
    try:
        values = np.asarray(data)
    except ValueError:
        raise InputError(f"{name} has rows of different lengths. Give a rectangle.") from None
    if values.dtype.kind not in "iufc":
        raise InputError(
            f"{name} must be an array of complex numbers, not {type(data).__name__} of "
            f"{values.dtype}. To read a file, pass bd.load(path)."
        )
    return values.astype(np.complex128, copy=False)


def _checked_samples(data: Any, sensors: int) -> NDArray[np.complex128]:
    samples = _complex_array(data, "The data")
    shape = samples.shape
    if samples.ndim == 1:
        samples = samples[:, None]
    if samples.ndim != 2 or samples.shape[0] != sensors:
        transposed = len(shape) == 2 and shape[1] == sensors
        fix = "Transpose it: pass y.T." if transposed else "Check the number of sensors."
        raise InputError(
            f"The data has shape {shape}, but it must be sensors × snapshots, and the array has "
            f"{sensors} sensors. {fix}"
        )
    if samples.shape[1] == 0:
        raise InputError("The data has no snapshots. Give at least one.")
    if not np.iscomplexobj(data):
        _refuse_unusable(samples, "The data")
        raise InputError(
            "The data is real, so it cannot tell θ from −θ. Give complex I/Q samples; "
            "scipy.signal.hilbert makes them from a real signal."
        )
    return samples


def _checked_covariance(data: Any, sensors: int) -> NDArray[np.complex128]:
    matrix = _complex_array(data, "The covariance")
    if matrix.shape != (sensors, sensors):
        raise InputError(
            f"The covariance has shape {matrix.shape}, but the array has {sensors} sensors, so it "
            f"must be {sensors} × {sensors}. If these are snapshots, pass them as they are."
        )
    _refuse_unusable(matrix, "The covariance")
    # The tolerances admit a matrix that was saved with four or five digits.
    size = np.abs(matrix).max()
    if np.abs(matrix - matrix.conj().T).max() > 1e-3 * size:
        raise InputError(
            "The covariance is not Hermitian. Form it as y @ y.conj().T / snapshots; if these are "
            "snapshots, pass them as they are."
        )
    if np.linalg.eigvalsh(matrix / size)[0] < -1e-3:
        raise InputError(
            "The covariance has a negative eigenvalue. Form it as y @ y.conj().T / snapshots."
        )
    return matrix


def _refuse_unusable(values: NDArray[np.complex128], name: str) -> None:
    bad = np.argwhere(~np.isfinite(values))
    if len(bad):
        raise InputError(
            f"{name} has {len(bad)} NaN or infinite value(s), the first at sensor {bad[0, 0]}, "
            f"column {bad[0, 1]}. Drop or repair them."
        )
    if not values.any():
        raise InputError(f"{name} is all zero. Check that the receiver was recording.")


def _is_covariance(samples: NDArray[np.complex128]) -> bool:
    if samples.shape[0] != samples.shape[1] or np.all(samples == samples[0, 0]):
        return False
    return bool(np.abs(samples - samples.conj().T).max() < 1e-6 * np.abs(samples).max())
