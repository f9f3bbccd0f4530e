"""Clean poses for a group to start from."""

import numpy as np
from numpy.typing import NDArray

from cloaf.body.rotations import differences, turned
from cloaf.repair.repairer import WORTHWHILE, Repair, Repairer
from cloaf.repair.scene.problem import GroupProblem
from cloaf.solver import starts
from cloaf.solver.limbs import Limbs
from cloaf.solver.problem import NO_CONTACTS, Problem

LIMB_TRIES = 24
"""After so many turns of the colliding limbs, people also step apart."""


class GroupRepairer(Repairer):
    def clean_start(self, problem: Problem) -> tuple[NDArray, Limbs] | None:
        assert isinstance(problem, GroupProblem)
        articulation, pose, step = problem.articulation, problem.target, 0.005
        up = problem.scene.upward * (problem.scene.up is not None)
        away = problem.places - problem.places.mean(0) + 1e-6 * np.outer(np.arange(len(problem.rows)) - 0.5, [1, 0, 0])
        away -= np.outer(away @ up, up)
        away /= np.linalg.norm(away, axis=1).max()
        for attempt, turn in enumerate(starts.jitters(articulation, self.settings.seed, 0)):
            if not (blamed := problem.colliding_in(pose := problem.raised(pose))):
                return pose, problem.limbs
            pose = problem.mix(blamed - articulation.trunks, turned(problem.target, turn), pose)
            if blamed & articulation.trunks or attempt >= LIMB_TRIES:
                pose, step = problem.slid(pose, step * away), min(1.3 * step, 0.1)
        return None

    def from_neighbour(
        self, problem: Problem, neighbour: Problem, repair: Repair | None, needed: Limbs = frozenset()
    ) -> Repair | None:
        """From the neighbour's correction if that is clean here, and else from the very place where it ended."""
        assert isinstance(problem, GroupProblem) and isinstance(neighbour, GroupProblem)
        became = repair.local if repair else neighbour.target
        correction = differences(neighbour.target, became)
        offers = [turned(problem.target, gain * correction) for gain in (1.05, 1.3)]
        for offer in (*offers, problem.mix(problem.limbs, problem.slid(became, neighbour.places - problem.places))):
            if not problem.colliding_in(start := problem.raised(offer)):
                return self.flow(problem, start, problem.limbs, repair.contacts if repair else NO_CONTACTS)
        return None

    def restarted(self, problem: Problem, best: Repair, attempts: range) -> Repair:
        """People who are hooked on each other drag more than one limb along, so they also start afresh."""
        if best.strained and len(attempts) == 1 and (found := self.clean_start(problem)):
            other = self.flow(problem, *found)
            best = other if other.move < WORTHWHILE * best.move else best
        return super().restarted(problem, best, attempts)
