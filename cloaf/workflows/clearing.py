"""Moving the bodies of a pose file out of a scanned scene, with an implicit body's occupancy: `cloaf scene`."""

import logging
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.spatial import KDTree
from torch import Tensor

from cloaf.body.surfaces import Geometry
from cloaf.errors import InputError
from cloaf.export.options import Exports
from cloaf.export.writing import check_outputs
from cloaf.io.meshes import read_geometry
from cloaf.occupancy.interface import ImplicitBody
from cloaf.occupancy.scene import leave_scene, sample_scene_points
from cloaf.poses.options import METRES, Reading
from cloaf.progress import progress_bar
from cloaf.repair.untangle import untangle
from cloaf.workflows.implicit import load_with_implicit_body
from cloaf.workflows.saving import Written, save_poses

log = logging.getLogger(__name__)

REACH_M = 0.3
"""Only the part of the scene within this distance of a body's bounding box is considered."""
MAX_OPTIMISED_POINTS = 200_000
MAX_SCENE_SIZE_M = 200.0
"""A scene that is larger than this is probably not in metres."""
MAX_SPARSE_CLOUD_SIZE_M = 20.0
"""Neither is a cloud that is larger than this, if its points also lie further apart than `REACH_M`."""
SPACING_SAMPLES = 500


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
    """Move each body out of a scene, repair it, and write the poses.

    Returns the written file, and the number of scene points inside the bodies before and after.

    Args:
        scene: a point cloud or a mesh, in the poses' frame.
        unit: the scene's, `m`, `cm` or `mm`. By default it is metres, if the scene's size allows that.
        model: the implicit body, as a file of weights or the name of a shipped one.
    """
    check_outputs(exports, output)
    geometry = _read_scene(Path(scene), unit)
    subject, network = load_with_implicit_body(path, model, reading)
    body, poses, betas = subject.in_torch()
    trans = torch.from_numpy(subject.file.trans)  # This shares the file's memory, so moves are written with it.
    is_usable = subject.rows().usable & np.isfinite(subject.file.trans).all(axis=1)

    status = np.full(len(poses), "failed")
    num_nearby = 0
    num_inside_before = 0
    num_inside_after = 0
    with progress_bar(len(poses), "scene") as bar:
        for row in np.flatnonzero(is_usable):
            pose = poses[row].clone()
            translation = trans[row].clone()
            vertices = body.pose(pose[None], betas[row], translation).vertices[0]
            points = _points_near(vertices, geometry)
            num_inside = _count_inside(network, points, pose, betas[row], translation)
            if num_inside:
                stride = 1 + len(points) // MAX_OPTIMISED_POINTS
                pose, translation = leave_scene(network, points[::stride], pose, betas[row], translation)

            # Leaving the scene may have pushed a limb into the body.
            repaired = untangle(body, pose[None], betas[row])
            poses[row] = repaired.poses[0]
            trans[row] = translation
            status[row] = "fixed" if num_inside and repaired.status[0] == "clean" else repaired.status[0]

            num_nearby += len(points)
            num_inside_before += num_inside
            num_inside_after += _count_inside(network, points, poses[row], betas[row], translation)
            bar.update()

    if not num_nearby:
        log.warning("%s: no part of it is near a body; check its unit and its axes", scene)
    written = save_poses(output, exports, subject, poses, status)
    return written, num_inside_before, num_inside_after


def _points_near(vertices: Tensor, scene: Geometry) -> Tensor:
    """Return the scene's points (P, 3) that lie within reach of a body's vertices (V, 3), in metres."""
    box = np.stack([vertices.amin(dim=0) - REACH_M, vertices.amax(dim=0) + REACH_M])
    # A mesh's own vertices may all be far away, as a floor's four corners are, so its solid is sampled.
    points = sample_scene_points(scene.vertices, scene.faces, box) if len(scene.faces) else scene.vertices
    is_in_box = ((points > box[0]) & (points < box[1])).all(axis=1)
    return torch.from_numpy(points[is_in_box])


def _count_inside(network: ImplicitBody, points: Tensor, pose: Tensor, betas: Tensor, translation: Tensor) -> int:
    """Return how many of the points (P, 3) lie inside the implicit body in one pose (D,)."""
    body_frame_points = points - translation
    return int(network.contains(body_frame_points[None], pose[None], betas).sum())


def _read_scene(path: Path, unit: str | None) -> Geometry:
    """Return a point cloud or a mesh in metres, without the faces that have a missing corner."""
    scene = read_geometry(path)
    is_finite = np.isfinite(scene.vertices.sum(axis=1))  # Depth cameras leave NaN where they saw nothing.
    if not is_finite.any():
        raise InputError(f"{path}: holds no points but NaN; export the scene again")
    if unit is None:
        _check_in_metres(path, scene.vertices[is_finite], is_cloud=len(scene.faces) == 0)
    is_whole_face = is_finite[scene.faces].all(axis=1)
    return scene._replace(vertices=scene.vertices * METRES[unit or "m"], faces=scene.faces[is_whole_face])


def _check_in_metres(path: Path, points: NDArray, is_cloud: bool) -> None:
    """Refuse a scene whose points (P, 3) are too far apart to be in metres."""
    low, high = np.percentile(points, [1, 99], axis=0)  # Stray points must not decide the size.
    size = (high - low).max()
    is_sparse_cloud = is_cloud and size > MAX_SPARSE_CLOUD_SIZE_M and _median_spacing(points) > REACH_M
    if size > MAX_SCENE_SIZE_M or is_sparse_cloud:
        raise InputError(
            f"{path}: it is {size:.0f} units across, so probably in millimetres or centimetres; pass --unit"
        )


def _median_spacing(points: NDArray) -> float:
    """Return the typical distance from one of the points (P, 3) to its nearest neighbour."""
    samples = points[:: 1 + len(points) // SPACING_SAMPLES]
    distances, _ = KDTree(points).query(samples, k=2)  # The nearest point to each is itself.
    return float(np.median(distances[:, 1]))
