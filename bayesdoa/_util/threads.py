"""One BLAS thread for work on small matrices.

A BLAS pool spins after each call, and takes the cores from XLA and from the next small call. With
the pools left alone, `refined` takes twice as long on two cores.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from threading import Lock

from threadpoolctl import LibController, ThreadpoolController

# The limit holds for the whole process, so the first caller sets it and the last lifts it.
_lock, _callers, _before = Lock(), 0, list[tuple[LibController, int]]()


@cache
def _pools() -> list[LibController]:
    import scipy.linalg  # noqa: F401  (loads the BLAS that JAX calls, so that it is found)

    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread, and put back the user's setting afterwards."""
    global _callers
    with _lock:
        if not _callers:
            _before[:] = [(pool, n) for pool in _pools() if (n := pool.num_threads or 1) > 1]
            for pool, _ in _before:
                pool.set_num_threads(1)
        _callers += 1
    try:
        yield
    finally:
        with _lock:
            _callers -= 1
            if not _callers:
                for pool, count in _before:
                    pool.set_num_threads(count)
