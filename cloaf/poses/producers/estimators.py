"""Readers for the tools that estimate poses from images and videos. Most write in the camera's axes, with -y up."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cloaf.io.arrays import bounded_array, numbers
from cloaf.io.containers import as_text
from cloaf.io.folders import number_in
from cloaf.poses.options import Reading
from cloaf.poses.reading.keys import has_keys, holds_poses
from cloaf.poses.reading.mappings import read_mapping
from cloaf.poses.record import PoseFile, rank_within_label

GLAMR_KEYS: dict[str, Any] = {"body": "smpl_pose", "root": "smpl_orient_world", "trans": "root_trans_world"}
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
        tracks = content["sequence_results"]
        parts = [read_mapping(person, reading).label(track=int(track)) for track, person in tracks.items()]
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


def read_glamr(content: Any, reading: Reading) -> PoseFile | None:
    """Return GLAMR's people in its world, without the rows that pad each to the length of the video."""
    if not has_keys(content, "person_data"):
        return None
    parts = []
    for track, person in content["person_data"].items():
        if person.get("scale") is not None and not np.allclose(numbers(person["scale"], "scale"), 1):
            raise ValueError(f"person {track} has a `scale`, which SMPL's parameters cannot express")
        for key in GLAMR_KEYS.values():
            if key not in person:
                raise ValueError(f"it is GLAMR's, but person {track} has no `{key}`")
        part = read_mapping(person, reading, **GLAMR_KEYS, frames="frames").label(track=int(track))
        # The frames are numbered while the padding is still there.
        _, part.frames = part.tracks_and_frames()
        exists = bounded_array(person["exist_frames"]).astype(bool).reshape(len(part))
        parts.append(part.take(exists))
    return PoseFile.concatenate(parts).attribute_to(
        "GLAMR", "it has `person_data`", stale_keys=["smpl_pose_nofill"], up="z", trans_kind="pelvis"
    )


def read_tram(content: Any, reading: Reading) -> PoseFile | None:
    """Return one of TRAM's people, who each have a file."""
    if not has_keys(content, "pred_rotmat", "pred_trans", "frame"):
        return None
    file = read_mapping(content, reading, poses="pred_rotmat", trans="pred_trans", frames="frame")
    evidence = "it has `pred_rotmat`, `pred_trans` and `frame`"
    return file.attribute_to("TRAM", evidence, stale_keys=["pred_pose"], up="-y")


def read_gvhmr(content: Any, reading: Reading) -> PoseFile | None:
    """Return GVHMR's one person for SMPL-X, in its world if the file has that and otherwise in the camera."""
    for key, up in (("smpl_params_global", "y"), ("smpl_params_incam", "-y")):
        if has_keys(content, key):
            file = read_mapping({**content, **content[key]}, reading, owners=[content, content[key]])
            return file.attribute_to("GVHMR", f"it has `{key}`", family="smplx", up=up)
    return None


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
            part = read_mapping({**smpl, "image": str(image_name), **details}, reading, owners=[smpl, frame])
            parts.append(part.label(track=int(track), frame=int(frame["time"])))
    if not parts:
        raise ValueError("nobody was detected in any of its frames")
    return PoseFile.concatenate(parts).attribute_to("4D-Humans", "its frames have `tid` and `smpl`", up="-y")
