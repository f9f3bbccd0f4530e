"""The rows of one repair: their results, the last exact test on each, and their gradients."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.linalg import block_diag
from torch import Tensor

from cloaf.body.model import Body
from cloaf.body.rotations import right_jacobians, to_rotvecs
from cloaf.body.skeleton import SHARED_JOINTS
from cloaf.collision.rows import Rows, upright
from cloaf.flow.balance import sensitivity
from cloaf.flow.problem import Problem, anatomy_of
from cloaf.flow.repair import Repair
from cloaf.native import threaded_map

WIDTH = 3 * SHARED_JOINTS


class Batch:
    """The rows of one call, and their results as they come in."""

    def __init__(self, body: Body, poses: Tensor, betas: Tensor | None, crease: float) -> None:
        self.rows, self.anatomy = Rows(body, poses, betas), anatomy_of(body, crease)
        self.poses = poses.detach().to("cpu", copy=True)
        self.status = np.where(self.rows.usable, "clean", "failed")

    def problem(self, index: int) -> Problem:
        return Problem(self.anatomy, self.rows.rest(index), self.rows.local(index))

    def colliding(self, index: int) -> Problem | None:
        return problem if self.rows.usable[index] and (problem := self.problem(index)).guilty else None

    def keep(self, index: int, problem: Problem, repair: Repair | None, regardless: bool = False) -> Repair | None:
        """Store a repair if it is clean once rounded to the output's precision; else mark the row failed.

        With `regardless`, a pose that fails the test is stored too.
        """
        self.status[index] = "failed"
        if repair is None:
            return None
        before = self.rows.rotvecs[index]
        after = np.where(self.anatomy.mask_of(repair.limbs)[..., 0], to_rotvecs(repair.local, before), before)
        stored = torch.from_numpy(after).to(self.poses.dtype)
        # From scratch, so that it is the very computation that `check` makes.
        clean = (
            stored.isfinite().all() and not Problem(self.anatomy, problem.rest, upright(stored.double().numpy())).guilty
        )
        if clean or regardless:
            self.poses[index, 3:WIDTH], self.status[index] = stored.flatten()[3:WIDTH], "fixed" if clean else "failed"
        return repair if clean else None

    def pull_back(self, index: int, repair: Repair, gradient: NDArray) -> NDArray:
        """Turn the gradient (D,) of a repaired row into that of its input."""
        problem, before = self.problem(index), self.rows.rotvecs[index]
        goal = problem.goal(self.anatomy.joints_of(repair.limbs))
        turns = sensitivity(self.anatomy.rig, problem.rest, repair.local, goal, repair.contacts, repair.forces)
        free = self.anatomy.mask_of(repair.limbs)
        into = block_diag(*np.linalg.inv(right_jacobians(to_rotvecs(repair.local, before)[free[:, 0, 0]])))
        moved = np.flatnonzero(np.repeat(free, 3))
        used = len(gradient) if len(gradient) == before.size else WIDTH
        result = gradient.copy()
        result[moved] = 0
        result[:used] += (gradient[moved] @ into @ turns[moved] @ block_diag(*right_jacobians(before)))[:used]
        return result


class EndPoint(torch.autograd.Function):
    """Gives the repaired poses the derivative of the flow's end point."""

    @staticmethod
    def forward(ctx: Any, poses: Tensor, batch: Batch, repairs: dict[int, Repair], threads: int | None) -> Tensor:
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
