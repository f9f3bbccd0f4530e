"""Scans made from a body model, written in X-Humans' layout."""

import pickle
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from PIL import Image
from scipy.spatial.transform import Rotation

from cloaf.body.model import Body
from cloaf.body.skeleton import EXPRESSIONS, mirrored, star_pose
from cloaf.body.surfaces import Geometry, meshed
from cloaf.datasets.motions import sample_clips
from cloaf.errors import InputError
from cloaf.io.atomic import atomic_path
from cloaf.io.bodies import FAMILIES
from cloaf.io.images import write_image
from cloaf.poses.motions import read_clips
from cloaf.poses.producers.own import VERSION, VERSION_KEY
from cloaf.progress import progress_bar
from cloaf.render.raster import Light, draw_mesh
from cloaf.render.scenery import Wardrobe
from cloaf.scans.cameras import Cameras
from cloaf.scans.folders import SPLITS

TRAINING_NOISE_RAD = 0.2
IMAGE_SIZE = (400, 600)
UNLIT = Light(strength=0.0, ambient=1.0)


def ring_of_cameras(angles: NDArray, size: tuple[int, int], focal: float, distance: float = 3.0) -> Cameras:
    """Cameras at these angles about +y that look at the origin, alternately from a little above and below."""
    tilts = np.pi + 0.2 * (-1.0) ** np.arange(len(angles))
    turns = Rotation.from_euler("yx", np.c_[-angles, tilts]).as_matrix()
    inner = np.array([[focal, 0, size[0] / 2], [0, focal, size[1] / 2], [0, 0, 1]])
    outer = np.concatenate([turns, np.tile([[0.0], [0], [distance]], (len(angles), 1, 1))], 2)
    return Cameras(np.tile(inner, (len(angles), 1, 1)), outer)


def with_hands_and_face(body: Body, poses: NDArray, rng: np.random.Generator) -> tuple[NDArray, NDArray]:
    """Poses (N, 3 J) and expressions (N, 10), with random grips and a moving jaw: motion capture has neither."""
    count, joints = len(poses), body.joint_rotvecs(torch.from_numpy(poses)).numpy().copy()
    if body.num_joints != 55:
        return joints.reshape(count, -1), np.zeros((count, EXPRESSIONS), np.float32)
    curl = (rng.uniform(-0.3, 1, (count, 2, 1, 1)) + rng.normal(0, 0.25, (count, 2, 5, 1))).clip(-0.1, 1.1)
    hands = np.zeros((count, 2, 5, 3, 3))
    hands[:, :, :4, :, 2] = -curl[:, :, :4] * [0.9, 1.1, 0.7]
    hands[:, :, :4, 0, 1] = rng.normal(0, 0.07, (count, 2, 4))
    hands[:, :, 4, :, 1] = curl[:, :, 4] * [0.2, 0.4, 0.5]
    hands[:, 1] *= [1, -1, -1]
    joints[:, 25:] = hands.reshape(count, 30, 3)
    joints[:, 22, 0] = rng.uniform(-0.1, 0.25, count).clip(0)
    return joints.reshape(count, -1), rng.normal(size=(count, EXPRESSIONS)).astype(np.float32)


def _visible_faces(body: Body) -> NDArray[np.int64]:
    """The faces that a ring of cameras sees with the limbs spread: all but the inside of a mouth that cannot open."""
    vertices = body.pose(torch.from_numpy(star_pose(24))).vertices[0].numpy()
    seen = np.zeros(len(body.template), bool)
    side = 1000
    for turn in Rotation.create_group("O").as_matrix() @ Rotation.from_rotvec([0.3, 0.4, 0]).as_matrix():
        points, inner = vertices @ turn.T + np.array([0, 0, 4]), np.array([[1500, 0, 500], [0, 1500, 500], [0, 0, 1.0]])
        depth = draw_mesh(np.zeros((side, side, 3), np.uint8), points, body.faces, np.zeros(3), inner)
        columns, rows = np.rint(points @ inner.T / points[:, 2:])[:, :2].astype(int).clip(0, side - 1).T
        seen |= points[:, 2] < depth[rows, columns] + 0.004
    return body.faces[seen[body.faces].sum(1) > 1]


def dressed(body: Body, vertices: NDArray, thickness: float, colors: NDArray | None = None) -> Geometry:
    """Posed vertices pushed out by `thickness` metres from the collar to the wrists and ankles."""
    wardrobe = body.derived("wardrobe", lambda: Wardrobe(body))
    bare = body.weights[:, [7, 8, 10, 11, 12, 15, *range(20, body.num_joints)]].sum(1)
    cover = (1 - bare) * ((1 - wardrobe.arm) / 0.1).clip(0, 1)
    normals = np.asarray(meshed(vertices, body.faces).normals)
    faces = body.faces if body.num_joints == 55 else body.derived("visible faces", lambda: _visible_faces(body))
    used, faces = np.unique(faces, return_inverse=True)
    shell = (vertices + thickness * cover[:, None] * normals)[used]
    return meshed(shell, faces.reshape(-1, 3), None if colors is None else colors[used])


