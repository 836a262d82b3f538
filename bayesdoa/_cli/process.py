"""How the command behaves as a process: its streams and its signals."""

import codecs
import gc
import io
import logging
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

_PLAIN = {"°": "deg", "−": "-", "–": "-", "×": "x", "±": "+/-", "≥": ">=", "≤": "<=", "θ": "theta"}


class Terminated(KeyboardInterrupt):
    """A signal asked the process to end. Work is tidied away as it is after Ctrl-C."""


@contextmanager
def orderly() -> Iterator[None]:
    """Print in any encoding, tidy up after a signal, and keep quiet about fonts."""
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
