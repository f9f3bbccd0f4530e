"""Repairing one pose: choose a start, flow, and restart limbs that may be caught on the wrong side."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from numpy.typing import NDArray

from cloaf.body.skeleton import TORSO
from cloaf.flow.settings import Start
from cloaf.flow.solver import starts
from cloaf.flow.solver.descent import Descent, Tolerances
from cloaf.flow.solver.problem import EVERY_LIMB, NO_CONTACTS, Problem

Carry = Callable[[Problem, NDArray, frozenset[int], Tolerances, NDArray], Descent]
"""A field: takes a problem's free limbs from a clean start towards the target, given tolerances and likely contacts."""

MARGIN_M = 3e-4
"""The gap left between limbs that press on each other."""
COARSE = Tolerances(MARGIN_M, 4e-4, 150)
"""Ends within a fraction of a millimetre of where the flow would come to rest."""
TIGHT = Tolerances(MARGIN_M, 1e-10, 250)
"""Comes to rest to rounding error, so that the end point is a smooth function of the target."""
CAUGHT_M = 0.03
"""A limb with a point further than this from its target may have a nearer way out."""
WORTHWHILE = 0.97
"""A restart replaces a result only if it moves the body less than this share of it."""


class Repair(NamedTuple):
    local: NDArray  # (J, 3, 3), clean
    limbs: frozenset[int]  # those that were free
    contacts: NDArray
    forces: NDArray
    move: float  # mean distance of the sample points from the target, metres
    strained: frozenset[int]  # free limbs that ended far from the target


def direct_field(
    problem: Problem, start: NDArray, limbs: frozenset[int], tolerances: Tolerances, contacts: NDArray
) -> Descent:
    return problem.flow(start, problem.goal(problem.articulation.joints_of(limbs)), tolerances, contacts)


@dataclass(frozen=True)
class Repairer:
    start: Start
    seed: int
    restarts: int
    keyposes: NDArray  # (K, 22, 3, 3)
    carry: Carry = direct_field

    def flow(
        self,
        problem: Problem,
        start: NDArray,
        limbs: frozenset[int],
        tolerances: Tolerances = COARSE,
        hint: NDArray = NO_CONTACTS,
    ) -> Repair:
        return measured(problem, self.carry(problem, start, limbs, tolerances, hint), limbs)

    def clean_start(self, problem: Problem) -> tuple[NDArray, frozenset[int]] | None:
        """A clean pose and the limbs in which it differs: the colliding ones if any start allows it, else all."""
        for limbs in (EVERY_LIMB,) if TORSO in problem.colliding else (problem.colliding, EVERY_LIMB):
            for start in self._starts(problem, limbs):
                if start is not None:
                    return start, limbs
        return None

    def from_scratch(self, problem: Problem) -> Repair | None:
        found = self.clean_start(problem)
        return found and self.restarted(problem, self.flow(problem, *found), range(1, 1 + self.restarts))

    def from_neighbour(self, problem: Problem, was: NDArray, became: NDArray, hint: NDArray) -> Repair | None:
        """Repair from the adjacent frame, whose input `was` and result `became`; None if that gives no clean start."""
        limbs = EVERY_LIMB if TORSO in problem.colliding else problem.colliding
        start = starts.previous_frame(problem, limbs, was, became)
        return None if start is None else self.flow(problem, start, limbs, COARSE, hint)

    def restarted(self, problem: Problem, best: Repair, attempts: range) -> Repair:
        """Send each strained limb in again from another side, by the direct field, and keep whatever ends nearer."""
        for attempt in attempts:
            for limb in sorted(best.strained - {TORSO}):
                alone = frozenset({limb})
                start = starts.jitter(problem, alone, self.seed, attempt, best.local)
                if start is not None:
                    other = measured(
                        problem, direct_field(problem, start, best.limbs, COARSE, best.contacts), best.limbs
                    )
                    best = other if other.move < WORTHWHILE * best.move else best
        return best

    def at_rest(self, problem: Problem, repair: Repair | None) -> Repair | None:
        return repair and self.flow(problem, repair.local, repair.limbs, TIGHT, repair.contacts)

    def _starts(self, problem: Problem, limbs: frozenset[int]) -> Iterator[NDArray | None]:
        if self.start == "keyposes":
            yield starts.nearest_keypose(problem, limbs, self.keyposes)
        yield starts.jitter(problem, limbs, self.seed)
        if self.start != "keyposes":
            yield starts.nearest_keypose(problem, limbs, self.keyposes)
        yield starts.rest_pose(problem, limbs)


def measured(problem: Problem, descent: Descent, limbs: frozenset[int]) -> Repair:
    moves = problem.moves(descent.local)
    strained = problem.articulation.beyond(moves, CAUGHT_M) & limbs
    return Repair(descent.local, limbs, descent.contacts, descent.forces, float(moves.mean()), strained)
