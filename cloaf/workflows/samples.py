"""Small made-up files in the layouts of the real ones, to try the commands on: `cloaf samples`.

The real SMPL, 3DPW and COCO-EFT need a licence or a large download. These stand-ins have their folders and keys, and
hold the open body and renders of it.
"""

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
from cloaf.datasets.boxes import box_around
from cloaf.datasets.kinds.eft import write_eft
from cloaf.datasets.motions import sample_clips
from cloaf.datasets.openpose import COCO_IN_OPENPOSE
from cloaf.datasets.records import SMPL_LABELS, Records
from cloaf.datasets.rendering import photograph
from cloaf.errors import InputError
from cloaf.hps.exporting import spin_checkpoint
from cloaf.hps.models.hmr import HMR, HMRSettings
from cloaf.io.atomic import atomic_path
from cloaf.io.bodies import OPEN_BODY, load_body
from cloaf.io.outputs import LOCK_NAME, locked_folder
from cloaf.io.text import write_json
from cloaf.render.scenery import Wardrobe
from cloaf.stopping import sigterm_as_interrupt

STAGING = ".cloaf.partial"
TEST_FRAMES = 12
"""The length of each of 3DPW's two test sequences. The photos show the same poses."""
TRAINING_FRAMES = 4
"""The length of its one training sequence, and of its one validation sequence."""
TEST_PHOTOS = 6
SWING_FRAMES = 30
IMAGE_SIZE = 256
PREDICTION_NOISE_RAD = 0.05
H36M_JOINTS_IN_SMPL = [0, 1, 4, 7, 2, 5, 8, 3, 12, 15, 15, 16, 18, 20, 17, 19, 21]
"""The joint of SMPL that stands in for each of Human3.6M's 17."""
LEFT_SHOULDER = 16
RIGHT_SHOULDER = 17
COCO_VISIBLE = 2


class _Renders(NamedTuple):
    """Rendered images of N poses, with their labels."""

    paths: list[Path]
    keypoints2d: Float[NDArray, "N 17 3"]
    """COCO's keypoints in pixels, each with a confidence of 1."""
    camera_rotations: Rotation
    """The rotations from the world's axes to each camera's."""
    poses: Float[NDArray, "N 72"]
    """The poses, with the root in the camera's axes."""


def write_samples(output: str | Path, *, eft_checkpoint: bool = False) -> Path:
    """Fill a new folder with a colliding motion, labelled renders, and stand-ins for SMPL, 3DPW and COCO-EFT.

    Returns the folder. All of it is made from the open body. Figures on it show that a command runs, and nothing more.

    Args:
        eft_checkpoint: also write `coco-all.pt`, an untrained ResNet-50 in the layout of EFT's checkpoints. It
            takes 110 MB.
    """
    output = Path(output)
    with sigterm_as_interrupt(), locked_folder(output):
        if any(path.name not in (LOCK_NAME, STAGING) for path in output.iterdir()):
            problem = "is not empty, and real files must not be replaced by samples"
            raise InputError(f"{output}: {problem}; name a new folder")
        # Half of the samples would be of no use, and would keep the same command from running again.
        staging = output / STAGING
        shutil.rmtree(staging, ignore_errors=True)
        try:
            _write_all(staging, eft_checkpoint)
            for path in list(staging.iterdir()):
                path.rename(output / path.name)
        finally:
            shutil.rmtree(staging, ignore_errors=True)
    return output


