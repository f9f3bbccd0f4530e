"""The repair of a batch when a learned field proposes the way."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cloaf.collision.rows import Progress, Rows
from cloaf.flow.settings import RepairSettings
from cloaf.flow.solver.batch import Batch
from cloaf.flow.solver.gradient import EndPoint
from cloaf.flow.solver.problem import Problem
from cloaf.flow.solver.repairer import COARSE, Repair, Repairer, measured
from cloaf.native import threaded_map


def through_ode(
    poses: Tensor | NDArray, given: Batch, repairer: Repairer, settings: RepairSettings, progress: Progress | None
) -> tuple[Tensor, NDArray[np.str_], NDArray[np.bool_]]:
    """The ODE proposes a path from a clean start, and the checked steps follow it and come to rest near its end."""
    poses, field, guarded, threads = torch.as_tensor(poses), settings.field, settings.guarded, settings.threads

    colliding = given.colliding(threads)
    given.status[colliding] = "failed"
    starts = threaded_map(lambda index: repairer.clean_start(given.problem(index)), colliding, threads)
    ends, routes, report = list(poses.unbind()), {}, progress or (lambda count: None)
    report(len(poses) - len(colliding))
    for index, found in zip(colliding, starts, strict=True):
        if found:
            ends[index], waypoints = field.propose(given.problem(index), poses[index], *found)
            routes[index] = *found, waypoints
        report(1)
    proposed = torch.stack(ends) if ends else poses
    batch = Batch(Rows(given.rows.body, proposed, given.rows.betas), settings, given.rounded, given.camera_translation)
    batch.status = given.status

    def follow(index: int, problem: Problem) -> Repair | None:
        start, limbs, waypoints = routes[index]
        descent = problem.flow_along(start, waypoints, batch.articulation.joints_of(limbs), COARSE)
        return repairer.restarted(problem, measured(problem, descent, limbs), range(1, 1 + repairer.restarts))

    repairs = batch.solve(list(routes), follow, repairer, threads, None) if guarded else {}
    if not guarded:
        batch.status[sorted(routes.keys() - batch.colliding(threads))] = "fixed"
    failed = torch.from_numpy((batch.status == "failed") & guarded).to(poses.device)
    return (
        torch.where(failed[:, None], poses, EndPoint.apply(proposed, batch, repairs, threads)),
        batch.status,
        batch.at_rest,
    )
