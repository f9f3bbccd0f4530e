"""People who share frames and a floor: where they are, who meets whom, and who reaches below the floor.

A *survey* poses the rows of a scene and notes what later steps need of them. The *end effectors* are the two feet and
the two hands. One of them is *planted* while it hardly moves.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.body.arrays import BodyArrays
from cloaf.body.blocks import POSES_PER_PASS
from cloaf.body.rotations import to_matrices
from cloaf.body.skeleton import ANKLES, TOES, WRISTS, descendants
from cloaf.collision import CREASE_M
from cloaf.collision.collider import collider_of
from cloaf.collision.meetings import Meeting, find_meeting, near_pairs
from cloaf.collision.rows import MultiBodyRows, Progress, SingleBodyRows, as_numpy, chunks
from cloaf.errors import InputError
from cloaf.threads import threaded_map

UP_AXES = {"y": (0, 1, 0), "z": (0, 0, 1), "-y": (0, -1, 0)}
DEFAULT_FPS = 30.0
MAX_METRES = 1e4
"""A row with a larger translation is not usable."""

END_EFFECTORS = (*ANKLES, *WRISTS)
"""The joints that carry the feet and the hands."""
CONTACT_JOINTS = (*END_EFFECTORS, *TOES, *WRISTS)
"""The base of each end effector, and then its tip. A heel and a toe are planted apart; a hand has only its wrist."""
IS_FOOT_CONTACT = np.isin(CONTACT_JOINTS, (*ANKLES, *TOES))
PLANTED_SPEEDS_M_S = (0.15, 0.45)
"""A joint is planted at the first speed, and no longer at the second."""

FLOOR_TOLERANCE_M = 5e-5
"""A vertex is below the floor if it is this far below it."""
FIRMLY_PLANTED = 0.9
"""The floor is estimated from the frames in which a foot is planted more than this."""
FLOOR_PERCENTILE = 20
"""If there is no such frame, it is this percentile of the heights of the body's lowest point."""


class Survey(NamedTuple):
    """Where each row is, in metres in the scene's space. NaN where a row is unusable or was not looked at."""

    boxes: NDArray
    """(N, 2, 3) the least and the greatest corner of each mesh's bounding box."""
    contact_joints: NDArray
    """(N, 8, 3) the positions of `CONTACT_JOINTS`."""
    effector_heights: NDArray
    """(N, 4) the height of the lowest point of each end effector."""
    body_heights: NDArray
    """(N,) the height of the lowest point of the whole body."""
    meetings: list[Meeting]


