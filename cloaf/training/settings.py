"""The settings that all recipes have."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt, PrivateAttr

from cloaf.body.model import Body
from cloaf.io.bodies import load_body
from cloaf.io.configs import Key
from cloaf.io.weights import header_for
from cloaf.settings import Settings, UserPath


class Hardware(Settings):
    """The `hardware` section of a config."""

    accelerator: Literal["auto", "cpu", "gpu", "cuda", "mps"] = "auto"
    """`auto` is CUDA, or else the CPU. Apple's `mps` is untried, and is used only by name."""
    devices: PositiveInt | list[NonNegativeInt] = 1
    """How many devices to use on each node, or which."""
    nodes: PositiveInt = 1
    precision: Literal["32-true", "bf16-mixed", "16-mixed"] = "32-true"
    """The networks' precision. Geometry stays in float32 or float64."""
    workers: NonNegativeInt = 0
    """The number of data-loading processes for each device."""
    compile: bool = False
    """Train the network under `torch.compile`."""

    @property
    def num_devices(self) -> int:
        """How many devices are used on each node."""
        return self.devices if isinstance(self.devices, int) else len(self.devices)

    @property
    def num_processes(self) -> int:
        """How many processes work together: one for each device of each node."""
        return self.num_devices * self.nodes


class Schedule(Settings):
    """The `trainer` section of a config. A step is one update by the optimiser, which is AdamW."""

    steps: PositiveInt = 1000
    batch_size: PositiveInt = 32
    """The number of samples on each device."""
    accumulate: PositiveInt = 1
    """The number of batches in each step."""
    learning_rate: PositiveFloat = 1e-4
    weight_decay: NonNegativeFloat = 0.0
    warmup_steps: NonNegativeInt = 0
    decay: Literal["none", "cosine"] = "cosine"
    clip_gradients: PositiveFloat | None = None
    """The largest norm of the whole gradient."""
    log_every: PositiveInt = 20
    checkpoint_every: PositiveInt = 200
    validate_every: PositiveInt = 1000
    best_by: str | None = None
    """The validation metric that decides which weights are kept as the best; by default the first that is logged."""

    def learning_rate_factor(self, step: int) -> float:
        """Return the share of `learning_rate` to use after so many steps: a linear warm-up times the decay."""
        warmup = min(1.0, (step + 1) / (self.warmup_steps + 1))
        if self.decay == "none":
            return warmup
        progress = min(step / self.steps, 1)
        cosine = (1 + math.cos(math.pi * progress)) / 2
        return cosine * warmup


@dataclass(frozen=True)
class _Origin:
    """Where a recipe's settings came from. Pydantic compares private attributes, so all origins are equal."""

    user_keys: frozenset[Key] | None = field(default=None, compare=False)
    """None for a recipe that was made in Python, all of which is the user's."""


class Recipe(Settings):
    """The whole of a config. Each kind of network has a subclass that adds its model, its data and its losses."""

    recipe: str = ""
    """Which kind of network it trains."""
    output: UserPath
    """The run's folder. A run that finds its own `last.ckpt` there resumes."""
    body: UserPath | None = None
    """The body model, as for `cloaf.load_body`."""
    family: Literal["smpl", "smplh", "smplx"] | None = None
    """Which model to prefer if `body` is a folder."""
    seed: int = Field(default=0, ge=0, lt=2**32)
    hardware: Hardware = Hardware()
    trainer: Schedule = Schedule()
    _origin: _Origin = PrivateAttr(default=_Origin())

    @property
    def last_checkpoint(self) -> Path:
        """The file that the run resumes from. It has the optimiser's state too."""
        return self.output / "last.ckpt"

    @property
    def final_weights(self) -> Path:
        """The file that a finished run writes its network to."""
        return self.output / "model.safetensors"

    @property
    def best_weights(self) -> Path:
        """The file that a run with validation keeps its best network in."""
        return self.output / "best.safetensors"

    @property
    def starting_checkpoint(self) -> Path | None:
        """The weights that the run fine-tunes, if its recipe has a `model.checkpoint`."""
        return getattr(getattr(self, "model", None), "checkpoint", None)

    def chosen_body(self) -> Body:
        """Return the body model that the recipe names."""
        return load_body(self.body, family=self.family)

    def weights_header(self, sizes: Settings, body: Body | None) -> dict[str, Any]:
        """Return the description to save with the network. Its `body` is None if the weights suit any."""
        return header_for(self.recipe, sizes.model_dump(), body)

    def with_user_keys(self, user_keys: frozenset[Key]) -> Self:
        """Return an equal recipe that knows which keys the user's own files and flags set."""
        recipe = self.model_copy()
        recipe._origin = _Origin(user_keys)
        return recipe

    def is_set_by_user(self, key: Key) -> bool:
        """Return whether the user set this key, a section that holds it, or a key inside it."""
        user_keys = self._origin.user_keys
        if user_keys is None:
            return True
        return any(_starts_with(key, user_key) or _starts_with(user_key, key) for user_key in user_keys)


def _starts_with(key: Key, prefix: Key) -> bool:
    return key[: len(prefix)] == prefix
