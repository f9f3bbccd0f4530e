"""The record of what a pose file holds.

A reader makes one record for each *part* of a file, such as a track or a frame, and concatenates them.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray

from cloaf.body.poses import PoseRows, Selection, concatenate_rows, take_rows
from cloaf.io.containers import as_text
from cloaf.poses.blocks import Block

TransKind = Literal["smpl", "pelvis", "origin"]
"""What a file's translation is: SMPL's, the pelvis's position, or a shift after a rotation about the origin."""
BULKY_KEYS = ("verts", "vertices")
"""Extra arrays that are too large to be worth concatenating."""
IMAGE_KEY = re.compile(r"(image|img)s?([_ -]?(name|path)s?)?|file_?names?", re.IGNORECASE)
"""Matches the keys for each row's image, such as `image`, `imgname` and `image_path`."""


@dataclass(kw_only=True, eq=False)
class PoseFile(PoseRows[NDArray]):
    """The rows of a pose file, and all that is known of them.

    `poses` is (N, 72), (N, 156) or (N, 165), in the file's own float type, and NaN where a frame is missing. `betas`
    may also be (B,), where the file has one shape for all rows.
    """

    trans: NDArray
    """(N, 3) translations in metres, zero if the file has none."""

    # Further columns, which only some files have.
    expression: NDArray | None = None
    """(N, E) SMPL-X's expression codes."""
    genders: NDArray | None = None
    """(N,) each row's gender, if they differ."""
    hand_codes: NDArray | None = None
    """(N, 2, C) hands as principal components, which only the body model can decode. `poses` has flat hands."""
    positions: NDArray | None = None
    """(N, 22, 3) joint positions in metres, if the file has no rotations. `poses` is zero until it is fitted."""
    is_valid: NDArray | None = None
    """(N,) whether the file's makers trust a row, if it has such a mask. The other rows are not to be scored."""
    extrinsics: NDArray | None = None
    """(N, 4, 4) rigid transforms from the file's world to its camera, in metres."""
    extras: dict[str, NDArray] = field(default_factory=dict)
    """Every other plain array, by its key. These need not have N rows."""

    # What the file states or its producer implies.
    gender: str | None = None
    """Everyone's gender, unless there are `genders`."""
    fps: float | None = None
    family: str | None = None
    """`smpl`, `smplh` or `smplx`."""
    body_id: str | None = None
    """The `mesh_id` of the body that the betas were made for, in files that cloaf wrote."""
    up: str | None = None
    """`z`, `y`, or `-y` for camera space."""
    up_is_from_user: bool = False
    trans_kind: TransKind | None = "smpl"
    """What the file's translation is, or None if it has none. `load_subject` converts `trans` to SMPL's."""
    shared_space: bool = True
    """Whether different people's translations are in one space."""
    unrelated: bool = False
    """Whether the rows are samples, and not a motion."""
    has_smplx_hand_keys: bool = False
    """Whether the fingers came as `smplx`'s own arguments, which may be relative to flat or to relaxed hands."""
    has_relaxed_hands: bool = False
    """Whether the fingers in `poses` are known to be relative to the model's mean hand."""
    flat_hand_mean: bool = False
    """Whether `hand_codes` are relative to flat hands."""

    # How it was read.
    producer: str = "unknown"
    evidence: str = ""
    """What identified the producer, in words for the user."""
    warnings: list[str] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    """The names of a folder's files that could not be read."""
    blocks: list[Block] = field(default_factory=list)
    """Where in the content the rows came from."""
    read_in_camera: Callable[[], "PoseFile | None"] | None = None
    """Reads the same rows in the camera's axes, if the file holds them both there and in a world."""

    def tracks_and_frames(self) -> tuple[NDArray, NDArray]:
        """Return each row's track (N,) and frame (N,), counted from 0 where the file has none."""
        tracks = np.zeros(len(self), np.int64) if self.tracks is None else self.tracks
        frames = rank_within_label(tracks) if self.frames is None else self.frames
        return tracks, frames

    def rows_by_track(self) -> list[NDArray]:
        """Return the row numbers of each track, in the order of its frames."""
        tracks, frames = self.tracks_and_frames()
        order = np.lexsort((frames, tracks))
        track_starts = np.flatnonzero(np.diff(tracks[order])) + 1
        return np.split(order, track_starts)

    def count_frames(self) -> int:
        """Return how many different frames the rows show."""
        _, frames = self.tracks_and_frames()
        return len(np.unique(frames))

    def image_names(self) -> list[str] | None:
        """Return each row's image, with `/` between folders, or None if the file does not name one for each row."""
        for key in sorted(filter(IMAGE_KEY.fullmatch, self.extras), key=len):
            names = self.extras[key]
            if names.dtype.kind in "SU" and names.size == len(self):
                return [as_text(name).replace("\\", "/") for name in names.ravel().tolist()]
        return None

    def label(self, track: int | None = None, frame: int | None = None) -> Self:
        """Give all rows one track or one frame, in place, and return the record. Stated frame numbers are kept."""
        if track is not None:
            self.tracks = np.full(len(self), track)
        if frame is not None and self.frames is None:
            self.frames = np.full(len(self), frame)
        return self

    def attribute_to(self, producer: str, evidence: str, stale_keys: Sequence[str] = (), **implied: Any) -> Self:
        """Return the record as a producer's, with the values of the fields that are `implied` by that."""
        for block in self.blocks:
            block.stale_keys = (*block.stale_keys, *stale_keys)
        # What the file itself shows, such as a rate or the lack of a translation, outranks its producer's habit.
        implied["fps"] = self.fps or implied.get("fps")
        implied["up"] = self.up or implied.get("up")
        if self.trans_kind is None:
            implied.pop("trans_kind", None)
        return replace(self, producer=producer, evidence=evidence, **implied)

    def take(self, rows: Selection) -> Self:
        """Return a record of the chosen rows, whose extras and blocks follow them."""
        taken = take_rows(self._with_betas_by_row(self.betas.shape[-1]), rows)
        if self.betas.ndim == 1:
            taken.betas = self.betas
        taken.extras = {
            key: array[rows] if array.shape[:1] == (len(self),) else array for key, array in self.extras.items()
        }

        new_rows = np.full(len(self), -1)
        new_rows[rows] = np.arange(len(taken))
        taken.blocks = []
        for block in self.blocks:
            file_rows = new_rows[block.file_rows]
            is_kept = file_rows >= 0
            taken.blocks.append(replace(block, block_rows=block.block_rows[is_kept], file_rows=file_rows[is_kept]))
        return taken

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        """Return the rows of a file's parts as one record. Raises ValueError if they do not fit together."""
        _check_alike(parts)
        num_betas = max(part.betas.shape[-1] for part in parts)
        file = concatenate_rows([part._with_betas_by_row(num_betas) for part in parts])
        file.extras = _concatenate_extras(parts)
        file.read_in_camera = None  # It would read only the first part.
        file.warnings = list(dict.fromkeys(warning for part in parts for warning in part.warnings))
        if any(part.genders is not None or part.gender != file.gender for part in parts):
            file.genders = np.concatenate([part.genders_by_row() for part in parts])

        file.blocks = []
        first_row = 0
        for part in parts:
            file.blocks += [replace(block, file_rows=block.file_rows + first_row) for block in part.blocks]
            first_row += len(part)
        return file

    def genders_by_row(self) -> NDArray:
        """Return each row's gender (N,), which is neutral where the file states none."""
        return np.full(len(self), self.gender or "neutral") if self.genders is None else self.genders

    def _with_betas_by_row(self, num_betas: int) -> Self:
        """Return the record with its betas as a column (N, num_betas), padded with zeros."""
        betas = np.zeros((len(self), num_betas), self.betas.dtype)
        betas[:, : self.betas.shape[-1]] = self.betas
        return replace(self, betas=betas)


