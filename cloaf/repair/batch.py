"""The rows of one repair: each as a problem for the solver, and the last exact test before its result is stored.

The solver's tests are approximate and run in float64. So a result counts as `fixed` only once it has been rounded to
the output's precision and has passed the exact test.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cloaf.body.blocks import POSES_PER_PASS
from cloaf.body.rotations import to_rotvecs
from cloaf.body.skeleton import SHARED_JOINTS
from cloaf.collision.posing import ReferencePose
from cloaf.collision.rows import Progress, SingleBodyRows, chunks, rotations_without_root
from cloaf.repair.repairer import Repair, Repairer, converge
from cloaf.repair.settings import RepairSettings
from cloaf.solver.articulation import articulation_of
from cloaf.solver.camera import NO_CAMERA, Camera, camera_of
from cloaf.solver.limbs import Limbs
from cloaf.solver.problem import Problem
from cloaf.threads import thread_count, threaded_map

Rounding = Callable[[NDArray], NDArray]
"""Returns values as the output will hold them."""
Repairs = dict[int, Repair | None]
"""Repairs by row or by frame. None marks a failure."""

CACHED_BLOCKS = 6
CACHED_PROBLEMS = 128
"""Both caches hold a chunk of a motion with its neighbours, since a chunk is gone through more than once."""
JOBS_PER_THREAD = 4
"""A small batch is cut into at least this many jobs for each thread, because rows differ much in cost."""


class Batch:
    """The rows of one call on one body, and their results as they come in."""

    def __init__(
        self,
        rows: SingleBodyRows,
        settings: RepairSettings,
        rounding: Rounding | None = None,
        camera_translation: NDArray | None = None,
    ) -> None:
        """Start with every row as it was given.

        Args:
            settings: from `load_settings`.
            rounding: needed if the output's type is not that of the rows, as for bfloat16.
            camera_translation: (N, 3) in metres, from `checked_translations`.
        """
        self.rows = rows
        self.settings = settings
        self.rounding = rounding or (lambda values: values.astype(rows.poses.dtype))
        self.camera_translation = camera_translation
        self.repairer = Repairer(settings)

        # A finger may turn only if the rows have columns in which to store that.
        fingers = settings.fingers and rows.width > 3 * SHARED_JOINTS
        self.articulation = articulation_of(rows.body, settings.crease, settings.gap_m, fingers)
        if camera_translation is not None and settings.depth_weight < 1:
            self.articulation = self.articulation.for_camera

        self.poses = rows.poses.copy()
        self.status = np.where(rows.usable, "clean", "failed")
        self.converged = np.ones(len(rows), bool)
        self._colliding_limbs: dict[int, Limbs] | None = None

    def with_poses(self, poses: Any) -> "Batch":
        """Return a fresh batch for other poses (N, D) of the same people."""
        rows = SingleBodyRows(self.rows.body, poses, self.rows.betas)
        return Batch(rows, self.settings, self.rounding, self.camera_translation)

    def repair_independently(self, progress: Progress | None) -> dict[int, Repair]:
        """Repair each colliding row alone with the direct field, and return the repairs that were stored, by row."""
        colliding = self.find_colliding()
        if progress:
            progress(len(self.rows) - len(colliding))
        return self.solve(colliding, lambda _, problem: self.repairer.repair_stably(problem), progress)

    def find_colliding(self) -> list[int]:
        """Test every row exactly, and return the numbers of those that collide."""
        articulation = self.articulation
        by_row = self.rows.map_usable(articulation.collider, articulation.colliding_limbs, self.settings.threads)
        self._colliding_limbs = {row: limbs for row, limbs in by_row.items() if limbs}
        return list(self._colliding_limbs)

    def solve(
        self, rows: Sequence[int], search: Callable[[int, Problem], Repair | None], progress: Progress | None
    ) -> dict[int, Repair]:
        """Search for a repair of each row on threads, converge it, and return those that were stored, by row."""

        def solve_chunk(chunk: Sequence[int]) -> Repairs:
            """Return the chunk's repairs as they were stored."""
            problem_at = self.cached_problems(chunk)
            repairs: Repairs = {}
            for row in chunk:
                repair = search(row, problem_at(row))
                repairs[row] = converge(problem_at(row), repair) if repair else None
            return self.store_or_retry(repairs, must_converge=True)

        threads = self.settings.threads or thread_count()
        chunk_size = int(np.clip(len(rows) // (JOBS_PER_THREAD * threads), 1, POSES_PER_PASS))
        stored: Repairs = {}
        for chunk_repairs in threaded_map(solve_chunk, chunks(rows, chunk_size), threads):
            stored |= chunk_repairs
            if progress:
                progress(len(chunk_repairs))
        return {row: repair for row, repair in stored.items() if repair}

    def problem(self, row: int, reference: ReferencePose | None = None, approximate: bool = True) -> Problem:
        """Return a row as a problem for the solver."""
        rest_shape = self.rows.rest_shape(row)
        target = self.rows.rotations(row)
        problem = Problem(self.articulation, rest_shape, target, reference, approximate, self._camera(row))
        if self._colliding_limbs is not None:  # The exact test has run, so the problem need not test its target.
            problem.colliding = self._colliding_limbs.get(row, frozenset())
        return problem

    def cached_problems(self, expected_rows: Sequence[int] = ()) -> Callable[[int], Problem]:
        """Return `problem` with a cache, for one thread.

        The `expected_rows` will be asked for roughly in this order, so they share their passes over the correctives.
        """
        positions = {row: position for position, row in enumerate(expected_rows)}
        blocks = list(chunks(np.array(expected_rows), POSES_PER_PASS))

        @lru_cache(CACHED_BLOCKS)
        def references_of(block: int) -> list[ReferencePose]:
            return self.rows.reference_poses(self.articulation.collider, blocks[block])

        @lru_cache(CACHED_PROBLEMS)
        def problem_at(row: int) -> Problem:
            """Return any row's problem. One that was not expected makes its own reference pose."""
            if row not in positions:
                return self.problem(row)
            block, index = divmod(positions[row], POSES_PER_PASS)
            return self.problem(row, references_of(block)[index])

        return problem_at

    def _camera(self, row: int) -> Camera:
        """Return a row's camera in the solver's frame."""
        if self.camera_translation is None or not self.rows.usable[row]:
            return NO_CAMERA
        pelvis = self.rows.rest_shape(row)[-self.rows.body.num_joints]
        root_rotvec = self.rows.rotvecs[row, 0]
        return camera_of(self.camera_translation[row], root_rotvec, pelvis, self.settings.depth_weight)

    def store_or_retry(self, repairs: Mapping[int, Repair | None], must_converge: bool = False) -> Repairs:
        """Do as `store`, but make a repair that fails its test once more, with exact tests all the way."""
        stored = self.store(repairs)
        retries: Repairs = {}
        for row, repair in repairs.items():
            if repair and not stored[row]:
                problem = self.problem(row, approximate=False)
                retry = self.repairer.repair_like(problem, problem, repair)
                retries[row] = converge(problem, retry) if retry and must_converge else retry
        return stored | self.store(retries)

    def store(self, repairs: Mapping[int, Repair | None], even_if_colliding: bool = False) -> Repairs:
        """Store each repair that is clean as the output will hold it, and return them, with None for the others.

        Those others are marked `failed`. Their poses stay as they were given, unless `even_if_colliding`.
        """
        stored: Repairs = dict.fromkeys(repairs)
        self.status[list(repairs)] = "failed"
        candidates = [(row, repair) for row, repair in repairs.items() if repair]
        after_root = slice(3, self.rows.width)
        for chunk in chunks(candidates, POSES_PER_PASS):
            rotvecs = self._output_rotvecs(chunk)
            # These are made from scratch, so that it is the very computation that `check` makes.
            rest_shapes = [self.rows.rest_shape(row) for row, _ in chunk]
            references = self.articulation.collider.reference_poses(rest_shapes, rotations_without_root(rotvecs))
            for (row, repair), pose, reference in zip(chunk, rotvecs, references, strict=True):
                is_clean = np.isfinite(pose).all() and not self.articulation.colliding_limbs(reference)
                if is_clean:
                    self.status[row] = "fixed"
                    self.converged[row] = repair.converged
                    stored[row] = repair
                if is_clean or even_if_colliding:
                    self.poses[row, after_root] = pose.ravel()[after_root]
        return stored

    def _output_rotvecs(self, repairs: Sequence[tuple[int, Repair]]) -> NDArray:
        """Return some rows' repairs as rounded axis-angle (K, J, 3). Joints that were not free keep their bits."""
        rotvecs = self.rows.rotvecs[[row for row, _ in repairs]]
        rotations = np.array([repair.rotations for _, repair in repairs])
        is_free = np.array([self.articulation.joints_of(repair.limbs) for _, repair in repairs])
        rotvecs[is_free] = to_rotvecs(rotations[is_free], rotvecs[is_free])
        return self.rounding(rotvecs)
