"""The one form that every dataset is indexed into: a table with a row for each person in each image."""

from collections import Counter
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cloaf.body.poses import concatenate_rows, take_rows

GENDERS = ("neutral", "male", "female")
SMPL_LABELS = "smpl"
BOX_MARGIN = 1.2
"""A crop is this many times as wide as the longer side of the person's box."""


def _column(*shape: int, unlabelled: Any = 0, dtype: type = np.float32) -> Any:
    """Declare a column by the shape of one row, and by what a row holds where the dataset gives nothing."""
    return {"blank": np.full(shape, unlabelled, dtype)}


@dataclass
class Records:
    """Columns of equal length. Keypoints are COCO's 17; a confidence of zero means not labelled."""

    image: NDArray  # (N,) a path under the dataset's image folder, as UTF-8 bytes
    sequence: NDArray  # (N,) a name, as UTF-8 bytes; empty for stills
    box: NDArray = field(metadata=_column(3))
    """(N, 3) centre x, y and side of the square crop, in pixels"""
    keypoints2d: NDArray = field(metadata=_column(17, 3))
    """(N, 17, 3) x, y in pixels, confidence"""
    keypoints3d: NDArray = field(metadata=_column(17, 4))
    """(N, 17, 4) x, y, z in metres and camera axes, confidence"""
    pose: NDArray = field(metadata=_column(72))
    """(N, 72) axis-angle, the root in camera axes"""
    betas: NDArray = field(metadata=_column(10))
    """(N, 10)"""
    has_pose: NDArray = field(metadata=_column(dtype=bool))
    """(N,) whether `pose` and `betas` are labelled"""
    gender: NDArray = field(metadata=_column(dtype=np.int8))
    """(N,) index into GENDERS"""
    track: NDArray = field(metadata=_column(unlabelled=-1, dtype=np.int64))
    """(N,) one for each person in each sequence"""
    frame: NDArray = field(metadata=_column(dtype=np.int64))
    """(N,)"""
    valid: NDArray = field(metadata=_column(unlabelled=True, dtype=bool))
    """(N,) false where the dataset distrusts its camera; most protocols leave those out"""
    annotation: NDArray = field(metadata=_column(unlabelled=-1, dtype=np.int64))
    """(N,) COCO's annotation id, or -1"""
    aspect: NDArray = field(metadata=_column(unlabelled=1))
    """(N,) width over height of the person's own box; 1 if it is a square"""
    extra_joints: NDArray = field(metadata=_column(19, 4))
    """as `keypoints3d`, for the joints that HMR2.0 adds to OpenPose's"""
    focal_length: NDArray = field(metadata=_column())
    """(N,) in pixels, with the principal point at the image's centre; 0 if unknown"""
    image_size: NDArray = field(metadata=_column(2))
    """(N, 2) width and height in pixels; known wherever the focal length is"""
    labelled_for: str = ""
    """Which body the poses and betas belong to: `SMPL_LABELS`, a `Body.mesh_id`, or empty if there are none."""
    skipped: dict[str, int] = field(default_factory=dict)
    """How many entries were left out, by reason."""

    def __len__(self) -> int:
        return len(self.image)

    @staticmethod
    def of(image: Any, box: Any, labelled_for: str = "", skipped: Any = None, **columns: Any) -> "Records":
        """Build a table; columns that are not given are unlabelled."""
        count = len(image)
        blanks = {column.name: column.metadata["blank"] for column in fields(Records) if column.metadata}
        table: dict[str, Any] = {name: np.repeat(blank[None], count, axis=0) for name, blank in blanks.items()}
        table["has_pose"][:] = "pose" in columns
        texts = {"image": image, "sequence": columns.pop("sequence", [""] * count)}
        for name, values in {"box": box, **columns}.items():
            if count:
                table[name][...] = values
        for name, values in texts.items():
            table[name] = np.array([str(text).encode(errors="surrogateescape") for text in values], "S")
        return Records(**table, labelled_for=labelled_for, skipped=dict(skipped or {}))

    def columns(self) -> dict[str, NDArray]:
        return {f.name: value for f in fields(self) if isinstance(value := getattr(self, f.name), np.ndarray)}

    def take(self, rows: NDArray | slice) -> "Records":
        return take_rows(self, rows)

    def without(self, unwanted: NDArray, reason: str) -> "Records":
        """Leave out the rows of a mask, and count them."""
        if not unwanted.any():
            return self
        skipped = self.skipped | {reason: self.skipped.get(reason, 0) + int(unwanted.sum())}
        return replace(self.take(~unwanted), skipped=skipped)

    def with_widened_boxes(self, visible_width: float) -> "Records":
        """With the crops of a network that sees only the middle columns."""
        return replace(self, box=widened(self.box, self.aspect, visible_width).astype(np.float32))

    def sound(self) -> "Records":
        """Without the rows that hold NaN or have no box."""
        numbers = (self.box, self.keypoints2d, self.keypoints3d, self.pose, self.betas, self.extra_joints)
        finite = np.all([np.isfinite(column).all(tuple(range(1, column.ndim))) for column in numbers], 0)
        records = self.without(~finite, "labels hold NaN")
        return records.without(records.box[:, 2] < 1, "box is empty")

    @staticmethod
    def join(parts: list["Records"]) -> "Records":
        """One table; tracks are renumbered so that those of different parts stay apart."""
        joined = concatenate_rows(parts)
        offsets = np.cumsum([0, *(part.track.max(initial=-1) + 1 for part in parts[:-1])])
        joined.track += np.repeat(offsets, [len(part) for part in parts]) * (joined.track >= 0)
        skipped = sum((Counter(part.skipped) for part in parts), Counter())
        return replace(joined, labelled_for=max(part.labelled_for for part in parts), skipped=dict(skipped))


def text_of(value: bytes) -> str:
    return value.decode(errors="surrogateescape")


def image_centre(size: NDArray) -> NDArray:
    """Return the centres (..., 2) of images of these widths and heights, in pixels."""
    return (size - 1) / 2


def box_around(points: NDArray) -> NDArray:
    """The square crop (3,) around points (K, 2)."""
    low, high = points.min(0), points.max(0)
    return np.r_[(low + high) / 2, BOX_MARGIN * (high - low).max()]


def aspect_of(points: NDArray) -> float:
    """Width over height of the box around points (K, 2)."""
    width, height = np.ptp(points, axis=0) + 1e-3 if len(points) else (1, 1)
    return float(width / height)


def widened(box: NDArray, aspect: NDArray | float, visible_width: float) -> NDArray:
    """Square crops (..., 3), enlarged until a box of that aspect fits in a share of their width."""
    growth = np.maximum(1, np.minimum(aspect, 1) / visible_width)
    return np.concatenate([box[..., :2], box[..., 2:] * np.asarray(growth)[..., None]], -1)
