"""A second pass over a group's frames, which evens out their corrections and keeps hands on what they hold."""

from collections.abc import Callable, Iterator

import numpy as np

from cloaf.body.filters import gaussian
from cloaf.body.rotations import differences, turned
from cloaf.repair.repairer import Repair
from cloaf.repair.scene.problem import GroupProblem
from cloaf.solver.descent import COARSE

EASE_S = 0.07
SURPLUS = 1.1
"""A filtered correction falls short at its peaks, where contacts would make it rough again. So it is enlarged."""


def eased(
    problem_at: Callable[[int], GroupProblem], repairs: list[Repair | None], frames: range, fps: float
) -> Iterator[Repair | None]:
    """For some frames, the nearest clean pose to the corrections of all, filtered over time."""
    misses, turns = [], []
    for frame, repair in enumerate(repairs):
        problem = problem_at(frame)
        local = repair.local if repair else problem.target
        miss = problem.points(local) - problem.target_points if repair else 0 * problem.target_points
        misses.append(miss + problem.holding(miss, miss))
        turns.append(differences(problem.target, local))
    smooth_misses = gaussian(np.array(misses), EASE_S, fps)
    smooth_turns = gaussian(np.array(turns), EASE_S, fps)
    for frame in frames:
        problem, repair = problem_at(frame), repairs[frame]
        if repair:
            goal = problem.goal(problem.articulation.joints_of(repair.limbs))
            goal = goal._replace(
                local=turned(goal.local, smooth_turns[frame]), points=goal.points + SURPLUS * smooth_misses[frame]
            )
            repair = repair._replace(local=problem.flow(repair.local, goal, COARSE, repair.contacts).local)
        yield repair
