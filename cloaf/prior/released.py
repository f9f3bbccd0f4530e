"""Which branch of the authors' Pose-NDF code a checkpoint belongs to.

The branches `main` and `version2` give their tensors the same names and shapes, but prepare quaternions differently,
and a run of either may use any of three activations. Only the run's config tells them apart.
"""

import logging
from pathlib import Path
from typing import Any, Literal, NamedTuple, get_args

from pydantic import BaseModel, PositiveFloat
from torch import nn

from cloaf.errors import InputError
from cloaf.io.configs import MAX_BYTES, validate
from cloaf.io.text import read_text
from cloaf.io.yaml_text import parse_yaml

log = logging.getLogger(__name__)
Version = Literal["main", "version2"]


class Activation(BaseModel, frozen=True):
    """The keys of `model.DFNet` or `model.StrEnc` that choose its activation. The section's other keys are ignored."""

    act: Literal["lrelu", "relu", "softplus"]
    beta: PositiveFloat = 100

    def hidden(self) -> nn.Module:
        """Return the activation between two layers."""
        if self.act == "softplus":
            return nn.Softplus(beta=self.beta)
        return nn.LeakyReLU() if self.act == "lrelu" else nn.ReLU()

    def output(self) -> nn.Module:
        """Return the activation that keeps the distance from being negative."""
        return nn.Softplus(beta=self.beta) if self.act == "softplus" else nn.ReLU()


class _Sections(BaseModel):
    DFNet: Activation
    StrEnc: Activation


class ReleasedRun(NamedTuple):
    """What the tensors of one of the authors' checkpoints do not show."""

    version: Version
    encoder: Activation
    decoder: Activation


def describe_run(checkpoint: Path, version: Version | None) -> ReleasedRun:
    """Return how a checkpoint's network computes, and warn of whatever had to be assumed.

    A `version` outranks the one that the config shows.
    """
    if version not in (None, *get_args(Version)):
        raise InputError(f"{checkpoint}: Pose-NDF has no version {version!r}; choose 'main' or 'version2'")
    # The download has the config beside the checkpoint. A run of the authors' trainer has it one folder up.
    for folder in checkpoint.absolute().parents[:2]:
        config = folder / "config.yaml"
        sections = _model_sections(config)
        if sections is not None:
            activations = validate(_Sections, sections, config)
            # Only version2's code splits `dims` at commas, so only its configs have them as text.
            shown_version: Version = "version2" if isinstance(sections["DFNet"].get("dims"), str) else "main"
            return ReleasedRun(version or shown_version, activations.StrEnc, activations.DFNet)

    folder_version: Version = "version2" if checkpoint.absolute().parent.name == "version2" else "main"
    assumed = version or folder_version
    activation = Activation(act="softplus" if assumed == "version2" else "lrelu")
    if version != "main":
        remedy = "put the run's config.yaml there" + ("" if version else ", or pass `version` to `cloaf.prior.load`")
        message = "%s: has no config.yaml beside it, so it is taken for Pose-NDF's branch `%s`, with %s; %s"
        log.warning(message, checkpoint, assumed, activation.act, remedy)
    return ReleasedRun(assumed, activation, activation)


def _model_sections(config: Path) -> dict[str, Any] | None:
    """Return the `model` of a Pose-NDF config, or None if the file is absent or another program's."""
    if not config.is_file() or not config.stat().st_size:
        return None
    text = read_text(config, MAX_BYTES)
    if "DFNet" not in text:
        return None
    # The authors' loader lets a key repeat, and takes its last value.
    values = parse_yaml(text, config, allow_repeats=True).value
    sections = values.get("model") if isinstance(values, dict) else None
    return sections if isinstance(sections, dict) else None
