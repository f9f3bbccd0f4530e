"""The one record for rows of poses. A row is one person in one frame.

Files, estimates, ground truth and fits all extend `PoseRows` or hold one. The columns are NumPy arrays or torch
tensors, and this module does not import torch, so that commands which need none start quickly.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from torch import Tensor

Array = TypeVar("Array", NDArray, "Tensor")
Record = TypeVar("Record", bound=Any)
Selection = NDArray | slice
"""Row numbers, a mask over the rows, or a slice."""

SHARED = {"shared": True}
"""Metadata for a field that is an array, but is no column: `field(metadata=SHARED)`."""


@dataclass(kw_only=True, eq=False)
class PoseRows(Generic[Array]):
    """N posed bodies. Any array that a subclass adds is a further column, unless it is marked `SHARED`."""

    poses: Array
    """(N, D) axis-angle rotations in radians, in SMPL's joint order."""
    betas: Array
    """(N, B) shapes. B may be 0."""
    trans: Array | None = None
    """(N, 3) translations in metres."""
    tracks: NDArray | None = None
    """(N,) which person each row shows."""
    frames: NDArray | None = None
    """(N,) each row's frame number."""

    def __len__(self) -> int:
        return len(self.poses)

    def take(self, rows: Selection) -> Self:
        """Return a record of the chosen rows."""
        return take_rows(self, rows)

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        """Return the rows of one or more records, one after another."""
        return concatenate_rows(parts)


def take_rows(record: Record, rows: Selection) -> Record:
    """Return a copy of a dataclass that has only the chosen rows of each of its columns."""
    columns = {name: getattr(record, name)[rows] for name in _column_names(record)}
    return replace(record, **columns)


def concatenate_rows(parts: Sequence[Record]) -> Record:
    """Return one dataclass with the rows of all the parts. What is no column comes from the first part.

    A column that any part lacks is None in the result.
    """
    columns = {}
    for name in _column_names(parts[0]):
        pieces = [getattr(part, name) for part in parts]
        is_complete = all(piece is not None for piece in pieces)
        columns[name] = _concatenate(pieces) if is_complete else None
    return replace(parts[0], **columns)


def _column_names(record: Any) -> list[str]:
    """Return the names of the fields that hold one entry for each row."""
    unshared = [field.name for field in fields(record) if not field.metadata.get("shared")]
    return [name for name in unshared if getattr(getattr(record, name), "ndim", 0) > 0]


def _concatenate(pieces: list[Any]) -> Any:
    """Join arrays, or tensors, along their first axis."""
    if isinstance(pieces[0], np.ndarray):
        return np.concatenate(pieces)
    import torch

    return torch.cat(pieces)
