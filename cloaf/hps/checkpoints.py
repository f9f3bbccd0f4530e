"""Building a regressor from settings and checkpoints: cloaf's own, and other authors' as they were released."""

import logging
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import torch
from pydantic import Field

from cloaf.body.model import Body
from cloaf.errors import InputError
from cloaf.hps.backbones import enable_activation_checkpointing, fetch_backbone, names_published_model
from cloaf.hps.camera import CameraForm
from cloaf.hps.custom import CustomSettings, construct_custom, stored_arguments, wrapped_module
from cloaf.hps.models.camerahmr import CameraHMR, CameraHMRSettings
from cloaf.hps.models.cliff import CLIFF, BedlamCLIFF, BedlamCLIFFSettings, CLIFFSettings
from cloaf.hps.models.hmr import HMR, HMRSettings
from cloaf.hps.models.hmr2 import HMR2, HMR2Settings
from cloaf.hps.models.photo import PhotoRegressor, PhotoSettings
from cloaf.hps.regressor import Regressor
from cloaf.hps.released import Released, keep_unused_tensors, recognise_released
from cloaf.io.bodies import load_body
from cloaf.io.configs import validate
from cloaf.io.weights import Weights, header_for, read_weights
from cloaf.paths import ASSETS
from cloaf.settings import Settings, UserPath

log = logging.getLogger(__name__)

SHIPPED_REGRESSORS = {
    "base": ASSETS / "base_regressor.safetensors",
    "photo": ASSETS / "photo.safetensors",
    "photo-plain": ASSETS / "photo_plain.safetensors",
}
MOVENET_WEIGHTS = ASSETS / "movenet.safetensors"
"""The shipped photo regressors share this backbone, so their own files leave it out."""
_NAMED_BACKBONES = (None, "timm", "movenet")
_INHERITED_KEYS = ("camera", "released_prefix", "wrapped_module")
"""The last two say how the tensors were named in the file that a network came from, for its export."""

BuiltIn = Released | PhotoSettings
Architecture = Annotated[BuiltIn | CustomSettings, Field(discriminator="kind")]


class ModelSettings(Settings):
    """The `model` section of a regressor's config."""

    checkpoint: UserPath | None = None
    """A file, or a shipped regressor: `photo`, `photo-plain` or `base`."""
    architecture: Architecture | None = None
    """Needed only without a checkpoint, and for a network of your own."""
    backbone_weights: str | None = None
    """Without a checkpoint: a timm model on the Hugging Face hub, such as `timm/resnet50.a1_in1k`, or a folder with a
    copy of one; either sets `hmr`'s `backbone`, `mean` and `std`. Or a weights file, `timm` for the backbone's default
    ImageNet weights, or `movenet` for the shipped ones."""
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
    activation_checkpointing: bool = False
    """Save memory by computing the backbone's activations again in the backward pass. The gradients are the same."""


class Model(NamedTuple):
    """A regressor, with the description that is saved beside its tensors."""

    network: Regressor
    header: dict[str, Any]


def load_regressor(
    checkpoint: str | Path,
    body: Body | None = None,
    *,
    class_path: str | type[Regressor] | None = None,
    class_arguments: dict[str, Any] | None = None,
    camera: CameraForm | None = None,
) -> Regressor:
    """Return the network in a checkpoint as an `nn.Module`, on the CPU and in evaluation mode.

    Args:
        checkpoint: a run's `model.safetensors` or `last.ckpt`; a released checkpoint of SPIN, EFT, HMR2.0, CLIFF,
            BEDLAM-CLIFF or CameraHMR; or `photo`, `photo-plain` or `base` for a shipped regressor.
        body: the body that it predicts; by default that of `cloaf.load_body()`.
        class_path: for a network of your own, its subclass of `Regressor`, or `package.module.Class`. The name that
            the file holds is never imported.
        class_arguments: the keywords of that class's constructor. By default they are those that it was trained with,
            provided that none of them is text.
        camera: what the network's camera outputs mean; by default what the file says, or else `s(X+t)`.
    """
    settings = validate(ModelSettings, {"checkpoint": checkpoint, "camera": camera}, checkpoint)
    weights = _read_checkpoint(Path(checkpoint).expanduser())
    body = body or load_body()
    stored = _stored_architecture(weights, body)
    if class_path is None or isinstance(stored, BuiltIn):
        return _finish(_from_checkpoint(weights, None, body), settings).network.eval()

    if class_arguments is None:
        class_arguments = stored_arguments(stored, weights.path) if stored else {}
    network = construct_custom(class_path, class_arguments)
    header = _load_custom(network, weights)
    return _finish(Model(network, header), settings).network.eval()


def build_model(settings: ModelSettings, body: Body) -> Model:
    """Return the regressor that settings describe, on the CPU. Weights made for another body are refused."""
    if settings.checkpoint is not None:
        model = _from_checkpoint(_read_checkpoint(settings.checkpoint), settings.architecture, body)
    else:
        model = _from_architecture(settings.architecture, settings.backbone_weights, body)
    return _finish(model, settings)


def photo_without_backbone(body: Body) -> PhotoRegressor:
    """Return the shipped `photo` in evaluation mode, for a caller who runs MoveNet in another runtime."""
    weights = read_weights(SHIPPED_REGRESSORS["photo"])
    architecture = _stored_architecture(weights, body)
    assert isinstance(architecture, PhotoSettings)
    network = PhotoRegressor(architecture, body)
    del network.backbone
    weights.load_into(network)
    return network.to(memory_format=torch.channels_last).eval()  # type: ignore[call-overload]


