"""Drift correction: keeping a tracked limb from following its earlier correction a long way round.

A frame in which some point ends far off also gets a *solo repair*, which ignores the other frames. Where that shows a
much nearer way out for a limb, the limb takes it over the whole stretch of frames in which it is the nearer. So the
limb changes ways where the two are equal.
"""

import numpy as np

from cloaf.repair.batch import Repairs
from cloaf.repair.motion.tracking import ProblemAt
from cloaf.repair.repairer import Repair, Repairer
from cloaf.solver.problem import Problem

FAR_M = 0.07
"""A repair that moves no point further than this is not compared with a solo repair."""
LEEWAY_M = 0.04
"""A repair has drifted if its largest move exceeds the solo repair's by more than this."""
MUCH_LESS = 0.9
"""The solo repair is also taken where it moves the whole body less than this share."""
NEARBY_FRAMES = 3
"""A frame is spared its solo repair if those within so many frames of it have shown no much nearer way."""
MIN_GAIN_M = 0.005
"""A new way out spreads to the next frame if it shortens the largest move there by this much."""


class DriftCorrector:
    """The solo repairs of a run's frames, which are made when they are first needed."""

    def __init__(self, repairer: Repairer) -> None:
        self.repairer = repairer
        self._solo_repairs: Repairs = {}

    def correct(self, problem_at: ProblemAt, repairs: Repairs) -> None:
        """Replace, in `repairs`, the ways out that have drifted."""
        for frame in repairs:
            problem = problem_at(frame)
            repair = repairs[frame]
            nearer = self._nearer_repair(frame, problem, repair) if repair else None
            if nearer:
                repairs[frame] = nearer
                self._spread(problem_at, repairs, frame, step=-1)
                self._spread(problem_at, repairs, frame, step=1)

    def detour_has_drifted(self, frame: int, problem: Problem, repair: Repair) -> bool:
        """Return whether a frame of a detour is too far from its solo repair. A detour is never spared that search."""
        if repair.max_move <= LEEWAY_M:
            return False
        solo = self._solo_repair(frame, problem)
        return solo is not None and _has_drifted(repair, solo)

    def _nearer_repair(self, frame: int, problem: Problem, repair: Repair) -> Repair | None:
        """Return what should replace a frame's tracked repair, if anything."""
        is_far = repair.max_move > FAR_M
        needs_search = is_far and not self._is_like_nearby_solos(frame, repair)
        solo = self._solo_repair(frame, problem) if needs_search else self._solo_repairs.get(frame)
        if solo is None:
            return None
        if is_far and _has_drifted(repair, solo):
            return self._splice(problem, repair, solo)
        if solo.mean_move < MUCH_LESS * repair.mean_move and solo.max_move < repair.max_move:
            return solo
        return None

    def _solo_repair(self, frame: int, problem: Problem) -> Repair | None:
        """Return a frame's solo repair, or None if it has no clean start."""
        if frame not in self._solo_repairs:
            self._solo_repairs[frame] = self.repairer.repair_stably(problem)
        return self._solo_repairs[frame]

    def _is_like_nearby_solos(self, frame: int, repair: Repair) -> bool:
        """Return whether frames near this one have solo repairs, none of which is much nearer than its repair."""
        nearby = [self._solo_repairs.get(frame + step) for step in range(-NEARBY_FRAMES, NEARBY_FRAMES + 1)]
        max_moves = [solo.max_move for solo in nearby if solo]
        return bool(max_moves) and repair.max_move < min(max_moves) + LEEWAY_M / 2

    def _splice(self, problem: Problem, repair: Repair, solo: Repair) -> Repair:
        """Return a repair in which only the drifted limbs take the solo repair's way or, failing that, the solo one."""
        allowed_move = solo.max_move + LEEWAY_M / 2
        drifted_limbs = problem.articulation.limbs_beyond(problem.moves(repair.rotations), allowed_move)
        # The other limbs keep their tracked ways, so that they do not jump too.
        start = problem.mix(drifted_limbs, solo.rotations, repair.rotations)
        if problem.colliding_in(start):
            return solo
        free_limbs = repair.limbs | (drifted_limbs & solo.limbs)
        likely_contacts = np.concatenate([repair.contacts, solo.contacts])
        spliced = self.repairer.descend(problem, start, free_limbs, likely_contacts)
        return spliced if spliced.max_move < allowed_move else solo

    def _spread(self, problem_at: ProblemAt, repairs: Repairs, source: int, step: int) -> None:
        """Give a frame's way out to those after it (`step` 1) or before it (-1), while it is nearer than theirs."""
        frame = source + step
        while current := repairs.get(frame):
            neighbour = frame - step
            candidate = self.repairer.repair_from_neighbour(
                problem_at(frame), problem_at(neighbour), repairs[neighbour]
            )
            if candidate is None or candidate.max_move > current.max_move - MIN_GAIN_M:
                break
            repairs[frame] = candidate
            frame += step


def _has_drifted(repair: Repair, solo: Repair) -> bool:
    """Return whether a repair moves some point much further than the frame's solo repair moves any."""
    return repair.max_move > solo.max_move + LEEWAY_M
