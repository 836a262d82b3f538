"""``bayesdoa locate``."""

from __future__ import annotations

import argparse
import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bayesdoa._cli import common, reading
from bayesdoa._util.errors import InputError
from bayesdoa._util.files import atomic

if TYPE_CHECKING:
    from bayesdoa._io.tables.stations import Stop
    from bayesdoa._locate.fix import Fix
    from bayesdoa._locate.station import Station


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "table",
        metavar="STATIONS.csv",
        help="a row for each recording: east and north in metres, or latitude and longitude; "
        "heading; and a file, which may be a saved fit, or a bearing. It may also have name, "
        "height, clockwise and sd.",
    )
    add = parser.add_argument_group("the source").add_argument
    meaning = "its height in metres, or LO HI to estimate it"
    add("--height", type=float, nargs="+", metavar="M", help=meaning)
    meaning = "where it must be: the ends of east and then north, or of latitude and then longitude"
    add("--region", type=float, nargs=4, metavar=("LO", "HI", "LO", "HI"), help=meaning)
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print JSON, not text")
    add("--plot", metavar="OUT.png", help="draw a map")
    add("--geojson", metavar="OUT.geojson", help="write the place and its region for a map program")
    _add_recording_arguments(parser)


def _add_recording_arguments(parser: argparse.ArgumentParser) -> None:
    reading.add_arguments(parser)
    common.add_inference_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from bayesdoa._io.tables.stations import read_stations
    from bayesdoa._locate.locate import locate
    from bayesdoa._results.fit import Fit

    stops, is_on_earth, warnings = read_stations(Path(args.table))
    inputs = [args.table, *(path for stop in stops for path in stop.paths)]
    common.check_outputs(argparse.Namespace(**vars(args), file=inputs), "plot", "geojson")
    if args.geojson is not None and not is_on_earth:
        raise InputError("--geojson needs stations by latitude and longitude, and not in metres.")
    if not any(stop.paths and not _is_saved(stop.paths) for stop in stops):
        _refuse_unused(args)
    stations, heard = [], []
    for index, stop in enumerate(stops):
        try:
            stations.append(_station(stop, is_on_earth))
            heard.append(own := _heard(args, stop))
        except InputError as error:
            raise InputError(f"Line {stop.line} of {args.table}: {error}") from None
        for warning in own.warnings if isinstance(own, Fit) else ():
            warnings.append(warning.about(f"station {stop.name or index}"))
    fix = locate(heard, stations, args.height, args.region)
    fix.warnings += warnings
    with common.then(
        lambda: _write_geojson(args.geojson, fix), lambda: common.save_plot(args.plot, fix.plot)
    ):
        if args.json:
            common.print_json(fix.to_dict())
        else:
            print(fix._report().text())
        common.print_warnings(fix.warnings)


def _station(stop: Stop, is_on_earth: bool) -> Station:
    from bayesdoa._locate.station import Station

    if not is_on_earth:
        return Station(stop.position, stop.heading, stop.clockwise, name=stop.name)
    north, east, height = stop.position
    return Station.on_earth(
        north, east, stop.heading, stop.clockwise, height=height, name=stop.name
    )


def _heard(args: argparse.Namespace, stop: Stop) -> Any:
    from bayesdoa._estimate.estimate import estimate
    from bayesdoa._results.fit import Fit

    if not stop.paths:
        return stop.direction, stop.sd
    if _is_saved(stop.paths):
        return Fit.load(stop.paths[0])
    return estimate(reading.load(args, stop.paths), **common.inference_options(args))


def _is_saved(paths: list[Path]) -> bool:
    return len(paths) == 1 and paths[0].suffix.lower() == ".nc"


def _refuse_unused(args: argparse.Namespace) -> None:
    _add_recording_arguments(parser := argparse.ArgumentParser())
    for name, default in vars(parser.parse_args([])).items():
        if getattr(args, name) != default:
            raise InputError(
                f"--{name.replace('_', '-')} is for recordings, and the table lists none. Leave it "
                "out."
            )


def _write_geojson(path: str | None, fix: Fix) -> None:
    if path is not None:
        with atomic(path) as scratch:
            scratch.write_text(json.dumps(fix.to_geojson(), allow_nan=False), encoding="utf-8")
