"""``bayesdoa sweep``."""

import argparse
from typing import Any

from bayesdoa._cli import common
from bayesdoa._errors import InputError
from bayesdoa._methods import METHODS

_VARY = {
    "snr": "snr_db",
    "coupling": "coupling_db",
    "snapshots": "snapshots",
    "sensors": "sensors",
    "separation": "separation",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("vary", choices=_VARY, help="the quantity to vary")
    add("values", type=float, nargs="+", help="its values; SNR and coupling are in dB")
    add(
        "--methods",
        nargs="+",
        default=["refined", "music"],
        metavar="M",
        help=f"from {', '.join(METHODS)}, or FILE.py:FUNCTION (default: refined music)",
    )
    add("--trials", type=int, default=100, help="draws at each value (default: 100)")
    add("--seed", type=int, default=0, help="default: 0")
    add = parser.add_argument_group("scene (the default is the paper's)").add_argument
    add("--sensors", type=int, metavar="N")
    add("--spacing", type=float, metavar="D", help="in wavelengths")
    add("--directions", type=float, nargs="+", metavar="DEG")
    add("--sector", type=float, nargs=2, metavar=("LO", "HI"))
    add("--snapshots", type=int, metavar="M")
    add("--snr", type=float, dest="snr_db", metavar="DB")
    add("--coupling", type=float, dest="coupling_db", metavar="DB")
    add("--no-coupling", action="store_true", help="a perfect array")
    add("--signals", choices=("paper", "gaussian"))
    add = parser.add_argument_group("output (the summaries go to stdout as CSV)").add_argument
    add("-o", "--output", metavar="OUT.nc", help="save every draw as it goes; resume if it exists")
    add("--csv", metavar="OUT.csv", help="write the summaries here too")
    add("--plot", metavar="OUT.png", help="draw the RMSE")
    common.add_cluster_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from bayesdoa._studies.sweep import sweep
    from bayesdoa._studies.sweep_table import plot_sweep, summary_csv

    common.check_plot(args.plot)
    names = "sensors spacing directions sector snapshots snr_db coupling_db signals".split()  # noqa: SIM905
    scene = {name: getattr(args, name) for name in names if getattr(args, name) is not None}
    if args.no_coupling:
        if args.coupling_db is not None:
            raise InputError("Give --coupling or --no-coupling, not both.")
        scene["coupling_db"] = None
    result = sweep(
        _VARY[args.vary],
        args.values,
        methods=[_method(name) for name in args.methods],
        trials=args.trials,
        scene=scene,
        seed=args.seed,
        path=args.output,
        csv=args.csv,
        workers=args.workers,
        scheduler=args.scheduler,
    )
    common.save_plot(args.plot, lambda ax: plot_sweep(result, ax))
    print(summary_csv(result), end="")
    for label, messages in zip(result["estimator"].values, result["exception"].values, strict=True):
        if raised := [text for text in messages.ravel() if text]:
            common.print_warnings([f"{label} raised on {len(raised)} draw(s), first {raised[0]}"])


def _method(name: str) -> Any:
    from bayesdoa._files import run_python

    path, _, function = name.rpartition(":")
    if not path:
        return name
    if not callable(found := run_python(path).get(function)):
        raise InputError(f"{path} defines no function {function!r}.")
    return found
