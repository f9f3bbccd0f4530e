"""Checking or repairing every pose file below a folder."""

import csv
import json
import logging
import multiprocessing
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import cloaf
from cloaf.errors import InputError
from cloaf.export.options import Exports
from cloaf.io.atomic import atomic_path, check_writable
from cloaf.io.folders import listed
from cloaf.io.journal import stamp
from cloaf.io.tables import digest
from cloaf.io.text import write_json
from cloaf.native import thread_count, threaded_map
from cloaf.poses.files import SUFFIXES, is_sequence, numbered_files
from cloaf.poses.options import Reading
from cloaf.progress import progress_bar, without_bars
from cloaf.repair.settings import RepairSettings
from cloaf.workflows.checking import check_poses
from cloaf.workflows.fixing import fix_poses

log = logging.getLogger(__name__)
MAX_DEPTH = 32
NOT_MOTIONS = ("shape.npz", "stagei.npz")
"""AMASS's files of shapes."""


class Summary(NamedTuple):
    """Of the files that this run was to do."""

    rows: list[dict[str, Any]]
    """For each: its `file` below the folder, its counts, and the `error` if it could not be done."""
    table: Path | None


def _items(folder: Path, reading: Reading, above: tuple[Path, ...] = ()) -> Iterator[Path]:
    """Pose files, and folders that are one motion."""
    if len(above) > MAX_DEPTH:
        raise InputError(f"{folder}: lies over {MAX_DEPTH} folders deep; give a folder further down")
    frames = set(numbered_files(folder)) if above and is_sequence(folder, reading) else set()
    if frames:
        yield folder
    for path in listed(folder):
        if path.is_dir() and path.resolve() not in (*above, folder.resolve()):
            yield from _items(path, reading, (*above, folder.resolve()))
        elif (
            path.suffix.lower() in SUFFIXES
            and path not in frames
            and not path.name.endswith(NOT_MOTIONS)
            and not path.is_dir()
        ):
            yield path


@dataclass(frozen=True)
class _Job:
    root: Path
    output: Path | None
    reading: Reading
    settings: RepairSettings
    fixing: dict[str, Any] | None
    """The other arguments of `fix_poses`; None to check."""

    def target(self, path: Path) -> Path:
        assert self.output is not None and self.fixing is not None
        mirror = self.output / path.relative_to(self.root)
        if self.fixing.get("like_input") or path.suffix == ".npz":
            return mirror
        twins = (
            path.is_dir()
            or path.with_suffix("").is_dir()
            or sum(path.with_suffix(suffix).exists() for suffix in SUFFIXES) > 1
        )
        return mirror.with_name(f"{mirror.name}.npz") if twins else mirror.with_suffix(".npz")

    def record(self, path: Path) -> Path | None:
        """Where a file's row is kept. Its name tells the file as it is now, and the settings."""
        inputs = (
            stamp(*numbered_files(path) if path.is_dir() else [path]),
            self.reading,
            replace(self.settings, threads=None),
            self.fixing,
        )
        return (
            self.output
            and self.output
            / ".progress"
            / f"{digest(cloaf.__version__, path.relative_to(self.root).as_posix(), *inputs)}.json"
        )

    def known(self, path: Path) -> dict[str, Any] | None:
        with suppress(OSError, ValueError):
            row = json.loads(record.read_text()) if (record := self.record(path)) else None
            return row if row and (self.fixing is None or row["error"] or self.target(path).exists()) else None
        return None

    def _counts(self, path: Path) -> dict[str, Any]:
        if self.fixing is None:
            checked = check_poses(path, reading=self.reading, settings=self.settings)
            found, skipped = checked.found, checked.skipped
            unusable = int((found.crossings < 0).sum())
            creased = 0 if found.creased is None else int(found.creased.sum())
            counts = {
                "frames": len(found.clean),
                "colliding": int((~found.clean).sum()) - unusable,
                "creased": creased,
                "unusable": unusable,
            }
        else:
            exports = self.fixing["exports"]
            exports = replace(exports, meshes=exports.meshes and Path(exports.meshes) / path.relative_to(self.root))
            written = fix_poses(
                path,
                self.target(path),
                reading=self.reading,
                settings=self.settings,
                **self.fixing | {"exports": exports},
            )
            counts = {"frames": len(written.status)} | {
                name: int((written.status == name).sum()) for name in ("clean", "fixed", "failed")
            }
            counts = counts | ({} if written.strict is None else {"not_strict": int((~written.strict).sum())})
            skipped = written.skipped
        return counts | {"error": f"could not read {', '.join(skipped)}" if skipped else ""}

    def __call__(self, path: Path) -> dict[str, Any]:
        if (row := self.known(path)) and not row["error"]:
            return row
        row = {"file": path.relative_to(self.root).as_posix()}
        try:
            with without_bars():
                row |= self._counts(path)
        except (InputError, OSError, MemoryError) as error:
            log.warning("skipped %s", error if isinstance(error, InputError) else f"{path}: {error!r}")
            row["error"] = " ".join(str(error).removeprefix(f"{path}: ").split()) or repr(error)
        if record := self.record(path):
            write_json(record, row, None)
        return row


