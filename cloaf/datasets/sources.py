"""The kinds of dataset that a config can name, and opening one."""

import logging
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, PositiveFloat, PositiveInt

from cloaf.body.model import Body
from cloaf.datasets import coco, folder, spin, threedpw
from cloaf.datasets.cache import Built, cached, cached_image
from cloaf.datasets.crops import crop
from cloaf.datasets.records import SMPL_LABELS, Records, text_of
from cloaf.datasets.rendered import Rendering, rendered_shards
from cloaf.errors import InputError
from cloaf.io.cache import file_stamps
from cloaf.io.images import image_size, images_in, read_image
from cloaf.io.text import MAX_JSON_BYTES, existing_file
from cloaf.settings import Settings, UserPath

log = logging.getLogger(__name__)
MOST_BAD_IMAGES = 0.01
THUMBNAIL_PIXELS = 256
INDEX_VERSION = 3
"""Raised whenever a reader learns more from the same files, so that older indexes are built again."""


class _Use(Settings):
    weight: PositiveFloat = 1.0
    """Its share of the training mix, relative to the other datasets and whatever its size."""
    labels: Literal["all", "keypoints", "none"] = "all"
    """What training may see. With `none` it feeds only the collision losses."""
    every: PositiveInt = 1
    """Use only every n-th row."""
    crops: PositiveInt | None = None
    """Train on only this many augmented crops of each person, so that a frozen backbone's features can be cached."""


class Rendered(Rendering, _Use):
    pass


class ThreeDPW(_Use):
    kind: Literal["3dpw"]
    path: UserPath
    """The folder that holds `sequenceFiles` and `imageFiles`."""
    split: Literal["train", "validation", "test"] = "test"
    """In a config, by default the one that its role names."""


class Annotated2D(_Use):
    kind: Literal["coco", "coco-eft", "spin", "hmr2"]
    path: UserPath
    """The JSON or npz file."""
    images: UserPath
    """The folder that its image names start from."""
    optional: bool = False
    """If the file does not exist, warn and train without it."""


class Folder(_Use):
    kind: Literal["folder"]
    path: UserPath
    """Images, each with an OpenPose file `<name>_keypoints.json` or else filled by one person."""


Source = Annotated[Rendered | ThreeDPW | Annotated2D | Folder, Field(discriminator="kind")]


def sources_by_key(roles: Mapping[str, Source | Mapping[str, Source | None] | None]) -> dict[str, Source]:
    """Return the datasets of some roles by their keys: `role` for a single one, and `role.name` for named ones."""
    sources: dict[str, Source] = {}
    for role, given in roles.items():
        if isinstance(given, Mapping):
            sources |= {f"{role}.{name}": source for name, source in given.items() if source is not None}
        elif given is not None:
            sources[role] = given
    return sources


@dataclass
class People:
    """An opened dataset: its table, and the way to each row's image."""

    name: str
    records: Records
    folder: Path | None = None
    shards: tuple[Path, ...] = ()
    places: NDArray | None = None
    """(N, 2) for images kept in the cache: the shard, and the row in it."""

    def __len__(self) -> int:
        return len(self.records)

    def image(self, row: int) -> NDArray[np.uint8]:
        if self.places is None:
            return read_image(Path(self.folder or "") / text_of(self.records.image[row]))
        return read_image(cached_image(self.shards[self.places[row, 0]], self.places[row, 1]))

    def thumbnail(self, row: int) -> NDArray[np.uint8]:
        return crop(self.image(row), self.records.box[row], THUMBNAIL_PIXELS).permute(1, 2, 0).numpy()

    def take(self, rows: NDArray | slice) -> "People":
        places = None if self.places is None else self.places[rows]
        return People(self.name, self.records.take(rows), self.folder, self.shards, places)

    def without(self, unwanted: NDArray, reason: str) -> "People":
        return replace(self.take(~unwanted), records=self.records.without(unwanted, reason))

    def without_corrupt(self, faults: Mapping[int, str]) -> "People":
        """Leave out the rows whose image has a fault, unless those are too many."""
        images = self.records.image
        is_bad = np.isin(images, images[list(faults)])
        refuse_many_bad(self.name, len(set(images[is_bad])), len(set(images)), next(iter(faults.values()), ""))
        return self.without(is_bad, "image is corrupt")

    def with_widened_boxes(self, visible_width: float) -> "People":
        return replace(self, records=self.records.with_widened_boxes(visible_width))

    framed = with_widened_boxes  # OLD

    def require_labels_for(self, body: Body) -> None:
        """Pose and shape labels mean something only on the body that they were made for."""
        made_for = self.records.labelled_for
        if made_for == SMPL_LABELS and (body.is_open or body.num_joints != 24):
            raise InputError(
                f"{self.name}: its poses and shapes are SMPL's, and mean nothing on {body.name}; "
                "pass your SMPL files with `--body`, or train on it with `labels: keypoints`"
            )
        if made_for not in ("", SMPL_LABELS, body.mesh_id):
            raise InputError(
                f"{self.name}: its poses and shapes were made for another body than {body.name}; use that one"
            )


