"""The key spellings that people use."""

import re
from collections.abc import Mapping
from typing import Any

SPELLINGS = {
    "poses": ("poses", "pose", "smpl_thetas", "thetas", "theta", "fullpose", "full_pose", "smpl_poses", "smpl_pose",
              "pred_pose", "pred_rotmat", "rotmat", "rotmats", "parm_pose", "pred_thetas", "pred_body_pose",
              "pose_aa", "pose_rotvecs"),
    "positions": ("joints", "joints3d", "joint_positions", "positions", "keypoints3d", "posed_joints"),
    "root": ("global_orient", "root_orient", "root_pose", "global_orientation", "global_pose", "poses_root",
             "pose_root"),
    "body": ("body_pose", "pose_body", "poses_body"),
    "hands": ("pose_hand",),
    "left": ("left_hand_pose", "lhand_pose", "pose_lhand"),
    "right": ("right_hand_pose", "rhand_pose", "pose_rhand"),
    "jaw": ("jaw_pose", "pose_jaw"),
    "eyes": ("pose_eye",),
    "left_eye": ("leye_pose",),
    "right_eye": ("reye_pose",),
    "head": ("head_pose",),
    "betas": ("betas", "beta", "shape", "shapes", "smpl_betas", "smpl_beta", "smpl_shape", "pred_betas", "pred_shape",
              "shape_parameters", "parm_shape", "shape_betas"),
    "trans": ("trans", "transl", "translation", "smpl_trans", "body_translation",
              "cam_trans", "pred_cam_t_full", "camera"),
    "expression": ("expression", "expressions", "expr", "face_expr"),
    "gender": ("gender", "genders"),
    "fps": ("mocap_framerate", "mocap_frame_rate", "frame_rate", "fps"),
    "tracks": ("track_ids", "track_id", "tid", "person_ids", "person_id"),
    "frames": ("frame_ids", "frame_id"),
}  # fmt: skip
"""Compared without case, underscores or a leading `smpl`, `smplh` or `smplx`; the first that is present wins."""
PARTS = ("root", "body", "hands", "left", "right", "jaw", "eyes", "left_eye", "right_eye", "head")

ROOTS = re.compile(r"orient|rootrot|rootpose|globalrot|globalpose|^rh$")
PLACES = re.compile(r"trans(?!form|pose)|^th$|globalt$|rootpos(?!e)|pelvis|camroot|location")
_MODEL = re.compile("^smpl[hx]?_", re.IGNORECASE)


def bare(key: Any) -> str:
    return str(key).strip().lower().replace("_", "").replace(" ", "").replace("-", "")


def _present(mapping: Mapping) -> dict[str, Any]:
    keys = {bare(key): key for key, value in mapping.items() if value is not None and not isinstance(value, dict)}
    return {bare(_MODEL.sub("", str(key))): key for name, key in keys.items() if name.startswith("smpl")} | keys


def keys_of(mapping: Mapping) -> dict[str, Any]:
    """The mapping's own key for each role in `SPELLINGS` that it fills."""
    present = _present(mapping)
    found = {role: [present[name] for name in names if name in present] for role, names in _BARE.items()}
    return {role: keys[0] for role, keys in found.items() if keys}


_BARE = {role: [bare(name) for name in names] for role, names in SPELLINGS.items()}


def holds_poses(value: Any) -> bool:
    return isinstance(value, Mapping) and bool({"poses", "body"} & keys_of(value).keys())


def has(content: Any, *keys: str) -> bool:
    return isinstance(content, Mapping) and all(key in content for key in keys)
