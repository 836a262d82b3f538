"""`sweep`: run a plan's trials, and keep what is done."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Iterable
from contextlib import closing
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from tqdm import tqdm

from bayesdoa._estimate.posing import shows
from bayesdoa._studies.sweeps.file import SweepFile
from bayesdoa._studies.sweeps.plan import Plan, make_plan, within_memory
from bayesdoa._studies.sweeps.table import exception_warnings, record, summarise, summary_csv
from bayesdoa._studies.sweeps.workers import Task, on_a_cluster, on_this_machine
from bayesdoa._util.errors import InputError, whole_number
from bayesdoa._util.files import PathLike, atomic, check_writable
from bayesdoa._util.netcdf import write_netcdf

if TYPE_CHECKING:
    from bayesdoa._studies.simulate import Scene

_TRIALS_PER_TASK = 4
_SECONDS_BETWEEN_SAVES = 2.0


def sweep(
    vary: str,
    values: Iterable[float],
    *,
    methods: Any = ("refined", "music"),
    model: Any = None,
    trials: int = 100,
    scene: dict[str, Any] | Callable[..., Scene] | None = None,
    seed: int = 0,
    path: PathLike | None = None,
    csv: PathLike | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Run every method on the same random draws, at each value of one quantity.

    A `RuntimeWarning` tells of a method that raised, and of a file that could not be written. The
    result is returned all the same.

    Args:
        vary: "snr_db", "coupling_db", "snapshots", "sensors", "separation", "spacing" or
            "correlation"; or the name of an argument of your scene, model or estimator function.
        values: The values that it takes.
        methods: Names, settings, or functions ``f(y, array, *, sources, sector)`` that return
            degrees, (degrees, 95% intervals) or a `Fit`. A dict gives them labels.
        model: A model for every Bayesian method, or a dict of models by label. To study a
            hyperparameter, give a function that takes it and returns a model.
        trials: Draws at each value.
        scene: Changes to the paper's scene: ``sensors``, ``spacing``, ``ring``, ``array``,
            ``dipoles``, or arguments of `simulate`. Or a function that takes ``seed`` and the
            quantity, and returns a `Scene`. If the scene has elevations, they are estimated too.
        seed: With the trial's number, this fixes each draw.
        path: A netCDF file that is saved as the sweep goes, and resumed if it exists.
        csv: A file for the summaries.
        workers: Local processes. The default is one for each core; 1 runs in this process.
        scheduler: A `dask.distributed` client, or its scheduler's address.
        progress: Whether to show a bar.
    """
    check_outputs(path, csv)
    plan = make_plan(vary, values, methods, model, trials, scene, seed)
    table = run_plan(plan, path, workers, scheduler, progress, _warn)
    failures = attempt_all(writers(table, path, csv))
    for text in [*exception_warnings(table), *map(str, failures)]:
        warnings.warn(text, RuntimeWarning, stacklevel=2)
    return table


def _warn(text: str) -> None:
    warnings.warn(text, RuntimeWarning, stacklevel=2)


def check_outputs(*paths: PathLike | None) -> None:
    """Refuse outputs that cannot be written, or that would overwrite one another."""
    places = [check_writable(path).resolve() for path in paths if path is not None]
    for place in places:
        if places.count(place) > 1:
            raise InputError(f"Two outputs would both be written to {place}. Give each its own.")


def writers(
    table: xr.Dataset, path: PathLike | None, csv: PathLike | None
) -> list[Callable[[], None]]:
    """Return a function for each file of a finished sweep, which writes it."""
    whole = [] if path is None else [partial(write_netcdf, table, path)]
    return [*whole, *([] if csv is None else [partial(write_text, summary_csv(table), csv)])]


def write_text(text: str, path: PathLike) -> None:
    """Write a text file whole or not at all."""
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def attempt_all(steps: Iterable[Callable[[], object]]) -> list[OSError]:
    """Take each step of output, even after one has failed, and return the failures."""
    failures = []
    for step in steps:
        try:
            step()
        except OSError as error:
            failures.append(error)
    return failures


@within_memory()
def run_plan(
    plan: Plan,
    path: PathLike | None,
    workers: int | None,
    scheduler: Any,
    progress: bool | None,
    warn: Callable[[str], None],
) -> xr.Dataset:
    """Run the trials that ``path`` does not hold yet, and return the summarised table.

    Unfinished work is saved where that is possible. The caller saves the finished table.
    """
    if workers is not None and scheduler is not None:
        raise InputError("A Dask cluster has its own workers. Give workers or a scheduler.")
    if workers is not None:
        whole_number("workers", workers, 1)
    file = SweepFile(plan, path)
    table = file.open(warn)
    tasks = _tasks(table["done"].values)
    if scheduler is None or not tasks:
        results = on_this_machine(plan, tasks, workers)
    else:
        results = on_a_cluster(plan, tasks, scheduler, warn)
    total, done = table["done"].size, int(table["done"].sum())
    bar = tqdm(total=total, initial=done, unit="draw", disable=not shows(progress))
    due, notes = 0.0, {}
    try:
        with bar, closing(results):
            for finished in results:
                for trial in finished:
                    table = record(table, trial)
                if any(outcome.exception for trial in finished for outcome in trial.outcomes):
                    notes["raised"] = "a method raised"
                if path is not None and (now := time.monotonic()) > due:
                    notes["saved"] = "" if file.try_to_save(table) else "cannot save"
                    # However large the file grows, saving takes at most a tenth of the time.
                    due = now + max(_SECONDS_BETWEEN_SAVES, 10 * (time.monotonic() - now))
                bar.set_postfix_str(", ".join(filter(None, notes.values())), refresh=False)
                bar.update(len(finished))
        return file.stamped(summarise(table))
    except BaseException as error:
        saved = table["done"].values.any() and file.try_to_save(table)
        if saved and isinstance(error, InputError):
            raise InputError(f"{error} What was done is saved in {path}.") from error.__cause__
        raise


def _tasks(done: NDArray[np.bool_]) -> list[Task]:
    return [
        (point, missing[at : at + _TRIALS_PER_TASK])
        for point, missing in enumerate(np.flatnonzero(~row).tolist() for row in done)
        for at in range(0, len(missing), _TRIALS_PER_TASK)
    ]
