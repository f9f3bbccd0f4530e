"""Tools that generate motion."""

from typing import Any

import numpy as np

from cloaf.io.arrays import numbers
from cloaf.poses.options import Reading
from cloaf.poses.reading.keys import has
from cloaf.poses.reading.mappings import from_mapping
from cloaf.poses.reading.representations import SIZES, decoded
from cloaf.poses.record import PoseFile, join


def read_edge(content: Any, reading: Reading) -> PoseFile | None:
    """EDGE: dances whose translation is the pelvis, with joint positions under `full_pose`."""
    if not has(content, "smpl_poses", "smpl_trans") or "smpl_scaling" in content:
        return None
    joints, trans = numbers(content.get("full_pose", ()), "full_pose"), numbers(content["smpl_trans"], "smpl_trans")
    if joints.size != 24 * trans.size or not np.allclose(
        joints.reshape(-1, 24, 3)[:, 0], trans.reshape(-1, 3), atol=1e-3, equal_nan=True
    ):
        plain = from_mapping(content, reading)
        plain.notes.append(
            "`smpl_trans` is taken as SMPL's translation in metres; "
            "in EDGE's files, which have `full_pose`, it is the pelvis, and in AIST++'s it has a `smpl_scaling`"
        )
        return plain
    found = from_mapping(content, reading, poses="smpl_poses", trans="smpl_trans")
    return found.by("EDGE", "`full_pose` starts at `smpl_trans`", ["full_pose"], up="z", fps=30.0, anchoring="pelvis")


def read_mdm(content: Any, reading: Reading) -> PoseFile | None:
    """MDM: unrelated samples, with time as the last axis."""
    if not (
        has(content, "motion")
        and {"text", "lengths", "length"} & content.keys()
        and isinstance(motion := content["motion"], np.ndarray)
    ):
        return None
    if motion.shape[-3:-1] not in ((22, 3), (25, 6)) or motion.ndim not in (3, 4):
        raise ValueError(
            f"`motion` has shape {motion.shape}, and MDM's has (22, 3, frames) or (25, 6, frames) for each sample"
        )
    samples = motion if motion.ndim == 4 else motion[None]
    lengths = numbers(
        content.get("lengths", content.get("length", [motion.shape[-1]] * len(samples))), "lengths"
    ).ravel()
    if len(lengths) != len(samples):
        raise ValueError(f"it has {len(lengths)} lengths for {len(samples)} samples")
    parts = []
    for track, (sample, length) in enumerate(zip(samples, lengths, strict=True)):
        frames = np.moveaxis(sample, -1, 0)
        arrays = {"joints": frames} if frames.shape[1] == 22 else {"poses": frames[:, :24], "trans": frames[:, 24, :3]}
        for key in ("thetas", "root_translation", "vertices") if motion.ndim == 3 else ():
            if isinstance(content.get(key), np.ndarray):
                arrays[key] = np.moveaxis(content[key], -1, 0)
        found = from_mapping(arrays, reading, homes=[content], form=None if "joints" in arrays else "6d-rows")
        parts.append(found.labelled(track).kept(np.arange(len(frames)) < length))
    anchoring = "smpl" if parts[0].positions is not None else "pelvis"
    return join(parts).by(
        "MDM", "it has `motion` with `text`", up="y", fps=20.0, anchoring=anchoring, shared_space=False
    )


def read_poseshield(content: Any, reading: Reading) -> PoseFile | None:
    """PoseShield's motions, which are bare rows of interleaved 6D rotations and a translation."""
    if has(content, "global_pose", "pose"):
        return from_mapping(content, reading).by("PoseShield", "it has `global_pose`")
    if not (isinstance(content, np.ndarray) and content.shape[-1:] == (135,) and content.dtype.kind == "f"):
        return None
    forms = [reading.rotations] if reading.rotations in SIZES else [form for form in SIZES if form.startswith("6d")]
    fits = [
        (form, first)
        for form in forms
        for first in (0, 3)
        if SIZES[form] == 6
        and decoded(content[..., first : first + 132].reshape(-1, 6), form, exactly=True) is not None
    ]
    fits = fits or [(forms[0], 0)] * bool(reading.rotations)
    if len(fits) != 1:
        flags = " or ".join(f"`--rotations {form}`" for form in dict.fromkeys([form for form, _ in fits] or forms))
        raise ValueError(
            "its rows are 135 wide, "
            f"which looks like 6D rotations and a translation in an order that cannot be told; pass {flags}"
        )
    form, first = fits[0]
    parts = {"poses": content[..., first : first + 132], "trans": content[..., :3] if first else content[..., 132:]}
    found = from_mapping(parts, reading, form=form)
    if fits != [("6d-interleaved", 0)]:
        return found
    return found.by(
        "PoseShield", "its rows are 135 wide, with interleaved 6D rotations", up="y", fps=30.0, family="smplh"
    )
