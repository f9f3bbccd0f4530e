"""Datasets in their real layouts, drawn from people whose truth is known.

The writers are those of `cloaf samples`, and test_manual.py holds them to the published layouts.
Bodies are posed by smplx and drawn by OpenCV, with a green dot on the left wrist to find again in a crop.
"""

import json

import cv2
import numpy as np
import torch
from scipy.spatial.transform import Rotation

import cloaf
from cloaf.datasets.kinds.eft import write_eft
from cloaf.datasets.records import SMPL_LABELS, Records
from cloaf.workflows.samples import write_3dpw_sequence
from tests.reference import smplx_skinning
from tests.stand_ins import arms_down

CAMERA = np.array([[500.0, 0, 190], [0, 500, 160], [0, 0, 1]])
FRAMES = 6
JOINT = {
    "nose": 15,
    "neck": 12,
    "eye": 15,
    "ear": 15,
    "shoulder": 16,
    "elbow": 18,
    "wrist": 20,
    "hip": 1,
    "knee": 4,
    "ankle": 7,
}
ARM, LEG = ["shoulder", "elbow", "wrist"], ["hip", "knee", "ankle"]
RIGHT_ARM, LEFT_ARM, RIGHT_LEG, LEFT_LEG = ([side + part for part in limb] for limb in (ARM, LEG) for side in "RL")
OPENPOSE = ["nose", "neck", *RIGHT_ARM, *LEFT_ARM, *RIGHT_LEG, *LEFT_LEG, "Reye", "Leye", "Rear", "Lear"]
SPIN = [*RIGHT_LEG[::-1], *LEFT_LEG, *RIGHT_ARM[::-1], *LEFT_ARM, *["neck"] * 7, "nose", "Leye", "Reye", "Lear", "Rear"]
COCO = ["nose", *(side + part for part in ("eye", "ear", *ARM, *LEG) for side in "LR")]


def labelled(pixels, names):
    rows = [JOINT[name.lstrip("LR")] + (name[0] == "R" and name[1:] not in ("eye", "ear")) for name in names]
    return np.concatenate([pixels[..., rows, :], np.ones_like(pixels[..., rows, :1])], -1)


def draw(path, vertices, faces, wrist):
    image = np.full((320, 400, 3), 90, np.uint8)
    for triangle in np.rint(vertices[faces[::3]]).astype(np.int32):
        cv2.fillConvexPoly(image, triangle, (60, 90, 220))
    cv2.circle(image, np.rint(wrist * 16).astype(int).tolist(), 64, (0, 255, 0), -1, cv2.LINE_AA, 4)
    path.parent.mkdir(parents=True, exist_ok=True)
    cv2.imwrite(
        str(path),
        image,
        [cv2.IMWRITE_JPEG_QUALITY, 100, cv2.IMWRITE_JPEG_SAMPLING_FACTOR, cv2.IMWRITE_JPEG_SAMPLING_FACTOR_444],
    )


def film(model, seed, paths):
    """World poses, cameras and what they see, for one person."""
    rng = np.random.default_rng(seed)
    poses = arms_down(0.8).numpy() + np.pad(rng.normal(0, 0.04, (FRAMES, 66)).cumsum(0), ((0, 0), (0, 6)))
    betas, trans, cameras = rng.normal(0, 0.5, 10), rng.normal(0, 0.05, (FRAMES, 3)), np.tile(np.eye(4), (FRAMES, 1, 1))
    turns = Rotation.from_euler("yx", [[0.3 + 0.05 * k, np.pi] for k in range(FRAMES)])
    cameras[:, :3, :3], cameras[:, :3, 3] = turns.as_matrix(), (0, -0.25, 4)

    def seen(points):
        projected = (
            (points.numpy() + trans[:, None]) @ cameras[:, :3, :3].swapaxes(1, 2) + cameras[:, None, :3, 3]
        ) @ CAMERA.T
        return projected[..., :2] / projected[..., 2:]

    vertices, joints = map(seen, smplx_skinning(model)(torch.from_numpy(poses), torch.from_numpy(betas)))
    for frame, path in enumerate(paths):
        draw(path, vertices[frame], model.faces, joints[frame, 20])
    in_camera = np.c_[(turns * Rotation.from_rotvec(poses[:, :3])).as_rotvec(), poses[:, 3:]]
    centre, scale = (joints.min(1) + joints.max(1)) / 2, 1.2 * np.ptp(joints, axis=1).max(1) / 200
    return {
        "world": poses,
        "pose": in_camera,
        "betas": betas,
        "trans": trans,
        "cameras": cameras,
        "pixels": joints,
        "center": centre,
        "scale": scale,
    }


