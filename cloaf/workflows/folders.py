"""Checking or repairing every pose file below a folder."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from cloaf.errors import InputError
from cloaf.export.options import Exports
from cloaf.poses.files import SUFFIXES, is_sequence
from cloaf.poses.options import Reading
from cloaf.repair.settings import RepairSettings
from cloaf.workflows.checking import check_poses
from cloaf.workflows.fixing import Method, fix_poses
from cloaf.workflows.folder_jobs import FileResult, FolderJob, Summary, run_job


def is_dataset(path: str | Path, reading: Reading = Reading()) -> bool:
    """Return whether a path is a folder of many pose files, and not a file or a folder with one motion's frames."""
    return Path(path).is_dir() and not is_sequence(Path(path), reading)


def check_folder(
    folder: str | Path,
    output: str | Path | None = None,
    *,
    shard: tuple[int, int] = (0, 1),
    reading: Reading = Reading(),
    settings: RepairSettings = RepairSettings(),
) -> Summary:
    """Run `check_poses` on every pose file below a folder, and return each file's counts.

    Args:
        output: a folder for summary.csv. With one, the same call resumes after an interruption.
        shard: (I, N) does every N-th file, from the I-th on.
    """
    job = _CheckJob(root=Path(folder), output=Path(output) if output else None, reading=reading, settings=settings)
    return run_job(job, shard)


def fix_folder(
    folder: str | Path,
    output: str | Path,
    *,
    shard: tuple[int, int] = (0, 1),
    reading: Reading = Reading(),
    settings: RepairSettings = RepairSettings(),
    exports: Exports = Exports(),
    method: Method = "flow",
    prior: bool = False,
    like_input: bool = False,
) -> Summary:
    """Run `fix_poses` on every pose file below a folder, and return each file's counts.

    The results go into the same tree under `output`, beside summary.csv. After an interruption, the same call resumes.
    `shard` is as in `check_folder`, and the other arguments are those of `fix_poses`.
    """
    if exports.files:
        raise InputError(f"{folder}: --export names one file, and this is a folder of many; export them one by one")
    job = _FixJob(
        root=Path(folder),
        output=Path(output),
        reading=reading,
        settings=settings,
        exports=exports,
        method=method,
        prior=prior,
        like_input=like_input,
    )
    return run_job(job, shard)


class _CheckJob(FolderJob):
    """The exact test of each file."""

    label = "check"

    def process(self, path: Path) -> FileResult:
        """Test one file, and count its rows by what was found."""
        checked = check_poses(path, reading=self.reading, settings=self.settings)
        findings = checked.found
        # A row that could not be tested has -1 crossings. It is not clean, but it does not count as colliding.
        num_unusable = int((findings.crossings < 0).sum())
        counts = {
            "frames": len(findings.clean),
            "colliding": int((~findings.clean).sum()) - num_unusable,
            "creased": 0 if findings.creased is None else int(findings.creased.sum()),
            "unusable": num_unusable,
        }
        return FileResult(counts, checked.skipped)


@dataclass(frozen=True, kw_only=True)
class _FixJob(FolderJob):
    """The repair of each file, into a tree that mirrors the input's."""

    label = "fix"

    output: Path
    exports: Exports
    method: Method
    prior: bool
    like_input: bool

    def process(self, path: Path) -> FileResult:
        """Repair one file, and count its rows by their status."""
        exports = self.exports
        if exports.meshes:  # Meshes are named after their rows, so each file needs a folder of its own.
            exports = replace(exports, meshes=Path(exports.meshes) / path.relative_to(self.root))
        written = fix_poses(
            path,
            self.output_path(path),
            settings=self.settings,
            reading=self.reading,
            exports=exports,
            method=self.method,
            prior=self.prior,
            like_input=self.like_input,
        )
        counts = {"frames": len(written.status)}
        for name in ("clean", "fixed", "failed"):
            counts[name] = int((written.status == name).sum())
        if written.strict is not None:
            counts["not_strict"] = int((~written.strict).sum())
        return FileResult(counts, written.skipped)

    def further_options(self) -> dict[str, Any]:
        """Return the arguments of `fix_poses` that a check does not have."""
        return {"like_input": self.like_input, "method": self.method, "prior": self.prior, "exports": self.exports}

    def output_path(self, path: Path) -> Path:
        """Return where a file's repair is written."""
        mirrored = self.output / path.relative_to(self.root)
        if self.like_input or path.suffix == ".npz":
            return mirrored
        # walk.pkl, walk.json and a folder walk/ must not all become walk.npz, so such files keep their whole names.
        num_namesakes = sum(path.with_suffix(suffix).exists() for suffix in SUFFIXES)
        if path.is_dir() or path.with_suffix("").is_dir() or num_namesakes > 1:
            return mirrored.with_name(f"{mirrored.name}.npz")
        return mirrored.with_suffix(".npz")
