"""Reading other authors' checkpoints as they were released: what the tensors show, and what cloaf calls them."""

import logging
from typing import Any

from torch import Tensor, nn

from cloaf.body.model import Body
from cloaf.errors import InputError
from cloaf.hps.models.camerahmr import SMPL_QUERY_SIZE, CameraHMRSettings
from cloaf.hps.models.cliff import BedlamCLIFFSettings, CLIFFSettings
from cloaf.hps.models.hmr import HMRSettings
from cloaf.hps.models.hmr2 import HMR2Settings
from cloaf.hps.models.layers import POSE_6D_SIZE
from cloaf.io.bodies import FAMILIES
from cloaf.io.configs import validate
from cloaf.io.weights import Weights

log = logging.getLogger(__name__)

Released = HMRSettings | HMR2Settings | CLIFFSettings | BedlamCLIFFSettings | CameraHMRSettings
Prefixes = dict[str, str]
"""What the names of a released file begin with, and what cloaf's begin with instead. The first match counts."""

UNUSED = "unused."
"""Under this prefix, cloaf keeps the layers that a released network has and never runs."""
_ITERATIVE_HEAD = {prefix: prefix for prefix in ("fc1.", "fc2.", "dec", "init_")}
_TRANSFORMER = {prefix: prefix for prefix in ("backbone.", "smpl_head.", "smplx_head.")}
PREFIXES: dict[str, Prefixes] = {
    "hmr": _ITERATIVE_HEAD | {"": "backbone."},
    "cliff": {"encoder.": "backbone."} | _ITERATIVE_HEAD,
    "bedlam-cliff": {
        "model.backbone.final_layer.": UNUSED + "final_layer.",
        "model.head.downsample_module.": UNUSED + "downsample_module.",
        "model.backbone.": "backbone.",
        "model.head.": "",
    },
    "hmr2": _TRANSFORMER,
    "camerahmr": {"smpl_head.deckp.": UNUSED + "deckp."} | _TRANSFORMER,
}
"""For each kind of architecture. A tensor that matches none is no part of the regressor, as a body model is not."""
_FAMILY_NAMES = {"smpl": "SMPL", "smplx": "SMPL-X"}


def recognise_released(weights: Weights, body: Body) -> tuple[Released, Weights]:
    """Return the architecture that a released checkpoint's tensors show, and those tensors under cloaf's names."""
    try:
        architecture = _architecture_of(weights)
    except (KeyError, IndexError) as error:
        raise InputError(f"{weights.path}: lacks a tensor, or has one of another rank ({error}); check it") from error
    tensors = renamed(weights.tensors, PREFIXES[architecture.kind])
    _check_body(weights, getattr(architecture, "family", "smpl"), body)
    # CLIFF's own loader takes its names with or without DataParallel's prefix. SPIN's would skip them in silence.
    header = {"released_prefix": weights.prefix} if architecture.kind == "cliff" else {}
    return architecture, weights._replace(tensors=tensors, header=header)


def renamed(tensors: dict[str, Tensor], prefixes: Prefixes) -> dict[str, Tensor]:
    """Return the tensors whose names have one of some prefixes, with that prefix replaced."""
    result = {}
    for name, tensor in tensors.items():
        old = next((prefix for prefix in prefixes if name.startswith(prefix)), None)
        if old is not None:
            result[prefixes[old] + name.removeprefix(old)] = tensor
    return result


def keep_unused_tensors(network: nn.Module, weights: Weights) -> None:
    """Give a network a place for the layers of its checkpoint that it never runs, so that an export has them too."""
    tensors = renamed(weights.tensors, {UNUSED: ""})
    if tensors:
        network.add_module("unused", _UnusedTensors(tensors))


class _UnusedTensors(nn.Module):
    """They are in the state dict and nowhere else, so neither a device, the optimiser nor DDP ever sees them."""

    def __init__(self, tensors: dict[str, Tensor]) -> None:
        super().__init__()
        self.tensors = tensors

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        destination.update(renamed(self.tensors, {"": prefix}))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *_: Any, **__: Any) -> None:
        self.tensors = renamed(state_dict, {prefix: ""})


def _architecture_of(weights: Weights) -> Released:
    """Return the architecture that the names and the shapes of a checkpoint's tensors show."""
    tensors = weights.tensors
    names = tensors.keys()
    if {"decpose.weight", "conv1.weight"} <= names:
        return HMRSettings()
    if {"decpose.weight", "encoder.conv1.weight"} <= names:
        return CLIFFSettings(backbone="hrnet_w48" if "encoder.conv2.weight" in names else "resnet50")
    if {"model.head.decpose.weight", "model.backbone.downsample_stage_1.0.weight"} <= names:
        family = "smpl" if tensors["model.head.decpose.weight"].shape[0] == POSE_6D_SIZE else "smplx"
        width = tensors["model.backbone.downsample_stage_1.0.weight"].shape[0]
        return validate(BedlamCLIFFSettings, {"family": family, "width": width}, weights.path)
    if {"smplx_head.dechandpose.weight", "backbone.pos_embed"} <= names:
        sizes = _transformer_sizes(tensors, "smplx_head")
        return validate(CameraHMRSettings, sizes | {"family": "smplx"}, weights.path)
    if {"smpl_head.decpose.weight", "backbone.pos_embed"} <= names:
        sizes = _transformer_sizes(tensors, "smpl_head")
        if tensors["smpl_head.transformer.to_token_embedding.weight"].shape[1] == SMPL_QUERY_SIZE:
            return validate(CameraHMRSettings, sizes, weights.path)
        return validate(HMR2Settings, sizes, weights.path)
    raise InputError(
        f"{weights.path}: is not a checkpoint of cloaf, SPIN, EFT, HMR2.0, CLIFF, BEDLAM-CLIFF or CameraHMR; for a "
        "network of your own, name its class with `--class-path` to `infer`, or under `model.architecture` in a config"
    )


def _transformer_sizes(tensors: dict[str, Tensor], head: str) -> dict[str, Any]:
    """Return the widths and the depths of HMR2.0's backbone and of the head of this name."""
    return {
        "width": tensors["backbone.pos_embed"].shape[-1],
        "depth": sum(name.startswith("backbone.") and name.endswith("attn.qkv.weight") for name in tensors),
        "head_width": tensors[f"{head}.decpose.weight"].shape[-1],
        "head_depth": sum(name.startswith(head) and name.endswith("to_qkv.weight") for name in tensors),
    }


def _check_body(weights: Weights, family: str, body: Body) -> None:
    """Refuse a body on which a released network's betas mean nothing, and warn of one that has too few of them."""
    name = _FAMILY_NAMES[family]
    if body.is_open or FAMILIES[body.num_joints] != family:
        raise InputError(
            f"{weights.path}: predicts {name}'s shapes, which mean nothing on {body.name}; "
            f"pass `--body {family.upper()}_FOLDER`, or that model's own file if the folder holds others too"
        )
    shape_biases = [tensor for key, tensor in weights.tensors.items() if key.endswith("decshape.bias")]
    num_betas = shape_biases[0].numel() if shape_biases else 0
    if num_betas > body.num_shapes:
        message = "%s: predicts %d betas, and %s has %d; for the shapes that its authors get, use %s 1.1, which has 300"
        log.warning(message, weights.path, num_betas, body.name, body.num_shapes, name)
