"""Turning the hardware settings into Lightning's arguments, or into a clear refusal."""

import os
from typing import Any

import torch

from cloaf.errors import InputError
from cloaf.training.settings import Hardware


def lightning_arguments(hardware: Hardware) -> dict[str, Any]:
    """Return the keywords that give a `Trainer` or a `Fabric` this hardware. Absent devices are refused."""
    available = {"cuda": torch.cuda.device_count(), "mps": int(torch.backends.mps.is_available())}
    accelerator = _resolve_accelerator(hardware.accelerator, available)
    _check_devices(hardware, accelerator, available.get(accelerator, 0))
    num_processes = hardware.num_devices * hardware.nodes
    return {
        "accelerator": accelerator,
        "devices": hardware.devices,
        "num_nodes": hardware.nodes,
        "precision": hardware.precision,
        "strategy": "ddp" if num_processes > 1 else "auto",
    }


def _resolve_accelerator(requested: str, available: dict[str, int]) -> str:
    """Return `cpu`, `cuda` or `mps`, given how many GPUs of each kind this machine has."""
    if requested not in ("auto", "gpu"):
        return requested
    for accelerator, count in available.items():
        if count:
            return accelerator
    # A user who asked for a GPU is then told that there is none.
    return "cpu" if requested == "auto" else "cuda"


def _check_devices(hardware: Hardware, accelerator: str, num_available: int) -> None:
    """Refuse GPUs that this machine lacks, and a list of devices on a CPU."""
    devices = hardware.devices
    num_needed = devices if isinstance(devices, int) else max(devices, default=0) + 1
    lacks_gpus = accelerator != "cpu" and num_needed > num_available
    if lacks_gpus or not hardware.num_devices:
        raise InputError(
            f"hardware.devices is {devices}, but this machine has {num_available} {accelerator} devices; "
            "ask for fewer, or pass `--hardware.accelerator cpu`"
        )
    if accelerator == "cpu" and not isinstance(devices, int):
        raise InputError(f"hardware.devices lists {devices}, but no GPU is in use; give a number of processes instead")


def share_cores(hardware: Hardware) -> None:
    """Tell the processes that Lightning is about to start how many they are on this node, as torchrun would."""
    from lightning_fabric.plugins.environments import SLURMEnvironment

    # Under SLURM, its own variables say which cores each process has.
    if hardware.num_devices > 1 and not SLURMEnvironment.detect():
        os.environ.setdefault("LOCAL_WORLD_SIZE", str(hardware.num_devices))
