"""The learned field beside the direct one: the CLOAF paper's tables 2 and 4, and its figure 5."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

import cloaf
from benchmarks.common import DATA, clips, drifting, hard_poses, main, report, seconds, timed
from cloaf.body.rig import point_jacobian, rig_of, shaped
from cloaf.body.rotations import to_matrices, to_rotvecs, turned
from cloaf.collision.rows import Rows
from cloaf.evaluation.metrics import Truth, errors_of, summary
from cloaf.evaluation.protocols import PROTOCOLS, Evaluator
from cloaf.flow import load_field
from cloaf.flow.neural.network import sample_points
from cloaf.flow.solver.articulation import articulation_of
from cloaf.flow.solver.problem import Problem
from cloaf.training.recipes.field import CleanPairs
from tests.reference import Referee, mean_moves

BODY = cloaf.load_body()


def pairs() -> None:
    """The ODE alone, with every body joint free."""
    field, source = load_field(BODY), CleanPairs(BODY, DATA / "motion/test", 1.0, seed=0)
    starts, targets = (
        torch.from_numpy(np.array(column)) for column in zip(*(source[k] for k in range(100)), strict=True)
    )
    begun, aimed, ends = Rows(BODY, starts, None), Rows(BODY, targets, None), []
    for row in range(len(starts)):
        problem = Problem(articulation_of(BODY, 0.3), aimed.rest(row), aimed.local(row))
        end = field.route(problem, torch.from_numpy(problem.target).float(), begun.local(row), np.ones(24, bool))[1][-1]
        ends.append(to_rotvecs(end, aimed.rotvecs[row]).ravel())
    misses = mean_moves(BODY, targets, torch.from_numpy(np.array(ends)).float())
    report(
        "clean pairs",
        apart_mm=mean_moves(BODY, starts, targets).mean(),
        mean_miss_mm=misses.mean(),
        worst_miss_mm=misses.max(),
    )


def hard() -> None:
    poses = hard_poses()
    result, took = timed(lambda: cloaf.untangle(BODY, poses, field="learned"))
    colliding = int(np.count_nonzero(Referee(BODY).crossings(result.poses)))
    report(
        "hard poses, guarded",
        colliding=colliding,
        mean_move_mm=mean_moves(BODY, poses, result.poses).mean(),
        seconds=took,
    )


def table() -> None:
    """Two seconds from the middle of each test clip, made clean, then given a regressor's drift and jitter."""
    rng = np.random.default_rng(0)
    pieces = [cloaf.untangle_motion(BODY, clip[max(0, len(clip) // 2 - 30) :][:60]).poses for clip in clips()]
    true, tracks = torch.cat(pieces), np.repeat(np.arange(len(pieces)), list(map(len, pieces)))
    noisy = torch.cat([drifting(piece, rng) for piece in pieces])
    betas = torch.zeros(len(true), 0)
    blank = np.full(len(true), "")
    truth = Truth(true, betas, blank, tracks, np.arange(len(true)), blank)
    evaluator = Evaluator(PROTOCOLS["body"], BODY, {"": BODY})
    rows: dict[str, dict[str, Any] | None] = {
        "input": None,
        "unguarded learned": {"field": "learned", "guarded": False},
        "guarded learned": {"field": "learned"},
        "guarded direct": {},
        "smoothed": {"smooth": "auto"},
        **{f"direct, from {start}": {"start": start} for start in ("previous", "jitter", "keyposes")},
    }
    colliding = int((~cloaf.check(BODY, noisy).clean).sum())
    for name, options in rows.items():
        poses, took = noisy, 0.0
        if options is not None:
            result, took = timed(partial(cloaf.untangle_motion, BODY, noisy, track_ids=tracks, **options))
            poses = result.poses
        found = summary(evaluator, errors_of(evaluator, poses, betas, truth), cloaf.check(BODY, poses), blank)
        errors = {key: found[key] for key in ("frames", "mpjpe", "pa_mpjpe", "accel_error")}
        report(
            name,
            **errors,
            rate=found["collision_rate"]["0"],
            move_mm=mean_moves(BODY, noisy, poses).mean(),
            ms=1e3 * took / colliding,
        )


def sampling() -> None:
    """How well J-dagger recovers a small change of pose from S points, and how long J takes."""
    import matplotlib.pyplot as plt

    rig, rng = rig_of(BODY), np.random.default_rng(0)
    rest = shaped(BODY, np.zeros(0))
    frames = torch.cat(clips())[::200]
    counts = [30, 100, 300, 1000, 3000]
    errors = []
    times = []
    for count in counts:
        ids, found = sample_points(BODY, count), []
        for pose in frames:
            local, change = to_matrices(pose.view(24, 3).numpy()), rng.normal(size=63)
            change *= 1e-2 / np.linalg.norm(change)
            points, jacobian = point_jacobian(rig, rest, local, ids)
            moved = (
                point_jacobian(rig, rest, turned(local, np.pad(change.reshape(21, 3), ((1, 2), (0, 0)))), ids)[0]
                - points
            )
            solved = np.linalg.lstsq(jacobian[..., 3:66].reshape(-1, 63), moved.ravel(), rcond=1e-6)[0]
            found.append(np.linalg.norm(solved - change) / 1e-2)
        errors.append(np.mean(found))
        times.append(1e3 * seconds(partial(point_jacobian, rig, rest, local, ids), 20))
        report(f"S = {count}", relative_error=errors[-1], jacobian_ms=times[-1])
    figure, axes = plt.subplots(1, 2, figsize=(7, 2.6), layout="constrained")
    for axis, values, label in zip(axes, (errors, times), ("relative error", "Jacobian, ms"), strict=True):
        axis.loglog(counts, values, "o-")
        axis.set(xlabel="sample points S", ylabel=label)
    figure.savefig(Path("docs/images/sampling.png"), dpi=100)


if __name__ == "__main__":
    main(pairs, hard, table, sampling)
