"""``bayesdoa simulate``."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bayesdoa._cli import common
from bayesdoa._util.errors import InputError
from bayesdoa._util.files import atomic, check_writable
from bayesdoa._util.text import printable

if TYPE_CHECKING:
    from bayesdoa._studies.simulate import Scene

_SUFFIXES = (".npz", ".mat", ".npy", ".csv")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "What is not given follows the scene of Chen et al. (2018)."
    add = parser.add_argument
    add("output", help=".npz or .mat, which hold the geometry and the truth too; or .npy or .csv")
    add("--seed", type=int, default=0, help="default: 0")
    common.add_simulated_array_arguments(parser.add_argument_group("array").add_argument)
    add = parser.add_argument_group("sources and noise").add_argument
    add("--directions", type=float, nargs="*", metavar="DEG", help="none gives noise alone")
    add("--elevations", type=float, nargs="+", metavar="DEG", help="default: 0")
    add("--snapshots", type=int, default=100, metavar="M", help="default: 100")
    add("--snr", type=float, default=20.0, metavar="DB", help="default: 20; inf adds no noise")
    add("--signals", choices=("paper", "gaussian"), help="the paper's have a common mean")
    add("--correlation", type=complex, metavar="RHO", help="between sources; implies gaussian")
    add(
        "--fault",
        action="append",
        default=[],
        metavar="NAME[=SIZE]",
        help="a real receiver's, such as unequal_noise=3, dc or burst; give it again for more",
    )
    add = (
        parser.add_argument_group("coupling (one of these)")
        .add_mutually_exclusive_group()
        .add_argument
    )
    add(
        "--coupling",
        type=float,
        default=-8.0,
        metavar="DB",
        help="antennas n apart couple at DB × (1 + n/2) dB (default: -8)",
    )
    add("--no-coupling", action="store_true", help="a perfect array")
    add("--dipoles", metavar="NAME", help=common.DIPOLES_HELP)


def run(args: argparse.Namespace) -> None:
    suffix = check_writable(args.output).suffix
    if suffix not in _SUFFIXES:
        raise InputError(f"Cannot write {args.output}. End its name in {', '.join(_SUFFIXES)}.")
    scene = _scene(args)

    def save() -> None:
        with atomic(args.output) as scratch:
            _write(scene, scratch)

    with common.then(save):
        print(f"{printable(args.output)}: {scene}")


def _scene(args: argparse.Namespace) -> Scene:
    from bayesdoa._studies.simulate import built_in_scene

    faults = dict(map(_fault, args.fault))
    gaussian = args.correlation is not None or args.dipoles is not None or bool(faults)
    settings: dict[str, Any] = {
        "snapshots": args.snapshots,
        "snr_db": args.snr,
        "signals": args.signals or ("gaussian" if gaussian else "paper"),
        "correlation": args.correlation or 0.0,
        "faults": faults,
    }
    for name in ("directions", "elevations", "sensors", "spacing", "dipoles"):
        if getattr(args, name) is not None:
            settings[name] = getattr(args, name)
    if args.dipoles is None:
        settings |= {"coupling_db": None if args.no_coupling else args.coupling, "sector": None}
    elif args.sensors is not None or args.spacing is not None:
        raise InputError("--dipoles fixes the array. Leave out --sensors and --spacing.")
    return built_in_scene(settings | common.simulated_array(args), args.seed)


def _fault(text: str) -> tuple[str, float | None]:
    name, equals, size = text.partition("=")
    try:
        return name, float(size) if equals else None
    except ValueError:
        raise InputError(f"--fault {text}: the size must be a number, as in {name}=3.") from None


def _write(scene: Scene, path: Path) -> None:
    import numpy as np

    from bayesdoa._arrays.line import ULA
    from bayesdoa._io.arrays.variables import SCENE_VERSION

    content: dict[str, Any] = {
        "y": scene.y,
        "directions_deg": scene.directions,
        "noise_variance": scene.noise_variance,
    }
    if isinstance(scene.array, ULA):
        content |= {"spacing": scene.array.spacing, "format_version": 1}
    else:
        content |= {"positions_wavelengths": scene.array.positions, "format_version": SCENE_VERSION}
    if scene.elevations is not None:
        content["elevations_deg"] = scene.elevations
    if scene.coupling is not None:
        content["coupling"] = scene.coupling
    if path.suffix == ".npz":
        np.savez(path, **content)
    elif path.suffix == ".mat":
        from scipy.io import savemat

        savemat(path, content)
    elif path.suffix == ".npy":
        np.save(path, scene.y)
    else:
        np.savetxt(path, scene.y.T, fmt=["%.17g%+.17gj"] * scene.array.sensors, delimiter=",")
