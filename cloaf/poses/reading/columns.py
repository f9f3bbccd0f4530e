"""Reading everything but the pose from a mapping: shapes, translations, ids, the frame rate and genders.

The *leading shape* of a file's poses is their axes before the joints': (N,), or (people, frames) in either order.
"""

import math
import re
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cloaf.io.arrays import bounded_array, numbers
from cloaf.io.containers import as_text
from cloaf.poses.options import MAX_FPS, Reading
from cloaf.poses.reading.keys import MASK_KEYS, described_entries
from cloaf.poses.record import PoseFile

GENDERS = {
    "0": "neutral", "1": "male", "2": "female",
    "n": "neutral", "m": "male", "f": "female",
    "unknown": "neutral", "": "neutral",
}  # fmt: skip
"""Other ways to write a gender."""
UP_SPELLINGS = {"y": "y", "+y": "y", "z": "z", "+z": "z", "-y": "-y", "camera": "-y"}
MAX_ID = 2**53
"""Ids pass through float64, which holds whole numbers exactly only up to here."""
MAX_ID_DIGITS = 15


def read_columns(
    file: PoseFile, mapping: Mapping, keys: dict[str, Any], leading_shape: tuple[int, ...], reading: Reading
) -> None:
    """Fill in a record that has only its poses. `keys` gives the mapping's key for each role, and gains any more."""
    mapping = dict(mapping)
    for role, (name, value) in described_entries(mapping).items():
        if role not in keys:
            keys[role] = name
            mapping[name] = value

    first_axis = reading.first_axis
    people_first = first_axis != "frames" or len(leading_shape) == 1
    reader = _ColumnReader(mapping, keys, leading_shape, people_first)
    betas = reader.betas()
    if betas is not None:
        file.betas = betas
    trans = reader.trans()
    if trans is not None:
        file.trans = trans
    file.tracks = reader.ids("tracks")
    file.frames = reader.ids("frames")
    file.expression = reader.by_row("expression", reader.array("expression"))
    if file.tracks is None:
        file.tracks = reader.tracks_from_axes(first_axis)
    file.is_valid = reader.mask()
    # The user's word outranks the file's, which then needs no warning either.
    if "fps" in keys and not reading.fps:
        _read_fps(file, mapping[keys["fps"]], keys["fps"])
    if "up" in keys and not reading.up:
        _read_up(file, mapping[keys["up"]], keys["up"])

    if "gender" in keys:
        genders = parse_genders(mapping[keys["gender"]], keys["gender"])
        file.gender = genders[0]
        if len(set(genders)) > 1:
            file.genders = broadcast_rows(np.array(genders)[:, None], keys["gender"], leading_shape, people_first)[:, 0]


def broadcast_rows(array: NDArray, key: Any, leading_shape: tuple[int, ...], people_first: bool = True) -> NDArray:
    """Return a row (N, W) for each pose, from one for all, one for each person, or one for each person and frame."""
    rows = array.reshape(-1, array.shape[-1]) if array.ndim else array.reshape(1, 1)
    num_poses = math.prod(leading_shape)
    num_people = leading_shape[0] if people_first else leading_shape[-1]
    if len(rows) not in (1, num_people, num_poses):
        raise ValueError(f"`{key}` has shape {array.shape}, which does not match {num_poses} poses")
    repeats = num_poses // len(rows)
    return np.repeat(rows, repeats, axis=0) if people_first else np.tile(rows, (repeats, 1))


def parse_genders(value: Any, key: Any = "gender") -> list[str]:
    """Return one or more genders, in whatever spelling, as `neutral`, `male` or `female`."""
    texts = [as_text(item).lower() for item in bounded_array(value).ravel().tolist()]
    genders = [GENDERS.get(text, text) for text in texts]
    if not genders or not set(genders) <= set(GENDERS.values()):
        raise ValueError(f"its `{key}` is {sorted(set(genders))[:3]}, not one of neutral, male and female")
    return genders


def extra_arrays(mapping: Mapping, used_keys: set[Any]) -> dict[str, NDArray]:
    """Return the mapping's other entries, as far as an npz can hold them without pickling."""
    extras = {}
    for key, value in mapping.items():
        if key in used_keys or not isinstance(key, str):
            continue
        try:
            array = bounded_array(value)
        except (ValueError, TypeError, OverflowError):
            continue
        if not array.dtype.hasobject:
            extras[key] = array
    return extras


