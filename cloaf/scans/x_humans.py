"""Writing the files of X-Humans' layout. Frames are numbered from 1."""

import pickle
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from cloaf.body.model import Body
from cloaf.body.surfaces import Geometry
from cloaf.io.atomic import atomic_path
from cloaf.io.bodies import FAMILIES
from cloaf.io.images import write_image
from cloaf.poses.producers.own import VERSION, VERSION_KEY
from cloaf.render.raster import Light, draw_mesh
from cloaf.scans.cameras import Cameras
from cloaf.scans.layout import RGBD_FOLDER

IMAGE_WIDTH = 400
IMAGE_HEIGHT = 600
FAR_PLANE_M = 100
UNLIT = Light(strength=0.0, ambient=1.0)


def write_scan(sequence: Path, number: int, scan: Geometry) -> None:
    """Write a coloured mesh, and a square atlas that has one texel for each of its vertices."""
    colors = (255 * np.asarray(scan.colors)).astype(np.uint8)
    side = int(np.sqrt(len(colors))) + 1
    rows, columns = np.divmod(np.arange(len(colors)), side)
    uvs = np.c_[columns, rows] / (side - 1)
    mesh = {
        "vertices": scan.vertices.astype(np.float32),
        "normals": np.asarray(scan.normals).astype(np.float32),
        "uvs": uvs.astype(np.float32),
        "faces": scan.faces.astype(np.int32),
    }
    _write_pickle(sequence / "meshes_pkl" / f"atlas-f{number:05d}.pkl", np.resize(colors, (side, side, 3)))
    _write_pickle(sequence / "meshes_pkl" / f"mesh-f{number:05d}.pkl", mesh)


def write_registration(
    sequence: Path, number: int, body: Body, pose: NDArray, shape: NDArray, trans: NDArray, expression: NDArray
) -> None:
    """Write one frame's SMPL or SMPL-X parameters, under the names of the `smplx` package."""
    family = FAMILIES[body.num_joints]
    parameters: dict[str, Any] = {"global_orient": pose[:3], "transl": trans, "betas": shape}
    parameters |= {VERSION_KEY: VERSION, "betas_body": body.mesh_id}
    if family == "smpl":
        parameters["body_pose"] = pose[3:]
    else:
        jaw, left_eye, right_eye = pose[66:75].reshape(3, 3)
        # X-Humans' fingers are relative to relaxed hands, and ours to flat ones.
        relaxed = 0 if body.hand_mean is None else body.hand_mean.astype(np.float32)
        left_hand, right_hand = pose[75:].reshape(2, 45) - relaxed
        parameters |= {
            "jaw_pose": jaw,
            "leye_pose": left_eye,
            "reye_pose": right_eye,
            "left_hand_pose": left_hand,
            "right_hand_pose": right_hand,
            "body_pose": pose[3:66],
            "expression": expression,
        }
    _write_pickle(sequence / family.upper() / f"mesh-f{number:05d}_{family}.pkl", parameters)


def write_rgbd(sequence: Path, number: int, scan: Geometry, camera: Cameras) -> None:
    """Render a scan through one camera, and write its colour image and its depth in metres."""
    image = np.full((IMAGE_HEIGHT, IMAGE_WIDTH, 3), 255, np.uint8)
    in_camera = scan.vertices @ camera.rotations[0].T + camera.translations[0]
    depth = draw_mesh(image, in_camera, scan.faces, 255 * np.asarray(scan.colors), camera.intrinsics[0], light=UNLIT)
    folder = sequence / RGBD_FOLDER
    write_image(folder / "image" / f"color_{number:06d}.png", image)
    with atomic_path(folder / "depth" / f"depth_{number:06d}.tiff") as scratch:
        Image.fromarray(np.minimum(depth, FAR_PLANE_M)).save(scratch, compression="tiff_adobe_deflate")


def write_cameras(sequence: Path, cameras: Cameras) -> None:
    """Write the RGB-D frames' cameras, which share one intrinsic matrix, with extrinsics (C, 4, 4)."""
    last_rows = np.tile([0, 0, 0, 1.0], (len(cameras.extrinsics), 1, 1))
    extrinsics = np.concatenate([cameras.extrinsics, last_rows], axis=1)
    np.savez(sequence / RGBD_FOLDER / "cameras.npz", intrinsic=cameras.intrinsics[0], extrinsic=extrinsics)


def _write_pickle(path: Path, content: Any) -> None:
    with atomic_path(path) as scratch:
        scratch.write_bytes(pickle.dumps(content, protocol=4))
