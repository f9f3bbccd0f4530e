"""Turn an implicit body, in one pose, into a coloured mesh."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from cloaf.cli import options
from cloaf.errors import InputError

if TYPE_CHECKING:
    from cloaf.io.subjects import Subject
    from cloaf.occupancy import HipNet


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


def _row(args: argparse.Namespace, subject: "Subject", row: int) -> int:
    if not -len(subject.poses) <= row < len(subject.poses) or not subject.poses[row].isfinite().all():
        raise InputError(f"{args.poses}: has no pose in row {row} of its {len(subject.poses)}; choose another")
    return row


def _fitted(args: argparse.Namespace, model: "HipNet", subject: "Subject") -> "HipNet":
    import torch

    from cloaf.body.surfaces import meshed
    from cloaf.datasets.scan_samples import aligned_scan
    from cloaf.io.scans import read_scan

    row = _row(args, subject, args.row if args.fit_row is None else args.fit_row)
    pose, betas, cloud = subject.poses[row].float(), subject.betas[row], read_scan(args.fit, need_normals=False)
    cloud = cloud._replace(vertices=cloud.vertices - subject.file.trans[row])
    bare = meshed(subject.body.pose(pose[None], betas).vertices[0].numpy(), subject.body.faces)
    cloud, _ = aligned_scan(args.fit, cloud, bare, "give it in metres")
    normals = None if cloud.normals is None else torch.from_numpy(cloud.normals)
    return model.fit_subject(torch.from_numpy(cloud.vertices), pose, betas if betas.numel() else None, normals)


def run(args: argparse.Namespace) -> int:
    from cloaf.io.meshes import write_mesh
    from cloaf.occupancy import HipNet, extract_mesh

    options.check_writable(args.output)
    subject, model = options.subject_and_model(args)
    row = _row(args, subject, args.row)
    if args.fit_row is not None and not args.fit:
        raise InputError("--fit-row is for --fit; give a point cloud, or leave it out")
    if args.subject or args.fit or args.sample is not None:
        if not isinstance(model, HipNet):
            raise InputError(f"{args.model}: is one person; --subject, --sample and --fit are for a HIPNet")
        if args.fit:
            model = _fitted(args, model, subject)
        else:
            model = model.as_subject(args.subject) if args.subject else model.sample_subject(args.sample)
    betas = None if args.fit else subject.betas[row]
    mesh = extract_mesh(model, subject.poses[row].float(), betas, voxel=args.voxel)
    write_mesh(args.output, mesh.vertices + subject.file.trans[row], mesh.faces, mesh.colors)
    print(f"{args.output}: {len(mesh.vertices)} vertices")
    return 0
