"""The faults of real receivers that the default model weighs, each as a part with a scale.

One NumPyro model holds them all. A fault that is absent has a prior of no width, and since
hyperparameters are data, every combination shares one compilation.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayesdoa._inference.density.curvature import Curvature
from bayesdoa._model.gains import Gains
from bayesdoa._model.noise import CorrelatedNoise, UnequalNoise
from bayesdoa._model.priors import SLOTS
from bayesdoa._model.sites import NO_SPREAD
from bayesdoa._model.source import Cluster, Distorted, Point

Scales = Mapping[str, float]  # by the site of each fault that is present

# The log of the odds against each fault: about 7 to 1, and as much again for not knowing its size.
FAULT_COST = 4.0
SOURCE_COST = 3.0  # the log of the odds against one more source
# The plain search gives coupling even odds. Against other faults it is one of them, no likelier.
COUPLING_COST = 2.0
NO_CLUSTER = 1e-4  # degrees


class Fault(NamedTuple):
    """Where a fault goes in the model, and how large it can be."""

    slot: str
    unit: tuple[float, ...]  # the standard deviations along its site's last axis, at a scale of 1
    least: float
    most: float

    @property
    def scales(self) -> NDArray[np.float64]:
        """The sizes that are tried."""
        return self.least * (self.most / self.least) ** (np.arange(25) / 24)


FAULTS = {
    "noise_levels": Fault("noise", (1.0,), 0.01, 15.0),
    "noise_correlation": Fault("noise", (1.0, 0.5), 0.002, 1.0),
    "gains": Fault("gains", (1.0, 10.0), 0.003, 8.0),
    "pattern_errors": Fault("source", (1.0, 1.0), 3e-4, 0.4),
    "spread": Fault("source", (), 0.0, 0.0),  # Its prior is log-normal, and wide enough for any.
}


def parts_for(scales: Scales) -> dict[str, Any]:
    """Return the gains, noise and source that have these faults and no others."""
    levels = UnequalNoise(scales["noise_levels"]) if "noise_levels" in scales else None
    parts: dict[str, Any] = {"gains": None, "noise": levels, "source": None}
    if "noise_correlation" in scales:
        parts["noise"] = CorrelatedNoise(scales["noise_correlation"], levels)
    if "gains" in scales:
        parts["gains"] = Gains(*scales["gains"] * np.array(FAULTS["gains"].unit))
    shape = Cluster(scales["spread"]) if "spread" in scales else Point()
    parts["source"] = (
        Distorted(scales["pattern_errors"], shape) if "pattern_errors" in scales else shape
    )
    return {slot: part or SLOTS[slot].plain for slot, part in parts.items()}


def absent(site: str) -> float:
    """Return the scale at which a fault has no effect."""
    return NO_CLUSTER if site == "spread" else NO_SPREAD


def best_scale(site: str, place: NDArray[np.intp], at: Curvature) -> tuple[float, float]:
    """Return the likeliest scale of a fault, and its log evidence over the fault's absence.

    Near a fit the model is linear, and then the evidence at every scale has a closed form.
    ``place`` marks the fault's coordinates.
    """
    assert at.jacobian is not None and at.residual is not None and at.prior_slope is not None
    others, own = np.delete(np.arange(len(at.point)), place), at.jacobian[place]
    # What the data says of the fault, once all else may adjust to it.
    size = np.sqrt(np.abs(at.matrix.diagonal()[others])) + 1e-12
    shared = at.jacobian[others] @ own.T / size[:, None]
    inner = at.matrix[np.ix_(others, others)] / size / size[:, None] + 1e-12 * np.eye(len(size))
    adjustment, pulls = np.linalg.solve(inner, shared), at.jacobian @ at.residual
    information = own @ own.T - shared.T @ adjustment
    pull = pulls[place] - (pulls - at.prior_slope)[others] / size @ adjustment
    if site == "spread":  # A spread can only grow, so this is a one-sided score test of each.
        scores = np.maximum(pull, 0) ** 2 / np.maximum(information.diagonal(), 1e-300)
        return 0.0, float(scores.sum() / 2)
    fault = FAULTS[site]
    unit = np.resize(fault.unit, len(place))
    values, axes = np.linalg.eigh(unit[:, None] * information * unit)
    pull = axes.T @ (unit * (pull + information @ at.point[place]))
    scales = fault.scales
    widened = 1 + scales[:, None] ** 2 * np.maximum(values, 0)
    gains = ((scales[:, None] * pull) ** 2 / widened - np.log(widened)).sum(axis=1) / 2
    return float(scales[gains.argmax()]), float(gains.max())


def freedom(scales: Scales, sensors: int, sources: int) -> float | None:
    """Return the degrees of freedom with which the sources show the size of the array's errors."""
    is_faulty = "gains" in scales or "pattern_errors" in scales
    return sources * (2 * max(sensors - sources, 1) - 1) if is_faulty else None


def in_words(scales: Scales, sites: dict[str, Any]) -> dict[str, str]:
    """Say what each fault amounts to, by the slot that it is in."""
    words: dict[str, list[str]] = {}
    for site in (site for site in FAULTS if site in scales):
        value = sites[site]
        if site == "noise_levels":
            text = f"channel noise differs by {_two_digits(np.ptp(value))} dB"
        elif site == "noise_correlation":
            size = np.sqrt(value @ value / (1 + value @ value))
            text = f"neighbouring channels share noise, with a correlation of {size:.2g}"
        elif site == "gains":
            db, degrees = map(_two_digits, value.std(axis=0))
            text = f"the channels' gains are off by about {db} dB and {degrees}°"
        elif site == "pattern_errors":
            share = _two_digits(100 * np.sqrt(2) * value.std())
            text = f"the elements' responses are off by about {share}%, which may vary with angle"
        else:
            spreads = value[np.argsort(sites["direction"])]
            text = f"scattering spreads the directions by {', '.join(f'{s:.1f}°' for s in spreads)}"
        words.setdefault(FAULTS[site].slot, []).append(text)
    return {slot: ", and ".join(texts) for slot, texts in words.items()}


def _two_digits(value: float) -> str:
    return f"{float(f'{value:.2g}'):g}"
