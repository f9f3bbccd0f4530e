"""Running a regressor over every crop of a dataset, on one process or shared among those of a distributed group."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor, distributed
from torch.utils.data import DataLoader, Dataset

from cloaf.datasets.crops import crop
from cloaf.datasets.dataset import ImageDataset, cause_of
from cloaf.errors import InputError
from cloaf.hps.regressor import Prediction
from cloaf.progress import progress_bar

OUTPUT_WIDTHS = [72, 10, 3]
"""A row of outputs is an axis-angle pose, its betas and its weak-perspective camera, which make SPIN's 85 numbers."""


class Process(NamedTuple):
    """This process's place among those that share the batches."""

    rank: int = 0
    world_size: int = 1

    @staticmethod
    def of_group() -> "Process":
        """Return the place in the distributed group, or that of a lone process if there is no group."""
        if distributed.is_available() and distributed.is_initialized():
            return Process(distributed.get_rank(), distributed.get_world_size())
        return Process()


class Crops(Dataset):
    """Each row's number, its crop, and why its image cannot be read. The last is empty unless the crop is black."""

    def __init__(self, dataset: ImageDataset, size: int) -> None:
        self.dataset = dataset
        self.size = size

    def __len__(self) -> int:
        return len(self.dataset)

    def __getitem__(self, row: int) -> tuple[int, Tensor, str]:
        try:
            image = self.dataset.image(row)
        except InputError as error:  # Raised in a loader's worker, it would end the whole evaluation.
            return row, torch.zeros(3, self.size, self.size, dtype=torch.uint8), cause_of(error)
        return row, crop(image, self.dataset.records.box[row], self.size), ""


def predict_crops(
    predict: Callable[[Tensor], Prediction],
    crops: Crops,
    device: torch.device,
    batch_size: int,
    workers: int,
    process: Process,
) -> tuple[Float[Tensor, "N 85"], dict[bytes, str]]:
    """Return the outputs for all rows on the CPU, and what is wrong with each unreadable image, by its name."""
    batches = [rows.tolist() for rows in torch.arange(len(crops)).split(batch_size)]
    batches = batches[process.rank :: process.world_size]
    loader = DataLoader(crops, batch_sampler=batches, num_workers=workers)

    outputs = torch.zeros(len(crops), sum(OUTPUT_WIDTHS))
    unreadable = {}
    with progress_bar(len(batches), "predict", "batch", quiet=process.rank > 0) as bar:
        for rows, images, causes in loader:
            prediction = predict(images.to(device))
            # Joined first, so that a batch costs one transfer from the device.
            outputs[rows] = torch.cat([prediction.poses, prediction.betas, prediction.camera], dim=1).float().cpu()
            for row, cause in zip(rows.tolist(), causes, strict=True):
                if cause:
                    unreadable[crops.dataset.records.image[row]] = cause
            bar.update()

    if process.world_size > 1:
        return _gather(outputs.to(device), unreadable)
    return outputs, unreadable


def _gather(outputs: Tensor, unreadable: dict[bytes, str]) -> tuple[Tensor, dict[bytes, str]]:
    """Return the outputs, on the CPU, and the unreadable images of all processes."""
    distributed.all_reduce(outputs)  # Each row is zero on all processes but one, so their sum gathers the rows.
    by_process: list[Any] = [None] * distributed.get_world_size()
    distributed.all_gather_object(by_process, unreadable)
    return outputs.cpu(), {image: cause for causes in by_process for image, cause in causes.items()}
