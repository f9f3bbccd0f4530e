"""Readers for the tools that generate motion."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cloaf.io.arrays import numbers
from cloaf.poses.options import Reading
from cloaf.poses.reading.keys import has_keys
from cloaf.poses.reading.mappings import read_mapping
from cloaf.poses.reading.representations import WIDTHS, decode, rotation_flags
from cloaf.poses.record import PoseFile

MDM_POSITIONS_SHAPE = (22, 3)
MDM_ROTATIONS_SHAPE = (25, 6)
"""24 joints as 6D by rows, and then the pelvis's position with three zeros."""
POSESHIELD_WIDTH = 135
POSESHIELD_COLUMNS = {
    "last": {"poses": slice(0, 132), "trans": slice(132, 135)},
    "first": {"poses": slice(3, 135), "trans": slice(0, 3)},
}
"""Rows of 22 joints as 6D and a translation, by where the translation is. PoseShield's own have it last."""


def read_edge(content: Any, reading: Reading) -> PoseFile | None:
    """Return an EDGE dance, whose translation is the pelvis and whose `full_pose` is joint positions."""
    if not has_keys(content, "smpl_poses", "smpl_trans") or "smpl_scaling" in content:
        return None
    joints = numbers(content.get("full_pose", ()), "full_pose")
    trans = numbers(content["smpl_trans"], "smpl_trans")
    starts_at_trans = joints.size == 24 * trans.size and np.allclose(
        joints.reshape(-1, 24, 3)[:, 0], trans.reshape(-1, 3), atol=1e-3, equal_nan=True
    )
    if not starts_at_trans:
        # It has the keys that EDGE and AIST++ share, but the marks of neither.
        file = read_mapping(content, reading)
        file.warnings.append(
            "`smpl_trans` is taken as SMPL's translation in metres; "
            "in EDGE's files, which have `full_pose`, it is the pelvis, and in AIST++'s it has a `smpl_scaling`"
        )
        return file
    file = read_mapping(content, reading, poses="smpl_poses", trans="smpl_trans")
    return file.attribute_to(
        "EDGE", "`full_pose` starts at `smpl_trans`", stale_keys=["full_pose"], up="z", fps=30.0, trans_kind="pelvis"
    )


def read_mdm(content: Any, reading: Reading) -> PoseFile | None:
    """Return MDM's unrelated samples, one track each and without their padding. Time is its arrays' last axis."""
    if not has_keys(content, "motion") or not {"text", "lengths", "length"} & content.keys():
        return None
    motion = content["motion"]
    if not isinstance(motion, np.ndarray):
        return None
    if motion.shape[-3:-1] not in (MDM_POSITIONS_SHAPE, MDM_ROTATIONS_SHAPE) or motion.ndim not in (3, 4):
        raise ValueError(
            f"`motion` has shape {motion.shape}, and MDM's has (22, 3, frames) or (25, 6, frames) for each sample"
        )
    samples = motion if motion.ndim == 4 else motion[None]
    full_lengths = [motion.shape[-1]] * len(samples)
    lengths = numbers(content.get("lengths", content.get("length", full_lengths)), "lengths").ravel()
    if len(lengths) != len(samples):
        raise ValueError(f"it has {len(lengths)} lengths for {len(samples)} samples")

    parts = []
    for track, (sample, length) in enumerate(zip(samples, lengths, strict=True)):
        part = _read_mdm_sample(sample, content, reading).label(track=track)
        parts.append(part.take(np.arange(sample.shape[-1]) < length))
    trans_kind = "smpl" if parts[0].positions is not None else "pelvis"
    return PoseFile.concatenate(parts).attribute_to(
        "MDM", "it has `motion` with `text`", up="y", fps=20.0, trans_kind=trans_kind, shared_space=False
    )


def read_poseshield(content: Any, reading: Reading) -> PoseFile | None:
    """Return PoseShield's single pose, or a motion that is one array of 6D rotations and a translation."""
    if has_keys(content, "global_pose", "pose"):
        return read_mapping(content, reading).attribute_to("PoseShield", "it has `global_pose`")
    is_float_array = isinstance(content, np.ndarray) and content.dtype.kind == "f"
    if not is_float_array or content.shape[-1:] != (POSESHIELD_WIDTH,):
        return None
    representation, trans_place = _find_6d_layout(content, reading)
    arrays = {key: content[..., span] for key, span in POSESHIELD_COLUMNS[trans_place].items()}
    file = read_mapping(arrays, reading, representation=representation)
    if representation != "6d-interleaved" or trans_place != "last":
        return file  # Other tools use this width too.
    evidence = "its rows are 135 wide, with interleaved 6D rotations"
    return file.attribute_to("PoseShield", evidence, up="y", fps=30.0, family="smplh")


def _read_mdm_sample(sample: NDArray, content: Mapping, reading: Reading) -> PoseFile:
    """Return one sample (22, 3, T) or (25, 6, T), padding included."""
    # These are all views, so writing back to them changes the content.
    frames = np.moveaxis(sample, -1, 0)
    holds_positions = frames.shape[1:] == MDM_POSITIONS_SHAPE
    arrays = {"joints": frames} if holds_positions else {"poses": frames[:, :24], "trans": frames[:, 24, :3]}
    if content["motion"].ndim == 3:
        # A file of one sample's SMPL parameters repeats the motion under these keys.
        for key in ("thetas", "root_translation", "vertices"):
            if isinstance(content.get(key), np.ndarray):
                arrays[key] = np.moveaxis(content[key], -1, 0)
    return read_mapping(arrays, reading, owners=[content], representation=None if holds_positions else "6d-rows")


def _find_6d_layout(rows: NDArray, reading: Reading) -> tuple[str, str]:
    """Return the representation, and the translation's place, with which rows (..., 135) hold exact rotations."""
    orders = [representation for representation, width in WIDTHS.items() if width == 6]
    candidates = [reading.rotations] if reading.rotations in WIDTHS else orders
    layouts = []
    for representation in candidates:
        for trans_place, columns in POSESHIELD_COLUMNS.items():
            values = rows[..., columns["poses"]].reshape(-1, 6)
            if representation in orders and decode(values, representation, exact=True) is not None:
                layouts.append((representation, trans_place))
    if len(layouts) == 1:
        return layouts[0]
    if not layouts and reading.rotations:
        return candidates[0], "last"  # A network's raw output is not exact, so the user's word must do.
    choices = dict.fromkeys(representation for representation, _ in layouts) or candidates
    raise ValueError(
        "its rows are 135 wide, which looks like 6D rotations and a translation in an order that cannot be told; "
        f"pass {rotation_flags(choices)}"
    )
