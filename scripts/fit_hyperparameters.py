"""Estimate the hyperparameters of the default priors, and write their table.

    python scripts/fit_hyperparameters.py [--write] [--modes FILE]

It maximises the mean log posterior probability of the truth: of the true count, and of the true
directions given that count. Each scene is searched once, under the table that is installed, and
its modes are then reweighted. So run it again after a large change. It also fits one table without
each folder of recordings, by which benchmarks/measured.py scores that folder's sets.
"""

import argparse
import json
import pickle
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logit
from threadpoolctl import threadpool_limits

ROOT = Path(__file__).resolve().parent.parent
sys.path.append(str(ROOT / "benchmarks"))

from reweighting import factors  # noqa: E402
from stored_modes import StoredMode, stored_modes  # noqa: E402
from training_scenes import TRAINING  # noqa: E402

from bayesdoa._model.environment import ENVIRONMENTS, in_environment  # noqa: E402
from bayesdoa._model.hyperparameters import TABLE, Table  # noqa: E402

# The rows that are estimated, with the median of each one's own log-normal prior. A pair is for the
# ideal environment and the field, and None keeps a value as it is. No other row is estimated.
CENTRES = {
    "field.probability": 0.5,
    "count.odds_one": (1, 1),
    "count.odds_two": (0.5, 0.5),
    "count.odds_more": (0.3, 0.3),
    "separation.close_probability": (0.1, 0.1),
    "relative_power.odds": (30, 30),
    "correlation.odds": (0.1, 0.1),
    "misfit.odds": (0.1, 1),
    "misfit.scale": (0.03, 0.2),
    "steering_error.odds": (0.1, None),
    "steering_error.scale": (0.05, 0.2),
    "gains.odds": 0.1,
    "gains.scale": 1,
    "channel_levels.odds": 0.1,
    "noise_levels.odds": 0.1,
    "noise_correlation.odds": 0.1,
    "diffuse.odds": (0.1, None),
    "diffuse.median": 1,
    "cluster.odds": (0.1, 0.1),
    "weak_coupling.odds": 0.3,
    "coupling.odds": 0.1,
}
_SCENES = 800  # The weighted scenes count as this many independent ones, against that prior.
_ODDS_SD, _SCALE_SD = 1.0, 0.3  # of that prior, for odds or probabilities, and for the rest
_HOPELESS = 1e-7  # A count that is less probable than this no longer moves the table.
_STEP = 1e-5
Scenes = dict[str, list[list[StoredMode]]]  # by set
Unknown = tuple[str, str | None]  # a row, and its environment


def _unknowns() -> dict[Unknown, float]:
    centres = {}
    for row, centre in CENTRES.items():
        pairs = (
            zip(ENVIRONMENTS, centre, strict=True)
            if isinstance(centre, tuple)
            else [(None, centre)]
        )
        centres |= {(row, name): value for name, value in pairs if value is not None}
    return centres


UNKNOWNS = _unknowns()
_IS_PROBABILITY = np.array([row.endswith("probability") for row, _ in UNKNOWNS])
_SDS = np.array([_ODDS_SD if "odds" in r or "probability" in r else _SCALE_SD for r, _ in UNKNOWNS])


def to_free(values: list[float]) -> np.ndarray:
    return np.where(_IS_PROBABILITY, logit(np.minimum(values, 0.999)), np.log(values))


def to_table(x: np.ndarray, digits: int = 17) -> Table:
    table = json.loads(json.dumps(TABLE))
    for (row, name), value in zip(
        UNKNOWNS, np.where(_IS_PROBABILITY, expit(x), np.exp(x)), strict=True
    ):
        rounded = float(f"{value:.{digits}g}")
        both = {each: in_environment(table[row], each) for each in ENVIRONMENTS}
        table[row] = rounded if name is None else both | {name: rounded}
    return table


def rows_in(table: Table, name: str) -> dict[str, float]:
    return {row: in_environment(value, name) for row, value in table.items()}


