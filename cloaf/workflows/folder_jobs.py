"""Running one job on every pose file below a folder: in parallel, resumably, and past the files that are bad.

Each file gives one row of the summary. A finished row is saved under `.progress` in the output folder, where a later
run finds it, and so does another machine that works on another shard of the same folder.
"""

import csv
import json
import logging
from abc import ABC, abstractmethod
from collections.abc import Generator, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import closing, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import cloaf
from cloaf.errors import InputError
from cloaf.io.atomic import atomic_path, check_writable
from cloaf.io.bodies import chosen_path
from cloaf.io.cache import digest
from cloaf.io.folders import list_folder
from cloaf.io.journal import stamp
from cloaf.io.outputs import locked_folder
from cloaf.io.text import write_json
from cloaf.poses.files import AMASS_SHAPE_FILES, SUFFIXES, is_sequence, numbered_files
from cloaf.poses.options import Reading
from cloaf.progress import progress_bar, without_bars
from cloaf.repair.settings import RepairSettings
from cloaf.stopping import sigterm_as_interrupt
from cloaf.threads import thread_count, threaded_map
from cloaf.workflows.pools import worker_pool

log = logging.getLogger(__name__)

SummaryRow = dict[str, Any]
TABLE = "summary.csv"
MAX_FOLDER_DEPTH = 32
FORMULA_PREFIXES = ("=", "+", "-", "@", "\t", "\r")
"""A spreadsheet runs a cell that begins with one of these as a formula."""


class Summary(NamedTuple):
    """What came of the files in one run's shard."""

    rows: list[SummaryRow]
    """For each file: its name below the folder as `file`, its counts, and an `error` that is empty if all went well."""
    table: Path | None
    """The path of summary.csv, if there is an output folder."""


class FileResult(NamedTuple):
    """What a job made of one file."""

    counts: dict[str, int]
    """The file's columns in the summary."""
    skipped: tuple[str, ...]
    """The files of a folder of frames that could not be read."""


@dataclass(frozen=True, kw_only=True)
class FolderJob(ABC):
    """What to do with each file below `root`. It is pickled for the worker processes."""

    label: ClassVar[str]
    """The text on the progress bar."""

    root: Path
    output: Path | None
    reading: Reading
    settings: RepairSettings

    @abstractmethod
    def process(self, path: Path) -> FileResult:
        """Do the work on one file."""

    def further_options(self) -> dict[str, Any] | None:
        """Return whatever decides a file's result, beyond the file, the reading and the settings."""
        return None

    def output_path(self, path: Path) -> Path | None:
        """Return the file that `process` writes for an input, if it writes one."""
        return None

    def summary_row(self, path: Path) -> SummaryRow:
        """Return a file's row, from an earlier run if one succeeded. A failure is logged and becomes its `error`."""
        row = self.saved_row(path)
        if row and not row["error"]:
            return row

        row = {"file": path.relative_to(self.root).as_posix()}
        written = self.output_path(path)
        if written is not None:
            # From here on, a row that other settings have saved for this file no longer describes its output.
            write_json(self._latest_key_path(path), self._key(path))
        try:
            with without_bars():
                result = self.process(path)
        except (InputError, OSError, MemoryError) as error:
            cause = "ran out of memory" if isinstance(error, MemoryError) else str(error).removeprefix(f"{path}: ")
            log.warning("skipped %s", error if isinstance(error, InputError) else f"{path}: {cause}")
            row["error"] = " ".join(cause.split()) or repr(error)
            if written is not None and written.exists():
                row["error"] += f" ({written.name} in the output may be an earlier run's)"
        else:
            row |= result.counts
            row["error"] = f"could not read {', '.join(result.skipped)}" if result.skipped else ""

        if self.output is not None:
            write_json(self._saved_row_path(path), row, indent=None)
        return row

    def saved_row(self, path: Path) -> SummaryRow | None:
        """Return the row that any run has saved for a file, or None if there is none or its output is gone."""
        if self.output is None:
            return None
        try:
            row = json.loads(self._saved_row_path(path).read_text())
            is_valid = row and (row["error"] or self._has_output(path))
        except (OSError, ValueError):  # It is missing or damaged, so the file is done again.
            return None
        return row if is_valid else None

    def _has_output(self, path: Path) -> bool:
        """Return whether what this job wrote for a file is still there, and no other job has written over it."""
        written = self.output_path(path)
        if written is None:
            return True
        latest = self._latest_key_path(path)  # Earlier releases kept none.
        return written.exists() and (not latest.exists() or json.loads(latest.read_text()) == self._key(path))

    def _key(self, path: Path) -> str:
        """Return a hash of all that decides a file's result."""
        input_files = numbered_files(path) if path.is_dir() else [path]
        models = (chosen_path(self.reading.body), self.settings.weights, self.settings.keyposes)
        return digest(
            cloaf.__version__,
            path.relative_to(self.root).as_posix(),
            stamp(*input_files),
            self.reading,
            replace(self.settings, threads=None),  # The result does not depend on the threads.
            self.further_options(),
            *(stamp(Path(model)) for model in models if isinstance(model, str | Path)),
        )

    def _saved_row_path(self, path: Path) -> Path:
        """Return where a file's row is saved. A changed file or setting finds no row there."""
        assert self.output is not None
        return self.output / ".progress" / f"{self._key(path)}.json"

    def _latest_key_path(self, path: Path) -> Path:
        """Return the file that holds the key of the last job to write an input's output."""
        written = self.output_path(path)
        assert self.output is not None and written is not None
        return self.output / ".progress" / f"{digest(written.relative_to(self.output).as_posix())}.latest"


