"""``bayesdoa estimate``."""

import argparse
from functools import partial

from bayesdoa._cli import common, reading


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", nargs="+", help="the recording: one file, one for each channel, or - for a pipe"
    )
    reading.add_arguments(parser)
    common.add_inference_arguments(parser)
    output = parser.add_argument_group("output")
    common.add_compass_arguments(output.add_argument)
    output.add_argument("--json", action="store_true", help="print JSON, not a table")
    output.add_argument("--plot", metavar="OUT.png", help="draw the spectrum")
    output.add_argument("--save", metavar="OUT.nc", help="save the whole result as netCDF")


def run(args: argparse.Namespace) -> None:
    from bayesdoa._estimate.estimate import estimate

    common.check_outputs(args, "plot", "save")
    compass = common.compass_of(args)
    fit = estimate(reading.load(args, args.file), **common.inference_options(args))
    with common.then(
        lambda: None if args.save is None else fit.save(args.save),
        lambda: common.save_plot(args.plot, partial(fit.plot, **common.as_keywords(compass))),
    ):
        if args.json:
            common.print_json(fit.to_dict() | (compass.keys(fit) if compass else {}))
        else:
            print(fit._table(compass=compass))
        common.print_warnings(fit.warnings)
