"""Options and output that several subcommands share."""

import argparse
import json
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from bayesdoa._cli.process import flush_output
from bayesdoa._estimate.methods import METHODS
from bayesdoa._util.errors import InputError
from bayesdoa._util.files import check_writable
from bayesdoa._util.text import printable

if TYPE_CHECKING:
    from bayesdoa._model.choice import Model
    from bayesdoa._results.compass import Compass

DIPOLES_HELP = (
    "a full-wave array: n20_d050, n12_d030, n8_d050, n8_d035, n5_d040, ring5_d033, ring5_d045, "
    "ring8_d040, nested6_d040 or scatter7"
)
_INPUTS = ("model", "positions", "positions_metres", "response")


def add_inference_arguments(
    parser: argparse.ArgumentParser, *, method: bool = True, finds_bands: bool = False
) -> None:
    """Add the options that `inference_options` hands to `estimate`."""
    group = parser.add_argument_group("inference")
    if not finds_bands:
        group.add_argument("--sources", type=int, metavar="K", help="how many (default: estimated)")
        add_band_argument(group.add_argument)
        add_dc_argument(group.add_argument)
    if method:
        add_method_argument(group.add_argument)
    group.add_argument(
        "--sector",
        type=float,
        nargs=2,
        metavar=("LO", "HI"),
        help="the azimuths to search, in degrees (default: all without aliasing)",
    )
    add_elevation_argument(group.add_argument)
    group.add_argument(
        "--model", metavar="FILE.py", help="a model file, which is run as Python; or grid, source"
    )
    group.add_argument(
        "--environment",
        choices=("ideal", "field"),
        help="ideal is a simulation or an anechoic chamber (default: the data decides)",
    )
    group.add_argument("--calibration", metavar="FILE.json", help="from `bayesdoa calibrate`")
    group.add_argument("--seed", type=int, default=0, help="for svi and nuts (default: 0)")


def add_method_argument(add: Callable[..., object]) -> None:
    """Add ``--method``, with the ``add_argument`` of a parser or a group."""
    listed = f"one of {', '.join(METHODS)} (default: refined)"
    add("--method", choices=METHODS, default="refined", metavar="M", help=listed)


def add_elevation_argument(add: Callable[..., object]) -> None:
    """Add ``--elevation``, with the ``add_argument`` of a parser or a group."""
    meaning = "LO HI to estimate it, or one number if it is known (default: 0 for a flat array)"
    add("--elevation", type=float, nargs="+", metavar="DEG", help=meaning)


def add_band_argument(add: Callable[..., object]) -> None:
    """Add ``--band``, with the ``add_argument`` of a parser or a group."""
    meaning = "the frequencies to use: Hz from the centre, or for audio plain Hz"
    add("--band", type=float, nargs=2, metavar=("LO", "HI"), help=meaning)


def add_dc_argument(add: Callable[..., object]) -> None:
    """Add ``--dc``, with the ``add_argument`` of a parser or a group."""
    meaning = "a constant in the samples is a signal (keep) or an offset (remove); default: auto"
    add("--dc", choices=("auto", "keep", "remove"), default="auto", help=meaning)


def add_compass_arguments(add: Callable[..., object]) -> None:
    """Add ``--heading`` and ``--anticlockwise``, which `compass_of` reads."""
    meaning = "the compass bearing of direction 0; the output then has bearings too"
    add("--heading", type=float, metavar="DEG", help=meaning)
    meaning = "directions grow anticlockwise, seen from above (default: clockwise, as bearings do)"
    add("--anticlockwise", action="store_true", help=meaning)


def compass_of(args: argparse.Namespace) -> "Compass | None":
    from bayesdoa._results.compass import Compass

    return Compass.of(args.heading, not args.anticlockwise)


def as_keywords(compass: "Compass | None") -> dict[str, Any]:
    """Return the ``heading`` and ``clockwise`` of a plot."""
    return {} if compass is None else compass._asdict()


def add_simulated_array_arguments(add: Callable[..., object]) -> None:
    """Add the options that choose the array of a simulated scene."""
    add("--sensors", type=int, metavar="N", help="default: 20")
    add("--spacing", type=float, metavar="D", help="in wavelengths (default: 0.5)")
    add("--ring", action="store_true", help="the sensors are on a ring, not a line")
    add("--positions", metavar="FILE", help="instead, a table of x, y and z, in wavelengths")


