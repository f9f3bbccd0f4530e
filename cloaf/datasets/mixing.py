"""An endless, numbered stream of augmented samples from several datasets."""

import logging

import numpy as np
from numpy.typing import NDArray
from torch.utils.data import Dataset

from cloaf.body.model import Body
from cloaf.datasets.crops import Augmentation, Sample, View, sample_of
from cloaf.datasets.sources import MOST_BAD_IMAGES, People, Source, open_source, refuse_many_bad
from cloaf.errors import InputError

log = logging.getLogger(__name__)
ROUND = 1000
"""In every so many samples, each dataset has exactly its share."""


def for_training(source: Source, body: Body) -> People:
    """A dataset's trusted rows, with only the labels that its settings let training see."""
    people = open_source(source, body)
    people = people.take(people.records.valid)
    records = people.records
    if source.labels == "all":
        people.require_labels_for(body)
    else:
        records.has_pose[:], records.pose[:], records.betas[:] = False, 0, 0
    if source.labels == "none":
        records.keypoints2d[:], records.keypoints3d[:] = 0, 0
    return people


class Mixture(Dataset):
    """Sample i depends only on i and the seed. Each dataset is gone through in full before any row repeats."""

    def __init__(self, parts: list[People], weights: list[float], size: int, augment: Augmentation, seed: int) -> None:
        self.parts, self.size, self.augment, self.seed = parts, size, augment, seed
        self.counts = np.maximum(1, np.rint(ROUND * np.array(weights) / sum(weights))).astype(int)
        slots = sorted(((k + 0.5) / n, part, k) for part, n in enumerate(self.counts) for k in range(n))
        self.slots = [(part, k) for _, part, k in slots]
        self._orders: dict[int, tuple[int, NDArray]] = {}
        self._bad: list[set[bytes]] = [set() for _ in parts]

    def _row(self, part: int, draw: int) -> int:
        epoch, at = divmod(draw, len(self.parts[part]))
        if self._orders.get(part, (None,))[0] != epoch:
            self._orders[part] = (
                epoch,
                np.random.default_rng([self.seed, part, epoch]).permutation(len(self.parts[part])),
            )
        return int(self._orders[part][1][at])

    def __getitem__(self, number: int) -> Sample:
        rounds, slot = divmod(number, len(self.slots))
        part, k = self.slots[slot]
        people, rng = self.parts[part], np.random.default_rng([self.seed, number])
        row = self._row(part, rounds * int(self.counts[part]) + k)
        while True:
            try:
                return sample_of(people.records, row, people.image(row), self.size, View.random(self.augment, rng))
            except InputError as error:
                self._note_bad(part, row, error)
                row = int(rng.integers(len(people)))

    def _note_bad(self, part: int, row: int, error: InputError) -> None:
        people, bad = self.parts[part], self._bad[part]
        if people.records.image[row] not in bad:
            bad.add(people.records.image[row])
            total = len(np.unique(people.records.image))
            if len(bad) > MOST_BAD_IMAGES * total:
                refuse_many_bad(people.name, len(bad), total, str(error).partition(";")[0])
            log.warning("skipped bad image %d of this dataset: %s", len(bad), error)
