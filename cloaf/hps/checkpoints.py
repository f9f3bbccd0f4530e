"""Building a regressor from settings and checkpoints: cloaf's own, and SPIN's, EFT's and HMR2.0's as released."""

from importlib import import_module
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

import torch
from pydantic import Field, JsonValue

from cloaf.body.model import Body
from cloaf.errors import InputError
from cloaf.hps.camera import CameraForm
from cloaf.hps.models.hmr import HMR, HMRSettings
from cloaf.hps.models.hmr2 import HMR2, HMR2Settings
from cloaf.hps.models.layers import NUM_JOINTS
from cloaf.hps.models.photo import PhotoRegressor, PhotoSettings
from cloaf.hps.regressor import Regressor
from cloaf.hps.released import recognise_released
from cloaf.io.configs import validate
from cloaf.io.weights import Weights, header_for, read_weights
from cloaf.paths import ASSETS
from cloaf.settings import Settings, UserPath

SHIPPED_REGRESSORS = {
    "base": ASSETS / "base_regressor.safetensors",
    "photo": ASSETS / "photo.safetensors",
    "photo-plain": ASSETS / "photo_plain.safetensors",
}
MOVENET_WEIGHTS = ASSETS / "movenet.safetensors"
"""The shipped photo regressors share this backbone, so their own files leave it out."""


class CustomSettings(Settings):
    """A network of the user's own."""

    kind: Literal["custom"]
    class_path: str
    """`package.module.Class`, a subclass of `cloaf.hps.Regressor`."""
    arguments: dict[str, JsonValue] = Field(default_factory=dict)
    """The keyword arguments of its constructor."""


Architecture = Annotated[HMRSettings | HMR2Settings | PhotoSettings | CustomSettings, Field(discriminator="kind")]


class ModelSettings(Settings):
    """The `model` section of a regressor's config."""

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
    """A regressor, with the description that is saved beside its tensors."""

    network: Regressor
    header: dict[str, Any]


def build_model(settings: ModelSettings, body: Body) -> Model:
    """Return the regressor that settings describe, on the CPU. Weights made for another body are refused."""
    architecture = settings.architecture
    camera_form = settings.camera
    if settings.checkpoint is not None:
        weights = _read_checkpoint(settings.checkpoint)
        architecture, weights = _identify_checkpoint(weights, settings, body)
        network = _construct(architecture, body)
        weights.load_into(network)
        camera_form = camera_form or _stored_camera_form(weights, settings.checkpoint)
    elif architecture is not None:
        network = _construct(architecture, body, pretrained=settings.backbone_weights == "timm")
        if settings.backbone_weights not in (None, "timm"):
            _load_backbone(network, str(settings.backbone_weights))
    else:
        raise InputError("no model is given; pass `--checkpoint FILE`, or set `model.architecture` to train one")

    network.to(memory_format=torch.channels_last)  # Convolutions are faster in this layout.
    network.camera_form = camera_form or network.camera_form
    header = header_for("regressor", architecture.model_dump(mode="json"), body)
    return Model(network, header | {"camera": network.camera_form})


def _read_checkpoint(path: Path) -> Weights:
    """Return the weights in a file, or those of the shipped regressor of that name if there is no such file."""
    name = str(path)
    if name not in SHIPPED_REGRESSORS or path.is_file():
        return read_weights(path)
    weights = read_weights(SHIPPED_REGRESSORS[name])
    if not name.startswith("photo"):
        return weights
    backbone = {f"backbone.{key}": tensor for key, tensor in read_weights(MOVENET_WEIGHTS).tensors.items()}
    return weights._replace(tensors=weights.tensors | backbone)


def _identify_checkpoint(weights: Weights, settings: ModelSettings, body: Body) -> tuple[Architecture, Weights]:
    """Return the architecture that a checkpoint is for, and its tensors under that architecture's names."""
    if weights.header:  # Only cloaf's own files have one.
        weights.expect("regressor", body)
        return _stored_architecture(weights, settings.architecture), weights
    if isinstance(settings.architecture, CustomSettings):
        return settings.architecture, weights
    architecture, weights = recognise_released(weights)
    if body.is_open or body.num_joints != NUM_JOINTS:
        raise InputError(
            f"{settings.checkpoint}: predicts SMPL's shapes, which mean nothing on {body.name}; "
            "pass `--body SMPL_FOLDER`"
        )
    return architecture, weights


def _stored_architecture(weights: Weights, configured: Architecture | None) -> Architecture:
    """Return the architecture in a cloaf checkpoint's header, or the config's if that is a network of the user's."""
    stored = validate(ModelSettings, {"architecture": weights.header["architecture"]}, weights.path).architecture
    if stored is not None and not isinstance(stored, CustomSettings):
        return stored
    # Importing runs code, so only the user's config may name a class, and a checkpoint never.
    if not isinstance(configured, CustomSettings):
        raise InputError(f"{weights.path}: holds a network of your own; name its class under `model.architecture`")
    return configured


def _stored_camera_form(weights: Weights, source: Path) -> CameraForm | None:
    """Return the camera's form that a checkpoint's header states, if it does."""
    return validate(ModelSettings, {"camera": weights.header.get("camera") or None}, source).camera


def _construct(architecture: Architecture, body: Body, pretrained: bool = False) -> Regressor:
    """Return a new network. With `pretrained`, a timm backbone has its ImageNet weights."""
    if isinstance(architecture, PhotoSettings):
        return PhotoRegressor(architecture, body)
    if isinstance(architecture, HMRSettings):
        return HMR(architecture, pretrained)
    if isinstance(architecture, HMR2Settings):
        return HMR2(architecture)
    return _construct_custom(architecture)


def _construct_custom(settings: CustomSettings) -> Regressor:
    """Import the user's class, and return an instance of it."""
    module_name, _, class_name = settings.class_path.rpartition(".")
    try:
        network_class = getattr(import_module(module_name), class_name)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise InputError(f"cannot import {settings.class_path} ({error}); put its folder on PYTHONPATH") from error
    if not (isinstance(network_class, type) and issubclass(network_class, Regressor)):
        raise InputError(f"{settings.class_path} is no regressor; make it a subclass of cloaf.hps.Regressor")
    try:
        return network_class(**settings.arguments)
    except TypeError as error:
        raise InputError(f"{settings.class_path} refuses its `arguments` ({error}); correct them") from error


def _load_backbone(network: Regressor, source: str) -> None:
    """Load a file's tensors into a network's backbone. Those of a classifier at its end are left out."""
    weights = read_weights(MOVENET_WEIGHTS if source == "movenet" else source)
    backbone = network.get_submodule("backbone")
    names = list(backbone.state_dict())
    if names[0] in weights.tensors:
        tensors = {name: tensor for name, tensor in weights.tensors.items() if name in names}
    else:
        # Another library has other names for the same layers, but keeps them in the same order.
        tensors = dict(zip(names, weights.tensors.values(), strict=False))
    weights._replace(tensors=tensors).load_into(backbone)
