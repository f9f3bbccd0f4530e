"""The learned field beside the direct one (the CLOAF paper's tables 2 and 4, and figure 5), and its flow unguarded."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import roma
import torch
from scipy.optimize import brentq
from torch import Tensor

import cloaf
from benchmarks.common import DATA, acceleration, clips, drifting, hard_poses, main, report, seconds, timed
from benchmarks.paper_flow import Contacts, Field, advect, integrate, kernel_field, linear_field, recipe_field
from cloaf.body.rig import rest_shape, rig_of
from cloaf.body.rotations import apply_rotvecs, to_matrices, to_rotvecs
from cloaf.collision import CREASE_M
from cloaf.collision.collider import collider_of
from cloaf.collision.rows import SingleBodyRows
from cloaf.evaluation.evaluator import Evaluator
from cloaf.evaluation.poses import Estimates, GroundTruth
from cloaf.evaluation.protocols import PROTOCOLS
from cloaf.evaluation.scoring import score
from cloaf.evaluation.settings import EvaluationSettings
from cloaf.flow import load_field
from cloaf.flow.network import sample_points
from cloaf.solver.articulation import articulation_of
from cloaf.solver.problem import Problem
from cloaf.training.recipes.field import CleanPairs
from tests.reference import Referee, mean_moves
from tests.solver.jacobians import point_jacobian

BODY = cloaf.load_body()
RUNS = Path("runs")
Flow = Callable[[Tensor, Tensor], Tensor]
"""From a start (72,) and a target (72,) to the pose that is reached."""


def pairs() -> None:
    """The ODE alone, with every body joint free."""
    field, source = load_field(BODY), CleanPairs(BODY, DATA / "motion/test", 1.0, seed=0)
    starts, targets = (
        torch.from_numpy(np.array(column)) for column in zip(*(source[k] for k in range(100)), strict=True)
    )
    begun, aimed, ends = SingleBodyRows(BODY, starts, None), SingleBodyRows(BODY, targets, None), []
    for row in range(len(starts)):
        problem = Problem(articulation_of(BODY, 0.3), aimed.rest_shape(row), aimed.rotations(row))
        end = field.route(problem, torch.from_numpy(problem.target).float(), begun.rotations(row), np.ones(24, bool))[
            1
        ][-1]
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
    truth = GroundTruth(
        poses=true, betas=betas, tracks=tracks, frames=np.arange(len(true)), genders=blank, sequences=blank
    )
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
        found = score(evaluator, Estimates(poses=poses, betas=betas), truth, EvaluationSettings(repair="none")).report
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
    rest = rest_shape(BODY, np.zeros(0))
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
                point_jacobian(rig, rest, apply_rotvecs(local, np.pad(change.reshape(21, 3), ((1, 2), (0, 0)))), ids)[0]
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


def noisy_pairs(split: str, count: int, clean: bool) -> tuple[Tensor, Tensor]:
    """Return clean starts (count, 72), and noisy targets within 0.2 s of them that are all `clean` or all not."""
    source = CleanPairs(BODY, DATA / "motion" / split, seconds=0.2, seed=0)
    starts, targets = torch.from_numpy(np.array([source[index] for index in range(5 * count)])).unbind(dim=1)
    noise = np.random.default_rng(0).normal(0, 0.1, (len(targets), 63))
    targets[:, 3:66] += torch.from_numpy(noise)
    chosen = cloaf.check(BODY, targets).clean == clean
    return starts[chosen][:count], targets[chosen][:count]


def unguarded(field: Field, contacts: Contacts = "none") -> Flow:
    return lambda start, target: integrate(field, start, target, contacts)[0]


def stopped_short(share: float) -> Flow:
    """Return the control: plain interpolation that leaves this share of the way undone."""
    reached = torch.tensor([1 - share])
    return lambda start, target: roma.rotvec_slerp(start.view(24, 3), target.view(24, 3), reached).flatten()


def flow_pairs(starts: Tensor, targets: Tensor, flow: Flow) -> Tensor:
    return torch.stack([flow(start, target) for start, target in zip(starts, targets, strict=True)])


def flow_motions(starts: Tensor, motions: Tensor, flow: Flow) -> Tensor:
    """Return the frames (M * T, 72) of motions (M, T, 72), each flowed from the last one's result (section 4.2)."""
    frames = [starts]
    for targets in motions.unbind(dim=1):
        frames.append(flow_pairs(frames[-1], targets, flow))
    return torch.stack(frames[1:], dim=1).flatten(0, 1)


def colliding_percent(poses: Tensor) -> float:
    return 100 * float((~cloaf.check(BODY, poses).clean).float().mean())


