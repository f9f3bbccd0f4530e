"""The `eval` section of a config."""

from typing import Literal

from pydantic import Field, NonNegativeFloat, PositiveInt

from cloaf.repair.settings import FieldName, RepairSettings, Start
from cloaf.settings import Settings, UserPath

ProtocolName = Literal["body", "spin", "vibe", "wham", "hmr2", "emdb"]
RepairMode = Literal["sequence", "independent", "none"]


class EvaluationSettings(Settings):
    """How estimates are measured, and how they are repaired before they are measured again."""

    protocol: ProtocolName = "body"
    joint_regressor: UserPath | None = None
    """`J_regressor_h36m.npy`, or `SMPL_to_J19.pkl` for HMR2.0's protocol, if it does not lie with the body."""
    repair: RepairMode = "sequence"
    """`sequence` repairs each frame from the one before it, and `independent` repairs each alone."""
    start: Start = "auto"
    """As in `RepairSettings`."""
    field: FieldName = "direct"
    """As in `RepairSettings`."""
    smooth: NonNegativeFloat | Literal["auto"] = 0.0
    """As in `RepairSettings`, before the repair of a sequence."""
    batch_size: PositiveInt = 64
    report: bool = Field(default=True, exclude=True)
    """Whether training ends by comparing the model with its starting checkpoint, on `data.val` and `data.test`.
    A run does not store this key, so it may resume with another value."""

    def repair_settings(self) -> RepairSettings:
        """Return the settings of the repair that is scored."""
        return RepairSettings(start=self.start, field=self.field, smooth=self.smooth)
