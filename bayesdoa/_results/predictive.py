"""The predictive check: could the fitted model have made this data?

Single samples say little, since a wrong model gets their spread right too. What a model can get
wrong is the covariance, so the check replicates that.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bayesdoa._arrays.angles import Complexes, Floats, is_whole_turn, joined
from bayesdoa._arrays.base import shape_of, steering_across
from bayesdoa._arrays.sectors import limits
from bayesdoa._results.beam import beam_angles, beam_power
from bayesdoa._results.tables import Report
from bayesdoa._util.errors import InputError, whole_number
from bayesdoa._util.threads import one_blas_thread

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

    from bayesdoa._results.fit import Fit


FALSE_ALARMS = 0.1  # at most, for a right model; the statistics share it equally
# Of the mean power. It hides the floor of noise that the methods add to noise-free data.
_FLOOR = 1e-6
_MOST_TAKEN = 0.75  # Past this, too few degrees of freedom are left to tell their number.


class Predicted(NamedTuple):
    """The covariances Σ that a posterior predicts, at unit mean power."""

    best: Complexes  # the one that fits the data best
    draws: Iterator[Complexes]
    parameters: int  # how many numbers the model was free to fit


class Curve(NamedTuple):
    """A statistic of the observed covariance, and of each replicate, in the units of the data."""

    at: Floats  # each eigenvalue's rank from 1, or degrees
    observed: Floats
    replicated: Floats  # replicates × points

    def departures(self) -> Floats:
        """Return log values in standard deviations from their mean. Row 0 is the observed."""
        # Pooled, the observed row and the replicates are treated alike, as a p-value requires.
        logs = np.log(np.vstack([self.observed, self.replicated]))
        return (logs - logs.mean(axis=0)) / np.maximum(logs.std(axis=0), 1e-9)

    def worst(self) -> tuple[float, float]:
        """Return where the observed curve departs most, and its dB above the replicates' median."""
        point = np.abs(self.departures()[0]).argmax()
        ratio = self.observed[point] / np.median(self.replicated[:, point])
        return float(self.at[point]), float(10 * np.log10(ratio))


@dataclass(frozen=True, eq=False, repr=False)
class PredictiveCheck:
    """The observed eigenvalues and beam power, beside those of data drawn from the fitted model."""

    method: str
    eigenvalues: Curve
    beam_power: Curve
    p_values: dict[str, float]  # the share of replicates that depart as far as the data does

    @property
    def passed(self) -> bool:
        """Whether no statistic speaks against the model. A right one fails up to 10% of checks."""
        return not self._failed()

    def to_dataframe(self) -> DataFrame:
        """Return a pandas table of each statistic's p-value, and whether it passed."""
        from pandas import DataFrame

        passed = [name not in self._failed() for name in self.p_values]
        return DataFrame({"p_value": self.p_values}).assign(passed=passed).rename_axis("statistic")

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the observed curves in the replicates' bands. ``ax`` gets the eigenvalues alone."""
        from bayesdoa._results.predictive_plot import plot_check

        return plot_check(self, ax)

    def __repr__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()

    def _failed(self) -> list[str]:
        return [name for name, p in self.p_values.items() if p < FALSE_ALARMS / len(self.p_values)]

    def _title(self) -> str:
        return f"{self.method}: predictive check {'passed' if self.passed else 'FAILED'}"

    def _report(self) -> Report:
        worst = [
            "number {:.0f}, {:+.2f} dB".format(*self.eigenvalues.worst()),
            "at {:.1f}°, {:+.2f} dB".format(*self.beam_power.worst()),
            "",
            "",
        ]
        columns = {
            "statistic": list(self.p_values),
            "p-value": [f"{p:.3f}" for p in self.p_values.values()],
            "passed": ["no" if name in self._failed() else "yes" for name in self.p_values],
            "largest departure": worst,
        }
        advice = (
            "The model does not explain the data. Try more sources, another kind of coupling or "
            "of noise, or a calibration."
        )
        title = f"{self._title()}, {len(self.eigenvalues.replicated)} replicates"
        return Report(title, [columns], [] if self.passed else [advice])


