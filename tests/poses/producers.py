"""Each tool's layout, written from its own description, for six known frames of which some collide."""

import numpy as np
import torch
from scipy.spatial.transform import Rotation

from cloaf.io.bodies import open_body
from tests.stand_ins import leg_sweep

COUNT = 6
POSES = leg_sweep(COUNT).float().numpy()
POSES[:, :3] = np.linspace([0.2, 0.9, -0.1], [0.3, 1.1, 0], COUNT)
TRANS = np.linspace([0.1, 1.2, 0.3], [0.2, 1.2, 0.5], COUNT, dtype=np.float32)
MATRICES = Rotation.from_rotvec(POSES.reshape(-1, 3)).as_matrix().reshape(COUNT, 24, 3, 3).astype(np.float32)
REST = open_body("smpl").rest_joints(np.zeros(0)).astype(np.float32)
PELVIS, BETAS = TRANS + REST[0], np.zeros((COUNT, 10), np.float32)
TURNED = PELVIS - MATRICES[:, 0] @ REST[0]
PARENTS = open_body("smpl").parents


def joints_of(poses, trans):
    local = Rotation.from_rotvec(poses[:, :72].reshape(-1, 3)).as_matrix().reshape(-1, 24, 3, 3)
    turns, joints = [local[:, 0]], [trans + REST[0]]
    for joint, parent in enumerate(PARENTS[1:], 1):
        joints.append(joints[parent] + turns[parent] @ (REST[joint] - REST[parent]))
        turns.append(turns[parent] @ local[:, joint])
    return np.stack(joints, 1).astype(np.float32)


JOINTS = joints_of(POSES, TRANS)
SIX_BY_ROWS = MATRICES[:, :, :2].reshape(COUNT, 24, 6)
PARTS = {"global_orient": POSES[:, :3], "body_pose": POSES[:, 3:].reshape(COUNT, 23, 3), "betas": BETAS}
HALVES = slice(3), slice(3, None)


def _easymocap(row):
    own = np.r_[0, 0, 0, POSES[row, 3:]]
    return {
        "id": row,
        "Rh": [POSES[row, :3].tolist()],
        "Th": [TURNED[row].tolist()],
        "poses": [own.tolist()],
        "shapes": [[0.0] * 10],
    }


def _glamr(rows):
    arrays = {
        "smpl_pose": POSES[:, 3:],
        "smpl_beta": BETAS,
        "smpl_orient_world": POSES[:, :3],
        "root_trans_world": PELVIS,
    }
    exists = np.isin(np.arange(COUNT), np.arange(COUNT)[rows])
    return {key: (value.T * exists).T for key, value in arrays.items()} | {
        "frames": np.arange(COUNT),
        "exist_frames": exists,
        "scale": None,
    }


def _wham(rows):
    world = POSES[rows].copy()
    world[:, :3] = (Rotation.from_euler("x", np.pi) * Rotation.from_rotvec(world[:, :3])).as_rotvec()
    own = {
        "pose": POSES[rows],
        "trans": TRANS[rows],
        "pose_world": world,
        "trans_world": TRANS[rows] * np.float32([1, -1, -1]),
    }
    return own | {"betas": BETAS[rows], "frame_ids": np.arange(3)}


def _motion_x():
    rows = np.zeros((COUNT, 322), np.float32)
    rows[:, :66], rows[:, 156], rows[:, 309:312] = POSES[:, :66], 0.1, TRANS
    return rows


