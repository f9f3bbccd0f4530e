"""Small made-up files in the layouts of the real ones, to try the commands on."""

import pickle
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from cloaf.body.model import Body
from cloaf.datasets.motions import sample_clips
from cloaf.datasets.openpose import COCO_IN_OPENPOSE
from cloaf.datasets.rendered import photograph
from cloaf.errors import InputError
from cloaf.io.bodies import OPEN_BODY, load_body
from cloaf.io.text import write_json
from cloaf.render.scenery import Wardrobe

FRAMES = 12
_H36M_JOINTS = [0, 1, 4, 7, 2, 5, 8, 3, 12, 15, 15, 16, 18, 20, 17, 19, 21]


def write_samples(output: str | Path) -> Path:
    """Fill a new folder with a colliding motion, labelled renders, and stand-ins for SMPL, 3DPW and predictions on it.

    All of it is made from the open body. Figures on it show that a command runs, and nothing more.
    """
    if (output := Path(output)).exists() and any(output.iterdir()):
        raise InputError(f"{output}: is not empty, and real files must not be replaced by samples; name a new folder")
    for folder in ("photos", "smpl", "3dpw/sequenceFiles/test"):
        (output / folder).mkdir(parents=True)
    body, rng = load_body(OPEN_BODY), np.random.default_rng(0)
    swing = np.zeros((30, 72), np.float32)  # the left hand sinks into the thigh, and comes out again
    swing[:, 50], swing[:, 53] = -1.1 - 0.5 * np.sin(np.linspace(0, np.pi, 30)), 1.1
    np.savez(output / "poses.npz", poses=swing, mocap_framerate=30.0, up_axis="y")
    clips = [clip.poses for clip in sample_clips(2, FRAMES, rng)]
    _photos(output, body, np.concatenate(clips))
    seen = np.concatenate([_sequence(output / "3dpw", body, number, poses) for number, poses in enumerate(clips)])
    np.savez(output / "predictions.npz", poses=seen + rng.normal(0, 0.05, seen.shape))
    with np.load(OPEN_BODY) as file:
        arrays: dict[str, Any] = {**file, "f": file["f"][::-1]}  # so that it does not pass for the open body
    for gender in ("NEUTRAL", "MALE", "FEMALE"):
        np.savez_compressed(output / "smpl" / f"SMPL_{gender}.npz", **arrays)
    np.save(output / "smpl" / "J_regressor_h36m.npy", body.joint_regressor[_H36M_JOINTS])
    return output


def _shots(body: Body, poses: NDArray, paths: list[Path], looks: list[int]) -> tuple[NDArray, Rotation]:
    """Write an image of each pose. Gives the keypoints (N, 17, 3) in pixels, and the cameras' rotations."""
    rows, wardrobe, found = torch.from_numpy(poses), Wardrobe(body), []
    for mesh, points, path, look in zip(body.pose(rows).vertices, body.keypoints(rows), paths, looks, strict=True):
        image, _, pixels, camera = photograph(body, wardrobe, mesh.numpy(), points.numpy(), 256, [look])
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(image)
        found.append((pixels, camera))
    return np.array([pixels for pixels, _ in found]), Rotation.concatenate([camera for _, camera in found])


def _photos(output: Path, body: Body, poses: NDArray) -> None:
    paths = [output / "photos" / f"{k:02d}.jpg" for k in range(len(poses))]
    people = [
        {"id": k, "image_id": k, "iscrowd": 0, "keypoints": (points * [1, 1, 2]).ravel().tolist()}
        | {"bbox": [*points[:, :2].min(0), *np.ptp(points[:, :2], axis=0)]}
        for k, points in enumerate(_shots(body, poses, paths, list(range(len(poses))))[0])
    ]
    for name, rows in (("train", range(len(poses) - 6)), ("test", range(len(poses) - 6, len(poses)))):
        images = [{"id": k, "file_name": paths[k].name} for k in rows]
        write_json(output / f"{name}.json", {"images": images, "annotations": [people[k] for k in rows]})


def _sequence(root: Path, body: Body, number: int, poses: NDArray) -> NDArray:
    """Write the keys of a 3DPW sequence that cloaf reads. Gives the poses in the camera's axes."""
    name, count = f"sample_{number:02d}", len(poses)
    paths = [root / "imageFiles" / name / f"image_{k:05d}.jpg" for k in range(count)]
    pixels, turns = _shots(body, poses, paths, [number] * count)
    detected, cameras = np.zeros((count, 18, 3)), np.tile(np.eye(4), (count, 1, 1))
    detected[:, COCO_IN_OPENPOSE[18]], cameras[:, :3, :3] = pixels, turns.as_matrix()
    person = {"poses": poses, "betas": np.zeros(10), "genders": "mf"[number], "campose_valid": np.ones(count)}
    content = {key: [value] for key, value in (person | {"poses2d": detected.swapaxes(1, 2)}).items()}
    path = root / "sequenceFiles" / "test" / f"{name}.pkl"
    path.write_bytes(pickle.dumps(content | {"sequence": name, "cam_poses": cameras}, 2))
    return np.c_[(turns * Rotation.from_rotvec(poses[:, :3])).as_rotvec(), poses[:, 3:]]