@lru_cache(len(SPLITS))
def _pool(motions: Path | None, split: str) -> NDArray | None:
    if motions is None:
        return np.concatenate([clip.poses for clip in sample_clips(500, 1, np.random.default_rng(SPLITS.index(split)))])
    if not (motions / "train").is_dir():
        raise InputError(f"{motions}: has no folder `train`; divide the motions into train, and val or test")
    return np.concatenate([clip.poses for clip in read_clips(motions / split)]) if (motions / split).is_dir() else None


def _dump(path: Path, value: Any) -> None:
    with atomic_path(path) as scratch:
        scratch.write_bytes(pickle.dumps(value, 4))


def _write_scan(folder: Path, name: str, scan: Geometry) -> None:
    """The atlas has one texel for each vertex."""
    colors = 255 * np.asarray(scan.colors)
    side = int(np.sqrt(len(colors))) + 1
    uvs = np.stack(np.divmod(np.arange(len(colors)), side)[::-1], 1) / (side - 1)
    arrays = {"vertices": scan.vertices, "normals": np.asarray(scan.normals), "uvs": uvs}
    content = {key: values.astype(np.float32) for key, values in arrays.items()}
    _dump(folder / f"atlas-{name}.pkl", np.resize(colors.astype(np.uint8), (side, side, 3)))
    _dump(folder / f"mesh-{name}.pkl", content | {"faces": scan.faces.astype(np.int32)})


def _registration(body: Body, pose: NDArray, shape: NDArray, trans: NDArray, expression: NDArray) -> dict[str, Any]:
    shared = {"global_orient": pose[:3], "transl": trans, "betas": shape, VERSION_KEY: VERSION}
    shared["betas_body"] = body.mesh_id
    if body.num_joints == 24:
        return shared | {"body_pose": pose[3:]}
    left, right = pose[75:].reshape(2, 45) - (0 if body.hand_mean is None else body.hand_mean.astype(np.float32))
    face = dict(zip(("jaw_pose", "leye_pose", "reye_pose"), pose[66:75].reshape(3, 3), strict=True))
    hands = {"left_hand_pose": left, "right_hand_pose": right}
    return shared | face | hands | {"body_pose": pose[3:66], "expression": expression}


def _write_rgbd(folder: Path, number: int, scan: Geometry, camera: Cameras) -> None:
    image, outer = np.full((*IMAGE_SIZE[::-1], 3), 255, np.uint8), camera.extrinsics[0]
    seen = scan.vertices @ outer[:, :3].T + outer[:, 3]
    depth = draw_mesh(image, seen, scan.faces, 255 * np.asarray(scan.colors), camera.intrinsics[0], light=UNLIT)
    write_image(folder / "image" / f"color_{number:06d}.png", image)
    with atomic_path(folder / "depth" / f"depth_{number:06d}.tiff") as scratch:
        Image.fromarray(np.minimum(depth, 100)).save(scratch, compression="tiff_adobe_deflate")


def write_subject(
    folder: Path,
    body: Body,
    shape: NDArray,
    counts: dict[str, int],
    rng: np.random.Generator,
    *,
    motions: Path | None = None,
    clothing: float = 0.0,
    rgbd: bool = False,
) -> None:
    """So many scans for each split. Only training poses are mirrored and jittered."""
    if (family := FAMILIES[body.num_joints]) == "smplh":
        raise InputError(f"{body.name}: X-Humans' layout has no place for SMPL-H; give SMPL or SMPL-X")
    colors, shape = Wardrobe(body).colors(rng) / 255, shape.astype(np.float32)
    for split in SPLITS:
        if not (count := counts.get(split, 0)) or (pool := _pool(motions, split)) is None:
            continue
        poses = pool[rng.choice(len(pool), count, replace=count > len(pool))]
        if split == "train":
            poses[::2] = mirrored(poses[::2])
            poses[:, 3:66] += rng.normal(size=(count, 63)) * rng.uniform(0, TRAINING_NOISE_RAD, (count, 1))
        poses, expressions = with_hands_and_face(body, poses, rng)
        places, take = rng.normal((0, 0.3, 0), 0.1, (count, 3)).astype(np.float32), folder / split / "Take1"
        cameras = ring_of_cameras(rng.uniform(0, 2 * np.pi, count), IMAGE_SIZE, 700)
        with progress_bar(count, f"{folder.name} {split}", "scan") as bar:
            for row, (pose, expression, trans) in enumerate(zip(poses, expressions, places, strict=True)):
                betas, name = body.with_expression(torch.tensor(shape), torch.tensor(expression)), f"f{row + 1:05d}"
                posed = body.pose(torch.tensor(pose)[None], betas, torch.tensor(trans))
                scan = dressed(body, posed.vertices[0].numpy(), clothing, colors)
                _write_scan(take / "meshes_pkl", name, scan)
                registration = _registration(body, pose, shape, trans, expression)
                _dump(take / family.upper() / f"mesh-{name}_{family}.pkl", registration)
                if rgbd:
                    _write_rgbd(take / "render", row + 1, scan, cameras.one(row))
                bar.update()
        if rgbd:
            outer = np.concatenate([cameras.extrinsics, np.tile([0, 0, 0, 1.0], (count, 1, 1))], 1)
            np.savez(take / "render" / "cameras.npz", intrinsic=cameras.intrinsics[0], extrinsic=outer)
    (folder / "gender.txt").write_text("neutral\n")
    np.save(folder / f"mean_shape_{family}.npy", shape)
