"""Recognising, by content, how a regressor or a dataset has nested its poses."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cloaf.io.poses.fields import PoseFile, from_mapping, holds_poses, keys_of

MAX_DEPTH = 6
_BULKY = ("verts", "vertices")
"""Meshes would go stale once the poses are repaired."""


def join(parts: Sequence[PoseFile]) -> PoseFile:
    """The rows of several parts in one file. An extra array is kept if every part has a row of it for each pose."""
    first = parts[0]
    if len({(part.poses.shape[1], part.betas.shape[-1], part.gender) for part in parts}) > 1:
        raise ValueError("its people differ in their number of joints, their number of betas or their gender")

    def stacked(name: str) -> Any:
        values = [getattr(part, name) for part in parts]
        return None if any(value is None for value in values) else np.concatenate(values)

    def rows_of(part: PoseFile, key: str) -> Any:
        value = part.extras.get(key)
        if value is not None and len(part.poses) == 1 and value.shape[:1] != (1,):
            return value[None]
        return value if value is not None and value.shape[:1] == (len(part.poses),) else None

    extras = {}
    for key in first.extras.keys() - set(_BULKY):
        rows = [rows_of(part, key) for part in parts]
        if all(r is not None and r.shape[1:] == rows[0].shape[1:] and r.dtype.kind == rows[0].dtype.kind for r in rows):
            extras[key] = np.concatenate(rows)
    betas = np.concatenate([np.broadcast_to(part.betas, (len(part.poses), part.betas.shape[-1])) for part in parts])
    columns = {name: stacked(name) for name in ("poses", "trans", "tracks", "frames", "expression", "hand_codes")}
    return replace(first, betas=betas, extras=extras, **columns)


def _labelled(part: PoseFile, track: int | None = None, frame: int | None = None) -> PoseFile:
    count = len(part.poses)
    if track is not None:
        part.tracks = np.full(count, track)
    if frame is not None and part.frames is None:
        part.frames = np.full(count, frame)
    return part


def _is_number(key: Any) -> bool:
    return isinstance(key, int | np.integer) or (isinstance(key, str) and key.isdecimal() and len(key) < 16)


def _by_track(content: Mapping, depth: int) -> PoseFile:
    """VIBE, PARE, WHAM and ROMP's videos. Entries that hold one pose each are frames rather than people."""
    numbers = [int(key) for key in content] if all(map(_is_number, content)) else list(range(len(content)))
    parts = [recognise(entry, depth + 1) for entry in content.values()]
    if all(len(part.poses) == 1 and part.frames is None for part in parts):
        return join([_labelled(part, frame=number) for number, part in zip(numbers, parts, strict=True)])
    return join([_labelled(part, track=number) for number, part in zip(numbers, parts, strict=True)])


def _phalp(content: Mapping) -> PoseFile:
    """4D-Humans: by frame, with parallel lists of people. Those only tracked, not seen, are gaps."""
    parts = []
    for name, frame in content.items():
        for k, track in enumerate(frame["tid"]):
            if frame["tracked_time"][k] == 0:
                person = {
                    **frame["smpl"][k],
                    "image": str(name),
                    **{key: frame[key][k] for key in ("camera", "bbox") if key in frame},
                }
                parts.append(_labelled(from_mapping(person), int(track), int(frame["time"])))
    if not parts:
        raise ValueError("nobody was detected in any of its frames")
    return replace(join(parts), up="-y")


def _flat(content: Mapping) -> PoseFile:
    found, keys = from_mapping(content), keys_of(content)
    if "smplVersion" in content:
        family = {0: "smpl", 1: "smplh", 2: "smplx"}.get(int(content["smplVersion"]))
        if family is None:
            raise ValueError(f"its smplVersion is {content['smplVersion']}, which is not SMPL, SMPL-H or SMPL-X")
        return replace(found, family=family, up="y")
    if "smpl_thetas" in content and found.frames is None:  # ROMP's rows are the people in one image
        found.tracks, found.frames = (
            np.arange(len(found.poses)) if found.tracks is None else found.tracks,
            np.zeros(len(found.poses), int),
        )
    if {"smpl_thetas", "pred_cam", "pose_world", "orig_cam"} & content.keys():
        found.up = "-y"
    elif "mocap" in str(keys.get("fps")):
        found.up = "z"
    return found


def recognise(content: Any, depth: int = 0) -> PoseFile:
    """Raises ValueError, with the cause, for what cannot be a pose."""
    if depth > MAX_DEPTH:
        raise ValueError(f"it is nested over {MAX_DEPTH} levels deep")
    if isinstance(content, np.ndarray) and content.dtype == object:
        content = content.tolist()
    if isinstance(content, list | tuple) and any(isinstance(entry, Mapping) for entry in content):
        parts = [
            (at, recognise(entry, depth + 1))
            for at, entry in enumerate(content)
            if isinstance(entry, Mapping) and entry
        ]
        if not parts:
            raise ValueError("its entries are all empty")
        several = any(len(part.poses) > 1 for _, part in parts)
        if several and any(part.tracks is None for _, part in parts):
            return join([_labelled(part, track=at) for at, part in parts])
        return join([_labelled(part, frame=at) for at, part in parts])
    if not isinstance(content, Mapping):
        return from_mapping({"poses": content})
    if "smplVersion" in content and not holds_poses(content):
        content = {**content, "bodyPose": np.zeros((1, 22, 3), np.float32)}
    if holds_poses(content):
        return _flat(content)
    if "smpl_params_global" in content or "smpl_params_incam" in content:  # GVHMR
        world = "smpl_params_global" in content
        found = from_mapping({**content, **content["smpl_params_global" if world else "smpl_params_incam"]})
        return replace(found, family="smplx", up="y" if world else "-y")
    entries = [entry for entry in content.values() if isinstance(entry, Mapping)]
    if entries and all("tid" in entry and "smpl" in entry for entry in entries):
        return _phalp(content)
    if content.get("sequence_results"):  # ROMP
        return _by_track(content["sequence_results"], depth)
    nested = {key: value for key, value in content.items() if _nests(value)}
    if len(nested) == 1 and not _is_number(next(iter(nested))):
        (inner,) = nested.values()
        outer = {key: value for key, value in content.items() if key not in nested}
        return recognise({**outer, **inner} if holds_poses(inner) else inner, depth + 1)
    if nested and (all(map(_is_number, nested)) or all(holds_poses(entry) for entry in nested.values())):
        return _by_track(nested, depth)
    if with_poses := [key for key, value in nested.items() if holds_poses(value)]:
        return recognise(
            {key: value for key, value in content.items() if key not in nested or key in with_poses}, depth + 1
        )
    raise ValueError(_what_it_is(content))


def _nests(value: Any) -> bool:
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.dtype == object and value.ndim):
        return any(isinstance(entry, Mapping) for entry in value)
    return isinstance(value, Mapping) and bool(value)


def _what_it_is(content: Mapping) -> str:
    known = {
        "v_template": "a body model, which belongs after --body",
        "pose_keypoints_2d": "2D keypoints from OpenPose",
        "annotations": "COCO annotations",
        "pose_embedding": "only a VPoser latent code",
    }
    if kind := next((kind for key, kind in known.items() if key in content), None):
        return f"it holds {kind}"
    listed = ", ".join(str(key)[:30] for key in list(content)[:8]) or "nothing"
    return f"it has no `poses`, `pose` or `body_pose`, only {listed}"
