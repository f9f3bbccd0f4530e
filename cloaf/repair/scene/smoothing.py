"""A second pass over a group's frames, which evens out their corrections and keeps hands on what they hold."""

from collections.abc import Sequence

import numpy as np

from cloaf.body.filters import gaussian
from cloaf.body.rotations import apply_rotvecs, relative_rotvecs
from cloaf.repair.repairer import Repair
from cloaf.repair.scene.problem import GroupProblem
from cloaf.solver.descent import COARSE

SIGMA_S = 0.07
OVERSHOOT = 1.1
"""A filtered correction falls short at its peaks, where contacts would make it rough again. So it is enlarged."""


def smooth_repairs(
    problems: Sequence[GroupProblem], repairs: Sequence[Repair | None], frames: range, fps: float
) -> list[Repair | None]:
    """Return, for some of a group's consecutive frames, the nearest clean pose to its filtered correction."""
    offsets = np.zeros((len(problems), *problems[0].target_points.shape))
    corrections = np.zeros((len(problems), len(problems[0].target), 3))
    for frame, (problem, repair) in enumerate(zip(problems, repairs, strict=True)):
        if repair:  # A frame that failed counts as having no correction.
            frame_offsets = problem.offsets(repair.rotations)
            offsets[frame] = frame_offsets + problem.holding_shifts(frame_offsets)
            corrections[frame] = relative_rotvecs(problem.target, repair.rotations)
    offsets = gaussian(offsets, SIGMA_S, fps)
    corrections = gaussian(corrections, SIGMA_S, fps)

    smoothed = []
    for frame in frames:
        problem = problems[frame]
        repair = repairs[frame]
        if repair:
            goal = problem.goal(problem.articulation.joints_of(repair.limbs))
            smooth_goal = goal._replace(
                rotations=apply_rotvecs(goal.rotations, corrections[frame]),
                points=goal.points + OVERSHOOT * offsets[frame],
            )
            # The filtered pose may collide, so it is approached by checked steps from the repair, which is clean.
            descent = problem.descend(repair.rotations, smooth_goal, COARSE, repair.contacts)
            repair = repair._replace(rotations=descent.rotations)
        smoothed.append(repair)
    return smoothed