@dataclass(frozen=True)
class _ColumnReader:
    """Reads a mapping's arrays by role, with a row for each of N poses. An absent or empty array gives None."""

    mapping: Mapping
    keys: dict[str, Any]
    leading_shape: tuple[int, ...]
    people_first: bool

    def array(self, role: str) -> NDArray:
        """Return a role's numbers as the file has them, or an empty array if it has none."""
        if role not in self.keys:
            return np.zeros(0)
        array = bounded_array(self.mapping[self.keys[role]])
        if role == "tracks" and array.dtype.kind in "SU":
            array = _number_track_names(array)
        return numbers(array, self.keys[role])

    def by_row(self, role: str, array: NDArray) -> NDArray | None:
        """Return a role's array as (N, W)."""
        return broadcast_rows(array, self.keys[role], self.leading_shape, self.people_first) if array.size else None

    def betas(self) -> NDArray | None:
        """Return the betas, as (B,) if there is one shape for all rows and otherwise as (N, B)."""
        betas = self.array("betas")
        is_one_shape = betas.size > 0 and betas.size == betas.shape[-1]
        return betas.reshape(-1) if is_one_shape else self.by_row("betas", betas)

    def trans(self) -> NDArray | None:
        """Return the translations (N, 3) in the file's unit."""
        array = self.array("trans")
        num_poses = math.prod(self.leading_shape)
        is_transposed = array.shape == (3, num_poses) and num_poses != 3
        trans = self.by_row("trans", array.T if is_transposed else array)
        if trans is not None and trans.shape[1] != 3:
            raise ValueError(f"`{self.keys['trans']}` has rows {trans.shape[1]} wide, not x, y, z")
        return trans

    def ids(self, role: str) -> NDArray | None:
        """Return the track or the frame numbers (N,)."""
        ids = self.array(role)
        if not ids.size:
            return None
        unusable = np.flatnonzero(~(np.abs(ids) < MAX_ID))
        if len(unusable):
            raise ValueError(f"`{self.keys[role]}` holds NaN or huge numbers, first in row {unusable[0]}")
        along_first_axis = self.people_first
        if role == "frames" and len(self.leading_shape) == 2:
            along_first_axis = not self.people_first  # Frame numbers run along the axis that is not the people's.
        column = broadcast_rows(ids.reshape(-1, 1), self.keys[role], self.leading_shape, along_first_axis)
        return column[:, 0].astype(np.int64)

    def tracks_from_axes(self, first_axis: str | None) -> NDArray | None:
        """Return the tracks (N,) that the poses' axes imply, or None if all rows are one person's."""
        if len(self.leading_shape) == 1:
            (num_poses,) = self.leading_shape
            return np.arange(num_poses) if first_axis == "people" and num_poses > 1 else None
        if not first_axis and not self._betas_run_along_first_axis():
            raise ValueError(
                f"its poses have leading axes {self.leading_shape}, and nothing says which is people and which frames; "
                "pass `--first-axis people` or `--first-axis frames`"
            )
        people_axis = 0 if self.people_first else 1
        return np.indices(self.leading_shape)[people_axis].ravel()

    def mask(self) -> NDArray | None:
        """Return which rows (N,) the file's makers trust, if it says so for each."""
        for key in MASK_KEYS:
            mask = bounded_array(self.mapping.get(key, ()))
            if mask.dtype.kind in "bfiu" and mask.size == math.prod(self.leading_shape):
                return mask.ravel() > 0
        return None

    def _betas_run_along_first_axis(self) -> bool:
        """Return whether there is one shape for each entry of the first axis, which must then be the people."""
        betas = self.array("betas")
        first_size, second_size = self.leading_shape
        return first_size != second_size and betas.size > 0 and betas.size == first_size * betas.shape[-1]


def _read_fps(file: PoseFile, value: Any, key: Any) -> None:
    """Give a record the frame rate that an entry states, or else a warning."""
    rates = numbers(value, key).ravel()
    if rates.size and 0 < rates[0] < MAX_FPS:
        file.fps = float(rates[0])
    else:
        stated = f"{rates[0]:g}" if rates.size else "empty"
        file.warnings.append(f"its frame rate `{key}` is {stated}, and is not used; pass --fps, or correct it")


def _read_up(file: PoseFile, value: Any, key: Any) -> None:
    """Give a record the up axis that an entry states, as in `z`, `+Z` or `Z_UP`, or else a warning."""
    text = as_text(value)
    file.up = UP_SPELLINGS.get(re.sub(r"[-_ ]?up$", "", text.lower()))
    if file.up is None:
        file.warnings.append(f"its `{key}` is {text[:20]!r}, not y, z or -y, and is not used; pass --up, or correct it")


def _number_track_names(names: NDArray) -> NDArray:
    """Return a number for each name of a track, in an array of the same shape."""
    if names.size > 1:
        _, track_numbers = np.unique(names, return_inverse=True)
        return track_numbers.reshape(names.shape)
    # A lone name is one entry's among many, and must get the same number in whichever entry it stands.
    name = as_text(names)
    is_number = name.isdecimal() and len(name) <= MAX_ID_DIGITS
    return np.array(int(name) if is_number else zlib.crc32(name.encode(errors="replace")))
