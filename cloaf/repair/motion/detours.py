"""Handing a limb over from one side of the body to the other without a jump.

When the input carries a limb straight through the body, its nearest clean pose switches sides between two frames. The
colliding frames around that moment are led along a *detour* instead. Its *guides* are poses that blend the corrections
at its two ends, plus a *bulge* that takes the limb around the obstacle. Each frame then takes the nearest clean pose to
its guide. Frames that were clean are never touched, and a detour that drifts far is not taken.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from cloaf.body.rotations import apply_rotvecs, relative_rotvecs
from cloaf.repair.batch import Repairs
from cloaf.repair.motion.drift import DriftCorrector
from cloaf.repair.motion.tracking import ProblemAt
from cloaf.repair.repairer import Repair, descend_directly, measure_repair
from cloaf.solver import starts
from cloaf.solver.descent import COARSE
from cloaf.solver.limbs import Limbs

JUMP_M = 0.04
"""A correction that changes by more than this between two frames, at any point, is a jump."""
GLIDE_M = 0.015
"""A detour takes enough frames to cover about this much of the jump in each."""
MAX_FRAMES_EACH_SIDE = 12
MAX_BULGES = 3
"""So many bulges that clear the obstacle are tried, after the plain blend."""
SMOOTH_ENOUGH = 0.15
"""The search ends at a detour that has less than this share of the jump's roughness."""
PROBED_PHASES = (0.5, 0.4, 0.6, 0.3, 0.7)
"""A bulge must clear the obstacle at these points of the detour. The likeliest to collide comes first."""


@dataclass
class _Motion:
    """A span of `num_frames` frames, with the repairs of one of its runs. The frames next to that run are clean."""

    problem_at: ProblemAt
    repairs: Repairs
    num_frames: int

    def has_result(self, frame: int) -> bool:
        """Return whether a frame is in the span, and has not failed."""
        has_failed = frame in self.repairs and self.repairs[frame] is None
        return 0 <= frame < self.num_frames and not has_failed

    def may_change(self, frame: int, limbs: Limbs) -> bool:
        """Return whether a detour may pass through a frame: it has neighbours, and one of the limbs is free in it."""
        repair = self.repairs.get(frame)
        has_neighbours = self.has_result(frame - 1) and self.has_result(frame + 1)
        return bool(repair and repair.limbs & limbs and has_neighbours)

    def repair(self, frame: int) -> Repair:
        """Return the repair of a frame that may change."""
        repair = self.repairs[frame]
        assert repair is not None
        return repair

    def rotations(self, frame: int) -> NDArray:
        """Return a frame's result (J, 3, 3), which is its input if that was clean."""
        repair = self.repairs.get(frame)
        return repair.rotations if repair else self.problem_at(frame).target

    def offsets(self, frame: int) -> NDArray:
        """Return the vectors (S, 3) in metres by which a frame's result moves the sample points."""
        return self.problem_at(frame).offsets(self.rotations(frame))

    def correction(self, frame: int) -> NDArray:
        """Return the rotation vectors (J, 3) from a frame's input to its result."""
        return relative_rotvecs(self.problem_at(frame).target, self.rotations(frame))


