"""The Lightning module behind every recipe."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningModule
from torch import Tensor, nn
from torch.utils.data import DataLoader

from cloaf.datasets.dataset import ImageDataset
from cloaf.datasets.kinds.base import UsageSettings
from cloaf.datasets.loading import Loader
from cloaf.errors import InputError
from cloaf.stopping import StopRequest
from cloaf.training.folder import CONFIGS_VERSION, configs_version_of
from cloaf.training.settings import Recipe

MAX_WEIGHT_GROWTH = 1000
"""Adam moves a weight by about the learning rate in a step, so no sound run makes its largest weight this many times
what it was at the start, or this large if it began below 1."""


class Divergence(InputError):
    """A run's weights, loss or gradient have blown up. `fit` adds to the message which checkpoint is left."""


class Task(LightningModule):
    """Minimises the sum of `losses` over an endless, numbered stream of samples. There are no epochs.

    Sample i depends only on i and the seed, and each batch reseeds torch, so a resumed run continues exactly.
    """

    may_have_idle_parameters = False
    """Whether some trainable parameters may get no gradient. DDP must then look for them in every step."""
    fuses_optimizer = True
    """Whether AdamW updates all parameters at once, which is faster and holds one more copy of them."""

    def __init__(self, recipe: Recipe, network: nn.Module, samples: Any, header: dict[str, Any]) -> None:
        """`samples[i]` must work for any i, and `header` is saved with the network's weights."""
        super().__init__()
        self.recipe = recipe
        self.network = network
        self.samples = samples
        self.header = header
        self.latest_losses: dict[str, float] = {}
        """The last batch's `loss`, and each term as `loss/NAME`, as means over the processes."""
        self.stop_request = StopRequest()
        self._any_process_must_stop = False
        self._weight_limit = MAX_WEIGHT_GROWTH * max(1.0, float(_largest_weight(network)))
        self._batch_number = 0
        self._unread_names: list[str] = []
        self._unread_terms: list[Tensor] = []
        self._configs_version = CONFIGS_VERSION

    # A recipe overrides these.

    def losses(self, batch: Any) -> dict[str, Tensor]:
        """Return a batch's weighted terms by name, each as a scalar."""
        raise NotImplementedError

    def validation_metrics(self) -> dict[str, float]:
        """Return metrics on held-out data, if the recipe has any. Every process calls this."""
        return {}

    def optimised_parameters(self) -> Iterator[nn.Parameter]:
        """Return the parameters for the optimiser, which leaves out the frozen ones."""
        return self.network.parameters()

    def save_extras(self) -> None:
        """Write what a finished run has besides the weights."""

    def trial_outputs(self, batch: Any) -> Iterable[Tensor]:
        """Return what the network makes of a batch. Weights are saved only if all of it is finite.

        It is called in evaluation mode. A network that has running statistics must override it, and stay in that mode.
        """
        self.train()  # Some losses need derivatives that their network works out only in training.
        return self.losses(batch).values()

    def training_images(self) -> Iterable[tuple[UsageSettings, ImageDataset]]:
        """Return each dataset of images that the network is trained on, after its settings."""
        return []

    # The run calls these between steps, in every process.

    def must_stop(self) -> bool:
        """Return whether the run has been told to stop. Several processes agree on it in each step."""
        if self.trainer.world_size > 1:
            return self._any_process_must_stop
        return self.stop_request.interrupt is not None

    def check_weights(self, batch: Any) -> None:
        """Raise a `Divergence` if the weights have blown up, or give no finite result for a batch."""
        self.eval()
        with torch.random.fork_rng(devices=[]):  # The trial must not change what validation draws.
            outputs = [output.detach() for output in self.trial_outputs(batch)]
        self.train()

        checks = {
            "the weights are not finite": _all_finite(self.network.state_dict().values()),
            f"a weight has grown beyond {self._weight_limit:.0f}": _largest_weight(self.network) <= self._weight_limit,
            "the weights give results that are not finite": _all_finite(outputs),
        }
        # The processes have different batches, and must come to one verdict.
        passed = torch.stack([check.to(self.device) for check in checks.values()]).float()
        failing_shares = self.trainer.strategy.reduce(1 - passed).tolist()
        for cause, share in zip(checks, failing_shares, strict=True):
            if share > 0:
                raise Divergence(f"step {self.global_step}: {cause}")

    # Lightning calls these.

    def configure_optimizers(self) -> Any:
        """Return AdamW, with a learning rate that changes after every step."""
        schedule = self.recipe.trainer
        parameters = [parameter for parameter in self.optimised_parameters() if parameter.requires_grad]
        optimizer = torch.optim.AdamW(
            parameters, lr=schedule.learning_rate, weight_decay=schedule.weight_decay, foreach=self.fuses_optimizer
        )
        # LambdaLR would store the attributes of a bound method in checkpoints. Of a plain function it stores nothing.
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: schedule.learning_rate_factor(step))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}

    def train_dataloader(self) -> DataLoader:
        """Return a loader for the batches that this process has left."""
        return Loader(
            self.samples,
            batch_sampler=_RemainingBatches(self),
            num_workers=self.recipe.hardware.workers,
            pin_memory=self.device.type == "cuda",
        )

    def on_train_start(self) -> None:
        """Catch up with the step that Lightning may have restored."""
        schedule = self.recipe.trainer
        self._batch_number = self.global_step * schedule.accumulate
        # The checkpoint has restored its own learning rate, but a resumed run may have another rate or more steps.
        scheduler: Any = self.lr_schedulers()
        scheduler.base_lrs = [schedule.learning_rate]
        learning_rate = schedule.learning_rate * schedule.learning_rate_factor(self.global_step)
        self.trainer.optimizers[0].param_groups[0]["lr"] = learning_rate

    def training_step(self, batch: Any, index: int) -> Tensor:
        """Return a batch's loss."""
        rng = np.random.default_rng([self.recipe.seed, self._batch_number, self.global_rank])
        torch.manual_seed(int(rng.integers(2**62)))
        self._batch_number += 1

        terms = self.losses(batch)
        values = torch.stack([term.float() for term in terms.values()])
        # Reading the values here would keep the backward pass waiting for the device.
        self._unread_names.extend(terms)
        self._unread_terms.append(values.detach())
        return values.sum()

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """Keep the step's losses for the logs, and stop the run if any of them or the gradient is not finite."""
        terms, gradient_norm, self._any_process_must_stop = self._read_from_device()
        self.latest_losses = {}
        for name, value in terms:
            if not math.isfinite(value):
                raise Divergence(f"step {self.global_step + 1}: the loss term `{name}` is {value}")
            self.latest_losses[f"loss/{name}"] = value
        self.latest_losses["loss"] = sum(self.latest_losses.values())
        # In float16 the scaler skips a step that overflows.
        if not math.isfinite(gradient_norm) and self.recipe.hardware.precision != "16-mixed":
            raise Divergence(f"step {self.global_step + 1}: the gradient is not finite")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["cloaf_recipe"] = self.recipe.model_dump(mode="json")
        checkpoint["cloaf_configs_version"] = self._configs_version

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._configs_version = configs_version_of(checkpoint)

    def _read_from_device(self) -> tuple[list[tuple[str, float]], float, bool]:
        """Return the named terms of each batch of this step, the gradient's norm, and whether any process must stop.

        The numbers are means over the processes.
        """
        terms = torch.cat(self._unread_terms)
        gradients = [parameter.grad for parameter in self.optimised_parameters() if parameter.grad is not None]
        norm = nn.utils.get_total_norm(gradients).to(terms)
        stop = terms.new_full((1,), float(self.stop_request.interrupt is not None))
        # As one tensor they take one reduction and one transfer.
        means = self.trainer.strategy.reduce(torch.cat([terms, norm[None], stop]))
        *values, gradient_norm, stop_share = means.tolist()
        named_values = list(zip(self._unread_names, values, strict=True))
        self._unread_names.clear()
        self._unread_terms.clear()
        return named_values, gradient_norm, stop_share > 0


def _all_finite(tensors: Iterable[Tensor]) -> Tensor:
    """Return whether all the values of some tensors are finite, as a scalar on their device."""
    return torch.stack([tensor.isfinite().all() for tensor in tensors]).all()


def _largest_weight(network: nn.Module) -> Tensor:
    """Return the largest magnitude among a network's parameters, as a scalar on its device."""
    return nn.utils.get_total_norm([weight.detach() for weight in network.parameters() if weight.numel()], math.inf)


class _RemainingBatches:
    """The sample numbers of each batch that a task's process has left.

    They are worked out only once iteration begins, by when Lightning has restored the step.
    """

    def __init__(self, task: Task) -> None:
        self.task = task

    def __iter__(self) -> Iterator[list[int]]:
        schedule = self.task.recipe.trainer
        num_processes = self.task.trainer.world_size
        first_batch = self.task.global_step * schedule.accumulate
        for batch in range(first_batch, schedule.steps * schedule.accumulate):
            # The processes take turns along the stream.
            first_sample = (batch * num_processes + self.task.global_rank) * schedule.batch_size
            yield list(range(first_sample, first_sample + schedule.batch_size))