class Objective:
    """The weighted sum of each scene's log probability of the truth, as a function of the table."""

    def __init__(self, scenes: Scenes) -> None:
        every = [scene for own in scenes.values() for scene in own]
        self.sets = np.repeat(list(scenes), [len(own) for own in scenes.values()])
        self.weights = np.array([TRAINING[name].weight / len(scenes[name]) for name in self.sets])
        modes = [mode for scene in every for mode in scene]
        self._starts = np.cumsum([0, *map(len, every[:-1])])
        self._scene = np.repeat(np.arange(len(every)), list(map(len, every)))
        self._log_truths = np.array([mode.log_truth for mode in modes])
        self._factors = []
        for name in ENVIRONMENTS:
            own = np.flatnonzero([mode.environment == name for mode in modes])
            self._factors += [(name, own, *each) for each in factors([modes[i] for i in own])]
        self._log_likelihoods = np.array([mode.log_weight for mode in modes]) - self._log_priors(
            TABLE
        )

    def _log_priors(self, table: Table) -> np.ndarray:
        total = np.zeros(len(self._scene))
        for name, own, _, factor in self._factors:
            total[own] += factor(rows_in(table, name))
        return total

    def scores(self, table: Table) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each scene's score and P(true count), and the slope by each mode's log weight."""

        def normalised(log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            totals = np.logaddexp.reduceat(log_weights, self._starts)
            return totals, np.exp(log_weights - totals[self._scene])

        log_weights = self._log_likelihoods + self._log_priors(table)
        every, shares = normalised(log_weights)
        right, shares_right = normalised(np.where(self._log_truths > -np.inf, log_weights, -np.inf))
        near, shares_near = normalised(log_weights + self._log_truths)
        chances = np.exp(right - every)
        influence = (chances / (chances + _HOPELESS))[self._scene]
        slopes = influence * (shares_right - shares) + shares_near - shares_right
        return np.log(chances + _HOPELESS) + near - right, chances, slopes

    def fit(self, without: str | None = None) -> Table:
        """Return the best table, with the sets of one folder left out."""
        weights = self.weights * _SCENES / self.weights.sum()
        weights *= [without is None or TRAINING[name].folder != without for name in self.sets]
        centre = to_free(list(UNKNOWNS.values()))

        def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
            scores, _, slopes = self.scores(to_table(x))
            slopes, z = slopes * weights[self._scene], (x - centre) / _SDS
            return z @ z / 2 - weights @ scores, z / _SDS - self._gradient(x, slopes)

        return to_table(minimize(loss, centre, jac=True, method="L-BFGS-B", tol=1e-6).x, digits=2)

    def _gradient(self, x: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Difference only the factors that depend on each unknown."""
        gradient, table = np.zeros(len(x)), to_table(x)
        moved = [to_table(x + step) for step in _STEP * np.eye(len(x))]
        for name, own, prefixes, factor in self._factors:
            before = factor(rows_in(table, name))
            for index, (row, environment) in enumerate(UNKNOWNS):
                if row.partition(".")[0] in prefixes and environment in (None, name):
                    after = factor(rows_in(moved[index], name))
                    gradient[index] += slopes[own] @ (after - before) / _STEP
        return gradient


def search_all() -> Scenes:
    with ProcessPoolExecutor(initializer=threadpool_limits, initargs=(1,)) as pool:
        return {name: list(pool.map(stored_modes, own.make())) for name, own in TRAINING.items()}


def report(objective: Objective, table: Table) -> None:
    print(f"{'':<14}{'mean log probability':>22}{'P(true count)':>18}")
    before, after = objective.scores(TABLE), objective.scores(table)
    for name in TRAINING:
        figures = [
            each[k][objective.sets == name].mean() for k in (0, 1) for each in (before, after)
        ]
        print("{:<14}{:>14.2f} → {:>5.2f}{:>11.2f} → {:.2f}".format(name, *figures))
    for row in CENTRES:
        print(f"{row:<30}{TABLE[row]} → {table[row]}")


def write(path: Path, content: dict) -> None:
    lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--write", action="store_true", help="replace the tables")
    parser.add_argument("--modes", type=Path, help="keep the searches in this file, and reuse them")
    arguments = parser.parse_args()
    if arguments.modes and arguments.modes.exists():
        table, scenes = pickle.loads(arguments.modes.read_bytes())
        if table != TABLE:
            sys.exit(f"{arguments.modes} was made under another table. Delete it.")
    else:
        scenes = search_all()
        if arguments.modes:
            arguments.modes.write_bytes(pickle.dumps((TABLE, scenes)))
    objective = Objective(scenes)
    report(objective, table := objective.fit())
    if arguments.write:
        folders = sorted({own.folder for own in TRAINING.values() if own.folder})
        write(ROOT / "benchmarks/held_out.json", {name: objective.fit(name) for name in folders})
        write(ROOT / "bayesdoa/_model/hyperparameters.json", table)


if __name__ == "__main__":
    main()
