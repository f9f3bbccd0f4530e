"""The settings of inference, which the command line and Python share. This module imports neither NumPy nor torch."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cloaf.errors import InputError

if TYPE_CHECKING:
    from cloaf.hps.regressor import CameraForm, Regressor


@dataclass(frozen=True, kw_only=True)
class InferenceSettings:
    """How to find people and estimate their bodies. `cloaf.infer` takes these fields as keywords, and explains them."""

    checkpoint: "str | Path | Regressor | None" = None
    boxes: str | Path | None = None
    keypoints: str | Path | None = None
    eft: bool = False
    focal: float | None = None
    fix: bool = True
    landmarks: str | Path | None = None
    device: str = "auto"
    camera: "CameraForm | None" = None
    gap: float = 0.0
    class_path: "str | type[Regressor] | None" = None
    class_arguments: dict[str, Any] | None = None
    keypoint_names: str | Sequence[str] | None = None
    intrinsics: Sequence[float] | None = None

    def __post_init__(self) -> None:
        has_bad_focal = self.focal is not None and not 0 < self.focal < math.inf
        if (self.boxes and self.keypoints) or (self.eft and not self.checkpoint) or has_bad_focal:
            raise InputError("give boxes or keypoints but not both, a checkpoint with EFT, and a positive focal length")
        if self.intrinsics is not None and self.focal is not None:
            raise InputError("--intrinsics has a focal length of its own; leave out --focal")
        if self.intrinsics is not None and not _is_pinhole(self.intrinsics):
            raise InputError(
                f"the intrinsics are {self.intrinsics}; give FX,FY,CX,CY in pixels, with focal lengths of 1 or more"
            )
        if self.keypoint_names and not (self.keypoints or self.boxes):
            raise InputError("--keypoint-names names the points of a label file; give that file as --keypoints")
        if self.class_path and not isinstance(self.checkpoint, str | PathLike):
            raise InputError("--class-path names the class of a checkpoint; give that file as --checkpoint")
        if self.class_arguments is not None and not self.class_path:
            raise InputError("--class-arguments are for a class of your own; name it as --class-path")


def _is_pinhole(intrinsics: Sequence[float]) -> bool:
    """Return whether these are the four numbers fx, fy, cx and cy of a camera, in pixels."""
    try:
        fx, fy, _, _ = intrinsics
        return all(map(math.isfinite, intrinsics)) and min(fx, fy) >= 1
    except (TypeError, ValueError):
        return False
