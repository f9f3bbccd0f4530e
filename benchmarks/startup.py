"""How long `cloaf check` and `cloaf fix` of one pose take from start to end, in imports of torch.

These are times by the clock, so the machine must be otherwise idle. The first run uses two cores if it has them.
"""

import os
import shutil
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import DATA, hard_poses, main, report, timed

BODY = str(DATA / "dense_body.npz")
ROUNDS = 3
"""Each round times an import of torch and then the commands. The median round is reported."""


def run_python(*words: str, variables: dict[str, str] | None = None) -> float:
    """Return the seconds that a new Python process takes, which must end as a finished command does."""
    environment = {**os.environ, **(variables or {})}
    process, seconds = timed(lambda: subprocess.run([sys.executable, *words], env=environment, capture_output=True))
    # `check` ends with 1 when the pose collides, but so does a crash.
    if process.returncode not in (0, 1) or b"Traceback" in process.stderr:
        raise RuntimeError(process.stderr.decode())
    return seconds


def report_check_and_fix(name: str, folder: Path, from_empty: bool, **variables: str) -> None:
    """Time both commands with the cache in a folder, which is emptied before each round if `from_empty`."""
    pose_file = folder / "pose.npz"
    np.savez(pose_file, poses=hard_poses()[:1].numpy(), betas=np.zeros(10))
    variables["CLOAF_CACHE"] = str(folder / "cache")
    check = ["-m", "cloaf", "check", str(pose_file), "--body", BODY]
    fix = ["-m", "cloaf", "fix", str(pose_file), "--body", BODY, "-o", str(folder / "fixed.npz")]

    run_python("-c", "import torch")  # This brings its files into memory.
    rounds = []
    for _ in range(ROUNDS):
        if from_empty:
            shutil.rmtree(folder / "cache", ignore_errors=True)
        torch_s = run_python("-c", "import torch")
        check_s = run_python(*check, variables=variables)
        fix_s = run_python(*fix, variables=variables)
        rounds.append(((check_s + fix_s) / torch_s, torch_s, check_s, fix_s))
    both, torch_s, check_s, fix_s = statistics.median_low(rounds)
    report(name, torch_s=torch_s, check_imports=check_s / torch_s, fix_imports=fix_s / torch_s, both_imports=both)


def first() -> None:
    """From an empty cache, on two cores."""
    with tempfile.TemporaryDirectory() as folder:
        report_check_and_fix("first run", Path(folder), from_empty=True, CLOAF_THREADS="2")


def one_core() -> None:
    """From an empty cache, with no second process."""
    with tempfile.TemporaryDirectory() as folder:
        report_check_and_fix("first run on one core", Path(folder), from_empty=True, CLOAF_THREADS="1")


def filled() -> None:
    """`cloaf cache` itself, and then the commands with the cache that it has filled."""
    with tempfile.TemporaryDirectory() as folder:
        cache = Path(folder, "cache")
        fill_s = run_python("-m", "cloaf", "cache", "--body", BODY, variables={"CLOAF_CACHE": str(cache)})
        report("cloaf cache", seconds=fill_s, megabytes=sum(path.stat().st_size for path in cache.glob("*/*")) / 1e6)
        report_check_and_fix("later runs", Path(folder), from_empty=False)


if __name__ == "__main__":
    main(first, one_core, filled)
