"""One explanation of the data: a count, a coupling and a set of faults, fitted and scored."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import jax
import numpy as np
import numpyro.distributions as dist
from scipy.linalg import eigh

from bayesdoa._arrays.angles import from_sites
from bayesdoa._arrays.base import Array
from bayesdoa._arrays.lags import lags_of
from bayesdoa._data.eigen import NOISE_FLOOR
from bayesdoa._data.observations import Observations
from bayesdoa._inference.density.laplace import Laplace, laplace
from bayesdoa._inference.density.residual import Residual, Residuals, residuals
from bayesdoa._inference.density.target import Target, make_target, point_at, run_at
from bayesdoa._inference.refined import faults
from bayesdoa._inference.refined.candidates import Candidate, Floats, Solution
from bayesdoa._inference.refined.climb import UNSURVEYED_COST, Search
from bayesdoa._inference.refined.faults import COUPLING_COST, FAULT_COST, SOURCE_COST, Scales
from bayesdoa._inference.refined.gaussian import GaussianTerms, Rival
from bayesdoa._model.choice import Model
from bayesdoa._model.coupling import term_sites
from bayesdoa._model.priors import stated
from bayesdoa._model.source import Source, sample_rays

INDEPENDENT = dist.Delta(0.0)  # as the prior on correlation
# The largest correlation between channels that may be left unexplained: from the receiver's own
# noise; and from a source's diffuse multipath, which counts as noise here.
_MOST_COLOUR, _MOST_DIFFUSE = 0.1, 0.5
_PER_SOURCE = (
    "direction",
    "elevation",
    "source_power",
    "source_precision",
    "spread",
    "cluster_shape",
    "pattern_errors",
    "calibration_errors",
)


@dataclass(frozen=True, eq=False)
class _Padded(Source):
    """Sources in a fixed number of slots, so that several counts share a compilation."""

    shape: Source
    used: Floats

    kind: ClassVar[str] = "padded"

    def sample(self, array: Array, directions: Any, elevations: Any = None) -> Any:
        return sample_rays(self.shape, array, directions, elevations) * self.used[:, None]


@dataclass(frozen=True)
class Hypothesis:
    """What an explanation assumes."""

    search: Search
    sources: int
    rival: Rival  # its coupling, unless that is among the parts
    parts: dict[str, Any]  # those that the user stated
    possible: tuple[str, ...]  # the faults that may be added
    scales: Scales  # the faults that are present

    @cached_property
    def room(self) -> int:
        """The number of slots. A prior that tells the sources apart leaves no room for padding."""
        priors = self.search.priors
        per_source = stated(priors).keys() & {*_PER_SOURCE, "correlation"}
        if priors.correlation is INDEPENDENT:
            per_source.remove("correlation")
        if self.sources and (per_source or "source" in self.parts):
            return self.sources
        return 1 if per_source else _slots(self.search.problem.array, max(self.sources, 1))

    @cached_property
    def terms(self) -> GaussianTerms:
        return GaussianTerms.of(self.rival, lags_of(self.search.problem.array).count)

    @cached_property
    def target(self) -> Target:
        """The model with every possible fault, in which the absent ones have no width."""
        scales = {site: self.scales.get(site, faults.absent(site)) for site in self.possible}
        parts: dict[str, Any] = {"coupling": self.terms} | faults.parts_for(scales) | self.parts
        parts["source"] = _Padded(
            parts["source"], (np.arange(self.room) < self.sources).astype(float)
        )
        model = Model("source", replace(self.search.priors, **parts))
        target = make_target(self.search.problem, model, self.room, any_geometry=True)
        return replace(target, is_stock=not stated(self.search.priors))

    def start(self, sites: dict[str, Any]) -> Floats:
        """Return the point with these sites, which are for this many sources or for one fewer."""
        n, problem = self.search.problem.array.sensors, self.search.problem
        blank = {
            "direction": np.full(self.room, np.mean(problem.sector)),
            "elevation": np.full(self.room, np.mean(problem.sky or 0.0)),
            "source_power": np.full(self.room, 0.3),
            "correlation": np.zeros((math.comb(self.room, 2), 2)),
            "noise_variance": np.ones(()),
            "coupling_latent": np.zeros(2 * lags_of(problem.array).count),
        }
        unfaulted = {
            "noise_levels": np.zeros(n),
            "noise_correlation": np.zeros(2),
            "gains": np.zeros((n, 2)),
            "pattern_errors": np.zeros((self.room, n, 2)),
            "spread": np.full(self.room, self.scales.get("spread", faults.NO_CLUSTER)),
        }
        blank |= {site: unfaulted[site] for site in self.possible}
        if problem.uncertainty is not None:
            blank["calibration_errors"] = np.zeros((self.room, problem.uncertainty.size))
        if "spread" in blank:
            blank["cluster_shape"] = np.zeros((self.room, 2))
        for name in blank.keys() & sites.keys():
            given = np.asarray(sites[name])
            blank[name][tuple(map(slice, given.shape))] = given
        inverses = {
            "source_precision": 1 / blank["source_power"],
            "noise_precision": 1 / blank["noise_variance"],
        }
        return np.asarray(point_at(self.target, blank | inverses))


@dataclass(frozen=True)
class Explanation:
    """A hypothesis at its mode."""

    hypothesis: Hypothesis
    gaussian: Laplace
    sites: dict[str, Any]  # without the padding
    places: dict[str, Any]  # each site's coordinates in the mode
    covariance: Any
    mixing: Any
    residuals: Residuals
    colour: float  # the whole residual's variance, where it is put down to the noise; or else 1
    log_evidence: float
    from_colour: float  # how much of the log evidence that gained

    @property
    def is_plain(self) -> bool:
        return not self.hypothesis.scales and self.colour == 1

    @property
    def fits_well(self) -> bool:
        """Whether what is left is no more than chance."""
        return self.colour == 1 and not self.residuals.whole.exceeds(1.5, 1e-3)

    def words(self) -> dict[str, str]:
        """Say what was found, beyond the plain model."""
        words = faults.in_words(self.hypothesis.scales, self.sites)
        if self.colour > 1:
            size = math.sqrt((self.colour - 1) / self.hypothesis.search.problem.data.snapshots)
            text = f"multipath or uneven noise leaves correlations of about {size:.1g}"
            words["noise"] = f"{words['noise']}, and {text}" if "noise" in words else text
        return words

    def candidate(self) -> Candidate:
        """Return it in the form that `refined` averages, with a model that has no padding."""
        assumed, (across, whole) = self.hypothesis, self.residuals
        search, count, rival = assumed.search, assumed.sources, assumed.rival
        array, terms = search.problem.array, assumed.terms.at(self.sites)
        parts = {"coupling": rival.coupling} | faults.parts_for(assumed.scales) | assumed.parts
        misfit = max(across.ratio if across.exceeds(1, 0.01) else 1.0, self.colour)
        found = Solution(
            Model("source", replace(search.priors, **parts)),
            self.sites | term_sites(rival.coupling, array, terms),
            self.mixing,
            misfit,
            Residuals(
                *(each._replace(energy=each.energy / self.colour) for each in (across, whole))
            ),
            faults.freedom(assumed.scales, array.sensors, count),
            self.words(),
        )
        return Candidate(
            rival,
            from_sites(self.sites),
            misfit * np.deg2rad(self.gaussian.direction_sd[:count]) ** 2,
            terms,
            search.problem.responses(from_sites(self.sites), self.mixing),
            across.energy / 2 * self.sites["noise_variance"],
            misfit * self.sites["noise_variance"],
            across.dimensions / 2,
            self.log_evidence,
            self.gaussian.converged,
            float(self.sites["noise_variance"]),
            np.diag(self.sites["source_power"]),
            refitted=found,
        )


def _slots(array: Array, sources: int) -> int:
    """Round a count up to one of few sizes, so that most counts share a compilation."""
    room = 4 * math.ceil(sources / 4)
    return room if sources >= array.sensors else min(room, array.sensors)


def explain(hypothesis: Hypothesis, start: Floats) -> Explanation:
    """Fit a hypothesis, and return it with its log evidence and its prior odds."""
    search, count = hypothesis.search, hypothesis.sources
    gaussian = laplace(hypothesis.target, start, quick=True)
    run = run_at(hypothesis.target, gaussian.mode)
    sites, places = (jax.tree.map(np.asarray, part) for part in (run.sites, run.places))
    sites |= {name: sites[name][:count] for name in _PER_SOURCE if name in sites}
    if "correlation" in sites:
        sites["correlation"] = sites["correlation"][: math.comb(count, 2)]
    factor, noise, mixing = map(np.asarray, run.value)
    # This is `Draw.covariance` in NumPy. Outside jit, JAX would take longer than the fit.
    covariance = factor @ factor.conj().T + (noise if noise.ndim else noise * np.eye(len(factor)))
    left = residuals(search.problem.data, covariance, count, gaussian)
    most = _MOST_COLOUR
    if count and "noise_correlation" not in hypothesis.scales and left.whole.dimensions > 6:
        # Multipath is a source's own, so a faint source cannot bring much of it.
        strength = np.vdot(factor, factor).real / len(factor) / sites["noise_variance"]
        most = max(most, _MOST_DIFFUSE * min(strength, 1))
    colour, gained = _colour(left.whole, covariance, search.problem.data, most)

    odds = -SOURCE_COST * count - FAULT_COST * len(hypothesis.scales)
    if count:
        odds += search.rivals.log_odds[hypothesis.rival.coupling.kind]
        odds -= UNSURVEYED_COST * search.problem.unsurveyed(from_sites(sites)).sum()
        odds -= COUPLING_COST * bool(hypothesis.rival.form.lags)
        odds += math.lgamma(count + 1) * search.prior(count).exchangeable
    total = gaussian.log_evidence + odds + gained
    total = total if math.isfinite(total) else -math.inf
    return Explanation(
        hypothesis, gaussian, sites, places, covariance, mixing, left, colour, total, gained
    )


def _colour(
    left: Residual, covariance: Any, data: Observations, most: float
) -> tuple[float, float]:
    """Return the residual's variance if some is put down to the noise, and the evidence gained.

    No real noise has exactly the form of a part, and multipath adds to it. That leaves a residual
    that is spread evenly over the entries, where a faint source would gather it in one wavefront.
    """
    if not left.exceeds(1, 1e-3) or data.eigen.values[-1] < NOISE_FLOOR:
        return 1.0, 0.0
    ratios, dimensions = eigh(data.covariance, covariance, eigvals_only=True), left.dimensions
    lost = 2 * data.snapshots * float((ratios - 1 - np.log(ratios)).sum())  # the deviance
    colour = float(np.clip(lost / dimensions, 1, 1 + data.snapshots * most**2))
    gained = (lost * (1 - 1 / colour) - dimensions * math.log(colour)) / 2 - FAULT_COST
    return (colour, gained) if gained > 0 else (1.0, 0.0)
