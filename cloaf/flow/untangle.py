"""The repair for batches of poses and for motions."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any, get_args

import numpy as np
import torch
from jaxtyping import Float, Int
from numpy.typing import NDArray
from scipy.linalg import block_diag
from torch import Tensor

from cloaf.body.model import Body
from cloaf.body.rotations import right_jacobians, to_matrices, to_rotvecs
from cloaf.body.skeleton import SHARED_JOINTS
from cloaf.collision.rows import Progress, Rows, upright
from cloaf.collision.surface import CREASE_M
from cloaf.errors import InputError
from cloaf.flow.balance import sensitivity
from cloaf.flow.handover import bridge_jumps
from cloaf.flow.problem import Problem, anatomy_of
from cloaf.flow.repair import TIGHT, Repair, Repairer, Start
from cloaf.flow.smoothing import smoothed, stretches
from cloaf.flow.tracking import track
from cloaf.native import threaded_map

WIDTH = 3 * SHARED_JOINTS
CHUNK_FRAMES = 96
"""A longer run of colliding frames is cut into pieces for the threads. Fixed, so that results do not depend on them."""


@dataclass(frozen=True)
class Untangled:
    """The outcome of a repair."""

    poses: Float[Tensor, "N D"]
    """As wide as the input, with its dtype and device."""
    status: NDArray[np.str_]
    """(N,) `clean`: came back bit for bit. `fixed`: moved, and passed the exact test as stored here.
    `failed`: no clean pose was found, or the row is no pose at all (NaN); it came back bit for bit."""


class _Batch:
    """The rows of one call, and their results as they come in."""

    def __init__(self, body: Body, poses: Tensor, betas: Tensor | None, crease: float) -> None:
        self.rows, self.anatomy = Rows(body, poses, betas), anatomy_of(body, crease)
        self.poses = poses.detach().to("cpu", copy=True)
        self.status = np.where(self.rows.usable, "clean", "failed")

    def problem(self, index: int) -> Problem:
        return Problem(self.anatomy, self.rows.rest(index), self.rows.local(index))

    def keep(self, index: int, problem: Problem, repair: Repair | None) -> Repair | None:
        """Store a repair if it is still clean once rounded to the output's precision; else mark the row failed."""
        self.status[index] = "failed"
        if repair is None:
            return None
        before = self.rows.rotvecs[index]
        after = np.where(self.anatomy.mask_of(repair.limbs)[..., 0], to_rotvecs(repair.local, before), before)
        stored = torch.from_numpy(after).to(self.poses.dtype)
        if problem.guilty_in(upright(stored.double().numpy())):
            return None
        self.poses[index, 3:WIDTH], self.status[index] = stored.flatten()[3:WIDTH], "fixed"
        return repair

    def pull_back(self, index: int, repair: Repair, gradient: NDArray) -> NDArray:
        """Turn the gradient (D,) of a repaired row into that of its input."""
        problem, before = self.problem(index), self.rows.rotvecs[index]
        goal = problem.goal(repair.limbs)
        turns = sensitivity(self.anatomy.rig, problem.rest, repair.local, goal, repair.contacts, repair.forces)
        free = self.anatomy.mask_of(repair.limbs)
        into = block_diag(*np.linalg.inv(right_jacobians(to_rotvecs(repair.local, before)[free[:, 0, 0]])))
        moved = np.flatnonzero(np.repeat(free, 3))
        used = len(gradient) if len(gradient) == before.size else WIDTH
        result = gradient.copy()
        result[moved] = 0
        result[:used] += (gradient[moved] @ into @ turns[moved] @ block_diag(*right_jacobians(before)))[:used]
        return result


class _EndPoint(torch.autograd.Function):
    """Gives the repaired poses the derivative of the flow's end point."""

    @staticmethod
    def forward(ctx: Any, poses: Tensor, batch: _Batch, repairs: dict[int, Repair], threads: int | None) -> Tensor:
        ctx.saved = batch, repairs, threads
        return batch.poses.to(poses.device, copy=True)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
        batch, repairs, threads = ctx.saved
        rows = gradient.detach().cpu().double().numpy().copy()
        needed = [index for index in repairs if rows[index].any()]
        pulled = threaded_map(lambda index: batch.pull_back(index, repairs[index], rows[index]), needed, threads)
        for index, result in zip(needed, pulled, strict=True):
            rows[index] = result
        return torch.from_numpy(rows).to(gradient), None, None, None


def _repairer(start: Start, seed: int, restarts: int, keyposes: Tensor | None) -> Repairer:
    if start not in get_args(Start):
        raise InputError(f"the start {start!r} is unknown; choose one of {', '.join(get_args(Start))}")
    if seed < 0 or restarts < 0:
        raise InputError(f"seed is {seed} and restarts is {restarts}; neither may be negative")
    if keyposes is not None and (keyposes.ndim != 2 or keyposes.shape[1] < WIDTH or not keyposes.isfinite().all()):
        raise InputError(f"keyposes have shape {tuple(keyposes.shape)} or hold NaN; give axis-angle rows (K, 72)")

    @cache
    def matrices() -> NDArray:
        from cloaf.io.assets import shipped_keyposes

        rows = shipped_keyposes() if keyposes is None else keyposes.detach().cpu().double().numpy()
        return to_matrices(rows[:, :WIDTH].reshape(-1, SHARED_JOINTS, 3))

    return Repairer(start, seed, restarts, matrices)


