"""Settings common to all recipes."""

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
    accelerator: Literal["auto", "cpu", "gpu", "cuda", "mps"] = "auto"
    devices: PositiveInt | list[NonNegativeInt] = 1
    """How many on each node, or which."""
    nodes: PositiveInt = 1
    precision: Literal["32-true", "bf16-mixed", "16-mixed"] = "32-true"
    """Of the networks. Geometry stays in float32 or float64."""
    workers: NonNegativeInt = 0
    """Data-loading processes for each device."""

    @property
    def count(self) -> int:
        return self.devices if isinstance(self.devices, int) else len(self.devices)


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


@dataclass(frozen=True)
class _Origin:
    """Where a recipe's settings came from. Pydantic compares private attributes, so all origins are equal."""

    own_keys: frozenset[Key] | None = field(default=None, compare=False)
    """None for a recipe that was made in Python, all of which is the user's."""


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
    _origin: _Origin = PrivateAttr(default=_Origin())

    def with_own_keys(self, own_keys: frozenset[Key]) -> Self:
        """Return an equal recipe that knows which keys the user's own files and flags set."""
        recipe = self.model_copy()
        recipe._origin = _Origin(own_keys)
        return recipe

    def is_set_by_user(self, key: Key) -> bool:
        """Return whether the user set this key, a section that holds it, or a key inside it."""
        own_keys = self._origin.own_keys
        return own_keys is None or any(own == key[: len(own)] or key == own[: len(key)] for own in own_keys)

    @property
    def last_checkpoint(self) -> Path:
        return self.output / "last.ckpt"

    def header(self, sizes: Settings, body: Body | None) -> dict[str, Any]:
        return header_for(self.recipe, sizes.model_dump(), body)

    def chosen_body(self) -> Body:
        return load_body(self.body, family=self.family)
