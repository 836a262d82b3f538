"""``bayesdoa demo``."""

import argparse

from bayesdoa._cli import common


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_method_argument(parser.add_argument)
    parser.add_argument("--seed", type=int, default=0, help="picks the draw (default: 0)")
    parser.add_argument("--json", action="store_true", help="print JSON, not a table")
    parser.add_argument("--plot", metavar="OUT.png", help="draw the spectrum")


def run(args: argparse.Namespace) -> None:
    from bayesdoa._estimate.estimate import estimate
    from bayesdoa._studies.simulate import paper_scene

    common.check_plot(args.plot)
    scene = paper_scene(seed=args.seed)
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
            print("Simulated: 3 sources at 20 dB SNR, on antennas with unknown coupling of -8 dB.")
            print(fit._table(truth if len(fit.directions) == len(truth) else None))
        common.print_warnings(fit.warnings)
