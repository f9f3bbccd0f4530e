"""Handing a limb over from one side of the body to the other without a jump.

When the input carries a limb straight through the body, its nearest clean pose switches sides between two frames. The
colliding frames around that moment are led along a detour instead: a blend of the two corrections, plus a bulge that
takes the limb around the obstacle. Frames that were clean are never touched, and a detour that strays is not taken.
"""

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from cloaf.body.rotations import differences, turned
from cloaf.repair.motion.straying import Ways
from cloaf.repair.repairer import Repair, direct_field, measured
from cloaf.solver import starts
from cloaf.solver.descent import COARSE
from cloaf.solver.limbs import Limbs
from cloaf.solver.problem import Problem

JUMP_M = 0.04
"""A correction that changes by more than this between two frames, at any point, is a jump."""
GLIDE_M = 0.015
"""A detour takes enough frames to cover about this much of the jump in each."""
LONGEST_HALF = 12
DETOURS = 3


class _Run:
    """Consecutive colliding frames of a stretch that has `length` frames."""

    def __init__(self, problem_at: Callable[[int], Problem], repairs: dict[int, Repair | None], length: int) -> None:
        self.problem_at, self.repairs, self.length = problem_at, repairs, length

    def known(self, frame: int) -> bool:
        return 0 <= frame < self.length and self.repairs.get(frame, True) is not None

    def local(self, frame: int) -> NDArray:
        repair = self.repairs.get(frame)
        return repair.local if repair else self.problem_at(frame).target

    def free(self, frame: int, limbs: Limbs) -> bool:
        """Whether a detour may pass through this frame: it has neighbours, and one of the limbs collides in it."""
        repair = self.repairs.get(frame)
        return bool(repair and repair.limbs & limbs and self.known(frame - 1) and self.known(frame + 1))

    def offsets(self, frame: int, local: NDArray | None = None) -> NDArray:
        return self.problem_at(frame).offsets(self.local(frame) if local is None else local)

    def correction(self, frame: int) -> NDArray:
        return differences(self.problem_at(frame).target, self.local(frame))


def bridge_jumps(
    problem_at: Callable[[int], Problem], repairs: dict[int, Repair | None], length: int, ways: Ways
) -> None:
    """Replace, in `repairs`, the frames around each jump by a smoother clean way round, where one is found."""
    run = _Run(problem_at, repairs, length)
    for frame in range(min(repairs) - 1, max(repairs) + 1):
        if not (run.known(frame) and run.known(frame + 1)):
            continue
        jumps = np.linalg.norm(run.offsets(frame + 1) - run.offsets(frame), axis=1)
        # One that is small beside the input's own step, as at a cut or between unrelated poses, is no jump.
        own = np.linalg.norm(problem_at(frame + 1).target_points - problem_at(frame).target_points, axis=1)
        limbs = problem_at(frame).articulation.beyond(jumps * (jumps > own / 2), JUMP_M)
        half = min(LONGEST_HALF, int(np.ceil(jumps.max() / GLIDE_M / 2)))
        first, last = frame, frame + 1  # the frames that anchor the detour, and stay as they are
        while frame - first < half and run.free(first, limbs):
            first -= 1
        while last - frame <= half and run.free(last, limbs):
            last += 1
        if last - first > 1:
            _bridge(run, limbs, first, last, ways)


def _bridge(run: _Run, limbs: Limbs, first: int, last: int, ways: Ways) -> None:
    moving = np.isin(run.problem_at(first).articulation.sample_limbs, list(limbs))

    def roughness(detour: dict[int, Repair]) -> float:
        """Return the summed squared accelerations of the limbs' corrections, in the camera's metric."""
        frames = [frame for frame in range(first - 1, last + 2) if first <= frame <= last or run.known(frame)]
        path = []
        for frame in frames:
            offsets = run.offsets(frame, detour[frame].local if frame in detour else None)
            path.append(run.problem_at(frame).foreshortened(offsets)[moving])
        return float(np.square(np.diff(path, 2, axis=0)).sum())

    best, least = {}, roughness({})
    current = least
    for guides in islice(_guides(run, limbs, first, last, ways.repairer.settings.seed), 1 + DETOURS):
        detour = _follow(run, guides)
        strays = (ways.nearer(frame, run.problem_at(frame), repair, detour=True) for frame, repair in detour.items())
        if (rough := roughness(detour)) < least and not any(strays):
            best, least = detour, rough
        if least < 0.15 * current:
            break
    run.repairs.update(best)


def _guides(run: _Run, limbs: Limbs, first: int, last: int, seed: int) -> Iterator[dict[int, NDArray]]:
    """Poses between the anchors: the plain blend, then bulges that clear the obstacle, smallest first."""
    before, after = run.correction(first), run.correction(last)
    middle = run.problem_at((first + last) // 2)

    def guide(frame: int, share: float, bulge: NDArray) -> NDArray:
        problem, repair = run.problem_at(frame), run.repairs[frame]
        assert repair is not None
        correction = before + share * share * (3 - 2 * share) * (after - before) + np.sin(np.pi * share) * bulge
        return problem.mix(limbs & repair.limbs, turned(problem.target, correction), repair.local)

    def clears(bulge: NDArray) -> bool:
        poses = (guide((first + last) // 2, share, bulge) for share in (0.5, 0.4, 0.6, 0.3, 0.7))
        return not any(middle.colliding_in(pose) & limbs for pose in poses)

    draws = np.concatenate([starts.jitters(middle.articulation, seed, attempt) for attempt in (0, 1)], 1)
    bulges = draws.reshape(-1, len(before), 3)
    for k, bulge in enumerate([np.zeros_like(before), *bulges]):
        if k == 0 or clears(bulge):
            yield {frame: guide(frame, (frame - first) / (last - first), bulge) for frame in range(first + 1, last)}


def _follow(run: _Run, guides: dict[int, NDArray]) -> dict[int, Repair]:
    """The nearest clean pose to each guide, reached from the frame before."""
    detour: dict[int, Repair] = {}
    for frame, guide in guides.items():
        problem, repair = run.problem_at(frame), run.repairs[frame]
        assert repair is not None
        guided = problem.towards(guide)
        became = detour[frame - 1].local if frame - 1 in detour else run.local(frame - 1)
        was = guides.get(frame - 1, became)
        start = guide if not guided.colliding else starts.previous_frame(guided, repair.limbs, was, became)
        descent = direct_field(guided, repair.local if start is None else start, repair.limbs, COARSE, repair.contacts)
        detour[frame] = measured(problem, descent, repair.limbs)
    return detour
