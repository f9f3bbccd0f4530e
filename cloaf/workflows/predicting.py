"""Running a recipe's regressors on its test sets, which `evaluate`, `compare` and the end of `train` share."""

import logging
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Self

import torch
from lightning_fabric import Fabric
from torch import distributed

from cloaf.body.model import Body
from cloaf.evaluation.poses import Estimates
from cloaf.evaluation.testset import TestSet
from cloaf.hps.checkpoints import build_model
from cloaf.hps.regressor import Regressor
from cloaf.training.devices import lightning_arguments, share_cores
from cloaf.training.recipes.regressor import RegressorRecipe
from cloaf.training.settings import Hardware


def load_regressor(recipe: RegressorRecipe, weights: str | Path, body: Body) -> Regressor:
    """Return a checkpoint's network on the CPU. The recipe names its class, if it is a user's own."""
    model_settings = recipe.model.model_copy(update={"checkpoint": Path(weights)})
    return build_model(model_settings, body).network


def is_first_process() -> bool:
    """Return whether this process is alone, or the first of a distributed group."""
    is_distributed = distributed.is_available() and distributed.is_initialized()
    return not is_distributed or distributed.get_rank() == 0


@dataclass(frozen=True)
class Predictor:
    """Where and in which precision regressors are run."""

    device: torch.device
    autocast: Callable[[], AbstractContextManager]
    workers: int
    """The number of data-loading processes."""
    shares_work: bool
    """Whether the processes of a distributed group divide the batches, and then the scoring."""

    @classmethod
    def on_all_devices(cls, hardware: Hardware) -> Self:
        """Start a process for each device, and return this one's predictor. All must then make the same calls."""
        logging.getLogger("lightning_fabric").setLevel(logging.ERROR)
        share_cores(hardware)
        fabric = Fabric(**lightning_arguments(hardware))
        fabric.launch()
        return cls(fabric.device, fabric.autocast, hardware.workers, shares_work=True)

    @classmethod
    def on_first_device(cls, hardware: Hardware) -> Self:
        """Return a predictor that works alone, even if this process belongs to a group."""
        device_type = lightning_arguments(hardware)["accelerator"]
        if isinstance(hardware.devices, list):
            device = torch.device(device_type, hardware.devices[0])
        else:
            device = torch.device(device_type)

        if hardware.precision == "32-true":
            autocast = partial(torch.autocast, device_type, enabled=False)
        elif hardware.precision == "16-mixed" and device_type != "cpu":
            autocast = partial(torch.autocast, device_type, torch.float16)
        else:  # On a CPU, Lightning also turns 16-mixed into bfloat16.
            autocast = partial(torch.autocast, device_type, torch.bfloat16)
        return cls(device, autocast, hardware.workers, shares_work=False)

    def predict(self, network: Regressor, test_set: TestSet, weights: str | Path) -> Estimates:
        """Return the estimates for a set of the network with these weights, unless they are in other axes than it.

        The network ends on the CPU, to leave room for the next.
        """
        network.to(self.device).eval()
        with self.autocast():
            estimates = test_set.predict(network, self.device, self.workers, shared=self.shares_work)
        network.cpu()
        test_set.check_regressor(estimates, weights)
        return estimates