def _write_all(output: Path, eft_checkpoint: bool) -> None:
    """Write every sample into a folder that does not exist yet."""
    body = load_body(OPEN_BODY)
    rng = np.random.default_rng(0)
    _write_smpl(output / "smpl", body)

    swing = _hand_through_thigh(SWING_FRAMES)
    np.savez(output / "poses.npz", poses=swing, mocap_framerate=30.0, up_axis="y")

    test_motions = [clip.poses for clip in sample_clips(2, TEST_FRAMES, rng)]
    _write_photos(output, body, np.concatenate(test_motions))

    true_motions = [
        _write_3dpw_motion(output / "3dpw", "test", number, body, poses) for number, poses in enumerate(test_motions)
    ]
    true_poses = np.concatenate(true_motions)
    noise = rng.normal(0, PREDICTION_NOISE_RAD, true_poses.shape)
    np.savez(output / "predictions.npz", poses=true_poses + noise)

    training_clip, validation_clip = sample_clips(2, TRAINING_FRAMES, rng)
    _write_3dpw_motion(output / "3dpw", "train", 2, body, training_clip.poses)
    _write_3dpw_motion(output / "3dpw", "validation", 3, body, validation_clip.poses)

    if eft_checkpoint:
        deepest_pose = swing[SWING_FRAMES // 2]
        _write_eft_checkpoint(output / "coco-all.pt", deepest_pose)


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


def _hand_through_thigh(num_frames: int) -> Float[NDArray, "N 72"]:
    """Return a motion in which the left hand sinks into the thigh, and comes out again."""
    poses = np.zeros((num_frames, 24, 3), np.float32)
    # A turn about z lowers an arm from the T-pose. At 1.1 radians it hangs clear of the body.
    poses[:, LEFT_SHOULDER, 2] = -1.1 - 0.5 * np.sin(np.linspace(0, np.pi, num_frames))
    poses[:, RIGHT_SHOULDER, 2] = 1.1
    return poses.reshape(num_frames, 72)


def _write_smpl(folder: Path, body: Body) -> None:
    """Write the open body under the names of SMPL's three models, with the joint regressor that 3DPW is scored by."""
    folder.mkdir(parents=True)
    with np.load(OPEN_BODY) as file:
        # With its faces in another order, it does not pass for the open body.
        arrays: dict[str, Any] = {**file, "f": file["f"][::-1]}
    for gender in ("NEUTRAL", "MALE", "FEMALE"):
        np.savez_compressed(folder / f"SMPL_{gender}.npz", **arrays)
    np.save(folder / "J_regressor_h36m.npy", body.joint_regressor[H36M_JOINTS_IN_SMPL])


def _render(body: Body, poses: Float[NDArray, "N 72"], paths: list[Path], seeds: list[int]) -> _Renders:
    """Write an image of each pose, and return the labels. Each seed chooses a camera, clothes and a background."""
    meshes = body.pose(torch.from_numpy(poses)).vertices.numpy()
    keypoints3d = body.keypoints(torch.from_numpy(poses)).numpy()
    wardrobe = Wardrobe(body)
    keypoints2d = []
    rotations = []
    for vertices, keypoints, path, seed in zip(meshes, keypoints3d, paths, seeds, strict=True):
        render = photograph(body, wardrobe, vertices, keypoints, IMAGE_SIZE, [seed])
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(render.jpeg)
        keypoints2d.append(render.keypoints2d)
        rotations.append(render.world_to_camera)

    camera_rotations = Rotation.concatenate(rotations)
    roots_in_camera = camera_rotations * Rotation.from_rotvec(poses[:, :3])
    poses_in_camera = np.hstack([roots_in_camera.as_rotvec(), poses[:, 3:]])
    return _Renders(paths, np.array(keypoints2d), camera_rotations, poses_in_camera)


def _write_photos(output: Path, body: Body, poses: Float[NDArray, "N 72"]) -> None:
    """Write a photo of each pose, COCO's keypoints for a training and a test split, and COCO-EFT's fits."""
    rows = list(range(len(poses)))
    paths = [output / "photos" / f"{row:02d}.jpg" for row in rows]
    photos = _render(body, poses, paths, seeds=rows)
    training_rows = rows[:-TEST_PHOTOS]
    test_rows = rows[-TEST_PHOTOS:]
    _write_coco(output / "train.json", photos, training_rows)
    _write_coco(output / "test.json", photos, test_rows)
    _write_coco_eft(output / "coco", photos, training_rows)


def _write_coco(path: Path, photos: _Renders, rows: list[int]) -> None:
    """Write the keypoints and boxes of some photos as a COCO annotation file."""
    images = [{"id": row, "file_name": photos.paths[row].name} for row in rows]
    annotations = []
    for row in rows:
        pixels = photos.keypoints2d[row, :, :2]
        keypoints = (photos.keypoints2d[row] * [1, 1, COCO_VISIBLE]).ravel().tolist()
        box = [*pixels.min(axis=0), *np.ptp(pixels, axis=0)]  # COCO's order is left, top, width, height.
        annotations.append({"id": row, "image_id": row, "iscrowd": 0, "keypoints": keypoints, "bbox": box})
    write_json(path, {"images": images, "annotations": annotations})


def _write_coco_eft(folder: Path, photos: _Renders, rows: list[int]) -> None:
    """Copy some photos under COCO's file names, and write their poses as EFT's fits."""
    names = [f"COCO_train2014_{row:012d}.jpg" for row in rows]
    (folder / "train2014").mkdir(parents=True)
    for row, name in zip(rows, names, strict=True):
        shutil.copyfile(photos.paths[row], folder / "train2014" / name)

    keypoints2d = photos.keypoints2d[rows]
    boxes = [box_around(keypoints[:, :2]) for keypoints in keypoints2d]
    records = Records.of(names, boxes, SMPL_LABELS, keypoints2d=keypoints2d, pose=photos.poses[rows], annotation=rows)
    cameras = np.tile([1.0, 0.0, 0.0], (len(rows), 1))  # Training does not read these weak-perspective cameras.
    write_eft(folder / "COCO2014-All-ver01.json", records, cameras)


def _write_3dpw_motion(
    root: Path, split: str, number: int, body: Body, poses: Float[NDArray, "N 72"]
) -> Float[NDArray, "N 72"]:
    """Write a motion as a 3DPW sequence with its images, and return its poses in the camera's axes."""
    name = f"sample_{number:02d}"
    num_frames = len(poses)
    paths = [root / "imageFiles" / name / f"image_{frame:05d}.jpg" for frame in range(num_frames)]
    renders = _render(body, poses, paths, seeds=[number] * num_frames)  # One seed keeps the scene from frame to frame.

    openpose = np.zeros((num_frames, 18, 3))
    openpose[:, COCO_IN_OPENPOSE[18]] = renders.keypoints2d
    extrinsics = np.tile(np.eye(4), (num_frames, 1, 1))
    extrinsics[:, :3, :3] = renders.camera_rotations.as_matrix()
    write_3dpw_sequence(
        root,
        split,
        name,
        poses=poses,
        betas=np.zeros(10),
        gender="f" if number % 2 else "m",
        openpose=openpose,
        extrinsics=extrinsics,
        valid=np.ones(num_frames),
    )
    return renders.poses


def _write_eft_checkpoint(path: Path, pose: Float[NDArray, " 72"]) -> None:
    """Write an untrained network that gives about this pose for any image. If it collides, L_cloaf has work to do."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        network = HMR(HMRSettings())
    # HMR starts from `init_pose`, in the 6D form: each rotation's first two columns. The root keeps its own.
    columns = Rotation.from_rotvec(pose.reshape(24, 3)).as_matrix()[..., :2]
    network.init_pose.view(24, 3, 2)[1:] = torch.from_numpy(columns[1:])
    with atomic_path(path) as scratch:
        torch.save(spin_checkpoint(network.state_dict()), scratch)
