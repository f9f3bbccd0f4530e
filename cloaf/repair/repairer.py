"""Repairing one pose: choose a clean start, descend, and restart limbs that may be caught on the wrong side.

Poses are local rotations (J, 3, 3), and `cloaf.repair` defines the words.
"""

from collections.abc import Iterator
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
from cloaf.solver.sensitivity import KKTSystem

ROUGH = Tolerances(MARGIN_M, 3e-3, 60)
"""Enough to tell on which side a limb will end."""
TIGHT = Tolerances(MARGIN_M, 1e-10, 5)
"""For one round of Newton's steps. They converge to rounding error, so the result is a smooth function of the input."""
NEWTON_ROUNDS = 30
"""Each round has a fresh Hessian."""
CAUGHT_M = 0.03
"""A limb with a point further than this from its target may be caught on the wrong side."""
WORTHWHILE = 0.97
"""Another way out replaces a result only if it moves the body less than this share of it."""


class Repair(NamedTuple):
    """A clean pose, and what is needed to compare it with another, to go on from it and to differentiate it."""

    rotations: NDArray
    """(J, 3, 3) the local rotations."""
    limbs: Limbs
    """Those that were free."""
    contacts: NDArray
    """(K, 5) the active contacts."""
    multipliers: NDArray
    """(K,) their Lagrange multipliers."""
    mean_move: float
    """In metres, by the camera's metric if there is a camera."""
    max_move: float
    """The same for the sample point that moved furthest."""
    caught_limbs: Limbs
    """The free limbs that ended more than `CAUGHT_M` from the target."""
    converged: bool = False
    """Whether the KKT conditions hold to rounding error."""


class Repairer:
    """The search for a near way out, by the `start`, `keyposes`, `restarts` and `seed` of some loaded settings."""

    def __init__(self, settings: RepairSettings) -> None:
        self.settings = settings

    def repair_stably(self, problem: Problem) -> Repair | None:
        """Return a repair from scratch, made in such a way that a tiny change of the target seldom changes the way out.

        A search through many contacts magnifies any change, so it is made on a rounded target, and then carried over.
        """
        rounded = problem.rounded()
        rounded_repair = self.repair_from_scratch(rounded) if rounded.colliding else None
        return self.repair_like(problem, rounded, rounded_repair)

    def repair_from_scratch(self, problem: Problem) -> Repair | None:
        """Return the best of a descent and its restarts, or None if there is no clean start."""
        clean_start = self.find_clean_start(problem)
        if clean_start is None:
            return None
        start, limbs = clean_start
        return self.restart_all(problem, self.descend(problem, start, limbs))

    def repair_like(self, problem: Problem, similar: Problem, similar_repair: Repair | None) -> Repair | None:
        """Return a repair that starts from that of nearly the same problem or, failing that, one from scratch."""
        repair = None
        if similar_repair:
            repair = self.repair_from_neighbour(problem, similar, similar_repair, similar_repair.limbs)
        return repair or self.repair_from_scratch(problem)

    def repair_from_neighbour(
        self, problem: Problem, neighbour: Problem, neighbour_repair: Repair | None, extra_limbs: Limbs = frozenset()
    ) -> Repair | None:
        """Return a repair that starts from an adjacent frame's correction, or None if that gives no clean start.

        A neighbour with no repair was clean. The `extra_limbs` turn too if the colliding ones alone give no start.
        """
        neighbour_result = neighbour_repair.rotations if neighbour_repair else neighbour.target
        likely_contacts = neighbour_repair.contacts if neighbour_repair else NO_CONTACTS
        for limbs in _narrow_then_wide(problem.limbs, extra_limbs):
            start = starts.previous_frame(problem, limbs, neighbour.target, neighbour_result)
            if start is not None:
                return self.descend(problem, start, limbs, likely_contacts)
        return None

    def find_clean_start(self, problem: Problem) -> tuple[NDArray, Limbs] | None:
        """Return a clean pose and its free limbs: the colliding ones if any start allows it, or else all."""
        for limbs in _narrow_then_wide(problem.limbs, problem.articulation.large_limbs):
            for start in self._try_starts(problem, limbs):
                if start is not None:
                    return start, limbs
        return None

    def descend(self, problem: Problem, start: NDArray, limbs: Limbs, likely_contacts: NDArray = NO_CONTACTS) -> Repair:
        """Return where the free limbs end on their way from a clean start towards the target."""
        descent = descend_directly(problem, start, limbs, COARSE, likely_contacts)
        return measure_repair(problem, descent, limbs)

    def restart_all(self, problem: Problem, repair: Repair) -> Repair:
        """Return the best of a repair and as many restarts as the settings ask for."""
        # Attempt 0 is the jitter that gave the first start.
        return self.restart(problem, repair, attempts=range(1, 1 + self.settings.restarts))

    def restart(self, problem: Problem, best: Repair, attempts: range) -> Repair:
        """Send each caught limb in again from another side, and return whatever ends nearest.

        An attempt's number chooses its random jitter. Restarts always use the direct field.
        """
        for attempt in attempts:
            for limb in sorted(best.caught_limbs - problem.articulation.trunks):
                best = self._restart_limb(problem, best, frozenset({limb}), attempt)
        return best

    def _restart_limb(self, problem: Problem, best: Repair, limb: Limbs, attempt: int) -> Repair:
        """Return the repair with one limb on another way out, if that is nearer, or else as it was."""
        start = starts.jitter(problem, limb, self.settings.seed, attempt, best.rotations)
        if start is None:
            return best
        # A cheap descent of this limb alone shows whether a full one is worth its cost.
        trial = descend_directly(problem, start, limb, ROUGH, NO_CONTACTS)
        if problem.mean_move(trial.rotations) >= best.mean_move:
            return best
        likely_contacts = np.concatenate([trial.contacts, best.contacts])
        descent = descend_directly(problem, trial.rotations, best.limbs, COARSE, likely_contacts)
        candidate = measure_repair(problem, descent, best.limbs)
        return candidate if is_nearer(candidate, best) else best

    def _try_starts(self, problem: Problem, limbs: Limbs) -> Iterator[NDArray | None]:
        """Yield each kind of start, the preferred one first, or None for a kind that gives no clean pose."""
        prefers_keyposes = self.settings.start == "keyposes"
        if prefers_keyposes:
            yield starts.nearest_keypose(problem, limbs, self._keypose_rotations)
        yield starts.jitter(problem, limbs, self.settings.seed)
        if not prefers_keyposes:
            yield starts.nearest_keypose(problem, limbs, self._keypose_rotations)
        yield starts.rest_pose(problem, limbs)

    @cached_property
    def _keypose_rotations(self) -> NDArray:
        """The keyposes as matrices, (K, 22, 3, 3)."""
        rotvecs = self.settings.keyposes[:, : 3 * SHARED_JOINTS]
        return to_matrices(rotvecs.reshape(-1, SHARED_JOINTS, 3))


