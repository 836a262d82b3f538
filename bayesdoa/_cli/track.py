"""``bayesdoa track``."""

from __future__ import annotations

import argparse
import csv
import io
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import TYPE_CHECKING, Any

from bayesdoa._cli import common, reading
from bayesdoa._util.errors import InputError
from bayesdoa._util.notices import warnings_to_json
from bayesdoa._util.text import csv_text

if TYPE_CHECKING:
    from bayesdoa._data.frames import Piece
    from bayesdoa._results.compass import Compass
    from bayesdoa._track.frame import TrackedFrame

_COLUMNS = (
    "frame",
    "start",
    "time_s",
    "source",
    "direction_deg",
    "low95_deg",
    "high95_deg",
    "power",
    "converged",
    "warnings",
    "error",
    "angle_convention",
    "explanations",
    "elevation_deg",
    "elevation_low95_deg",
    "elevation_high95_deg",
    "track",
)
_OF_A_RECEIVER = ("unix_time_s", "frequency_hz")
_ALL_DRAWN = 1000  # frames. After these, ever fewer keep their likelihood for the plot.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        nargs="+",
        help="one file, or one for each channel; - for a pipe; or tcp://HOST:PORT",
    )
    add = parser.add_argument_group("frames").add_argument
    add("--frame", type=int, metavar="SAMPLES", help="their length (default: the file's own)")
    add("--hop", type=int, metavar="SAMPLES", help="from one start to the next (default: --frame)")
    add = parser.add_argument_group("following").add_argument
    meaning = "each frame alone (the default); with those before it; or, in a file, with all"
    add("--mode", choices=("frames", "filter", "smooth"), default="frames", help=meaning)
    meaning = "a source's typical turn from one frame to the next (default: learnt)"
    add("--turn-rate", type=float, metavar="DEG", help=meaning)
    reading.add_arguments(parser, frames=True)
    common.add_inference_arguments(parser)
    add = parser.add_argument_group("output").add_argument
    common.add_compass_arguments(add)
    add("--json", action="store_true", help="stream JSON Lines, not CSV")
    add("--plot", metavar="OUT.png", help="draw bearing against time")


def run(args: argparse.Namespace) -> None:
    from bayesdoa._arrays.line import ULA
    from bayesdoa._results.compass import BEARING_COLUMNS
    from bayesdoa._track.track import track

    common.check_outputs(args, "plot")
    options, kept = common.inference_options(args), list["TrackedFrame"]()
    options |= {"mode": args.mode, "turn_rate": args.turn_rate}
    compass = common.compass_of(args)
    if is_live := any(name == "-" or name.startswith("tcp://") for name in args.file):
        if args.mode == "smooth":
            raise InputError(
                "--mode smooth needs the whole recording before its first row. Use --mode filter "
                "on a stream, or save it to a file."
            )
        pieces, first = _stream(args)
        array, has_clock = first.array, first.unix_time is not None
        frames = track(pieces, array, **options)
    else:
        array = (recording := reading.load(args, args.file)).array
        has_clock = bool(recording._source.epoch)
        frames = track(recording, frame=args.frame, hop=args.hop, **options)
    convention = "broadside exp(+j)" if isinstance(array, ULA) else "azimuth exp(+j)"
    columns = _COLUMNS + ("probability",) * (args.mode != "frames") + _OF_A_RECEIVER * has_clock
    columns += BEARING_COLUMNS if compass else ()
    try:
        _print(
            frames,
            None if args.json else convention,
            columns,
            compass,
            None if args.plot is None else kept,
        )
    except KeyboardInterrupt:
        if is_live and kept:  # That is how a stream ends.
            _plot(args.plot, kept, compass)
        raise
    _plot(args.plot, kept, compass)


def _stream(args: argparse.Namespace) -> tuple[Iterator[Piece], Piece]:
    """Return a stream's frames, and the first that can be used."""
    from bayesdoa._data.frames import Unusable
    from bayesdoa._io.live import live_frames

    if len(args.file) > 1:
        raise InputError("A stream holds all the channels. Give it alone.")
    options, early = reading.options(args), list["Piece"]()
    pieces = live_frames(
        args.file[0], options, args.frame, args.hop, lambda text: common.print_warnings([text])
    )
    for piece in pieces:
        early.append(piece)
        if not isinstance(piece, Unusable):
            return chain(early, pieces), piece
        if len(early) == 1:
            common.print_warnings([f"Waiting for a frame that can be used. {piece.data}"])
    raise InputError("The stream ended with no frame to use. Check what writes to the pipe.")


