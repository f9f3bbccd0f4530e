"""Repairing the rows of a motion."""

from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from cloaf.collision.rows import Progress
from cloaf.flow.motion.detours import bridge_jumps
from cloaf.flow.motion.tracking import track
from cloaf.flow.settings import RepairSettings
from cloaf.flow.solver.batch import Batch
from cloaf.flow.solver.problem import Problem
from cloaf.flow.solver.repairer import Repair, Repairer
from cloaf.native import threaded_map

CHUNK_FRAMES = 96
"""A longer run of colliding frames is cut into pieces for the threads. Fixed, so that results do not depend on them."""


def repair_spans(
    batch: Batch, spans: list[NDArray], repairer: Repairer, settings: RepairSettings, progress: Progress | None
) -> None:
    """Each span is one person's rows in time order."""
    report = progress or (lambda count: None)
    colliding = np.zeros(len(batch.rows), bool)
    for index, found in enumerate(batch.rows.each(lambda index: bool(batch.colliding(index)), settings.threads)):
        colliding[index] = found
        report(int(not found))
    runs = [(span, run) for span in spans for run in _runs(colliding[span])]

    def problems(span: NDArray) -> Callable[[int], Problem]:
        return lru_cache(40)(lambda frame: batch.problem(span[frame]))

    def follow(job: tuple[int, range]) -> dict[int, Repair | None]:
        span, run = runs[job[0]]
        return track(repairer, problems(span), job[1], after_clean=job[1].start == run.start > 0)

    jobs = [
        (k, run[at : at + CHUNK_FRAMES]) for k, (_, run) in enumerate(runs) for at in range(0, len(run), CHUNK_FRAMES)
    ]
    repairs: list[dict[int, Repair | None]] = [{} for _ in runs]
    for (k, frames), found_repairs in zip(jobs, threaded_map(follow, jobs, settings.threads), strict=True):
        repairs[k].update(found_repairs)
        report(len(frames))

    def finish(k: int) -> None:
        span, problem_at = runs[k][0], problems(runs[k][0])
        if settings.start == "auto" and settings.guarded:
            bridge_jumps(problem_at, repairs[k], len(span), settings.seed)
        for frame, repair in repairs[k].items():
            batch.keep(span[frame], problem_at(frame), repair, regardless=not settings.guarded)

    for _ in threaded_map(finish, range(len(runs)), settings.threads):
        pass


def _runs(flags: NDArray[np.bool_]) -> Iterator[range]:
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return (range(first, last) for first, last in edges.reshape(-1, 2).tolist())
