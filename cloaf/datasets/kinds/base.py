"""What the kinds of dataset share: config keys, the methods by which one is indexed, and tools for readers."""

from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import PositiveFloat, PositiveInt, field_validator

from cloaf.datasets.people import LabelOptions
from cloaf.datasets.records import Records
from cloaf.datasets.skeletons import listed_names
from cloaf.errors import InputError
from cloaf.io.bodies import parse_gender
from cloaf.io.containers import as_text
from cloaf.io.text import MAX_JSON_BYTES, existing_file
from cloaf.poses.options import GENDERS
from cloaf.settings import Settings, UserPath

MAX_CAUSE_CHARACTERS = 100
"""NumPy's errors may quote a whole array."""


class UsageSettings(Settings):
    """The keys that every kind has. They say how a dataset is used, and not what it holds."""

    weight: PositiveFloat = 1.0
    """Its share of the training mix, relative to the other datasets and whatever its size."""
    labels: Literal["all", "keypoints", "none"] = "all"
    """What training may see. With `none` it feeds only the collision losses."""
    every: PositiveInt = 1
    """Use only every n-th row."""
    crops: PositiveInt | None = None
    """Train on only this many augmented crops of each person, so that a frozen backbone's features can be cached."""
    crop_focal_length: PositiveFloat | None = None
    """For pictures that were cut out of larger ones: train as if a camera with this focal length, in sides of the
    person's box, had looked straight at each person. Pictures that state their camera keep it."""


class FileDatasetSettings(UsageSettings):
    """A dataset whose labels and images are the user's files."""

    kind: str
    path: UserPath

    @abstractmethod
    def image_folder(self) -> Path:
        """Return the folder that the image names start from."""

    @abstractmethod
    def input_files(self) -> list[Path]:
        """Return the files that `read` depends on. The index is built again when any of them changes."""

    @abstractmethod
    def read(self) -> Records:
        """Return a row for each person in each image."""

    def identity(self) -> list[Any]:
        """Return the kind, the path and the split, which together name the cached index."""
        return [self.kind, self.path.resolve(), None]

    def reading_keys(self) -> Any:
        """Return, as plain data, whatever else `read` depends on. The index is built again when it changes."""
        return None


class SkeletonSettings(FileDatasetSettings):
    """A dataset whose files may have any skeleton."""

    keypoint_names: str | list[str] | None = None
    """The names of the points in their order, or a skeleton such as `crowdpose`. It overrides the file's own."""

    @field_validator("keypoint_names")
    @classmethod
    def _require_known_skeleton(cls, names: str | list[str] | None) -> str | list[str] | None:
        if names is not None:
            listed_names(names)
        return names

    def label_options(self) -> LabelOptions:
        return LabelOptions(self.keypoint_names)

    def reading_keys(self) -> Any:
        return vars(self.label_options())


class CategorySettings(SkeletonSettings):
    """A dataset whose files may hold other things than people."""

    categories: list[str | int] | None = None
    """The names or numbers of the categories that are people. By default, their names tell."""

    def label_options(self) -> LabelOptions:
        return LabelOptions(self.keypoint_names, self.categories)


class LabelFileSettings(FileDatasetSettings):
    """A dataset whose `path` is one JSON or npz file of labels."""

    images: UserPath
    """The folder that its image names start from."""
    optional: bool = False
    """If the file does not exist, warn and train without it."""

    def image_folder(self) -> Path:
        return self.images

    def input_files(self) -> list[Path]:
        return [existing_file(self.path, MAX_JSON_BYTES)]


@contextmanager
def expect_layout(layout: str, path: Path, record: str = "it") -> Iterator[None]:
    """Report a missing key or a wrong shape as the file's fault, so that a reader need not check each access.

    Args:
        record: the part of the file that is being read, as the message calls it.
    """
    try:
        yield
    except InputError:  # It is a ValueError too, but already says what is wrong.
        raise
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError) as error:
        cause = str(error)[:MAX_CAUSE_CHARACTERS]
        if isinstance(error, KeyError):
            cause = f"{record} lacks {cause}"
        elif record != "it":
            cause = f"in {record}: {cause}"
        raise InputError(
            f"{path}: is not laid out as {layout} ({cause}); check the file, and see docs/datasets.md"
        ) from error


def gender_index(gender: Any) -> int:
    """Return a file's word for a gender as an index into `GENDERS`. An unknown word is a `ValueError`."""
    return GENDERS.index(parse_gender(as_text(gender)) or "?")


def is_rotation(matrices: NDArray) -> NDArray[np.bool_]:
    """Return a mask (M,) that rules out those matrices (M, 3, 3) that are zero, NaN or reflections."""
    return np.linalg.det(np.nan_to_num(matrices)) > 0.5


def poses_in_camera_axes(world_poses: NDArray, world_to_camera: NDArray) -> NDArray:
    """Return poses (T, 72) with their roots rotated by matrices (T, 3, 3). A frame that lacks either one is NaN."""
    from scipy.spatial.transform import Rotation  # It is slow to import, and `infer` starts without it.

    poses = np.array(world_poses, np.float64)
    is_known = np.isfinite(poses[:, :3]).all(axis=1) & is_rotation(world_to_camera)
    roots = Rotation.from_matrix(world_to_camera[is_known]) * Rotation.from_rotvec(poses[is_known, :3])
    poses[is_known, :3] = roots.as_rotvec()
    poses[~is_known] = np.nan
    return poses