def run_job(job: FolderJob, shard: tuple[int, int]) -> Summary:
    """Run a job on one shard of its folder, and write summary.csv if it has an output folder."""
    index, num_shards = shard
    # Some schedulers count their tasks from 0 and others from 1, so shard N is shard 0.
    if num_shards < 1 or not 0 <= index <= num_shards:
        raise InputError(f"the shard is {index}/{num_shards}; give I/N, with I from 0 to N - 1 or from 1 to N")
    if job.output is not None:
        _check_output_folder(job.output, job.root)
    all_paths = list(_find_pose_files(job.root, job.reading))
    if not all_paths:
        raise InputError(f"{job.root}: holds no pose files; those that end in {', '.join(SUFFIXES)} are looked at")

    index %= num_shards
    lock = nullcontext() if job.output is None else locked_folder(job.output, (index, num_shards))
    with sigterm_as_interrupt(), lock:
        try:
            rows = _do_files(job, all_paths[index::num_shards])
        except (KeyboardInterrupt, BrokenExecutor) as error:
            if job.output is not None:
                table = _write_saved_rows(job, all_paths)
                log.info("the finished files are in %s; run the same command again to resume", table)
            if isinstance(error, KeyboardInterrupt):
                raise
            problem = "a worker process was killed, most likely for lack of memory"
            raise InputError(f"{job.root}: {problem}; use fewer `--threads`") from error

        if job.output is None:
            return Summary(rows, None)
        if num_shards > 1:
            # Each shard writes what all have done so far, so the last to finish leaves the whole table.
            return Summary(rows, _write_saved_rows(job, all_paths))
        _write_table(job.output / TABLE, rows)
        return Summary(rows, job.output / TABLE)


def _do_files(job: FolderJob, paths: list[Path]) -> list[SummaryRow]:
    """Return each file's row. However this ends, no worker is left running."""
    rows = []
    with progress_bar(len(paths), job.label, "file") as bar, closing(_summary_rows(job, paths)) as results:
        for row in results:
            rows.append(row)
            bar.update()
    return rows


def _write_saved_rows(job: FolderJob, paths: list[Path]) -> Path:
    """Write the table of those files that any run of this job has finished, and return its path."""
    assert job.output is not None
    saved_rows = [job.saved_row(path) for path in paths]
    _write_table(job.output / TABLE, [row for row in saved_rows if row])
    return job.output / TABLE


def _check_output_folder(output: Path, root: Path) -> None:
    """Refuse an output folder that cannot be written, or whose files could replace the input's."""
    if output.resolve().is_relative_to(root.resolve()) or root.resolve().is_relative_to(output.resolve()):
        raise InputError(
            f"{output}: lies in or around the input folder, whose files are never overwritten; write elsewhere"
        )
    check_writable(output / TABLE)


def _find_pose_files(folder: Path, reading: Reading, ancestors: tuple[Path, ...] = ()) -> Iterator[Path]:
    """Yield the pose files below a folder. A subfolder that holds one motion, a file a frame, counts as one file."""
    if len(ancestors) > MAX_FOLDER_DEPTH:
        raise InputError(f"{folder}: lies over {MAX_FOLDER_DEPTH} folders deep; give a folder further down")

    frame_files: set[Path] = set()
    if ancestors and is_sequence(folder, reading):
        frame_files = set(numbered_files(folder))
        yield folder

    visited = (*ancestors, folder.resolve())
    for path in list_folder(folder):
        if path.is_dir():
            if path.resolve() not in visited:  # A symbolic link may lead back up.
                yield from _find_pose_files(path, reading, visited)
        elif path.suffix.lower() in SUFFIXES and path not in frame_files and not path.name.endswith(AMASS_SHAPE_FILES):
            yield path


def _summary_rows(job: FolderJob, paths: list[Path]) -> Generator[SummaryRow, None, None]:
    """Yield each file's row, in order."""
    if len(paths) <= 2:
        yield from map(job.summary_row, paths)
        return
    # The first file goes alone, so that the workers find the body loaded and the kernels compiled.
    yield job.summary_row(paths[0])
    # From here on the cores share the files, rather than the rows of one file.
    num_workers = job.settings.threads or thread_count()
    worker_job = replace(job, settings=replace(job.settings, threads=1))
    yield from threaded_map(worker_job.summary_row, paths[1:], num_workers, worker_pool)


def _write_table(path: Path, rows: list[SummaryRow]) -> None:
    """Write the rows as CSV, with `error` as the last column."""
    all_keys = dict.fromkeys(key for row in rows for key in row)
    columns = [key for key in all_keys if key != "error"] + ["error"]
    with (
        atomic_path(path) as scratch,
        scratch.open("w", encoding="utf-8", errors="backslashreplace", newline="") as stream,
    ):
        writer = csv.DictWriter(stream, columns)
        writer.writeheader()
        for row in rows:
            writer.writerow({key: _escape_formula(value) for key, value in row.items()})


def _escape_formula(value: Any) -> Any:
    """Return a cell's value so that a spreadsheet shows a file's name as text, whatever it begins with."""
    if isinstance(value, str) and value.startswith(FORMULA_PREFIXES):
        return f"'{value}"
    return value
