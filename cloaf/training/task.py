"""The Lightning module behind every recipe."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningModule
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

from cloaf.errors import InputError
from cloaf.training.settings import Recipe


class Task(LightningModule):
    """Minimises the sum of `losses` over an endless, numbered stream of samples.

    Sample i depends only on i and the seed, and each batch reseeds torch, so a resumed run continues exactly.
    """

    def __init__(self, recipe: Recipe, network: nn.Module, samples: Dataset, header: dict[str, Any]) -> None:
        super().__init__()
        self.recipe, self.network, self.samples, self.header = recipe, network, samples, header
        self._batches = 0

    def losses(self, batch: Any) -> dict[str, Tensor]:
        """The weighted terms, by name."""
        raise NotImplementedError

    def validation(self) -> dict[str, float]:
        """Figures on held-out data, if the recipe has any. Called on every process."""
        return {}

    def trained(self) -> Iterator[nn.Parameter]:
        return self.network.parameters()

    def save_extras(self) -> None:
        """Write what a finished run has besides the weights."""

    def _numbers(self) -> Iterator[list[int]]:
        plan, world = self.recipe.trainer, self.trainer.world_size
        for batch in range(self.global_step * plan.accumulate, plan.steps * plan.accumulate):
            first = (batch * world + self.global_rank) * plan.batch_size
            yield list(range(first, first + plan.batch_size))

    def train_dataloader(self) -> DataLoader:
        workers, pinned = self.recipe.hardware.workers, self.device.type == "cuda"
        return DataLoader(self.samples, batch_sampler=_Lazy(self), num_workers=workers, pin_memory=pinned)

    def on_train_start(self) -> None:
        self._batches = self.global_step * self.recipe.trainer.accumulate

    def training_step(self, batch: Any, index: int) -> Tensor:
        torch.manual_seed(
            int(np.random.default_rng([self.recipe.seed, self._batches, self.global_rank]).integers(2**62))
        )
        self._batches += 1
        terms = self.losses(batch)
        stacked = torch.stack([term.float() for term in terms.values()])
        for name, value in zip(terms, self.trainer.strategy.reduce(stacked.detach().clone()).tolist(), strict=True):
            if not math.isfinite(value):
                self.diverged(f"the loss term `{name}` is {value}")
            self.log(f"loss/{name}", value)
        self.log("loss", stacked.detach().sum(), prog_bar=True)
        return stacked.sum()

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if self.recipe.hardware.precision != "16-mixed":  # there the scaler skips a step that overflows
            gradients = [p.grad for p in self.trained() if p.grad is not None]
            if not nn.utils.get_total_norm(gradients).isfinite():
                self.diverged("the gradient is not finite")

    def diverged(self, cause: str) -> None:
        last = self.recipe.output / "last.ckpt"
        kept = f"the last good checkpoint is {last}" if last.exists() else "no checkpoint had been written yet"
        raise InputError(
            f"step {self.global_step + 1}: {cause}; {kept}. Lower trainer.learning_rate, or check the labels"
        )

    def configure_optimizers(self) -> Any:
        plan = self.recipe.trainer
        trained = [parameter for parameter in self.trained() if parameter.requires_grad]
        optimizer = torch.optim.AdamW(trained, plan.learning_rate, weight_decay=plan.weight_decay, foreach=True)

        def share(step: int) -> float:
            falling = (1 + math.cos(math.pi * min(step / plan.steps, 1))) / 2 if plan.decay == "cosine" else 1.0
            return falling * min(1.0, (step + 1) / (plan.warmup_steps + 1))

        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, share)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["cloaf"] = self.header
        checkpoint["cloaf_recipe"] = self.recipe.model_dump(mode="json")


class _Lazy:
    """Numbers batches only once iteration begins, by when Lightning has restored the step."""

    def __init__(self, task: Task) -> None:
        self.task = task

    def __iter__(self) -> Iterator[list[int]]:
        return self.task._numbers()
