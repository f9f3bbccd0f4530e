"""Running a config's regressors on its test sets: what `evaluate`, `compare` and the end of `train` share."""

import logging
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Literal

import torch
from lightning_fabric import Fabric
from torch import distributed

from cloaf.body.model import Body
from cloaf.errors import InputError
from cloaf.evaluation.scoring import Estimates, Repairing
from cloaf.evaluation.testset import TestSet
from cloaf.hps.checkpoints import build_model
from cloaf.hps.regressor import Regressor
from cloaf.training.devices import lightning_arguments, share_cores
from cloaf.training.recipes.catalogue import load_recipe
from cloaf.training.recipes.regressor import RegressorRecipe
from cloaf.training.run import latest_weights
from cloaf.training.settings import Hardware


def evaluation_recipe(
    config: str | Path,
    overrides: Sequence[str],
    body: Path | None,
    repair: Repairing | None,
    smooth: float | Literal["auto"],
    validation: bool = False,
) -> RegressorRecipe:
    """Return a regressor's recipe with the arguments of `evaluate` in it. It must name a set to evaluate on."""
    recipe = load_recipe(config, overrides)
    if not isinstance(recipe, RegressorRecipe) or not recipe.data.held_out(validation):
        raise InputError(f"{config}: names no `data.test` to evaluate a regressor on; add one")
    changes = {"repair": repair or recipe.eval.repair, "smooth": smooth or recipe.eval.smooth}
    return recipe.model_copy(update={"body": body or recipe.body, "eval": recipe.eval.model_copy(update=changes)})


def chosen_weights(recipe: RegressorRecipe, checkpoint: str | Path | None) -> str | Path:
    """Return the checkpoint if one is given, or else the run's latest weights, or else its starting ones."""
    weights = checkpoint or latest_weights(recipe) or recipe.model.checkpoint
    if weights is None:
        raise InputError(f"{recipe.output}: holds no weights; train this config first, or pass `--checkpoint FILE`")
    return weights


def network_of(recipe: RegressorRecipe, weights: str | Path, body: Body) -> Regressor:
    """Return a checkpoint's network on the CPU. The recipe names its class, if it is a user's own."""
    return build_model(recipe.model.model_copy(update={"checkpoint": Path(weights)}), body).network


def is_first_process() -> bool:
    """Return whether this process is alone, or the first of a distributed group."""
    return not (distributed.is_available() and distributed.is_initialized()) or distributed.get_rank() == 0


@dataclass(frozen=True)
class Predictor:
    """The device and precision in which networks are run, and whether processes share the batches."""

    device: torch.device
    autocast: Callable[[], AbstractContextManager]
    workers: int
    shared: bool

    @staticmethod
    def launched(hardware: Hardware) -> "Predictor":
        """Start a process for each device. All of them must then make the same calls."""
        logging.getLogger("lightning_fabric").setLevel(logging.ERROR)
        share_cores(hardware)
        fabric = Fabric(**lightning_arguments(hardware))
        fabric.launch()
        return Predictor(fabric.device, fabric.autocast, hardware.workers, shared=True)

    @staticmethod
    def alone(hardware: Hardware) -> "Predictor":
        """Use the first device from this process only, even if it belongs to a group."""
        kind = lightning_arguments(hardware)["accelerator"]
        device = torch.device(kind, hardware.devices[0]) if isinstance(hardware.devices, list) else torch.device(kind)
        is_mixed = hardware.precision != "32-true"
        dtype = torch.float16 if hardware.precision == "16-mixed" and kind != "cpu" else torch.bfloat16
        autocast = partial(torch.autocast, kind, dtype if is_mixed else None, is_mixed)
        return Predictor(device, autocast, hardware.workers, shared=False)

    def predict(self, network: Regressor, sets: dict[str, TestSet]) -> dict[str, Estimates]:
        """Return a network's estimates for each set. The network ends on the CPU, to leave room for the next."""
        network.to(self.device).eval()
        with self.autocast():
            estimates = {
                name: tests.predict(network, self.device, self.workers, shared=self.shared)
                for name, tests in sets.items()
            }
        network.cpu()
        return estimates
