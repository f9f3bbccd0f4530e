"""The base of every typed configuration."""

from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict


def _number_as_text(value: object) -> object:
    return str(value) if type(value) is int else value  # YAML reads the folder `2024` as a number


UserPath = Annotated[Path, BeforeValidator(_number_as_text), AfterValidator(Path.expanduser)]


class Settings(BaseModel):
    """Frozen, and strict about unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)
