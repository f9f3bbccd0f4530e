"""The one form that every dataset is read into: a table with a row for each person in each image.

A sequence is one video. A track is one person followed through a sequence. A still is a row that belongs to no track.
"""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from cloaf.body.poses import Selection, concatenate_rows, take_rows
from cloaf.datasets.boxes import BOX_MARGIN, widen_boxes

SMPL_LABELS = "smpl"
"""The value of `Records.labelled_for` for poses and shapes that were fitted on SMPL."""
SMPLX_LABELS = "smplx"
NO_TRACK = -1
FEWEST_KEYPOINTS = 4
"""A person with fewer labelled keypoints is left out of a dataset that has nothing but keypoints."""
WIDE_COLUMNS = ("pose", "betas")
"""These are as wide as their labels, and no narrower than SMPL's."""


def _column(*shape: int, unlabelled: Any = 0, dtype: type = np.float32) -> dict[str, NDArray]:
    """Return the metadata of a column: what one row of it holds where the dataset gives nothing."""
    return {"blank_row": np.full(shape, unlabelled, dtype)}


@dataclass
class Records:
    """Columns with N rows each. Keypoints are COCO's 17, and a confidence of zero means that one is not labelled.

    The columns' names are also the keys of the cached index.
    """

    image: NDArray
    """(N,) paths under the dataset's image folder, as UTF-8 bytes."""
    sequence: NDArray
    """(N,) the names of the videos, as UTF-8 bytes. They are empty for photos."""
    box: NDArray = field(metadata=_column(3))
    """(N, 3) centre x, centre y and side of the square crop, in pixels."""
    keypoints2d: NDArray = field(metadata=_column(17, 3))
    """(N, 17, 3) x and y in pixels, and a confidence."""
    keypoints3d: NDArray = field(metadata=_column(17, 4))
    """(N, 17, 4) x, y and z in metres and in the camera's axes, and a confidence."""
    extra_keypoints2d: NDArray = field(metadata=_column(8, 3))
    """(N, 8, 3) as `keypoints2d`, for the feet, the neck and the top of the head: `landmarks.EXTRA_KEYPOINTS`."""
    pose: NDArray = field(metadata=_column(72))
    """(N, 72), or SMPL-X's (N, 165), axis-angle rotations, with the root in the camera's axes."""
    betas: NDArray = field(metadata=_column(10))
    """(N, B) shapes, with B of 10 or more."""
    has_pose: NDArray = field(metadata=_column(dtype=bool))
    """(N,) whether `pose` and `betas` are labelled."""
    root_in_crop: NDArray = field(metadata=_column(dtype=bool))
    """(N,) whether the root was fitted for a camera that looks straight at the crop, and not for the image's."""
    gender: NDArray = field(metadata=_column(dtype=np.int8))
    """(N,) the model that `betas` are for, as an index into `cloaf.poses.options.GENDERS`."""
    track: NDArray = field(metadata=_column(unlabelled=NO_TRACK, dtype=np.int64))
    """(N,) one number for each person in each sequence, or `NO_TRACK` for a still."""
    frame: NDArray = field(metadata=_column(dtype=np.int64))
    """(N,) frame numbers within the sequence."""
    valid: NDArray = field(metadata=_column(unlabelled=True, dtype=bool))
    """(N,) false where the dataset distrusts its own camera pose or labels. Most protocols leave those rows out."""
    annotation: NDArray = field(metadata=_column(unlabelled=-1, dtype=np.int64))
    """(N,) COCO's annotation ids, or -1."""
    aspect: NDArray = field(metadata=_column(unlabelled=1))
    """(N,) width over height of the rectangle around the person, or 1 where the dataset gives only a square."""
    extra_joints: NDArray = field(metadata=_column(19, 4))
    """(N, 19, 4) as `keypoints3d`, for the joints that HMR2.0 adds to OpenPose's."""
    intrinsics: NDArray = field(metadata=_column(3, 3))
    """(N, 3, 3) pinhole cameras in pixels. They are zero where they are unknown."""
    image_size: NDArray = field(metadata=_column(2))
    """(N, 2) width and height in pixels. A reader gives the size that its file states, if any. Opening the dataset
    replaces it with the picture's own."""
    quarter_turns: NDArray = field(metadata=_column(dtype=np.int8))
    """(N,) how often the image's file must be turned clockwise to be the picture that was labelled."""

    labelled_for: str = ""
    """Which body the poses and betas belong to: `SMPL_LABELS`, `SMPLX_LABELS`, a `Body.mesh_id`, or none."""
    skipped: dict[str, int] = field(default_factory=dict)
    """How many entries were left out, by reason."""
    invalid_reason: str = "camera pose is not valid"
    """Why the rows that are not `valid` are left out."""
    amended: dict[str, int] = field(default_factory=dict)
    """How many people or keypoints were changed, by what was done."""
    warnings: dict[str, str] = field(default_factory=dict)
    """What the user is told whenever the dataset is opened. A key may be one of `skipped` or of `amended`."""
    coordinates: Literal["upright", "stored", "shares"] = "upright"
    """What the file's 2D labels are in: pixels as EXIF shows them, pixels as they are stored, or shares of a size."""

    def __len__(self) -> int:
        return len(self.image)

    @property
    def focal_length(self) -> NDArray:
        """The focal lengths (N,) in pixels, which are 0 where they are unknown."""
        return self.intrinsics[:, 0, 0]

    @staticmethod
    def of(
        image: Any, box: Any, labelled_for: str = "", skipped: Mapping[str, int] | None = None, **columns: Any
    ) -> "Records":
        """Return a table with a row for each name in `image`. The columns that are not passed are unlabelled.

        A single value fills its whole column. If `pose` is passed, every row has one unless `has_pose` says otherwise.
        """
        count = len(image)
        sequences = columns.pop("sequence", [""] * count)
        table: dict[str, Any] = {"image": encode_texts(image), "sequence": encode_texts(sequences)}
        for column in fields(Records):
            if "blank_row" in column.metadata:
                table[column.name] = np.repeat(column.metadata["blank_row"][None], count, axis=0)

        if count:  # An empty list does not broadcast to an empty column's shape.
            for name, values in {"box": box, "has_pose": "pose" in columns, **columns}.items():
                if name in WIDE_COLUMNS and np.ndim(values):
                    width = np.shape(values)[-1]
                    table[name] = _padded(table[name], width)
                    table[name][:, :width] = values
                else:
                    table[name][...] = values
        return Records(**table, labelled_for=labelled_for, skipped=dict(skipped or {}))

    @staticmethod
    def join(parts: list["Records"]) -> "Records":
        """Return the rows of several tables as one. Tracks are renumbered so that the parts' tracks stay apart."""
        renumbered = []
        first_free_track = 0
        skipped: Counter[str] = Counter()
        widths = {name: max(getattr(part, name).shape[1] for part in parts) for name in WIDE_COLUMNS}
        for part in parts:
            tracks = np.where(part.track < 0, part.track, part.track + first_free_track)
            padded: dict[str, Any] = {name: _padded(getattr(part, name), width) for name, width in widths.items()}
            renumbered.append(replace(part, track=tracks, **padded))
            first_free_track += part.track.max(initial=NO_TRACK) + 1
            skipped += Counter(part.skipped)
        labelled_for = max(part.labelled_for for part in parts)  # Any name sorts after that of a part without poses.
        return replace(concatenate_rows(renumbered), labelled_for=labelled_for, skipped=dict(skipped))

    def columns(self) -> dict[str, NDArray]:
        """Return the columns by name."""
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}

    def shows_any(self, images: Iterable[bytes]) -> NDArray[np.bool_]:
        """Return a mask (N,) of the rows that are in any of these images."""
        return np.isin(self.image, np.array(list(images), "S"))

    def take(self, rows: Selection) -> "Records":
        """Return a table of the chosen rows."""
        return take_rows(self, rows)

    def without(self, unwanted: NDArray, reason: str) -> "Records":
        """Return the table without the rows of a mask, which are counted in `skipped` under the reason."""
        if not unwanted.any():
            return self
        count = self.skipped.get(reason, 0) + int(unwanted.sum())
        return replace(self.take(~unwanted), skipped=self.skipped | {reason: count})

    def count_amended(self, change: str, count: int) -> None:
        """Add to the number of people or keypoints that have had this change."""
        if count:
            self.amended[change] = self.amended.get(change, 0) + int(count)

    def example_image(self, mask: NDArray[np.bool_]) -> str:
        """Return the image of a mask's first row, for a message."""
        return text_of(self.image[mask.argmax()])

    def without_broken_rows(self) -> "Records":
        """Return the table without the rows that hold NaN, or whose box is less than a pixel wide."""
        is_finite = np.ones(len(self), bool)
        for column in self.columns().values():
            if column.dtype.kind == "f":
                row_axes = tuple(range(1, column.ndim))
                is_finite &= np.isfinite(column).all(axis=row_axes)
        records = self.without(~is_finite, "labels hold NaN")
        if not is_finite.all():
            example = self.example_image(~is_finite)
            records.warnings["labels hold NaN"] = f"labels in {example} hold NaN or null; correct or remove them"
        return records.without(records.box[:, 2] < 1, "box is empty")

    def with_widened_boxes(self, visible_width: float, margin: float = BOX_MARGIN) -> "Records":
        """Return the table with the boxes of a network that sees only this share of its crop's width."""
        boxes = widen_boxes(self.box, self.aspect, visible_width, margin)
        return replace(self, box=boxes.astype(np.float32))


def _padded(column: NDArray, width: int) -> NDArray:
    """Return a column (N, D) with zeros appended to its rows, if they are narrower than `width`."""
    missing = width - column.shape[1]
    return np.pad(column, ((0, 0), (0, missing))) if missing > 0 else column


def centred_intrinsics(focal_lengths: Any) -> NDArray:
    """Return intrinsics (N, 3, 3) for focal lengths (N,) in pixels, of which 0 means unknown.

    The principal point is left at zero. Opening the dataset moves it to the centre of the picture.
    """
    intrinsics = np.zeros((len(focal_lengths), 3, 3), np.float32)
    intrinsics[:, 0, 0] = focal_lengths
    intrinsics[:, 1, 1] = focal_lengths
    intrinsics[:, 2, 2] = intrinsics[:, 0, 0] > 0
    return intrinsics


def encode_texts(texts: Iterable[Any]) -> NDArray[np.bytes_]:
    """Return a column of text as HDF5 can store it. A file name that is not UTF-8 keeps its bytes."""
    return np.array([str(text).encode(errors="surrogateescape") for text in texts], "S")


def text_of(value: bytes) -> str:
    """Return one entry of a column of text as a string."""
    return value.decode(errors="surrogateescape")
