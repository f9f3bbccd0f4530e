"""Reading and writing checkpoints in the layouts that SPIN, EFT and HMR2.0 were released in."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from cloaf.errors import InputError
from cloaf.hps.models.hmr import HMRSettings
from cloaf.hps.models.hmr2 import HMR2Settings
from cloaf.io.atomic import atomic_path
from cloaf.io.configs import validate
from cloaf.io.weights import Weights, read_weights

_SPIN_HEAD_PREFIXES = ("fc1.", "fc2.", "dec", "init_")


def recognise_released(weights: Weights) -> tuple[HMRSettings | HMR2Settings, Weights]:
    """Return the architecture that a released checkpoint's tensor names show, and its tensors under cloaf's names."""
    names = weights.tensors.keys()
    if {"smpl_head.decpose.weight", "backbone.pos_embed"} <= names:
        return _from_hmr2(weights)
    if {"decpose.weight", "conv1.weight"} <= names:
        return _from_spin(weights)
    raise InputError(
        f"{weights.path}: is not a checkpoint of cloaf, SPIN, EFT or HMR2.0; "
        "for a network of your own, name its class under `model.architecture` in a config"
    )


def _from_hmr2(weights: Weights) -> tuple[HMR2Settings, Weights]:
    """Return the sizes that an HMR2.0 checkpoint's tensors have, and the regressor's tensors."""
    # The file also holds what only its training needed, such as the discriminator.
    tensors = {name: tensor for name, tensor in weights.tensors.items() if name.startswith(("backbone.", "smpl_head."))}
    sizes = {
        "width": tensors["backbone.pos_embed"].shape[-1],
        "depth": sum(name.endswith("attn.qkv.weight") for name in tensors),
        "head_width": tensors["smpl_head.decpose.weight"].shape[-1],
        "head_depth": sum(name.endswith("to_qkv.weight") for name in tensors),
    }
    return validate(HMR2Settings, sizes, weights.path), weights._replace(tensors=tensors)


def _from_spin(weights: Weights) -> tuple[HMRSettings, Weights]:
    """Return SPIN's architecture, and a SPIN or EFT checkpoint's tensors under `HMR`'s names."""
    tensors = {}
    for name, tensor in weights.tensors.items():
        # SPIN keeps its ResNet's layers beside the head's, and `HMR` keeps them in a module of their own.
        prefix = "" if name.startswith(_SPIN_HEAD_PREFIXES) else "backbone."
        tensors[prefix + name] = tensor
    return HMRSettings(), weights._replace(tensors=tensors)


def spin_checkpoint(tensors: dict[str, Tensor]) -> dict[str, Any]:
    """Return the content of a SPIN or EFT checkpoint, for the tensors of an `HMR` with the default settings."""
    model = {name.removeprefix("backbone."): tensor for name, tensor in tensors.items()}
    # Their trainers resume from these, and so start at the beginning.
    progress = {"epoch": 0, "batch_idx": 0, "batch_size": 64, "dataset_perm": [], "total_step_count": 0}
    return {"model": model, **progress}


def _hmr2_checkpoint(tensors: dict[str, Tensor]) -> dict[str, Any]:
    """Return the content of an HMR2.0 checkpoint, which Lightning loads only if it has a version."""
    return {"state_dict": tensors, "epoch": 0, "global_step": 0, "pytorch-lightning_version": "2.0.2"}


def export_checkpoint(source: Path, target: Path) -> str:
    """Write a cloaf checkpoint in the layout that its architecture was released in, and return that layout's name."""
    weights = read_weights(source)
    weights.expect("regressor", None)
    architecture = weights.header["architecture"]
    if architecture == HMRSettings().model_dump(mode="json"):
        layout = "SPIN and EFT"
        content = spin_checkpoint(weights.tensors)
    elif architecture.get("kind") == "hmr2":
        layout = "HMR2.0"
        content = _hmr2_checkpoint(weights.tensors)
    elif architecture.get("kind") == "custom":
        layout = "a plain state dict"
        content = weights.tensors
    else:
        raise InputError(f"{source}: its architecture is neither SPIN's nor HMR2.0's; cloaf reads it as it is")
    with atomic_path(target) as scratch:
        torch.save(content, scratch)
    return layout
