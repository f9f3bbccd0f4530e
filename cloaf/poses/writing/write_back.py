"""Bringing a file's own arrays up to date with repaired poses, in place.

A copy of the pose is known by its values, in whatever form and with whatever root. Joints and vertices are known by
their names, and are renewed if the body gives the old ones but for a rigid move and a scale. What else was computed
from the pose is dropped, so that nothing is left stale.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cloaf.body.rotations import logarithms, nearest_rotations, to_matrices
from cloaf.body.skeleton import FINGER_JOINTS, JOINT_NAMES, SHARED_JOINTS
from cloaf.io.arrays import bounded_array
from cloaf.poses.reading.keys import PARTS, PLACES, ROOTS, bare, keys_of
from cloaf.poses.reading.representations import SIZES, by_joint, decoded, encoded
from cloaf.poses.record import Change, Source

COMPUTED = re.compile(r"vert|joint|xyz|j3d|kp3d|keypoints3d|pred.*(kp|keypoints)|smplkp|mesh|^markerssim")
OBSERVED = re.compile(r"^(joints2d|gt|target)|name|conf|mask|convention|regressor|template|idx|index|vis")
"""Keys, without case or underscores, of what is computed from a pose; and the exceptions."""
SAME_RAD = 5e-3
SAME_M = 1e-3
MOST_ROWS = 64


def _assign(holder: Any, key: Any, values: NDArray, mask: NDArray[np.bool_]) -> None:
    """Write the masked values into an array or into nested lists, and leave every other entry as it is."""
    target = holder[key]
    if isinstance(target, np.ndarray) and target.dtype.kind == "f":
        np.copyto(target, values, "same_kind", mask)
    elif isinstance(target, list) or (isinstance(target, np.ndarray) and target.dtype == object):
        for at in np.flatnonzero(mask.reshape(len(mask), -1).any(1)).tolist():
            _assign(target, at, values[at], mask[at])
    elif isinstance(target, tuple):
        _assign(inner := [list(target)], 0, values, mask)
        holder[key] = tuple(inner[0])
    else:
        holder[key] = np.where(mask, values, target) if isinstance(target, np.ndarray) else float(values)


class _Renewal:
    """Of one mapping, whose arrays have a row for each of a change's."""

    def __init__(self, mapping: Any, source: Source, change: Change) -> None:
        self.mapping, self.source, self.change, self.count = mapping, source, change, source.count
        self.other_root: NDArray | None = None
        """(N, 3) of a copy of the pose that is in another space."""

    def write(self, key: Any, shape: tuple[int, ...], values: NDArray, mask: NDArray) -> None:
        mask = np.broadcast_to(mask.reshape(*mask.shape, *[1] * (values.ndim - mask.ndim)), values.shape)
        _assign(self.mapping, key, values.reshape(shape), mask.reshape(shape))

    def _windows(self, role: str | None) -> Iterator[tuple[int, NDArray]]:
        """An array's possible joint counts, each with the joints of the pose that its first ones are."""
        joints = np.arange(self.change.old.shape[1])
        face = joints[22:25] if len(joints) == 55 else joints[:0]
        fingers = joints[-FINGER_JOINTS:] if len(joints) > 24 else joints[:0]
        named = {
            "root": joints[:1],
            "hands": fingers,
            "left": fingers[:15],
            "right": fingers[15:],
            "head": face,
            "jaw": face[:1],
        }
        named |= {"eyes": face[1:], "left_eye": face[1:2], "right_eye": face[2:]}
        if role in named:
            yield len(named[role]), named[role]
            return
        for count in (*JOINT_NAMES, SHARED_JOINTS):
            own = joints if count == len(joints) else joints[:SHARED_JOINTS]
            yield from ((count, own), (count - 1, own[1:]))

    def copy(self, key: Any, array: NDArray, role: str | None) -> bool:
        """Renew an array if it is a copy of the pose, or of the part that its role names."""
        change, told = self.change, self.source.keys.get("form")
        sample = np.flatnonzero(np.isfinite(change.old).all((1, 2)))
        sample = sample[:: 1 + len(sample) // MOST_ROWS]
        for count, joints in self._windows(role):
            for form in dict.fromkeys([told, *SIZES] if told in SIZES else SIZES):
                if (
                    not count
                    or array.size != self.count * count * SIZES[form]
                    or by_joint(array, SIZES[form], (count,)) is None
                ):
                    continue
                values = array.reshape(self.count, count, -1).astype(np.float64)
                if (some := decoded(values[sample, : len(joints)], form)) is None:
                    continue
                misses = np.abs(to_matrices(some) - to_matrices(change.old[sample][:, joints])).max((2, 3))
                if not (misses[:, joints > 0] < SAME_RAD).all():
                    continue
                new, turned = change.new[:, joints], np.zeros(values.shape[:2], bool)
                turned[:, : len(joints)] = change.turned[:, joints]
                if joints[0] == 0 and not (misses[:, 0] < SAME_RAD).all():
                    if (own := decoded(values[:, 0], form)) is None:
                        continue
                    turned[:, 0] &= own.any()  # zeros stand for a root that is kept apart
                    self.other_root = own if own.any() else self.other_root
                    before, after = to_matrices(np.nan_to_num(np.stack([change.old[:, 0], change.new[:, 0]])))
                    new[:, 0] = logarithms(to_matrices(np.nan_to_num(own)) @ before.swapaxes(1, 2) @ after)
                values[:, : len(joints)] = encoded(np.nan_to_num(new), form)
                self.write(key, array.shape, values, turned)
                return True
        return False

    def place(self, key: Any, array: NDArray, given: NDArray | None) -> bool:
        """Renew a translation. `given` is the one that was read, as it was."""
        change, transposed = self.change, array.shape == (3, self.count) != (3, 3)
        if array.size != 3 * self.count:
            return not change.shifts.any()
        values = (array.T if transposed else array).reshape(-1, 3).astype(np.float64)
        if key == self.source.keys.get("trans") or (
            given is not None and np.nanmax(np.ptp(values - given, axis=0)) < SAME_M
        ):
            shifts = change.shifts / self.source.unit
        elif self.other_root is not None:
            other, own = to_matrices(np.nan_to_num(np.stack([self.other_root, change.old[:, 0]])))
            shifts = (other @ own.swapaxes(1, 2) @ change.moves[..., None])[..., 0]
        else:
            return not change.moves.any()
        values, moved = values + shifts, np.broadcast_to(shifts.any(1)[:, None], values.shape)
        self.write(key, array.shape, *(part.T if transposed else part for part in (values, moved)))
        return True

    def points(self, key: Any, array: NDArray) -> bool:
        """Renew joints or vertices, if they are the body's."""
        if array.size % (3 * self.count) or array.size < 3 * SHARED_JOINTS * self.count:
            return False
        values, rows = array.reshape(self.count, -1, 3).astype(np.float64), self.change.changed
        for row in np.flatnonzero(rows).tolist():
            vertices, joints = self.change.geometry(row)
            old, new = vertices if len(values[row]) == vertices.shape[1] else joints[:, : len(values[row])]
            if len(old) != len(values[row]) or not np.isfinite(values[row]).all():
                return False
            centred, own = old - old.mean(0), values[row] - values[row].mean(0)
            turn, size = nearest_rotations(own.T @ centred), np.linalg.norm(own) / np.linalg.norm(centred)
            if not np.abs(size * centred @ turn.T - own).max() < 3 * SAME_M * size:
                return False
            from_pelvis = np.abs(values[row, 0]).max() < 1e-5
            values[row] += size * (new - old - from_pelvis * (new[0] - old[0])) @ turn.T
        self.write(key, array.shape, values, rows)
        return True


def renew(source: Source, change: Change, seen: dict[int, Any] | None = None) -> list[str]:
    """Bring a source up to date with a change of the whole file. Gives the keys that had to be dropped.

    `seen` holds, by their ids, the arrays that have been renewed already.
    """
    change = change.spread(source)
    if not change.changed.any():
        return []
    if source.writer:
        source.writer(change)
        return []
    return _renew(source, change, {} if seen is None else seen, 0)


def _numeric(value: Any) -> NDArray | None:
    try:
        array = bounded_array(value)
        array = array.astype(np.float64) if array.dtype == object else array
    except (ValueError, TypeError, OverflowError):
        return None
    return array if array.dtype.kind in "fiu" and array.ndim and array.size else None


def _renew(source: Source, change: Change, seen: dict[int, Any], depth: int) -> list[str]:
    mapping, dropped, later = dict(source.mapping), [], []
    work = _Renewal(mapping, source, change)
    roles = {key: role for role, key in (keys_of(mapping) | source.keys).items() if role != "form"}
    given = _numeric(mapping.get(source.keys.get("trans")))
    given = (
        given.reshape(-1, 3).astype(np.float64)
        if given is not None and given.size == 3 * source.count
        else source.given_trans
    )
    for key, value in source.mapping.items():
        if isinstance(value, Mapping) or (array := _numeric(value)) is None or id(value) in seen:
            continue
        name, role = bare(key), roles.get(key)
        role = role or ("root" if ROOTS.search(name) and array.size <= 9 * source.count else None)
        if key == source.keys.get("positions"):
            joints = array.reshape(source.count, -1, 3)
            work.write(key, array.shape, change.carried(joints, source.unit), change.changed)
        elif role in (None, "poses", "positions", "trans", *PARTS) and not work.copy(key, array, role):
            later.append((key, name, role, array))
            continue
        seen[id(value)] = value
    for key, name, role, array in later:
        if key in source.stale or (COMPUTED.search(name) and not OBSERVED.search(name) and array.dtype.kind == "f"):
            moved_only = PLACES.search(name) and not change.moves.any()
            dropped += [] if moved_only or work.points(key, array) else [key]
        elif (role == "trans" or PLACES.search(name)) and 3 in array.shape and not work.place(key, array, given):
            dropped.append(key)
        seen[id(source.mapping[key])] = source.mapping[key]
    for key, value in mapping.items():
        was = source.mapping.get(key)
        homes: Sequence[Any] = source.homes or (source.mapping,)
        for home in homes:
            if key in dropped:
                home.pop(key, None)
            elif value is not was and home.get(key) is was:
                home[key] = value
        if isinstance(value, dict) and depth < 4:
            dropped += _renew(replace(source, mapping=value, homes=(), keys={}), change, seen, depth + 1)
    return dropped
