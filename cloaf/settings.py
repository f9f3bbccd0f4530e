"""The base of every typed configuration."""

from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict


def _number_as_text(value: object) -> object:
    # YAML reads the folder `2024` as a number.
    return str(value) if type(value) is int else value


UserPath = Annotated[Path, BeforeValidator(_number_as_text), AfterValidator(Path.expanduser)]
"""A path as a user writes it in a config, with `~` expanded."""


class Settings(BaseModel):
    """Settings that cannot be changed, and that refuse unknown keys, NaN and infinity."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)
