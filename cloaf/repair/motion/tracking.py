"""Repairing the frames of a motion in order, each from its neighbour's result."""

import math
from collections.abc import Callable

from cloaf.repair.repairer import WORTHWHILE, Repair, Repairer
from cloaf.solver.problem import Problem

RESTART_EVERY = 4
"""Frames between restarts while a limb stays strained. A restart that wins is carried back over the frames between."""
LOOK_BACK = 30


def track(
    repairer: Repairer, problem_at: Callable[[int], Problem], frames: range, after_clean: bool, far: float = math.inf
) -> dict[int, Repair | None]:
    """Repair consecutive colliding frames; None marks a failure. `after_clean`: the frame before them is clean.

    A frame in which some point ends more than `far` metres off is not restarted, but left to the caller.
    """
    repairs: dict[int, Repair | None] = {}

    def follow(frame: int, neighbour: int) -> Repair | None:
        return repairer.from_neighbour(problem_at(frame), problem_at(neighbour), repairs.get(neighbour))

    for frame in frames:
        problem, followed = problem_at(frame), None
        if repairer.settings.start in ("auto", "previous") and repairs.get(frame - 1, after_clean):
            followed = follow(frame, frame - 1)
        if followed is None:
            repairs[frame] = repairer.from_scratch(problem)
        elif followed.farthest > far:
            repairs[frame] = followed
        elif repairer.settings.restarts and ((frame - frames.start) % RESTART_EVERY == 0 or frame == frames[-1]):
            attempt = 1 + (frame - frames.start) // RESTART_EVERY
            repairs[frame] = repairer.restarted(problem, followed, range(attempt, attempt + 1))
        else:
            repairs[frame] = followed
        if repairs[frame] and repairs[frame] is not followed and repairer.settings.start in ("auto", "previous"):
            for earlier in range(frame - 1, max(frames.start, frame - LOOK_BACK) - 1, -1):
                old, new = repairs[earlier], follow(earlier, earlier + 1)
                if new is None or (old is not None and new.move >= WORTHWHILE * old.move):
                    break
                repairs[earlier] = new
    return repairs
