"""Implicit bodies in the poses of a file: as a mesh, and in a scene."""

import logging
from pathlib import Path

import numpy as np
import torch
from scipy.spatial import KDTree

from cloaf.body.arrays import BodyArrays
from cloaf.body.model import Body
from cloaf.body.surfaces import Geometry, meshed
from cloaf.errors import InputError
from cloaf.export.options import Exports
from cloaf.export.writing import check_outputs
from cloaf.io.atomic import check_writable
from cloaf.io.meshes import read_geometry, write_mesh
from cloaf.occupancy.hipnet.network import HipNet
from cloaf.occupancy.interface import ImplicitBody
from cloaf.occupancy.loading import family_of, named
from cloaf.occupancy.meshing import extract_mesh
from cloaf.occupancy.scene import leave_scene, solid_points
from cloaf.poses.options import METRES, Reading
from cloaf.poses.subjects import Subject, load_subject
from cloaf.progress import progress_bar
from cloaf.repair.untangle import untangle
from cloaf.scans.files import read_scan
from cloaf.scans.samples import aligned_scan
from cloaf.workflows.saving import Written, save

log = logging.getLogger(__name__)
LARGEST_M = 200.0
REACH_M = 0.3


def _subject_and_model(path: str | Path, name: str | Path, reading: Reading) -> tuple[Subject, ImplicitBody]:
    """The poses, on the body that the model was trained for: one with fingers if it has them."""
    found: list[ImplicitBody] = []

    def swap(arrays: BodyArrays) -> Body:
        found.append(named(name, Body.of(arrays)))
        return found[0].body

    return load_subject(path, reading, family=family_of(name), swap=swap), found[0]


def mesh_pose(
    path: str | Path,
    output: str | Path,
    *,
    model: str | Path = "coap",
    row: int = 0,
    voxel: float = 0.008,
    subject: str | None = None,
    sample: int | None = None,
    fit: str | Path | None = None,
    fit_row: int | None = None,
    reading: Reading = Reading(),
) -> int:
    """Write an implicit body in one row's pose as a coloured mesh, and return its number of vertices.

    Args:
        subject, sample, fit: whom a HIPNet stands for: one that it was trained on, a random one by its seed, or the
            person in a point cloud, whose pose is `fit_row`.
    """
    check_writable(Path(output))
    posed, network = _subject_and_model(path, model, reading)
    (body, poses, betas), trans, seen = posed.in_torch(), posed.file.trans, row if fit_row is None else fit_row
    for index in (row, seen):
        if not -len(poses) <= index < len(poses) or not poses[index].isfinite().all():
            raise InputError(f"{path}: has no pose in row {index} of its {len(poses)}; choose another")
    if fit_row is not None and not fit:
        raise InputError("--fit-row is for --fit; give a point cloud, or leave it out")
    if subject or fit or sample is not None:
        if not isinstance(network, HipNet):
            raise InputError(f"{model}: is one person; --subject, --sample and --fit are for a HIPNet")
        if fit:
            pose, shape, cloud = poses[seen].float(), betas[seen], read_scan(Path(fit), need_normals=False)
            bare = meshed(body.pose(pose[None], shape).vertices[0].numpy(), body.faces)
            cloud, _ = aligned_scan(
                fit, cloud._replace(vertices=cloud.vertices - trans[seen]), bare, "give it in metres"
            )
            points, normals = torch.from_numpy(cloud.vertices), cloud.normals
            network = network.fit_subject(
                points, pose, shape if shape.numel() else None, None if normals is None else torch.from_numpy(normals)
            )
        else:
            network = network.as_subject(subject) if subject else network.sample_subject(sample or 0)
    mesh = extract_mesh(network, poses[row].float(), None if fit else betas[row], voxel=voxel)
    write_mesh(Path(output), mesh.vertices + trans[row], mesh.faces, mesh.colors)
    return len(mesh.vertices)


def _read(path: Path, unit: str | None) -> Geometry:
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


def clear_scene(
    path: str | Path,
    output: str | Path,
    scene: str | Path,
    *,
    unit: str | None = None,
    model: str | Path = "coap",
    reading: Reading = Reading(),
    exports: Exports = Exports(),
) -> tuple[Written, int, int]:
    """Move bodies out of a point cloud or a mesh, and repair them. Also gives the points inside, before and after."""
    check_outputs(exports, output)
    things, (subject, network) = _read(Path(scene), unit), _subject_and_model(path, model, reading)
    (body, poses, betas), trans = subject.in_torch(), torch.from_numpy(subject.file.trans)
    status, before, after, nearby = np.full(len(poses), "failed"), 0, 0, 0
    with progress_bar(len(poses), "scene") as bar:
        for row in np.flatnonzero(subject.rows().usable & np.isfinite(subject.file.trans).all(1)):
            pose, shape, place = poses[row].clone(), betas[row], trans[row].clone()
            mesh = body.pose(pose[None], shape, place).vertices
            box = np.stack([mesh[0].amin(0) - REACH_M, mesh[0].amax(0) + REACH_M])
            cloud = solid_points(things.vertices, things.faces, box) if len(things.faces) else things.vertices
            points = torch.from_numpy(cloud[((cloud > box[0]) & (cloud < box[1])).all(1)])
            if buried := int(network.contains((points - place)[None], pose[None], shape).sum()):
                pose, place = leave_scene(network, points[:: 1 + len(points) // 200_000], pose, shape, place)
            repaired = untangle(body, pose[None], shape)
            status[row] = "fixed" if buried and repaired.status[0] == "clean" else repaired.status[0]
            poses[row], trans[row], nearby, before = repaired.poses[0], place, nearby + len(points), before + buried
            after += int(network.contains((points - place)[None], repaired.poses, shape).sum())
            bar.update()
    if not nearby:
        log.warning("%s: no part of it is near a body; check its unit and its axes", scene)
    return save(output, exports, subject, poses, status), before, after
