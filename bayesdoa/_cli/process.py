"""How the command behaves as a process: its streams, its signals and its cache."""

import codecs
import gc
import io
import logging
import os
import shutil
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

_PLAIN = {"°": "deg", "−": "-", "–": "-", "×": "x", "±": "+/-", "≥": ">=", "≤": "<=", "θ": "theta"}
_CACHE_FAULTS = [f"Error {verb} persistent compilation cache" for verb in ("reading", "writing")]
_CACHE_ROOM = 2**26  # bytes


class Terminated(KeyboardInterrupt):
    """A signal asked the process to end. Work is tidied away as it is after Ctrl-C."""


@contextmanager
def orderly() -> Iterator[None]:
    """Print in any encoding, tidy up after a signal, and keep quiet about caches."""
    codecs.register_error("bayesdoa-plain", _plain)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="bayesdoa-plain")
    # A cache that a full disk refuses, or has cut short, costs only time.
    logging.getLogger("matplotlib.font_manager").setLevel(logging.ERROR)
    with ExitStack() as stack:
        # Importing JAX makes many objects and little garbage, so searching for some is a waste.
        stack.callback(gc.set_threshold, *gc.get_threshold())
        gc.set_threshold(50_000)
        stack.enter_context(warnings.catch_warnings())
        for message in _CACHE_FAULTS:
            warnings.filterwarnings("ignore", message)
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGTERM, getattr(signal, "SIGHUP", signal.SIGTERM)):
                if signal.getsignal(number) is signal.SIG_DFL:  # nohup ignores one on purpose.
                    stack.callback(signal.signal, number, signal.signal(number, _terminate))
        yield


def _terminate(number: int, frame: object) -> None:
    raise Terminated(number)


def _plain(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    chars = error.object[error.start : error.end]
    return "".join(_PLAIN.get(char) or ascii(char)[1:-1] for char in chars), error.end


def flush_output() -> None:
    """Flush stdout now, so that a failure is reported once, and not again at exit."""
    try:
        sys.stdout.flush()
    except OSError as error:
        with suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            raise
        raise OSError(
            f"Cannot print the result: {error.strerror}. Make room, or send it elsewhere."
        ) from error


def cache_compilations() -> None:
    """Keep JAX's compiled code between runs, unless the user has set up its cache already."""
    # Workers inherit the environment, but not this process's filters.
    filters = [f"ignore:{message}" for message in _CACHE_FAULTS]
    filters += filter(None, os.environ.get("PYTHONWARNINGS", "").split(","))
    os.environ["PYTHONWARNINGS"] = ",".join(dict.fromkeys(filters))
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "bayesdoa"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return  # With no home to write in, each run compiles afresh.
        # JAX never replaces an entry that a full disk has cut short.
        if not os.access(folder, os.W_OK) or shutil.disk_usage(folder).free < _CACHE_ROOM:
            return
        # JAX reads these when it is imported, in this process and in any worker.
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
