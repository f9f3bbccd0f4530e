"""Repairing the frames in which people cross each other or the floor. Each person must be clean alone already."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cloaf.body.blocks import POSES_PER_PASS
from cloaf.collision.rows import Progress, chunks, no_progress
from cloaf.collision.scenes import PlacedRows
from cloaf.repair.batch import Rounding
from cloaf.repair.motion.spans import consecutive_spans
from cloaf.repair.motion.tracking import track
from cloaf.repair.repairer import Repair
from cloaf.repair.scene.foot_contacts import find_foot_contacts
from cloaf.repair.scene.group import group_articulation
from cloaf.repair.scene.jobs import Job, collides_in_scene, colliding_groups, link_into_jobs
from cloaf.repair.scene.problem import GroupProblem
from cloaf.repair.scene.repairer import GroupRepairer
from cloaf.repair.scene.smoothing import smooth_repairs
from cloaf.repair.settings import RepairSettings
from cloaf.solver.articulation import articulation_of
from cloaf.threads import threaded_map

Memo = Callable[[str, Callable[[], tuple[NDArray, ...]]], list[NDArray]]
"""Returns the arrays that some named work gives, perhaps from an earlier run that was interrupted."""


def repair_scene(
    scene: PlacedRows,
    original: PlacedRows,
    status: NDArray[np.str_],
    settings: RepairSettings,
    rounding: Rounding,
    progress: Progress | None = None,
    memo: Memo = lambda name, work: list(work()),
) -> tuple[PlacedRows, NDArray[np.str_]]:
    """Return the scene with everyone out of each other and out of the floor, and each row's status (N,).

    Args:
        scene, status: the rows as `repair_people` has left them. Those that have failed there are not moved.
        original: the same rows as they were given. A row that fails comes back as it is here.
    """
    is_movable = scene.usable & (status != "failed")
    repair = _SceneRepair(scene, is_movable, settings, rounding)
    is_colliding = repair.repair_groups(progress or no_progress, memo)
    is_colliding = repair.retry_frames(is_colliding)
    failed = repair.revert(is_colliding | ~is_movable, original)
    changed = (repair.poses != original.poses).any(axis=1) | (repair.trans != original.trans).any(axis=1)
    return repair.current_scene(), np.select([failed, changed], ["failed", "fixed"], default="clean")


class _SceneRepair:
    """A scene, and its poses and translations as they are being repaired."""

    def __init__(
        self, scene: PlacedRows, is_movable: NDArray[np.bool_], settings: RepairSettings, rounding: Rounding
    ) -> None:
        self.scene = scene
        self.is_movable = is_movable
        self.settings = settings
        self.rounding = rounding
        self.repairer = GroupRepairer(settings)
        self.survey = scene.survey(settings.threads, gap=settings.gap_m)
        self.spans = [] if settings.independent else consecutive_spans(is_movable, scene.tracks, scene.frames)
        self.foot_contacts = find_foot_contacts(scene, self.survey, self.spans)
        self.poses = scene.poses.copy()
        self.trans = scene.trans.copy()

    def current_scene(self) -> PlacedRows:
        """Return the scene with the results so far."""
        return replace(self.scene, poses=self.poses, trans=self.trans)

    def repair_groups(self, progress: Progress, memo: Memo) -> NDArray[np.bool_]:
        """Repair each colliding group over time, and return a mask (N,) of the rows that then still collide."""
        groups = list(colliding_groups(self.scene, self.survey, np.flatnonzero(self.is_movable)))
        jobs = list(link_into_jobs(groups, self.spans, len(self.scene)))
        progress(len(self.scene) - sum(map(len, groups)))

        def run_job(number: int) -> list[NDArray]:
            return memo(f"scene{number}", lambda: self._track_group(jobs[number]))

        results = threaded_map(run_job, range(len(jobs)), self.settings.threads)
        for job, (poses, trans) in zip(jobs, results, strict=True):
            rows = job.rows[job.kept]
            self.poses[rows] = poses
            self.trans[rows] = trans
            progress(rows.size)
        return self._exact_test(np.concatenate(groups) if groups else np.zeros(0, int))

    def retry_frames(self, is_colliding: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Repair the frames of colliding rows from scratch, and return a mask (N,) of the rows that still collide.

        An approximate test may have missed a crossing, or a move may have carried someone into another group. So this
        time the tests are exact, and all people of a frame are one group.
        """
        if self.scene.together:
            frames = self.scene.by_frame(np.flatnonzero(self.is_movable))
            groups = [people for people in frames if is_colliding[people].any()]
        else:
            groups = [np.array([row]) for row in np.flatnonzero(is_colliding & self.is_movable)]
        if not groups:
            return is_colliding

        def repair_exactly(rows: NDArray) -> tuple[NDArray, NDArray]:
            problem = self._problem(rows, approximate=False)
            return self._output(problem, self.repairer.repair_from_scratch(problem))

        results = threaded_map(repair_exactly, groups, self.settings.threads)
        for rows, (poses, trans) in zip(groups, results, strict=True):
            self.poses[rows] = poses
            self.trans[rows] = trans
        retried = np.concatenate(groups)
        still_colliding = is_colliding.copy()
        still_colliding[retried] = self._exact_test(retried)[retried]
        return still_colliding

    def revert(self, failed: NDArray[np.bool_], original: PlacedRows) -> NDArray[np.bool_]:
        """Put the failed rows back as they were given, and return a mask (N,) of all that have failed in the end."""
        newly_failed = failed
        while newly_failed.any():
            self.poses[newly_failed] = original.poses[newly_failed]
            self.trans[newly_failed] = original.trans[newly_failed]
            # A row that has been put back may cross someone who has moved, who then fails too.
            newly_failed = self._test_frames_of(np.flatnonzero(newly_failed)) & ~failed
            failed = failed | newly_failed
        return failed

    def _track_group(self, job: Job) -> tuple[NDArray, NDArray]:
        """Return the repaired poses (frames, people, D) and translations of the frames that a job keeps."""
        problems = [self._problem(rows) for rows in job.rows]
        # One pass over the correctives serves a whole block of frames.
        collider = problems[0].articulation.collider
        for block in chunks(problems, POSES_PER_PASS):
            targets = np.array([problem.target for problem in block])
            references = collider.reference_poses([problem.rest for problem in block], targets)
            for problem, reference in zip(block, references, strict=True):
                problem.reference = reference

        frames = range(len(problems))
        tracked = track(self.repairer, problems.__getitem__, frames, follows_clean_frame=False)
        repairs = smooth_repairs(problems, [tracked[frame] for frame in frames], frames[job.kept], self.scene.fps)
        poses, trans = zip(*map(self._output, problems[job.kept], repairs), strict=True)
        return np.array(poses), np.array(trans)

    def _problem(self, rows: NDArray, approximate: bool = True) -> GroupProblem:
        """Return some rows of one frame as a problem for the solver."""
        bodies = [self.scene.body_of(row) for row in rows]
        articulation = group_articulation(bodies, self.scene.floor is not None, self.settings)
        return GroupProblem(articulation, self.scene, self.foot_contacts, rows.tolist(), approximate)

    def _output(self, problem: GroupProblem, repair: Repair | None) -> tuple[NDArray, NDArray]:
        """Return a group's poses (K, D) and translations (K, 3) as they will be stored. A failure changes nothing."""
        poses, trans = problem.poses_and_trans(repair.rotations if repair else None)
        return self.rounding(poses), trans.astype(self.trans.dtype)

    def _exact_test(self, moved_rows: NDArray) -> NDArray[np.bool_]:
        """Return a mask (N,) of the rows that collide as they will be stored, in the frames of the moved rows."""
        is_colliding = self._test_frames_of(moved_rows)
        # Only someone who has moved can have come to cross themselves.
        for positions, rows in self.current_scene().take(moved_rows).by_body():
            articulation = articulation_of(rows.body, self.settings.crease, self.settings.gap_m)
            colliding_limbs = rows.map_usable(
                articulation.collider, articulation.colliding_limbs, self.settings.threads
            )
            for index, row in enumerate(moved_rows[positions]):
                if not rows.usable[index] or colliding_limbs[index]:
                    is_colliding[row] = True
        return is_colliding

    def _test_frames_of(self, rows: NDArray) -> NDArray[np.bool_]:
        """Return a mask (N,) of the rows that now meet someone or the floor, in the frames of some rows."""
        scene = self.current_scene()
        rows_of_frames = np.flatnonzero(np.isin(scene.frames, scene.frames[rows]))
        survey = scene.survey(self.settings.threads, rows_of_frames, self.settings.gap_m)
        return collides_in_scene(scene, survey)