def refuse_many_bad(name: str, bad: int, total: int, example: str) -> None:
    """Warn of images that are missing or corrupt; over 1% of them is an error."""
    if bad > MOST_BAD_IMAGES * total:
        raise InputError(
            f"{name}: {bad} of {total} images are missing or corrupt, which is over {MOST_BAD_IMAGES:.0%} "
            f"(such as {example}); check the image folder, or download it again"
        )
    if bad:
        log.warning("%s: skipped %d of %d images that are missing or corrupt, such as %s", name, bad, total, example)


def _index(source: ThreeDPW | Annotated2D | Folder) -> tuple[Records, Path]:
    if isinstance(source, ThreeDPW):
        images, files = source.path / "imageFiles", threedpw.sequence_files(source.path, source.split)
    elif isinstance(source, Folder):
        images, files = source.path, [*images_in(source.path), *sorted(source.path.rglob("*_keypoints.json"))]
    else:
        images, files = source.images, [existing_file(source.path, MAX_JSON_BYTES)]
    if not images.is_dir():
        raise InputError(f"{images}: no such folder; give the folder that holds the dataset's images")

    def build() -> Built:
        if isinstance(source, ThreeDPW):
            return threedpw.read_3dpw(files), []
        readers: dict[str, Callable[[Path], Records]] = {
            "coco": coco.read_coco,
            "coco-eft": coco.read_eft,
            "spin": spin.read_npz,
            "hmr2": partial(spin.read_npz, in_pixels=True),
            "folder": folder.read_folder,
        }
        return readers[source.kind](source.path), []

    identity = [source.kind, source.path.resolve(), getattr(source, "split", None)]
    return cached(identity, [INDEX_VERSION, file_stamps(files)], build)[0], images


def _located(records: Records, images: Path, name: str) -> Records:
    """Drop rows whose image is absent. COCO names bare files, which may lie in the subfolder of their split."""
    names, rows = np.unique(records.image, return_inverse=True)
    found = [coco.locate(images, text_of(image)) for image in names]
    missing = np.array([place is None for place in found], bool)
    records.image = np.array([(place or "").encode(errors="surrogateescape") for place in found], "S")[rows]
    if missing.any():
        refuse_many_bad(name, int(missing.sum()), len(names), str(images / text_of(names[missing][0])))
    return records.without(missing[rows], "image is missing")


def _measure_images(records: Records, images: Path) -> None:
    """Fill in the size of each image that states a focal length but no size, which the principal point needs."""
    for row in np.flatnonzero((records.focal_length > 0) & ~records.image_size.any(axis=1)):
        with suppress(InputError):  # A corrupt image is counted when its pixels are read.
            records.image_size[row] = image_size(images / text_of(records.image[row]))


def is_present(source: Source) -> bool:
    """False, with a warning, for an optional dataset whose file does not exist."""
    if absent := isinstance(source, Annotated2D) and source.optional and not source.path.exists():
        log.warning("%s: no such file; it is optional, so it is left out", source.path)
    return not absent


def open_source(source: Rendered | ThreeDPW | Annotated2D | Folder, body: Body) -> People:
    """Index a dataset, or render it, unless the cache already holds it."""
    name = str(source.path or "sampled poses")
    if isinstance(source, Rendered):
        tables, paths = zip(*rendered_shards(body, source), strict=True)
        places = np.array([(shard, row) for shard, table in enumerate(tables) for row in range(len(table))])
        people = People(name, Records.join(list(tables)), None, paths, places)
        people.records.aspect[:] = np.divide(*(np.ptp(people.records.keypoints2d[..., :2], axis=1) + 1e-3).T)
    else:
        records, images = _index(source)
        people = People(name, _located(records.sound(), images, name), images)
        _measure_images(people.records, images)
    if not len(people):
        reasons = ", ".join(f"{count} {reason}" for reason, count in people.records.skipped.items()) or "it is empty"
        raise InputError(f"{name}: holds no usable person ({reasons}); check that `kind: {source.kind}` is right")
    return people.take(slice(None, None, source.every))
