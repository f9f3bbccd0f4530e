"""What a pose file holds, and where in the file each row came from."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from cloaf.body.poses import PoseRows
from cloaf.body.rotations import bones_of, orientations, placed_joints, to_matrices
from cloaf.body.skeleton import SHARED_JOINTS, SMPL_PARENTS, SMPLX_PARENTS

Anchoring = Literal["smpl", "pelvis", "origin"]
_BULKY = ("verts", "vertices")


@dataclass
class Source:
    """Named arrays inside a file's content, from which some rows were read. They can be changed in place."""

    mapping: Mapping
    count: int
    """How many rows each array has."""
    places: NDArray
    """Which of those were read."""
    rows: NDArray
    """The rows of the `PoseFile` that they became."""
    keys: dict[str, Any] = field(default_factory=dict)
    """The key that was read for each role."""
    homes: Sequence[Any] = ()
    """The file's own mappings, if `mapping` was put together from them."""
    unit: float = 1.0
    """Of the translation, in metres."""
    stale: Sequence[str] = ()
    """What the producer computes from the pose, beyond the usual names."""
    given_trans: NDArray | None = None
    """(count, 3) the translation as it came, if `mapping` does not hold it."""
    writer: Callable[["Change"], None] | None = None
    """For a layout that is not named arrays of rotations."""


@dataclass(frozen=True)
class Change:
    """What has become of some rows."""

    old: NDArray  # (N, J, 3) axis-angle
    new: NDArray
    shifts: NDArray  # (N, 3) metres, of the translation in the file's own convention
    moves: NDArray  # (N, 3) metres, of the pelvis
    geometry: Callable[[int], tuple[NDArray, NDArray]]
    """For a row, the vertices (2, V, 3) and the joints (2, J, 3) before and after."""

    @property
    def turned(self) -> NDArray[np.bool_]:
        return ((self.old != self.new) & np.isfinite(self.new)).any(2)

    @property
    def changed(self) -> NDArray[np.bool_]:
        return np.asarray(self.turned.any(1) | self.moves.any(1))

    def spread(self, source: Source) -> "Change":
        """For the rows of a source's arrays. Those that were not read are NaN."""
        rows = np.full(source.count, -1)
        rows[source.places] = source.rows

        def own(values: NDArray, blank: float) -> NDArray:
            result = np.full((source.count, *values.shape[1:]), blank)
            result[source.places] = values[source.rows]
            return result

        return Change(
            own(self.old, np.nan),
            own(self.new, np.nan),
            own(self.shifts, 0.0),
            own(self.moves, 0.0),
            lambda row: self.geometry(rows[row]),
        )

    def carried(self, joints: NDArray, unit: float = 1.0) -> NDArray:
        """Joint positions (N, K, 3) of any proportions, with each bone turned as the body's has been."""
        count, rows, result = joints.shape[1], self.changed, joints.astype(np.float64)
        parents = np.array(
            SMPL_PARENTS
            if count <= 24
            else SMPLX_PARENTS
            if count == 55
            else [p - 3 * (p > 24) for p in np.delete(SMPLX_PARENTS, [22, 23, 24])]
        )[:count]
        before, after = (
            orientations(
                to_matrices(np.pad(poses[rows, :SHARED_JOINTS], ((0, 0), (0, count - SHARED_JOINTS), (0, 0)))), parents
            )
            for poses in (self.old, self.new)
        )
        result[rows] = (
            placed_joints(after @ before.swapaxes(2, 3), bones_of(result[rows], parents), parents)
            + self.moves[rows, None] / unit
        )
        return result


