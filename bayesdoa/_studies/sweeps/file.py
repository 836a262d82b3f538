"""A sweep's file: saved as the sweep goes, and resumed only by the same sweep."""

from __future__ import annotations

import json
from collections.abc import Callable
from pathlib import Path

import xarray as xr

from bayesdoa._studies.sweeps.fingerprint import UNSTORED, Fingerprint, fingerprint
from bayesdoa._studies.sweeps.plan import Plan
from bayesdoa._studies.sweeps.table import FORMAT, FORMAT_VERSION, empty_table
from bayesdoa._util.errors import InputError
from bayesdoa._util.files import PathLike
from bayesdoa._util.netcdf import write_netcdf
from bayesdoa._util.text import printable


class SweepFile:
    """Where a plan's table is kept, if anywhere, and the fingerprint that it is kept under."""

    def __init__(self, plan: Plan, path: PathLike | None) -> None:
        self._plan, self._path = plan, path
        self._settings, self._reads = fingerprint(plan)

    def open(self, warn: Callable[[str], None]) -> xr.Dataset:
        """Return the saved table if there is one, or else an empty one."""
        if (path := self._path) is None or not Path(path).exists():
            return empty_table(self._plan)
        try:
            table = xr.load_dataset(path, engine="h5netcdf")
            if table.attrs["format"] != FORMAT:
                raise ValueError
            if (version := table.attrs["format_version"]) <= FORMAT_VERSION:
                settings = json.loads(table.attrs["settings"])
                reads = json.loads(table.attrs["reads"]) if version > 1 else self._reads
        except (OSError, ValueError, KeyError, RuntimeError):
            raise InputError(
                f"{path} exists and is not a sweep. Remove it, or choose another name."
            ) from None
        if version > FORMAT_VERSION:
            raise InputError(f"{path} was written by a later release. Upgrade bayesdoa.")
        changes = [_change(fingerprint(self._plan, each), settings, reads) for each in UNSTORED]
        if all(changes):
            raise InputError(
                f"{path} was made with other settings: {printable(str(changes[0]))}. Use the same "
                "settings to resume it, or choose another file."
            )
        if version == 1 and reads:
            warn(
                f"{path} is of version 1, which does not record the constants and helpers that "
                "your functions read. If you have changed any, remove the file and run again."
            )
        self._reads = reads
        table.attrs["format_version"] = FORMAT_VERSION
        return table.assign(exception=table["exception"].astype(object))

    def stamped(self, table: xr.Dataset) -> xr.Dataset:
        """Return the table with the fingerprint among its attributes."""
        now = fingerprint(self._plan).reads
        # What the sweep itself changes, such as a cache, is a function's state and not a setting.
        reads = {name: text for name, text in self._reads.items() if now.get(name) == text}
        return table.assign_attrs(settings=json.dumps(self._settings), reads=json.dumps(reads))

    def try_to_save(self, table: xr.Dataset) -> bool:
        """Save unfinished work, and tell whether that was possible. A sweep goes on without."""
        if self._path is None:
            return False
        try:
            write_netcdf(self.stamped(table), self._path)
        except (OSError, InputError, MemoryError):
            return False
        return True


def _change(now: Fingerprint, settings: dict[str, object], reads: dict[str, str]) -> str | None:
    """Say how a stored fingerprint differs, if it does."""
    for name, value in now.settings.items():
        if json.dumps(saved := settings.get(name, {})) != json.dumps(value):
            return "its model differs" if name == "model" else f"its {name} is {saved}"
    for name, saved in reads.items():
        if (text := now.reads.get(name, saved)) != saved:
            legible = not any(mark in saved + text for mark in "#:")
            return f"{name} was {saved}, and is now {text}" if legible else f"{name} has changed"
    return None
