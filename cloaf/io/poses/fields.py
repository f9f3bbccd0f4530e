"""Poses from one mapping of named arrays, under the key spellings and array layouts that people use."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cloaf.io.containers import as_text
from cloaf.io.unpickle import as_array

MAX_FRAMES = 20_000_000
POSE_JOINTS = (22, 24, 52, 55)
SPELLINGS = {
    "poses": ("poses", "pose", "smpl_thetas", "thetas", "theta", "fullpose", "full_pose", "smpl_poses", "smpl_pose",
              "pred_pose", "pred_rotmat", "rotmat", "rotmats", "parm_pose"),
    "root": ("global_orient", "root_orient", "root_pose", "global_orientation"),
    "body": ("body_pose", "pose_body", "poses_body"),
    "hands": ("pose_hand",),
    "left": ("left_hand_pose", "lhand_pose"),
    "right": ("right_hand_pose", "rhand_pose"),
    "jaw": ("jaw_pose", "pose_jaw"),
    "eyes": ("pose_eye",),
    "left_eye": ("leye_pose",),
    "right_eye": ("reye_pose",),
    "head": ("head_pose",),
    "betas": ("betas", "beta", "shape", "shapes", "smpl_betas", "smpl_shape", "pred_betas", "pred_shape",
              "shape_parameters", "parm_shape"),
    "trans": ("trans", "transl", "translation", "smpl_trans", "body_translation",
              "cam_trans", "pred_cam_t_full", "camera"),
    "expression": ("expression",),
    "gender": ("gender", "genders"),
    "fps": ("mocap_framerate", "mocap_frame_rate", "frame_rate", "fps"),
    "tracks": ("track_ids", "track_id", "tid", "person_ids"),
    "frames": ("frame_ids", "frame_id"),
}  # fmt: skip
"""Compared without case or underscores; the first that is present wins."""
LOOKALIKES = {
    32: "a VPoser latent code",
    144: "6D rotations, whose order is ambiguous",
    6: "6D rotations, whose order is ambiguous",
    4: "quaternions, whose order is ambiguous",
    63: "a pose without its root",
    69: "a pose without its root",
    85: "camera, pose and shape in one row",
}
"""What a row of the wrong width probably is."""
GENDERS = {
    "0": "neutral",
    "1": "male",
    "2": "female",
    "n": "neutral",
    "m": "male",
    "f": "female",
    "unknown": "neutral",
    "": "neutral",
}


@dataclass
class PoseFile:
    """What a pose file holds, one row for each person and frame."""

    poses: NDArray
    """(N, 72), (N, 156) or (N, 165) axis-angle, in the file's own float type. NaN where a frame is missing."""
    betas: NDArray
    """(B,) or (N, B); B may be 0."""
    trans: NDArray
    """(N, 3) metres."""
    tracks: NDArray | None = None
    frames: NDArray | None = None
    gender: str | None = None
    fps: float | None = None
    expression: NDArray | None = None
    family: str | None = None
    """`smpl`, `smplh` or `smplx`, where the file shows it."""
    up: str | None = None
    """`z`, `y`, or `-y` for camera space, where the file's kind says so."""
    hand_codes: NDArray | None = None
    """(N, 2, C) hands given as principal components, which only the body model can decode. `poses` has them flat."""
    split_hands: bool = False
    """Whether the fingers came as `smplx`'s own arguments, which may be relative to flat or to relaxed hands."""
    body_id: str | None = None
    """The `mesh_id` of the body that the betas were made for, in files that cloaf wrote."""
    extras: dict[str, NDArray] = field(default_factory=dict)
    """Every other plain array."""


def _bare(key: Any) -> str:
    return str(key).strip().lower().replace("_", "").replace(" ", "").replace("-", "")


def keys_of(mapping: Mapping) -> dict[str, Any]:
    """The mapping's own key for each role in `SPELLINGS` that it fills."""
    present = {_bare(key): key for key, value in mapping.items() if value is not None and not isinstance(value, dict)}
    found = {role: [present[_bare(s)] for s in names if _bare(s) in present] for role, names in SPELLINGS.items()}
    return {role: keys[0] for role, keys in found.items() if keys}


def holds_poses(value: Any) -> bool:
    return isinstance(value, Mapping) and bool({"poses", "body"} & keys_of(value).keys())


def bounded_array(value: Any) -> NDArray:
    """`as_array`, but refuses lists that nest deeply or, by repeating one list, expand without bound."""
    size, first = 1, value
    for _ in range(8):
        if isinstance(first, list | tuple) and first:
            size, first = size * len(first), first[0]
    if (isinstance(first, list | tuple) and first) or size * getattr(first, "size", 1) > 200 * MAX_FRAMES:
        raise ValueError("it is too large or nested too deeply")
    return as_array(value)


