"""The default method beside two classical ones, on scenes that are drawn at random.

    python benchmarks/arena.py [random] [pairs] [rooms] [--draws 600] [--first 0] [--plot FILE]

Run it after any change to inference, and read every row. Develop on seeds from 10000, and keep the
first 600 for the end. docs/accuracy.md explains the columns.
"""

import argparse
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from arena_rivals import likelihood, music
from arena_scenes import FAULTS, Scene, apart, close_pair, faint_pair, random_scene, weak_channel
from common import missed, report
from scipy.optimize import linear_sum_assignment
from threadpoolctl import threadpool_limits

import bayesdoa as bd

ROWS = ["all", "clean", "faulty", "close", "coherent", "faint", "under 10 snapshots", *FAULTS]
ROWS += ["line", "ring", "sparse"]
Score = dict[str, Any]


def gospa(found: np.ndarray, truth: np.ndarray, unit: float) -> float:
    """An error of ``unit`` degrees costs 1, as does a source that is missed or invented."""
    costs = np.minimum(apart(truth, found) / unit, 2)
    return costs[linear_sum_assignment(costs)].sum() + abs(len(found) - len(truth))


def loss(found: np.ndarray, scene: Scene) -> float:
    return gospa(found, scene.truth, scene.layout.beam / 4)


def misleads(fit: bd.Fit, truth: np.ndarray) -> bool:
    """Tell whether, with no warning, some source has no true one within twice its interval."""
    is_stray = (apart(fit.directions, truth) > np.ptp(fit.interval(), axis=1)[:, None]).all(axis=1)
    return is_stray.any() and not fit.warnings


def default(scene: Scene, count: int | None) -> bd.Fit:
    layout = scene.layout
    array = bd.Array(layout.positions)
    if layout.kind == "line":
        array = bd.ULA(len(scene.y), layout.spacing)
    sector = None if layout.kind == "ring" else layout.sector
    return bd.estimate(scene.y, array, sources=count, sector=sector)


def timed(estimator: Callable[[Scene, None], Any], scene: Scene) -> tuple[Any, float]:
    start = time.process_time()
    return estimator(scene, None), time.process_time() - start


def counted(scene: Scene) -> Score:
    """Score each estimator with the count not given."""
    (fit, seconds), (rival, rival_seconds) = timed(default, scene), timed(likelihood, scene)
    chances = getattr(fit, "count_probabilities", None)  # Earlier releases have none.
    return {
        "loss": loss(fit.directions, scene),
        "music loss": loss(music(scene, None), scene),
        "likelihood loss": loss(rival, scene),
        "right": len(fit.directions) == len(scene.truth),
        "claimed": np.nan if chances is None else chances[len(fit.directions)],
        "misled": misleads(fit, scene.truth),
        "warned": bool(fit.warnings),
        "seconds": seconds,
        "likelihood seconds": rival_seconds,
    }


def told(scene: Scene) -> Score:
    """Score each estimator with the count given."""
    if not (count := len(scene.truth)):
        return {}
    fit = default(scene, count)
    low, high = fit.interval()[linear_sum_assignment(apart(scene.truth, fit.directions))[1]].T
    return {
        "told": loss(fit.directions, scene),
        "music told": loss(music(scene, count), scene),
        "likelihood told": loss(likelihood(scene, count), scene),
        "covered": np.mean((scene.truth - low) % 360 <= high - low),
        "width": np.median(high - low) / scene.layout.beam,
    }


def summary(scores: list[Score]) -> Score:
    """Return the mean of each score, and the loss over that of the better classical estimator."""
    names = {name for score in scores for name in score}
    columns = {name: [score[name] for score in scores if name in score] for name in names}
    means = {name: np.mean(values) for name, values in columns.items()}
    for name in names & {"loss", "told"}:
        best = min(means[f"music {name}"], means[f"likelihood {name}"])
        means[f"{name} ratio"] = means[name] / best
    return means | {"width": np.median(columns.get("width", np.nan)), "scenes": len(scores)}


def random(options: argparse.Namespace) -> None:
    scenes = [random_scene(options.first + index) for index in range(options.draws)]
    scores = [counted(scene) | told(scene) for scene in scenes]
    groups = {
        tag: [score for scene, score in zip(scenes, scores, strict=True) if tag in scene.tags]
        for tag in ROWS
    }
    rows = {tag: summary(group) for tag, group in groups.items() if group}
    columns = ["loss ratio", "right", "claimed", "misled", "warned", "told ratio", "covered"]
    columns += ["width"]
    print(f"{'':<20}{'scenes':>7}" + "".join(f"{name:>12}" for name in columns))
    for tag, row in rows.items():
        figures = "".join(f"{row.get(name, np.nan):>12.3f}" for name in columns)
        print(f"{tag:<20}{row['scenes']:>7}{figures}")

    every, close, line = rows["all"], rows["close"], rows["line"]
    report("loss ratio", every["loss ratio"], high=0.52)
    report("loss ratio, close", close["loss ratio"], high=0.72)
    report("loss ratio, count given", every["told ratio"], high=0.73)
    report("misled", every["misled"], high=0.025)
    report("misled, close", close["misled"], high=0.07)
    report("warned", every["warned"], high=0.15)
    report("coverage", every["covered"], low=0.92)
    report("coverage, lowest row", min(row["covered"] for row in rows.values()), low=0.85)
    report("median width (beams)", every["width"], high=0.2)
    report("claimed − right", every["claimed"] - every["right"], -0.06, 0.06)
    own, rival = line["seconds"], line["likelihood seconds"]
    note = f"{1e3 * own:.0f} ms / {1e3 * rival:.0f} ms"
    report("lines: mean time / that of maximum likelihood", own / rival, high=0.75, note=note)
    if options.plot:
        plot_claims(scores, options.plot)