def _print(
    frames: Iterator[TrackedFrame],
    convention: str | None,
    columns: tuple[str, ...],
    compass: Compass | None,
    kept: list[TrackedFrame] | None,
) -> None:
    """Print CSV, or without a convention JSON. Each frame is one write, so Ctrl-C splits none."""
    from tqdm import tqdm

    if convention is not None:
        print(",".join(columns), flush=True)
    good = warned = 0
    for frame in frames:
        with tqdm.external_write_mode():
            if convention is None:
                common.print_json(_record(frame) | (compass.keys(frame.fit) if compass else {}))
            else:
                text = io.StringIO()
                table = csv.DictWriter(text, columns, extrasaction="ignore", lineterminator="\n")
                table.writerows(_rows(frame, convention, compass))
                print(text.getvalue(), end="", flush=True)
            if frame.error is not None:
                common.print_warnings(
                    [*frame.warnings, f"frame {frame.index} is bad: {frame.error}"]
                )
            elif not warned:
                common.print_warnings(f"frame {frame.index}: {text}" for text in frame.warnings)
        good += frame.fit is not None
        warned += frame.fit is not None and bool(frame.warnings)
        if kept is not None:
            kept.append(_light(frame))
    if not good:
        raise InputError("No frame could be used. The reasons are above.")
    if warned > 1:
        common.print_warnings([f"{warned - 1} more frame(s) have warnings, given in their rows."])


def _plot(path: str | None, frames: list[TrackedFrame], compass: Compass | None) -> None:
    if path is not None:
        from bayesdoa._results.track_plot import plot_track

        common.save_plot(path, lambda ax: plot_track(frames, ax, **common.as_keywords(compass)))


def _light(frame: TrackedFrame) -> TrackedFrame:
    """Drop what the plot does not need, so that a long capture stays small."""
    if frame.fit is None:
        return frame
    beam = None if frame.index % (frame.index // _ALL_DRAWN + 1) else frame.fit._beam
    fit = replace(frame.fit, spectrum=None, coupling=None, history=None, _inferred=None, _beam=beam)
    return replace(frame, fit=fit)


def _place(frame: TrackedFrame) -> dict[str, Any]:
    return {
        "frame": frame.index,
        "start": frame.start,
        "time_s": frame.time,
        "error": frame.error,
        "unix_time_s": frame.unix_time,
        "frequency_hz": frame.frequency,
    }


def _record(frame: TrackedFrame) -> dict[str, Any]:
    from bayesdoa._results.fit import JSON_VERSION

    failed = {
        "format_version": JSON_VERSION,
        "directions_deg": None,
        "intervals_deg": None,
        "converged": False,
    }
    fields = failed if frame.fit is None else frame.fit.to_dict()
    return (
        _place(frame) | fields | warnings_to_json(frame.warnings) | {"tracks": list(frame.tracks)}
    )


def _rows(
    frame: TrackedFrame, convention: str, compass: Compass | None
) -> Iterator[dict[str, Any]]:
    """Yield a row for each source, or one row for a frame that has none."""
    fit = frame.fit
    row = _place(frame) | {
        "converged": str(fit is not None and fit.converged).lower(),
        "warnings": csv_text(" ".join(frame.warnings)),
        "explanations": "" if fit is None else csv_text("; ".join(fit.explanations.values())),
        "error": csv_text(frame.error or ""),
        "angle_convention": convention,
    }
    if fit is None or not fit.directions.size:
        yield row
        return
    interval, upward = fit.interval(), fit.elevation_interval()
    for source, direction in enumerate(fit.directions):
        own = {"source": source, "track": frame.tracks[source], "direction_deg": f"{direction:.5f}"}
        if interval is not None:
            own["low95_deg"], own["high95_deg"] = (f"{end:.5f}" for end in interval[source])
        if fit.elevations is not None:
            own["elevation_deg"] = f"{fit.elevations[source]:.5f}"
        if upward is not None:
            own["elevation_low95_deg"], own["elevation_high95_deg"] = (
                f"{end:.5f}" for end in upward[source]
            )
        if fit.powers is not None:
            own["power"] = f"{fit.powers[source]:.6g}"
        if fit.probabilities is not None:
            own["probability"] = f"{fit.probabilities[source]:.4f}"
        for name, value in compass.cells(fit, source).items() if compass else ():
            own[name] = "" if value is None else f"{value:.5f}"
        yield row | own
