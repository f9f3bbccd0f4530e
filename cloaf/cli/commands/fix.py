"""Remove self-intersections from poses, moving them as little as possible.

Exit code 0 if every frame of the output has passed the exact test, and 1 if any is marked `failed`.
POSES may be a whole folder, which is mirrored under OUT. Run the same command again to resume.
"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from cloaf import workflows
from cloaf.cli import options, values
from cloaf.cli.summaries import report_folder, report_written
from cloaf.repair.settings import RepairSettings


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the flags of `cloaf fix`."""
    options.add_poses(parser)
    options.add_output(parser, any_name=True)
    parser.add_argument("--like-input", action="store_true", help="write the input's own container and layout")
    options.add_scene(parser)
    options.add_strict(parser)
    options.add_independent(parser)
    parser.add_argument(
        "--start",
        choices=("auto", "previous", "jitter", "keyposes"),
        default=RepairSettings.start,
        help="where the flow looks first for a clean pose to start from",
    )
    parser.add_argument("--keyposes", type=Path, metavar="FILE|FOLDER", help="motions to take the 128 keyposes from")
    options.add_smooth(parser)
    _add_method(parser)
    parser.add_argument("--seed", type=values.at_least(int, 0), default=RepairSettings.seed)
    options.add_geometry(parser)
    options.add_shard(parser)
    options.add_reading(parser)


def _add_method(parser: ArgumentParser) -> None:
    """Add the flags that replace the default repair with the learned field or with COAP's optimiser."""
    parser.add_argument("--method", choices=("flow", "coap"), default="flow", help="the flow, or COAP's optimiser")
    parser.add_argument(
        "--field", choices=("direct", "learned"), default=RepairSettings.field, help="what drives the flow"
    )
    parser.add_argument(
        "--weights", type=Path, metavar="FILE", help="of the learned field or of COAP (default: the open body's)"
    )
    parser.add_argument(
        "--solver", choices=("dopri5", "rk4", "euler"), default=RepairSettings.solver, help="for the learned field"
    )
    parser.add_argument(
        "--unguarded",
        dest="guarded",
        action="store_false",
        help="the paper's flow, without checked steps; for research",
    )
    parser.add_argument("--prior", action="store_true", help="add the pose prior to COAP's optimiser")


def run(args: Namespace) -> int:
    """Repair a file or a folder of files, and print what the rows came to."""
    output = args.output.expanduser()
    reading = options.reading_from(args)
    is_dataset = options.is_dataset(args, reading, like_input=args.like_input)
    _check_output_name(args, output, is_dataset)

    shared = {
        "settings": _settings_from(args),
        "reading": reading,
        "exports": options.exports_from(args, strict=args.strict),
        "method": args.method,
        "prior": args.prior,
        "like_input": args.like_input,
    }
    if is_dataset:
        summary = workflows.fix_folder(args.path, output, shard=args.shard or options.WHOLE_FOLDER, **shared)
        return report_folder(summary)
    written = workflows.fix_poses(args.path, output, **shared)
    return report_written(written)


def _settings_from(args: Namespace) -> RepairSettings:
    """Return the one object that carries the flags to the solver."""
    return RepairSettings(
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


def _check_output_name(args: Namespace, output: Path, is_dataset: bool) -> None:
    """Refuse an output that is not what the input calls for: a folder for a dataset, and an npz for one file."""
    is_npz = output.suffix.lower() == ".npz"
    if is_dataset:
        if is_npz:
            args.parser.error(f"{args.path} is a folder of many motions, so -o must be a folder too")
    elif not args.like_input:
        if output.is_dir():
            args.parser.error(f"{output} is a folder")
        if not is_npz:
            args.parser.error(f"{output} must end in .npz, unless --like-input is given")
