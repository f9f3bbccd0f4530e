"""The rows of one repair: their results, the last exact test on each, and their gradients."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from cloaf.body.rotations import right_jacobians, to_rotvecs
from cloaf.body.skeleton import SHARED_JOINTS
from cloaf.collision.rows import Rows, upright
from cloaf.flow.solver.problem import Problem, articulation_of
from cloaf.flow.solver.repairer import Repair
from cloaf.flow.solver.sensitivity import sensitivity

WIDTH = 3 * SHARED_JOINTS


class Batch:
    """The rows of one call, and their results as they come in."""

    def __init__(self, rows: Rows, crease: float, rounded: Callable[[NDArray], NDArray] | None = None) -> None:
        """`rounded` gives values as the output will hold them, if its type is not that of the rows."""
        self.rows, self.articulation, self.poses = rows, articulation_of(rows.body, crease), rows.poses.copy()
        self.rounded = rounded or (lambda values: values.astype(self.poses.dtype))
        self.status = np.where(self.rows.usable, "clean", "failed")

    def problem(self, index: int) -> Problem:
        return Problem(self.articulation, self.rows.rest(index), self.rows.local(index))

    def colliding(self, index: int) -> Problem | None:
        return problem if self.rows.usable[index] and (problem := self.problem(index)).colliding else None

    def keep(self, index: int, problem: Problem, repair: Repair | None, regardless: bool = False) -> Repair | None:
        """Store a repair if it is clean once rounded to the output's precision; else mark the row failed.

        With `regardless`, a pose that fails the test is stored too.
        """
        self.status[index] = "failed"
        if repair is None:
            return None
        before = self.rows.rotvecs[index]
        after = np.where(self.articulation.mask_of(repair.limbs)[..., 0], to_rotvecs(repair.local, before), before)
        stored = self.rounded(after)
        # From scratch, so that it is the very computation that `check` makes.
        clean = np.isfinite(stored).all() and not Problem(self.articulation, problem.rest, upright(stored)).colliding
        if clean or regardless:
            self.poses[index, 3:WIDTH], self.status[index] = stored.flatten()[3:WIDTH], "fixed" if clean else "failed"
        return repair if clean else None

    def pull_back(self, index: int, repair: Repair, gradient: NDArray) -> NDArray:
        """Turn the gradient (D,) of a repaired row into that of its input."""
        problem, before = self.problem(index), self.rows.rotvecs[index]
        goal = problem.goal(self.articulation.joints_of(repair.limbs))
        turns = sensitivity(self.articulation.rig, problem.rest, repair.local, goal, repair.contacts, repair.forces)
        free = self.articulation.mask_of(repair.limbs)
        into = np.linalg.inv(right_jacobians(to_rotvecs(repair.local, before)[free[:, 0, 0]]))
        moved = np.flatnonzero(np.repeat(free, 3))
        used = len(gradient) if len(gradient) == before.size else WIDTH
        result = gradient.copy()
        result[moved] = 0
        pulled = (gradient[moved].reshape(-1, 1, 3) @ into).ravel() @ turns[moved]
        result[:used] += (pulled.reshape(-1, 1, 3) @ right_jacobians(before)).ravel()[:used]
        return result
