"""Fit the body to a multi-view capture: 2D keypoints, calibrated cameras, and scans if it has any.

The result is repaired, so every frame not marked `failed` is free of self-intersections; exit code 1 if any is.
Run the same command again to resume.
"""

import argparse
from pathlib import Path

from cloaf.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "capture", type=Path, metavar="DIR", help="with cameras.npz, keypoints/CAMERA/*.json and scans/"
    )
    options.add_output(parser)
    options.add_body(parser)
    parser.add_argument("--gender", choices=("neutral", "male", "female"), default="neutral")
    parser.add_argument(
        "--shape", type=Path, metavar="POSES", help="keep the shape of this registration, made in tight clothes"
    )
    parser.add_argument("--unit", choices=options.UNITS, default="m", help="of the scans and the cameras' positions")


def run(args: argparse.Namespace) -> int:
    import numpy as np
    import torch

    from cloaf.cli.exports import finish
    from cloaf.cli.registering import Job
    from cloaf.flow.untangle import untangle
    from cloaf.io.bodies import FAMILIES, OPEN_SMPLX, chosen_path, load_body
    from cloaf.io.journal import Journal
    from cloaf.io.pose_fields import PoseFile
    from cloaf.io.subjects import Subject

    options.check_writable(args.output, args.meshes, *args.export)
    body = load_body(chosen_path(args.body) or OPEN_SMPLX, gender=args.gender, family="smplx")
    job = Job(args.capture, body, args.unit)
    given = job.shape_from(args.shape) if args.shape else None
    with Journal(args.output, given, *job.inputs()) as journal:
        poses, trans, shape, expression = job.run(given, journal)
        file = PoseFile(poses.numpy().copy(), shape.numpy(), trans.numpy(), gender=args.gender, body_id=body.mesh_id)
        file.family, file.frames = FAMILIES[body.num_joints], np.arange(len(poses))
        file.expression = expression.numpy() if body.num_joints == 55 else None
        betas = body.with_expression(shape, expression).expand(len(poses), -1)
        repaired = untangle(body, poses, torch.nan_to_num(betas))
        return finish(args, Subject(file, body, poses, betas), repaired.poses, repaired.status)
