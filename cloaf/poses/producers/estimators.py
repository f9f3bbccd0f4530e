"""Tools that estimate poses from images and videos."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cloaf.io.arrays import bounded_array, numbers
from cloaf.io.containers import as_text
from cloaf.io.folders import number_in
from cloaf.poses.options import Reading
from cloaf.poses.reading.keys import has, holds_poses
from cloaf.poses.reading.mappings import from_mapping
from cloaf.poses.record import PoseFile, join, places_among


def read_vibe(content: Any, reading: Reading) -> PoseFile | None:
    """VIBE, PARE and WHAM: one track in the camera's axes. `layouts` finds the tracks."""
    mark = next((key for key in ("pose_world", "orig_cam", "pred_cam") if has(content, key)), None)
    if mark is None or not holds_poses(content):
        return None
    found = from_mapping(content, reading)
    return found.by("WHAM" if mark == "pose_world" else "VIBE, PARE or the like", f"it has `{mark}`", up="-y")


def read_romp(content: Any, reading: Reading) -> PoseFile | None:
    """ROMP: the people in one image, or tracks through a video."""
    if has(content, "sequence_results") and (tracks := content["sequence_results"]):
        parts = [from_mapping(person, reading).labelled(int(track)) for track, person in tracks.items()]
        return join(parts).by("ROMP", "it has `sequence_results`", up="-y")
    if not has(content, "smpl_thetas"):
        return None
    found = from_mapping(content, reading)
    if found.frames is None and reading.first_axis != "frames":
        found.tracks = np.arange(len(found.poses)) if found.tracks is None else found.tracks
    return found.labelled(frame=None if reading.first_axis == "frames" else 0).by(
        "ROMP", "it has `smpl_thetas`", ["pj2d", "pj2d_org"], up="-y"
    )


def read_cliff(content: Any, reading: Reading) -> PoseFile | None:
    """CLIFF: a row for each detection, with no tracks."""
    if not has(content, "global_t", "detection_all") or not holds_poses(content):
        return None
    found = from_mapping(content, reading, trans="global_t")
    detections = numbers(content["detection_all"], "detection_all")
    if detections.ndim != 2 or len(detections) != len(found.poses) or not np.isfinite(detections[:, 0]).all():
        raise ValueError(f"`detection_all` has shape {detections.shape}, which does not match {len(found.poses)} poses")
    frames = detections[:, 0].astype(np.int64)
    return found.by(
        "CLIFF", "it has `global_t` and `detection_all`", up="-y", frames=frames, tracks=places_among(frames)
    )


def read_frankmocap(content: Any, reading: Reading) -> PoseFile | None:
    """FrankMocap: a file for each image, with a list of people."""
    if not has(content, "pred_output_list"):
        return None
    people = enumerate(content["pred_output_list"])
    parts = [
        from_mapping(person, reading, **_pose_in(person)).labelled(number, 0) for number, person in people if person
    ]
    found = join(parts).by("FrankMocap", "it has `pred_output_list`", up="-y")
    return replace(found, family="smplx") if as_text(content.get("smpl_type")) == "smplx" else found


def _pose_in(person: Mapping) -> dict[str, Any]:
    return {"poses": "pred_body_pose"} if "pred_body_pose" in person else {}


def read_hybrik(content: Any, reading: Reading) -> PoseFile | None:
    """HybrIK's demo: one person, with the pelvis for a translation."""
    if not has(content, "pred_thetas"):
        return None
    found = from_mapping(
        content, reading, poses="pred_thetas", trans="transl" if "transl" in content else "pred_cam_root"
    )
    paths = bounded_array(content.get("img_path", ())).ravel().tolist()
    frames = [number_in(Path(as_text(path))) for path in paths]
    if len(frames) == len(found.poses) and None not in frames and (np.diff(np.array(frames)) > 0).all():
        found.frames = np.array(frames) - np.array(frames)[0]
    return found.by("HybrIK", "it has `pred_thetas`", ["pred_phi", "pred_uvd"], up="-y", anchoring="pelvis")


def read_glamr(content: Any, reading: Reading) -> PoseFile | None:
    """GLAMR: people in one world, padded to the length of the video."""
    if not has(content, "person_data"):
        return None
    parts = []
    for track, person in content["person_data"].items():
        if person.get("scale") is not None and not np.allclose(numbers(person["scale"], "scale"), 1):
            raise ValueError(f"person {track} has a `scale`, which SMPL's parameters cannot express")
        named: dict[str, Any] = {
            "body": "smpl_pose",
            "root": "smpl_orient_world",
            "trans": "root_trans_world",
            "frames": "frames",
        }
        if missing := [key for key in list(named.values())[:3] if key not in person]:
            raise ValueError(f"it is GLAMR's, but person {track} has no `{missing[0]}`")
        found = from_mapping(person, reading, **named).labelled(int(track))
        found.frames = found.numbered()[1]
        parts.append(found.kept(bounded_array(person["exist_frames"]).astype(bool).reshape(len(found.poses))))
    return join(parts).by("GLAMR", "it has `person_data`", ["smpl_pose_nofill"], up="z", anchoring="pelvis")


def read_tram(content: Any, reading: Reading) -> PoseFile | None:
    """TRAM: a file for each person."""
    if not has(content, "pred_rotmat", "pred_trans", "frame"):
        return None
    found = from_mapping(content, reading, poses="pred_rotmat", trans="pred_trans", frames="frame")
    return found.by("TRAM", "it has `pred_rotmat`, `pred_trans` and `frame`", ["pred_pose"], up="-y")


def read_gvhmr(content: Any, reading: Reading) -> PoseFile | None:
    """GVHMR: one person for SMPL-X, in the world and in the camera."""
    key = next((key for key in ("smpl_params_global", "smpl_params_incam") if has(content, key)), None)
    if key is None:
        return None
    found = from_mapping({**content, **content[key]}, reading, homes=[content, content[key]])
    return found.by("GVHMR", f"it has `{key}`", family="smplx", up="y" if key.endswith("global") else "-y")


def read_phalp(content: Any, reading: Reading) -> PoseFile | None:
    """4D-Humans: by frame, with parallel lists of people. Those only tracked, not seen, are gaps."""
    entries = (
        [entry for entry in content.values() if isinstance(entry, Mapping)] if isinstance(content, Mapping) else []
    )
    if not entries or not all(has(entry, "tid", "smpl") for entry in entries):
        return None
    parts = []
    for name, frame in content.items():
        for k, track in enumerate(frame["tid"]):
            if frame["tracked_time"][k] == 0:
                listed = {
                    key: frame[key][k]
                    for key in ("camera", "bbox", "3d_joints", "2d_joints")
                    if len(frame.get(key, ())) > k
                }
                person = {**frame["smpl"][k], "image": str(name), **listed}
                found = from_mapping(person, reading, homes=[frame["smpl"][k], frame])
                parts.append(found.labelled(int(track), int(frame["time"])))
    if not parts:
        raise ValueError("nobody was detected in any of its frames")
    return join(parts).by("4D-Humans", "its frames have `tid` and `smpl`", up="-y")
