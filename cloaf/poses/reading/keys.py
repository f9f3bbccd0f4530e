"""The spellings of the keys in people's pose files, and the role that each plays."""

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
    "up": ("up_axis",),
    "tracks": ("track_ids", "track_id", "tid", "person_ids", "person_id"),
    "frames": ("frame_ids", "frame_id"),
}  # fmt: skip
"""The keys for each role, compared without case, underscores or a leading `smpl_`. The first that is present wins."""
PART_ROLES = ("root", "body", "hands", "left", "right", "jaw", "eyes", "left_eye", "right_eye", "head")
"""The roles that hold only some of a pose's joints. `left` and `right` are the hands; `head` is the jaw and eyes."""

MASK_KEYS = ("good_frames_mask", "campose_valid")
"""These have no role, since they also pass through to the output."""
DESCRIPTION_KEYS = ("meta", "metadata", "metainfo", "info", "subject", "subjectinfo", "actor", "header")
"""The normalised keys of the mappings in which files describe their poses."""
DESCRIBED_ROLES = ("gender", "fps", "up", "betas")

# These two match normalised keys that have no role, but whose names suggest one.
ROOT_LIKE = re.compile(r"orient|rootrot|rootpose|globalrot|globalpose|^rh$")
TRANS_LIKE = re.compile(r"trans(?!form|pose)|^th$|globalt$|rootpos(?!e)|pelvis|camroot|location")

MODEL_PREFIX = re.compile("^smpl[hx]?_", re.IGNORECASE)


def normalise_key(key: Any) -> str:
    """Return a key as lower-case text without underscores, spaces or hyphens."""
    return str(key).strip().lower().replace("_", "").replace(" ", "").replace("-", "")


NORMALISED_SPELLINGS = {role: [normalise_key(key) for key in keys] for role, keys in SPELLINGS.items()}


def candidate_keys(mapping: Mapping) -> dict[str, list[Any]]:
    """Return, for every role, the mapping's keys that spell it, with the preferred first."""
    present = {
        normalise_key(key): key for key, value in mapping.items() if value is not None and not isinstance(value, dict)
    }
    without_prefix = {
        normalise_key(MODEL_PREFIX.sub("", str(key))): key for name, key in present.items() if name.startswith("smpl")
    }
    # Where a file has both `betas` and `smplx_betas`, the exact spelling wins.
    present = without_prefix | present
    return {role: [present[name] for name in names if name in present] for role, names in NORMALISED_SPELLINGS.items()}


def keys_by_role(mapping: Mapping) -> dict[str, Any]:
    """Return the mapping's preferred key for each role that it fills."""
    return {role: keys[0] for role, keys in candidate_keys(mapping).items() if keys}


def holds_poses(content: Any) -> bool:
    """Return whether some content is a mapping with a key for a whole pose or for a body pose."""
    return isinstance(content, Mapping) and bool({"poses", "body"} & keys_by_role(content).keys())


def is_description(key: Any, value: Any) -> bool:
    """Return whether an entry is a mapping such as `meta`, which describes the poses beside it."""
    return isinstance(value, Mapping) and normalise_key(key) in DESCRIPTION_KEYS and not holds_poses(value)


def described_entries(mapping: Mapping) -> dict[str, tuple[str, Any]]:
    """Return, by role, a name such as `meta.gender` and the value, for all that a mapping's descriptions state."""
    entries: dict[str, tuple[str, Any]] = {}
    for outer_key, description in mapping.items():
        if not is_description(outer_key, description):
            continue
        for role, key in keys_by_role(description).items():
            is_image_shape = role == "betas" and "beta" not in normalise_key(key)  # There, `shape` is seldom SMPL's.
            if role in DESCRIBED_ROLES and not is_image_shape:
                entries.setdefault(role, (f"{outer_key}.{key}", description[key]))
    return entries


def has_keys(content: Any, *keys: str) -> bool:
    """Return whether some content is a mapping with all of these keys, spelt exactly so."""
    return isinstance(content, Mapping) and all(key in content for key in keys)
