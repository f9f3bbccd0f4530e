"""The speed of the check and the repair, in units of libigl's self-intersection test on the same frames.

libigl and IPC Toolkit are given posed meshes, and test creases too. IPC Toolkit stops at the first crossing. libigl
uses every core that it may, so a comparison of one thread with one needs `taskset -c 0`.
"""

from collections.abc import Sequence

import igl
import ipctk
import torch
from torch import Tensor

import cloaf
from benchmarks.common import (
    DATA,
    clips,
    count_colliding,
    hard_poses,
    in_new_process,
    libigl_seconds,
    main,
    peak_megabytes,
    report,
    seconds,
    timed,
)
from cloaf.body.model import Body

DENSE_BODY = DATA / "dense_body.npz"
BODY_FILES = {"dense": DENSE_BODY, "open": None, "dense SMPL-X": DATA / "dense_smplx.npz"}
RIVALS_STRIDE = 100
"""libigl and IPC Toolkit are timed on one frame in so many."""
SCALING_CLIP = 4


def bodies() -> None:
    """Time the check, the repair of the test motions and that of the hard poses on each body, with one thread."""
    for name, path in BODY_FILES.items():
        if path is None or path.exists():
            _time_body(name, cloaf.load_body(path))
        else:
            report(name, skipped=f"there is no {path}")


def _time_body(name: str, body: Body) -> None:
    """Report one body's times in milliseconds, and against libigl's."""
    motions = clips()
    frames = torch.cat(motions)
    rivals_frames = frames[::RIVALS_STRIDE]
    hard = hard_poses()
    num_colliding = count_colliding(body, frames)
    _repair_with_gradient(body, hard[:2])  # The first repair loads the kernels and builds the body's tables.

    # A machine's speed drifts, so the unit is measured before the rest and again after it.
    libigl_before_s = libigl_seconds(body, rivals_frames)
    check_s = seconds(lambda: cloaf.check(body, frames, threads=1), repeats=1) / len(frames)
    _, motions_s = timed(lambda: _repair_motions(body, motions))
    _, hard_poses_s = timed(lambda: _repair_with_gradient(body, hard))
    libigl_s = (libigl_before_s + libigl_seconds(body, rivals_frames)) / 2

    report(
        name,
        libigl_ms=1000 * libigl_s,
        ipctk_ms=1000 * _ipctk_seconds(body, rivals_frames),
        check_ms=1000 * check_s,
        check_speedup=libigl_s / check_s,
        motion_frame_units=motions_s / num_colliding / libigl_s,
        hard_pose_units=hard_poses_s / len(hard) / libigl_s,
    )


def _repair_motions(body: Body, motions: Sequence[Tensor]) -> None:
    for poses in motions:
        cloaf.untangle_motion(body, poses, threads=1)


def _repair_with_gradient(body: Body, poses: Tensor) -> None:
    repaired = cloaf.untangle(body, poses.clone().requires_grad_(), threads=1)
    repaired.poses.sum().backward()


def _ipctk_seconds(body: Body, poses: Tensor) -> float:
    """Return the time that IPC Toolkit's test takes for one posed mesh, on one thread."""
    meshes = body.pose(poses.double()).vertices.numpy()
    topology = ipctk.CollisionMesh(meshes[0], igl.edges(body.faces), body.faces)
    ipctk.set_num_threads(1)
    return seconds(lambda: [ipctk.has_intersections(topology, mesh) for mesh in meshes], repeats=1) / len(meshes)


def threads() -> None:
    """Time the repair of one long motion, which is the test motions end to end, on one thread and on two."""
    body = cloaf.load_body(DENSE_BODY)
    poses = torch.cat(clips())
    cloaf.untangle_motion(body, hard_poses()[:2])
    _, one_thread_s = timed(lambda: cloaf.untangle_motion(body, poses, threads=1))
    _, two_threads_s = timed(lambda: cloaf.untangle_motion(body, poses, threads=2))
    report("threads", one_s=one_thread_s, two_s=two_threads_s, speedup=one_thread_s / two_threads_s)


def scaling() -> None:
    """Measure the time and the peak memory of a motion's repair, and of one that is ten times as long."""
    for num_round_trips in (1, 10):
        in_new_process(_time_round_trips, num_round_trips)


def _time_round_trips(num_round_trips: int) -> None:
    """Report on the repair of a clip that is played forwards and backwards so many times."""
    body = cloaf.load_body(DENSE_BODY)
    clip = clips()[SCALING_CLIP]
    cloaf.untangle_motion(body, clip[:100])
    poses = torch.cat([clip, clip.flip(0)] * num_round_trips)
    _, repair_s = timed(lambda: cloaf.untangle_motion(body, poses))
    report(f"{len(poses)} frames", seconds=repair_s, peak_mb=peak_megabytes())


if __name__ == "__main__":
    main(bodies, threads, scaling)
