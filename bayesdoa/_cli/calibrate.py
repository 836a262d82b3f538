"""``bayesdoa calibrate``."""

import argparse

from bayesdoa._cli import common, reading


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", nargs="+", help="with --angle, one recording; otherwise several")
    parser.add_argument("-o", "--output", required=True, metavar="OUT.json", help="where to save")
    common.add_dc_argument(parser.add_argument)
    add = parser.add_argument_group("gains, from one source").add_argument
    add("--angle", type=float, metavar="DEG", help="its direction; 0 if it is fed by cable")
    add = parser.add_argument_group("coupling, from sources in unknown directions").add_argument
    add("--frame", type=int, metavar="SAMPLES", help="cut each recording into frames this long")
    add("--one-recording", action="store_true", help="the files are the channels of one recording")
    add("--sources", type=int, metavar="K", help="how many in each frame (default: estimated)")
    add("--sector", type=float, nargs=2, metavar=("LO", "HI"), help="where they can be, in degrees")
    add("--coupling", choices=("toeplitz", "impedance"), help="its kind (default: by evidence)")
    add("--calibration", metavar="FILE.json", help="gains that were measured already")
    reading.add_arguments(parser, frames=True)


def run(args: argparse.Namespace) -> None:
    from bayesdoa._calibrate.calibrate import calibrate

    common.check_outputs(args, "output")
    together = args.one_recording or args.angle is not None
    groups = [args.file] if together else [[path] for path in args.file]
    names = ("angle", "sources", "sector", "frame", "coupling", "calibration", "dc")
    calibration = calibrate(
        [reading.load(args, paths) for paths in groups],
        **{name: getattr(args, name) for name in names},
    )
    with common.then(lambda: calibration.save(args.output)):
        print(calibration._table())
        common.print_warnings(calibration.warnings)
