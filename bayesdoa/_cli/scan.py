"""``bayesdoa scan``."""

import argparse
import csv
import sys
from dataclasses import replace

from bayesdoa._cli import common, reading
from bayesdoa._util.text import csv_text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", nargs="+", help="the recording: one file, or one for each channel")
    reading.add_arguments(parser)
    common.add_inference_arguments(parser, finds_bands=True)
    output = parser.add_argument_group("output")
    common.add_compass_arguments(output.add_argument)
    form = output.add_mutually_exclusive_group()
    form.add_argument("--json", action="store_true", help="print JSON, not a table")
    form.add_argument("--csv", action="store_true", help="print CSV, not a table")
    output.add_argument("--plot", metavar="OUT.png", help="draw the spectrogram and the bearings")


def run(args: argparse.Namespace) -> None:
    from bayesdoa._results.compass import BEARING_COLUMNS
    from bayesdoa._scan.result import COLUMNS
    from bayesdoa._scan.scan import scan

    common.check_outputs(args, "plot")
    compass = common.compass_of(args)
    signals = scan(reading.load(args, args.file), **common.inference_options(args))
    signals = replace(signals, _compass=compass)
    with common.then(lambda: common.save_plot(args.plot, signals.plot)):
        if args.json:
            common.print_json(signals.to_dict())
        elif args.csv:
            columns = COLUMNS + (BEARING_COLUMNS if compass else ())
            table = csv.DictWriter(sys.stdout, columns, lineterminator="\n")
            table.writeheader()
            for signal in signals:
                warnings = csv_text(" ".join(signal.fit.warnings))
                table.writerow(signal._row(compass) | {"warnings": warnings})
        else:
            print(signals._table())
        common.print_warnings(signals._warnings())
