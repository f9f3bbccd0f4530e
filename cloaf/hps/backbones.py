"""Image encoders from timm: new ones, pretrained ones by their name on the Hugging Face hub, and their memory."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from cloaf.errors import InputError

HUB_PREFIX = "hf-hub:"
"""It is timm's, and settles the matter where a model's name could also be a path."""
_HUB_NAME = re.compile(r"\w[\w.-]*/\w[\w.-]*")
_FILE_SUFFIXES = (".safetensors", ".pt", ".pth", ".ckpt", ".bin", ".tar")


class PretrainedBackbone(NamedTuple):
    """A published timm model without its classifier."""

    architecture: str
    """The name that `create_backbone` takes."""
    mean: tuple[float, ...]
    std: tuple[float, ...]
    """With `mean`, the normalisation of RGB images in [0, 1] that it was trained with."""
    tensors: dict[str, Tensor]


def create_backbone(name: str, image_size: int, pretrained: bool = False) -> Any:
    """Return a timm model that gives pooled features (N, C). With `pretrained`, it has timm's default weights."""
    import timm  # It is slow to import.

    if not timm.is_model(name):
        raise InputError(f"timm has no backbone called {name!r}; `timm.list_models()` names those that it has")
    try:
        return _timm_model(name, image_size, pretrained)
    except Exception as error:
        remedy = "check the network, or give a file as `backbone_weights`" if pretrained else "choose another"
        raise InputError(f"cannot build the backbone {name!r} ({_summary(error)}); {remedy}") from error


def names_published_model(source: str) -> bool:
    """Return whether `backbone_weights` is a model on the hub, or a folder with a copy of one, and not a file."""
    path = Path(source).expanduser()
    if source.startswith(HUB_PREFIX) or path.is_dir():
        return True
    # A mistyped path must be reported as a missing file, and not be sent to the hub.
    could_be_file = path.suffix in _FILE_SUFFIXES or path.parent.is_dir()
    return bool(_HUB_NAME.fullmatch(source)) and not could_be_file


def fetch_backbone(source: str, image_size: int) -> PretrainedBackbone:
    """Return a timm model from the hub, from the hub's cache on this machine, or from a folder."""
    folder = Path(source).expanduser()
    if folder.is_dir():
        address = f"local-dir:{folder}"
        remedy = "the folder must hold a timm model's config.json and model.safetensors"
    else:
        name = source.removeprefix(HUB_PREFIX)
        address = HUB_PREFIX + name
        remedy = (
            f"check the name and the connection, or run `hf download {name} --local-dir FOLDER` on a machine "
            "that has one, and give that folder as `model.backbone_weights`"
        )
    try:
        model = _timm_model(address, image_size, pretrained=True)
    except Exception as error:  # The hub's client and timm have many kinds of error between them.
        raise InputError(f"cannot get the backbone {source} ({_summary(error)}); {remedy}") from error

    description = model.pretrained_cfg
    architecture = description["architecture"]
    if not _is_plain(model, architecture, image_size):
        raise InputError(f"{source}: changes timm's {architecture} through `model_args`; choose a model that does not")
    return PretrainedBackbone(architecture, tuple(description["mean"]), tuple(description["std"]), model.state_dict())


def enable_activation_checkpointing(network: nn.Module) -> None:
    """Make a network's backbone keep only its blocks' inputs, and compute the rest again in the backward pass."""
    backbones: list[Any] = [module for module in network.modules() if hasattr(module, "set_grad_checkpointing")]
    refusal = InputError(
        f"{type(network).__name__} has no backbone that can recompute its activations; turn "
        "`model.activation_checkpointing` off, or give one of its modules timm's method `set_grad_checkpointing`"
    )
    if not backbones:
        raise refusal
    try:
        for backbone in backbones:
            backbone.set_grad_checkpointing(True)
    except AssertionError as error:  # That is how timm's HRNet, for one, declines.
        raise refusal from error


def _timm_model(name: str, image_size: int, pretrained: bool) -> Any:
    """Return a timm model without its classifier, from its name or its address."""
    import timm

    try:
        return timm.create_model(name, pretrained, num_classes=0, img_size=image_size)
    except TypeError:  # Only transformers take the image's size.
        return timm.create_model(name, pretrained, num_classes=0)


@torch.no_grad()
def _is_plain(model: nn.Module, architecture: str, image_size: int) -> bool:
    """Return whether the architecture's name alone rebuilds a model, as it must when a checkpoint is loaded."""
    rebuilt = create_backbone(architecture, image_size)
    image = torch.rand(1, 3, image_size, image_size)
    try:
        rebuilt.load_state_dict(model.state_dict())
        return torch.allclose(rebuilt.eval()(image), model.eval()(image), atol=1e-4)
    except RuntimeError:  # The two differ in the names or the shapes of their tensors.
        return False


def _summary(error: Exception) -> str:
    """Return an error's first sentence, on one line."""
    return " ".join(str(error).split()).split(". ")[0][:160]
