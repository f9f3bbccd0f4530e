"""Readers for the tools that estimate poses from images and videos. Most write in the camera's axes, with -y up."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cloaf.body.skeleton import HEAD
from cloaf.io.arrays import bounded_array, numbers
from cloaf.io.containers import as_text
from cloaf.io.folders import number_in
from cloaf.poses.blocks import PoseChange
from cloaf.poses.options import Reading
from cloaf.poses.reading.keys import has_keys, holds_poses
from cloaf.poses.reading.mappings import read_mapping
from cloaf.poses.reading.records import in_record
from cloaf.poses.record import PoseFile, rank_within_label

SMPLERX_SHAPES = {
    "global_orient": (1, 3), "body_pose": (21, 3), "left_hand_pose": (15, 3), "right_hand_pose": (15, 3),
    "jaw_pose": (1, 3), "leye_pose": (1, 3), "betas": (1, 10), "expression": (1, 10), "transl": (1, 3),
}  # fmt: skip
MULTIHMR_JOINTS = {
    "global_orient": slice(0, 1), "body_pose": slice(1, 22), "pose_hand": slice(22, 52), "jaw_pose": slice(52, 53),
}  # fmt: skip
PHALP_LISTS = ("camera", "bbox", "3d_joints", "2d_joints")
"""The lists over a frame's people that are read from 4D-Humans, besides `smpl`."""


def read_vibe(content: Any, reading: Reading) -> PoseFile | None:
    """Return one track of VIBE, PARE or WHAM. Their files are mappings of tracks, which `layouts` goes through."""
    mark = next((key for key in ("pose_world", "orig_cam", "pred_cam") if has_keys(content, key)), None)
    if mark is None or not holds_poses(content):
        return None
    producer = "WHAM" if mark == "pose_world" else "VIBE, PARE or the like"
    return read_mapping(content, reading).attribute_to(producer, f"it has `{mark}`", up="-y")


def read_romp(content: Any, reading: Reading) -> PoseFile | None:
    """Return ROMP's tracks through a video, or its people in one image."""
    if has_keys(content, "sequence_results") and content["sequence_results"]:
        parts = []
        for track, person in content["sequence_results"].items():
            with in_record(f"track {track}"):
                parts.append(read_mapping(person, reading).label(track=int(track)))
        return PoseFile.concatenate(parts).attribute_to("ROMP", "it has `sequence_results`", up="-y")
    if not has_keys(content, "smpl_thetas"):
        return None
    file = read_mapping(content, reading)
    if file.frames is None and reading.first_axis != "frames":
        # The rows are the people of one image.
        if file.tracks is None:
            file.tracks = np.arange(len(file))
        file.label(frame=0)
    return file.attribute_to("ROMP", "it has `smpl_thetas`", stale_keys=["pj2d", "pj2d_org"], up="-y")


def read_cliff(content: Any, reading: Reading) -> PoseFile | None:
    """Return CLIFF's detections. It does not track, so a frame's k-th detection is taken as track k."""
    if not has_keys(content, "global_t", "detection_all") or not holds_poses(content):
        return None
    file = read_mapping(content, reading, trans="global_t")
    detections = numbers(content["detection_all"], "detection_all")
    if detections.ndim != 2 or len(detections) != len(file) or not np.isfinite(detections[:, 0]).all():
        raise ValueError(f"`detection_all` has shape {detections.shape}, which does not match {len(file)} poses")
    file.frames = detections[:, 0].astype(np.int64)
    file.tracks = rank_within_label(file.frames)
    return file.attribute_to("CLIFF", "it has `global_t` and `detection_all`", up="-y")


def read_frankmocap(content: Any, reading: Reading) -> PoseFile | None:
    """Return FrankMocap's people in one image."""
    if not has_keys(content, "pred_output_list"):
        return None
    parts = []
    for track, person in enumerate(content["pred_output_list"]):
        if not person:
            continue
        # Despite its name, `pred_body_pose` includes the root.
        pose_key: dict[str, Any] = {"poses": "pred_body_pose"} if "pred_body_pose" in person else {}
        with in_record(f"person {track}"):
            parts.append(read_mapping(person, reading, **pose_key).label(track=track, frame=0))
    file = PoseFile.concatenate(parts)
    if as_text(content.get("smpl_type")) == "smplx":
        file.family = "smplx"
    return file.attribute_to("FrankMocap", "it has `pred_output_list`", up="-y")