# By name: the container, the content, and what it must be read as, beyond the poses.
ONE, TWO = {"tracks": [0] * 6, "frames": range(6)}, {"tracks": [0, 0, 0, 1, 1, 1], "frames": [0, 1, 2] * 2}
STILL = {"tracks": range(6), "frames": [0] * 6}
LAYOUTS = {
    "EDGE": ("pickle", {"smpl_poses": POSES, "smpl_trans": PELVIS, "full_pose": JOINTS}, ONE | {"up": "z", "fps": 30}),
    "AIST++": (
        "pickle",
        {"smpl_poses": POSES, "smpl_trans": 93 * TRANS, "smpl_scaling": np.float32([93])},
        ONE | {"up": "y", "fps": 60},
    ),
    "BEAT2": (
        "npz",
        {
            "poses": np.pad(POSES, ((0, 0), (0, 93))),
            "trans": TRANS,
            "expressions": np.ones((6, 100)),
            "model": "smplx2020",
            "mocap_frame_rate": 30,
        },
        ONE | {"up": "y", "fps": 30},
    ),
    "EasyMocap": ("json", {"annots": [_easymocap(row) for row in range(6)]}, STILL),
    "HumanData": (
        "npz",
        {
            "__data_len__": 6,
            "smpl": PARTS,
            "person_id": np.repeat([0, 1], 3),
            "frame_id": np.tile([0, 1, 2], 2),
            "meta": {"gender": np.array([*"mmmfff"])},
        },
        TWO | {"up": "-y", "trans": 0 * TRANS, "genders": ["male"] * 3 + ["female"] * 3},
    ),
    "CLIFF": (
        "npz",
        {
            "pose": MATRICES,
            "shape": BETAS,
            "global_t": TRANS,
            "detection_all": np.outer([0, 0, 1, 3, 4, 5], np.ones(8)),
            "pred_joints": JOINTS,
        },
        {"tracks": [0, 1, 0, 0, 0, 0], "frames": [0, 0, 1, 3, 4, 5], "up": "-y"},
    ),
    "FrankMocap": (
        "pickle",
        {
            "smpl_type": "smpl",
            "pred_output_list": [{"pred_body_pose": POSES[k, None], "pred_rotmat": MATRICES[k, None]} for k in range(6)]
            + [None],
        },
        STILL | {"up": "-y", "trans": 0 * TRANS},
    ),
    "InterHuman": (
        "pickle",
        {
            f"person{k + 1}": {"trans": TRANS[rows], "root_orient": POSES[rows, :3], "pose_body": POSES[rows, 3:66]}
            for k, rows in enumerate(HALVES)
        }
        | {"mocap_framerate": 59.94, "frames": 3},
        TWO | {"up": "z", "fps": 59.94},
    ),
    "HybrIK": (
        "pickle",
        {
            "pred_thetas": MATRICES.reshape(6, 216),
            "transl": PELVIS,
            "pred_xyz_24_struct": (JOINTS - JOINTS[:, :1]) / 2.2,
            "pred_phi": np.ones((6, 23, 2)),
        },
        ONE | {"up": "-y"},
    ),
    "GLAMR": (
        "pickle",
        {"person_data": dict(enumerate(map(_glamr, HALVES)))},
        {"tracks": TWO["tracks"], "frames": range(6), "up": "z"},
    ),
    "TRAM": (
        "npy",
        {
            key: torch.tensor(value)
            for key, value in {
                "pred_pose": MATRICES.swapaxes(2, 3)[:, :, :2].reshape(6, 144),
                "pred_rotmat": MATRICES,
                "pred_trans": TRANS[:, None],
                "frame": [0, 1, 2, 4, 5, 6],
            }.items()
        },
        {"tracks": [0] * 6, "frames": [0, 1, 2, 4, 5, 6], "up": "-y"},
    ),
    "3DPW": (
        "pickle",
        {
            key: [value[rows] for rows in HALVES]
            for key, value in {"poses": POSES, "trans": TRANS, "jointPositions": JOINTS.reshape(6, 72)}.items()
        }
        | {
            "genders": ["m", "f"],
            "campose_valid": [np.ones(3)] * 2,
            "betas": [np.zeros(300)] * 2,
            "poses_60Hz": [POSES.copy()] * 2,
        },
        TWO | {"fps": 30, "genders": ["male"] * 3 + ["female"] * 3},
    ),
    "PoseShield": ("npy", np.c_[MATRICES[:, :22, :, :2].reshape(6, 132), TRANS], ONE | {"up": "y", "fps": 30}),
    "MDM": (
        "npy",
        {
            "motion": np.concatenate([SIX_BY_ROWS, np.pad(PELVIS, ((0, 0), (0, 3)))[:, None]], 1).transpose(1, 2, 0),
            "thetas": SIX_BY_ROWS.transpose(1, 2, 0),
            "text": "a kick",
            "length": 6,
        },
        ONE | {"up": "y", "fps": 20},
    ),
    "Motion-X": ("npy", _motion_x(), ONE | {"up": "y", "fps": 30}),
    "WHAM": ("pickle", dict(enumerate(map(_wham, HALVES))), TWO | {"up": "-y"}),
}


def features_of(joints):
    """HumanML3D's first 67 columns, for a heading that turns steadily. The path starts over the origin."""
    rows = np.zeros((len(joints), 263), np.float32)
    headings = Rotation.from_rotvec(np.outer(0.2 * np.arange(len(joints)), [0, 1, 0]))
    ground = joints[:, :1] * [1, 0, 1]
    rows[:, 0], rows[:, 3] = 0.1, joints[:, 0, 1]
    rows[:-1, 1:3] = headings[1:].apply(np.diff(ground[:, 0], axis=0))[:, ::2]
    rows[:, 4:67] = np.einsum("tij,tkj->tki", headings.as_matrix(), (joints - ground)[:, 1:22]).reshape(-1, 63)
    return rows


def bvh_of(names, offsets, rotations, places, order="ZYX"):
    """For a skeleton with SMPL's tree."""
    lines, columns = ["HIERARCHY"], [places]

    def describe(joint):
        channels = " ".join(f"{axis}rotation" for axis in order)
        lines.extend(
            [f"{'JOINT' if joint else 'ROOT'} {names[joint]}", "{", f"OFFSET {' '.join(map(str, offsets[joint]))}"]
        )
        lines.append(f"CHANNELS 3 {channels}" if joint else f"CHANNELS 6 Xposition Yposition Zposition {channels}")
        columns.append(Rotation.from_matrix(rotations[:, joint]).as_euler(order, degrees=True))
        for child in np.flatnonzero(PARENTS[: len(names)] == joint):
            describe(child)
        lines.append("}")

    describe(0)
    frames = [" ".join(f"{value:.6f}" for value in row) for row in np.hstack(columns)]
    return "\n".join([*lines, "MOTION", f"Frames: {len(places)}", "Frame Time: 0.016667", *frames, ""])