@dataclass(eq=False)
class PoseFile(PoseRows[NDArray]):
    """What a pose file holds. `poses` has the file's own float type, and is NaN where a frame is missing."""

    poses: NDArray  # OLD: these five are repeated only so that they can be passed by position
    betas: NDArray  # OLD
    trans: NDArray
    tracks: NDArray | None = None  # OLD
    frames: NDArray | None = None  # OLD
    gender: str | None = None
    """Of everyone, unless there are `genders`."""
    fps: float | None = None
    expression: NDArray | None = None
    family: str | None = None
    """`smpl`, `smplh` or `smplx`, where the file shows it."""
    up: str | None = None
    """`z`, `y`, or `-y` for camera space, where the file's kind says so."""
    hand_codes: NDArray | None = None
    """(N, 2, C) hands given as principal components, which only the body model can decode. `poses` has them flat."""
    split_hands: bool = False
    """Whether the fingers came as `smplx`'s own arguments, which may be relative to flat or to relaxed hands."""
    body_id: str | None = None
    """The `mesh_id` of the body that the betas were made for, in files that cloaf wrote."""
    extras: dict[str, NDArray] = field(default_factory=dict)
    """Every other plain array."""
    genders: NDArray | None = None
    """(N,) if they differ."""
    anchoring: Anchoring | None = "smpl"
    """What `trans` is: SMPL's translation, the pelvis, or a shift after a turn about the origin; None if there
    is none."""
    shared_space: bool = True
    """Whether different people's translations are in one space."""
    up_is_given: bool = False
    """By the user."""
    positions: NDArray | None = None
    """(N, 22, 3) metres, if the file has joint positions in place of rotations.

    `poses` is zero until they are fitted.
    """
    flat_codes: bool = False
    """Whether `hand_codes` are relative to flat hands."""
    unrelated: bool = False
    """Whether the rows are samples, and not a motion."""
    producer: str = "unknown"
    evidence: str = ""
    """What told the producer."""
    notes: list[str] = field(default_factory=list)
    """What the user should know of the reading."""
    skipped: list[str] = field(default_factory=list)
    """The files of a folder that could not be read."""
    sources: list[Source] = field(default_factory=list)

    def by(self, producer: str, evidence: str, stale: Sequence[str] = (), **implied: Any) -> "PoseFile":
        """As a producer's file, with what that implies. A rate that the file states is kept."""
        for source in self.sources:
            source.stale = (*source.stale, *stale)
        implied["fps"] = self.fps or implied.get("fps")
        if self.anchoring is None:
            implied.pop("anchoring", None)
        return replace(self, producer=producer, evidence=evidence, **implied)

    def labelled(self, track: int | None = None, frame: int | None = None) -> "PoseFile":
        count = len(self.poses)
        if track is not None:
            self.tracks = np.full(count, track)
        if frame is not None and self.frames is None:
            self.frames = np.full(count, frame)
        return self

    def kept(self, mask: NDArray[np.bool_]) -> "PoseFile":
        """Without the rows that are only padding."""
        numbers = np.cumsum(mask) - 1
        extras = {key: value[mask] if value.shape[:1] == mask.shape else value for key, value in self.extras.items()}
        sources = [replace(s, places=s.places[mask[s.rows]], rows=numbers[s.rows[mask[s.rows]]]) for s in self.sources]
        taken = self.with_row_betas(self.betas.shape[-1]).take(mask)
        return replace(taken, betas=self.betas if self.betas.ndim == 1 else taken.betas, extras=extras, sources=sources)

    def with_row_betas(self, width: int) -> "PoseFile":
        """With betas (N, width), padded with zeros."""
        betas = np.zeros((len(self), width), self.betas.dtype)
        betas[:, : self.betas.shape[-1]] = self.betas
        return replace(self, betas=betas)

    def numbered(self) -> tuple[NDArray, NDArray]:
        """Each row's track and frame, counted from 0 where the file has none."""
        tracks = np.zeros(len(self.poses), np.int64) if self.tracks is None else self.tracks
        return tracks, places_among(tracks) if self.frames is None else self.frames


def places_among(labels: NDArray) -> NDArray:
    """For each row, how many earlier rows have its label."""
    order, places = np.argsort(labels, kind="stable"), np.empty(len(labels), np.int64)
    places[order] = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
    return places


def join(parts: Sequence[PoseFile]) -> PoseFile:
    """The rows of several parts in one file. An extra array is kept if every part has a row of it for each pose."""
    if not parts:
        raise ValueError("it holds nobody")
    first, sizes = parts[0], [len(part.poses) for part in parts]
    if len({(part.poses.shape[1], part.positions is None, part.anchoring) for part in parts}) > 1:
        raise ValueError("its entries differ in their number of joints, or in having rotations or translations")

    for name in ("tracks", "frames"):
        if len({getattr(part, name) is None for part in parts}) > 1:
            raise ValueError(f"only some of its entries number their {name}")

    def rows_of(part: PoseFile, key: str) -> Any:
        value = part.extras.get(key)
        if value is not None and len(part.poses) == 1 and value.shape[:1] != (1,):
            return value[None]
        return value if value is not None and value.shape[:1] == (len(part.poses),) else None

    extras = {}
    for key in (key for key in first.extras if key not in _BULKY):
        rows = [rows_of(part, key) for part in parts]
        if all(r is not None and r.shape[1:] == rows[0].shape[1:] and r.dtype.kind == rows[0].dtype.kind for r in rows):
            extras[key] = np.concatenate(rows)
    width, sources = max(part.betas.shape[-1] for part in parts), []
    joined = PoseFile.concatenate([part.with_row_betas(width) for part in parts])
    for part, at in zip(parts, np.cumsum([0, *sizes]), strict=False):
        sources += [replace(source, rows=source.rows + at) for source in part.sources]
    if any(part.genders is not None or part.gender != first.gender for part in parts):
        each = [
            np.full(len(part.poses), part.gender or "neutral") if part.genders is None else part.genders
            for part in parts
        ]
        joined.genders = np.concatenate(each)
    notes = list(dict.fromkeys(note for part in parts for note in part.notes))
    return replace(joined, extras=extras, sources=sources, notes=notes)