def read_hybrik(content: Any, reading: Reading) -> PoseFile | None:
    """Return the one person of HybrIK's demo, whose translation is the pelvis."""
    if not has_keys(content, "pred_thetas"):
        return None
    trans_key = "transl" if "transl" in content else "pred_cam_root"
    file = read_mapping(content, reading, poses="pred_thetas", trans=trans_key)
    # Only the numbers in the images' names show where frames are missing.
    image_paths = bounded_array(content.get("img_path", ())).ravel().tolist()
    image_numbers = [number_in(Path(as_text(path))) for path in image_paths]
    if len(image_numbers) == len(file) and None not in image_numbers:
        frames = np.array(image_numbers)
        if (np.diff(frames) > 0).all():
            file.frames = frames - frames[0]
    return file.attribute_to(
        "HybrIK", "it has `pred_thetas`", stale_keys=["pred_phi", "pred_uvd"], up="-y", trans_kind="pelvis"
    )


def read_glamr(content: Any, reading: Reading, space: str = "world") -> PoseFile | None:
    """Return GLAMR's people, without the rows that pad each to the length of the video. `space` may also be `cam`."""
    if not has_keys(content, "person_data"):
        return None
    keys: dict[str, Any] = {"body": "smpl_pose", "root": f"smpl_orient_{space}", "trans": f"root_trans_{space}"}
    parts = []
    for track, person in content["person_data"].items():
        if person.get("scale") is not None and not np.allclose(numbers(person["scale"], "scale"), 1):
            raise ValueError(f"person {track} has a `scale`, which SMPL's parameters cannot express")
        for key in keys.values():
            if key not in person:
                raise ValueError(f"it is GLAMR's, but person {track} has no `{key}`")
        with in_record(f"person {track}"):
            part = read_mapping(person, reading, **keys, frames="frames").label(track=int(track))
            exists = bounded_array(person["exist_frames"]).astype(bool).reshape(len(part))
        # The frames are numbered while the padding is still there.
        _, part.frames = part.tracks_and_frames()
        parts.append(part.take(exists))

    file = PoseFile.concatenate(parts)
    if space == "world" and all("smpl_orient_cam" in person for person in content["person_data"].values()):
        file.read_in_camera = partial(read_glamr, content, reading, "cam")
    up = "z" if space == "world" else "-y"
    return file.attribute_to(
        "GLAMR", "it has `person_data`", stale_keys=["smpl_pose_nofill"], up=up, trans_kind="pelvis"
    )


def read_tram(content: Any, reading: Reading) -> PoseFile | None:
    """Return one of TRAM's people, who each have a file."""
    if not has_keys(content, "pred_rotmat", "pred_trans", "frame"):
        return None
    file = read_mapping(content, reading, poses="pred_rotmat", trans="pred_trans", frames="frame")
    evidence = "it has `pred_rotmat`, `pred_trans` and `frame`"
    return file.attribute_to("TRAM", evidence, stale_keys=["pred_pose"], up="-y")


def read_gvhmr(content: Any, reading: Reading, in_camera: bool = False) -> PoseFile | None:
    """Return GVHMR's one person for SMPL-X, in its world if the file has that and otherwise in the camera."""
    in_world = has_keys(content, "smpl_params_global") and not in_camera
    key = "smpl_params_global" if in_world else "smpl_params_incam"
    if not has_keys(content, key):
        return None
    with in_record(f"`{key}`"):
        file = read_mapping({**content, **content[key]}, reading, owners=[content, content[key]])
    if in_world and "smpl_params_incam" in content:
        file.read_in_camera = partial(read_gvhmr, content, reading, in_camera=True)
    return file.attribute_to("GVHMR", f"it has `{key}`", family="smplx", up="y" if in_world else "-y")


def read_prompthmr(content: Any, reading: Reading, in_camera: bool = False) -> PoseFile | None:
    """Return PromptHMR's tracks for SMPL-X, in its world if the file has that and otherwise in the camera."""
    people = content["people"] if has_keys(content, "people") else None
    if not isinstance(people, Mapping) or not any(has_keys(person, "smplx_cam") for person in people.values()):
        return None
    in_world = all("smplx_world" in person for person in people.values()) and not in_camera
    # In the camera, `pose` stops after the eyes, and only the matrices have all 55 joints.
    key, pose_key = ("smplx_world", "pose") if in_world else ("smplx_cam", "rotmat")
    parts = []
    for track, person in people.items():
        with in_record(f"person {track}"):
            mapping = {**person, **person[key]}
            part = read_mapping(mapping, reading, owners=[person, person[key]], poses=pose_key, frames="frames")
        parts.append(part.label(track=int(track)))

    file = PoseFile.concatenate(parts)
    if in_world:
        file.read_in_camera = partial(read_prompthmr, content, reading, in_camera=True)
    return file.attribute_to("PromptHMR", f"its people have `{key}`", up="y" if in_world else "-y")