def numbers(value: Any, key: Any) -> NDArray:
    """A float32 or float64 array; JSON's null is NaN."""
    try:
        array = bounded_array(value)
        if array.dtype == object:
            array = np.array(bounded_array(array.tolist()), np.float64)
        if array.dtype.kind not in "fiuSU":
            raise ValueError(f"its type is {array.dtype}")
        return np.array(array, np.float32 if array.dtype.kind == "f" and array.itemsize <= 4 else np.float64, order="C")
    except (ValueError, TypeError, OverflowError) as error:
        raise ValueError(f"`{key}` is not a regular array of numbers ({str(error)[:60]})") from error


def _from_matrices(matrices: NDArray, key: Any) -> NDArray:
    from scipy.spatial.transform import Rotation  # slow to import

    flat = matrices.reshape(-1, 3, 3)
    known = np.isfinite(flat).all((1, 2)) & flat.any((1, 2))
    sound = known.copy()
    sound[known] = (np.abs(flat[known] @ flat[known].swapaxes(1, 2) - np.eye(3)).max((1, 2)) < 0.05) & (
        np.linalg.det(flat[known]) > 0
    )
    if 2 * sound.sum() < known.sum():
        raise ValueError(f"`{key}` has the shape of rotation matrices, but its values are not rotations")
    rotvecs = np.full((len(flat), 3), np.nan, matrices.dtype)
    if sound.any():
        rotvecs[sound] = Rotation.from_matrix(flat[sound]).as_rotvec()
    return rotvecs.reshape(*matrices.shape[:-2], 3)


