"""The ``bayesdoa`` command.

Each subcommand is a module with ``add_arguments(parser)`` and ``run(args)``. They import the
numerical code inside ``run``, so that ``--help`` answers at once.
"""

import argparse
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from bayesdoa import __version__
from bayesdoa._cli.common import cache_compilations
from bayesdoa._errors import InputError

_COMMANDS = {
    "estimate": "estimate the directions in a recording",
    "demo": "simulate a scene, and print the truth beside the estimate",
    "simulate": "write a simulated recording",
    "compare": "run EM, SVI and NUTS on one model",
    "calibrate": "learn channel gains or coupling, and save them",
    "track": "follow directions frame by frame",
    "sweep": "measure errors over a Monte Carlo sweep",
    "reproduce": "reproduce the tables and figures of Chen et al. (2018)",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status: 0, or 2 for bad input."""
    argv = sys.argv[1:] if argv is None else list(argv)
    parser = argparse.ArgumentParser(
        prog="bayesdoa",
        description="Bayesian direction finding for imperfect antenna arrays. Angles are degrees "
        "from broadside, and element n has phase exp(+j 2 pi d n sin(theta)).",
    )
    parser.add_argument("--version", action="version", version=f"bayesdoa {__version__}")
    commands = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")
    for name, summary in _COMMANDS.items():
        # Abbreviated flags would break whenever a later release adds a similar one.
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if argv[:1] == [name]:
            module = import_module(f"bayesdoa._cli.{name}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    args = parser.parse_args(argv)
    cache_compilations()
    try:
        args.run(args)
    except BrokenPipeError:
        # The reader, such as `head`, has what it wanted. Keep the flush at exit quiet too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (InputError, OSError) as error:
        print(f"bayesdoa: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("bayesdoa: interrupted", file=sys.stderr)
        return 130
    return 0
