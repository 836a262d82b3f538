"""Monte Carlo sweeps: run the trials here, on the local cores, or on a Dask cluster."""

from __future__ import annotations

import time
from collections.abc import Generator, Iterable
from concurrent.futures import as_completed
from contextlib import ExitStack, closing
from typing import Any

import numpy as np
import xarray as xr
from tqdm import tqdm

from bayesdoa._errors import InputError, whole_number
from bayesdoa._estimate import shows
from bayesdoa._files import PathLike, atomic, check_writable
from bayesdoa._studies import sweep_table
from bayesdoa._studies.trials import Plan, Trial, make_plan, run_trials

Task = tuple[int, list[int]]
Results = Generator[list[Trial], None, None]

_TRIALS_PER_TASK = 4
_SECONDS_BETWEEN_SAVES = 2.0


def sweep(
    vary: str,
    values: Iterable[float],
    *,
    methods: Any = ("refined", "music"),
    trials: int = 100,
    scene: dict[str, Any] | None = None,
    seed: int = 0,
    path: PathLike | None = None,
    csv: PathLike | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Run every method on the same random draws, at each value of one quantity.

    Args:
        vary: "snr_db", "coupling_db", "snapshots", "sensors" or "separation".
        values: The values that it takes.
        methods: Names, settings, or functions ``f(y, array, *, sources, sector)`` that return
            degrees or a `Fit`. A dict gives them labels.
        trials: Draws at each value.
        scene: Changes to the paper's scene: ``sensors``, ``spacing``, or arguments of `simulate`.
        seed: With the trial's number, this fixes each draw.
        path: A netCDF file that is saved as the sweep goes, and resumed if it exists.
        csv: A file for the summaries.
        workers: Local processes. The default is one for each core; 1 runs in this process.
        scheduler: A `dask.distributed` client, or its scheduler's address.
        progress: Whether to show a bar.
    """
    plan = make_plan(vary, values, methods, trials, scene, seed)
    if workers is not None and scheduler is not None:
        raise InputError("A Dask cluster has its own workers. Give workers or a scheduler.")
    if workers is not None:
        whole_number("workers", workers, 1)
    if csv is not None:
        check_writable(csv)
    file = None if path is None else check_writable(path)
    resuming = file is not None and file.exists()
    table = sweep_table.resume(file, plan) if file and resuming else sweep_table.empty_table(plan)

    done = table["done"].values
    tasks = [
        (point, missing[at : at + _TRIALS_PER_TASK])
        for point, missing in enumerate(np.flatnonzero(~row).tolist() for row in done)
        for at in range(0, len(missing), _TRIALS_PER_TASK)
    ]
    results = _local(plan, tasks, workers) if scheduler is None else _dask(plan, tasks, scheduler)
    bar = tqdm(total=done.size, initial=int(done.sum()), unit="draw", disable=not shows(progress))
    due = 0.0
    try:
        with bar, closing(results):
            for finished in results:
                for trial in finished:
                    sweep_table.record(table, trial)
                bar.update(len(finished))
                if file is not None and (now := time.monotonic()) > due:
                    sweep_table.save(table, file)
                    # However large the file grows, saving takes at most a tenth of the time.
                    due = now + max(_SECONDS_BETWEEN_SAVES, 10 * (time.monotonic() - now))
    finally:
        if done.all():
            table = sweep_table.summarise(table)
        if file is not None and done.any():
            sweep_table.save(table, file)
    if csv is not None:
        with atomic(csv) as scratch:
            scratch.write_text(sweep_table.summary_csv(table), encoding="utf-8")
    return table


def _local(plan: Plan, tasks: list[Task], workers: int | None) -> Results:
    import loky

    workers = min(workers or loky.cpu_count(), len(tasks))
    if workers <= 1:
        yield from (run_trials(plan, *task) for task in tasks)
        return
    # Idle workers leave by themselves, so none outlives a sweep that was killed.
    pool = loky.ProcessPoolExecutor(workers, timeout=20, env={"OPENBLAS_NUM_THREADS": "1"})
    try:
        futures = [pool.submit(run_trials, plan, *task) for task in tasks]
        yield from (future.result() for future in as_completed(futures))
    except BaseException:
        pool.shutdown(kill_workers=True)
        raise
    pool.shutdown()


def _dask(plan: Plan, tasks: list[Task], scheduler: Any) -> Results:
    try:
        import distributed
    except ImportError:
        raise InputError('A scheduler needs Dask. In the checkout: pip install ".[dask]"') from None
    with ExitStack() as stack:
        client = scheduler
        if not isinstance(scheduler, distributed.Client):
            try:
                client = distributed.Client(scheduler, timeout=10, set_as_default=False)
            except (OSError, ValueError, TypeError) as error:
                raise InputError(
                    f"Cannot reach a Dask scheduler at {scheduler}: {error}. Start one with "
                    "`dask scheduler`, and give the address that it prints."
                ) from None
            stack.enter_context(client)
        futures = [client.submit(run_trials, plan, *task, pure=False) for task in tasks]
        stack.callback(client.cancel, futures)
        for future in distributed.as_completed(futures, loop=client.loop):
            yield future.result()