def rotations(value: Any, key: Any, counts: tuple[int, ...]) -> NDArray:
    """Axis-angle (..., K, 3) from flat rows, rows by joint, or matrices, for a joint count K among `counts`."""
    array = numbers(value, key)
    shape = array.shape
    if counts == (1,) and shape[-2:] == (3, 3) and len(shape) >= 3:
        return _from_matrices(array, key).reshape(-1, 1, 3)
    if len(shape) >= 3 and shape[-2:] == (3, 3) and shape[-3] in counts:
        return _from_matrices(array, key)
    if len(shape) >= 2 and shape[-1] == 3 and shape[-2] in counts:
        return array
    if shape and shape[-1] in [3 * count for count in counts]:
        return array.reshape(*shape[:-1], shape[-1] // 3, 3)
    if len(shape) >= 2 and shape[-1] == 9 and shape[-2] in counts:
        return _from_matrices(array.reshape(*shape[:-1], 3, 3), key)
    if shape and shape[-1] in [9 * count for count in counts]:
        return _from_matrices(array.reshape(*shape[:-1], shape[-1] // 9, 3, 3), key)
    guess = f", which looks like {LOOKALIKES[shape[-1]]}" if shape and shape[-1] in LOOKALIKES else ""
    widths = " or ".join(str(3 * count) for count in counts)
    raise ValueError(f"`{key}` has shape {shape}{guess}, not axis-angle rows {widths} wide or their matrices")


def _per_row(array: NDArray, key: Any, lead: tuple[int, ...]) -> NDArray:
    """(N, W) from one row for all, one for each person, or one for each person and frame."""
    rows = array.reshape(-1, array.shape[-1]) if array.ndim else array.reshape(1, 1)
    count = int(np.prod(lead))
    if len(rows) not in (1, count, lead[0]):
        raise ValueError(f"`{key}` has shape {array.shape}, which does not match {count} poses")
    return np.repeat(rows, count // len(rows), 0)


def _assemble(mapping: Mapping, keys: dict[str, Any]) -> tuple[NDArray, NDArray | None]:
    """Rotations (..., J, 3) from separately stored parts, and hand codes (N, 2, C) if the hands are compressed."""
    body = rotations(mapping[keys["body"]], keys["body"], (21, 23, 22, 24))
    lead = body.shape[:-2] or (1,)
    body = body.reshape(-1, *body.shape[-2:])

    def part(role: str, count: int) -> NDArray:
        if role not in keys:
            return np.zeros((len(body), count, 3), body.dtype)
        found = rotations(mapping[keys[role]], keys[role], (count,))
        return _per_row(found.reshape(-1, 3 * count), keys[role], lead).reshape(-1, count, 3)

    if body.shape[1] in (22, 24) and "root" in keys:
        raise ValueError(f"`{keys['body']}` already holds a root, and there is `{keys['root']}` too")
    parts, codes = [body] if body.shape[1] in (22, 24) else [part("root", 1), body], None
    has_face = bool({"jaw", "eyes", "left_eye", "head"} & keys.keys())
    if body.shape[1] in (21, 22) and (has_face or {"hands", "left", "right"} & keys.keys()):
        if has_face:
            eyes = [part("eyes", 2)] if "eyes" in keys else [part("left_eye", 1), part("right_eye", 1)]
            parts += [part("head", 3)] if "head" in keys else [part("jaw", 1), *eyes]
        width = numbers(mapping[keys["left"]], keys["left"]).shape[-1:] if "left" in keys else ()
        if "right" in keys and width and 3 < width[0] < 45 and width[0] != 9:
            sides = [keys.pop("left"), keys.pop("right")]
            codes = np.stack([_per_row(numbers(mapping[key], key), key, lead) for key in sides], 1)
        parts += [part("hands", 30)] if "hands" in keys else [part("left", 15), part("right", 15)]
    return np.concatenate(parts, 1).reshape(*lead, -1, 3), codes


def _check_radians(poses: NDArray, key: Any) -> None:
    angles = np.linalg.norm(poses[:, 3:66].reshape(len(poses), -1, 3).astype(np.float64), axis=-1)
    bent = angles[np.isfinite(angles) & (angles > 0)]
    if len(bent) and np.mean(bent > 2 * np.pi + 0.1) > 0.2:
        raise ValueError(f"`{key}` turns joints by up to {bent.max():.4g}, so it is in degrees or is no pose")


def plain_arrays(mapping: Mapping, taken: set[Any]) -> dict[str, NDArray]:
    """The other entries that an npz can hold without pickling."""
    extras = {}
    for key, value in mapping.items():
        if key not in taken and isinstance(key, str):
            try:
                array = bounded_array(value)
            except (ValueError, TypeError, OverflowError):
                continue
            if not array.dtype.hasobject:
                extras[key] = array
    return extras


def from_mapping(mapping: Mapping) -> PoseFile:
    """Raises ValueError, with the cause, for what cannot be a pose."""
    keys = keys_of(mapping)
    whole, codes = "poses" in keys, None
    if whole:
        joints = rotations(mapping[keys["poses"]], keys["poses"], POSE_JOINTS)
    else:
        joints, codes = _assemble(mapping, keys)
    lead = tuple(size for size in joints.shape[:-2] if size != 1) or (1,)
    if not 0 < (count := int(np.prod(lead))) <= MAX_FRAMES or len(lead) > 2:
        raise ValueError(f"it holds {' x '.join(map(str, lead))} poses, not between 1 and {MAX_FRAMES:,} frames")
    poses = joints.reshape(count, -1)
    family = {72: "smpl", 156: "smplh", 165: "smplx"}.get(poses.shape[1])
    poses = np.pad(poses, ((0, 0), (0, max(0, 72 - poses.shape[1]))))
    _check_radians(poses, keys["poses" if whole else "body"])

    def column(role: str) -> NDArray | None:
        array = numbers(mapping[keys[role]], keys[role]) if role in keys else np.zeros(0)
        if role in ("tracks", "frames") and array.size:
            if not (np.abs(array) < 2**53).all():
                raise ValueError(f"`{keys[role]}` holds NaN or huge numbers")
            spread = np.tile(array, lead[0]) if role == "frames" and array.shape == lead[1:] else array
            return _per_row(spread.reshape(-1, 1), keys[role], lead)[:, 0].astype(np.int64)
        if role == "betas" and array.size and array.size == array.shape[-1]:
            return array.reshape(-1)
        return _per_row(array, keys[role], lead) if array.size else None

    if "tracks" in keys and bounded_array(mapping[keys["tracks"]]).dtype.kind in "SU":
        mapping = {**mapping, keys["tracks"]: np.unique(mapping[keys["tracks"]], return_inverse=True)[1]}
    betas, trans, tracks, frames = column("betas"), column("trans"), column("tracks"), column("frames")
    if trans is not None and trans.shape[1] != 3:
        raise ValueError(f"`{keys['trans']}` has rows {trans.shape[1]} wide, not x, y, z")
    if len(lead) == 2 and tracks is None:
        if betas is None or betas.ndim == 1 or np.size(mapping[keys["betas"]]) != lead[0] * betas.shape[1]:
            raise ValueError(f"its poses have leading axes {lead}, and nothing says which is people and which frames")
        tracks = np.repeat(np.arange(lead[0]), lead[1])
    fps = float(numbers(mapping[keys["fps"]], keys["fps"]).ravel()[0]) if "fps" in keys else None
    # The parts of a pose are left out, since they would go stale; `write_poses` renews AMASS's.
    taken = {key for role, key in keys.items() if role not in ("expression", "fps")}
    return PoseFile(
        poses=poses,
        betas=np.zeros(0, poses.dtype) if betas is None else betas,
        trans=np.zeros((count, 3), poses.dtype) if trans is None else trans,
        tracks=tracks,
        frames=frames,
        gender=_gender(mapping[keys["gender"]]) if "gender" in keys else None,
        fps=fps if fps and 0 < fps < np.inf else None,
        expression=column("expression"),
        family=family,
        hand_codes=codes,
        split_hands=not whole and "left" in keys,
        extras=plain_arrays(mapping, taken - {keys.get(r) for r in ("root", "body", "hands", "jaw", "eyes") if whole}),
    )


def _gender(value: Any) -> str:
    texts = {as_text(item).lower() for item in bounded_array(value).ravel().tolist()}
    found = {GENDERS.get(text, text) for text in texts}
    if len(found) != 1 or not found <= set(GENDERS.values()):
        raise ValueError(f"its gender is {sorted(found)[:3]}, not one of neutral, male and female")
    return found.pop()
