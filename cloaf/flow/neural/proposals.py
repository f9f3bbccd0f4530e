"""The repair of a batch when a learned field proposes the way."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cloaf.collision.rows import Progress, Rows
from cloaf.flow.settings import RepairSettings
from cloaf.flow.solver.batch import Batch
from cloaf.flow.solver.gradient import EndPoint
from cloaf.flow.solver.repairer import COARSE, Repair, Repairer, measured


def through_ode(
    poses: Tensor | NDArray, given: Batch, repairer: Repairer, settings: RepairSettings, progress: Progress | None
) -> tuple[Tensor, NDArray[np.str_]]:
    """The ODE proposes a path from a clean start, and the checked steps follow it and come to rest near its end."""
    poses, field, guarded, threads = torch.as_tensor(poses), settings.field, settings.guarded, settings.threads

    def begin(index: int) -> tuple[NDArray, frozenset[int]] | None:
        if (problem := given.colliding(index)) is None:
            return None
        given.status[index] = "failed"
        return repairer.clean_start(problem)

    ends, routes = list(poses.unbind()), {}
    for index, found in enumerate(given.rows.each(begin, threads)):
        if found:
            ends[index], waypoints = field.propose(given.problem(index), poses[index], *found)
            routes[index] = *found, waypoints
        if progress:
            progress(1)
    proposed = torch.stack(ends) if ends else poses
    batch = Batch(Rows(given.rows.body, proposed, given.rows.betas), settings.crease, given.rounded)
    batch.status = given.status

    def follow(index: int) -> Repair | None:
        if index not in routes:
            return None
        (start, limbs, waypoints), problem = routes[index], batch.problem(index)
        if not guarded:
            batch.status[index] = "failed" if problem.colliding else "fixed"
            return None
        descent = problem.flow_along(start, waypoints, batch.articulation.joints_of(limbs), COARSE)
        repair = repairer.restarted(problem, measured(problem, descent, limbs), range(1, 1 + repairer.restarts))
        return batch.keep(index, problem, repairer.at_rest(problem, repair))

    repairs = {index: repair for index, repair in enumerate(batch.rows.each(follow, threads)) if repair}
    failed = torch.from_numpy((batch.status == "failed") & guarded).to(poses.device)
    return torch.where(failed[:, None], poses, EndPoint.apply(proposed, batch, repairs, threads)), batch.status
