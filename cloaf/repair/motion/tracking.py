"""Repairing the frames of a motion in order, each from its neighbour's result, so that corrections change smoothly."""

import math
from collections.abc import Callable

from cloaf.repair.batch import Repairs
from cloaf.repair.repairer import Repair, Repairer, is_nearer
from cloaf.solver.problem import Problem

ProblemAt = Callable[[int], Problem]
"""Returns the problem of a frame."""

RESTART_EVERY = 4
"""Frames between restarts while a limb stays caught. A restart that wins is carried back over the frames between."""
MAX_FRAMES_BACK = 30


def track(
    repairer: Repairer,
    problem_at: ProblemAt,
    frames: range,
    follows_clean_frame: bool,
    max_restarted_move: float = math.inf,
) -> Repairs:
    """Return the repairs of consecutive colliding frames, by frame.

    Args:
        follows_clean_frame: whether the frame before the first is clean, and so is a start.
        max_restarted_move: a frame in which a point moves more metres than this is left to the caller to improve.
    """
    if repairer.settings.start not in ("auto", "previous"):
        return {frame: repairer.repair_from_scratch(problem_at(frame)) for frame in frames}

    repairs: Repairs = {}
    for frame in frames:
        problem = problem_at(frame)
        has_clean_neighbour = follows_clean_frame if frame == frames.start else repairs[frame - 1] is not None
        followed = None
        if has_clean_neighbour:
            followed = repairer.repair_from_neighbour(problem, problem_at(frame - 1), repairs.get(frame - 1))

        if followed is None:
            repair = repairer.repair_from_scratch(problem)
        elif followed.max_move > max_restarted_move:
            repair = followed
        else:
            repair = _restart_if_due(repairer, problem, followed, frame, frames)
        repairs[frame] = repair

        # A way out that did not come from the frame before may be the nearer one for earlier frames too.
        if repair and repair is not followed:
            _carry_back(repairer, problem_at, repairs, frame, max(frames.start, frame - MAX_FRAMES_BACK))
    return repairs


def _restart_if_due(repairer: Repairer, problem: Problem, repair: Repair, frame: int, frames: range) -> Repair:
    """Return the better of a repair and one restart, at every few frames and at the last, or else the repair itself."""
    num_earlier_restarts, frames_since_restart = divmod(frame - frames.start, RESTART_EVERY)
    is_due = frames_since_restart == 0 or frame == frames[-1]
    if not (is_due and repairer.settings.restarts):
        return repair
    attempt = 1 + num_earlier_restarts  # Each restart gets another jitter.
    return repairer.restart(problem, repair, attempts=range(attempt, attempt + 1))


def _carry_back(repairer: Repairer, problem_at: ProblemAt, repairs: Repairs, frame: int, earliest: int) -> None:
    """Give a frame's way out to the frames before it, back to `earliest`, for as long as it is nearer than theirs."""
    for earlier in reversed(range(earliest, frame)):
        current = repairs[earlier]
        candidate = repairer.repair_from_neighbour(problem_at(earlier), problem_at(earlier + 1), repairs[earlier + 1])
        if candidate is None or (current is not None and not is_nearer(candidate, current)):
            break
        repairs[earlier] = candidate
