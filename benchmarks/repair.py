"""How clean, how near and how fast the repair is. libigl judges every result."""

import subprocess
import sys
from functools import partial

import igl.predicates
import numpy as np
import torch

import cloaf
from benchmarks.common import clips, hard_poses, main, report, seconds, timed
from cloaf.body.rig import EVERY_JOINT, point_jacobian, rig_of, shaped
from cloaf.body.rotations import to_matrices
from tests.reference import Referee, mean_moves, smplx_skinning

BODY = cloaf.load_body()


def hard() -> None:
    poses, referee = hard_poses(), Referee(BODY)
    for beta in (0.0, 2.5, -2.5):
        betas = torch.full((10,), beta)
        result = cloaf.untangle(BODY, poses, betas)
        wrists = torch.rad2deg((result.poses - poses)[:, 60:66].view(-1, 2, 3).norm(dim=-1).amax(1))
        report(
            f"hard poses, betas {beta}",
            before=int((result.status != "clean").sum()),
            colliding=int(np.count_nonzero(referee.crossings(result.poses, betas))),
            mean_move_mm=mean_moves(BODY, poses, result.poses, betas).mean(),
            wrist_degrees_mean=wrists.mean(),
            wrist_degrees_95=wrists.quantile(0.95),
        )


def motions() -> None:
    referee, moves, colliding, accelerations = Referee(BODY), [], 0, torch.zeros(2)
    for poses in clips():
        result = cloaf.untangle_motion(BODY, poses)
        colliding += int(np.count_nonzero(referee.crossings(result.poses)))
        moves.append(mean_moves(BODY, poses, result.poses)[result.status != "clean"])
        for k, rows in enumerate((poses, result.poses)):
            accelerations[k] += BODY.pose(rows).vertices.diff(2, 0).norm(dim=-1).sum()
    moved = torch.cat(moves)
    report(
        "test motions",
        repaired=len(moved),
        colliding=colliding,
        mean_move_mm=moved.mean(),
        acceleration_ratio=accelerations[1] / accelerations[0],
    )


def random() -> None:
    """Test frames with 0 to 0.3 rad of noise, on shapes of deviation 1.5."""
    frames, count = torch.cat(clips()), 10_000
    poses = frames[torch.randint(len(frames), (count,))] + 0.3 * torch.rand(count, 1) * torch.randn(count, 72)
    betas = 1.5 * torch.randn(count, 10)
    result = cloaf.untangle(BODY, poses, betas, restarts=0)
    called_clean = result.status != "failed"
    wrong = int(np.count_nonzero(Referee(BODY).crossings(result.poses[called_clean], betas[called_clean])))
    report(
        "random poses",
        **{name: int((result.status == name).sum()) for name in ("clean", "fixed", "failed")},
        wrongly_clean=wrong,
    )


def speed() -> None:
    motion = clips()
    frames = torch.cat(motion)
    meshes = BODY.pose(frames[::100].double()).vertices.numpy()
    peer = seconds(lambda: [igl.predicates.find_self_intersections(mesh, BODY.faces) for mesh in meshes], 2) / len(
        meshes
    )
    colliding = int((~cloaf.check(BODY, frames).clean).sum())
    cloaf.untangle_motion(BODY, hard_poses()[:2])
    for threads in (1, 2):
        check = seconds(partial(cloaf.check, BODY, frames, threads=threads), 2) / len(frames)
        fix = (
            sum(timed(partial(cloaf.untangle_motion, BODY, poses, threads=threads))[1] for poses in motion) / colliding
        )
        report(
            f"{threads} threads",
            libigl_ms=1e3 * peer,
            check_ms=1e3 * check,
            check_speedup=peer / check,
            repair_ms=1e3 * fix,
            repair_speedup=peer / fix,
        )

    rig, ids, pose, skin = rig_of(BODY), np.linspace(0, 6889, 1000).astype(int), hard_poses()[0], smplx_skinning(BODY)
    rest, local = shaped(rig, np.zeros(0)), to_matrices(pose.view(24, 3).numpy())
    ours = seconds(lambda: point_jacobian(rig, rest, local, ids, EVERY_JOINT), 20)
    theirs = seconds(lambda: torch.func.jacfwd(lambda x: skin(x[None])[0][0, ids])(pose.double()))
    report("Jacobian at 1,000 points", ours_ms=1e3 * ours, jacfwd_ms=1e3 * theirs, speedup=theirs / ours)


def scaling() -> None:
    """Each length in a process of its own, so that the peak memory is its own."""
    script = """
import sys, torch, cloaf
from benchmarks.common import *
body, poses = cloaf.load_body(), clips()[4]
cloaf.untangle_motion(body, poses[:100])
poses = torch.cat([poses, poses.flip(0)] * int(sys.argv[1]))
report(f"{len(poses)} frames", seconds=timed(lambda: cloaf.untangle_motion(body, poses))[1], peak_mb=peak_megabytes())
"""
    for repeats in (1, 10):
        subprocess.run([sys.executable, "-c", script, str(repeats)], check=True)


if __name__ == "__main__":
    main(hard, motions, random, speed, scaling)
