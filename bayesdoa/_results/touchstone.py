"""S-parameters from a Touchstone file."""

from __future__ import annotations

import math
import re
import warnings
from numbers import Complex
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayesdoa._util.errors import InputError, positive_number
from bayesdoa._util.files import PathLike

_OPTION_LINE = re.compile(r"(?m)^[ \t]*#([^!\n]*)")
# The choices for the unit, the kind and the form, each with its default first.
_OPTIONS = (("ghz", "mhz", "khz", "hz"), ("s", "y", "z", "g", "h"), ("ma", "ri", "db"))
_NEAR_ZERO = 0.03  # −30 dB
_AT_A_ROW = 0.01  # of the step between two rows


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
    place = float(np.interp(frequency, known, np.arange(len(known))))
    below, above, share = math.floor(place), math.ceil(place), place % 1
    scattering = _between(values[below], values[above], share)
    if scattering is None:
        raise InputError(
            f"{path} is too coarse at {frequency:g} Hz: a phase turns by over 90° between "
            f"{known[below]:g} and {known[above]:g} Hz. Measure with more points."
        )
    reference = (1 - share) * references[below] + share * references[above]
    # The loads' currents are (Z + Z_L)⁻¹ v, which for Z_L = Z₀ is (I − S) v / 2Z₀.
    eye, root = np.eye(ports), np.sqrt(reference)
    if load is None and np.all(reference == reference[0]):
        return scattering
    loads = np.diag(reference if load is None else np.full(ports, load))
    impedance = root[:, None] * np.linalg.solve(eye - scattering, eye + scattering) * root
    return eye - 2 * loads @ np.linalg.inv(impedance + loads)


def _between(first: Any, second: Any, share: float) -> NDArray[np.complex128] | None:
    """Interpolate sizes and phases, since a chord would cut across the circle that a cable draws.

    An entry that passes by zero does go along the chord. Return None if a large one turns far.
    """
    turn, sizes = np.angle(second * first.conj()), np.abs([first, second])
    is_far = np.abs(turn) > np.pi / 2
    if (is_far & (sizes.min(axis=0) > _NEAR_ZERO)).any() and _AT_A_ROW < share < 1 - _AT_A_ROW:
        return None
    size = (1 - share) * sizes[0] + share * sizes[1]
    along_arc = size * np.exp(1j * (np.angle(first) + share * turn))
    return np.where(is_far | (sizes[0] == 0), (1 - share) * first + share * second, along_arc)


def _in_usual_order(text: str) -> tuple[str, str]:
    """Rewrite the option line as scikit-rf takes it. Also return any kind that is left to convert.

    Its words may come in any order. In version 1, Y and Z are divided by the reference, and
    scikit-rf undoes that wrongly for Y. So it is told that they are S.
    """
    if (line := _OPTION_LINE.search(text)) is None:
        return text, "s"
    resistance = re.search(r"\br((?:\s+[-+(\d.]\S*)+)", given := line[1].lower())
    left, chosen = (given.replace(resistance[0], "") if resistance else given).split(), []
    for choices in _OPTIONS:
        chosen.append(next((word for word in left if word in choices), choices[0]))
        left = [word for word in left if word != chosen[-1]]
    if left:
        raise ValueError(f"its option line has {left[0]!r}, which is not known or is one too many")
    kind = "s"
    if not re.search(r"(?im)^\s*\[version\]\s*2", text):
        kind, chosen[1] = chosen[1], "s"
    if kind in "gh":
        raise ValueError("it holds hybrid parameters. Export S-parameters")
    usual = f"# {' '.join(chosen)} r {resistance[1].strip() if resistance else 50}\n"
    return text[: line.start()] + usual + text[line.end() :], kind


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
        with warnings.catch_warnings(action="ignore"), TemporaryDirectory() as folder:
            text, kind = _in_usual_order(Path(path).read_text("utf-8-sig", errors="replace"))
            copy, network = Path(folder, Path(path).name), Network()  # The name gives the ports.
            copy.write_text(text, "utf-8")
            network.read_touchstone(str(copy))  # `Network(path)` would try to unpickle it.
            if kind != "s":
                eye, sign = np.eye(network.nports), 1 if kind == "z" else -1
                network.s = sign * np.linalg.solve(network.s + eye, network.s - eye)
        if not (len(network.f) and np.isfinite(network.s).all() and np.all(np.diff(network.f) > 0)):
            raise ValueError("it has no rows, or they are not finite and in order")
    except Exception as error:  # The parser raises many kinds.
        raise InputError(f"Cannot read {path} as a Touchstone file: {error}") from None
    return network
