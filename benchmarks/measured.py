"""The default method, with no options, on measured arrays and on simulated sites.

    python benchmarks/measured.py [SET ...] [--installed]

Each measured set is scored under the hyperparameters that were estimated without its recordings.
Run it after any change to inference, and read every row. docs/accuracy.md explains the columns.
"""

import argparse
import json
import sys
import time

import numpy as np
from arena import gospa
from arena_scenes import apart
from common import ROOT, available, missed, report
from measured_scenes import SETS, Take
from threadpoolctl import threadpool_limits

import bayesdoa as bd
from bayesdoa._model.default_priors import default_fields
from bayesdoa._model.hyperparameters import Table

HELD_OUT = ROOT / "benchmarks/held_out.json"
COLUMNS = ["loss", "rule", "told", "first", "right", "claimed", "covered", "width", "misled"]
COLUMNS += ["false alarm", "seconds"]
_OF_THE_GEOMETRY = {"alias", "other-side"}  # These warnings hold whatever the data shows.
Row = dict[str, float]


def classical(take: Take, count: int | None = None) -> np.ndarray:
    """Run MUSIC, or Bartlett on one snapshot. By default, eigenvalues within 9 dB are sources."""
    grid, (sensors, snapshots) = np.arange(*take.sector, take.layout.beam / 40), take.y.shape
    values, vectors = np.linalg.eigh(take.y @ take.y.conj().T)
    count = count or min(np.sum(values > values[-1] / 8), sensors - 1)
    subspace = vectors[:, -min(count, snapshots) :]
    height = (np.abs(subspace.conj().T @ take.layout.steering(grid)) ** 2).sum(axis=0)
    peaks = np.flatnonzero((height > np.roll(height, 1)) & (height >= np.roll(height, -1)))
    return grid[peaks[np.argsort(-height[peaks])[:count]]]


def score_take(take: Take, unit: float, table: Table | None) -> Row:
    """``unit`` is the error, in degrees, that costs as much as a missed emitter.

    The time is that of the default. With a ``table``, the rest is scored under its priors.
    """
    start, truth = time.process_time(), take.truth
    fit = take.estimate()
    seconds = time.process_time() - start
    if table is not None:
        fit = take.estimate(model=bd.Priors(**default_fields(take.array, table)))
    found, told = fit.directions, classical(take, len(truth))
    first, is_covered, width = 2.0, False, np.nan
    if len(found):
        strongest = fit.powers.argmax()
        low, high = fit.interval(0.95)[strongest]
        first = min(apart(found[strongest], truth).min() / unit, 2)
        is_covered, width = ((truth - low) % 360 <= high - low).any(), (high - low) / unit
    is_right = len(found) == len(truth)
    is_warned = bool({each.kind for each in fit.warnings} - _OF_THE_GEOMETRY)
    return {
        "loss": gospa(found, truth, unit),
        "rule": gospa(classical(take), truth, unit),
        "told": gospa(told, truth, unit),
        "first": first,
        "first told": min(apart(told[0], truth).min() / unit, 2),
        "right": is_right,
        "claimed": fit.count_probabilities[len(found)],
        "covered": is_covered,
        "width": width,
        "misled": not is_covered and not is_warned,
        "false alarm": is_covered and is_right and is_warned,
        "seconds": seconds,
    }


def score_set(takes: list[Take], table: Table | None = None) -> Row:
    """An error costs 1 at a quarter of a beam, or at twice MUSIC's median error if that is more."""
    errors = [apart(classical(each, len(each.truth))[0], each.truth).min() for each in takes]
    least = 2 * np.median(errors)
    rows = [score_take(each, max(each.layout.beam / 4, least), table) for each in takes]
    means = {name: float(np.mean([row[name] for row in rows])) for name in rows[0]}
    means["first"] /= means["first told"]
    return means | {"width": np.nanmedian([row["width"] for row in rows]), "takes": len(rows)}


def print_row(name: str, row: Row) -> None:
    figures = "".join(f"{row[column]:>{max(len(column), 5) + 2}.2f}" for column in COLUMNS)
    print(f"{name:<14}{row.get('takes', ''):>5}{figures}", flush=True)


def check(rows: dict[str, Row], mean: Row) -> None:
    measured = [row for name, row in rows.items() if name != "sites"]
    report("mean loss", mean["loss"], high=0.75)
    report("worst measured loss / rule", max(r["loss"] / r["rule"] for r in measured), high=1.15)
    report("loss on sites", rows["sites"]["loss"], high=0.5)
    report("worst first", max(row["first"] for row in rows.values()), high=1.1)
    report("claimed − right", mean["claimed"] - mean["right"], high=0.1)
    report("covered", mean["covered"], low=0.78)
    report("misled", mean["misled"], high=0.15)
    report("false alarm", mean["false alarm"], high=0.1)
    report("widest", max(row["width"] for row in rows.values()), high=4)


def main(names: list[str], is_held_out: bool) -> None:
    tables = json.loads(HELD_OUT.read_text()) if is_held_out else {}
    print(f"{'':<14}{'takes':>5}" + "".join(f"{c:>{max(len(c), 5) + 2}}" for c in COLUMNS))
    rows = {}
    for name in names or SETS:
        make, folder = SETS[name]
        if folder is None or available(folder):
            rows[name] = score_set(list(make()), tables.get(folder))
            print_row(name, rows[name])
    mean = {column: float(np.mean([row[column] for row in rows.values()])) for column in COLUMNS}
    print_row("mean", mean)
    if rows.keys() == SETS.keys():
        check(rows, mean)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("sets", nargs="*", help=", ".join(SETS))
    parser.add_argument("--installed", action="store_true", help="score the installed table")
    arguments = parser.parse_args()
    with threadpool_limits(1):
        main(arguments.sets, not arguments.installed)
    sys.exit(f"Missed: {'; '.join(missed)}" if missed else 0)
