"""Remove self-intersections from poses, moving them as little as possible.

Exit code 0 if every frame of the output has passed the exact test, and 1 if any is marked `failed`.
POSES may be a whole folder, which is mirrored under OUT. Run the same command again to resume.
"""

import argparse
from pathlib import Path

import cloaf
from cloaf import workflows
from cloaf.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_poses(parser)
    options.add_output(parser, any_name=True)
    parser.add_argument("--like-input", action="store_true", help="write the input's own container and layout")
    options.add_scene(parser)
    options.add_strict(parser)
    parser.add_argument("--independent", action="store_true", help="the rows are unrelated poses, not a motion")
    parser.add_argument(
        "--start", choices=("auto", "previous", "jitter", "keyposes"), default="auto",
        help="where the flow looks first for a clean pose to start from",
    )  # fmt: skip
    parser.add_argument("--keyposes", type=Path, metavar="FILE|FOLDER", help="motions to take the 128 keyposes from")
    options.add_smooth(parser)
    parser.add_argument("--method", choices=("flow", "coap"), default="flow", help="the flow, or COAP's optimiser")
    parser.add_argument("--field", choices=("direct", "learned"), default="direct", help="what drives the flow")
    parser.add_argument(
        "--weights", type=Path, metavar="FILE", help="of the learned field or of COAP (default: the open body's)"
    )
    parser.add_argument("--solver", choices=("dopri5", "rk4", "euler"), default="dopri5", help="for the learned field")
    parser.add_argument(
        "--unguarded",
        dest="guarded",
        action="store_false",
        help="the paper's flow, without checked steps; for research",
    )
    parser.add_argument("--prior", action="store_true", help="add the pose prior to COAP's optimiser")
    parser.add_argument("--seed", type=options.at_least(int, 0), default=0)
    options.add_geometry(parser)
    options.add_shard(parser)
    options.add_reading(parser)


def run(args: argparse.Namespace) -> int:
    args.output = args.output.expanduser()
    settings = cloaf.RepairSettings(
        independent=args.independent,
        start=args.start,
        keyposes=args.keyposes,
        seed=args.seed,
        smooth=args.smooth,
        together=args.together,
        floor=args.floor,
        field=args.field,
        weights=args.weights,
        solver=args.solver,
        guarded=args.guarded,
        crease=args.crease,
        gap=args.gap,
        threads=args.threads,
    )
    common = {
        "settings": settings,
        "reading": options.reading(args),
        "exports": options.exports(args, args.strict),
        "like_input": args.like_input,
        "method": args.method,
        "prior": args.prior,
    }
    if options.is_dataset(args, args.like_input):
        if args.output.suffix.lower() == ".npz":
            args.parser.error(f"{args.path} is a folder of many motions, so -o must be a folder too")
        return options.report_folder(workflows.fix_folder(args.path, args.output, shard=args.shard or (0, 1), **common))
    if not args.like_input and (args.output.suffix.lower() != ".npz" or args.output.is_dir()):
        args.parser.error(
            f"{args.output} is a folder"
            if args.output.is_dir()
            else f"{args.output} must end in .npz, unless --like-input is given"
        )
    return options.report(workflows.fix_poses(args.path, args.output, **common))