def read_smplerx(content: Any, reading: Reading) -> PoseFile | None:
    """Return one detection of SMPLer-X, whose translation is for a camera that looks at that person's crop."""
    if not has_keys(content, *SMPLERX_SHAPES) or "gender" in content:
        return None
    if any(getattr(content[key], "shape", None) != shape for key, shape in SMPLERX_SHAPES.items()):
        return None
    evidence = "it has `smplx`'s arguments for one person, with a row for each joint"
    return read_mapping(content, reading).attribute_to(
        "SMPLer-X", evidence, up="-y", shared_space=False, has_relaxed_hands=True
    )


def read_camerahmr(content: Any, reading: Reading) -> PoseFile | None:
    """Return the fits that CameraHMR makes to the people in unrelated images, each in its whole image's camera."""
    if not has_keys(content, "cam_t", "cam_int") or not holds_poses(content):
        return None
    file = read_mapping(content, reading, trans="cam_t")
    return file.attribute_to("CameraHMR", "it has `cam_t` and `cam_int`", up="-y", unrelated=len(file) > 1)


def read_multihmr(content: Any, reading: Reading) -> PoseFile | None:
    """Return one of the people that Multi-HMR's model returns, or its list of them for an image."""
    is_list = isinstance(content, list) and reading.first_axis != "frames"
    people = content if is_list else [content]
    if not people or not all(has_keys(person, "rotvec", "transl_pelvis") for person in people):
        return None
    parts = []
    for index, person in enumerate(people):
        with in_record(f"person {index}"):
            part = _read_multihmr_person(person, reading)
        parts.append(part.label(track=index, frame=0 if len(part) == 1 else None) if is_list else part)
    evidence = "it has `rotvec` and `transl_pelvis`"
    return PoseFile.concatenate(parts).attribute_to(
        "Multi-HMR", evidence, stale_keys=["v3d", "j2d", "j2d_smplx"], up="-y", trans_kind="pelvis"
    )


def read_4dhumans(content: Any, reading: Reading) -> PoseFile | None:
    """Return the tracks of 4D-Humans, whose tracker PHALP writes parallel lists of people for each image."""
    if not isinstance(content, Mapping):
        return None
    frames = [entry for entry in content.values() if isinstance(entry, Mapping)]
    if not frames or not all(has_keys(frame, "tid", "smpl") for frame in frames):
        return None
    parts = []
    for image_name, frame in content.items():
        for index, track in enumerate(frame["tid"]):
            # This counts the frames since the last detection. Someone who was only tracked leaves a gap.
            if frame["tracked_time"][index] != 0:
                continue
            smpl = frame["smpl"][index]
            details = {key: frame[key][index] for key in PHALP_LISTS if len(frame.get(key, ())) > index}
            with in_record(f"track {track} of `{image_name}`"):
                part = read_mapping({**smpl, "image": str(image_name), **details}, reading, owners=[smpl, frame])
            parts.append(part.label(track=int(track), frame=int(frame["time"])))
    if not parts:
        raise ValueError("nobody was detected in any of its frames")
    return PoseFile.concatenate(parts).attribute_to("4D-Humans", "its frames have `tid` and `smpl`", up="-y")


def _read_multihmr_person(person: dict, reading: Reading) -> PoseFile:
    """Return one person, whose 53 joints are SMPL-X's without the eyes and with the jaw last."""
    if not isinstance(person["rotvec"], np.ndarray):
        person["rotvec"] = numbers(person["rotvec"], "rotvec")  # JSON's lists become an array, to have views of it.
    rotvecs = person["rotvec"]
    if rotvecs.shape[-2:] != (53, 3):
        raise ValueError(f"`rotvec` has shape {rotvecs.shape}, and Multi-HMR's has 53 joints of 3")
    mapping = {key: value for key, value in person.items() if key != "rotvec"}
    mapping |= {key: rotvecs[..., joints, :] for key, joints in MULTIHMR_JOINTS.items()}
    part = read_mapping(mapping, reading, owners=[person], body="body_pose", trans="transl_pelvis")
    part.blocks[0].updaters = {"transl": _move_with_head}
    return part


def _move_with_head(positions: NDArray, change: PoseChange) -> NDArray:
    """Return positions (N, 3) in metres, moved as the body's head joint has."""
    moved = positions.reshape(-1, 3).astype(np.float64)
    for row in np.flatnonzero(change.changed_rows).tolist():
        _, (old_joints, new_joints) = change.geometry(row)
        moved[row] += new_joints[HEAD] - old_joints[HEAD]
    return moved
