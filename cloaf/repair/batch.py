"""The rows of one repair: their results, the last exact test on each, and their gradients."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cloaf.body.rotations import identities, right_jacobians, to_rotvecs
from cloaf.body.skeleton import SHARED_JOINTS
from cloaf.collision.rows import Progress, SingleBodyRows, rotations_without_root
from cloaf.collision.search import Anchor
from cloaf.native import thread_count, threaded_map
from cloaf.repair.repairer import Repair, Repairer, brought_to_rest
from cloaf.repair.settings import RepairSettings
from cloaf.simd import WIDE
from cloaf.solver.articulation import articulation_of
from cloaf.solver.camera import NO_CAMERA, Camera, camera_of
from cloaf.solver.limbs import Limbs
from cloaf.solver.problem import Problem
from cloaf.solver.sensitivity import Balance

WIDTH = 3 * SHARED_JOINTS


class Batch:
    """The rows of one call, and their results as they come in."""

    def __init__(
        self,
        rows: SingleBodyRows,
        settings: RepairSettings,
        rounded: Callable[[NDArray], NDArray] | None = None,
        camera_translation: NDArray | None = None,
    ) -> None:
        """Start with every row as it was given.

        Args:
            rounded: gives values as the output will hold them, if its type is not that of the rows.
            camera_translation: (N, 3) in metres, from `checked_translations`.
        """
        self.rows = rows
        self.camera_translation = camera_translation
        self.settings = settings
        self.repairer = Repairer(settings)
        self.poses = rows.poses.copy()
        self.width = rows.body.columns_used(rows.poses.shape, rows.poses.dtype)
        self.articulation = articulation_of(
            rows.body, settings.crease, settings.gap / 1000, settings.fingers and self.width > WIDTH
        )
        if camera_translation is not None and self.settings.depth_weight < 1:
            self.articulation = self.articulation.for_camera
        self.rounded = rounded or (lambda values: values.astype(self.poses.dtype))
        self.status = np.where(self.rows.usable, "clean", "failed")
        self.at_rest = np.ones(len(rows), bool)
        self.blamed: dict[int, Limbs] | None = None

    def with_poses(self, poses: Any) -> "Batch":
        rows = SingleBodyRows(self.rows.body, poses, self.rows.betas)
        return Batch(rows, self.settings, self.rounded, self.camera_translation)

    def camera(self, index: int) -> Camera:
        """Return a row's camera in the solver's frame."""
        if self.camera_translation is None or not self.rows.usable[index]:
            return NO_CAMERA
        pelvis = self.rows.rest_shape(index)[-self.rows.body.num_joints]
        return camera_of(
            self.camera_translation[index], self.rows.rotvecs[index, 0], pelvis, self.settings.depth_weight
        )

    def problem(self, index: int, anchor: Anchor | None = None, hasty: bool = True) -> Problem:
        """Return a row as a problem for the solver."""
        rest = self.rows.rest_shape(index)
        problem = Problem(self.articulation, rest, self.rows.rotations(index), anchor, hasty, self.camera(index))
        if self.blamed is not None:
            problem.colliding = self.blamed.get(index, frozenset())
        return problem

    def problems(self, indices: Sequence[int]) -> Callable[[int], Problem]:
        """`problem` for rows that will be tested roughly in this order, whose anchors are made several at a time."""
        places = {index: place for place, index in enumerate(indices)}

        @lru_cache(12)
        def block(number: int) -> list[Anchor]:
            some = np.array(indices[WIDE * number : WIDE * (number + 1)])
            return self.articulation.collider.anchors(
                [self.rows.rest_shape(index) for index in some], self.rows.rotations(some)
            )

        @lru_cache(128)
        def problem_at(index: int) -> Problem:
            place = places.get(index)
            return self.problem(index, None if place is None else block(place // WIDE)[place % WIDE])

        return problem_at

    def colliding(self) -> list[int]:
        """Test every row, and give those that collide."""
        blamed = self.rows.posed(self.articulation.collider, self.articulation.colliding, self.settings.threads)
        self.blamed = {index: limbs for index, limbs in blamed.items() if limbs}
        return list(self.blamed)

    def solve(
        self, indices: Sequence[int], work: Callable[[int, Problem], Repair | None], progress: Progress | None
    ) -> dict[int, Repair]:
        """Repair some rows one by one, on threads, bring them to rest, and keep the results."""

        def chunk(some: Sequence[int]) -> dict[int, Repair | None]:
            problem_at = self.problems(some)
            repairs = {index: brought_to_rest(problem_at(index), work(index, problem_at(index))) for index in some}
            return self.keep(repairs, brought_to_rest)

        threads = self.settings.threads
        size = int(np.clip(len(indices) // (4 * (threads or thread_count())), 1, WIDE))
        kept: dict[int, Repair | None] = {}
        for some in threaded_map(chunk, (indices[at : at + size] for at in range(0, len(indices), size)), threads):
            kept |= some
            if progress:
                progress(len(some))
        return {index: repair for index, repair in kept.items() if repair}

    def keep(
        self,
        repairs: Mapping[int, Repair | None],
        finish: Callable[[Problem, Repair | None], Repair | None] = lambda problem, repair: repair,
    ) -> dict[int, Repair | None]:
        """`store` repairs, and make those that fail its test again without haste."""
        kept, again = self.store(repairs), {}
        for index, repair in repairs.items():
            if repair and not kept[index]:
                problem = self.problem(index, hasty=False)
                again[index] = finish(problem, self.repairer.afresh(problem, problem, repair))
        return kept | self.store(again)

    def store(self, repairs: Mapping[int, Repair | None], regardless: bool = False) -> dict[int, Repair | None]:
        """Store each row's repair if it is clean once rounded to the output's precision; else mark the row failed.

        With `regardless`, a pose that fails the test is stored too. Gives the repairs that are clean.
        """
        articulation, kept = self.articulation, dict.fromkeys(repairs)
        self.status[list(repairs)] = "failed"
        made = [(index, repair) for index, repair in repairs.items() if repair]
        for some in (made[at : at + WIDE] for at in range(0, len(made), WIDE)):
            before = self.rows.rotvecs[[index for index, _ in some]]
            free = np.array([articulation.joints_of(repair.limbs) for _, repair in some])
            after = before.copy()
            after[free] = to_rotvecs(np.array([repair.local for _, repair in some])[free], before[free])
            stored = self.rounded(after)
            # From scratch, so that it is the very computation that `check` makes.
            rests = [self.rows.rest_shape(index) for index, _ in some]
            anchors = articulation.collider.anchors(rests, rotations_without_root(stored))
            for (index, repair), values, anchor in zip(some, stored, anchors, strict=True):
                if clean := np.isfinite(values).all() and not articulation.colliding(anchor):
                    self.status[index], self.at_rest[index], kept[index] = "fixed", repair.at_rest, repair
                if clean or regardless:
                    self.poses[index, 3 : self.width] = values.ravel()[3 : self.width]
        return kept

    def pull_back(self, index: int, repair: Repair, gradient: NDArray) -> NDArray:
        """Turn the gradient (D,) of a repaired row into that of its input."""
        problem = self.problem(index)
        before = self.rows.rotvecs[index]
        free = self.articulation.joints_of(repair.limbs)
        straight = Anchor(identities(len(before)), problem.rest)
        balance = Balance(
            self.articulation.collider.shell, straight, repair.local, problem.goal(free), repair.contacts, repair.forces
        )
        # The chain runs from the output's rotation vectors to its turns, to the target's turns, to the input's vectors.
        moved = np.flatnonzero(np.repeat(free, 3))
        rotvecs_per_turn = np.linalg.inv(right_jacobians(to_rotvecs(repair.local, before)[free]))
        by_output_turn = (gradient[moved].reshape(-1, 1, 3) @ rotvecs_per_turn).ravel()
        by_target_turn = by_output_turn @ balance.sensitivity(repair.at_rest)
        by_input = (by_target_turn.reshape(-1, 1, 3) @ right_jacobians(before)).ravel()
        # The root turns the body against the camera's rays. Without a camera, its share is only rounding error.
        columns = slice(3 if problem.camera.depth_weight == 1 else 0, self.width)
        result = gradient.copy()
        result[moved] = 0
        result[columns] += by_input[columns]
        return result
