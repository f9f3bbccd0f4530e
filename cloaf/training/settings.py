"""Settings common to all recipes."""

from typing import Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from cloaf.body.model import Body
from cloaf.io.bodies import load_body
from cloaf.settings import Settings, UserPath


class Hardware(Settings):
    accelerator: Literal["auto", "cpu", "gpu", "cuda", "mps"] = "auto"
    devices: PositiveInt | list[NonNegativeInt] = 1
    """How many on each node, or which."""
    nodes: PositiveInt = 1
    precision: Literal["32-true", "bf16-mixed", "16-mixed"] = "32-true"
    """Of the networks. Geometry stays in float32 or float64."""
    workers: NonNegativeInt = 0
    """Data-loading processes for each device."""


class Schedule(Settings):
    steps: PositiveInt = 1000
    batch_size: PositiveInt = 32
    """On each device."""
    accumulate: PositiveInt = 1
    """Batches in each step."""
    learning_rate: PositiveFloat = 1e-4
    weight_decay: NonNegativeFloat = 0.0
    warmup_steps: NonNegativeInt = 0
    decay: Literal["none", "cosine"] = "cosine"
    clip_gradients: PositiveFloat | None = None
    log_every: PositiveInt = 20
    checkpoint_every: PositiveInt = 200
    validate_every: PositiveInt = 1000


class Recipe(Settings):
    recipe: str = ""
    """Which kind of network it trains."""
    output: UserPath
    """The run's folder. A run that finds its own `last.ckpt` there resumes."""
    body: UserPath | None = None
    family: Literal["smpl", "smplh", "smplx"] | None = None
    """Which model to prefer if `body` is a folder."""
    seed: int = Field(default=0, ge=0, lt=2**32)
    hardware: Hardware = Hardware()
    trainer: Schedule = Schedule()

    def chosen_body(self) -> Body:
        return load_body(self.body, family=self.family)
