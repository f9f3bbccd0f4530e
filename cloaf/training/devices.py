"""Turning the hardware settings into Lightning's arguments, or into a clear refusal."""

import os
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import torch
from lightning_fabric.plugins.environments import LightningEnvironment, SLURMEnvironment, TorchElasticEnvironment

from cloaf.errors import InputError
from cloaf.io.outputs import locked_folder
from cloaf.training.settings import Hardware

_RANK_VARIABLES = ("RANK", "LOCAL_RANK", "NODE_RANK", "OMPI_COMM_WORLD_RANK", "PMI_RANK", "JSM_NAMESPACE_RANK")
"""These are torchrun's, Lightning's, MPI's and LSF's. In a run's first process, each is zero or unset."""


def lightning_arguments(hardware: Hardware, idle_parameters: bool = False) -> dict[str, Any]:
    """Return the keywords that give a `Trainer` or a `Fabric` this hardware. Absent devices are refused.

    `idle_parameters` is for a `Trainer` whose network may leave some parameters without a gradient.
    """
    available = {"cuda": torch.cuda.device_count(), "mps": int(torch.backends.mps.is_available())}
    accelerator = _resolve_accelerator(hardware.accelerator, available["cuda"])
    _check_devices(hardware, accelerator, available.get(accelerator, 0))

    strategy = "auto"
    if hardware.num_processes > 1:
        strategy = "ddp_find_unused_parameters_true" if idle_parameters else "ddp"
    plugins = []
    if _is_slurm_job() and not _slurm_starts_processes(hardware):
        # Lightning would take the job's tasks for the run's processes, and start none itself.
        plugins.append(LightningEnvironment())
    return {
        "accelerator": accelerator,
        "devices": hardware.devices,
        "num_nodes": hardware.nodes,
        "precision": hardware.precision,
        "strategy": strategy,
        "plugins": plugins,
    }


def share_cores(hardware: Hardware) -> None:
    """Tell the processes that Lightning is about to start how many they are on this node, as torchrun would."""
    # SLURM's own variables say which cores each of its tasks has.
    if hardware.num_devices > 1 and not _slurm_starts_processes(hardware):
        os.environ.setdefault("LOCAL_WORLD_SIZE", str(hardware.num_devices))


def is_first_rank(hardware: Hardware) -> bool:
    """Return whether this process is alone or the first of its run. It can be asked before they have met."""
    if hardware.num_processes == 1:
        return True
    variables = ("SLURM_PROCID",) if _slurm_starts_processes(hardware) else _RANK_VARIABLES
    return all(os.environ.get(name, "0") == "0" for name in variables)


def locked_for(folder: Path, hardware: Hardware) -> AbstractContextManager[None]:
    """Return a context that holds a folder for all of a run's processes. The first one takes the lock."""
    return locked_folder(folder) if is_first_rank(hardware) else nullcontext()


def _resolve_accelerator(requested: str, num_cuda_devices: int) -> str:
    """Return `cpu`, `cuda` or `mps`. The last is used only by name, since torch lacks operators there that we need."""
    if requested == "auto":
        return "cuda" if num_cuda_devices else "cpu"
    return "cuda" if requested == "gpu" else requested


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


def _is_slurm_job() -> bool:
    """Return whether Lightning would take its ranks from SLURM. Within a job, torchrun's come first."""
    return not TorchElasticEnvironment.detect() and SLURMEnvironment.detect()


def _slurm_starts_processes(hardware: Hardware) -> bool:
    """Return whether the run's processes are the tasks of a SLURM job. Tasks that cannot be matched are refused."""
    if not _is_slurm_job():
        return False
    num_tasks = int(os.environ["SLURM_NTASKS"])
    if hardware.num_processes == 1:
        return num_tasks == 1  # Of several tasks, each is then a run of its own.
    if num_tasks == 1 and hardware.nodes == 1:
        return False

    tasks_per_node = os.environ.get("SLURM_NTASKS_PER_NODE", "unset")
    if num_tasks != hardware.num_processes or tasks_per_node != str(hardware.num_devices):
        raise InputError(
            f"hardware.nodes x hardware.devices is {hardware.nodes} x {hardware.num_devices}, but SLURM's number of "
            f"tasks is {num_tasks}, and that for each node is {tasks_per_node}; start the command with "
            f"`srun --nodes={hardware.nodes} --ntasks-per-node={hardware.num_devices}`"
        )
    return True
