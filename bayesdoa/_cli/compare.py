"""``bayesdoa compare``."""

import argparse

from bayesdoa._cli import common, reading


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "The default is the grid model of Chen et al. (2018). --model source is quicker."
    )
    parser.add_argument("file", nargs="+", help="the recording: one file, or one for each channel")
    reading.add_arguments(parser)
    common.add_inference_arguments(parser, method=False)
    parser.add_argument("--smc", action="store_true", help="run smc too, for the log evidence")
    output = parser.add_argument_group("output")
    output.add_argument("--json", action="store_true", help="print JSON, not a table")
    output.add_argument("--plot", metavar="OUT.png", help="overlay the posteriors")


def run(args: argparse.Namespace) -> None:
    from bayesdoa._studies.compare import compare

    common.check_outputs(args, "plot")
    comparison = compare(
        reading.load(args, args.file), smc=args.smc, **common.inference_options(args)
    )
    with common.then(lambda: common.save_plot(args.plot, comparison.plot)):
        if args.json:
            common.print_json(comparison.to_dict())
        else:
            print(comparison._table())
        common.print_warnings(comparison._warnings())