@dataclass
class _Jump:
    """Some limbs that jump between the frames `first` and `last`. Those two stay as they are."""

    motion: _Motion
    limbs: Limbs
    first: int
    last: int

    def best_detour(self, drift: DriftCorrector) -> dict[int, Repair]:
        """Return the smoothest detour that was found, by frame. It is empty if none is smoother than the jump."""
        jump_roughness = self._roughness({})
        least_roughness = jump_roughness
        best: dict[int, Repair] = {}
        for guides in islice(self._candidate_guides(drift.repairer.settings.seed), 1 + MAX_BULGES):
            detour = self._follow(guides)
            roughness = self._roughness(detour)
            # Drift is tested last, because that may cost a solo repair for each frame.
            if roughness < least_roughness and not self._has_drifted(detour, drift):
                best = detour
                least_roughness = roughness
            if least_roughness < SMOOTH_ENOUGH * jump_roughness:
                break
        return best

    def _candidate_guides(self, seed: int) -> Iterator[dict[int, NDArray]]:
        """Yield guides (J, 3, 3) by frame: the plain blend, then bulges that clear the obstacle, smallest first."""
        motion = self.motion
        first_correction = motion.correction(self.first)
        last_correction = motion.correction(self.last)
        middle_frame = (self.first + self.last) // 2
        middle_problem = motion.problem_at(middle_frame)

        def guide(frame: int, phase: float, bulge: NDArray) -> NDArray:
            """Return a frame's repair, with the jumping limbs at a phase from 0 to 1 of the detour."""
            smoothstep = phase * phase * (3 - 2 * phase)
            blend = first_correction + smoothstep * (last_correction - first_correction)
            correction = blend + np.sin(np.pi * phase) * bulge
            problem = motion.problem_at(frame)
            repair = motion.repair(frame)
            return problem.mix(self.limbs & repair.limbs, apply_rotvecs(problem.target, correction), repair.rotations)

        def guides(bulge: NDArray) -> dict[int, NDArray]:
            frames = range(self.first + 1, self.last)
            return {frame: guide(frame, (frame - self.first) / (self.last - self.first), bulge) for frame in frames}

        yield guides(np.zeros_like(first_correction))
        # Each attempt's jitters grow in size, so two attempts are interleaved to keep that order.
        jitters = [starts.jitters(middle_problem.articulation, seed, attempt) for attempt in (0, 1)]
        for bulge in np.stack(jitters, axis=1).reshape(-1, *first_correction.shape):
            probes = (guide(middle_frame, phase, bulge) for phase in PROBED_PHASES)
            if not any(middle_problem.colliding_in(probe) & self.limbs for probe in probes):
                yield guides(bulge)

    def _follow(self, guides: dict[int, NDArray]) -> dict[int, Repair]:
        """Return the nearest clean pose to each guide, reached from the frame before."""
        detour = {}
        previous_result = self.motion.rotations(self.first)
        previous_guide = previous_result
        for frame, guide in guides.items():
            problem = self.motion.problem_at(frame)
            repair = self.motion.repair(frame)
            guided = problem.towards(guide)
            start: NDArray | None = guide
            if guided.colliding:
                start = starts.previous_frame(guided, repair.limbs, previous_guide, previous_result)
            if start is None:
                start = repair.rotations
            descent = descend_directly(guided, start, repair.limbs, COARSE, repair.contacts)
            # The moves that count are those from the input, and not from the guide.
            detour[frame] = measure_repair(problem, descent, repair.limbs)
            previous_result = descent.rotations
            previous_guide = guide
        return detour

    def _roughness(self, detour: dict[int, Repair]) -> float:
        """Return the summed squared accelerations of the limbs' corrections, in the camera's metric."""
        motion = self.motion
        is_jumping = np.isin(motion.problem_at(self.first).articulation.sample_limbs, list(self.limbs))
        path = []
        # One more frame at each end, where there is one, shows how smoothly the detour joins the motion.
        for frame in range(self.first - 1, self.last + 2):
            if self.first <= frame <= self.last or motion.has_result(frame):
                problem = motion.problem_at(frame)
                rotations = detour[frame].rotations if frame in detour else motion.rotations(frame)
                path.append(problem.foreshortened(problem.offsets(rotations))[is_jumping])
        return float(np.square(np.diff(path, n=2, axis=0)).sum())

    def _has_drifted(self, detour: dict[int, Repair], drift: DriftCorrector) -> bool:
        """Return whether any frame of a detour moves much further than it would have to."""
        problem_at = self.motion.problem_at
        return any(drift.detour_has_drifted(frame, problem_at(frame), repair) for frame, repair in detour.items())


def bridge_jumps(problem_at: ProblemAt, repairs: Repairs, num_frames: int, drift: DriftCorrector) -> None:
    """Replace the frames around each jump in a run's `repairs` by a smoother clean way round, where one is found.

    `num_frames` is the length of the run's span.
    """
    motion = _Motion(problem_at, repairs, num_frames)
    for frame in range(min(repairs) - 1, max(repairs) + 1):
        jump = _jump_after(motion, frame)
        if jump:
            repairs.update(jump.best_detour(drift))


def _jump_after(motion: _Motion, frame: int) -> _Jump | None:
    """Return the jump from a frame to the next, if there is one with any frames around it that may change."""
    if not (motion.has_result(frame) and motion.has_result(frame + 1)):
        return None
    problem = motion.problem_at(frame)
    changes = np.linalg.norm(motion.offsets(frame + 1) - motion.offsets(frame), axis=1)
    input_steps = np.linalg.norm(motion.problem_at(frame + 1).target_points - problem.target_points, axis=1)
    # A change that is small beside the input's own step, as at a cut or between unrelated poses, is no jump.
    jumps = np.where(changes > input_steps / 2, changes, 0)
    limbs = problem.articulation.limbs_beyond(jumps, JUMP_M)

    frames_each_side = min(MAX_FRAMES_EACH_SIDE, int(np.ceil(changes.max() / GLIDE_M / 2)))
    first = frame
    while frame - first < frames_each_side and motion.may_change(first, limbs):
        first -= 1
    last = frame + 1
    while last - frame <= frames_each_side and motion.may_change(last, limbs):
        last += 1
    return _Jump(motion, limbs, first, last) if last - first > 1 else None
