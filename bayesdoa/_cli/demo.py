"""``bayesdoa demo``."""

import argparse

from bayesdoa._cli import common


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_method_argument(parser.add_argument)
    parser.add_argument("--ring", action="store_true", help="five dipoles on a ring, not a line")
    parser.add_argument("--seed", type=int, default=0, help="picks the draw (default: 0)")
    parser.add_argument("--json", action="store_true", help="print JSON, not a table")
    parser.add_argument("--plot", metavar="OUT.png", help="draw the spectrum")


def run(args: argparse.Namespace) -> None:
    from bayesdoa._arrays.angles import cyclic_order
    from bayesdoa._estimate.estimate import estimate
    from bayesdoa._studies.simulate import dipole_scene, paper_scene

    common.check_plot(args.plot)
    scene = dipole_scene("ring5_d033", seed=args.seed) if args.ring else paper_scene(seed=args.seed)
    antennas = (
        "a ring of coupled dipoles" if args.ring else "antennas with unknown coupling of -8 dB"
    )
    truth = scene.directions
    fit = estimate(
        scene.y,
        scene.array,
        sources=len(truth),
        method=args.method,
        sector=scene.sector,
        seed=args.seed,
    )
    with common.then(lambda: common.save_plot(args.plot, lambda ax: fit.plot(ax, truth=truth))):
        if args.json:
            common.print_json(fit.to_dict() | {"truth_deg": truth.tolist()})
        else:
            print(f"Simulated: {len(truth)} sources at 20 dB SNR, on {antennas}.")
            whole = len(fit.directions) == len(truth)
            print(fit._table(truth[cyclic_order(truth, fit.directions)] if whole else None))
        common.print_warnings(fit.warnings)
