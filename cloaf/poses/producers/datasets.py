"""Motion capture data sets, and the tools that make them."""

from typing import Any

import numpy as np

from cloaf.io.arrays import numbers
from cloaf.poses.options import Reading
from cloaf.poses.reading.keys import has, holds_poses, keys_of
from cloaf.poses.reading.mappings import from_mapping
from cloaf.poses.record import PoseFile, join


def read_amass(content: Any, reading: Reading) -> PoseFile | None:
    """AMASS, for SMPL-H and SMPL-X."""
    if not holds_poses(content) or "mocap" not in str(key := keys_of(content).get("fps")).lower():
        return None
    if (
        {"expressions", "model"} & content.keys()
        and not reading.up
        and not {"dmpls", "surface_model_type", "up_axis"} & content.keys()
    ):
        return None  # half of BEAT2's marks, so up may be either
    return from_mapping(content, reading).by("AMASS", f"it has `{key}`", up="z")


def read_beat2(content: Any, reading: Reading) -> PoseFile | None:
    """BEAT2, EMAGE and SynTalker: AMASS's keys, but with y up."""
    if not has(content, "model", "expressions") or not holds_poses(content):
        return None
    return from_mapping(content, reading).by("BEAT2", "it has `model` and `expressions`", up="y", fps=30.0)


def read_aistpp(content: Any, reading: Reading) -> PoseFile | None:
    """AIST++: dances whose translation is scaled."""
    if not has(content, "smpl_scaling") or not holds_poses(content):
        return None
    scaling = numbers(content["smpl_scaling"], "smpl_scaling")
    if scaling.size != 1 or not 0 < scaling.item() < np.inf:
        raise ValueError("`smpl_scaling` is not one positive number")
    found = from_mapping(content, reading, unit=1 / scaling.item())
    del found.extras["smpl_scaling"]  # it would no longer be true of our translation
    return found.by("AIST++", "it has `smpl_scaling`", up="y", fps=60.0)


def read_interhuman(content: Any, reading: Reading) -> PoseFile | None:
    """InterHuman: two people in one space."""
    if not (has(content, "person1", "person2") and holds_poses(content["person1"]) and holds_poses(content["person2"])):
        return None
    shared = {key: content[key] for key in ("mocap_framerate",) if key in content}
    people = content["person1"], content["person2"]
    parts = [
        from_mapping({**shared, **person}, reading, homes=[person]).labelled(number)
        for number, person in enumerate(people)
    ]
    return join(parts).by("InterHuman", "it has `person1` and `person2`", up="z", family="smplh")


def read_threedpw(content: Any, reading: Reading) -> PoseFile | None:
    """3DPW's sequences: each entry is a list over people."""
    if not has(content, "campose_valid", "genders", "poses"):
        return None
    count, parts = len(content["poses"]), []
    listed = [key for key, value in content.items() if isinstance(value, list | tuple) and len(value) == count]
    for track in range(count):
        person = {key: content[key][track] for key in {*listed, "poses", "trans", "betas", "genders"} if key in content}
        person["betas"] = numbers(person.get("betas", ()), "betas")[..., :10]
        parts.append(from_mapping(dict(sorted(person.items())), reading, homes=[content]).labelled(track))
    return join(parts).by("3DPW", "it has `campose_valid` and `genders`", ["poses_60Hz", "trans_60Hz"], fps=30.0)


def read_humandata(content: Any, reading: Reading) -> PoseFile | None:
    """mmhuman3d's HumanData: converted data sets, and its demo's results."""
    if not (has(content, "__key_strict__") or has(content, "__data_len__")):
        return None
    family = next((name for name in ("smplx", "smpl") if holds_poses(content.get(name))), None)
    if family is None:
        raise ValueError("it is HumanData with no `smpl` or `smplx` entry")
    meta = content.get("meta")
    gender = {"gender": meta["gender"]} if has(meta, "gender") else {}
    found = from_mapping({**content, **gender, **content[family]}, reading, homes=[content, content[family]])
    demo = "pred_cams" in content or "person_id" in content
    return found.by("HumanData", "it has `__data_len__`", up="-y" if demo else None, unrelated=not demo, family=family)


def read_motionx(content: Any, reading: Reading) -> PoseFile | None:
    """Motion-X: bare rows for SMPL-X, with the hands before the jaw."""
    if not (isinstance(content, np.ndarray) and content.shape[-1:] == (322,) and content.dtype.kind == "f"):
        return None
    columns = {
        "global_orient": (0, 3), "body_pose": (3, 66), "pose_hand": (66, 156), "jaw_pose": (156, 159),
        "expression": (159, 209), "face_shape": (209, 309), "trans": (309, 312), "betas": (312, 322),
    }  # fmt: skip
    found = from_mapping({key: content[..., slice(*span)] for key, span in columns.items()}, reading)
    return found.by("Motion-X", "its rows are 322 wide", up="y", fps=30.0)


def read_easymocap(content: Any, reading: Reading) -> PoseFile | None:
    """EasyMocap and ZJU-MoCap: a file for each frame, with the root apart and turned about the origin."""
    people = content["annots"] if has(content, "annots") else content
    people = [people] if has(people, "Rh", "Th") else people
    if not (
        isinstance(people, list)
        and people
        and all(has(person, "Rh", "Th") and holds_poses(person) for person in people)
    ):
        return None
    parts = [_person(person, reading, number) for number, person in enumerate(people)]
    return join(parts).by("EasyMocap", "it has `Rh` and `Th`", anchoring="origin", flat_codes=True)


def _person(person: dict, reading: Reading, number: int) -> PoseFile:
    key = keys_of(person)["poses"]
    poses = person[key] = person[key] if isinstance(person[key], np.ndarray) else numbers(person[key], key)
    first = 3 if poses.shape[-1] in (72, 78, 87, 156, 165) else 0
    if first and poses[..., :3].any():
        raise ValueError(f"it has a root both in `Rh` and in `{key}`")
    own, width = poses[..., first:], poses.shape[-1] - first
    parts = {"body_pose": own}
    if width in (75, 84):
        parts = {"body_pose": own[..., :63], "left_hand_pose": own[..., 63:69], "right_hand_pose": own[..., 69:75]}
        parts |= {"head_pose": own[..., 75:]} if width == 84 else {}
    elif width in (153, 162):
        parts = {"body_pose": own[..., :63], "pose_hand": own[..., -90:]} | (
            {"head_pose": own[..., 63:72]} if width == 162 else {}
        )
    rest = {name: value for name, value in person.items() if name != key}
    found = from_mapping(rest | parts, reading, homes=[person], body="body_pose", root="Rh", trans="Th", tracks="id")
    return found.labelled(None if "id" in person else number, 0 if len(found.poses) == 1 else None)


def read_smplcodec(content: Any, reading: Reading) -> PoseFile | None:
    """Meshcapade's .smpl files, in which every array is optional."""
    if not has(content, "smplVersion"):
        return None
    family = {0: "smpl", 1: "smplh", 2: "smplx"}.get(int(content["smplVersion"]))
    if family is None:
        raise ValueError(f"its smplVersion is {content['smplVersion']}, which is not SMPL, SMPL-H or SMPL-X")
    arrays = content if holds_poses(content) else {**content, "bodyPose": np.zeros((1, 22, 3), np.float32)}
    return from_mapping(arrays, reading).by(".smpl", "it has `smplVersion`", family=family, up="y")
