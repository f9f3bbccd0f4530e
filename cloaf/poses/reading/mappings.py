"""Poses from one mapping of named arrays, under the key spellings and array layouts that people use."""

import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cloaf.body.skeleton import SHARED_JOINTS
from cloaf.io.arrays import MAX_FRAMES, bounded_array, numbers
from cloaf.io.containers import as_text
from cloaf.poses.options import METRES, Reading
from cloaf.poses.reading.keys import _BARE, PARTS, _present, keys_of
from cloaf.poses.reading.plausibility import check_body, skeleton_size, unit_of
from cloaf.poses.reading.representations import by_joint, rotations
from cloaf.poses.record import PoseFile, Source

POSE_JOINTS = (22, 24, 52, 55)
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


def _per_row(array: NDArray, key: Any, lead: tuple[int, ...], people_first: bool = True) -> NDArray:
    """(N, W) from one row for all, one for each person, or one for each person and frame."""
    rows = array.reshape(-1, array.shape[-1]) if array.ndim else array.reshape(1, 1)
    count = int(np.prod(lead))
    if len(rows) not in (1, count, lead[0 if people_first else -1]):
        raise ValueError(f"`{key}` has shape {array.shape}, which does not match {count} poses")
    return np.repeat(rows, count // len(rows), 0) if people_first else np.tile(rows, (count // len(rows), 1))


def _assemble(mapping: Mapping, keys: dict[str, Any], form: str | None) -> tuple[NDArray, NDArray | None, str]:
    """Rotations (..., J, 3) from separately stored parts, hand codes (N, 2, C) if the hands are compressed, and
    the form."""
    body, form = rotations(mapping[keys["body"]], keys["body"], (21, 23, 22, 24), form)
    lead = body.shape[:-2] or (1,)
    body = body.reshape(-1, *body.shape[-2:])

    def part(role: str, count: int) -> NDArray:
        if role not in keys:
            return np.zeros((len(body), count, 3), body.dtype)
        own = form if form not in ("axis-angle", "matrices") else None
        found = rotations(mapping[keys[role]], keys[role], (count,), own).rotvecs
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
            sides = keys["left_codes"], keys["right_codes"] = keys.pop("left"), keys.pop("right")
            codes = np.stack([_per_row(numbers(mapping[key], key), key, lead) for key in sides], 1)
        parts += [part("hands", 30)] if "hands" in keys else [part("left", 15), part("right", 15)]
    return np.concatenate(parts, 1).reshape(*lead, -1, 3), codes, form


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


def _positions(value: Any, key: Any, reading: Reading) -> tuple[NDArray, float] | None:
    """Joint positions (..., K, 3) and their unit in metres, if that is what a value holds."""
    array = numbers(value, key)
    joints = None if array.shape[-2:] == (3, 3) else by_joint(array, 3, POSE_JOINTS)
    size = None if joints is None else skeleton_size(joints)
    if reading.rotations == "positions" and joints is None:
        raise ValueError(f"`{key}` has shape {array.shape}, not the positions of 22, 24, 52 or 55 joints")
    if joints is None or not (size or reading.rotations == "positions"):
        return None
    if (unit := reading.unit or unit_of(size or 1)) is None:
        raise ValueError(f"`{key}` holds joint positions in no usual unit; scale them to metres, or pass --unit")
    return joints, METRES[unit]


def _choose_pose(mapping: Mapping, keys: dict[str, Any], reading: Reading) -> None:
    """Settle which keys hold the pose: the first whole one that is rotations, or else its parts, or else positions."""
    present, form = _present(mapping), None if reading.rotations == "positions" else reading.rotations
    whole, faults = [present[name] for name in _BARE["poses"] if name in present], []
    positions = keys.pop("positions", None)
    keys.pop("poses", None)
    for key in whole:
        try:
            if not form and _positions(mapping[key], key, reading):
                positions = key
                continue
            rotations(mapping[key], key, POSE_JOINTS, form)
            keys["poses"] = key
            return
        except ValueError as fault:
            faults.append((key, fault))
    if (
        faults
        and "body" not in keys
        and "root" in keys
        and by_joint(numbers(mapping[key := faults[0][0]], key), 3, (21, 23)) is not None
    ):
        keys["body"] = key
    if "body" in keys:
        return
    if faults or positions is None or not _positions(mapping[positions], positions, reading):
        listed = ", ".join(str(key)[:30] for key in list(mapping)[:8]) or "nothing"
        raise (
            faults[0][1]
            if faults
            else ValueError(
                f"it has no `poses`, `pose` or `body_pose`, nor the positions of SMPL's joints, only {listed}"
            )
        )
    keys["positions"] = positions


def from_mapping(
    mapping: Mapping,
    reading: Reading,
    *,
    homes: Sequence[Any] = (),
    form: str | None = None,
    unit: float = 1.0,
    **named: Any,
) -> PoseFile:
    """Raises ValueError, with the cause, for what cannot be a pose.

    A producer may say which key is `named` for a role (None for no key), the rotations' `form`, and the translation's
    `unit` in metres. `homes` are as in `Source`.
    """
    keys, codes, positions = keys_of(mapping), None, None
    form, unit = reading.rotations or form, METRES[reading.unit] if reading.unit else unit
    if not {"poses", "body"} & named.keys():
        _choose_pose(mapping, keys, reading if reading.rotations or not form else Reading(rotations=form))
    else:
        keys = {role: key for role, key in keys.items() if role not in ("poses", "positions")}
    keys = {role: key for role, key in (keys | named).items() if key is not None and mapping.get(key) is not None}
    whole = "poses" in keys
    if "positions" in keys:
        positions, unit = _positions(mapping[keys["positions"]], keys["positions"], reading) or (None, unit)
        assert positions is not None
        joints = np.zeros((*positions.shape[:-2], 24, 3), positions.dtype)
        positions = unit * positions[..., :SHARED_JOINTS, :]
        keys = {role: key for role, key in keys.items() if role not in ("trans", "root")}
    elif whole:
        joints, found = rotations(mapping[keys["poses"]], keys["poses"], POSE_JOINTS, form)
    else:
        joints, codes, found = _assemble(mapping, keys, form)
    if positions is None and not form and found == "axis-angle" and "cloaf_version" not in mapping:
        check_body(joints, keys["poses" if whole else "body"])
    lead = tuple(size for size in joints.shape[:-2] if size != 1) or (1,)
    if not 0 < (count := int(np.prod(lead))) <= MAX_FRAMES or len(lead) > 2:
        raise ValueError(f"it holds {' x '.join(map(str, lead))} poses, not between 1 and {MAX_FRAMES:,} frames")
    poses = joints.reshape(count, -1)
    family = None if positions is not None else {72: "smpl", 156: "smplh", 165: "smplx"}.get(poses.shape[1])
    poses = np.pad(poses, ((0, 0), (0, max(0, 72 - poses.shape[1]))))
    if whole and "root" in keys and not poses[:, :3].any():  # the root is kept apart, with zeros in its place
        poses[:, :3] = _per_row(
            rotations(mapping[keys["root"]], keys["root"], (1,)).rotvecs.reshape(-1, 3), keys["root"], lead
        )
    elif whole:
        keys = {role: key for role, key in keys.items() if role not in PARTS}
    file = PoseFile(poses, np.zeros(0, poses.dtype), np.zeros((count, 3), poses.dtype), family=family, hand_codes=codes)
    file.positions, file.split_hands = None if positions is None else positions.reshape(count, -1, 3), "left" in keys
    _fill_columns(file, mapping, keys, lead, reading.first_axis)
    file.trans, file.anchoring = file.trans * unit, "smpl" if {"trans", "positions"} & keys.keys() else None
    # The parts of a pose are left out. Other copies of it are kept, and renewed when the file is written.
    file.extras = plain_arrays(mapping, {key for role, key in keys.items() if role != "fps"})
    file.sources = [
        Source(mapping, count, np.arange(count), np.arange(count), keys | {"form": form}, homes or (mapping,), unit)
    ]
    return file


def _fill_columns(
    file: PoseFile, mapping: Mapping, keys: dict[str, Any], lead: tuple[int, ...], first_axis: str | None
) -> None:
    """Everything but the pose."""
    count, people_first = len(file.poses), first_axis != "frames" or len(lead) == 1

    def column(role: str) -> NDArray | None:
        given = bounded_array(mapping[keys[role]]) if role in keys else np.zeros(0)
        if role == "tracks" and given.dtype.kind in "SU":
            given = (
                np.unique(given, return_inverse=True)[1].reshape(given.shape)
                if given.size > 1
                else np.array(_number_for(as_text(given)))
            )
        array = numbers(given, keys.get(role))
        if role in ("tracks", "frames") and array.size:
            if not (np.abs(array) < 2**53).all():
                raise ValueError(f"`{keys[role]}` holds NaN or huge numbers")
            by_time = role == "frames" and len(lead) == 2
            return _per_row(array.reshape(-1, 1), keys[role], lead, people_first != by_time)[:, 0].astype(np.int64)
        if role == "betas" and array.size and array.size == array.shape[-1]:
            return array.reshape(-1)
        if role == "trans" and array.shape == (3, count) != (3, 3):
            array = array.T
        return _per_row(array, keys[role], lead, people_first) if array.size else None

    betas, trans, file.tracks, file.frames = column("betas"), column("trans"), column("tracks"), column("frames")
    if trans is not None and trans.shape[1] != 3:
        raise ValueError(f"`{keys['trans']}` has rows {trans.shape[1]} wide, not x, y, z")
    file.betas, file.trans, file.expression = (
        file.betas if betas is None else betas,
        file.trans if trans is None else trans,
        column("expression"),
    )
    if len(lead) == 2 and file.tracks is None:
        told = (
            betas is not None
            and betas.ndim == 2
            and lead[0] != lead[1]
            and np.size(mapping[keys["betas"]]) == lead[0] * betas.shape[1]
        )
        if not (first_axis or told):
            raise ValueError(
                f"its poses have leading axes {lead}, and nothing says which is people and which frames; "
                "pass `--first-axis people` or `--first-axis frames`"
            )
        file.tracks = np.indices(lead)[0 if people_first else 1].ravel()
    elif first_axis == "people" and file.tracks is None and count > 1:
        file.tracks = np.arange(count)
    fps = float(numbers(mapping[keys["fps"]], keys["fps"]).ravel()[0]) if "fps" in keys else None
    file.fps = fps if fps and 0 < fps < np.inf else None
    if "gender" in keys:
        genders = genders_of(mapping[keys["gender"]])
        file.gender = genders[0]
        if len(set(genders)) > 1:
            file.genders = _per_row(np.array(genders)[:, None], keys["gender"], lead, people_first)[:, 0]


def _number_for(name: str) -> int:
    """The same for the same name, in whichever entry of a file it stands."""
    return int(name) if name.isdecimal() and len(name) < 16 else zlib.crc32(name.encode(errors="replace"))


def genders_of(value: Any) -> list[str]:
    texts = [as_text(item).lower() for item in bounded_array(value).ravel().tolist()]
    found = [GENDERS.get(text, text) for text in texts]
    if not found or not set(found) <= set(GENDERS.values()):
        raise ValueError(f"its gender is {sorted(set(found))[:3]}, not one of neutral, male and female")
    return found