def write_3dpw(root, models):
    """Gives the test split's truth. The second frame of each sequence has no valid camera."""
    rows = []
    for split, name, gender, seed in (
        ("train", "courtyard_a_00", "m", 0),
        ("validation", "outdoors_d_00", "f", 4),
        ("test", "downtown_b_00", "f", 1),
        ("test", "downtown_c_00", "m", 2),
    ):
        images = [f"imageFiles/{name}/image_{k:05d}.jpg" for k in range(FRAMES)]
        shot = film(cloaf.load_body(models, gender=gender), seed, [root / image for image in images])
        write_3dpw_sequence(
            root,
            split,
            name,
            poses=shot["world"],
            betas=np.pad(shot["betas"], (0, 290), constant_values=9),
            gender=gender,
            openpose=labelled(shot["pixels"], OPENPOSE),
            extrinsics=shot["cameras"],
            valid=np.arange(FRAMES) != 1,
        )
        for k in range(FRAMES * (split == "test")):
            rows.append(
                {
                    "imgname": images[k],
                    "gender": gender,
                    "shape": shot["betas"],
                    "valid": k != 1,
                    "part": labelled(shot["pixels"][k], SPIN),
                }
                | {key: shot[key][k] for key in ("pose", "center", "scale")}
            )
    truth = {key: np.array([row[key] for row in rows]) for key in rows[0]}
    np.savez(root / "3dpw_test.npz", **{key: column[truth["valid"]] for key, column in truth.items() if key != "valid"})
    return truth


def write_coco(root, models):
    names = [f"COCO_train2014_{k:012d}.jpg" for k in range(FRAMES)]
    shot = film(cloaf.load_body(models), 3, [root / "train2014" / name for name in names])
    annotations = []
    for k, (name, pixels) in enumerate(zip(names, shot["pixels"], strict=True)):
        box = np.r_[pixels.min(0), np.ptp(pixels, axis=0)]
        annotations.append(
            {
                "id": 10 + k,
                "image_id": k,
                "bbox": box,
                "iscrowd": 0,
                "keypoints": (labelled(pixels, COCO) * [1, 1, 2]).ravel(),
            }
        )
        people = {"people": [{"pose_keypoints_2d": labelled(pixels, OPENPOSE).ravel()}]}
        (root / "train2014" / name.replace(".jpg", "_keypoints.json")).write_text(
            json.dumps(people, default=np.ndarray.tolist)
        )
    annotations.append({"id": 99, "image_id": 0, "bbox": [0, 0, 50, 50], "iscrowd": 1, "keypoints": [0] * 51})
    images = [{"id": k, "file_name": name} for k, name in enumerate(names)]
    fits = Records.of(
        names,
        np.c_[shot["center"], 200 * shot["scale"]],
        SMPL_LABELS,
        keypoints2d=labelled(shot["pixels"], COCO),
        pose=shot["pose"],
        betas=shot["betas"],
        annotation=np.arange(FRAMES),
    )
    path = root / "COCO2014-All-ver01.json"
    write_eft(path, fits, np.tile([1.0, 0, 0], (FRAMES, 1)))
    path.write_text(json.dumps(json.loads(path.read_text()) | {"meta": {}}))  # EFT's own files do not name a body
    (root / "person_keypoints.json").write_text(
        json.dumps({"images": images, "annotations": annotations}, default=np.ndarray.tolist)
    )
