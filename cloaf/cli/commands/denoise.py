"""Denoise a motion with the pose prior, fill in joints that are NaN, and repair what then collides."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from cloaf import workflows
from cloaf.cli import options, values
from cloaf.cli.summaries import report_written
from cloaf.repair.settings import RepairSettings


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the flags of `cloaf denoise`."""
    options.add_poses(parser)
    options.add_output(parser)
    parser.add_argument(
        "--occluded", nargs="+", default=[], metavar="JOINT", help="joints, such as left_elbow, to fill in throughout"
    )
    parser.add_argument("--strength", type=values.at_least(float, 0.0), default=1.0, help="scales the prior's weight")
    parser.add_argument("--weights", type=Path, metavar="FILE", help="of the prior (default: the shipped one)")
    options.add_geometry(parser)
    options.add_reading(parser)


def run(args: Namespace) -> int:
    """Denoise the file, and print what its rows came to."""
    written = workflows.denoise_poses(
        args.path,
        args.output,
        occluded=args.occluded,
        strength=args.strength,
        weights=args.weights,
        settings=RepairSettings(crease=args.crease, threads=args.threads),
        reading=options.reading_from(args),
        exports=options.exports_from(args),
    )
    return report_written(written)
