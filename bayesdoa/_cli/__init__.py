"""The ``bayesdoa`` command.

Each subcommand is a module with ``add_arguments(parser)`` and ``run(args)``. They import the
numerical code inside ``run``, so that ``--help`` answers at once.
"""

import argparse
import atexit
import gc
import re
import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from typing import Any, NoReturn

from bayesdoa._cli import cache, process
from bayesdoa._util.errors import InputError
from bayesdoa._util.text import printable
from bayesdoa._util.version import __version__

_COMMANDS = {
    "estimate": "estimate the directions in a recording",
    "demo": "simulate a scene, and print the truth beside the estimate",
    "simulate": "write a simulated recording",
    "compare": "run EM, SVI and NUTS on one model",
    "calibrate": "learn the array's gains, coupling or whole response",
    "scan": "find every signal in a capture, with its band, time and bearing",
    "track": "follow directions frame by frame",
    "locate": "find where a source is, from the bearings of several stations",
    "sweep": "measure errors over a Monte Carlo sweep",
    "reproduce": "reproduce the tables and figures of Chen et al. (2018)",
}
_EXAMPLES = {
    "estimate": "capture.npy --spacing 0.5 --plot spectrum.png",
    "demo": "--plot demo.png",
    "simulate": "capture.npy --dipoles n8_d050 --snapshots 1000",
    "compare": "capture.npy --spacing 0.5",
    "calibrate": "beacon.npy --spacing 0.5 --angle 0 -o array.json",
    "scan": "capture.npy --spacing 0.5 --sample-rate 2.4e6 --plot scan.png",
    "track": "capture.npy --spacing 0.5 --frame 200",
    "locate": "stations.csv --plot map.png",
    "sweep": "snr 0 10 20 --methods refined music --plot snr.png",
    "reproduce": "--quick",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, example: str = "", **settings: Any) -> None:
        super().__init__(**settings)
        self._example = example and f"example: bayesdoa {example}\n\n"
        # Before Python 3.14, argparse takes a value such as -25e3 for a flag.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def format_help(self) -> str:
        return self._example + super().format_help()

    def error(self, message: str) -> NoReturn:
        super().error(printable(message))


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status: 0, or 2 for bad input."""
    if argv is None:  # The process is ours, and need not sift JAX's objects one by one as it ends.
        atexit.register(gc.freeze)
    argv = sys.argv[1:] if argv is None else list(argv)
    parser = _Parser(
        example=f"estimate {_EXAMPLES['estimate']}",
        prog="bayesdoa",
        description="Bayesian direction finding for imperfect antenna arrays. Angles are degrees: "
        "from broadside on a line, and otherwise azimuths from +x towards +y. They grow towards "
        "the higher channels.",
    )
    parser.add_argument("--version", action="version", version=f"bayesdoa {__version__}")
    commands = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")
    for name, summary in _COMMANDS.items():
        # Abbreviated flags would break whenever a later release adds a similar one.
        command = commands.add_parser(
            name,
            help=summary,
            description=summary,
            allow_abbrev=False,
            example=f"{name} {_EXAMPLES[name]}",
        )
        if argv[:1] == [name]:
            module = import_module(f"bayesdoa._cli.{name}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    with process.orderly():
        args = parser.parse_args(argv)
        with cache.compilations_cached():
            return _run(args)


def _run(args: argparse.Namespace) -> int:
    try:
        try:
            args.run(args)
        finally:
            process.flush_output()
    except BrokenPipeError:
        pass  # The reader, such as `head`, has what it wanted.
    except (InputError, OSError) as error:
        return _fail(f"error: {error}", 2)
    except MemoryError:
        return _fail("error: There is not enough memory. Ask for less, or use less data.", 2)
    except process.Terminated as stop:
        return _fail("terminated", 128 + stop.args[0])
    except KeyboardInterrupt:
        return _fail("interrupted", 130)
    return 0


def _fail(message: str, status: int) -> int:
    with suppress(OSError):  # The status must hold, even with nowhere to write.
        print(f"bayesdoa: {printable(message)}", file=sys.stderr)
    return status
