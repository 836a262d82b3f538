"""The options that say how to read a recording."""

from __future__ import annotations

import argparse
import atexit
import shutil
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bayesdoa._util.errors import InputError

if TYPE_CHECKING:
    from bayesdoa._data.recording import Recording
    from bayesdoa._io.options import Options
    from bayesdoa._util.files import PathLike


def add_arguments(parser: argparse.ArgumentParser, *, frames: bool = False) -> None:
    """Add a flag for each keyword of `bayesdoa.load`. ``frames`` is for commands that use them."""
    add = parser.add_argument_group("geometry (where the file does not give it)").add_argument
    add("--spacing", type=float, metavar="D", help="between the sensors in use, in wavelengths")
    add("--spacing-metres", type=float, metavar="M", help="the same in metres, with a frequency")
    add("--ring", action="store_true", help="the spacing is between neighbours on a ring")
    add("--positions", metavar="FILE", help="a table with x, y and perhaps z, in wavelengths")
    add(
        "--positions-metres", metavar="FILE", help="the same in metres; or Acoular's or ODAS's file"
    )
    add("--response", metavar="FILE", help="a measured table, with a row for each angle; or .npz")
    add("--mirror", action="store_true", help="reflect the array, so that azimuths change sign")
    add(
        "--speed",
        type=float,
        metavar="M/S",
        help="of the wave, with metres (default: light's; for audio, 343)",
    )
    add("--frequency", type=float, metavar="HZ", help="of the signal, as in 433.92e6")
    add("--sensors", type=int, metavar="N", help="how many channels the file has")

    add = parser.add_argument_group("selection").add_argument
    add(
        "--channels", metavar="LIST", help="those to use, in their order in the array: 0-3 or 2,0,1"
    )
    add("--flip", action="store_true", help="swap I and Q: mirrors a line, turns a ring by 180°")
    add("--start", type=int, metavar="SAMPLE", help="the first sample to use, counted from 0")
    add("--stop", type=int, metavar="SAMPLE", help="the sample to stop before")

    add = parser.add_argument_group("layout (where the file leaves it open)").add_argument
    add("--variable", metavar="NAME", help="the array to read from .npz, .mat or HDF5")
    add("--sensor-axis", type=int, metavar="AXIS", help="0 for rows, 1 for columns, 2, ...")
    add("--frequency-axis", type=int, metavar="AXIS", help="the axis that counts frequencies")
    add("--frequencies", nargs="+", metavar="HZ", help="along it: the first and last, or a file")
    parser.set_defaults(frame_axis=None)
    if frames:
        add("--frame-axis", type=int, metavar="AXIS", help="the axis that counts frames")
    add(
        "--iq",
        metavar="LAYOUT",
        help="real columns as I and Q: pairs, halves, row-pairs, row-halves",
    )
    add("--decimal", metavar="MARK", help="in text: point or comma")
    add(
        "--raw",
        metavar="TYPE",
        help="raw IQ: cf32, cf64, ci32, ci16 (sc16), ci8, cu8; real: rf32, ri32, ri16",
    )
    add("--sample-rate", type=float, metavar="HZ", help="for bands, times and real samples")
    add("--covariance", type=int, metavar="SNAPSHOTS", help="the file is a covariance of this many")


def options(args: argparse.Namespace, **defaults: Any) -> Options:
    """Return the parsed options, checked."""
    from bayesdoa._io.options import NAMES, Options

    given = {name: value for name in NAMES if (value := getattr(args, name)) is not None}
    return Options.checked(**defaults | given)


def load(args: argparse.Namespace, paths: Sequence[PathLike], **defaults: Any) -> Recording:
    """Open the files as the parsed options say."""
    from bayesdoa._io import open_recording

    checked = options(args, **defaults)
    return open_recording([_spooled()] if list(paths) == ["-"] else paths, checked)


def _spooled() -> Path:
    """Copy all of a pipe to a file, which lasts until the process ends."""
    if sys.stdin is None or sys.stdin.isatty():
        raise InputError("- reads a recording from a pipe, and there is none. Pipe it in with |.")
    folder = tempfile.mkdtemp(prefix="bayesdoa-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    with (path := Path(folder, "the pipe")).open("wb") as file:
        shutil.copyfileobj(sys.stdin.buffer, file)
    return path