def rank_within_label(labels: NDArray) -> NDArray:
    """Return, for each of N rows, how many earlier rows have its label."""
    order = np.argsort(labels, kind="stable")
    sorted_labels = labels[order]
    first_of_label = np.searchsorted(sorted_labels, sorted_labels)
    ranks = np.empty(len(labels), np.int64)
    ranks[order] = np.arange(len(labels)) - first_of_label
    return ranks


def _check_alike(parts: Sequence[PoseFile]) -> None:
    """Raise ValueError unless there are parts, and they all have the same kind of rows."""
    if not parts:
        raise ValueError("it holds nobody")
    kinds = [(part.poses.shape[1], part.positions is None, part.trans_kind) for part in parts]
    for index, kind in enumerate(kinds):
        if kind != kinds[0]:
            raise ValueError(
                f"its entries 0 and {index} differ in their number of joints, or in having rotations or translations"
            )
    for name in ("tracks", "frames"):
        is_numbered = [getattr(part, name) is not None for part in parts]
        if any(is_numbered) and not all(is_numbered):
            raise ValueError(f"only some of its entries number their {name}")


def _concatenate_extras(parts: Sequence[PoseFile]) -> dict[str, NDArray]:
    """Return the extra arrays of which every part has a row for each pose, all of one shape and kind of type."""
    extras = {}
    for key in parts[0].extras:
        if key in BULKY_KEYS:
            continue
        columns = [column for part in parts if (column := _extra_column(part, key)) is not None]
        row_formats = {(column.shape[1:], column.dtype.kind) for column in columns}
        if len(columns) == len(parts) and len(row_formats) == 1:
            extras[key] = np.concatenate(columns)
    return extras


def _extra_column(part: PoseFile, key: str) -> NDArray | None:
    """Return a part's extra array with one row for each pose, or None if it has no such array."""
    array = part.extras.get(key)
    if array is None or array.shape[:1] == (len(part),):
        return array
    # A part of one pose, such as a frame's entry, usually has no axis for rows.
    return array[None] if len(part) == 1 else None
