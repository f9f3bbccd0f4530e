"""Repairing the rows of a motion, run by run, on threads."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.collision.rows import Progress, chunks
from cloaf.repair.batch import Batch, Repairs
from cloaf.repair.motion.detours import bridge_jumps
from cloaf.repair.motion.drift import FAR_M, DriftCorrector
from cloaf.repair.motion.tracking import ProblemAt, track
from cloaf.solver.problem import Problem
from cloaf.threads import threaded_map

CHUNK_FRAMES = 96
"""A longer run is cut into chunks for the threads. The size is fixed, so that results do not depend on them."""
MIN_JOB_FRAMES = CHUNK_FRAMES // 4
"""Short chunks are gathered into jobs of this many frames, so that they share their passes over the correctives."""


@dataclass
class _Run:
    """Consecutive colliding frames of a span, and their repairs by frame."""

    span: NDArray
    frames: range
    drift: DriftCorrector
    repairs: Repairs = field(default_factory=dict)

    def by_frame(self, problem_of_row: Callable[[int], Problem]) -> ProblemAt:
        """Return a look-up of problems by the span's frames, given one by the batch's rows."""
        return lambda frame: problem_of_row(self.span[frame])


class _Chunk(NamedTuple):
    """Some frames of a run that one thread tracks in order."""

    run: _Run
    frames: range


def repair_spans(batch: Batch, spans: list[NDArray], progress: Progress | None) -> None:
    """Repair the colliding rows of some spans, and store the results in the batch."""
    settings = batch.settings
    is_colliding = np.zeros(len(batch.rows), bool)
    is_colliding[batch.find_colliding()] = True
    if progress:
        progress(int((~is_colliding).sum()))
    runs = [
        _Run(span, frames, DriftCorrector(batch.repairer))
        for span in spans
        for frames in _true_ranges(is_colliding[span])
    ]
    jobs = _gather_jobs(runs)
    # An explicit start asks for plain tracking, and the unguarded flow takes no checked steps.
    refine = settings.start == "auto" and settings.guarded

    for num_frames in threaded_map(lambda job: _track_job(batch, job, refine), jobs, settings.threads):
        if progress:
            progress(num_frames)
    if refine:
        # A jump may lie between two chunks, so this pass goes over whole runs.
        list(threaded_map(lambda run: _bridge_run(batch, run), runs, settings.threads))
    list(threaded_map(lambda job: _store_job(batch, job), jobs, settings.threads))


def _true_ranges(flags: NDArray[np.bool_]) -> Iterator[range]:
    """Yield the longest ranges of positions at which the flags (T,) are true."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    for start, stop in edges.reshape(-1, 2).tolist():
        yield range(start, stop)


def _gather_jobs(runs: list[_Run]) -> list[list[_Chunk]]:
    """Return the runs cut into chunks, and the chunks gathered into jobs for the threads."""
    jobs: list[list[_Chunk]] = []
    for run in runs:
        for frames in chunks(run.frames, CHUNK_FRAMES):
            if not jobs or sum(len(chunk.frames) for chunk in jobs[-1]) >= MIN_JOB_FRAMES:
                jobs.append([])
            jobs[-1].append(_Chunk(run, frames))
    return jobs


def _track_job(batch: Batch, job: list[_Chunk], correct_drift: bool) -> int:
    """Repair a job's frames into their runs, and return how many they are."""
    rows = [run.span[frame] for run, frames in job for frame in frames]
    problem_of_row = batch.cached_problems(rows)
    # Drift correction searches afresh in a frame that moves far, so restarts would be wasted there.
    max_restarted_move = FAR_M if correct_drift else np.inf
    for run, frames in job:
        problem_at = run.by_frame(problem_of_row)
        follows_clean_frame = frames.start == run.frames.start and frames.start > 0
        repairs = track(batch.repairer, problem_at, frames, follows_clean_frame, max_restarted_move)
        if correct_drift:
            run.drift.correct(problem_at, repairs)
        run.repairs.update(repairs)
    return len(rows)


def _bridge_run(batch: Batch, run: _Run) -> None:
    """Replace the jumps in a run's repairs by detours."""
    bridge_jumps(run.by_frame(batch.cached_problems()), run.repairs, len(run.span), run.drift)


def _store_job(batch: Batch, job: list[_Chunk]) -> None:
    """Put a job's repairs to the exact test, and store them in the batch."""
    by_row = {run.span[frame]: run.repairs[frame] for run, frames in job for frame in frames}
    if batch.settings.guarded:
        batch.store_or_retry(by_row)
    else:
        batch.store(by_row, even_if_colliding=True)