def _finish(model: Model, settings: ModelSettings) -> Model:
    """Return a model with the settings applied that hold for any network."""
    network = model.network
    if network.channels_last:
        network.to(memory_format=torch.channels_last)  # Convolutions are faster in this layout.
    if settings.activation_checkpointing:
        enable_activation_checkpointing(network)
    network.camera_form = settings.camera or model.header.get("camera") or network.camera_form
    return Model(network, model.header | {"camera": network.camera_form})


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


def _from_checkpoint(weights: Weights, configured: Architecture | None, body: Body) -> Model:
    """Return the model in a checkpoint. The config's architecture counts only if it is a network of the user's."""
    stored = _stored_architecture(weights, body)
    if isinstance(configured, CustomSettings) and not isinstance(stored, BuiltIn):
        network = _construct(configured, body)
        return Model(network, _header(configured, body) | _load_custom(network, weights))
    if isinstance(stored, CustomSettings):
        raise InputError(
            f"{weights.path}: holds a network of your own; name its class with `--class-path` to `infer`, "
            "as `class_path=` in Python, or under `model.architecture` in a config"
        )

    architecture, weights = (stored, weights) if stored else recognise_released(weights, body)
    network = _construct(architecture, body)
    keep_unused_tensors(network, weights)
    weights.load_into(network)
    return Model(network, _header(architecture, body) | _inherited_facts(weights))


def _stored_architecture(weights: Weights, body: Body) -> Architecture | None:
    """Return the architecture in the header of a cloaf checkpoint for this body, or None for a foreign file."""
    if not weights.header:
        return None
    weights.expect("regressor", body)
    stored = {"architecture": weights.header["architecture"], "camera": weights.header.get("camera") or None}
    architecture = validate(ModelSettings, stored, weights.path).architecture
    if architecture is None:
        raise InputError(f"{weights.path}: its description is damaged; copy or train it again")
    return architecture


def _load_custom(network: Regressor, weights: Weights) -> dict[str, Any]:
    """Load a user's network, or the module that it wraps if the file is that module's. Return facts for the header."""
    wrapped = None if weights.header else wrapped_module(network, weights)
    if wrapped is None:
        weights.load_into(network)
        return _inherited_facts(weights)
    weights.load_into(network.get_submodule(wrapped))
    return {"wrapped_module": wrapped}


def _inherited_facts(weights: Weights) -> dict[str, Any]:
    """Return what a checkpoint's header hands on to the checkpoints that are fine-tuned from it."""
    return {key: weights.header[key] for key in _INHERITED_KEYS if key in weights.header}


def _from_architecture(architecture: Architecture | None, backbone_weights: str | None, body: Body) -> Model:
    """Return a new model, whose backbone may be pretrained."""
    if backbone_weights not in _NAMED_BACKBONES and names_published_model(str(backbone_weights)):
        return _on_published_backbone(architecture or HMRSettings(), str(backbone_weights), body)
    if architecture is None:
        raise InputError("no model is given; pass `--checkpoint FILE`, or set `model.architecture` to train one")
    network = _construct(architecture, body, pretrained=backbone_weights == "timm")
    if backbone_weights is not None and backbone_weights != "timm":
        _load_backbone(network, read_weights(MOVENET_WEIGHTS if backbone_weights == "movenet" else backbone_weights))
    return Model(network, _header(architecture, body))


def _on_published_backbone(architecture: Architecture, source: str, body: Body) -> Model:
    """Return a new HMR on a model from the hub. Its header then says all that rebuilds it with no connection."""
    if not isinstance(architecture, HMRSettings):
        raise InputError(
            f"{source}: a timm model is a backbone for `kind: hmr`, not `kind: {architecture.kind}`; "
            "give a weights file as `model.backbone_weights`"
        )
    backbone = fetch_backbone(source, architecture.image_size)
    log.info("%s: a %s, with the mean %s and the std %s", source, backbone.architecture, backbone.mean, backbone.std)
    published = {"backbone": backbone.architecture, "mean": backbone.mean, "std": backbone.std}
    architecture = validate(HMRSettings, architecture.model_dump() | published, source)
    network = HMR(architecture)
    _load_backbone(network, Weights(Path(source), backbone.tensors, header={}))
    return Model(network, _header(architecture, body))


def _header(architecture: Architecture, body: Body) -> dict[str, Any]:
    return header_for("regressor", architecture.model_dump(mode="json"), body)


def _construct(architecture: Architecture, body: Body, pretrained: bool = False) -> Regressor:
    """Return a new network. With `pretrained`, a timm backbone has its ImageNet weights."""
    if isinstance(architecture, PhotoSettings):
        return PhotoRegressor(architecture, body)
    if isinstance(architecture, HMRSettings):
        return HMR(architecture, pretrained)
    if isinstance(architecture, HMR2Settings):
        return HMR2(architecture)
    if isinstance(architecture, CLIFFSettings):
        return CLIFF(architecture, pretrained)
    if isinstance(architecture, BedlamCLIFFSettings):
        return BedlamCLIFF(architecture, pretrained)
    if isinstance(architecture, CameraHMRSettings):
        return CameraHMR(architecture)
    return construct_custom(architecture.class_path, architecture.arguments)


def _load_backbone(network: Regressor, weights: Weights) -> None:
    """Load tensors into a network's backbone. Those of a classifier at its end are left out."""
    backbone = getattr(network, "backbone", None)
    if backbone is None:
        raise InputError(f"{type(network).__name__} has no module `backbone`; leave out `model.backbone_weights`")
    names = list(backbone.state_dict())
    if names[0] in weights.tensors:
        tensors = {name: tensor for name, tensor in weights.tensors.items() if name in names}
    else:
        # Another library has other names for the same layers, but keeps them in the same order.
        tensors = dict(zip(names, weights.tensors.values(), strict=False))
    weights._replace(tensors=tensors).load_into(backbone)
