"""Synthetic scans: a body model in random poses, with painted clothes that may have a thickness."""

from functools import lru_cache
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from cloaf.body.model import Body
from cloaf.body.skeleton import BODY_COLUMNS, EXPRESSIONS, FINGER_JOINTS, JAW, SHARED_JOINTS, mirror_poses, star_pose
from cloaf.body.surfaces import Geometry, mesh_geometry
from cloaf.datasets.motions import sample_clips
from cloaf.errors import InputError
from cloaf.io.bodies import FAMILIES
from cloaf.poses.motions import read_clips
from cloaf.progress import progress_bar
from cloaf.render.raster import draw_mesh
from cloaf.render.scenery import Wardrobe
from cloaf.scans import x_humans
from cloaf.scans.cameras import ring_of_cameras
from cloaf.scans.layout import SPLITS

NUM_SAMPLED_POSES = 500
MAX_TRAINING_NOISE_RAD = 0.2
MEAN_TRANSLATION_M = (0, 0.3, 0)
TRANSLATION_SIGMA_M = 0.1

RGBD_FOCAL_PIXELS = 700

# How far each of a finger's three joints bends in a full grip, in radians.
FINGER_CURL = (0.9, 1.1, 0.7)
THUMB_CURL = (0.2, 0.4, 0.5)
FINGER_SPREAD_RAD = 0.07

UNCLOTHED_JOINTS = (7, 8, 10, 11, 12, 15)
"""The ankles, the feet, the neck and the head. So are the wrists, and every joint after them."""
LEFT_WRIST = 20
CUFF_SHARE = 0.1
"""Sleeves thin out over this share of the arm's length."""
VISIBLE_WITHIN_M = 0.004
"""A vertex is seen if it is no further than this behind the rendered depth."""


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
    """Write one subject in X-Humans' layout.

    Args:
        counts: the number of scans for each split.
        motions: a folder of motions for each split. By default, poses come from the small shipped model.
        clothing: the clothes' thickness in metres.
        rgbd: also render each scan from a random side.
    """
    family = FAMILIES[body.num_joints]
    if family == "smplh":
        raise InputError(f"{body.name}: X-Humans' layout has no place for SMPL-H; give SMPL or SMPL-X")
    colors = Wardrobe(body).colors(rng) / 255
    shape = shape.astype(np.float32)
    for split in SPLITS:
        count = counts.get(split, 0)
        pool = _pose_pool(motions, split) if count else None
        if pool is None:
            continue
        poses, expressions = add_hands_and_face(body, _draw_poses(pool, count, split, rng), rng)
        trans = rng.normal(MEAN_TRANSLATION_M, TRANSLATION_SIGMA_M, (count, 3)).astype(np.float32)
        image_size = (x_humans.IMAGE_WIDTH, x_humans.IMAGE_HEIGHT)
        cameras = ring_of_cameras(rng.uniform(0, 2 * np.pi, count), image_size, RGBD_FOCAL_PIXELS)

        sequence = folder / split / "Take1"
        with progress_bar(count, f"{folder.name} {split}", "scan") as bar:
            for row in range(count):
                betas = body.with_expression(torch.tensor(shape), torch.tensor(expressions[row]))
                posed = body.pose(torch.tensor(poses[row])[None], betas, torch.tensor(trans[row]))
                scan = clothed_scan(body, posed.vertices[0].numpy(), clothing, colors)
                x_humans.write_scan(sequence, row + 1, scan)
                x_humans.write_registration(sequence, row + 1, body, poses[row], shape, trans[row], expressions[row])
                if rgbd:
                    x_humans.write_rgbd(sequence, row + 1, scan, cameras.select(row))
                bar.update()
        if rgbd:
            x_humans.write_cameras(sequence, cameras)
    (folder / "gender.txt").write_text("neutral\n")
    np.save(folder / f"mean_shape_{family}.npy", shape)


@lru_cache(len(SPLITS))
def _pose_pool(motions: Path | None, split: str) -> NDArray | None:
    """Return the poses (N, 72) that every subject draws a split's from, or None if the motions lack that split."""
    if motions is None:
        clips = sample_clips(NUM_SAMPLED_POSES, 1, np.random.default_rng(SPLITS.index(split)))
        return np.concatenate([clip.poses for clip in clips])
    if not (motions / "train").is_dir():
        raise InputError(f"{motions}: has no folder `train`; divide the motions into train, and val or test")
    if not (motions / split).is_dir():
        return None
    return np.concatenate([clip.poses for clip in read_clips(motions / split)])


def _draw_poses(pool: NDArray, count: int, split: str, rng: np.random.Generator) -> NDArray:
    """Return poses (count, 72) from a pool. For training only, half are mirrored and all get noise."""
    poses = pool[rng.choice(len(pool), count, replace=count > len(pool))]
    if split == "train":
        poses[::2] = mirror_poses(poses[::2])
        noise = rng.normal(size=(count, 3 * (SHARED_JOINTS - 1)))
        poses[:, BODY_COLUMNS] += noise * rng.uniform(0, MAX_TRAINING_NOISE_RAD, (count, 1))
    return poses


