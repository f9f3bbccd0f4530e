"""The repair of a batch when a learned field proposes the way."""

import numpy as np
import roma
import torch
from numpy.typing import NDArray
from torch import Tensor

from cloaf.body.skeleton import SHARED_JOINTS
from cloaf.collision.rows import Progress
from cloaf.flow.kinematics import TURNED
from cloaf.flow.learned import LearnedField
from cloaf.native import threaded_map
from cloaf.repair.batch import Batch
from cloaf.repair.gradient import EndPoint
from cloaf.repair.repairer import Repair, Repairer, measured
from cloaf.solver.descent import COARSE
from cloaf.solver.limbs import Limbs
from cloaf.solver.problem import NO_CONTACTS, Descent, Problem


def propose(
    field: LearnedField, problem: Problem, pose: Tensor, start: NDArray, limbs: frozenset[int]
) -> tuple[Tensor, list[NDArray]]:
    """Where the ODE ends, as a pose (D,) that is differentiable in `pose`, and the poses on the way."""
    every = field.body.joint_rotvecs(pose[None].to(torch.promote_types(pose.dtype, torch.float32)))[0]
    target = roma.rotvec_to_rotmat(torch.cat([0 * every[:1], every[1:]]))
    rotvecs, bent = every[TURNED], target[TURNED]
    offsets, waypoints = field.route(problem, target, start, problem.articulation.joints_of(limbs))
    free = torch.from_numpy(problem.articulation.joints_of(limbs)[TURNED, None]).to(pose.device)
    ended = torch.where(free, roma.rotmat_to_rotvec(bent @ roma.rotvec_to_rotmat(offsets)), rotvecs)
    return torch.cat([pose[:3], ended.flatten().to(pose), pose[3 * SHARED_JOINTS :]]), waypoints


class LearnedRepairer(Repairer):
    def flow(self, problem: Problem, start: NDArray, limbs: Limbs, hint: NDArray = NO_CONTACTS) -> Repair:
        free = problem.articulation.joints_of(limbs)
        waypoints = self.settings.field.route(problem, torch.from_numpy(problem.target).float(), start, free)[1]
        if self.settings.guarded:
            return measured(problem, problem.flow_along(start, waypoints, free, COARSE), limbs)
        return measured(problem, Descent(waypoints[-1], np.stack(waypoints)), limbs)


def through_ode(
    poses: Tensor | NDArray, given: Batch, progress: Progress | None
) -> tuple[Tensor, NDArray[np.str_], NDArray[np.bool_]]:
    """The ODE proposes a path from a clean start, and the checked steps follow it and come to rest near its end."""
    repairer, settings = given.repairer, given.settings
    poses, field, guarded, threads = torch.as_tensor(poses), settings.field, settings.guarded, settings.threads

    colliding = given.colliding()
    given.status[colliding] = "failed"
    starts = threaded_map(lambda index: repairer.clean_start(given.problem(index)), colliding, threads)
    ends, routes, report = list(poses.unbind()), {}, progress or (lambda count: None)
    report(len(poses) - len(colliding))
    for index, found in zip(colliding, starts, strict=True):
        if found:
            ends[index], waypoints = propose(field, given.problem(index), poses[index], *found)
            routes[index] = *found, waypoints
        report(1)
    proposed = torch.stack(ends) if ends else poses
    batch = given.with_poses(proposed)
    batch.status = given.status

    def follow(index: int, problem: Problem) -> Repair | None:
        start, limbs, waypoints = routes[index]
        descent = problem.flow_along(start, waypoints, batch.articulation.joints_of(limbs), COARSE)
        return repairer.restarted(problem, measured(problem, descent, limbs), range(1, 1 + settings.restarts))

    repairs = batch.solve(list(routes), follow, None) if guarded else {}
    if not guarded:
        batch.status[sorted(routes.keys() - batch.colliding())] = "fixed"
    failed = torch.from_numpy((batch.status == "failed") & guarded).to(poses.device)
    return (
        torch.where(failed[:, None], poses, EndPoint.apply(proposed, batch, repairs)),
        batch.status,
        batch.at_rest,
    )
