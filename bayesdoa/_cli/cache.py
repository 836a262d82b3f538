"""The command's cache of compiled code. JAX reads and writes it, and this keeps it in order."""

import os
import re
import shutil
import stat
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

_VARIABLE = "JAX_COMPILATION_CACHE_DIR"
_FAULTS = [f"Error {verb} persistent compilation cache" for verb in ("reading", "writing")]
_MOST_BYTES = 2**28
_LEAST_ROOM = 2**26  # bytes


@contextmanager
def compilations_cached() -> Iterator[None]:
    """Keep JAX's compiled code between runs. A fault of the cache costs only time."""
    # Workers inherit the environment, but not this process's filters.
    filters = [f"ignore:{message}" for message in _FAULTS]
    filters += filter(None, os.environ.get("PYTHONWARNINGS", "").split(","))
    os.environ["PYTHONWARNINGS"] = ",".join(dict.fromkeys(filters))
    # JAX reads these when it is imported, in this process and in any worker.
    if _VARIABLE not in os.environ and (folder := own_folder()) is not None:
        trim(folder, _MOST_BYTES)
        if shutil.disk_usage(folder).free >= _LEAST_ROOM:
            os.environ[_VARIABLE] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    with warnings.catch_warnings():
        show = warnings.showwarning

        def mend(message: Warning | str, *where: Any, **named: Any) -> None:
            if str(message).startswith(_FAULTS[0]):
                _discard(str(message))
            else:
                show(message, *where, **named)

        warnings.showwarning = mend
        warnings.filterwarnings("always", _FAULTS[0])
        warnings.filterwarnings("ignore", _FAULTS[1])
        yield


def own_folder() -> Path | None:
    """Return our folder, if no one else can write to it. What it holds is run as code."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "bayesdoa"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status, around = folder.stat(), folder.parent.stat().st_mode
    except (OSError, RuntimeError):
        return None  # With no home to write in, each run compiles afresh.
    if hasattr(os, "geteuid"):
        is_shared = status.st_uid != os.geteuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
        could_be_swapped = around & stat.S_IWOTH and not around & stat.S_ISVTX
        if is_shared or could_be_swapped:
            return None
    return folder if os.access(folder, os.W_OK) else None


def trim(folder: Path, most_bytes: int) -> None:
    """Remove the files that were used longest ago, until the rest fit."""
    files = []
    for root, _, names in os.walk(folder):
        for name in names:
            with suppress(OSError):  # Another run may be trimming too.
                status = (path := Path(root, name)).lstat()
                files.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    total = 0
    for _, size, path in sorted(files, reverse=True):
        if (total := total + size) > most_bytes:
            with suppress(OSError):
                path.unlink()


def _discard(complaint: str) -> None:
    """JAX never replaces an entry that it cannot read. With that gone, it writes a new one."""
    named = re.search(r"entry for '([\w.<>-]+)'", complaint)
    if named is not None and _VARIABLE in os.environ:
        for path in Path(os.environ[_VARIABLE]).glob(f"{named[1]}-*-cache"):
            with suppress(OSError):
                path.unlink()
