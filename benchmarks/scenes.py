"""Two people in contact, on the floor: `--together --floor 0`. libigl judges every result."""

from collections.abc import Callable
from functools import partial
from typing import Any

import igl
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

import cloaf
from benchmarks.common import DATA, acceleration, libigl_seconds, main, report, timed
from tests.reference import Referee, between

BODY = cloaf.load_body()


def _take(name: str) -> tuple[Tensor, Tensor, float]:
    """Poses (2, T, 72), translations (2, T, 3) and the rate."""
    file = np.load(DATA / "pairs" / f"{name}.npz")
    order = np.lexsort((file["frame_ids"], file["track_ids"]))
    poses, trans = (torch.from_numpy(file[key][order]).unflatten(0, (2, -1)) for key in ("poses", "trans"))
    return poses, trans, float(file["mocap_framerate"])


def _repair(poses: Tensor, trans: Tensor, fps: float) -> Callable[[], cloaf.Untangled]:
    tracks, frames = np.indices(poses.shape[:2]).reshape(2, -1)
    scene: dict[str, Any] = {
        "trans": trans.flatten(0, 1),
        "track_ids": tracks,
        "frame_ids": frames,
        "up": "z",
        "fps": fps,
    }
    return partial(cloaf.untangle_motion, BODY, poses.flatten(0, 1), together=True, floor=0.0, threads=1, **scene)


def _meshes(poses: Tensor, trans: Tensor) -> Tensor:
    rows = zip(poses.reshape(-1, poses.shape[-1]).split(64), trans.reshape(-1, 3).split(64), strict=True)
    return torch.cat([BODY.pose(pose.double(), None, place.double()).vertices for pose, place in rows]).unflatten(
        0, (2, -1)
    )


def _boxes_meet(one: NDArray, other: NDArray) -> bool:
    return bool((one.min(0) <= other.max(0)).all() and (other.min(0) <= one.max(0)).all())


def takes() -> None:
    referee = Referee(BODY)
    for name in sorted(path.stem for path in (DATA / "pairs").glob("*.npz")):
        poses, trans, fps = _take(name)
        _repair(poses[:, :2], trans[:, :2], fps)()
        result, took = timed(_repair(poses, trans, fps))
        before, after = _meshes(poses, trans), _meshes(result.poses, result.trans)
        crossed = [
            k for k, pair in enumerate(before.swapaxes(0, 1).numpy()) if _boxes_meet(*pair) and between(BODY, *pair)
        ]
        gaps = np.array(
            [igl.point_mesh_squared_distance(*after[:, k].numpy(), BODY.faces)[0].min() ** 0.5 for k in crossed]
        )
        lift = (-before[..., 2].amin(2)).clamp(min=0)
        report(
            name,
            frames=poses.shape[1],
            crossed=len(crossed),
            failed=int((result.status == "failed").sum()),
            still_between=sum(_boxes_meet(*pair) and between(BODY, *pair) > 0 for pair in after.swapaxes(0, 1).numpy()),
            still_within=sum(len(referee.crossing_faces(mesh)) > 0 for mesh in after.flatten(0, 1).numpy()),
            lowest_mm=1e3 * after[..., 2].min(),
            mean_move_mm=1e3 * (after - before).norm(dim=-1).mean(),
            move_from_lifted_mm=1e3
            * (after - before - lift[..., None, None] * torch.tensor([0, 0, 1])).norm(dim=-1).mean(),
            acceleration_ratio=sum(map(acceleration, after)) / sum(map(acceleration, before)),
            within_2_cm_percent=100 * np.mean(gaps < 0.02),
            frame_units=took / poses.shape[1] / libigl_seconds(BODY, poses[0, ::20]),
        )


def scaling() -> None:
    """Two seconds of dance forwards and backwards, once and ten times."""
    poses, trans, fps = _take("salsa")
    poses, trans = (torch.cat([rows[:, 100:160], rows[:, 100:160].flip(1)], 1) for rows in (poses, trans))
    _repair(poses[:, :2], trans[:, :2], fps)()
    once, tenfold = (timed(_repair(poses.repeat(1, count, 1), trans.repeat(1, count, 1), fps))[1] for count in (1, 10))
    report("ten times the frames", once_s=once, tenfold_s=tenfold, ratio=tenfold / once)


if __name__ == "__main__":
    main(takes, scaling)
