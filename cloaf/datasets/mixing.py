"""An endless, numbered stream of augmented samples from several datasets."""

import logging
import zlib
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from torch.utils.data import Dataset

from cloaf.body.model import Body
from cloaf.body.shapes import converted_betas
from cloaf.datasets.crops import Augmentation, Sample, View, sample_of
from cloaf.datasets.records import GENDERS
from cloaf.datasets.sources import MOST_BAD_IMAGES, People, Source, open_source, refuse_many_bad
from cloaf.errors import InputError
from cloaf.io.bodies import chosen_path, hips_are_joints, load_body

log = logging.getLogger(__name__)
ROUND = 1000
"""In every so many samples, each dataset has exactly its share."""


def for_training(source: Source, body: Body, body_path: Path | None = None) -> People:
    """A dataset's trusted rows, with only the labels that its settings let training see, as they are on this body."""
    people = open_source(source, body)
    people = people.take(people.records.valid)
    records = people.records
    if source.labels == "all":
        people.require_labels_for(body)
        _to_neutral(people, body, chosen_path(body_path))
    else:
        records.has_pose[:], records.pose[:], records.betas[:] = False, 0, 0
    if source.labels == "none":
        records.keypoints2d[:], records.keypoints3d[:] = 0, 0
    if people.folder and records.keypoints2d[:, 11:13, 2].any() and hips_are_joints(body):
        log.warning(
            "%s: people label hips further out than the joints of %s lie, and these labels will pull on those joints; "
            "for SMPL, put J_regressor_extra.npy from SPIN's data download with the model",
            *(people.name, body.name),
        )
    return people


def _to_neutral(people: People, body: Body, folder: Path | None) -> None:
    """Convert the betas that were made for a male or female model. Those that cannot be keep their gender."""
    records = people.records
    for number in np.unique(records.gender[records.has_pose & (records.gender > 0)]):
        gender, rows = GENDERS[number], records.gender == number
        try:
            own = load_body(folder, gender=gender, family="smpl") if folder and folder.is_dir() else None
        except InputError:
            own = None
        if own is None or own.mesh_id != body.mesh_id:
            log.warning(
                "%s: %d shapes are for the %s model, and are left out of the loss; to convert them, "
                "pass the folder that holds all three SMPL models as `body`",
                *(people.name, rows.sum(), gender),
            )
        else:
            records.betas[rows], records.gender[rows] = converted_betas(records.betas[rows], own, body), 0


def numbered_view(augment: Augmentation, image: bytes, number: int) -> View:
    """One of an image's fixed views. It follows from the name alone, so every run and label file has the same."""
    view = View.random(augment, np.random.default_rng([zlib.crc32(image), number]))
    return view._replace(flip=bool(number % 2)) if augment.flip == 0.5 else view


class Mixture(Dataset):
    """Sample i depends only on i and the seed. Each dataset is gone through in full before any row repeats."""

    def __init__(
        self,
        parts: list[People],
        weights: list[float],
        size: int,
        augment: Augmentation,
        seed: int,
        crops: list[int | None] | None = None,
    ) -> None:
        """`crops` limits, for each dataset, how many different crops a person has."""
        self.datasets, self.size, self.augment, self.seed = parts, size, augment, seed
        self.crops = crops or [None] * len(parts)
        self.counts = np.maximum(1, np.rint(ROUND * np.array(weights) / sum(weights))).astype(int)
        slots = sorted(((k + 0.5) / n, part, k) for part, n in enumerate(self.counts) for k in range(n))
        self.slots = [(part, k) for _, part, k in slots]
        self._orders: dict[int, tuple[int, NDArray]] = {}
        self._bad: list[set[bytes]] = [set() for _ in parts]

    parts = property(lambda self: self.datasets)  # OLD

    def _row(self, part: int, draw: int) -> int:
        epoch, at = divmod(draw, len(self.datasets[part]))
        if self._orders.get(part, (None,))[0] != epoch:
            self._orders[part] = (
                epoch,
                np.random.default_rng([self.seed, part, epoch]).permutation(len(self.datasets[part])),
            )
        return int(self._orders[part][1][at])

    def _view(self, part: int, row: int, rng: np.random.Generator) -> View:
        if (count := self.crops[part]) is None:
            return View.random(self.augment, rng)
        return numbered_view(self.augment, self.datasets[part].records.image[row], int(rng.integers(count)))

    def __getitem__(self, number: int) -> Sample:
        rounds, slot = divmod(number, len(self.slots))
        part, k = self.slots[slot]
        people, rng = self.datasets[part], np.random.default_rng([self.seed, number])
        row = self._row(part, rounds * int(self.counts[part]) + k)
        while True:
            try:
                return sample_of(people.records, row, people.image(row), self.size, self._view(part, row, rng))
            except InputError as error:
                self._note_bad(part, row, error)
                row = int(rng.integers(len(people)))

    def _note_bad(self, part: int, row: int, error: InputError) -> None:
        people, bad = self.datasets[part], self._bad[part]
        if people.records.image[row] not in bad:
            bad.add(people.records.image[row])
            total = len(np.unique(people.records.image))
            if len(bad) > MOST_BAD_IMAGES * total:
                refuse_many_bad(people.name, len(bad), total, str(error).partition(";")[0])
            log.warning("skipped bad image %d of this dataset: %s", len(bad), error)