def add_hands_and_face(body: Body, poses: NDArray, rng: np.random.Generator) -> tuple[NDArray, NDArray]:
    """Return poses (N, 3 J) and expressions (N, 10). SMPL-X gets random grips and faces, which motion capture lacks."""
    count = len(poses)
    rotvecs = body.joint_rotvecs(torch.from_numpy(poses)).numpy().copy()
    expressions = np.zeros((count, EXPRESSIONS), np.float32)
    if FAMILIES[body.num_joints] == "smplx":
        rotvecs[:, -FINGER_JOINTS:] = _random_grips(count, rng)
        rotvecs[:, JAW, 0] = rng.uniform(-0.1, 0.25, count).clip(0)  # The clip leaves some mouths shut.
        expressions = rng.normal(size=(count, EXPRESSIONS)).astype(np.float32)
    return rotvecs.reshape(count, -1), expressions


def _random_grips(count: int, rng: np.random.Generator) -> NDArray:
    """Return the axis-angle rotations (count, 30, 3) of both hands' fingers, from a flat hand to a fist."""
    # A curl of 0 is flat, and 1 is a full grip. Each finger varies about its hand's.
    hand_curl = rng.uniform(-0.3, 1, (count, 2, 1, 1))
    finger_curl = rng.normal(0, 0.25, (count, 2, 5, 1))
    curl = (hand_curl + finger_curl).clip(-0.1, 1.1)

    # The axes are the pose, the hand, the finger with the thumb last, its joint, and x, y and z.
    rotvecs = np.zeros((count, 2, 5, 3, 3))
    fingers = rotvecs[:, :, :4]
    thumbs = rotvecs[:, :, 4]
    fingers[..., 2] = -curl[:, :, :4] * FINGER_CURL
    fingers[..., 0, 1] = rng.normal(0, FINGER_SPREAD_RAD, (count, 2, 4))
    thumbs[..., 1] = curl[:, :, 4] * THUMB_CURL
    rotvecs[:, 1] *= [1, -1, -1]  # The right hand mirrors the left.
    return rotvecs.reshape(count, FINGER_JOINTS, 3)


def clothed_scan(body: Body, vertices: NDArray, thickness: float, colors: NDArray | None = None) -> Geometry:
    """Return a scan of posed vertices (V, 3), pushed out by `thickness` metres from the collar to wrists and ankles."""
    wardrobe = body.derived("wardrobe", lambda: Wardrobe(body))
    unclothed = body.weights[:, [*UNCLOTHED_JOINTS, *range(LEFT_WRIST, body.num_joints)]].sum(axis=1)
    sleeve_taper = ((1 - wardrobe.along_arm) / CUFF_SHARE).clip(0, 1)
    coverage = (1 - unclothed) * sleeve_taper
    normals = np.asarray(mesh_geometry(vertices, body.faces).normals)
    clothed = vertices + thickness * coverage[:, None] * normals

    # A scanner cannot see into a mouth that does not open.
    has_jaw = FAMILIES[body.num_joints] == "smplx"
    faces = body.faces if has_jaw else body.derived("visible faces", lambda: _visible_faces(body))
    used_vertices, renumbered = np.unique(faces, return_inverse=True)
    used_colors = None if colors is None else colors[used_vertices]
    return mesh_geometry(clothed[used_vertices], renumbered.reshape(-1, 3), used_colors)


def _visible_faces(body: Body) -> NDArray[np.int64]:
    """Return the faces (F, 3) of which cameras all around see at least two corners, with the limbs spread."""
    vertices = body.pose(torch.from_numpy(star_pose(24))).vertices[0].numpy()
    side = 1000
    intrinsics = np.array([[1.5 * side, 0, side / 2], [0, 1.5 * side, side / 2], [0, 0, 1]])
    trans = np.array([0, 0, 4])
    # These are the 24 rotations of a cube, tilted so that no view runs along a limb.
    views = Rotation.create_group("O").as_matrix() @ Rotation.from_rotvec([0.3, 0.4, 0]).as_matrix()

    is_seen = np.zeros(len(vertices), bool)
    for view in views:
        points = vertices @ view.T + trans
        depth = draw_mesh(np.zeros((side, side, 3), np.uint8), points, body.faces, np.zeros(3), intrinsics)
        pixels = (points @ intrinsics.T / points[:, 2:])[:, :2]
        columns, rows = np.rint(pixels).astype(int).clip(0, side - 1).T
        is_seen |= points[:, 2] < depth[rows, columns] + VISIBLE_WITHIN_M
    return body.faces[is_seen[body.faces].sum(axis=1) >= 2]
