"""``bayesdoa estimate``."""

import argparse

from bayesdoa._cli import common, reading
from bayesdoa._files import check_writable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", nargs="+", help="the recording: one file, or one for each channel")
    reading.add_arguments(parser)
    common.add_inference_arguments(parser)
    output = parser.add_argument_group("output")
    output.add_argument("--json", action="store_true", help="print JSON, not a table")
    output.add_argument("--plot", metavar="OUT.png", help="draw the spectrum")
    output.add_argument("--save", metavar="OUT.nc", help="save the whole result as netCDF")


def run(args: argparse.Namespace) -> None:
    from bayesdoa._estimate import estimate

    common.check_plot(args.plot)
    if args.save is not None:
        check_writable(args.save)
    fit = estimate(reading.load(args, args.file), **common.inference_options(args))
    common.save_plot(args.plot, fit.plot)
    if args.save is not None:
        fit.save(args.save)
    if args.json:
        common.print_json(fit.to_dict())
    else:
        print(fit._table())
    common.print_warnings(fit.warnings)
