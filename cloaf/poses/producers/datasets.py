"""Readers for motion capture data sets, and for the tools that make them."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cloaf.io.arrays import numbers
from cloaf.poses.blocks import PoseChange
from cloaf.poses.options import Reading
from cloaf.poses.reading.keys import has_keys, holds_poses, keys_by_role
from cloaf.poses.reading.mappings import read_mapping
from cloaf.poses.reading.plausibility import is_likelier_pose
from cloaf.poses.reading.records import in_record
from cloaf.poses.reading.stance import standing_axis
from cloaf.poses.record import PoseFile

AMASS_MARKS = ("dmpls", "surface_model_type")
"""Only AMASS's own releases have these, for SMPL-H and for SMPL-X."""
PHUMA_WIDTHS = (69, 73)
PHUMA_COLUMNS = {"trans": slice(0, 3), "global_orient": slice(3, 6), "body_pose": slice(6, 69)}
MOTIONX_WIDTH = 322
MOTIONX_COLUMNS = {
    "global_orient": slice(0, 3),
    "body_pose": slice(3, 66),
    "pose_hand": slice(66, 156),
    "jaw_pose": slice(156, 159),
    "expression": slice(159, 209),
    "face_shape": slice(209, 309),
    "trans": slice(309, 312),
    "betas": slice(312, 322),
}
EASYMOCAP_ROOTED_WIDTHS = (72, 78, 87, 156, 165)
"""Poses of these widths start with three zeros in the root's place. Newer fits leave them out."""
_BODY = {"body_pose": slice(0, 63)}
_HAND_CODES = {"left_hand_pose": slice(63, 69), "right_hand_pose": slice(69, 75)}
EASYMOCAP_COLUMNS = {
    75: _BODY | _HAND_CODES,  # SMPL-H, with six principal components for each hand
    84: _BODY | _HAND_CODES | {"head_pose": slice(75, 84)},  # SMPL-X, likewise
    153: _BODY | {"pose_hand": slice(63, 153)},  # SMPL-H, with full hands
    162: _BODY | {"pose_hand": slice(72, 162), "head_pose": slice(63, 72)},  # SMPL-X, likewise
}
"""The parts of a pose after its root, by its width. Any other width is a body pose."""
SMPLCODEC_FAMILIES = {0: "smpl", 1: "smplh", 2: "smplx"}


def read_amass(content: Any, reading: Reading) -> PoseFile | None:
    """Return an AMASS motion, for SMPL-H or SMPL-X. Many tools borrow some of its keys, and most of them have y up."""
    if not holds_poses(content):
        return None
    keys = keys_by_role(content)
    if "mocap" not in str(keys.get("fps")).lower():
        return None
    file = read_mapping(content, reading)
    own_mark = next((key for key in AMASS_MARKS if key in content), None)
    if own_mark:
        return file.attribute_to("AMASS", f"it has `{keys['fps']}` and `{own_mark}`", up="z")

    may_be_beat2 = bool({"expressions", "model"} & content.keys())
    is_whole = {"trans", "betas", "gender"} <= keys.keys() and file.poses.shape[1] > 72
    stands_along = standing_axis(file)
    if stands_along == "z" or (is_whole and stands_along is None and not may_be_beat2):
        return file.attribute_to("AMASS", f"it has `{keys['fps']}`, and nobody stands along y", up="z")
    return None


def read_emdb(content: Any, reading: Reading) -> PoseFile | None:
    """Return an EMDB sequence, which has one person in a world, and the camera's path through it."""
    if not has_keys(content, "good_frames_mask", "camera") or not holds_poses(content.get("smpl")):
        return None
    file = read_mapping({**content, **content["smpl"]}, reading, owners=[content, content["smpl"]])
    if file.is_valid is None:
        raise ValueError(f"`good_frames_mask` does not have one flag for each of its {len(file)} frames")
    with in_record("`camera`"):
        file.extrinsics = _read_extrinsics(content["camera"]["extrinsics"], "extrinsics", len(file))
        intrinsics = numbers(content["camera"]["intrinsics"], "intrinsics").reshape(3, 3)
    file.blocks[0].updaters = {"kp2d": partial(_reproject_joints, intrinsics @ file.extrinsics[:, :3])}
    return file.attribute_to("EMDB", "it has `good_frames_mask` and `camera`", up="y", fps=30.0)


def read_phc(content: Any, reading: Reading) -> PoseFile | None:
    """Return one of PHC's clips. Its file is a mapping of unrelated clips, which `layouts` goes through."""
    mark = next((key for key in ("pose_quat_global", "trans_orig") if has_keys(content, "pose_aa", key)), None)
    if mark is None:
        return None
    # `root_trans_offset` is the simulated pelvis, which keeps a constant offset from SMPL's translation.
    trans_key = next((key for key in ("trans_orig", "trans") if key in content), "root_trans_offset")
    file = read_mapping(content, reading, poses="pose_aa", trans=trans_key)
    trans_kind = "pelvis" if trans_key == "root_trans_offset" else "smpl"
    return file.attribute_to("PHC", f"it has `pose_aa` and `{mark}`", up="z", trans_kind=trans_kind, shared_space=False)


