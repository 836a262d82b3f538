"""Options and output that several subcommands share."""

import argparse
import json
import os
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from bayesdoa._methods import METHODS


def add_inference_arguments(parser: argparse.ArgumentParser, *, method: bool = True) -> None:
    """Add the options that `inference_options` hands to `estimate`."""
    group = parser.add_argument_group("inference")
    group.add_argument("--sources", type=int, metavar="K", help="how many (default: estimated)")
    if method:
        add_method_argument(group.add_argument)
    group.add_argument(
        "--sector",
        type=float,
        nargs=2,
        metavar=("LO", "HI"),
        help="the angles to search, in degrees (default: all without aliasing)",
    )
    group.add_argument(
        "--model", metavar="FILE.py", help="a model file, which is run as Python; or grid, source"
    )
    group.add_argument("--calibration", metavar="FILE.json", help="from `bayesdoa calibrate`")
    group.add_argument("--seed", type=int, default=0, help="for svi and nuts (default: 0)")


def add_method_argument(add: Callable[..., object]) -> None:
    """Add ``--method``, with the ``add_argument`` of a parser or a group."""
    listed = f"one of {', '.join(METHODS)} (default: refined)"
    add("--method", choices=METHODS, default="refined", metavar="M", help=listed)


def add_cluster_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options that say where a sweep runs."""
    add = parser.add_argument_group("where to run").add_argument
    add("--workers", type=int, metavar="N", help="local processes (default: one for each core)")
    add("--scheduler", metavar="ADDRESS", help="a dask.distributed cluster, as tcp://HOST:PORT")


def inference_options(args: argparse.Namespace) -> dict[str, Any]:
    """Return the parsed inference options as keyword arguments."""
    names = ("sources", "method", "sector", "model", "calibration", "seed")
    return {name: getattr(args, name) for name in names if name in args}


def check_plot(path: str | None) -> None:
    """Refuse a ``--plot`` path that cannot be written, before the work starts."""
    if path is not None:
        from bayesdoa._plots import check_figure_path

        check_figure_path(path)


def save_plot(path: str | None, draw: Callable[[Any], Any]) -> None:
    """Call ``draw`` on new axes and save them, if ``--plot`` was given."""
    if path is not None:
        from bayesdoa._plots import offscreen_axes, save_figure

        save_figure(draw(offscreen_axes()), path)


def print_json(content: dict[str, Any]) -> None:
    """Print one strict JSON object on one line."""
    print(json.dumps(content, allow_nan=False), flush=True)


def print_warnings(warnings: Iterable[str]) -> None:
    """Print warnings to stderr."""
    for text in warnings:
        print(f"warning: {text}", file=sys.stderr)


def cache_compilations() -> None:
    """Keep JAX's compiled code between runs, unless the user has set up its cache already."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "bayesdoa"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return  # With no home to write in, each run compiles afresh.
        if not os.access(folder, os.W_OK):
            return
        # JAX reads these when it is imported, in this process and in any worker.
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
