"""Small made-up files in the layouts of the real ones, to try the commands on."""

import pickle
import shutil
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from cloaf.body.model import Body
from cloaf.datasets.coco import write_eft
from cloaf.datasets.motions import sample_clips
from cloaf.datasets.openpose import COCO_IN_OPENPOSE
from cloaf.datasets.records import SMPL_LABELS, Records, box_around
from cloaf.datasets.rendered import photograph
from cloaf.errors import InputError
from cloaf.hps.checkpoints import spin_checkpoint
from cloaf.hps.models.hmr import HMR, HMRSettings
from cloaf.io.atomic import atomic_path
from cloaf.io.bodies import OPEN_BODY, load_body
from cloaf.io.text import write_json
from cloaf.render.scenery import Wardrobe

FRAMES = 12
"""In each of 3DPW's two test sequences."""
TRAINING_FRAMES = 4
"""In its one training sequence, and in its one validation sequence."""
TEST_PHOTOS = 6
_H36M_JOINTS = [0, 1, 4, 7, 2, 5, 8, 3, 12, 15, 15, 16, 18, 20, 17, 19, 21]


class _Shots(NamedTuple):
    """Rendered images of N poses."""

    paths: list[Path]
    keypoints: Float[NDArray, "N 17 3"]
    """Pixels, and a confidence."""
    cameras: Rotation
    """From the world's axes to each camera's."""
    poses: Float[NDArray, "N 72"]
    """With the root in the camera's axes."""


