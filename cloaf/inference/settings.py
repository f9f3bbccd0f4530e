"""The settings of inference, which the command line and Python share. This module imports neither NumPy nor torch."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from cloaf.errors import InputError

if TYPE_CHECKING:
    from cloaf.hps.regressor import CameraForm


@dataclass(frozen=True, kw_only=True)
class InferenceSettings:
    """How to find people and estimate their bodies. `cloaf.infer` takes these fields as keywords, and explains them."""

    checkpoint: str | Path | None = None
    boxes: str | Path | None = None
    keypoints: str | Path | None = None
    eft: bool = False
    focal: float | None = None
    fix: bool = True
    landmarks: str | Path | None = None
    device: str = "auto"
    camera: "CameraForm | None" = None
    gap: float = 0.0

    def __post_init__(self) -> None:
        has_bad_focal = self.focal and not 0 < self.focal < math.inf
        if (self.boxes and self.keypoints) or (self.eft and not self.checkpoint) or has_bad_focal:
            raise InputError("give boxes or keypoints but not both, a checkpoint with EFT, and a positive focal length")
