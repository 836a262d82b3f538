"""``bayesdoa calibrate``."""

from __future__ import annotations

import argparse
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bayesdoa._cli import common, reading
from bayesdoa._util.errors import InputError

if TYPE_CHECKING:
    from bayesdoa._data.recording import Recording
    from bayesdoa._results.calibration import Calibration

_OPTIONS = (
    "angle",
    "elevation",
    "sources",
    "sector",
    "frame",
    "coupling",
    "calibration",
    "dc",
    "band",
)
_TOUCHSTONE = re.compile(r"(?i)\.(s\d+p|ts)")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add: Any = parser.add_argument
    add("file", nargs="+", help="recordings, a survey's table, or a Touchstone file")
    add("-o", "--output", required=True, metavar="OUT.json", help="where to save")
    add("--plot", metavar="OUT.png", help="draw the response and the errors")
    add = parser.add_argument_group("inference").add_argument
    add("--calibration", metavar="FILE.json", help="what is known already")
    add("--coupling", choices=("toeplitz", "impedance", "none"), help="default: by evidence")
    common.add_elevation_argument(add)
    common.add_band_argument(add)
    common.add_dc_argument(add)
    add = parser.add_argument_group("sources in known directions").add_argument
    add("--angle", type=float, metavar="DEG", help="of the source in one recording")
    add("--splitter", action="store_true", help="instead, cables fed one signal to all channels")
    add(
        "--survey",
        action="store_true",
        help="the file lists rows of: file, angle, elevation; or is a table of responses",
    )
    add = parser.add_argument_group("sources in unknown directions").add_argument
    add("--gains", action="store_true", help="learn the gains too, and not only the coupling")
    add("--frame", type=int, metavar="SAMPLES", help="cut each recording into frames this long")
    add("--one-recording", action="store_true", help="the files are the channels of one recording")
    add("--sources", type=int, metavar="K", help="how many in each frame (default: estimated)")
    add("--sector", type=float, nargs=2, metavar=("LO", "HI"), help="where they can be, in degrees")
    add = parser.add_argument_group("S-parameters").add_argument
    add("--load", type=complex, metavar="OHMS", help="the receiver's (default: the file's own)")
    add("--conjugate", action="store_true", help="the receiver's I/Q is mirrored, with no --flip")
    reading.add_arguments(parser, frames=True)


def run(args: argparse.Namespace) -> None:
    common.check_outputs(args, "output", "plot")
    if _TOUCHSTONE.fullmatch(Path(args.file[0]).suffix):
        calibration = _from_touchstone(args)
    else:
        _refuse(args, ["load", "conjugate"], "recordings")
        calibration = _from_recordings(args)
    with common.then(
        lambda: calibration.save(args.output), lambda: common.save_plot(args.plot, calibration.plot)
    ):
        print(calibration._table())
        common.print_warnings(calibration.warnings)


def _from_recordings(args: argparse.Namespace) -> Calibration:
    from bayesdoa._calibrate.calibrate import calibrate
    from bayesdoa._io.tables.numpy_files import is_numpy
    from bayesdoa._io.tables.responses import read_response
    from bayesdoa._io.tables.survey import read_survey, survey_table

    options: dict[str, Any] = {name: getattr(args, name) for name in _OPTIONS}
    options["gains"] = args.gains or None
    options["splitter"] = args.splitter
    if args.elevation is not None and len(args.elevation) == 1:
        options["elevation"] = args.elevation[0]
    if not args.survey:
        together = args.one_recording or args.splitter or args.angle is not None
        groups = [args.file] if together else [[path] for path in args.file]
        return calibrate([reading.load(args, paths) for paths in groups], **options)
    _refuse(args, ["angle", "splitter", "one_recording"], "a survey")
    if len(args.file) > 1 or isinstance(options["elevation"], list):
        raise InputError("A survey is one table, which gives each recording's elevation.")
    path = Path(args.file[0])
    table = None if is_numpy(path) else survey_table(path)
    if table is None or all(map(table.is_numeric, range(table.width))):
        response, angles, warnings = read_response(path)
        common.print_warnings(warnings)
        return calibrate(
            _as_recording(args, path, response), **options | {"angle": angles.tolist()}
        )
    entries, warnings = read_survey(table)
    common.print_warnings(warnings)
    listed = [file for entry in entries for file in entry.paths]
    common.check_outputs(argparse.Namespace(**vars(args) | {"file": listed}), "output", "plot")
    options["angle"] = [entry.angle for entry in entries]
    if any(entry.elevation is not None for entry in entries):
        _refuse(args, ["elevation"], "a survey that lists elevations")
        options["elevation"] = [entry.elevation for entry in entries]
    return calibrate([reading.load(args, entry.paths) for entry in entries], **options)


def _as_recording(args: argparse.Namespace, path: Path, response: Any) -> Recording:
    """Return a table of responses as a recording with one snapshot for each angle."""
    from bayesdoa._io import recording_of
    from bayesdoa._io.arrays.stored import Table
    from bayesdoa._io.arrays.table import from_table

    if path.suffix.lower() == ".npz":  # It may state its geometry too.
        return reading.load(args, [path], variable="response", sensor_axis=0)
    options = reading.options(args, sensor_axis=0)
    options.refuse(["variable", "raw", "decimal"], "a table of responses")
    return recording_of(from_table(str(path), Table.of(response), options, False), options)


def _from_touchstone(args: argparse.Namespace) -> Calibration:
    from bayesdoa._io.geometry import described_array
    from bayesdoa._io.options import NAMES
    from bayesdoa._results.calibration import Calibration
    from bayesdoa._results.touchstone import count_ports

    geometry = {
        "spacing",
        "spacing_metres",
        "ring",
        "positions",
        "positions_metres",
        "speed",
        "mirror",
    }
    unused = (
        {*_OPTIONS, *NAMES, "survey", "gains", "splitter", "one_recording"}
        - geometry
        - {"frequency", "dc"}
    )
    _refuse(args, sorted(unused), "a Touchstone file")
    if len(args.file) > 1 or args.frequency is None:
        raise InputError("Give one Touchstone file, and the --frequency of use in Hz.")
    path = args.file[0]
    array, warnings = described_array(path, count_ports(path), reading.options(args))
    common.print_warnings(warnings)
    return Calibration.from_touchstone(
        path, array, args.frequency, load=args.load, conjugate=args.conjugate
    )


def _refuse(args: argparse.Namespace, names: list[str], what: str) -> None:
    for name in names:
        if (value := getattr(args, name)) is not None and value is not False:
            raise InputError(f"--{name.replace('_', '-')} does not apply to {what}. Leave it out.")
