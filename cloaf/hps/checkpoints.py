"""Building a regressor from settings and checkpoints: cloaf's own, and SPIN's, EFT's and HMR2.0's as released."""

from importlib import import_module
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

import torch
from pydantic import Field, JsonValue
from torch import Tensor

from cloaf.body.model import Body
from cloaf.errors import InputError
from cloaf.hps.models.hmr import HMR, HMRSettings
from cloaf.hps.models.hmr2 import HMR2, HMR2Settings
from cloaf.hps.models.photo import PhotoRegressor, PhotoSettings
from cloaf.hps.regressor import CameraForm, Regressor
from cloaf.io.atomic import atomic_path
from cloaf.io.configs import validate
from cloaf.io.weights import Weights, header_for, read_weights
from cloaf.paths import ASSETS
from cloaf.settings import Settings, UserPath

SHIPPED = {
    "base": ("base_regressor",),
    "photo": ("photo", "movenet"),
    "photo-plain": ("photo_plain", "movenet"),
}
"""The files in `cloaf/assets` that make up each shipped regressor. The photo regressors share their backbone."""
_SPIN_HEAD = ("fc1.", "fc2.", "dec", "init_")


class CustomSettings(Settings):
    kind: Literal["custom"]
    class_path: str
    """`package.module.Class`, a subclass of `cloaf.hps.Regressor`."""
    arguments: dict[str, JsonValue] = Field(default_factory=dict)


Architecture = Annotated[HMRSettings | HMR2Settings | PhotoSettings | CustomSettings, Field(discriminator="kind")]


class ModelSettings(Settings):
    checkpoint: UserPath | None = None
    """A file, or a shipped regressor: `photo`, `photo-plain` or `base`."""
    architecture: Architecture | None = None
    """Needed only without a checkpoint, and for a network of your own."""
    backbone_weights: str | None = None
    """Without a checkpoint: `timm` to download ImageNet weights, `movenet` for the shipped ones, or a file."""
    freeze: list[str] = Field(default_factory=list)
    """Modules that do not train, such as `backbone`; `*` matches anything."""
    freeze_batchnorm: bool = False
    """Keep BatchNorm's statistics and weights as they are, so that unlabelled images cannot rewrite them."""
    dropout: bool = True
    """If false, training runs without dropout or stochastic depth, so the losses see the poses that evaluation sees."""
    camera: CameraForm | None = None
    """What the network's camera outputs mean. By default, what a cloaf checkpoint says, or else `s(X+t)`."""
    cache_features: bool = False
    """Keep a photo regressor's frozen backbone's features on disk, 190 kB a crop. See each dataset's `crops`."""


class Model(NamedTuple):
    network: Regressor
    header: dict[str, Any]


def _construct(architecture: Architecture, body: Body, pretrained: bool = False) -> Regressor:
    if isinstance(architecture, PhotoSettings):
        return PhotoRegressor(architecture, body)
    if isinstance(architecture, HMRSettings):
        return HMR(architecture, pretrained)
    if isinstance(architecture, HMR2Settings):
        return HMR2(architecture)
    module, _, name = architecture.class_path.rpartition(".")
    try:
        found = getattr(import_module(module), name)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise InputError(f"cannot import {architecture.class_path} ({error}); put its folder on PYTHONPATH") from error
    if not (isinstance(found, type) and issubclass(found, Regressor)):
        raise InputError(f"{architecture.class_path} is no regressor; make it a subclass of cloaf.hps.Regressor")
    try:
        return found(**architecture.arguments)
    except TypeError as error:
        raise InputError(f"{architecture.class_path} refuses its `arguments` ({error}); correct them") from error


def _released(weights: Weights) -> tuple[Architecture, Weights]:
    """Recognise a released checkpoint by its tensor names."""
    tensors = weights.tensors
    if "smpl_head.decpose.weight" in tensors and "backbone.pos_embed" in tensors:
        kept = {key: value for key, value in tensors.items() if key.startswith(("backbone.", "smpl_head."))}
        sizes = {
            "width": kept["backbone.pos_embed"].shape[-1],
            "depth": sum(key.endswith("attn.qkv.weight") for key in kept),
            "head_width": kept["smpl_head.decpose.weight"].shape[-1],
            "head_depth": sum(key.endswith("to_qkv.weight") for key in kept),
        }
        return validate(HMR2Settings, sizes, weights.path), weights._replace(tensors=kept)
    if "decpose.weight" in tensors and "conv1.weight" in tensors:
        named = {key if key.startswith(_SPIN_HEAD) else f"backbone.{key}": value for key, value in tensors.items()}
        return HMRSettings(), weights._replace(tensors=named)
    raise InputError(
        f"{weights.path}: is not a checkpoint of cloaf, SPIN, EFT or HMR2.0; "
        "for a network of your own, name its class under `model.architecture` in a config"
    )


