"""``bayesdoa reproduce``."""

import argparse
import sys
from pathlib import Path

from bayesdoa._cli import common
from bayesdoa._cli.sweep import warn


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", default="reproduction", metavar="FOLDER", help="default: reproduction")
    add("--quick", action="store_true", help="6 trials at a few points, not 100 at all")
    add("--seed", type=int, default=0, help="default: 0")
    common.add_cluster_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from bayesdoa._studies.reproduce import reproduce

    folder = Path(args.output)
    folder.mkdir(parents=True, exist_ok=True)
    cluster = {"workers": args.workers, "scheduler": args.scheduler}
    report, files = reproduce(folder, args.quick, args.seed, warn, **cluster)
    with common.then(*files):
        print(report, end="")
    print(f"The figures, the sweeps and this report are in {folder}.", file=sys.stderr)
