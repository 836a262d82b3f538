"""S-parameters from a Touchstone file."""

from __future__ import annotations

import warnings
from numbers import Complex
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayesdoa._util.errors import InputError, positive_number
from bayesdoa._util.files import PathLike


def count_ports(path: PathLike) -> int:
    """Return how many ports a file has."""
    return _network(path).nports


def read_scattering(
    path: PathLike, ports: int, frequency: float, load: complex | None
) -> NDArray[np.complex128]:
    """Return S at one frequency, as receivers of impedance ``load`` see it."""
    frequency = positive_number("The frequency", frequency)
    if load is not None and not (isinstance(load, Complex) and 0 < load.real < np.inf):
        raise InputError(f"The load must be ohms with a real part above zero, not {load!r}.")
    network = _network(path)
    known, values, references = network.f, network.s, network.z0
    if network.nports != ports:
        raise InputError(
            f"{path} has {network.nports} ports, but the array has {ports} sensors. Measure a port "
            "for each channel."
        )
    if not known[0] * (1 - 1e-4) <= frequency <= known[-1] * (1 + 1e-4):
        raise InputError(
            f"{path} covers {known[0]:g} to {known[-1]:g} Hz, not {frequency:g} Hz. Give the "
            "frequency in Hz, or measure there."
        )
    rows = np.arange(len(known))
    weights = np.maximum(1 - np.abs(rows - np.interp(frequency, known, rows)), 0)
    scattering, reference = np.tensordot(weights, values, 1), weights @ references
    # The loads' currents are (Z + Z_L)⁻¹ v, which for Z_L = Z₀ is (I − S) v / 2Z₀.
    eye, root = np.eye(ports), np.sqrt(reference)
    if load is None and np.all(reference == reference[0]):
        return scattering
    loads = np.diag(reference if load is None else np.full(ports, load))
    impedance = root[:, None] * np.linalg.solve(eye - scattering, eye + scattering) * root
    return eye - 2 * loads @ np.linalg.inv(impedance + loads)


def _network(path: PathLike) -> Any:
    try:
        from skrf import Network
    except ImportError:
        raise InputError(
            'Touchstone files need scikit-rf. Install it, as with pip install ".[touchstone]".'
        ) from None
    if not Path(path).is_file():
        raise InputError(f"There is no file {path}. Give a Touchstone file, such as array.s5p.")
    try:
        with warnings.catch_warnings(action="ignore"):
            network = Network()
            network.read_touchstone(str(path))  # `Network(path)` would try to unpickle it.
        if not (len(network.f) and np.isfinite(network.s).all() and np.all(np.diff(network.f) > 0)):
            raise ValueError("it has no rows, or they are not finite and in order")
    except Exception as error:  # The parser raises many kinds.
        raise InputError(f"Cannot read {path} as a Touchstone file: {error}") from None
    return network
