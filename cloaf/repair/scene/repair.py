"""Repairing the frames in which people cross each other or the floor. Each person must be clean alone already."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from cloaf.body.rig import SLIDE_M
from cloaf.body.rotations import to_rotvecs
from cloaf.collision.rows import Progress
from cloaf.collision.scenes import NEAR_M, PlacedRows, Survey, near
from cloaf.native import threaded_map
from cloaf.repair.motion.repair import CHUNK_FRAMES
from cloaf.repair.motion.spans import stretches
from cloaf.repair.motion.tracking import track
from cloaf.repair.repairer import Repair
from cloaf.repair.scene.easing import eased
from cloaf.repair.scene.footing import footing_of
from cloaf.repair.scene.group import group_of
from cloaf.repair.scene.problem import GroupProblem
from cloaf.repair.scene.repairer import GroupRepairer
from cloaf.repair.settings import RepairSettings
from cloaf.simd import WIDE
from cloaf.solver.articulation import articulation_of

Memo = Callable[[str, Callable[[], tuple[NDArray, ...]]], list[NDArray]]
"""Gives the result of some named work, perhaps from an earlier run."""
RUN_UP = 6
"""A piece of a long run has this many frames more at each end, so that it joins its neighbours smoothly."""


class _Job(NamedTuple):
    rows: NDArray  # (frames, people) the same people in consecutive frames
    own: slice  # the others are only a run-up and a run-out


def unsettled(scene: PlacedRows, survey: Survey) -> NDArray[np.bool_]:
    """(N,) the rows that meet another, or reach below the floor."""
    result = scene.depths(survey) > 0
    result[[row for meeting in survey.meetings for row in meeting.rows]] = True
    return result


def _groups(scene: PlacedRows, survey: Survey, rows: NDArray) -> Iterator[NDArray]:
    """The people of each frame who are near each other, where one of them has to move."""
    wrong = unsettled(scene, survey)
    for people in scene.by_frame(rows):
        if wrong[people].any():
            linked = near(survey.boxes[people], NEAR_M) if scene.together else np.eye(len(people), dtype=bool)
            labels = connected_components(linked)[1] if len(people) > 1 else np.zeros(1)
            yield from (people[labels == label] for label in np.unique(labels[wrong[people]]))


def _jobs(groups: Iterator[NDArray], spans: list[NDArray], count: int) -> Iterator[_Job]:
    before = np.full(count, -1)
    for span in spans:
        before[span[1:]] = span[:-1]
    runs: dict[tuple[int, ...], list[NDArray]] = {}
    for group in groups:
        run = runs[tuple(group)] = runs.pop(tuple(before[group]), [])
        run.append(group)
    for rows in map(np.array, runs.values()):
        for at in range(0, len(rows), CHUNK_FRAMES):
            first = min(at, RUN_UP)
            yield _Job(rows[at - first : at + CHUNK_FRAMES + RUN_UP], slice(first, first + CHUNK_FRAMES))


def repair_scene(
    scene: PlacedRows,
    given: PlacedRows,
    status: NDArray[np.str_],
    settings: RepairSettings,
    rounded: Callable[[NDArray], NDArray],
    progress: Progress | None = None,
    memo: Memo = lambda name, work: list(work()),
) -> tuple[PlacedRows, NDArray[np.str_]]:
    """Settle a scene whose rows have been repaired alone, with this `status`, from those that were `given`."""
    settled, failed = _settle(scene, status == "failed", settings, rounded, progress, memo)
    poses, trans, news = settled.poses, settled.trans, failed
    while news.any():  # a row that comes back as it was given may cross someone who has moved
        poses[failed], trans[failed] = given.poses[failed], given.trans[failed]
        now, frames = replace(scene, poses=poses, trans=trans), np.isin(scene.frames, scene.frames[news])
        news = unsettled(now, now.survey(settings.threads, np.flatnonzero(frames), settings.gap / 1000)) & ~failed
        failed = failed | news
    changed = (poses != given.poses).any(1) | (trans != given.trans).any(1)
    return replace(scene, poses=poses, trans=trans), np.where(failed, "failed", np.where(changed, "fixed", "clean"))


def _settle(
    scene: PlacedRows,
    failed: NDArray[np.bool_],
    settings: RepairSettings,
    rounded: Callable[[NDArray], NDArray],
    progress: Progress | None,
    memo: Memo,
) -> tuple[PlacedRows, NDArray[np.bool_]]:
    """Also gives the rows (N,) that could not be settled. Those that have `failed` alone are not moved."""
    gap, report, count = settings.gap / 1000, progress or (lambda count: None), len(scene.poses)
    survey, sound = scene.survey(settings.threads, gap=gap), scene.usable & ~failed
    spans = [] if settings.independent else stretches(sound, scene.tracks, scene.frames)
    footing = footing_of(scene, survey, spans)
    repairer = GroupRepairer(replace(settings, start="auto", restarts=min(settings.restarts, 2)))
    poses, trans = scene.poses.copy(), scene.trans.copy()

    def problem_of(rows: NDArray, hasty: bool = True) -> GroupProblem:
        bodies = [scene.body_of(row) for row in rows]
        return GroupProblem(
            group_of(bodies, scene.floor is not None, settings.crease, gap), scene, footing, rows.tolist(), hasty
        )

    def written(problem: GroupProblem, repair: Repair | None) -> tuple[NDArray, NDArray]:
        """The rows' poses and translations, as they will be stored."""
        new, places = scene.poses[problem.rows].astype(np.float64), problem.places.copy()
        for k, slider in enumerate(problem.sliders if repair else ()):
            assert repair is not None
            local = repair.local[slider : slider + 23]
            free, rotvecs = problem.articulation.turnable[slider + 1 : slider + 23], new[k, :66].reshape(-1, 3)
            rotvecs[free] = to_rotvecs(local[1:][free], rotvecs[free])
            places[k] += SLIDE_M * local[0, [2, 0, 1], [1, 2, 0]]
        return rounded(new), places.astype(trans.dtype)

    def follow(job: _Job) -> tuple[NDArray, NDArray]:
        @cache
        def block(number: int) -> list[GroupProblem]:
            problems = [problem_of(rows) for rows in job.rows[WIDE * number : WIDE * (number + 1)]]
            rests, targets = [problem.rest for problem in problems], np.array([problem.target for problem in problems])
            for problem, anchor in zip(
                problems, problems[0].articulation.collider.anchors(rests, targets), strict=True
            ):
                problem.anchor = anchor
            return problems

        def problem_at(frame: int) -> GroupProblem:
            return block(frame // WIDE)[frame % WIDE]

        frames = range(len(job.rows))
        tracked = track(repairer, problem_at, frames, False)
        repairs = eased(problem_at, [tracked[frame] for frame in frames], frames[job.own], scene.fps)
        results = [written(problem_at(frame), repair) for frame, repair in zip(frames[job.own], repairs, strict=True)]
        return np.array([result[0] for result in results]), np.array([result[1] for result in results])

    def wrong_among(rows: NDArray) -> NDArray[np.bool_]:
        """The exact tests, from scratch, on the frames of some rows as they will be stored."""
        now = replace(scene, poses=poses, trans=trans)
        wrong = unsettled(
            now, now.survey(settings.threads, np.flatnonzero(np.isin(scene.frames, scene.frames[rows])), gap)
        )
        for own, on_body in now.take(rows).by_body():
            some, alone = rows[own], articulation_of(on_body.body, settings.crease, gap)
            blamed = on_body.posed(alone.collider, alone.colliding, settings.threads)
            wrong[some] |= np.array([bool(blamed.get(k, True)) for k in range(len(some))], bool)
        return wrong

    groups = list(_groups(scene, survey, np.flatnonzero(sound)))
    jobs = list(_jobs(iter(groups), spans, count))
    report(count - sum(map(len, groups)))
    done = threaded_map(lambda k: memo(f"scene{k}", lambda: follow(jobs[k])), range(len(jobs)), settings.threads)
    for job, results in zip(jobs, done, strict=True):
        poses[job.rows[job.own]], trans[job.rows[job.own]] = results
        report(job.rows[job.own].size)
    wrong = wrong_among(np.concatenate([np.zeros(0, int), *groups]))
    # What a hasty test has missed, or a move has carried into someone else, is done again with the whole frame.
    again = [people for people in scene.by_frame(np.flatnonzero(sound)) if wrong[people].any()]
    again = again if scene.together else list(np.flatnonzero(wrong & sound)[:, None])

    def afresh(rows: NDArray) -> tuple[NDArray, NDArray]:
        return written(problem := problem_of(rows, hasty=False), repairer.from_scratch(problem))

    for rows, anew in zip(again, threaded_map(afresh, again, settings.threads), strict=True):
        poses[rows], trans[rows] = anew
    if again:
        redone = np.concatenate(again)
        wrong[redone] = wrong_among(redone)[redone]
    return replace(scene, poses=poses, trans=trans), wrong | ~sound