def simulated_array(args: argparse.Namespace) -> dict[str, Any]:
    """Return what ``--ring`` and ``--positions`` change in a simulated scene."""
    from bayesdoa._arrays.base import Array
    from bayesdoa._io.tables.positions import read_positions

    changes: dict[str, Any] = {"ring": True} if args.ring else {}
    if args.positions is not None:
        positions, warnings = read_positions(args.positions, in_metres=False)
        changes["array"] = Array(positions)
        print_warnings(warnings)
    return changes


def add_cluster_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options that say where a sweep runs."""
    add = parser.add_argument_group("where to run").add_argument
    add("--workers", type=int, metavar="N", help="local processes (default: one for each core)")
    add("--scheduler", metavar="ADDRESS", help="a dask.distributed cluster, as tcp://HOST:PORT")


def inference_options(args: argparse.Namespace) -> dict[str, Any]:
    """Return the parsed inference options as keyword arguments."""
    names = (
        "sources",
        "method",
        "sector",
        "model",
        "calibration",
        "seed",
        "dc",
        "elevation",
        "band",
    )
    options = {name: getattr(args, name) for name in names if name in args}
    if args.environment is not None:
        options["model"] = _in_environment(args)
    return options


def _in_environment(args: argparse.Namespace) -> "Model":
    """Return the model of ``--model``, if any, with the environment of ``--environment``."""
    from bayesdoa._estimate.posing import resolve_method
    from bayesdoa._inference.problem import SourceMethod
    from bayesdoa._model.choice import Model, resolve_model

    model = Model() if args.model is None else resolve_model(args.model)
    is_served = isinstance(resolve_method(getattr(args, "method", "refined")), SourceMethod)
    if not is_served or model.form not in (None, "source"):
        raise InputError(
            "--environment sets priors of the built-in source model, which this method or model "
            "does not use. Leave it out, or use --method refined with that model."
        )
    if model.priors.environment not in (None, args.environment):
        raise InputError(f"{args.model} sets the environment too. Leave one of the two out.")
    return replace(model, priors=replace(model.priors, environment=args.environment))


def check_outputs(args: argparse.Namespace, *options: str) -> None:
    """Refuse outputs that cannot be written, or that would replace an input or each other."""
    inputs = [*getattr(args, "file", ()), *(getattr(args, name, None) for name in _INPUTS)]
    if "output" not in options:  # `calibrate` may extend a calibration in place.
        inputs.append(getattr(args, "calibration", None))
    taken = {os.path.realpath(path): "an input" for path in inputs if path is not None}
    for option in options:
        if (path := getattr(args, option)) is not None:
            (check_plot if option == "plot" else check_writable)(path)
            if (real := os.path.realpath(path)) in taken:
                raise InputError(f"--{option} {path} would replace {taken[real]}. Rename it.")
            taken[real] = f"the file of --{option}"


@contextmanager
def then(*writers: Callable[[], object]) -> Iterator[None]:
    """Print within this, and write the files after. No failure of one stops the others."""
    with ExitStack() as stack:
        for write in reversed(writers):
            stack.callback(write)
        stack.callback(flush_output)
        yield


def check_plot(path: str | None) -> None:
    """Refuse a ``--plot`` path that cannot be written, before the work starts."""
    if path is not None:
        from bayesdoa._results.plots import check_figure_path

        check_figure_path(path)


def save_plot(path: str | None, draw: Callable[[Any], Any]) -> None:
    """Save the figure that ``draw`` makes when it is given no axes, if ``--plot`` was given."""
    if path is not None:
        from bayesdoa._results.plots import save_drawing

        save_drawing(path, draw)


def print_json(content: dict[str, Any]) -> None:
    """Print one strict JSON object on one line."""
    print(json.dumps(content, allow_nan=False) + "\n", end="", flush=True)


def print_warnings(warnings: Iterable[str]) -> None:
    """Print warnings to stderr."""
    for text in warnings:
        print(f"warning: {printable(text)}", file=sys.stderr)
