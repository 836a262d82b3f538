"""Write a file whole or not at all, and run a Python file that the user names."""

import os
import runpy
import secrets
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from bayesdoa._util.errors import InputError

PathLike = str | os.PathLike[str]


def check_writable(path: PathLike) -> Path:
    """Refuse an output path that cannot be written, before any work is spent on it."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"{target} is a folder. Give the name of a file to write.")
    if target.exists() and not target.is_file():
        raise InputError(f"{target} is a pipe or a device. Give the name of a file to write.")
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {target}: create the folder {target.parent} first.")
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"Cannot write {target}: the folder is read-only. Choose another.")
    return target


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which replaces ``path`` on success."""
    target = check_writable(path)
    scratch = target.with_name(f".{target.stem}.{secrets.token_hex(4)}.tmp{target.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(target)
    except Exception as error:
        # A writer that trips while it tidies up after a failed write hides the cause.
        cause: BaseException | None = error
        while cause is not None and not isinstance(cause, OSError):
            cause = cause.__context__
        if cause is None:
            raise
        # The system's own message names the scratch file, or no file at all.
        failure = OSError(
            f"Cannot write {target}: {cause.strerror or cause}. Any earlier file is unchanged. "
            "Make room, or choose another place."
        )
        failure.errno = cause.errno
        raise failure from error
    finally:
        scratch.unlink(missing_ok=True)


def run_python(path: PathLike) -> dict[str, Any]:
    """Run a user's own Python file, and return the names that it defines."""
    try:
        return runpy.run_path(str(path))
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        where = f" at line {lines[-1]}" if lines else ""
        raise InputError(f"{path} failed{where}: {type(error).__name__}: {error}") from error
