"""Turn an implicit body, in one pose, into a coloured mesh."""

import argparse
from pathlib import Path

from cloaf import workflows
from cloaf.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_poses(parser)
    parser.add_argument("-o", "--output", type=options.file_ending(".ply", ".obj"), required=True, metavar="MESH.ply")
    options.add_model(parser, "coap")
    parser.add_argument("--row", type=int, default=0, help="which pose of the file")
    parser.add_argument("--voxel", type=options.at_least(float, 0.001), default=0.008, metavar="METRES")
    who = parser.add_argument_group(
        "whom a HIPNet stands for (default: its first subject)"
    ).add_mutually_exclusive_group()
    who.add_argument("--subject", metavar="NAME", help="one that it was trained on")
    who.add_argument("--sample", type=options.at_least(int, 0), metavar="SEED", help="a new, random one")
    who.add_argument("--fit", type=Path, metavar="CLOUD", help="the person in this point cloud, in metres")
    parser.add_argument("--fit-row", type=int, metavar="ROW", help="the cloud's pose (default: --row)")


def run(args: argparse.Namespace) -> int:
    num_vertices = workflows.mesh_pose(
        args.path,
        args.output,
        model=args.model,
        row=args.row,
        voxel=args.voxel,
        subject=args.subject,
        sample=args.sample,
        fit=args.fit,
        fit_row=args.fit_row,
        reading=options.body_choice(args),
    )
    print(f"{args.output}: {num_vertices} vertices")
    return 0