def predictive_check(fit: Fit, replicates: int, seed: int) -> PredictiveCheck:
    """Make the result of `Fit.predictive_check`."""
    replicates = whole_number("The number of replicates", replicates, 100, 10**5)
    rng = np.random.default_rng(whole_number("The seed", seed, 0))
    if fit._posterior is None:
        raise InputError(
            f"{fit.method} has no model of the data to check. Use refined, dfsmc, svi or nuts."
        )
    if not hasattr(fit._posterior, "covariances"):
        raise InputError("A file does not hold the model. Estimate again, and check that result.")
    target = fit._posterior.target
    data, bins = target.observed.matrix, target.bins  # the covariance as the model saw it
    snapshots = (
        fit._posterior.data.snapshots if bins is None else max(round(bins.snapshots.mean()), 1)
    )
    sensors, scale = data.shape[-1], 1.0 if fit._beam is None else fit._beam.scale
    # A source outside the searched sector is one of the things to be found.
    low, high = shape_of(fit._searched).field_of_view
    if is_whole_turn((low, high)):
        low, high = fit.sector[0], fit.sector[0] + 360
    elif fit.sector[0] >= high or fit.sector[1] <= low:  # the far side of a line
        low, high = limits(fit.array, fit.sector)
    angles = beam_angles(fit._searched, (min(low, fit.sector[0]), max(high, fit.sector[1])), 10)
    # With elevation, the beam turns at that of the strongest source.
    level = None
    if fit.elevations is not None:
        level = (
            fit.elevations[np.argmax(0 if fit.powers is None else fit.powers)]
            if fit.elevations.size
            else 0.0
        )
    if fit._beam is None:
        weights = steering_across(fit._searched, joined(angles, level), bins.scales)[0]
        weights = weights[:, bins.channels] / sensors
    else:
        weights = fit._beam.weights(fit._searched, joined(angles, level))
    rank, floor = min(snapshots, sensors), _FLOOR * np.eye(sensors)

    def curves(covariance: Complexes) -> Floats:
        """A wide band's are the geometric means over its bins."""
        values = np.linalg.eigvalsh(covariance)[..., : -rank - 1 : -1]
        both = np.concatenate([values, beam_power(covariance, weights)], axis=-1)
        return scale * np.exp(np.log(np.maximum(np.atleast_2d(both), _FLOOR)).mean(axis=0))

    def distances(covariance: Complexes) -> Floats:
        # Whitened by the model, the data should have the covariance I. Unlike the two curves, this
        # sees an error that turns the signal subspace and leaves the powers as they are.
        squares = np.abs(whiten.conj().mT @ (covariance - best) @ whiten) ** 2
        return np.array([squares.sum(), squares[across].sum()])

    with one_blas_thread():
        best, draws, parameters = fit._posterior.covariances(replicates, rng)
        values, vectors = np.linalg.eigh(best + floor)
        whiten = vectors / np.sqrt(values)[..., None, :]
        is_signal = np.arange(sensors)[::-1] < len(fit.directions)
        across = np.broadcast_to(is_signal[:, None] != is_signal, best.shape)
        rows = [
            (
                curves(sample_covariance(each, snapshots, rng)),
                distances(sample_covariance(best, snapshots, rng)),
                distances(each),
            )
            for each in draws
        ]
    replicated, chances, spread = map(np.array, zip(*rows, strict=True))
    observed, (whole, turned) = curves(data), distances(data)
    # The fit has taken up a share of the data's degrees of freedom, and none of the replicates'.
    # The posterior's spread measures that share, and the number of parameters bounds it.
    shares = np.median(spread, axis=0) / np.maximum(chances.mean(axis=0), 1e-300)
    taken, by_chance = min(shares[0], parameters / best.size, _MOST_TAKEN), chances[:, 0]
    by_chance = (1 - taken) * by_chance.mean() + np.sqrt(1 - taken) * (by_chance - by_chance.mean())
    # So few are left between signal and noise that their sum keeps the skew of a χ².
    left = across.sum() * (1 - min(shares[1], _MOST_TAKEN))
    turned_by_chance = rng.chisquare(max(left, 1), replicates) / snapshots
    eigenvalues = Curve(np.arange(1.0, rank + 1), observed[:rank], replicated[:, :rank])
    power = Curve(angles, observed[rank:], replicated[:, rank:])
    p_values = {
        "eigenvalues": _p_value(np.abs(eigenvalues.departures()).max(axis=1)),
        "beam power": _p_value(np.abs(power.departures()).max(axis=1)),
        "whitened covariance": _p_value(np.append(whole, by_chance)),
        "signal subspace": _p_value(np.append(turned, turned_by_chance)),
    }
    return PredictiveCheck(fit.method, eigenvalues, power, p_values)


def sample_covariance(covariance: Complexes, snapshots: int, rng: np.random.Generator) -> Complexes:
    """Draw Y Yᴴ / M for M snapshots of CN(0, covariance), in a time that does not grow with M.

    This is Bartlett's decomposition of the complex Wishart distribution.
    """
    *bins, sensors, _ = covariance.shape
    rank = min(sensors, snapshots)
    lower = np.tril(rng.standard_normal((*bins, sensors, 2 * rank)).view(complex) / np.sqrt(2), -1)
    index = np.arange(rank)
    lower[..., index, index] = np.sqrt(rng.gamma(float(snapshots) - index, size=(*bins, rank)))
    root = np.linalg.cholesky(covariance) @ lower / np.sqrt(float(snapshots))
    return root @ root.conj().mT


def _p_value(distances: Floats) -> float:
    """Return the share of distances that reach the first, which is the observed one."""
    return float(np.mean(~(distances < distances[0])))