def untangle(
    body: Body,
    poses: Float[Tensor, "N D"],
    betas: Float[Tensor, "*N B"] | None = None,
    *,
    start: Start = "auto",
    keyposes: Float[Tensor, "K D"] | None = None,
    restarts: int = 4,
    seed: int = 0,
    crease: float = CREASE_M,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Untangled:
    """Move each colliding pose to the nearest clean one that the flow finds. Rows are independent.

    Differentiable in `poses`, once; no gradient reaches `betas`. Only the limbs that collide are turned, unless no
    clean pose can be reached that way; the root, hands and face never are. The work runs on CPU threads in float64,
    and a row's result depends only on that row and on the options.

    Args:
        poses: axis-angle rows in radians, as for `Body.pose`.
        betas: shapes (N, B), or one (B,) for all; the mean shape by default.
        start: where to look first for a clean pose to flow from: `jitter` (which `auto` means here) or `keyposes`.
            The others are tried if it gives none.
        keyposes: axis-angle rows to use in place of the 128 shipped ones.
        restarts: how often a limb that ends far from its target is sent in again from another side.
            0 is about three times faster on deep collisions, and moves them about a tenth further.
        seed: for the jitter.
        crease, threads, progress: as for `check`.
    """
    poses = torch.as_tensor(poses)
    repairer, batch = _repairer(start, seed, restarts, keyposes), _Batch(body, poses, betas, crease)

    def work(index: int) -> Repair | None:
        if not batch.rows.usable[index] or not (problem := batch.problem(index)).guilty:
            return None
        repair = repairer.from_scratch(problem, problem.guilty)
        rested = repair and repairer.flow(problem, repair.local, repair.limbs, TIGHT, repair.contacts)
        return batch.keep(index, problem, rested)

    repairs = {index: repair for index, repair in enumerate(batch.rows.each(work, threads, progress)) if repair}
    return Untangled(_EndPoint.apply(poses, batch, repairs, threads), batch.status)


def untangle_motion(
    body: Body,
    poses: Float[Tensor, "N D"],
    betas: Float[Tensor, "*N B"] | None = None,
    *,
    track_ids: Int[NDArray, " N"] | None = None,
    frame_ids: Int[NDArray, " N"] | None = None,
    smooth: float = 0.0,
    start: Start = "auto",
    keyposes: Float[Tensor, "K D"] | None = None,
    restarts: int = 4,
    seed: int = 0,
    crease: float = CREASE_M,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Untangled:
    """Repair the frames of a motion, each from the one before, so that corrections change smoothly. No gradients.

    Args:
        track_ids: which person each row shows; one person by default.
        frame_ids: each row's frame number; the row order by default. Nothing is carried across a gap.
        smooth: first filter the body's joints over time with a Gaussian this many frames wide (its sigma).
            Every frame that this changes counts as `fixed`.
        start: `auto` and `previous` start from the previous frame and fall back on the others. `auto` also leads
            a limb around the body where the input carries it straight through.

    The other arguments are those of `untangle`.
    """
    given, repairer = torch.as_tensor(poses).detach(), _repairer(start, seed, restarts, keyposes)
    batch = _Batch(body, given, betas, crease)
    spans, original = stretches(batch.rows.usable, track_ids, frame_ids), batch.poses
    if smooth:
        batch = _Batch(body, smoothed(original, spans, smooth), betas, crease)
    report = progress or (lambda count: None)

    def collides(index: int) -> bool:
        return bool(batch.rows.usable[index] and batch.problem(index).guilty)

    colliding = np.zeros(len(given), bool)
    for index, found in enumerate(batch.rows.each(collides, threads)):
        colliding[index] = found
        report(int(not found))
    runs = [(span, run) for span in spans for run in _runs(colliding[span])]

    def problems(span: NDArray) -> Callable[[int], Problem]:
        return lru_cache(64)(lambda frame: batch.problem(span[frame]))

    def follow(job: tuple[int, range]) -> dict[int, Repair | None]:
        span, run = runs[job[0]]
        return track(repairer, problems(span), job[1], after_clean=job[1].start == run.start > 0)

    jobs = [(k, run[at : at + CHUNK_FRAMES]) for k, (_, run) in enumerate(runs) for at in range(0, len(run), CHUNK_FRAMES)]
    repairs: list[dict[int, Repair | None]] = [{} for _ in runs]
    for (k, frames), found_repairs in zip(jobs, threaded_map(follow, jobs, threads), strict=True):
        repairs[k].update(found_repairs)
        report(len(frames))

    def finish(k: int) -> None:
        span, problem_at = runs[k][0], problems(runs[k][0])
        if start == "auto":
            bridge_jumps(problem_at, repairs[k], len(span), seed)
        for frame, repair in repairs[k].items():
            batch.keep(span[frame], problem_at(frame), repair)

    for _ in threaded_map(finish, range(len(runs)), threads):
        pass
    failed = torch.from_numpy(batch.status == "failed")
    batch.poses[failed] = original[failed]
    batch.status[((batch.poses != original).any(1) & ~failed).numpy()] = "fixed"
    return Untangled(batch.poses.to(given.device), batch.status)


def _runs(flags: NDArray[np.bool_]) -> Iterator[range]:
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return (range(first, last) for first, last in edges.reshape(-1, 2).tolist())
