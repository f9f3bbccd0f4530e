"""How pose files are read."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from cloaf.errors import InputError

METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001}
ROTATION_FORMS = (
    "axis-angle", "degrees", "matrices", "6d-rows", "6d-columns", "6d-interleaved", "quaternions-wxyz",
    "quaternions-xyzw", "positions",
)  # fmt: skip


@dataclass(frozen=True, kw_only=True)
class Reading:
    """What a pose file may not say for itself."""

    body: str | Path | None = None
    """As for `cloaf.load_body`."""
    gender: str | None = None
    """Which model of a folder; by default the file's."""
    relaxed_hands: bool = False
    """The fingers are relative to the model's mean hand, and not to a flat one."""
    up: Literal["y", "z", "camera"] | None = None
    """The file's up axis; by default what its producer implies, or else where the body mostly points."""
    rotations: str | None = None
    """The form of the pose: one of `ROTATION_FORMS`. By default the only one that fits."""
    unit: Literal["m", "cm", "mm"] | None = None
    """Of the translation, or of joint positions."""
    fps: float | None = None
    first_axis: Literal["people", "frames"] | None = None
    """What a file's outermost list or axis runs over, where it could be either."""

    def __post_init__(self) -> None:
        if self.rotations not in (None, *ROTATION_FORMS):
            raise InputError(
                f"the rotation form {self.rotations!r} is unknown; choose one of {', '.join(ROTATION_FORMS)}"
            )
        if self.fps is not None and not 0 < self.fps < 1e6:
            raise InputError(f"the rate is {self.fps}; give the frames a second, such as 30")
