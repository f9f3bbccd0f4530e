"""Repairing the rows of a motion."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.collision.rows import Progress
from cloaf.native import threaded_map
from cloaf.repair.batch import Batch
from cloaf.repair.motion.detours import bridge_jumps
from cloaf.repair.motion.straying import FAR_M, Ways
from cloaf.repair.motion.tracking import track
from cloaf.repair.repairer import Repair
from cloaf.solver.problem import Problem

CHUNK_FRAMES = 96
"""A longer run of colliding frames is cut into pieces for the threads. Fixed, so that results do not depend on them."""


class _Run(NamedTuple):
    """Consecutive colliding frames of a span of rows, and their repairs by frame."""

    span: NDArray
    frames: range
    repairs: dict[int, Repair | None]
    ways: Ways

    def by_frame(self, by_row: Callable[[int], Problem]) -> Callable[[int], Problem]:
        return lambda frame: by_row(self.span[frame])


_Job = list[tuple[_Run, range]]


def repair_spans(batch: Batch, spans: list[NDArray], progress: Progress | None) -> None:
    """Each span is one person's rows in time order."""
    repairer, settings = batch.repairer, batch.settings
    report, colliding = progress or (lambda count: None), np.zeros(len(batch.rows), bool)
    colliding[batch.colliding()] = True
    report(int((~colliding).sum()))
    runs = [_Run(span, frames, {}, Ways(repairer)) for span in spans for frames in _runs(colliding[span])]
    jobs: list[_Job] = []
    size, whole_ways = CHUNK_FRAMES, settings.start == "auto" and settings.guarded
    for run in runs:
        for frames in (run.frames[at : at + CHUNK_FRAMES] for at in range(0, len(run.frames), CHUNK_FRAMES)):
            if size >= CHUNK_FRAMES / 4:  # short runs share their passes over the correctives
                jobs.append([])
                size = 0
            jobs[-1].append((run, frames))
            size += len(frames)

    def follow(job: _Job) -> int:
        problem_at = batch.problems(rows := [run.span[frame] for run, frames in job for frame in frames])
        for run, frames in job:
            repairs = track(
                repairer,
                run.by_frame(problem_at),
                frames,
                frames.start == run.frames.start > 0,
                FAR_M if whole_ways else np.inf,
            )
            if whole_ways:
                run.ways.straighten(run.by_frame(problem_at), repairs)
            run.repairs.update(repairs)
        return len(rows)

    def bridge(run: _Run) -> None:
        bridge_jumps(run.by_frame(batch.problems([])), run.repairs, len(run.span), run.ways)

    def keep(job: _Job) -> None:
        repairs = {run.span[frame]: run.repairs[frame] for run, frames in job for frame in frames}
        batch.keep(repairs) if settings.guarded else batch.store(repairs, regardless=True)

    for count in threaded_map(follow, jobs, settings.threads):
        report(count)
    if whole_ways:
        list(threaded_map(bridge, runs, settings.threads))
    list(threaded_map(keep, jobs, settings.threads))


def _runs(flags: NDArray[np.bool_]) -> Iterator[range]:
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return (range(first, last) for first, last in edges.reshape(-1, 2).tolist())
