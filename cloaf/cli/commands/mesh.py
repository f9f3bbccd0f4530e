"""Turn an implicit body, in one pose, into a coloured mesh."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from cloaf import workflows
from cloaf.cli import options, values


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the flags of `cloaf mesh`."""
    options.add_poses(parser)
    parser.add_argument("-o", "--output", type=values.file_ending(".ply", ".obj"), required=True, metavar="MESH.ply")
    options.add_model(parser, default="coap")
    parser.add_argument("--row", type=int, default=0, help="which pose of the file")
    parser.add_argument("--voxel", type=values.at_least(float, 0.001), default=0.008, metavar="METRES")

    hipnet_group = parser.add_argument_group("whom a HIPNet stands for (default: its first subject)")
    identity = hipnet_group.add_mutually_exclusive_group()
    identity.add_argument("--subject", metavar="NAME", help="one that it was trained on")
    identity.add_argument("--sample", type=values.at_least(int, 0), metavar="SEED", help="a new, random one")
    identity.add_argument("--fit", type=Path, metavar="CLOUD", help="the person in this point cloud, in metres")
    parser.add_argument("--fit-row", type=int, metavar="ROW", help="the cloud's pose (default: --row)")


def run(args: Namespace) -> int:
    """Write the mesh, and print its size."""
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
        reading=options.body_choice_from(args),
    )
    print(f"{args.output}: {num_vertices} vertices")
    return 0
