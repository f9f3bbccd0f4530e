"""Writing a fine-tuned regressor in the layout that its authors' code loads."""

import logging
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from cloaf.errors import InputError
from cloaf.hps.models.hmr import HMRSettings
from cloaf.hps.released import PREFIXES, renamed
from cloaf.io.atomic import atomic_path
from cloaf.io.weights import Weights, read_weights

log = logging.getLogger(__name__)

_LIGHTNING_LAYOUTS = {"hmr2": "HMR2.0", "bedlam-cliff": "BEDLAM-CLIFF", "camerahmr": "CameraHMR"}


def export_checkpoint(source: Path, target: Path) -> str:
    """Write a cloaf checkpoint in the layout that its architecture was released in, and return that layout's name."""
    weights = read_weights(source)
    weights.expect("regressor", None)
    layout, content = _released_content(weights)
    with atomic_path(target) as scratch:
        # SPIN pins torch 1.1, which cannot read the zip format. Every later version reads both.
        torch.save(content, scratch, _use_new_zipfile_serialization=weights.header["architecture"]["kind"] != "hmr")
    return layout


def spin_checkpoint(tensors: dict[str, Tensor]) -> dict[str, Any]:
    """Return the content of a SPIN or EFT checkpoint, for the tensors of an `HMR` with the default settings."""
    # Their trainers resume from these, and so start at the beginning. They would take an empty list for the order of
    # an epoch with no samples.
    progress = {"epoch": 0, "batch_idx": 0, "batch_size": 64, "dataset_perm": None, "total_step_count": 0}
    return {"model": _under_released_names(tensors, "hmr"), **progress}


def _released_content(weights: Weights) -> tuple[str, dict[str, Any]]:
    """Return the name of a checkpoint's released layout, and what a file in that layout holds."""
    architecture = weights.header["architecture"]
    kind = architecture.get("kind") if isinstance(architecture, dict) else None
    if architecture == HMRSettings().model_dump(mode="json"):
        return "SPIN and EFT", spin_checkpoint(weights.tensors)
    if kind == "cliff":
        tensors = _under_released_names(weights.tensors, kind)
        return "CLIFF", {"model": renamed(tensors, {"": str(weights.header.get("released_prefix", ""))})}
    if isinstance(kind, str) and kind in _LIGHTNING_LAYOUTS:
        tensors = _under_released_names(weights.tensors, kind)
        # Lightning loads a file only if it has a version.
        progress = {"epoch": 0, "global_step": 0, "pytorch-lightning_version": "2.0.2"}
        return _LIGHTNING_LAYOUTS[kind], {"state_dict": tensors, **progress}
    if kind == "custom":
        return "a plain state dict", _unwrapped(weights)
    raise InputError(f"{weights.path}: its architecture has no released layout; cloaf reads the file as it is")


def _under_released_names(tensors: dict[str, Tensor], kind: str) -> dict[str, Tensor]:
    """Return a network's tensors under the names that its authors gave them."""
    return renamed(tensors, {ours: theirs for theirs, ours in PREFIXES[kind].items()})


def _unwrapped(weights: Weights) -> dict[str, Tensor]:
    """Return the tensors of a user's network, or of the module inside it if the run began from that module's file."""
    wrapped = weights.header.get("wrapped_module")
    if not wrapped:
        return weights.tensors
    tensors = renamed(weights.tensors, {f"{wrapped}.": ""})
    num_left_out = len(weights.tensors) - len(tensors)
    if num_left_out:
        log.warning(
            "%s: the export has `%s`, and not its wrapper's own %d tensors", weights.path, wrapped, num_left_out
        )
    return tensors