def _pool(workers: int) -> Executor:
    """Forked processes share the body and the compiled code. Where forking is unsafe, threads do."""
    if sys.platform == "linux" and "torch" not in sys.modules:
        return ProcessPoolExecutor(workers, multiprocessing.get_context("fork"))
    return ThreadPoolExecutor(workers)


def _write_table(path: Path, rows: list[dict[str, Any]]) -> None:
    def text(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")) else value

    columns = [*dict.fromkeys(key for row in rows for key in row if key != "error"), "error"]
    with (
        atomic_path(path) as scratch,
        scratch.open("w", encoding="utf-8", errors="backslashreplace", newline="") as stream,
    ):
        table = csv.DictWriter(stream, columns)
        table.writeheader()
        table.writerows({key: text(value) for key, value in row.items()} for row in rows)


def _run(job: _Job, shard: tuple[int, int]) -> Summary:
    root, output, (index, count) = job.root, job.output, shard
    if not 0 <= index <= count > 0:
        raise InputError(f"the shard is {index}/{count}; give I/N, with I from 0 to N - 1 or from 1 to N")
    if output and (output.resolve().is_relative_to(root.resolve()) or root.resolve().is_relative_to(output.resolve())):
        raise InputError(
            f"{output}: lies in or around the input folder, whose files are never overwritten; write elsewhere"
        )
    check_writable(output and output / "summary.csv")
    if not (paths := list(_items(root, job.reading))):
        raise InputError(f"{root}: holds no pose files; those that end in {', '.join(SUFFIXES)} are looked at")
    own, workers, rows = paths[index % count :: count], job.settings.threads or thread_count(), []
    alone: Callable[[Path], dict[str, Any]] = (
        replace(job, settings=replace(job.settings, threads=1)) if len(own) > 2 else job
    )
    with progress_bar(len(own), "check" if job.fixing is None else "fix", "file") as bar:
        # The first file goes alone, so that the others find the code compiled.
        for results in (
            partial(map, job, own[:1]),
            partial(threaded_map, alone, own[1:], workers if len(own) > 2 else 1, _pool),
        ):
            for row in results():
                rows.append(row)
                bar.update()
    if output is None:
        return Summary(rows, None)
    # Each shard writes what all have done so far, so the last leaves the whole table.
    _write_table(output / "summary.csv", rows if count == 1 else [row for path in paths if (row := job.known(path))])
    return Summary(rows, output / "summary.csv")


def check_folder(
    folder: str | Path,
    output: str | Path | None = None,
    *,
    shard: tuple[int, int] = (0, 1),
    reading: Reading = Reading(),
    settings: RepairSettings = RepairSettings(),
) -> Summary:
    """`check_poses` for every pose file below a folder. With an `output` folder it resumes, and writes summary.csv.

    Args:
        shard: (I, N) does every N-th file, from the I-th on.
    """
    return _run(_Job(Path(folder), Path(output) if output else None, reading, settings, None), shard)


def fix_folder(
    folder: str | Path,
    output: str | Path,
    *,
    shard: tuple[int, int] = (0, 1),
    reading: Reading = Reading(),
    settings: RepairSettings = RepairSettings(),
    exports: Exports = Exports(),
    **options: Any,
) -> Summary:
    """`fix_poses`, whose options it takes, for every pose file below a folder, into the same tree under `output`."""
    if exports.files:
        raise InputError(f"{folder}: --export names one file, and this is a folder of many; export them one by one")
    return _run(_Job(Path(folder), Path(output), reading, settings, options | {"exports": exports}), shard)


def is_dataset(path: str | Path, reading: Reading = Reading()) -> bool:
    """Whether a path is a folder of many pose files, and not a file or a folder with one motion's frames."""
    return Path(path).is_dir() and not is_sequence(Path(path), reading)
