"""An endless, numbered stream of augmented samples from several datasets.

The stream goes in rounds of about a thousand samples. Each dataset has exactly its share of every round.
"""

import logging
import zlib

import numpy as np
import torch
from numpy.typing import NDArray
from torch.nn.functional import pad
from torch.utils.data import Dataset

from cloaf.body.skeleton import resize_poses
from cloaf.datasets.crops import Augmentation, Sample, View, make_sample
from cloaf.datasets.dataset import MAX_BAD_IMAGE_SHARE, ImageDataset, cause_of, check_bad_images
from cloaf.errors import InputError

log = logging.getLogger(__name__)

SAMPLES_PER_ROUND = 1000


class Mixture(Dataset):
    """Sample i depends only on i and the seed, so a resumed run goes on with the samples that it would have had.

    Each dataset is gone through in full before any of its rows repeats.
    """

    def __init__(
        self,
        datasets: list[ImageDataset],
        weights: list[float],
        size: int,
        augmentation: Augmentation,
        seed: int,
        crops: list[int | None] | None = None,
        full_frame: bool = False,
    ) -> None:
        """Mix the datasets in proportion to their weights.

        Args:
            size: the side of a crop, in pixels.
            crops: for each dataset, how many different crops a person has, or None for no limit.
            full_frame: whether the 3D labels are for the whole image's camera, as in `make_sample`.
        """
        self.datasets = datasets
        self.size = size
        self.augmentation = augmentation
        self.seed = seed
        self.crop_limits = crops or [None] * len(datasets)
        self.full_frame = full_frame
        # The samples of a batch must have one shape, so all get the widest of the labelled poses and shapes.
        tables = [dataset.records for dataset in datasets]
        labelled_tables = [records for records in tables if records.has_pose.any()] or tables
        self.pose_width = max(records.pose.shape[1] for records in labelled_tables)
        self.num_betas = max(records.betas.shape[1] for records in labelled_tables)
        self.has_extra_keypoints = any(records.extra_keypoints2d[..., 2].any() for records in tables)

        shares = SAMPLES_PER_ROUND * np.array(weights) / sum(weights)
        self.draws_per_round = np.maximum(1, np.rint(shares)).astype(int).tolist()
        self.schedule = _interleave(self.draws_per_round)
        self._permutations: dict[int, tuple[int, NDArray]] = {}
        """For each dataset, its latest epoch and that epoch's order of rows."""
        self._bad_images: list[set[bytes]] = [set() for _ in datasets]

    def __getitem__(self, number: int) -> Sample:
        round_number, position = divmod(number, len(self.schedule))
        dataset_index, draw_in_round = self.schedule[position]
        draw = round_number * self.draws_per_round[dataset_index] + draw_in_round
        dataset = self.datasets[dataset_index]
        row = self._row_of_draw(dataset_index, draw)

        rng = np.random.default_rng([self.seed, number])
        while True:  # A bad image is replaced by a random one, until too many of them have ended the run.
            try:
                image = dataset.image(row)
            except InputError as error:
                self._count_bad_image(dataset_index, row, error)
                row = int(rng.integers(len(dataset)))
            else:
                view = self._draw_view(dataset_index, row, rng)
                sample = make_sample(dataset.records, row, image, self.size, view, self.full_frame)
                return self._with_common_widths(sample)

    def _with_common_widths(self, sample: Sample) -> Sample:
        """Return a sample whose labels are as wide as all others'. Added joints and betas are zero."""
        pose = torch.from_numpy(resize_poses(sample.pose.numpy(), self.pose_width))
        betas = pad(sample.betas, (0, self.num_betas - len(sample.betas)))
        # With no rows here, the loss knows without reading from its device that it need not pose these points.
        extra_keypoints2d = sample.extra_keypoints2d if self.has_extra_keypoints else torch.zeros(0, 3)
        return sample._replace(pose=pose, betas=betas, extra_keypoints2d=extra_keypoints2d)

    def _row_of_draw(self, dataset_index: int, draw: int) -> int:
        """Return the row of the n-th sample that is drawn from one dataset. Each epoch is a new permutation."""
        num_rows = len(self.datasets[dataset_index])
        epoch, position = divmod(draw, num_rows)
        latest = self._permutations.get(dataset_index)
        if latest is None or latest[0] != epoch:
            rng = np.random.default_rng([self.seed, dataset_index, epoch])
            self._permutations[dataset_index] = (epoch, rng.permutation(num_rows))
        _, rows = self._permutations[dataset_index]
        return int(rows[position])

    def _draw_view(self, dataset_index: int, row: int, rng: np.random.Generator) -> View:
        """Return a new view, or one of the image's fixed views if its dataset limits the crops."""
        limit = self.crop_limits[dataset_index]
        if limit is None:
            return View.random(self.augmentation, rng)
        image_name = self.datasets[dataset_index].records.image[row]
        return fixed_view(self.augmentation, image_name, int(rng.integers(limit)))

    def _count_bad_image(self, dataset_index: int, row: int, error: InputError) -> None:
        """Warn of an image the first time that it fails, or refuse its dataset if too many have."""
        dataset = self.datasets[dataset_index]
        bad_images = self._bad_images[dataset_index]
        image_name = dataset.records.image[row]
        if image_name in bad_images:
            return
        bad_images.add(image_name)
        total = len(np.unique(dataset.records.image))
        if len(bad_images) > MAX_BAD_IMAGE_SHARE * total:
            check_bad_images(dataset.name, len(bad_images), total, cause_of(error))
        log.warning("skipped bad image %d of this dataset: %s", len(bad_images), error)


def fixed_view(augmentation: Augmentation, image_name: bytes, number: int) -> View:
    """Return the n-th view of an image. It follows from the name alone, so every run and label file has the same."""
    rng = np.random.default_rng([zlib.crc32(image_name), number])
    view = View.random(augmentation, rng)
    if augmentation.flip == 0.5:  # Among so few views, chance would often flip all of them or none.
        return view._replace(flip=bool(number % 2))
    return view


def _interleave(counts: list[int]) -> list[tuple[int, int]]:
    """Return one round as pairs of a dataset's index and the number of its draw.

    Each dataset's draws are spread evenly over the round, so that every batch has about the same mix.
    """
    timed_draws = []
    for dataset_index, count in enumerate(counts):
        timed_draws += [((draw + 0.5) / count, dataset_index, draw) for draw in range(count)]
    return [(dataset_index, draw) for _, dataset_index, draw in sorted(timed_draws)]
