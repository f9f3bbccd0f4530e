"""The settings with which pose files are read."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from cloaf.errors import InputError

GENDERS = ("neutral", "male", "female")
"""Stored dataset indexes hold positions in this, so its order must stay."""
METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001}
"""The length of each unit."""
REPRESENTATIONS = (
    "axis-angle", "degrees", "matrices", "6d-rows", "6d-columns", "6d-interleaved", "quaternions-wxyz",
    "quaternions-xyzw", "positions",
)  # fmt: skip
"""The ways in which a file may hold a pose: as rotations, or as joint positions."""
MAX_FPS = 1e6


@dataclass(frozen=True, kw_only=True)
class Reading:
    """What a pose file may not say for itself."""

    body: str | Path | None = None
    """The body model, as for `cloaf.load_body`."""
    gender: str | None = None
    """Which model of a folder to use. By default it is the file's gender."""
    relaxed_hands: bool = False
    """Whether the fingers are relative to the model's mean hand, and not to a flat one."""
    up: Literal["y", "z", "camera"] | None = None
    """The file's up axis. By default it is what its producer implies, or else where the body mostly points."""
    rotations: str | None = None
    """How the pose is represented: one of `REPRESENTATIONS`. By default it is the only one that fits."""
    unit: Literal["m", "cm", "mm"] | None = None
    """The unit of the translation, or of joint positions."""
    fps: float | None = None
    """The frame rate. By default it is what the file states or its producer implies."""
    first_axis: Literal["people", "frames"] | None = None
    """What a file's outermost list or axis runs over, where it could be either."""

    def __post_init__(self) -> None:
        if self.rotations not in (None, *REPRESENTATIONS):
            choices = ", ".join(REPRESENTATIONS)
            raise InputError(f"the rotation form {self.rotations!r} is unknown; choose one of {choices}")
        if self.fps is not None and not 0 < self.fps < MAX_FPS:
            raise InputError(f"the rate is {self.fps}; give the frames a second, such as 30")