def read_phuma(content: Any, reading: Reading) -> PoseFile | None:
    """Return a PHUMA motion, which is one array of a translation and 22 joints, perhaps with four foot contacts."""
    is_float_rows = isinstance(content, np.ndarray) and content.ndim == 2 and content.dtype.kind == "f"
    if not is_float_rows or content.shape[1] not in PHUMA_WIDTHS:
        return None
    as_phuma = content[:, 6:69].reshape(-1, 21, 3)
    as_body_pose = content[:, :63].reshape(-1, 21, 3)  # SMPL's pose without its root is 69 wide too.
    if not is_likelier_pose(as_phuma, as_body_pose):
        return None
    file = read_mapping(_split_columns(content, PHUMA_COLUMNS), reading)
    evidence = f"its rows are {content.shape[1]} wide, and are a likelier pose after a translation and a root"
    return file.attribute_to("PHUMA", evidence, up="y", fps=30.0, family="smplx")


def read_beat2(content: Any, reading: Reading) -> PoseFile | None:
    """Return a motion of BEAT2, EMAGE or SynTalker, which have AMASS's keys but y up."""
    if not has_keys(content, "model", "expressions") or not holds_poses(content):
        return None
    return read_mapping(content, reading).attribute_to("BEAT2", "it has `model` and `expressions`", up="y", fps=30.0)


def read_aistpp(content: Any, reading: Reading) -> PoseFile | None:
    """Return an AIST++ dance, whose translation must be divided by `smpl_scaling`."""
    if not has_keys(content, "smpl_scaling") or not holds_poses(content):
        return None
    scaling = numbers(content["smpl_scaling"], "smpl_scaling")
    if scaling.size != 1 or not 0 < scaling.item() < np.inf:
        raise ValueError("`smpl_scaling` is not one positive number")
    file = read_mapping(content, reading, unit=1 / scaling.item())
    del file.extras["smpl_scaling"]  # It is not true of the translation that cloaf writes.
    return file.attribute_to("AIST++", "it has `smpl_scaling`", up="y", fps=60.0)


def read_interhuman(content: Any, reading: Reading) -> PoseFile | None:
    """Return the two people of an InterHuman motion, who are in one space."""
    if not has_keys(content, "person1", "person2"):
        return None
    people = [content["person1"], content["person2"]]
    if not all(map(holds_poses, people)):
        return None
    rate = {"mocap_framerate": content["mocap_framerate"]} if "mocap_framerate" in content else {}
    parts = []
    for track, person in enumerate(people):
        with in_record(f"`person{track + 1}`"):
            parts.append(read_mapping({**rate, **person}, reading, owners=[person]).label(track=track))
    file = PoseFile.concatenate(parts)
    return file.attribute_to("InterHuman", "it has `person1` and `person2`", up="z", family="smplh")


def read_3dpw(content: Any, reading: Reading) -> PoseFile | None:
    """Return a 3DPW sequence, whose entries are lists over its people."""
    if not has_keys(content, "campose_valid", "genders", "poses"):
        return None
    num_people = len(content["poses"])
    lists = {key for key, value in content.items() if isinstance(value, list | tuple) and len(value) == num_people}
    lists.discard("cam_poses")
    # These five run over people even where they were saved as arrays.
    keys_by_person = sorted(lists | {"poses", "trans", "betas", "genders", "campose_valid"})
    parts = []
    for track in range(num_people):
        person = {key: content[key][track] for key in keys_by_person if key in content}
        person["betas"] = numbers(person.get("betas", ()), "betas")[..., :10]  # Some have 300; the benchmark uses 10.
        with in_record(f"person {track}"):
            part = read_mapping(person, reading, owners=[content]).label(track=track)
        if "cam_poses" in content:
            part.extrinsics = _read_extrinsics(content["cam_poses"], "cam_poses", len(part))
        parts.append(part)
    return PoseFile.concatenate(parts).attribute_to(
        "3DPW", "it has `campose_valid` and `genders`", stale_keys=["poses_60Hz", "trans_60Hz"], fps=30.0
    )


