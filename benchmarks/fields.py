"""The learned field beside the direct one (the CLOAF paper's tables 2 and 4, and figure 5), and its flow unguarded."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import roma
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from scipy.optimize import brentq
from torch import Tensor

import cloaf
from benchmarks.common import (
    DATA,
    acceleration,
    clips,
    count_colliding,
    count_colliding_by_libigl,
    drifting,
    hard_poses,
    main,
    percent,
    report,
    seconds,
    timed,
)
from benchmarks.paper_flow import (
    BODY,
    BODY_JOINTS,
    Contacts,
    Field,
    advect,
    integrate,
    kernel_field,
    linear_field,
    linearise,
    recipe_field,
)
from benchmarks.scoring import score_poses
from cloaf.body.rotations import apply_rotvecs, to_matrices, to_rotvecs
from cloaf.collision import CREASE_M
from cloaf.collision.collider import collider_of
from cloaf.collision.rows import SingleBodyRows
from cloaf.flow import load_field
from cloaf.flow.network import sample_points
from cloaf.solver.articulation import articulation_of
from cloaf.solver.problem import Problem
from cloaf.training.recipes.field import CleanPairs
from tests.reference import Referee, mean_moves

RUNS = Path("runs")
SAMPLING_FIGURE = Path("docs/images/sampling.png")
Flow = Callable[[Tensor, Tensor], Tensor]
"""From a start (72,) and a target (72,) to the pose that is reached."""


def clean_pairs(split: str, count: int, seconds_apart: float) -> tuple[Float[Tensor, "N 72"], Float[Tensor, "N 72"]]:
    """Return clean starts, and clean targets from the same motions at most `seconds_apart` from them."""
    source = CleanPairs(BODY, DATA / "motion" / split, seconds=seconds_apart, seed=0)
    starts, targets = torch.from_numpy(np.array([source[index] for index in range(count)])).unbind(dim=1)
    return starts, targets


def pairs(weights: Path | None = None) -> None:
    """Report how near the learned ODE alone comes to clean targets, with every body joint free."""
    field = load_field(BODY, weights)
    starts, targets = clean_pairs("test", 100, seconds_apart=1.0)
    start_rows = SingleBodyRows(BODY, starts, None)
    target_rows = SingleBodyRows(BODY, targets, None)
    articulation = articulation_of(BODY, CREASE_M)
    is_free = np.ones(BODY.num_joints, bool)
    ends = []
    for row in range(len(starts)):
        problem = Problem(articulation, target_rows.rest_shape(row), target_rows.rotations(row))
        target = torch.from_numpy(problem.target).float()
        _, waypoints = field.route(problem, target, start_rows.rotations(row), is_free)
        ends.append(to_rotvecs(waypoints[-1], target_rows.rotvecs[row]).ravel())

    errors_mm = mean_moves(BODY, targets, torch.from_numpy(np.array(ends)).float())
    report(
        "clean pairs",
        apart_mm=mean_moves(BODY, starts, targets).mean(),
        mean_error_mm=errors_mm.mean(),
        worst_error_mm=errors_mm.max(),
    )


def hard() -> None:
    """Repair the hard poses with the learned field under the guard."""
    poses = hard_poses()
    result, took = timed(partial(cloaf.untangle, BODY, poses, field="learned"))
    report(
        "hard poses, guarded",
        colliding=count_colliding_by_libigl(Referee(BODY), result.poses),
        mean_move_mm=mean_moves(BODY, poses, result.poses).mean(),
        seconds=took,
    )


def table() -> None:
    """Repair two seconds from the middle of each test clip, made clean and then given a regressor's errors."""
    excerpts = [clip[max(0, len(clip) // 2 - 30) :][:60] for clip in clips()]
    motions = [cloaf.untangle_motion(BODY, excerpt).poses for excerpt in excerpts]
    true_poses = torch.cat(motions)
    tracks = np.repeat(np.arange(len(motions)), [len(motion) for motion in motions])
    rng = np.random.default_rng(0)
    noisy = torch.cat([drifting(motion, rng) for motion in motions])
    num_colliding = count_colliding(BODY, noisy)

    def report_row(name: str, poses: Tensor, took: float) -> None:
        """Print one row of the table. Its time is for each frame that collided."""
        figures = score_poses(BODY, poses, true_poses, tracks)
        report(
            name,
            **{key: figures[key] for key in ("frames", "mpjpe", "pa_mpjpe", "accel_error")},
            rate=figures["collision_rate"]["0"],
            move_mm=mean_moves(BODY, noisy, poses).mean(),
            ms=1e3 * took / num_colliding,
        )

    report_row("input", noisy, took=0.0)
    methods: dict[str, dict[str, Any]] = {
        "unguarded learned": {"field": "learned", "guarded": False},
        "guarded learned": {"field": "learned"},
        "guarded direct": {},
        "smoothed": {"smooth": "auto"},
        **{f"direct, from {start}": {"start": start} for start in ("previous", "jitter", "keyposes")},
    }
    for name, options in methods.items():
        result, took = timed(partial(cloaf.untangle_motion, BODY, noisy, track_ids=tracks, **options))
        report_row(name, result.poses, took)


def sampling() -> None:
    """Plot how well the pseudo-inverse of J recovers a small change of pose from S points, and how long J takes.

    The time is that of the tests' compiled Jacobian. It shows the growth with S, and is no speed of the product.
    """
    rng = np.random.default_rng(0)
    all_rotations = [to_matrices(pose.view(24, 3).numpy()) for pose in torch.cat(clips())[::200]]
    counts = [30, 100, 300, 1000, 3000]
    errors = []
    times_ms = []
    for count in counts:
        vertex_ids = sample_points(BODY, count)
        errors.append(np.mean([_recovery_error(rotations, vertex_ids, rng) for rotations in all_rotations]))
        times_ms.append(1e3 * seconds(partial(linearise, all_rotations[-1], vertex_ids), repeats=20))
        report(f"S = {count}", relative_error=errors[-1], jacobian_ms=times_ms[-1])

    figure, axes = plt.subplots(1, 2, figsize=(7, 2.6), layout="constrained")
    for axis, values, label in zip(axes, (errors, times_ms), ("relative error", "Jacobian, ms"), strict=True):
        axis.loglog(counts, values, "o-")
        axis.set(xlabel="sample points S", ylabel=label)
    figure.savefig(SAMPLING_FIGURE, dpi=100)


def _recovery_error(rotations: Float[NDArray, "24 3 3"], vertex_ids: NDArray, rng: np.random.Generator) -> float:
    """Return the relative error of a random change of pose that is recovered from the moves of some vertices."""
    size_rad = 1e-2
    change = rng.normal(size=63)
    change *= size_rad / np.linalg.norm(change)
    rotvecs = np.zeros((24, 3))
    rotvecs[BODY_JOINTS] = change.reshape(21, 3)

    points, jacobian = linearise(rotations, vertex_ids)
    moved_points, _ = linearise(apply_rotvecs(rotations, rotvecs), vertex_ids)
    recovered = np.linalg.lstsq(jacobian.reshape(-1, 63), (moved_points - points).ravel(), rcond=1e-6)[0]
    return float(np.linalg.norm(recovered - change)) / size_rad


def noisy_pairs(split: str, count: int, clean: bool) -> tuple[Tensor, Tensor]:
    """Return clean starts (count, 72), and noisy targets within 0.2 s of them that are all `clean` or all not."""
    starts, targets = clean_pairs(split, 5 * count, seconds_apart=0.2)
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
    return percent(~cloaf.check(BODY, poses).clean)


def beside_control(run: Callable[[Flow], Tensor], ends: Tensor, targets: Tensor) -> dict[str, float]:
    """Return the collisions and move of `ends`, and the collisions of the control whose mean move is the same."""
    move = float(mean_moves(BODY, targets, ends).mean())

    def excess(share: float) -> float:
        return float(mean_moves(BODY, targets, run(stopped_short(share))).mean()) - move

    share = brentq(excess, 0, 1, xtol=1e-3) if excess(1) > 0 else 1
    control = colliding_percent(run(stopped_short(share)))
    return {"colliding_percent": colliding_percent(ends), "move_mm": move, "control_percent": control}


def designs(split: str = "test") -> None:
    """Try each field in equation 6, from clean starts. Train `field_plain` and `field_smooth` first."""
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
    """Flow twenty frames from the middle of each clip in order, with a regressor's drift and jitter."""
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
    """Follow one field to colliding targets with free vertices (equation 1), and with the joints (equation 6)."""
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
