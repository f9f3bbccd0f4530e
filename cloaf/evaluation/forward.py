"""Running a regressor over every crop of a dataset, on one process or shared among those of a distributed group."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.utils.data import Dataset

from cloaf.body.model import Body
from cloaf.body.poses import PoseRows
from cloaf.datasets.crops import crop
from cloaf.datasets.dataset import ImageDataset, cause_of
from cloaf.datasets.intrinsics import known_or_guessed, size_of
from cloaf.datasets.loading import Loader
from cloaf.errors import InputError
from cloaf.evaluation.sharing import Process
from cloaf.hps.camera import CropContext
from cloaf.hps.regressor import Prediction, Regressor, intrinsics_of, pinhole_of, poses_for, regress
from cloaf.progress import progress_bar


@dataclass(kw_only=True, eq=False)
class Regressed(PoseRows[Tensor]):
    """A regressor's bodies for rows of a dataset, on the CPU."""

    trans: Float[Tensor, "N 3"]
    intrinsics: Float[Tensor, "N 3 3"]
    """The camera that each body is in, in the pixels of its whole image."""
    cameras: Float[Tensor, "N 3"]
    """The weak-perspective cameras that the network gave."""
    rows: Int[Tensor, " N"]


class Crops(Dataset):
    """Each row's number, its crop, that crop's context, and why its image cannot be read if it cannot."""

    def __init__(self, dataset: ImageDataset, size: int) -> None:
        self.dataset = dataset
        self.size = size

    def __len__(self) -> int:
        return len(self.dataset)

    def __getitem__(self, row: int) -> tuple[int, Tensor, CropContext, str]:
        cause = ""
        try:
            image = self.dataset.image(row)
        except InputError as error:  # Raised in a loader's worker, it would end the whole evaluation.
            cause = cause_of(error)
            image = np.zeros((self.size, self.size, 3), np.uint8)

        records = self.dataset.records
        image_size = size_of(image.shape)
        columns = (records.box[row], image_size, known_or_guessed(records.intrinsics[row], image_size))
        context = CropContext(*(torch.tensor(column).float() for column in columns))
        return row, crop(image, records.box[row], self.size), context, cause


def predict_crops(
    network: Regressor,
    body: Body,
    crops: Crops,
    *,
    device: torch.device,
    batch_size: int,
    workers: int,
    process: Process,
    predict: Callable[..., Prediction] | None = None,
) -> tuple[Regressed, dict[bytes, str]]:
    """Return the bodies of all rows in their order, and what is wrong with each unreadable image, by its name."""
    batches = [rows.tolist() for rows in torch.arange(len(crops)).split(batch_size)]
    batches = batches[process.rank :: process.world_size]
    loader = Loader(crops, batch_sampler=batches, num_workers=workers)

    parts = []
    unreadable = []
    with progress_bar(len(batches), "predict", "batch", quiet=process.rank > 0) as bar:
        for rows, images, context, causes in loader:
            prediction = regress(network, images.to(device), context, predict)
            parts.append(_place_bodies(network, body, prediction, context, rows))
            for row, cause in zip(rows.tolist(), causes, strict=True):
                if cause:
                    unreadable.append((crops.dataset.records.image[row], cause))
            bar.update()

    regressed = Regressed.concatenate(process.gather(parts))
    row_order = regressed.rows.argsort().numpy()
    return regressed.take(row_order), dict(process.gather(unreadable))


def _place_bodies(
    network: Regressor, body: Body, prediction: Prediction, context: CropContext, rows: Tensor
) -> Regressed:
    """Return a batch's prediction on the CPU, with each body in the camera that the network means."""
    outputs = [poses_for(body, prediction), prediction.betas, prediction.camera]
    # Joined first, so that a batch costs one transfer from the device.
    joined = torch.cat(outputs, dim=1).float().cpu()
    poses, betas, cameras = joined.split([output.shape[1] for output in outputs], dim=1)
    trans = pinhole_of(network, context).translation(cameras)
    intrinsics = intrinsics_of(network, context)
    # The loader's tensors lie in shared memory, of which each holds a file open until it is freed.
    return Regressed(
        poses=poses, betas=betas, trans=trans, intrinsics=intrinsics.clone(), cameras=cameras, rows=rows.clone()
    )
