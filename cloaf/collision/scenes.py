"""People who share frames and a floor: where they are, who is near whom, and who crosses whom."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.body.arrays import BodyArrays
from cloaf.body.rig import PLACE
from cloaf.body.rotations import to_matrices
from cloaf.body.skeleton import WRISTS, descendants
from cloaf.collision import CREASE_M
from cloaf.collision.collider import Collider, collider_of
from cloaf.collision.inside import encloses
from cloaf.collision.joining import joined
from cloaf.collision.rows import MultiBodyRows, Progress, SingleBodyRows, as_numpy
from cloaf.collision.search import Hits
from cloaf.errors import InputError
from cloaf.native import threaded_map
from cloaf.simd import WIDE

UP_AXES = {"y": (0, 1, 0), "z": (0, 0, 1), "-y": (0, -1, 0)}
ENDS = (7, 8, *WRISTS)
"""The joints that carry the feet and the hands."""
TIPS = (10, 11, *WRISTS)
DEPTH_M = 5e-5
"""A vertex is below the floor if it is this far below it."""
NEAR_M = 0.15
"""People whose boxes come this close are repaired as one."""
STILL_M_S = (0.15, 0.45)
"""A foot or a hand is planted at the first speed, and no longer at the second."""
MAX_METRES = 1e4


class Meeting(NamedTuple):
    """Two people of one frame who cross."""

    rows: tuple[int, int]
    crossings: int
    """Pairs of triangles; 0 if one body lies wholly inside the other."""
    parts: tuple[tuple[str, str], ...]
    """As in `Collisions`, with the first person's part first."""


class Survey(NamedTuple):
    """For each row, in the scene's space. NaN where a row is unusable or was not looked at."""

    boxes: NDArray  # (N, 2, 3)
    ends: NDArray  # (N, 8, 3) the joints `ENDS`, then `TIPS`
    heights: NDArray  # (N, 5) of the lowest point of each of the `ENDS`, and of the whole body
    meetings: list[Meeting]