def plot_claims(scores: list[Score], path: str) -> None:
    from matplotlib.figure import Figure
    from scipy.stats import binomtest

    claimed, right = (np.array([score[name] for score in scores]) for name in ("claimed", "right"))
    figure = Figure(figsize=(5, 4.6), layout="constrained")
    axes = figure.subplots()
    axes.axline((0, 0), slope=1, color="0.6", linestyle="--", label="as often as claimed")
    bins = np.digitize(claimed, [0.5, 0.65, 0.8, 0.9, 0.97])
    for index in np.unique(bins):
        some = bins == index
        point = claimed[some].mean(), right[some].mean()
        ends = binomtest(right[some].sum(), some.sum()).proportion_ci(method="wilson")
        label = None if index else "measured, with a 95% interval"
        axes.errorbar(*point, np.abs(np.array(ends) - point[1])[:, None], fmt="oC0", label=label)
        axes.annotate(some.sum(), point, (6, -10), textcoords="offset points", size=8)
    axes.set(xlim=(0.2, 1.05), ylim=(0.2, 1.05), title="The count, with the scenes in each bin")
    axes.set(xlabel="probability claimed", ylabel="share that is right")
    axes.legend(loc="upper left")
    figure.savefig(path, dpi=110)


def pairs(options: argparse.Namespace) -> None:
    """Scenes at the edge of what can be counted or located."""
    seeds = range(options.first, options.first + options.draws // 3)
    for make in (close_pair, weak_channel):
        right = [len(default(s, None).directions) == len(s.truth) for s in map(make, seeds)]
        report(f"{make.__name__}: counted right", np.mean(right), low=0.9)
    for db in (-10, -14):
        row, name = summary([told(faint_pair(seed, db)) for seed in seeds]), f"faint pair, {db} dB"
        ratio = row["told"] / row["likelihood told"]
        report(f"{name}: loss / that of maximum likelihood", ratio, high=1.05)
        report(f"{name}: coverage", row["covered"], low=0.88)


def rooms(options: argparse.Namespace) -> None:
    """Talkers in random rooms. The peers are told the count, and the default is not."""
    from arena_rooms import RATE, peer_answers, random_room

    groups: dict[str, list[Score]] = {}
    for seed in range(options.first, options.first + options.draws // 3):
        room = random_room(seed)
        fit = bd.estimate(room.x, bd.Array.in_metres(room.positions), sample_rate=RATE)
        answers = peer_answers(room) | {"loss": fit.directions}
        score = {name: gospa(found, room.truth, 5) for name, found in answers.items()}
        score |= {"right": len(fit.directions) == len(room.truth), "warned": bool(fit.warnings)}
        score["misled"] = misleads(fit, room.truth)
        true, own = linear_sum_assignment(apart(room.truth, fit.directions))
        low, high = fit.interval()[own].T
        for tag in room.tags:
            groups.setdefault(tag, []).append(
                score | {"held": (room.truth[true] - low) % 360 <= high - low}
            )
    columns, rows = ["loss", "peers", "right", "misled", "warned", "covered"], {}
    print(f"{'':<20}{'scenes':>7}" + "".join(f"{name:>12}" for name in columns))
    for tag, group in sorted(groups.items()):
        row = {name: np.mean([each[name] for each in group]) for name in score}
        row["peers"] = min(row[name] for name in answers if name != "loss")
        held = np.concatenate([each["held"] for each in group])
        rows[tag] = row | {"covered": held.mean() if held.size else np.nan}
        print(
            f"{tag:<20}{len(group):>7}" + "".join(f"{rows[tag][name]:>12.3f}" for name in columns)
        )
    report("rooms: loss / the best peer's", rows["all"]["loss"] / rows["all"]["peers"], high=0.6)
    report("rooms: misled", rows["all"]["misled"], high=0.03)
    report("rooms: coverage", rows["all"]["covered"], low=0.9)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (random, pairs, rooms)}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("parts", nargs="*", help=" or ".join(parts))
    parser.add_argument("--draws", type=int, default=600)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--plot", help="save claimed against right to this file")
    arguments = parser.parse_args()
    with threadpool_limits(1):  # Idle threads would count towards the rival's time.
        for name in arguments.parts or parts:
            parts[name](arguments)
    sys.exit(f"Missed: {'; '.join(missed)}" if missed else 0)
