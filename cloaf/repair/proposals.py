"""The repair when a learned field proposes the way.

The paper's flow (CLOAF, equation 6) is integrated from a clean start. Its path, the *proposal*, need not be clean. So
the checked descent follows *waypoints* along it, unless the settings ask for the flow unguarded.
"""

from typing import NamedTuple

import numpy as np
import roma
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from torch import Tensor

from cloaf.body.skeleton import BODY_COLUMNS
from cloaf.collision.rows import Progress, no_progress
from cloaf.flow.kinematics import TURNED
from cloaf.flow.learned import LearnedField
from cloaf.repair.batch import Batch
from cloaf.repair.gradient import RepairedPoses
from cloaf.repair.repairer import Repair, Repairer, measure_repair
from cloaf.solver.descent import COARSE
from cloaf.solver.limbs import Limbs
from cloaf.solver.outcome import Untangled
from cloaf.solver.problem import NO_CONTACTS, Descent, Problem
from cloaf.threads import threaded_map


class Proposal(NamedTuple):
    """The flow's path for one row."""

    start: NDArray
    """(J, 3, 3) the clean pose at which it begins."""
    limbs: Limbs
    """Those that it turns."""
    waypoints: list[NDArray]
    """Poses (J, 3, 3) along it."""
    end: Tensor
    """(D,) the axis-angle pose at which it ends, which is differentiable in the row's input."""


class LearnedRepairer(Repairer):
    """A repairer whose descents follow the settings' learned field. It serves motions, which need no gradients."""

    def descend(self, problem: Problem, start: NDArray, limbs: Limbs, likely_contacts: NDArray = NO_CONTACTS) -> Repair:
        """Return where the free limbs end when the field carries them from a clean start."""
        is_free = problem.articulation.joints_of(limbs)
        target = torch.from_numpy(problem.target).float()
        _, waypoints = self.settings.field.route(problem, target, start, is_free)
        if self.settings.guarded:
            descent = problem.descend_along(start, waypoints, is_free, COARSE)
        else:
            descent = Descent(waypoints[-1], np.stack(waypoints))
        return measure_repair(problem, descent, limbs)


def repair_through_ode(poses: Tensor | NDArray, original: Batch, progress: Progress | None) -> Untangled:
    """Return the repair of unrelated poses (N, D), of which `original` is the batch, with gradients through the ODE."""
    poses = torch.as_tensor(poses)
    colliding = original.find_colliding()
    proposals = _propose_all(poses, original, colliding, progress or no_progress)
    ends = [proposals[row].end if row in proposals else pose for row, pose in enumerate(poses.unbind())]
    proposed = torch.stack(ends) if ends else poses

    # From here on the flow's end points are the targets. A colliding row has failed until it is shown to be clean.
    batch = original.with_poses(proposed)
    batch.status = original.status
    batch.status[colliding] = "failed"
    if not batch.settings.guarded:
        # The paper's flow ends where it ends, and the exact test only labels it.
        batch.status[sorted(proposals.keys() - batch.find_colliding())] = "fixed"
        return Untangled(RepairedPoses.apply(proposed, batch, {}), batch.status, batch.converged)

    def follow_proposal(row: int, problem: Problem) -> Repair:
        """Return the checked descent along a row's proposal, or a restart that ends nearer to the proposal's end."""
        proposal = proposals[row]
        is_free = batch.articulation.joints_of(proposal.limbs)
        descent = problem.descend_along(proposal.start, proposal.waypoints, is_free, COARSE)
        return batch.repairer.restart_all(problem, measure_repair(problem, descent, proposal.limbs))

    repairs = batch.solve(list(proposals), follow_proposal, progress=None)
    repaired = RepairedPoses.apply(proposed, batch, repairs)
    # A failed row comes back as it was given, and not as it was proposed.
    failed = torch.from_numpy(batch.status == "failed").to(poses.device)
    return Untangled(torch.where(failed[:, None], poses, repaired), batch.status, batch.converged)


def _propose_all(poses: Tensor, batch: Batch, colliding: list[int], progress: Progress) -> dict[int, Proposal]:
    """Return a proposal for each colliding row that has a clean start, by row."""

    def find_clean_start(row: int) -> tuple[NDArray, Limbs] | None:
        return batch.repairer.find_clean_start(batch.problem(row))

    # Only the starts are found on threads. The ODE stays on the caller's, whose autograd mode it must have.
    clean_starts = threaded_map(find_clean_start, colliding, batch.settings.threads)
    progress(len(poses) - len(colliding))
    proposals = {}
    for row, clean_start in zip(colliding, clean_starts, strict=True):
        if clean_start:
            start, limbs = clean_start
            proposals[row] = _propose(batch.settings.field, batch.problem(row), poses[row], start, limbs)
        progress(1)
    return proposals


def _propose(
    field: LearnedField, problem: Problem, pose: Float[Tensor, " D"], start: NDArray, limbs: Limbs
) -> Proposal:
    """Return the flow's path from a clean start towards a pose, of which `problem` is the solver's copy."""
    dtype = torch.promote_types(pose.dtype, torch.float32)
    rotvecs = field.body.joint_rotvecs(pose[None].to(dtype))[0]
    # This is `problem.target` again, without the root's rotation, but in torch's graph.
    target = roma.rotvec_to_rotmat(torch.cat([0 * rotvecs[:1], rotvecs[1:]]))
    is_free = problem.articulation.joints_of(limbs)
    offsets, waypoints = field.route(problem, target, start, is_free)

    # The ODE's state is each joint's offset from the target. Joints that are not free keep their bits.
    moved_rotvecs = roma.rotmat_to_rotvec(target[TURNED] @ roma.rotvec_to_rotmat(offsets))
    free_mask = torch.from_numpy(is_free[TURNED, None]).to(pose.device)
    body_pose = torch.where(free_mask, moved_rotvecs, rotvecs[TURNED]).flatten().to(pose)
    end = torch.cat([pose[: BODY_COLUMNS.start], body_pose, pose[BODY_COLUMNS.stop :]])
    return Proposal(start, limbs, waypoints, end)
