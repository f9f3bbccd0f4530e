"""Move bodies out of a scene, given as a raw point cloud or a mesh, and repair what then collides.

Exit code 1 if a body could not be made free of self-intersections.
"""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from cloaf.cli import options
from cloaf.errors import InputError
from cloaf.progress import progress_bar

if TYPE_CHECKING:
    from cloaf.body.surfaces import Geometry

LARGEST_M = 200.0
REACH_M = 0.3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_poses(parser)
    parser.add_argument(
        "--scene", type=Path, required=True, metavar="FILE", help="PLY, OBJ, GLB, XYZ or npy, in the poses' frame"
    )
    parser.add_argument("--unit", choices=options.UNITS, help="of the scene (default: metres, if its size allows that)")
    options.add_model(parser, "coap", "--weights")
    options.add_output(parser)


def _read(path: Path, unit: str | None) -> "Geometry":
    import numpy as np
    from scipy.spatial import KDTree

    from cloaf.io.meshes import METRES, read_geometry

    scene = read_geometry(path)
    finite = np.isfinite(scene.vertices.sum(1))  # depth cameras leave NaN where they saw nothing
    if not finite.any():
        raise InputError(f"{path}: holds no points but NaN; export the scene again")
    points = scene.vertices[finite]
    size = np.ptp(np.percentile(points, [1, 99], axis=0), axis=0).max()
    sparse = (
        not len(scene.faces)
        and size > 20
        and np.median(KDTree(points).query(points[:: 1 + len(points) // 500], 2)[0][:, 1]) > REACH_M
    )
    if unit is None and (size > LARGEST_M or sparse):
        raise InputError(
            f"{path}: it is {size:.0f} units across, so probably in millimetres or centimetres; pass --unit"
        )
    return scene._replace(vertices=scene.vertices * METRES[unit or "m"], faces=scene.faces[finite[scene.faces].all(1)])


def run(args: argparse.Namespace) -> int:
    import logging

    import numpy as np
    import torch

    from cloaf import check, untangle
    from cloaf.cli.exports import finish
    from cloaf.occupancy.optimise import leave_scene, solid_points

    options.check_writable(args.output, args.meshes, *args.export)
    scene, (subject, model) = _read(args.scene, args.unit), options.subject_and_model(args)
    body, betas, poses, trans = subject.body, subject.betas, subject.poses.clone(), torch.from_numpy(subject.file.trans)
    usable = (check(body, poses, betas).crossings >= 0) & trans.isfinite().all(1)
    status, inside, nearby = np.full(len(poses), "failed"), np.zeros(2, int), 0

    with progress_bar(len(poses), "scene") as bar:
        for row in usable.nonzero()[:, 0]:
            pose, shape, place = poses[row].clone(), betas[row], trans[row].clone()
            mesh = body.pose(pose[None], shape, place).vertices
            box = np.stack([mesh[0].amin(0) - REACH_M, mesh[0].amax(0) + REACH_M])
            cloud = solid_points(scene.vertices, scene.faces, box) if len(scene.faces) else scene.vertices
            points = torch.from_numpy(cloud[((cloud > box[0]) & (cloud < box[1])).all(1)])
            if buried := int(model.contains((points - place)[None], pose[None], shape).sum()):
                pose, place = leave_scene(model, points[:: 1 + len(points) // 200_000], pose, shape, place)
            repaired = untangle(body, pose[None], shape)
            status[row] = "fixed" if buried and repaired.status[0] == "clean" else repaired.status[0]
            poses[row], trans[row], nearby = repaired.poses[0], place, nearby + len(points)
            inside += buried, int(model.contains((points - place)[None], repaired.poses, shape).sum())
            bar.update()
    if not nearby:
        logging.getLogger(__name__).warning("%s: no part of it is near a body; check its unit and its axes", args.scene)
    print(f"scene points inside the body: {inside[0]} before, {inside[1]} after")
    return finish(args, subject, poses, status)
