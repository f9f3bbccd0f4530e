"""MDM: unrelated samples, with time as the last axis."""

from typing import Any

import numpy as np

from cloaf.io.arrays import numbers
from cloaf.poses.options import Reading
from cloaf.poses.reading.keys import has
from cloaf.poses.reading.mappings import from_mapping
from cloaf.poses.record import PoseFile, join


def read(content: Any, reading: Reading) -> PoseFile | None:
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