def read_humandata(content: Any, reading: Reading) -> PoseFile | None:
    """Return mmhuman3d's HumanData: the samples of a converted data set, or its demo's tracks in camera space."""
    if not has_keys(content, "__key_strict__") and not has_keys(content, "__data_len__"):
        return None
    family = next((name for name in ("smplx", "smpl") if holds_poses(content.get(name))), None)
    if family is None:
        raise ValueError("it is HumanData with no `smpl` or `smplx` entry")
    file = read_mapping({**content, **content[family]}, reading, owners=[content, content[family]])
    is_demo = "pred_cams" in content or "person_id" in content
    up = "-y" if is_demo else None
    return file.attribute_to("HumanData", "it has `__data_len__`", up=up, unrelated=not is_demo, family=family)


def read_motionx(content: Any, reading: Reading) -> PoseFile | None:
    """Return a Motion-X motion, which is one array for SMPL-X with the hands before the jaw."""
    if not (isinstance(content, np.ndarray) and content.shape[-1:] == (MOTIONX_WIDTH,) and content.dtype.kind == "f"):
        return None
    file = read_mapping(_split_columns(content, MOTIONX_COLUMNS), reading)
    return file.attribute_to("Motion-X", "its rows are 322 wide", up="y", fps=30.0)


def read_easymocap(content: Any, reading: Reading) -> PoseFile | None:
    """Return the people of one frame of EasyMocap or ZJU-MoCap, whose root `Rh` rotates the body about the origin."""
    people = content["annots"] if has_keys(content, "annots") else content
    if has_keys(people, "Rh", "Th"):
        people = [people]  # ZJU-MoCap has one person.
    if not isinstance(people, list) or not people:
        return None
    if not all(has_keys(person, "Rh", "Th") and holds_poses(person) for person in people):
        return None
    parts = []
    for index, person in enumerate(people):
        with in_record(f"person {index}"):
            parts.append(_read_easymocap_person(person, reading, index))
    file = PoseFile.concatenate(parts)
    return file.attribute_to("EasyMocap", "it has `Rh` and `Th`", trans_kind="origin", flat_hand_mean=True)


def read_smplcodec(content: Any, reading: Reading) -> PoseFile | None:
    """Return the motion in one of Meshcapade's .smpl files."""
    if not has_keys(content, "smplVersion"):
        return None
    family = SMPLCODEC_FAMILIES.get(int(content["smplVersion"]))
    if family is None:
        raise ValueError(f"its smplVersion is {content['smplVersion']}, which is not SMPL, SMPL-H or SMPL-X")
    if not holds_poses(content):
        # Every array is optional in this format, and no pose means the rest pose.
        content = {**content, "bodyPose": np.zeros((1, 22, 3), np.float32)}
    return read_mapping(content, reading).attribute_to(".smpl", "it has `smplVersion`", family=family, up="y")


def _read_easymocap_person(person: dict, reading: Reading, index: int) -> PoseFile:
    """Return one person's poses. `index` is their track, unless they have an `id`."""
    key = keys_by_role(person)["poses"]
    if not isinstance(person[key], np.ndarray):
        person[key] = numbers(person[key], key)  # JSON's lists become an array, of which the parts can be views.
    poses = person[key]
    if poses.shape[-1] in EASYMOCAP_ROOTED_WIDTHS:
        if poses[..., :3].any():
            raise ValueError(f"it has a root both in `Rh` and in `{key}`")
        poses = poses[..., 3:]

    mapping = {name: value for name, value in person.items() if name != key}
    mapping |= _split_columns(poses, EASYMOCAP_COLUMNS.get(poses.shape[-1], {"body_pose": slice(None)}))
    part = read_mapping(mapping, reading, owners=[person], body="body_pose", root="Rh", trans="Th", tracks="id")
    return part.label(track=None if "id" in person else index, frame=0 if len(part) == 1 else None)


def _read_extrinsics(value: Any, key: str, num_frames: int) -> NDArray:
    """Return a camera's transforms (T, 4, 4) from the world."""
    extrinsics = numbers(value, key)
    if extrinsics.shape != (num_frames, 4, 4):
        raise ValueError(f"`{key}` has shape {extrinsics.shape}, not a 4 x 4 matrix for each of {num_frames} frames")
    return extrinsics


def _reproject_joints(projections: NDArray, pixels: NDArray, change: PoseChange) -> NDArray:
    """Return the joints' pixels (T, K, 2), moved as the body's have through cameras' projections (T, 3, 4)."""
    pixels = pixels.astype(np.float64)
    for row in np.flatnonzero(change.changed_rows).tolist():
        _, joints = change.geometry(row)
        homogeneous = joints[:, : pixels.shape[1]] @ projections[row, :, :3].T + projections[row, :, 3]
        old_pixels, new_pixels = homogeneous[..., :2] / homogeneous[..., 2:]
        pixels[row] += new_pixels - old_pixels
    return pixels


def _split_columns(array: NDArray, columns: dict[str, slice]) -> dict[str, NDArray]:
    """Return named ranges of an array's last axis. They are views, so writing back to them changes the array."""
    return {key: array[..., span] for key, span in columns.items()}
