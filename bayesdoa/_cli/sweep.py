"""``bayesdoa sweep``."""

import argparse
import os
from functools import partial
from typing import Any

from bayesdoa._cli import common
from bayesdoa._estimate.methods import METHODS
from bayesdoa._util.errors import InputError

_VARY = {"snr": "snr_db", "coupling": "coupling_db"}
_SCENE = (
    "sensors",
    "spacing",
    "dipoles",
    "directions",
    "elevations",
    "sector",
    "snapshots",
    "snr_db",
    "coupling_db",
    "signals",
    "correlation",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "vary",
        help="snr, coupling, snapshots, sensors, separation, spacing or correlation; or an "
        "argument of your scene, model or estimator function",
    )
    add("values", type=float, nargs="+", help="its values; SNR and coupling are in dB")
    add(
        "--methods",
        nargs="+",
        default=["refined", "music"],
        metavar="M",
        help=f"from {', '.join(METHODS)}, or FILE.py:FUNCTION. LABEL=M names one "
        "(default: refined music)",
    )
    add(
        "--model",
        nargs="+",
        action="extend",
        metavar="FILE.py",
        help="for every Bayesian method: a model file, grid, source, or FILE.py:FUNCTION of the "
        "varied quantity. LABEL=FILE.py is for one method",
    )
    add("--trials", type=int, default=100, help="draws at each value (default: 100)")
    add("--seed", type=int, default=0, help="default: 0")
    add = parser.add_argument_group("scene (the default is the paper's)").add_argument
    common.add_simulated_array_arguments(add)
    add("--dipoles", metavar="NAME", help=common.DIPOLES_HELP)
    add("--directions", type=float, nargs="+", metavar="DEG")
    add("--elevations", type=float, nargs="+", metavar="DEG", help="they are then estimated too")
    add("--sector", type=float, nargs=2, metavar=("LO", "HI"))
    add("--snapshots", type=int, metavar="M")
    add("--snr", type=float, dest="snr_db", metavar="DB")
    add("--coupling", type=float, dest="coupling_db", metavar="DB")
    add("--no-coupling", action="store_true", help="a perfect array")
    add("--signals", choices=("paper", "gaussian"))
    add("--correlation", type=complex, metavar="RHO", help="between sources; implies gaussian")
    add("--scene", metavar="FILE.py:FUNCTION", help="takes seed and the quantity; returns a Scene")
    add = parser.add_argument_group("output (the summaries go to stdout as CSV)").add_argument
    add("-o", "--output", metavar="OUT.nc", help="save every draw as it goes; resume if it exists")
    add("--csv", metavar="OUT.csv", help="write the summaries here too")
    add("--plot", metavar="OUT.png", help="draw the RMSE")
    common.add_cluster_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from bayesdoa._studies.sweeps.plan import make_plan
    from bayesdoa._studies.sweeps.plot import plot_sweep
    from bayesdoa._studies.sweeps.run import run_plan, writers
    from bayesdoa._studies.sweeps.table import exception_warnings, summary_csv

    _check_outputs(args)
    vary, methods = _VARY.get(args.vary, args.vary), _methods(args.methods)
    # The command cannot tell 2 from 2.0, and a function may need a count.
    values = [int(value) if value.is_integer() else value for value in args.values]
    models = _models(args.model or [], methods)
    plan = make_plan(vary, values, methods, models, args.trials, _scene(args), args.seed)
    result = run_plan(plan, args.output, args.workers, args.scheduler, None, warn)
    plot = partial(common.save_plot, args.plot, partial(plot_sweep, result))
    with common.then(*writers(result, args.output, args.csv), plot):
        print(summary_csv(result), end="")
        common.print_warnings(exception_warnings(result))


def warn(text: str) -> None:
    """Print one warning."""
    common.print_warnings([text])


def _check_outputs(args: argparse.Namespace) -> None:
    words = [*args.methods, *(args.model or []), args.scene or ""]
    names = [name.rpartition(":")[0] or name for _, name in map(_split_label, words)]
    files = {"file": list(filter(os.path.isfile, names)), "model": None}
    common.check_outputs(argparse.Namespace(**vars(args) | files), "output", "csv", "plot")


def _scene(args: argparse.Namespace) -> Any:
    scene = {name: getattr(args, name) for name in _SCENE if getattr(args, name) is not None}
    scene |= common.simulated_array(args)
    if args.no_coupling:
        if args.coupling_db is not None:
            raise InputError("Give --coupling or --no-coupling, not both.")
        scene["coupling_db"] = None
    if args.scene is None:
        if "correlation" in scene:
            scene.setdefault("signals", "gaussian")
        return scene
    if scene:
        raise InputError("--scene decides the whole scene. Leave out the other scene options.")
    if isinstance(function := _function_or_name(args.scene), str):
        raise InputError(f"--scene takes FILE.py:FUNCTION, not {args.scene!r}.")
    return function


def _methods(words: list[str]) -> dict[str, Any]:
    from bayesdoa._studies.sweeps.plan import label_of

    methods = {}
    for label, name in map(_split_label, words):
        method = _function_or_name(name)
        if (label := label or label_of(method)) in methods:
            raise InputError(f"Two methods are called {label!r}. Give one as LABEL={name}.")
        methods[label] = method
    return methods


def _models(words: list[str], methods: dict[str, Any]) -> Any:
    """Return one model for all methods, or models by label."""
    models = {label: _function_or_name(name) for label, name in map(_split_label, words)}
    if len(models) < len(words) or ("" in models and len(models) > 1):
        raise InputError(
            "Give one --model for all methods, or one for each as LABEL=FILE.py. The labels are "
            f"{', '.join(methods)}."
        )
    return models.get("", models or None)


def _split_label(word: str) -> tuple[str, str]:
    """Split LABEL=REST. The label is empty if there is none, or if "=" is in a file's name."""
    label, _, rest = word.rpartition("=")
    is_file = os.path.isfile(word) or os.path.isfile(word.rpartition(":")[0])  # noqa: PTH113
    return ("", word) if is_file else (label, rest)


def _function_or_name(word: str) -> Any:
    """Return the function that FILE.py:FUNCTION names, or else the word itself."""
    from bayesdoa._util.files import run_python

    path, _, function = word.rpartition(":")
    if not path or function.endswith(".py"):
        return word
    if not callable(found := run_python(path).get(function)):
        raise InputError(f"{path} defines no function {function!r}.")
    return found