def descend_directly(
    problem: Problem, start: NDArray, limbs: Limbs, tolerances: Tolerances, likely_contacts: NDArray
) -> Descent:
    """Return the checked descent along the direct field, in which each point heads straight for its target."""
    goal = problem.goal(problem.articulation.joints_of(limbs))
    return problem.descend(start, goal, tolerances, likely_contacts)


def measure_repair(problem: Problem, descent: Descent, limbs: Limbs) -> Repair:
    """Return a descent's end as a repair, with how far it has moved the body."""
    offsets = problem.offsets(descent.rotations)
    moves = lengths(problem.foreshortened(offsets))
    # A limb can be caught on the wrong side in depth too, so this goes by plain distances.
    far_limbs = problem.articulation.limbs_beyond(lengths(offsets), CAUGHT_M)
    return Repair(
        rotations=descent.rotations,
        limbs=limbs,
        contacts=descent.contacts,
        multipliers=descent.multipliers,
        mean_move=problem.articulation.mean(moves),
        max_move=float(moves.max()),
        caught_limbs=far_limbs & limbs,
    )


def converge(problem: Problem, repair: Repair) -> Repair:
    """Return a repair finished by Newton's steps, which take the surfaces' curvature into account.

    Implicit differentiation gives the true gradient only at a point that has converged.
    """
    goal = problem.goal(problem.articulation.joints_of(repair.limbs))
    model = problem.articulation.collider.model
    descent = Descent(repair.rotations, repair.rotations[None], repair.contacts, repair.multipliers)
    for _ in range(NEWTON_ROUNDS):
        kkt = KKTSystem(model, problem.reference, descent.rotations, goal, descent.contacts, descent.multipliers)
        descent = problem.descend(descent.rotations, goal, TIGHT, descent.contacts, kkt.newton_factor())
        if descent.converged:
            break
    return measure_repair(problem, descent, repair.limbs)._replace(converged=descent.converged)


def is_nearer(candidate: Repair, best: Repair) -> bool:
    """Return whether a repair moves the body enough less than another to replace it."""
    return candidate.mean_move < WORTHWHILE * best.mean_move


def _narrow_then_wide(limbs: Limbs, extra_limbs: Limbs) -> list[Limbs]:
    """Return the sets of free limbs to try: some alone, and then with the extra ones if those add any."""
    return [limbs] if extra_limbs <= limbs else [limbs, limbs | extra_limbs]
