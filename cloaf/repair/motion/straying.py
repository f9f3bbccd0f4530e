"""Keeping a limb from following its earlier correction a long way round.

A frame in which some point ends far off is also repaired alone. Where that shows a much nearer way for a limb, the
limb takes it over the whole stretch of frames in which it is the nearer, so that it changes ways where they are equal.
"""

from collections.abc import Callable

import numpy as np

from cloaf.repair.repairer import Repair, Repairer
from cloaf.solver.problem import Problem

FAR_M = 0.07
"""A repair that moves no point further than this is not compared with one of the frame alone."""
LEEWAY_M = 0.04
"""How much further than in that repair the farthest sample point may move."""
MUCH_LESS = 0.9
"""It is also taken where it moves the whole body less than this share."""
SPACING = 3
"""A frame is spared the search if those within so many frames of it have shown no much nearer way."""


class Ways:
    """The repairs of a run's frames alone, made when they are first needed."""

    def __init__(self, repairer: Repairer) -> None:
        self.repairer, self._alone = repairer, dict[int, Repair | None]()

    def nearer(self, frame: int, problem: Problem, repair: Repair, detour: bool = False) -> Repair | None:
        """The frame's repair alone, if this one strays from it. A detour is never spared the search."""
        if repair.farthest <= (LEEWAY_M if detour else FAR_M):
            return None
        if frame not in self._alone:
            nearby = [self._alone.get(frame + step) for step in range(-SPACING, SPACING + 1)]
            known = [alone.farthest for alone in nearby if alone]
            if known and not detour and repair.farthest < min(known) + LEEWAY_M / 2:
                return None
            self._alone[frame] = self.repairer.stably(problem)
        alone = self._alone[frame]
        return alone if alone and repair.farthest > alone.farthest + LEEWAY_M else None

    def straighten(self, problem_at: Callable[[int], Problem], repairs: dict[int, Repair | None]) -> None:
        """Replace, in `repairs`, the ways that stray."""
        for frame in repairs:
            problem, repair = problem_at(frame), repairs[frame]
            if repair is None:
                continue
            if alone := self.nearer(frame, problem, repair):
                repairs[frame] = self._spliced(problem, repair, alone)
            elif (
                (alone := self._alone.get(frame))
                and alone.move < MUCH_LESS * repair.move
                and alone.farthest < repair.farthest
            ):
                repairs[frame] = alone
            else:
                continue
            for step in (-1, 1):
                at = frame + step
                while old := repairs.get(at):
                    new = self.repairer.from_neighbour(problem_at(at), problem_at(at - step), repairs[at - step])
                    if new is None or new.farthest > old.farthest - 0.005:
                        break
                    repairs[at], at = new, at + step

    def _spliced(self, problem: Problem, repair: Repair, alone: Repair) -> Repair:
        """Only the limbs that stray take the other way, if they can do so alone."""
        limbs = problem.articulation.beyond(problem.moves(repair.local), alone.farthest + LEEWAY_M / 2)
        if not problem.colliding_in(start := problem.mix(limbs, alone.local, repair.local)):
            both = self.repairer.flow(
                problem, start, repair.limbs | limbs & alone.limbs, np.r_[repair.contacts, alone.contacts]
            )
            if both.farthest < alone.farthest + LEEWAY_M / 2:
                return both
        return alone
