"""Two people in contact, repaired as by `--together --floor 0`. libigl judges every result."""

from functools import partial
from pathlib import Path
from typing import NamedTuple

import igl
import numpy as np
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from torch import Tensor

import cloaf
from benchmarks.common import DATA, acceleration, libigl_seconds, main, report, timed
from tests.reference import Referee, between

BODY = cloaf.load_body()
POSING_BATCH = 64


class Take(NamedTuple):
    """The motions of two people over the same frames, in a world whose z points up."""

    poses: Float[Tensor, "2 T 72"]
    trans: Float[Tensor, "2 T 3"]
    fps: float

    @classmethod
    def read(cls, path: Path) -> "Take":
        """Return the take in a pose file with two tracks."""
        file = np.load(path)
        order = np.lexsort((file["frame_ids"], file["track_ids"]))
        poses = torch.from_numpy(file["poses"][order]).unflatten(0, (2, -1))
        trans = torch.from_numpy(file["trans"][order]).unflatten(0, (2, -1))
        return cls(poses, trans, float(file["mocap_framerate"]))

    def at(self, frames: list[int]) -> "Take":
        """Return the take that plays these frames in this order."""
        return Take(self.poses[:, frames], self.trans[:, frames], self.fps)


def takes() -> None:
    """Repair each take, and report what still crosses, how far the people move, and whether they stay in contact."""
    referee = Referee(BODY)
    for path in sorted((DATA / "pairs").glob("*.npz")):
        take = Take.read(path)
        num_frames = take.poses.shape[1]
        _repair(take.at([0, 1]))  # This loads the kernels before the clock starts.
        result, took = timed(partial(_repair, take))

        before = _meshes(take.poses.flatten(0, 1), take.trans.flatten(0, 1))
        after = _meshes(result.poses, result.trans)
        crossed_frames = _frames_where_partners_cross(before)
        gaps = np.array([_gap(*after[:, frame].numpy()) for frame in crossed_frames])
        # The takes sink into the floor, and no repair can avoid the move that lifts them out.
        depths = (-before[..., 2].amin(dim=2)).clamp(min=0)
        lifted = before + depths[..., None, None] * torch.tensor([0, 0, 1])
        report(
            path.stem,
            frames=num_frames,
            crossed=len(crossed_frames),
            failed=int((result.status == "failed").sum()),
            still_between=len(_frames_where_partners_cross(after)),
            still_within=sum(len(referee.crossing_faces(mesh)) > 0 for mesh in after.flatten(0, 1).numpy()),
            lowest_mm=1e3 * after[..., 2].min(),
            mean_move_mm=1e3 * (after - before).norm(dim=-1).mean(),
            move_from_lifted_mm=1e3 * (after - lifted).norm(dim=-1).mean(),
            acceleration_ratio=sum(map(acceleration, after)) / sum(map(acceleration, before)),
            within_2_cm_percent=100 * np.mean(gaps < 0.02),
            frame_units=took / num_frames / libigl_seconds(BODY, take.poses[0, ::20]),
        )


def scaling() -> None:
    """Time two seconds of dance, played forwards and backwards, once and ten times."""
    take = Take.read(DATA / "pairs/salsa.npz")
    forwards = list(range(100, 160))
    cycle = forwards + forwards[::-1]
    _repair(take.at(cycle[:2]))  # This loads the kernels before the clock starts.
    _, once_seconds = timed(partial(_repair, take.at(cycle)))
    _, tenfold_seconds = timed(partial(_repair, take.at(10 * cycle)))
    report("ten times the frames", once_s=once_seconds, tenfold_s=tenfold_seconds, ratio=tenfold_seconds / once_seconds)


def _repair(take: Take) -> cloaf.Untangled:
    """Return the repair on one thread. Its rows are the first person's frames, and then the second's."""
    tracks, frames = np.indices(take.poses.shape[:2]).reshape(2, -1)
    return cloaf.untangle_motion(
        BODY,
        take.poses.flatten(0, 1),
        trans=take.trans.flatten(0, 1),
        track_ids=tracks,
        frame_ids=frames,
        fps=take.fps,
        together=True,
        floor=0.0,
        up="z",
        threads=1,
    )


def _meshes(poses: Float[Tensor, "N 72"], trans: Float[Tensor, "N 3"]) -> Float[Tensor, "2 T V 3"]:
    """Return the vertices in float64, for rows that hold one person's frames and then the other's."""
    batches = zip(poses.double().split(POSING_BATCH), trans.double().split(POSING_BATCH), strict=True)
    vertices = [BODY.pose(batch_poses, trans=batch_trans).vertices for batch_poses, batch_trans in batches]
    return torch.cat(vertices).unflatten(0, (2, -1))


def _frames_where_partners_cross(meshes: Float[Tensor, "2 T V 3"]) -> list[int]:
    pairs = meshes.swapaxes(0, 1).numpy()
    return [frame for frame, pair in enumerate(pairs) if _boxes_meet(*pair) and between(BODY, *pair) > 0]


def _boxes_meet(one: Float[NDArray, "V 3"], other: Float[NDArray, "V 3"]) -> bool:
    return bool((one.min(axis=0) <= other.max(axis=0)).all() and (other.min(axis=0) <= one.max(axis=0)).all())


def _gap(one: Float[NDArray, "V 3"], other: Float[NDArray, "V 3"]) -> float:
    """Return the distance in metres from one person's nearest vertex to the other's surface."""
    squared_distances, _, _ = igl.point_mesh_squared_distance(one, other, BODY.faces)
    return float(np.sqrt(squared_distances.min()))


if __name__ == "__main__":
    main(takes, scaling)
