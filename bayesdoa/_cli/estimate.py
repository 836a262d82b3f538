"""``bayesdoa estimate``."""

import argparse

from bayesdoa._cli import common, reading


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", nargs="+", help="the recording: one file, one for each channel, or - for a pipe"
    )
    reading.add_arguments(parser)
    common.add_inference_arguments(parser)
    output = parser.add_argument_group("output")
    output.add_argument("--json", action="store_true", help="print JSON, not a table")
    output.add_argument("--plot", metavar="OUT.png", help="draw the spectrum")
    output.add_argument("--save", metavar="OUT.nc", help="save the whole result as netCDF")


def run(args: argparse.Namespace) -> None:
    from bayesdoa._estimate.estimate import estimate

    common.check_outputs(args, "plot", "save")
    fit = estimate(reading.load(args, args.file), **common.inference_options(args))
    with common.then(
        lambda: None if args.save is None else fit.save(args.save),
        lambda: common.save_plot(args.plot, fit.plot),
    ):
        if args.json:
            common.print_json(fit.to_dict())
        else:
            print(fit._table())
        common.print_warnings(fit.warnings)
