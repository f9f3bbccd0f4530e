"""Denoise a motion with the pose prior, fill in joints that are NaN, and repair what then collides."""

import argparse
from pathlib import Path

import cloaf
from cloaf import workflows
from cloaf.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_poses(parser)
    options.add_output(parser)
    parser.add_argument(
        "--occluded", nargs="+", default=[], metavar="JOINT", help="joints, such as left_elbow, to fill in throughout"
    )
    parser.add_argument("--strength", type=options.at_least(float, 0.0), default=1.0, help="scales the prior's weight")
    parser.add_argument("--weights", type=Path, metavar="FILE", help="of the prior (default: the shipped one)")
    options.add_geometry(parser)
    options.add_reading(parser)


def run(args: argparse.Namespace) -> int:
    written = workflows.denoise_poses(
        args.path,
        args.output,
        occluded=args.occluded,
        strength=args.strength,
        weights=args.weights,
        settings=cloaf.RepairSettings(crease=args.crease, threads=args.threads),
        reading=options.reading(args),
        exports=options.exports(args),
    )
    return options.report(written)