@dataclass(kw_only=True, eq=False)
class PlacedRows(MultiBodyRows):
    """Rows that are placed in one space."""

    trans: NDArray  # (N, 3) metres
    tracks: NDArray  # (N,)
    frames: NDArray  # (N,)
    together: bool
    floor: float | None = None
    up: str | None = None
    fps: float = 30.0

    @cached_property
    def on_body(self) -> list[SingleBodyRows]:
        """All rows on each of the bodies."""
        return [SingleBodyRows(body, self.poses, self.betas) for body in self.bodies]

    @cached_property
    def usable(self) -> NDArray[np.bool_]:
        return self.on_body[0].usable & (np.abs(self.trans) <= MAX_METRES).all(1)

    @property
    def upward(self) -> NDArray:
        return np.array(UP_AXES[self.up or "y"], float)

    rows = property(lambda self: self.on_body)  # OLD
    placed = property(lambda self: self.meshes)  # OLD
    posed = property(lambda self: lambda poses: replace(self, poses=poses))  # OLD

    def by_frame(self, rows: NDArray) -> list[NDArray]:
        rows = rows[np.lexsort((self.tracks[rows], self.frames[rows]))]
        return np.split(rows, np.flatnonzero(np.diff(self.frames[rows])) + 1) if len(rows) else []

    def meshes(self, rows: NDArray) -> Iterator[tuple[int, NDArray, NDArray]]:
        """Each row with its vertices (V, 3) and joints (J, 3)."""
        for number, (body, on_body) in enumerate(zip(self.bodies, self.on_body, strict=True)):
            some, collider = rows[self.body_index[rows] == number], collider_of(body, CREASE_M)
            anchors = (
                collider.anchors([on_body.rest_shape(row) for row in some], to_matrices(on_body.rotvecs[some]))
                if len(some)
                else []
            )
            for row, anchor in zip(some.tolist(), anchors, strict=True):
                mesh = collider.posed(anchor)
                yield row, mesh.vertices[:, :3] + self.trans[row], mesh.frames[PLACE::5, :3] + self.trans[row]

    def crossing(self, rows: Sequence[int], meshes: Sequence[NDArray], gap: float = 0.0) -> tuple[Collider, Hits]:
        """The hits between two rows' meshes, on their joined surface."""
        one, other = (self.body_of(row) for row in rows)
        both = one.derived(
            ("between", other, gap), lambda: joined([collider_of(b, CREASE_M, gap) for b in (one, other)], own=False)
        )
        return both, both.hits(both.placed(np.concatenate(meshes)))[0]

    def _meeting(self, rows: tuple[int, int], meshes: Sequence[NDArray], boxes: NDArray, gap: float) -> Meeting | None:
        hits, bodies = self.crossing(rows, meshes, gap)[1], [self.body_of(row) for row in rows]
        if len(hits.found):
            names = ("", *bodies[0].joint_names, "", *bodies[1].joint_names)
            return Meeting(rows, len(hits.found), tuple((names[a], names[b]) for a, b in np.argwhere(hits.touched)))
        inside = any(holds(boxes[k], meshes[k], bodies[k].faces, boxes[1 - k], meshes[1 - k]) for k in (0, 1))
        return Meeting(rows, 0, ()) if inside else None

    def survey(
        self, threads: int | None, rows: NDArray | None = None, gap: float = 0.0, progress: Progress | None = None
    ) -> Survey:
        """Look at some rows, by default all. People who are nearer than `gap` metres meet."""
        count = len(self.poses)
        found = Survey(np.full((count, 2, 3), np.nan), np.full((count, 8, 3), np.nan), np.full((count, 5), np.nan), [])

        def look(frames: list[NDArray]) -> tuple[int, list[Meeting]]:
            meshes, meetings = {}, []
            for row, vertices, joints in self.meshes(np.concatenate(frames)):
                columns, meshes[row] = np.ascontiguousarray(vertices.T), vertices
                heights = self.upward @ columns
                found.boxes[row], found.ends[row] = (columns.min(1), columns.max(1)), joints[[*ENDS, *TIPS]]
                found.heights[row] = (
                    *(heights[end].min(initial=np.inf) for end in _ends(self.body_of(row))),
                    heights.min(),
                )
            for people in frames if self.together else ():
                for pair in people[np.argwhere(np.triu(near(found.boxes[people], gap), 1))].tolist():
                    meetings.append(self._meeting(tuple(pair), [meshes[row] for row in pair], found.boxes[pair], gap))
            return len(meshes), [meeting for meeting in meetings if meeting]

        frames = self.by_frame(np.flatnonzero(self.usable) if rows is None else rows[self.usable[rows]])
        size = max(1, WIDE // max(map(len, frames), default=1))
        for done, meetings in threaded_map(
            look, (frames[at : at + size] for at in range(0, len(frames), size)), threads
        ):
            found.meetings.extend(meetings)
            if progress:
                progress(done)
        return found

    def depths(self, survey: Survey) -> NDArray:
        """(N,) how far each row reaches below the floor, in metres."""
        depths = np.zeros(len(self.poses)) if self.floor is None else self.floor - survey.heights[:, -1]
        return np.where(depths > DEPTH_M, depths, 0.0)

    def stillness(self, survey: Survey) -> NDArray:
        """(N, 8) from 1 where one of the ends is planted to 0 where it moves. A row with no neighbour is still."""
        order = np.lexsort((self.frames, self.tracks))
        seconds = np.where(
            self.tracks[order][1:] == self.tracks[order][:-1], np.diff(self.frames[order]) / self.fps, np.nan
        )
        with np.errstate(all="ignore"):
            speeds = np.linalg.norm(np.diff(survey.ends[order], axis=0), axis=2) / seconds[:, None]
        sides = np.stack([np.pad(speeds, (pad, (0, 0)), constant_values=np.nan) for pad in ((1, 0), (0, 1))])
        known, result = np.isfinite(sides), np.empty((len(order), 8))
        result[order] = np.where(known, sides, 0).sum(0) / np.maximum(known.sum(0), 1)
        return np.interp(result, STILL_M_S, (1, 0))

    def on_floor(self, floor: float | Literal["auto"] | None, threads: int | None) -> "PlacedRows":
        """With a floor. `auto` is the median height of the lowest point while a foot is planted."""
        if floor != "auto":
            return replace(self, floor=floor)
        if not self.usable.any():
            raise InputError("no row holds a pose, so the floor cannot be estimated; give its height")
        survey = replace(self, together=False).survey(threads)
        planted = self.usable & (self.stillness(survey)[:, [0, 1, 4, 5]].max(1) > 0.9)
        lowest = survey.heights[:, -1]
        return replace(self, floor=float(np.median(lowest[planted]) if planted.any() else np.nanpercentile(lowest, 20)))


def _ends(body: BodyArrays) -> list[NDArray]:
    owners = body.derived("ends", lambda: descendants(body.parents)[list(ENDS)][:, body.weights.argmax(1)] > 0)
    return list(owners)


def near(boxes: NDArray, reach: float) -> NDArray[np.bool_]:
    """(K, K) which of some boxes (K, 2, 3) come within `reach` of each other along every axis."""
    before = (boxes[:, None, 0] <= boxes[:, 1] + reach).all(2)
    return before & before.T


def holds(box: NDArray, vertices: NDArray, faces: NDArray, inner_box: NDArray, inner: NDArray) -> bool:
    """Whether a mesh encloses another that it does not cross."""
    return bool(
        (box[0] <= inner_box[0]).all() and (box[1] >= inner_box[1]).all() and encloses(vertices, faces, inner[:1])[0]
    )


def place_rows(
    people: MultiBodyRows,
    trans: Any,
    together: bool,
    floor: float | Literal["auto"] | None,
    up: str | None,
    fps: float | None,
    threads: int | None,
) -> PlacedRows:
    """Checks what it is given. Without frame numbers, each track's rows are its frames in order."""
    poses, tracks, frames = people.poses, people.tracks, people.frames
    count, trans = len(poses), None if trans is None else as_numpy(trans)
    if together and (trans is None or not np.nan_to_num(trans).any()):
        raise InputError(
            "there are no translations, so nothing says where the people stand; add `trans`, or leave out --together"
        )
    trans = np.zeros((count, 3), poses.dtype) if trans is None else trans.astype(np.result_type(trans, np.float32))
    tracks = np.zeros(count, int) if tracks is None else np.unique(np.asarray(tracks), return_inverse=True)[1]
    if trans.shape != (count, 3):
        raise InputError(f"the translations have shape {trans.shape}; give ({count}, 3), in metres")
    if frames is None:
        order, frames = np.argsort(tracks, kind="stable"), np.empty(count, int)
        frames[order] = np.arange(count) - np.searchsorted(tracks[order], tracks[order])
    up = "-y" if up == "camera" else up
    if floor is not None and up not in UP_AXES:
        raise InputError(
            "a floor needs the up axis, which cannot be told; "
            "pass `--up y` or `--up z`, or `--up camera` for a level one"
        )
    if floor not in (None, "auto") and not (isinstance(floor, int | float | np.number) and abs(floor) <= MAX_METRES):
        raise InputError(f"the floor is {floor!r}; give its height in metres, or `auto`")
    columns = vars(people) | {"trans": trans, "tracks": tracks, "frames": np.asarray(frames, np.int64)}
    scene = PlacedRows(**columns, together=together, up=up, fps=fps or 30.0)
    return scene.on_floor(floor, threads)


Scene = PlacedRows  # OLD
scene_of = place_rows  # OLD
