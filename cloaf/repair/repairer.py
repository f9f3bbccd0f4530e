"""Repairing one pose: choose a start, flow, and restart limbs that may be caught on the wrong side."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.body.rotations import to_matrices
from cloaf.body.skeleton import SHARED_JOINTS
from cloaf.repair.settings import RepairSettings
from cloaf.solver import starts
from cloaf.solver.descent import COARSE, MARGIN_M, Tolerances
from cloaf.solver.limbs import Limbs
from cloaf.solver.problem import NO_CONTACTS, Descent, Problem, lengths
from cloaf.solver.sensitivity import Balance

TIGHT = Tolerances(MARGIN_M, 1e-10, 5)
"""With a fresh Hessian for each few steps. Comes to rest to rounding error, so that the end point is a smooth function
of the target."""
NEWTON_ROUNDS = 30
ROUGH = Tolerances(MARGIN_M, 3e-3, 60)
"""Enough to tell on which side a limb will end."""
CAUGHT_M = 0.03
"""A limb with a point further than this from its target may have a nearer way out."""
WORTHWHILE = 0.97
"""A restart replaces a result only if it moves the body less than this share of it."""


class Repair(NamedTuple):
    local: NDArray  # (J, 3, 3), clean
    limbs: Limbs  # those that were free
    contacts: NDArray
    forces: NDArray
    move: float  # `Problem.mean_move`, in metres
    farthest: float  # the largest of `Problem.moves`
    strained: Limbs  # free limbs that ended far from the target
    at_rest: bool = False  # to rounding error


def direct_field(problem: Problem, start: NDArray, limbs: Limbs, tolerances: Tolerances, contacts: NDArray) -> Descent:
    return problem.flow(start, problem.goal(problem.articulation.joints_of(limbs)), tolerances, contacts)


@dataclass(frozen=True)
class Repairer:
    settings: RepairSettings

    @cached_property
    def keyposes(self) -> NDArray:
        return to_matrices(self.settings.keyposes[:, : 3 * SHARED_JOINTS].reshape(-1, SHARED_JOINTS, 3))

    def flow(self, problem: Problem, start: NDArray, limbs: Limbs, hint: NDArray = NO_CONTACTS) -> Repair:
        return measured(problem, direct_field(problem, start, limbs, COARSE, hint), limbs)

    def clean_start(self, problem: Problem) -> tuple[NDArray, Limbs] | None:
        """A clean pose and the limbs in which it differs: the colliding ones if any start allows it, else all."""
        for limbs in dict.fromkeys([problem.limbs, problem.limbs | problem.articulation.large_limbs]):
            for start in self._starts(problem, limbs):
                if start is not None:
                    return start, limbs
        return None

    def from_scratch(self, problem: Problem) -> Repair | None:
        found = self.clean_start(problem)
        return found and self.restarted(problem, self.flow(problem, *found), range(1, 1 + self.settings.restarts))

    def stably(self, problem: Problem) -> Repair | None:
        """From scratch, in such a way that a tiny change of the target seldom changes the way out.

        A search through many contacts magnifies any change, so it is made on a rounded target, and then carried over.
        """
        coarse = problem.rounded()
        found = self.from_scratch(coarse) if coarse.colliding else None
        return self.afresh(problem, coarse, found)

    def afresh(self, problem: Problem, like: Problem, repair: Repair | None) -> Repair | None:
        """From the repair of nearly the same problem, or failing that from scratch."""
        return (repair and self.from_neighbour(problem, like, repair, repair.limbs)) or self.from_scratch(problem)

    def from_neighbour(
        self, problem: Problem, neighbour: Problem, repair: Repair | None, needed: Limbs = frozenset()
    ) -> Repair | None:
        """Repair from the adjacent frame and its repair, if it had one; None if that gives no clean start.

        If the colliding limbs alone give none, those that are `needed` may turn too.
        """
        became, hint = (repair.local, repair.contacts) if repair else (neighbour.target, NO_CONTACTS)
        for limbs in dict.fromkeys([problem.limbs, problem.limbs | needed]):
            if (start := starts.previous_frame(problem, limbs, neighbour.target, became)) is not None:
                return self.flow(problem, start, limbs, hint)
        return None

    def restarted(self, problem: Problem, best: Repair, attempts: range) -> Repair:
        """Send each strained limb in again from another side, by the direct field, and keep whatever ends nearer."""
        for attempt in attempts:
            for limb in sorted(best.strained - problem.articulation.trunks):
                alone = frozenset({limb})
                start = starts.jitter(problem, alone, self.settings.seed, attempt, best.local)
                if start is not None:
                    rough = direct_field(problem, start, alone, ROUGH, NO_CONTACTS)
                    if problem.mean_move(rough.local) < best.move:
                        hint = np.r_[rough.contacts, best.contacts]
                        other = measured(
                            problem, direct_field(problem, rough.local, best.limbs, COARSE, hint), best.limbs
                        )
                        best = other if other.move < WORTHWHILE * best.move else best
        return best

    def _starts(self, problem: Problem, limbs: Limbs) -> Iterator[NDArray | None]:
        if self.settings.start == "keyposes":
            yield starts.nearest_keypose(problem, limbs, self.keyposes)
        yield starts.jitter(problem, limbs, self.settings.seed)
        if self.settings.start != "keyposes":
            yield starts.nearest_keypose(problem, limbs, self.keyposes)
        yield starts.rest_pose(problem, limbs)


def measured(problem: Problem, descent: Descent, limbs: Limbs) -> Repair:
    """Return a descent's end as a repair, with how far it has moved the body."""
    offsets = problem.offsets(descent.local)
    moves = lengths(problem.foreshortened(offsets))
    # A limb can be caught on the wrong side in depth too, so this goes by plain distances.
    strained = problem.articulation.beyond(lengths(offsets), CAUGHT_M) & limbs
    mean_move = problem.articulation.mean(moves)
    return Repair(descent.local, limbs, descent.contacts, descent.forces, mean_move, float(moves.max()), strained)


def brought_to_rest(problem: Problem, repair: Repair | None) -> Repair | None:
    """Finish a repair by Newton's steps, which take the surfaces' curvature into account."""
    if repair is None:
        return None
    goal = problem.goal(problem.articulation.joints_of(repair.limbs))
    descent = Descent(repair.local, repair.local[None], repair.contacts, repair.forces)
    for _ in range(NEWTON_ROUNDS):
        balance = Balance(
            problem.articulation.collider.shell, problem.anchor, descent.local, goal, descent.contacts, descent.forces
        )
        descent = problem.flow(descent.local, goal, TIGHT, descent.contacts, balance.newton_factor())
        if descent.at_rest:
            break
    return measured(problem, descent, repair.limbs)._replace(at_rest=descent.at_rest)
