"""A multi-view capture made from a body model, for trying and measuring registration."""

from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cloaf.body import landmarks
from cloaf.body.model import Body
from cloaf.datasets.openpose import COCO_IN_OPENPOSE
from cloaf.io.atomic import atomic_path
from cloaf.io.meshes import write_mesh
from cloaf.io.text import write_json
from cloaf.scans.cameras import ring_of_cameras
from cloaf.scans.generated import clothed_scan

IMAGE_SIZE, FOCAL = (1000, 1000), 1200.0


def _as_openpose(points: NDArray) -> dict:
    body = np.zeros((25, 3))
    body[COCO_IN_OPENPOSE[25]], body[19:] = points[landmarks.TRUNK_AND_LIMBS], points[landmarks.FEET]
    parts = {"pose": body, "face": np.pad(points[landmarks.FACE], ((17, 2), (0, 0)))}
    parts |= {f"hand_{side}": points[rows] for side, rows in zip(("left", "right"), landmarks.HANDS, strict=True)}
    return {"people": [{f"{name}_keypoints_2d": part.ravel().round(3).tolist() for name, part in parts.items()}]}


def write_capture(
    folder: Path,
    body: Body,
    poses: Tensor,
    betas: Tensor,
    trans: Tensor,
    *,
    views: int = 8,
    noise: float = 2.0,
    clothing: float | None = 0.0,
) -> None:
    """Cameras 3 m away see every landmark, with `noise` pixels on each axis. `clothing=None` leaves out scans."""
    rng, regressor = np.random.default_rng(0), landmarks.landmark_regressor(body)
    cameras = ring_of_cameras(np.arange(views) * 2 * np.pi / views, IMAGE_SIZE, FOCAL)
    with atomic_path(folder / "cameras.npz") as scratch:
        np.savez(scratch, intrinsic=cameras.intrinsics, extrinsic=cameras.extrinsics)
    posed = body.pose(poses, betas, trans)
    for frame, points in enumerate(regressor @ torch.cat([posed.joints, posed.vertices], 1).numpy()):
        for view, projection in enumerate(cameras.intrinsics @ cameras.extrinsics):
            seen = points @ projection[:, :3].T + projection[:, 3]
            pixels = seen[:, :2] / seen[:, 2:] + rng.normal(0, noise, (len(seen), 2))
            content = _as_openpose(np.c_[pixels, np.ones(len(seen))] * regressor.any(1, keepdims=True))
            write_json(folder / "keypoints" / f"camera{view}" / f"{frame:06d}_keypoints.json", content, None)
        if clothing is not None:
            scan = clothed_scan(body, posed.vertices[frame].numpy(), clothing)
            write_mesh(folder / "scans" / f"{frame:06d}.ply", scan.vertices, scan.faces)
