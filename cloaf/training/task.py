"""The Lightning module behind every recipe."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningModule
from torch import Tensor, nn
from torch.utils.data import DataLoader

from cloaf.errors import InputError
from cloaf.training.resuming import CONFIGS_VERSION, configs_version_of
from cloaf.training.settings import Recipe


class Task(LightningModule):
    """Minimises the sum of `losses` over an endless, numbered stream of samples.

    Sample i depends only on i and the seed, and each batch reseeds torch, so a resumed run continues exactly.
    """

    def __init__(self, recipe: Recipe, network: nn.Module, samples: Any, header: dict[str, Any]) -> None:
        super().__init__()
        self.recipe = recipe
        self.network = network
        self.samples = samples
        self.header = header
        self.figures: dict[str, float] = {}
        """The last batch's `loss`, and each term as `loss/NAME`, as means over the processes."""
        self._batches = 0
        self._unread: list[tuple[list[str], Tensor]] = []
        self._configs_version = CONFIGS_VERSION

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

    def train_dataloader(self) -> DataLoader:
        workers, pinned = self.recipe.hardware.workers, self.device.type == "cuda"
        return DataLoader(self.samples, batch_sampler=_Lazy(self), num_workers=workers, pin_memory=pinned)

    def on_train_start(self) -> None:
        self._batches = self.global_step * self.recipe.trainer.accumulate

    def training_step(self, batch: Any, index: int) -> Tensor:
        rng = np.random.default_rng([self.recipe.seed, self._batches, self.global_rank])
        torch.manual_seed(int(rng.integers(2**62)))
        self._batches += 1
        terms = self.losses(batch)
        values = torch.stack([term.float() for term in terms.values()])
        # Reading the values here would keep the backward pass waiting for the device.
        self._unread.append((list(terms), values.detach()))
        return values.sum()

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """Read the step's terms and its gradient's norm in one transfer, and stop the run if any is not finite."""
        names = [name for batch_names, _ in self._unread for name in batch_names]
        terms = torch.cat([values for _, values in self._unread])
        self._unread = []
        gradients = [parameter.grad for parameter in self.trained() if parameter.grad is not None]
        norm = nn.utils.get_total_norm(gradients).to(terms)
        *values, gradient_norm = self.trainer.strategy.reduce(torch.cat([terms, norm[None]])).tolist()

        self.figures = {}
        for name, value in zip(names, values, strict=True):
            if not math.isfinite(value):
                self.diverged(f"the loss term `{name}` is {value}")
            self.figures[f"loss/{name}"] = value
        self.figures["loss"] = sum(self.figures.values())
        # In float16 the scaler skips a step that overflows.
        if not math.isfinite(gradient_norm) and self.recipe.hardware.precision != "16-mixed":
            self.diverged("the gradient is not finite")

    def diverged(self, cause: str) -> None:
        last = self.recipe.last_checkpoint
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
        checkpoint["cloaf_configs_version"] = self._configs_version

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._configs_version = configs_version_of(checkpoint)


class _Lazy:
    """Numbers batches only once iteration begins, by when Lightning has restored the step."""

    def __init__(self, task: Task) -> None:
        self.task = task

    def __iter__(self) -> Iterator[list[int]]:
        plan, world = self.task.recipe.trainer, self.task.trainer.world_size
        for batch in range(self.task.global_step * plan.accumulate, plan.steps * plan.accumulate):
            first = (batch * world + self.task.global_rank) * plan.batch_size
            yield list(range(first, first + plan.batch_size))
