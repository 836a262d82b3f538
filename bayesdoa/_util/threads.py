"""One BLAS thread for work on small matrices.

A BLAS pool spins after each call, and takes the cores from XLA and from the next small call. With
the pools left alone, `refined` takes twice as long on two cores.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from threading import Lock

from threadpoolctl import ThreadpoolController

# The limit holds for the whole process, so the first caller sets it and the last lifts it.
_lock, _limit, _callers = Lock(), ExitStack(), 0


@cache
def _pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (loads the BLAS that JAX calls, so that it is found)

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread, and put back the user's setting afterwards."""
    global _callers
    with _lock:
        if not _callers:
            _limit.enter_context(_pools().limit(limits=1))
        _callers += 1
    try:
        yield
    finally:
        with _lock:
            _callers -= 1
            if not _callers:
                _limit.close()
