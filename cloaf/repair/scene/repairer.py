"""Clean poses for a group to start from. Unlike one body, people can also be lifted, and can step apart."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cloaf.body.rotations import apply_rotvecs, relative_rotvecs
from cloaf.repair.repairer import Repair, Repairer, is_nearer
from cloaf.repair.scene.problem import GroupProblem
from cloaf.repair.settings import RepairSettings
from cloaf.solver import starts
from cloaf.solver.limbs import Limbs
from cloaf.solver.problem import NO_CONTACTS, Problem

MAX_RESTARTS = 2
"""A group gets fewer restarts than one body does, since each of its descents costs more."""
LIMB_TRIES = 24
"""After so many jitters of the colliding limbs, people also step apart."""
FIRST_STEP_M = 0.005
STEP_GROWTH = 1.3
MAX_STEP_M = 0.1
CORRECTION_GAINS = (1.05, 1.3)
"""A neighbour's correction only just clears its obstacle, so it is exaggerated by each of these in turn."""


class GroupRepairer(Repairer):
    """The search for a near way out of a `GroupProblem`."""

    def __init__(self, settings: RepairSettings) -> None:
        # Keyposes are of one body, so a group always starts from the frame before, or else from a jitter.
        super().__init__(replace(settings, start="auto", restarts=min(settings.restarts, MAX_RESTARTS)))

    def find_clean_start(self, problem: Problem) -> tuple[NDArray, Limbs] | None:
        """Return a clean pose and its free limbs, by lifting people, jittering their limbs and moving them apart."""
        assert isinstance(problem, GroupProblem)
        trunks = problem.articulation.trunks
        directions = _directions_apart(problem)
        rotations = problem.target
        step = FIRST_STEP_M
        for num_tries, jitter in enumerate(starts.jitters(problem.articulation, self.settings.seed, 0)):
            rotations = problem.lift_above_floor(rotations)
            colliding = problem.colliding_in(rotations)
            if not colliding:
                return rotations, problem.limbs
            rotations = problem.mix(colliding - trunks, apply_rotvecs(problem.target, jitter), rotations)
            # No turn of a limb parts two trunks.
            if colliding & trunks or num_tries >= LIMB_TRIES:
                rotations = problem.slide(rotations, step * directions)
                step = min(STEP_GROWTH * step, MAX_STEP_M)
        return None

    def repair_from_neighbour(
        self, problem: Problem, neighbour: Problem, neighbour_repair: Repair | None, extra_limbs: Limbs = frozenset()
    ) -> Repair | None:
        """Return a repair that starts from the neighbour's correction, or else from the very place where it ended."""
        assert isinstance(problem, GroupProblem) and isinstance(neighbour, GroupProblem)
        neighbour_result = neighbour_repair.rotations if neighbour_repair else neighbour.target
        likely_contacts = neighbour_repair.contacts if neighbour_repair else NO_CONTACTS
        correction = relative_rotvecs(neighbour.target, neighbour_result)
        candidates = [apply_rotvecs(problem.target, gain * correction) for gain in CORRECTION_GAINS]
        # To stand where they stood in the neighbour, people slide back by their own step between the two frames.
        in_place = problem.slide(neighbour_result, neighbour.trans - problem.trans)
        candidates.append(problem.mix(problem.limbs, in_place))
        for candidate in candidates:
            start = problem.lift_above_floor(candidate)
            if not problem.colliding_in(start):
                return self.descend(problem, start, problem.limbs, likely_contacts)
        return None

    def restart(self, problem: Problem, best: Repair, attempts: range) -> Repair:
        """Return the best of a repair, a fresh start of the whole group, and restarts of its caught limbs."""
        # People who are hooked on each other drag more than one limb along, so no single limb's restart frees them.
        # Tracking makes one attempt at a time. A repair from scratch makes several, and has just had a fresh start.
        is_tracking = len(attempts) == 1
        clean_start = self.find_clean_start(problem) if best.caught_limbs and is_tracking else None
        if clean_start:
            start, limbs = clean_start
            candidate = self.descend(problem, start, limbs)
            if is_nearer(candidate, best):
                best = candidate
        return super().restart(problem, best, attempts)


def _directions_apart(problem: GroupProblem) -> NDArray:
    """Return the direction (K, 3) in which each person steps away from the others. The longest has a length of 1."""
    directions = problem.trans - problem.trans.mean(axis=0)
    # People who stand on the very same spot part along x.
    directions[:, 0] += 1e-6 * (np.arange(len(problem.rows)) - 0.5)
    if problem.scene.up is not None:  # Nobody steps up or down, if it is known which way that is.
        up = problem.scene.upward
        directions -= np.outer(directions @ up, up)
    return directions / np.linalg.norm(directions, axis=1).max()