def _stored(weights: Weights, given: Architecture | None) -> Architecture:
    stored = validate(ModelSettings, {"architecture": weights.header["architecture"]}, weights.path).architecture
    if stored is None or isinstance(stored, CustomSettings):  # a checkpoint must not choose what gets imported
        if not isinstance(given, CustomSettings):
            raise InputError(f"{weights.path}: holds a network of your own; name its class under `model.architecture`")
        return given
    return stored


def _load_backbone(network: Regressor, path: str) -> None:
    """A backbone's tensors by name or, if they come from another library, in order. Its classifier is left out."""
    weights = read_weights(ASSETS / "movenet.safetensors" if path == "movenet" else path)
    backbone = network.get_submodule("backbone")
    names = list(backbone.state_dict())
    by_name = names[0] in weights.tensors
    own = (
        {k: v for k, v in weights.tensors.items() if k in names}
        if by_name
        else dict(zip(names, weights.tensors.values(), strict=False))
    )
    weights._replace(tensors=own).load_into(backbone)


def _read(path: Path) -> Weights:
    if str(path) not in SHIPPED or path.is_file():
        return read_weights(path)
    weights, *backbones = (read_weights(ASSETS / f"{name}.safetensors") for name in SHIPPED[str(path)])
    shared = {f"backbone.{key}": tensor for backbone in backbones for key, tensor in backbone.tensors.items()}
    return weights._replace(tensors=weights.tensors | shared)


def build_model(settings: ModelSettings, body: Body) -> Model:
    """The network that settings describe, on the CPU. Weights made for another body are refused."""
    architecture, path, camera = settings.architecture, settings.checkpoint, settings.camera
    if path is None:
        if architecture is None:
            raise InputError("no model is given; pass `--checkpoint FILE`, or set `model.architecture` to train one")
        network = _construct(architecture, body, settings.backbone_weights == "timm")
        if settings.backbone_weights not in (None, "timm"):
            _load_backbone(network, str(settings.backbone_weights))
    else:
        weights = _read(path)
        camera = camera or weights.header.get("camera")
        if weights.header:
            weights.expect("regressor", body)
            architecture = _stored(weights, architecture)
        elif not isinstance(architecture, CustomSettings):
            architecture, weights = _released(weights)
            if body.is_open or body.num_joints != 24:
                raise InputError(
                    f"{path}: predicts SMPL's shapes, which mean nothing on {body.name}; pass `--body SMPL_FOLDER`"
                )
        network = _construct(architecture, body)
        weights.load_into(network)
    network.to(memory_format=torch.channels_last)
    network.camera_form = validate(ModelSettings, {"camera": camera}, path).camera or network.camera_form
    header = header_for("regressor", architecture.model_dump(mode="json"), body)
    return Model(network, header | {"camera": network.camera_form})


def spin_checkpoint(tensors: dict[str, Tensor]) -> dict[str, Any]:
    """Return the content of a SPIN or EFT checkpoint, for the tensors of an `HMR` with the default settings."""
    # Their trainers resume from these, and so start at the beginning.
    progress = {"epoch": 0, "batch_idx": 0, "batch_size": 64, "dataset_perm": [], "total_step_count": 0}
    return {"model": {key.removeprefix("backbone."): tensor for key, tensor in tensors.items()}, **progress}


def export_checkpoint(source: Path, target: Path) -> str:
    """Write a cloaf checkpoint in the layout that its architecture was released in, and return that layout's name."""
    weights = read_weights(source)
    weights.expect("regressor", None)
    architecture, tensors = weights.header["architecture"], weights.tensors
    content: dict[str, Any]
    if architecture == HMRSettings().model_dump(mode="json"):
        layout = "SPIN and EFT"
        content = spin_checkpoint(tensors)
    elif architecture.get("kind") == "hmr2":
        layout, content = "HMR2.0", {"state_dict": tensors, "epoch": 0, "global_step": 0}
        content["pytorch-lightning_version"] = "2.0.2"
    elif architecture.get("kind") == "custom":
        layout, content = "a plain state dict", tensors
    else:
        raise InputError(f"{source}: its architecture is neither SPIN's nor HMR2.0's; cloaf reads it as it is")
    with atomic_path(target) as scratch:
        torch.save(content, scratch)
    return layout
