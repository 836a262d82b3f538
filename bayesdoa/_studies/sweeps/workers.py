"""Where trials run: in this process, on the local cores, or on a Dask cluster."""

from __future__ import annotations

import logging
import pickle
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, wait
from contextlib import ExitStack, suppress
from functools import lru_cache
from typing import Any

import cloudpickle

from bayesdoa._studies.sweeps.plan import Plan
from bayesdoa._studies.sweeps.trials import Trial, run_trials
from bayesdoa._util.errors import InputError

Task = tuple[int, list[int]]  # a point, and the numbers of some of its trials
Results = Generator[list[Trial], None, None]

_TASKS_PER_WORKER = 4  # that are sent ahead
_MOST_DEATHS = 3  # in a row, with no task finished in between
_SECONDS_WITHOUT_WORKERS = 60.0


def on_this_machine(plan: Plan, tasks: list[Task], workers: int | None) -> Results:
    """Yield each task's trials as they finish. The work of a worker that dies is done again."""
    import loky

    workers = min(workers or loky.cpu_count(), len(tasks))
    if workers <= 1:
        yield from (run_trials(plan, *task) for task in tasks)
        return
    packed, waiting, deaths = _pack(plan), deque(tasks), 0
    while waiting:
        # Idle workers leave by themselves, so none outlives a sweep that was killed.
        pool = loky.ProcessPoolExecutor(workers, timeout=20, env={"OPENBLAS_NUM_THREADS": "1"})
        running: dict[Any, Task] = {}
        try:
            while waiting or running:
                while waiting and len(running) < _TASKS_PER_WORKER * workers:
                    future = pool.submit(_run_packed, packed, *waiting[0])
                    running[future] = waiting.popleft()
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    yield future.result()
                    del running[future]
                    deaths = 0
        except BrokenExecutor as error:
            # At the back of the queue, a task that kills its worker cannot hold up the others.
            waiting.extend(running.values())
            if (deaths := deaths + 1) == _MOST_DEATHS:
                raise _workers_keep_dying() from error
        finally:
            pool.shutdown(kill_workers=bool(running))


def on_a_cluster(
    plan: Plan, tasks: list[Task], scheduler: Any, warn: Callable[[str], None]
) -> Results:
    """Yield each task's trials as they finish on a Dask cluster."""
    try:
        import dask
        import distributed
    except ImportError:
        raise InputError('A scheduler needs Dask. In the checkout: pip install ".[dask]"') from None
    with ExitStack() as stack:
        client = scheduler
        if not isinstance(scheduler, distributed.Client):
            # Dask logs a traceback when it loses a connection. One message is enough.
            for log in map(logging.getLogger, ("distributed", "distributed.client")):
                stack.callback(log.setLevel, log.level)
                log.setLevel(logging.CRITICAL)
            stack.enter_context(dask.config.set({"distributed.comm.timeouts.connect": "10s"}))
            try:
                client = distributed.Client(scheduler, timeout=10, set_as_default=False)
            except (OSError, ValueError, TypeError) as error:
                raise InputError(
                    f"Cannot reach a Dask scheduler at {scheduler}: {error}. Start one with "
                    "`dask scheduler`, and give the address that it prints."
                ) from None
            stack.enter_context(client)
        try:
            yield from _from_client(client, _pack(plan), deque(tasks), warn)
        except distributed.KilledWorker as error:
            raise _workers_keep_dying() from error
        except Exception as error:
            if client.status == "running" and not isinstance(error, CancelledError | OSError):
                raise
            raise InputError(
                "The Dask scheduler was lost before the sweep was done. Start it again."
            ) from error


def _from_client(
    client: Any, packed: bytes, waiting: deque[Task], warn: Callable[[str], None]
) -> Results:
    import distributed

    running: set[Any] = set()
    idle_since = None
    try:
        while waiting or running:
            if threads := sum(client.nthreads().values()):
                idle_since = None
            elif idle_since is None:
                idle_since = time.monotonic()
                warn(
                    f"The Dask scheduler has no workers. Waiting {_SECONDS_WITHOUT_WORKERS:g} s "
                    f"for one: dask worker {client.scheduler.address}"
                )
            elif time.monotonic() > idle_since + _SECONDS_WITHOUT_WORKERS:
                raise InputError(
                    "No worker joined the Dask scheduler. Start one, or leave the scheduler out."
                )
            while waiting and len(running) < _TASKS_PER_WORKER * max(threads, 1):
                running.add(client.submit(_run_packed, packed, *waiting.popleft(), pure=False))
            finished: Iterable[Any] = ()
            with suppress(TimeoutError), client.as_current():
                finished = distributed.wait(list(running), 1, FIRST_COMPLETED).done
            for future in finished:
                running.remove(future)
                yield future.result()
    finally:
        if client.status == "running":
            with suppress(OSError):
                client.cancel(list(running))


def _workers_keep_dying() -> InputError:
    return InputError(
        "The sweep's workers keep dying. If they run out of memory, use fewer workers or a "
        "smaller scene. To see whether a method crashes, run with one local worker."
    )


def _pack(plan: Plan) -> bytes:
    try:
        return cloudpickle.dumps(plan)
    except (pickle.PicklingError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"A function of the sweep holds something that cannot be sent to a worker: {error}. "
            "Make it inside the function, or run with one local worker."
        ) from None


@lru_cache(maxsize=1)
def _unpack(packed: bytes) -> Plan:
    # A worker keeps its plan, since new copies of the same priors would each be compiled afresh.
    try:
        return pickle.loads(packed)
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"A worker cannot load the sweep's functions: {error}. Give every worker the same "
            "modules, and the same release of bayesdoa."
        ) from None


def _run_packed(packed: bytes, point: int, numbers: list[int]) -> list[Trial]:
    return run_trials(_unpack(packed), point, numbers)
