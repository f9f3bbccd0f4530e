"""Readers for motion capture data sets, and for the tools that make them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cloaf.io.arrays import numbers
from cloaf.poses.options import Reading
from cloaf.poses.reading.keys import has_keys, holds_poses, keys_by_role
from cloaf.poses.reading.mappings import read_mapping
from cloaf.poses.record import PoseFile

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
    """Return an AMASS motion, for SMPL-H or SMPL-X."""
    if not holds_poses(content):
        return None
    fps_key = keys_by_role(content).get("fps")
    if "mocap" not in str(fps_key).lower():
        return None
    # BEAT2 has AMASS's keys with y up. With only half of its marks, and none that settle it, up may be either.
    may_be_beat2 = bool({"expressions", "model"} & content.keys())
    is_settled = reading.up or {"dmpls", "surface_model_type", "up_axis"} & content.keys()
    if may_be_beat2 and not is_settled:
        return None
    return read_mapping(content, reading).attribute_to("AMASS", f"it has `{fps_key}`", up="z")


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
    parts = [
        read_mapping({**rate, **person}, reading, owners=[person]).label(track=track)
        for track, person in enumerate(people)
    ]
    file = PoseFile.concatenate(parts)
    return file.attribute_to("InterHuman", "it has `person1` and `person2`", up="z", family="smplh")


def read_3dpw(content: Any, reading: Reading) -> PoseFile | None:
    """Return a 3DPW sequence, whose entries are lists over its people."""
    if not has_keys(content, "campose_valid", "genders", "poses"):
        return None
    num_people = len(content["poses"])
    lists = {key for key, value in content.items() if isinstance(value, list | tuple) and len(value) == num_people}
    # These four run over people even where they were saved as arrays.
    keys_by_person = sorted(lists | {"poses", "trans", "betas", "genders"})
    parts = []
    for track in range(num_people):
        person = {key: content[key][track] for key in keys_by_person if key in content}
        person["betas"] = numbers(person.get("betas", ()), "betas")[..., :10]  # Some have 300; the benchmark uses 10.
        parts.append(read_mapping(person, reading, owners=[content]).label(track=track))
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
    meta = content.get("meta")
    gender = {"gender": meta["gender"]} if has_keys(meta, "gender") else {}
    file = read_mapping({**content, **gender, **content[family]}, reading, owners=[content, content[family]])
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
    file = PoseFile.concatenate([_read_easymocap_person(person, reading, index) for index, person in enumerate(people)])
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


def _split_columns(array: NDArray, columns: dict[str, slice]) -> dict[str, NDArray]:
    """Return named ranges of an array's last axis. They are views, so writing back to them changes the array."""
    return {key: array[..., span] for key, span in columns.items()}