@dataclass(kw_only=True, eq=False)
class PlacedRows(MultiBodyRows):
    """A scene: rows that are placed in one space. Each has a translation, a track and a frame."""

    trans: NDArray
    tracks: NDArray
    frames: NDArray
    together: bool
    """Whether people who share a frame are tested against each other."""
    floor: float | None = None
    """Its height in metres along the up axis."""
    up: str | None = None
    """A key of `UP_AXES`."""
    fps: float = DEFAULT_FPS

    @cached_property
    def on_body(self) -> list[SingleBodyRows]:
        """All rows on each of the bodies, so that a row has the same number in every one."""
        return [SingleBodyRows(body, self.poses, self.betas) for body in self.bodies]

    @cached_property
    def usable(self) -> NDArray[np.bool_]:
        """(N,) whether each row holds a pose, a shape and a translation."""
        return self.on_body[0].usable & (np.abs(self.trans) <= MAX_METRES).all(axis=1)

    @property
    def upward(self) -> NDArray:
        """The unit vector (3,) that points up, which is +y if the scene does not say."""
        return np.array(UP_AXES[self.up or "y"], float)

    def by_frame(self, rows: NDArray) -> list[NDArray]:
        """Return some row numbers grouped by frame, with the frames and each one's tracks in order."""
        if not len(rows):
            return []
        rows = rows[np.lexsort((self.tracks[rows], self.frames[rows]))]
        return np.split(rows, np.flatnonzero(np.diff(self.frames[rows])) + 1)

    def meshes(self, rows: NDArray) -> Iterator[tuple[int, NDArray, NDArray]]:
        """Yield some rows, body after body, each with its vertices (V, 3) and joints (J, 3) in the scene's space."""
        for index, on_body in enumerate(self.on_body):
            body_rows = rows[self.body_index[rows] == index]
            if not len(body_rows):
                continue
            collider = collider_of(on_body.body, CREASE_M)
            rest_shapes = [on_body.rest_shape(row) for row in body_rows]
            # Unlike a test for self-intersections, this needs the root's rotation.
            references = collider.reference_poses(rest_shapes, to_matrices(on_body.rotvecs[body_rows]))
            for row, reference in zip(body_rows.tolist(), references, strict=True):
                mesh = collider.skin(reference)
                yield row, mesh.vertices[:, :3] + self.trans[row], mesh.joints + self.trans[row]

    def survey(
        self, threads: int | None, rows: NDArray | None = None, gap: float = 0.0, progress: Progress | None = None
    ) -> Survey:
        """Return a survey of some rows, by default of all. People who are nearer than `gap` metres meet."""
        survey = Survey(
            boxes=np.full((len(self), 2, 3), np.nan),
            contact_joints=np.full((len(self), len(CONTACT_JOINTS), 3), np.nan),
            effector_heights=np.full((len(self), len(END_EFFECTORS)), np.nan),
            body_heights=np.full(len(self), np.nan),
            meetings=[],
        )
        usable_rows = np.flatnonzero(self.usable) if rows is None else rows[self.usable[rows]]
        frames = self.by_frame(usable_rows)
        # A job has whole frames, and about as many rows as one pass over the pose correctives serves.
        most_people = max(map(len, frames), default=1)
        jobs = chunks(frames, max(1, POSES_PER_PASS // most_people))
        for num_rows, meetings in threaded_map(partial(self._survey_frames, survey, gap), jobs, threads):
            survey.meetings.extend(meetings)
            if progress:
                progress(num_rows)
        return survey

    def _survey_frames(self, survey: Survey, gap: float, frames: Sequence[NDArray]) -> tuple[int, list[Meeting]]:
        """Fill in the survey for the rows of some frames, and return how many they are, and their meetings."""
        meshes = {}
        for row, vertices, joints in self.meshes(np.concatenate(frames)):
            meshes[row] = vertices
            coordinates = np.ascontiguousarray(vertices.T)  # NumPy reduces a long last axis much faster.
            heights = self.upward @ coordinates
            effector_masks = _effector_vertices(self.body_of(row))
            survey.boxes[row] = [coordinates.min(axis=1), coordinates.max(axis=1)]
            survey.contact_joints[row] = joints[list(CONTACT_JOINTS)]
            survey.effector_heights[row] = [heights[mask].min(initial=np.inf) for mask in effector_masks]
            survey.body_heights[row] = heights.min()
        if not self.together:
            return len(meshes), []

        meetings = []
        for people in frames:
            for pair in near_pairs(people, survey.boxes[people], gap):
                bodies = [self.body_of(row) for row in pair]
                meeting = find_meeting(pair, bodies, [meshes[row] for row in pair], survey.boxes[list(pair)], gap)
                if meeting:
                    meetings.append(meeting)
        return len(meshes), meetings

    def floor_depths(self, survey: Survey) -> NDArray:
        """Return how far each row reaches below the floor, (N,) in metres."""
        if self.floor is None:
            return np.zeros(len(self))
        depths = self.floor - survey.body_heights
        return np.where(depths > FLOOR_TOLERANCE_M, depths, 0.0)

    def plantedness(self, survey: Survey) -> NDArray:
        """Return (N, 8) from 1 where a contact joint is planted to 0 where it moves. A lone frame is planted."""
        order = np.lexsort((self.frames, self.tracks))
        same_track = self.tracks[order][1:] == self.tracks[order][:-1]
        step_seconds = np.where(same_track, np.diff(self.frames[order]) / self.fps, np.nan)
        with np.errstate(all="ignore"):  # Two rows of one track may share a frame number.
            step_metres = np.linalg.norm(np.diff(survey.contact_joints[order], axis=0), axis=2)
            step_speeds = step_metres / step_seconds[:, None]

        # A row's speed is the mean over the steps into it and out of it, as far as those are known.
        padded = np.pad(step_speeds, ((1, 1), (0, 0)), constant_values=np.nan)
        both_steps = np.stack([padded[:-1], padded[1:]])
        is_known = np.isfinite(both_steps)
        speeds = np.empty((len(self), len(CONTACT_JOINTS)))
        speeds[order] = np.where(is_known, both_steps, 0).sum(axis=0) / np.maximum(is_known.sum(axis=0), 1)
        return np.interp(speeds, PLANTED_SPEEDS_M_S, (1, 0))

    def estimate_floor(self, threads: int | None) -> float:
        """Return the median height in metres of the body's lowest point while a foot is planted."""
        if not self.usable.any():
            raise InputError("no row holds a pose, so the floor cannot be estimated; give its height")
        survey = replace(self, together=False).survey(threads)
        foot_plantedness = self.plantedness(survey)[:, IS_FOOT_CONTACT].max(axis=1)
        is_standing = self.usable & (foot_plantedness > FIRMLY_PLANTED)
        if is_standing.any():
            return float(np.median(survey.body_heights[is_standing]))
        return float(np.nanpercentile(survey.body_heights, FLOOR_PERCENTILE))


def place_rows(
    people: MultiBodyRows,
    trans: Any,
    together: bool,
    floor: float | Literal["auto"] | None,
    up: str | None,
    fps: float | None,
    threads: int | None,
) -> PlacedRows:
    """Return rows as a scene, or raise InputError if too little is known for `together` or for the `floor`.

    `trans` is (N, 3) in metres, or None. Without frame numbers, each track's rows are its frames in order.
    """
    trans = _checked_trans(trans, people.poses, together)
    up = "-y" if up == "camera" else up  # A camera's y axis points down.
    _check_floor(floor, up)
    # Tracks may have any labels, so they are numbered from 0.
    tracks = np.zeros(len(people), int) if people.tracks is None else np.unique(people.tracks, return_inverse=True)[1]
    frames = _ranks_within_tracks(tracks) if people.frames is None else np.asarray(people.frames, np.int64)
    scene = PlacedRows(
        bodies=people.bodies,
        body_index=people.body_index,
        poses=people.poses,
        betas=people.betas,
        trans=trans,
        tracks=tracks,
        frames=frames,
        together=together,
        up=up,
        fps=fps or DEFAULT_FPS,
    )
    return replace(scene, floor=scene.estimate_floor(threads) if floor == "auto" else floor)


def _checked_trans(trans: Any, poses: NDArray, together: bool) -> NDArray:
    """Return a floating-point copy (N, 3) of the translations, or zeros if there are none and none are needed."""
    trans = None if trans is None else as_numpy(trans)
    if together and (trans is None or not np.nan_to_num(trans).any()):
        raise InputError(
            "there are no translations, so nothing says where the people stand; add `trans`, or leave out --together"
        )
    if trans is None:
        return np.zeros((len(poses), 3), poses.dtype)
    if trans.shape != (len(poses), 3):
        raise InputError(f"the translations have shape {trans.shape}; give ({len(poses)}, 3), in metres")
    return trans.astype(np.result_type(trans, np.float32))


def _check_floor(floor: Any, up: str | None) -> None:
    """Raise InputError if there is a floor that has no up axis, or that is no height."""
    if floor is None:
        return
    if up not in UP_AXES:
        raise InputError(
            "a floor needs the up axis, which cannot be told; "
            "pass `--up y` or `--up z`, or `--up camera` for a level one"
        )
    is_height = isinstance(floor, int | float | np.number) and abs(float(floor)) <= MAX_METRES
    if floor != "auto" and not is_height:
        raise InputError(f"the floor is {floor!r}; give its height in metres, or `auto`")


def _ranks_within_tracks(tracks: NDArray) -> NDArray:
    """Return for each row (N,) how many rows of its track come before it."""
    order = np.argsort(tracks, kind="stable")
    track_starts = np.searchsorted(tracks[order], tracks[order])
    ranks = np.empty(len(tracks), np.int64)
    ranks[order] = np.arange(len(tracks)) - track_starts
    return ranks


def _effector_vertices(body: BodyArrays) -> NDArray[np.bool_]:
    """Return masks (4, V) of the vertices of each end effector."""

    def build() -> NDArray[np.bool_]:
        effector_joints = descendants(body.parents)[list(END_EFFECTORS)] > 0
        return effector_joints[:, body.weights.argmax(axis=1)]

    return body.derived("end effector vertices", build)