def write_samples(output: str | Path, *, eft_checkpoint: bool = False) -> Path:
    """Fill a new folder with a colliding motion, labelled renders, and stand-ins for SMPL, 3DPW and COCO-EFT.

    All of it is made from the open body. Figures on it show that a command runs, and nothing more.

    Args:
        eft_checkpoint: also write `coco-all.pt`, an untrained ResNet-50 in the layout of EFT's checkpoints. It
            takes 110 MB.
    """
    output = Path(output)
    if output.exists() and any(output.iterdir()):
        raise InputError(f"{output}: is not empty, and real files must not be replaced by samples; name a new folder")
    (output / "smpl").mkdir(parents=True)
    body = load_body(OPEN_BODY)
    rng = np.random.default_rng(0)
    _write_smpl(output / "smpl", body)

    swing = _hand_through_thigh(30)
    np.savez(output / "poses.npz", poses=swing, mocap_framerate=30.0, up_axis="y")

    clips = [clip.poses for clip in sample_clips(2, FRAMES, rng)]
    numbers = list(range(2 * FRAMES))
    photos = _render(body, np.concatenate(clips), [output / "photos" / f"{k:02d}.jpg" for k in numbers], numbers)
    _write_coco(output / "train.json", photos, numbers[:-TEST_PHOTOS])
    _write_coco(output / "test.json", photos, numbers[-TEST_PHOTOS:])
    _write_coco_eft(output / "coco", photos, numbers[:-TEST_PHOTOS])

    truth = np.concatenate([_film(output / "3dpw", "test", number, body, poses) for number, poses in enumerate(clips)])
    np.savez(output / "predictions.npz", poses=truth + rng.normal(0, 0.05, truth.shape))
    training, validation = sample_clips(2, TRAINING_FRAMES, rng)
    _film(output / "3dpw", "train", 2, body, training.poses)
    _film(output / "3dpw", "validation", 3, body, validation.poses)

    if eft_checkpoint:
        _write_eft_checkpoint(output / "coco-all.pt", swing[len(swing) // 2])
    return output


def write_3dpw_sequence(
    root: Path,
    split: str,
    name: str,
    *,
    poses: Float[NDArray, "N 72"],
    betas: NDArray,
    gender: str,
    openpose: Float[NDArray, "N 18 3"],
    extrinsics: Float[NDArray, "N 4 4"],
    valid: NDArray,
) -> None:
    """Write the keys that cloaf reads of a 3DPW sequence with one actor.

    Args:
        poses: with the root in the world's axes.
        gender: `m` or `f`.
        openpose: pixels and a confidence, in OpenPose's order.
        extrinsics: from the world to each frame's camera.
        valid: (N,), whether each frame's camera is to be trusted.
    """
    content = {
        "sequence": name,
        "poses": [poses],
        "betas": [betas],
        "genders": [gender],
        "poses2d": [openpose.swapaxes(1, 2)],
        "campose_valid": [valid.astype(float)],
        "cam_poses": extrinsics,
        "img_frame_ids": 2 * np.arange(len(poses)),  # These count at 60 Hz, and are not the images' numbers.
    }
    with atomic_path(root / "sequenceFiles" / split / f"{name}.pkl") as scratch:
        scratch.write_bytes(pickle.dumps(content, protocol=2))


def _hand_through_thigh(frames: int) -> Float[NDArray, "N 72"]:
    """Return a motion in which the left hand sinks into the thigh, and comes out again."""
    poses = np.zeros((frames, 24, 3), np.float32)
    poses[:, 16, 2] = -1.1 - 0.5 * np.sin(np.linspace(0, np.pi, frames))
    poses[:, 17, 2] = 1.1
    return poses.reshape(frames, 72)


def _write_smpl(folder: Path, body: Body) -> None:
    with np.load(OPEN_BODY) as file:
        # With its faces in another order, it does not pass for the open body.
        arrays: dict[str, Any] = {**file, "f": file["f"][::-1]}
    for gender in ("NEUTRAL", "MALE", "FEMALE"):
        np.savez_compressed(folder / f"SMPL_{gender}.npz", **arrays)
    np.save(folder / "J_regressor_h36m.npy", body.joint_regressor[_H36M_JOINTS])


def _render(body: Body, poses: Float[NDArray, "N 72"], paths: list[Path], looks: list[int]) -> _Shots:
    """Write an image of each pose. Each of `looks` seeds a camera, clothes and a background."""
    meshes = body.pose(torch.from_numpy(poses)).vertices.numpy()
    keypoints3d = body.keypoints(torch.from_numpy(poses)).numpy()
    wardrobe = Wardrobe(body)
    keypoints2d = []
    rotations = []
    for mesh, points, path, look in zip(meshes, keypoints3d, paths, looks, strict=True):
        image, _, pixels, rotation = photograph(body, wardrobe, mesh, points, 256, [look])
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(image)
        keypoints2d.append(pixels)
        rotations.append(rotation)
    cameras = Rotation.concatenate(rotations)
    roots = (cameras * Rotation.from_rotvec(poses[:, :3])).as_rotvec()
    return _Shots(paths, np.array(keypoints2d), cameras, np.c_[roots, poses[:, 3:]])


def _write_coco(path: Path, photos: _Shots, rows: list[int]) -> None:
    images = [{"id": row, "file_name": photos.paths[row].name} for row in rows]
    annotations = []
    for row in rows:
        pixels = photos.keypoints[row, :, :2]
        keypoints = (photos.keypoints[row] * [1, 1, 2]).ravel().tolist()  # In COCO, 2 means visible.
        box = [*pixels.min(axis=0), *np.ptp(pixels, axis=0)]
        annotations.append({"id": row, "image_id": row, "iscrowd": 0, "keypoints": keypoints, "bbox": box})
    write_json(path, {"images": images, "annotations": annotations})


def _write_coco_eft(folder: Path, photos: _Shots, rows: list[int]) -> None:
    names = [f"COCO_train2014_{row:012d}.jpg" for row in rows]
    (folder / "train2014").mkdir(parents=True)
    for row, name in zip(rows, names, strict=True):
        shutil.copyfile(photos.paths[row], folder / "train2014" / name)
    keypoints = photos.keypoints[rows]
    boxes = [box_around(points[:, :2]) for points in keypoints]
    records = Records.of(names, boxes, SMPL_LABELS, keypoints2d=keypoints, pose=photos.poses[rows], annotation=rows)
    cameras = np.tile([1.0, 0.0, 0.0], (len(rows), 1))  # Training does not read them.
    write_eft(folder / "COCO2014-All-ver01.json", records, cameras)


def _film(root: Path, split: str, number: int, body: Body, poses: Float[NDArray, "N 72"]) -> Float[NDArray, "N 72"]:
    """Write a motion as a 3DPW sequence with its images, and return its poses in the camera's axes."""
    name = f"sample_{number:02d}"
    count = len(poses)
    paths = [root / "imageFiles" / name / f"image_{frame:05d}.jpg" for frame in range(count)]
    shots = _render(body, poses, paths, [number] * count)
    openpose = np.zeros((count, 18, 3))
    openpose[:, COCO_IN_OPENPOSE[18]] = shots.keypoints
    extrinsics = np.tile(np.eye(4), (count, 1, 1))
    extrinsics[:, :3, :3] = shots.cameras.as_matrix()
    write_3dpw_sequence(
        root,
        split,
        name,
        poses=poses,
        betas=np.zeros(10),
        gender="mf"[number % 2],
        openpose=openpose,
        extrinsics=extrinsics,
        valid=np.ones(count),
    )
    return shots.poses


def _write_eft_checkpoint(path: Path, pose: Float[NDArray, " 72"]) -> None:
    """Write an untrained network that gives about this pose for any image. If it collides, L_cloaf has work to do."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        network = HMR(HMRSettings())
    columns = Rotation.from_rotvec(pose.reshape(24, 3)).as_matrix()[..., :2]
    network.init_pose.view(24, 3, 2)[1:] = torch.from_numpy(columns[1:])
    with atomic_path(path) as scratch:
        torch.save(spin_checkpoint(network.state_dict()), scratch)
