"""Turn an implicit body, in one pose, into a coloured mesh."""

import argparse

from cloaf.cli import options
from cloaf.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_poses(parser)
    parser.add_argument("-o", "--output", type=options.file_ending(".ply", ".obj"), required=True, metavar="MESH.ply")
    parser.add_argument(
        "--model", default="coap", metavar="NAME|FILE", help="a shipped model's name, or weights (default: coap)"
    )
    parser.add_argument("--row", type=int, default=0, help="which pose of the file")
    parser.add_argument("--voxel", type=options.at_least(float, 0.001), default=0.008, metavar="METRES")


def run(args: argparse.Namespace) -> int:
    from cloaf import occupancy
    from cloaf.io.meshes import write_mesh
    from cloaf.occupancy.loading import KINDS

    subject = options.subject_of(args)
    if not -len(subject.poses) <= args.row < len(subject.poses) or not subject.poses[args.row].isfinite().all():
        raise InputError(f"{args.poses}: has no pose in row {args.row} of its {len(subject.poses)}; change --row")
    model = (occupancy.pretrained if args.model in KINDS else occupancy.load)(args.model, subject.body)
    mesh = occupancy.extract_mesh(model, subject.poses[args.row].float(), subject.betas[args.row], voxel=args.voxel)
    write_mesh(args.output, mesh.vertices + subject.file.trans[args.row], mesh.faces, mesh.colors)
    print(f"{args.output}: {len(mesh.vertices)} vertices")
    return 0