def beside_control(run: Callable[[Flow], Tensor], ends: Tensor, targets: Tensor) -> dict[str, float]:
    """Return the collisions and move of `ends`, and the collisions of the control whose mean move is the same."""
    move = float(mean_moves(BODY, targets, ends).mean())

    def excess(share: float) -> float:
        return float(mean_moves(BODY, targets, run(stopped_short(share))).mean()) - move

    share = brentq(excess, 0, 1, xtol=1e-3) if excess(1) > 0 else 1
    control = colliding_percent(run(stopped_short(share)))
    return {"colliding_percent": colliding_percent(ends), "move_mm": move, "control_percent": control}


def designs(split: str = "test") -> None:
    """Each field in equation 6, from clean starts. Train `field_plain` and `field_smooth` first."""
    flows = {
        "shipped network": unguarded(recipe_field()),
        "no hint": unguarded(recipe_field(RUNS / "field_plain/model.safetensors")),
        "no hint, lowest frequency": unguarded(recipe_field(RUNS / "field_smooth/model.safetensors")),
        "no hint, linear": unguarded(linear_field(RUNS / "field_linear.pt")),
        **{f"kernel, {width} m": unguarded(kernel_field(width)) for width in (0.02, 0.05, 0.1, 0.2, 0.4)},
        "kernel, 0.05 m, contact samples": unguarded(kernel_field(0.05), "samples"),
        "kernel, 0.05 m, contact differences": unguarded(kernel_field(0.05), "differences"),
    }
    starts, targets = noisy_pairs(split, 60, clean=False)
    clean_starts, clean_targets = noisy_pairs(split, 30, clean=True)
    repaired = cloaf.untangle(BODY, targets).poses
    report("starts", pairs=[len(targets), len(clean_targets)], move_mm=mean_moves(BODY, targets, starts).mean())
    report("repair", colliding_percent=colliding_percent(repaired), move_mm=mean_moves(BODY, targets, repaired).mean())
    run = partial(flow_pairs, starts, targets)
    for name, flow in flows.items():
        clean_ends = flow_pairs(clean_starts, clean_targets, flow)
        clean_move = mean_moves(BODY, clean_targets, clean_ends).mean()
        report(name, **beside_control(run, run(flow), targets), clean_target_move_mm=clean_move)


def sequences(split: str = "test") -> None:
    """Twenty frames from the middle of each clip, with a regressor's drift and jitter, flowed in order."""
    rng = np.random.default_rng(0)
    motions = torch.stack([drifting(clip[len(clip) // 2 :][:20], rng) for clip in clips(split)])
    motions[..., :3] = 0
    targets = motions.flatten(0, 1)
    # A start that touches would cross at the first step, so it is given 5 mm of room.
    starts = cloaf.untangle(BODY, motions[:, 0], gap=5).poses
    repaired = cloaf.untangle(BODY, targets).poses
    report("input", frames=len(targets), colliding_percent=colliding_percent(targets), starts=colliding_percent(starts))
    report("repair", colliding_percent=colliding_percent(repaired), move_mm=mean_moves(BODY, targets, repaired).mean())

    def total_acceleration(poses: Tensor) -> float:
        return sum(acceleration(BODY.pose(motion).vertices) for motion in poses.view_as(motions))

    flows = {
        "shipped network": unguarded(recipe_field()),
        "no hint, linear": unguarded(linear_field(RUNS / "field_linear.pt")),
        "kernel, 0.4 m": unguarded(kernel_field(0.4)),
    }
    run = partial(flow_motions, starts, motions)
    for name, flow in flows.items():
        ends = run(flow)
        ratio = total_acceleration(ends) / total_acceleration(targets)
        report(name, **beside_control(run, ends, targets), acceleration_ratio=ratio)


def advection(split: str = "test") -> None:
    """One field, followed by free vertices (equation 1) and by the joints (equation 6), to colliding targets."""
    starts, targets = noisy_pairs(split, 30, clean=False)
    collider = collider_of(BODY, CREASE_M)
    fields = {
        "shipped network": recipe_field(),
        "no hint, linear": linear_field(RUNS / "field_linear.pt"),
        "kernel, 0.05 m": kernel_field(0.05),
    }
    for name, field in fields.items():
        ends = []
        meshes = []
        for start, target in zip(starts, targets, strict=True):
            end, states = integrate(field, start, target)
            ends.append(end)
            meshes.append(advect(field, start, states))
        crossed = [collider.find_hits(collider.set_vertices(mesh.numpy()))[1] for mesh in meshes]
        distances = (torch.stack(meshes) - BODY.pose(torch.stack(ends)).vertices).norm(dim=-1)
        report(
            name,
            equation_1_percent=100 * np.mean(crossed),
            equation_6_percent=colliding_percent(torch.stack(ends)),
            mean_distance_mm=1e3 * distances.mean(),
            farthest_vertex_mm=1e3 * distances.amax(dim=1).median(),
        )


if __name__ == "__main__":
    main(pairs, hard, table, sampling, designs, sequences, advection)
