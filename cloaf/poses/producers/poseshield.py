"""PoseShield's motions, which are bare rows of interleaved 6D rotations and a translation."""

from typing import Any

import numpy as np

from cloaf.poses.options import Reading
from cloaf.poses.reading.keys import has
from cloaf.poses.reading.mappings import from_mapping
from cloaf.poses.reading.representations import SIZES, decoded
from cloaf.poses.record import PoseFile


def read(content: Any, reading: Reading) -> PoseFile | None:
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
