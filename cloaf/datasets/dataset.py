"""An opened dataset, and the rule for how many of its images may be bad."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cloaf.body.model import Body
from cloaf.body.poses import Selection
from cloaf.body.skeleton import SMPL_JOINTS, SMPLX_JOINTS
from cloaf.datasets.boxes import BOX_MARGIN
from cloaf.datasets.cache import cached_image
from cloaf.datasets.crops import crop
from cloaf.datasets.records import SMPL_LABELS, SMPLX_LABELS, Records, text_of
from cloaf.errors import InputError
from cloaf.io.images import read_image

log = logging.getLogger(__name__)

MAX_BAD_IMAGE_SHARE = 0.01
"""A few bad images are an accident. More than this share means a wrong folder or a broken download."""
THUMBNAIL_PIXELS = 256
LICENSED_MODELS = {SMPL_LABELS: ("SMPL", SMPL_JOINTS), SMPLX_LABELS: ("SMPL-X", SMPLX_JOINTS)}
"""The name and the number of joints of each licensed model that labels may be for."""


@dataclass
class ImageDataset:
    """A table with a row for each person in each image, and the way to each row's image.

    The images are either files below `folder`, or renders inside the cache files `shards`.
    """

    name: str
    """What messages and reports call it."""
    records: Records
    folder: Path | None = None
    shards: tuple[Path, ...] = ()
    shard_rows: NDArray | None = None
    """(N, 2) for each render, the number of its shard and its row in that shard."""

    def __len__(self) -> int:
        return len(self.records)

    def image(self, row: int) -> NDArray[np.uint8]:
        """Return the whole RGB image (H, W, 3) of a row. One that cannot be decoded is an `InputError`."""
        if self.shard_rows is None:
            image = read_image(Path(self.folder or "") / text_of(self.records.image[row]))
            return np.ascontiguousarray(np.rot90(image, -self.records.quarter_turns[row]))
        shard, row_in_shard = self.shard_rows[row]
        return read_image(cached_image(self.shards[shard], row_in_shard))

    def thumbnail(self, row: int) -> NDArray[np.uint8]:
        """Return a row's crop as an RGB image (S, S, 3), for a report."""
        pixels = crop(self.image(row), self.records.box[row], THUMBNAIL_PIXELS)
        return pixels.permute(1, 2, 0).numpy()

    def take(self, rows: Selection) -> "ImageDataset":
        """Return a dataset of the chosen rows."""
        shard_rows = None if self.shard_rows is None else self.shard_rows[rows]
        return replace(self, records=self.records.take(rows), shard_rows=shard_rows)

    def without(self, unwanted: NDArray, reason: str) -> "ImageDataset":
        """Return the dataset without the rows of a mask, which are counted as skipped for the reason."""
        return replace(self.take(~unwanted), records=self.records.without(unwanted, reason))

    def without_corrupt(self, causes: Mapping[bytes, str]) -> "ImageDataset":
        """Return the dataset without the images that could not be decoded, unless they are too many.

        Args:
            causes: what is wrong with each such image, by its name in `records.image`.
        """
        example = next(iter(causes.values()), "")
        check_bad_images(self.name, len(causes), len(set(self.records.image)), example)
        is_corrupt = self.records.shows_any(causes)
        return self.without(is_corrupt, "image is corrupt")

    def with_widened_boxes(self, visible_width: float, margin: float = BOX_MARGIN) -> "ImageDataset":
        """Return the dataset with the boxes of a network that sees only this share of its crop's width."""
        return replace(self, records=self.records.with_widened_boxes(visible_width, margin))

    def require_labels_for(self, body: Body) -> None:
        """Refuse poses and shapes that were made for another body, since they mean nothing on this one."""
        labelled_for = self.records.labelled_for
        if labelled_for in LICENSED_MODELS:
            family, num_joints = LICENSED_MODELS[labelled_for]
            if body.is_open or body.num_joints != num_joints:
                raise InputError(
                    f"{self.name}: its poses and shapes are {family}'s, and mean nothing on {body.name}; "
                    f"pass your {family} files with `--body`, or train on it with `labels: keypoints`"
                )
        elif labelled_for not in ("", body.mesh_id):
            raise InputError(
                f"{self.name}: its poses and shapes were made for another body than {body.name}; use that one"
            )


def check_bad_images(dataset_name: str, bad: int, total: int, example: str) -> None:
    """Warn that `bad` of `total` images are missing or corrupt, or refuse the dataset if they are too many."""
    if bad > MAX_BAD_IMAGE_SHARE * total:
        raise InputError(
            f"{dataset_name}: {bad} of {total} images are missing or corrupt, which is over "
            f"{MAX_BAD_IMAGE_SHARE:.0%} (such as {example}); check the image folder, or download it again"
        )
    if bad:
        message = "%s: skipped %d of %d images that are missing or corrupt, such as %s"
        log.warning(message, dataset_name, bad, total, example)


def cause_of(error: InputError) -> str:
    """Return an error's file and cause without its remedy, to be quoted in another message."""
    return str(error).partition(";")[0]
