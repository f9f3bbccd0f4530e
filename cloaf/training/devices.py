"""Turning the hardware settings into Lightning's arguments, or into a clear refusal."""

import os
from typing import Any

import torch

from cloaf.errors import InputError
from cloaf.training.settings import Hardware


def lightning_arguments(hardware: Hardware) -> dict[str, Any]:
    present = {"cuda": torch.cuda.device_count(), "mps": int(torch.backends.mps.is_available())}
    kind: str = hardware.accelerator
    if kind in ("auto", "gpu"):
        kind = next((name for name, count in present.items() if count), "cpu" if kind == "auto" else "cuda")
    chosen = hardware.devices
    needed = chosen if isinstance(chosen, int) else max(chosen, default=0) + 1
    if not hardware.count or (kind != "cpu" and needed > present[kind]):
        raise InputError(
            f"hardware.devices is {chosen}, but this machine has {present.get(kind, 0)} {kind} devices; "
            "ask for fewer, or pass `--hardware.accelerator cpu`"
        )
    if kind == "cpu" and not isinstance(chosen, int):
        raise InputError(f"hardware.devices lists {chosen}, but no GPU is in use; give a number of processes instead")
    return {
        "accelerator": kind,
        "devices": chosen,
        "num_nodes": hardware.nodes,
        "precision": hardware.precision,
        "strategy": "ddp" if hardware.count * hardware.nodes > 1 else "auto",
    }


def share_cores(hardware: Hardware) -> None:
    """Tell the processes that Lightning is about to start how many they are on this node, as torchrun would."""
    from lightning_fabric.plugins.environments import SLURMEnvironment

    if hardware.count > 1 and not SLURMEnvironment.detect():
        os.environ.setdefault("LOCAL_WORLD_SIZE", str(hardware.count))
