"""Whole folders, and the viewer's page."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch

import cloaf.workflows
from benchmarks.common import DATA, clips, main, report

FIX = """
import resource, sys, time
from cloaf.cli.main import main
began = time.perf_counter()
main(["fix", *sys.argv[1:]])
peak = [line for line in open("/proc/self/status") if line.startswith("VmHWM")][0].split()[1]
workers = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
print(time.perf_counter() - began, max(int(peak), workers) / 1024)
"""


def folders() -> None:
    """`cloaf fix` on copies of the validation clips. The memory is that of its largest process."""
    for copies in (1, 10):
        with tempfile.TemporaryDirectory() as folder:
            for copy in range(copies):
                shutil.copytree(DATA / "motion/val", Path(folder, "in", str(copy)))
            words = [sys.executable, "-c", FIX, f"{folder}/in", "-o", f"{folder}/out"]
            took, peak = map(float, subprocess.run(words, capture_output=True, check=True).stdout.split()[-2:])
            report("folder", files=len(list(Path(folder, "out").rglob("*.npz"))), seconds=took, peak_mb=peak)


def page() -> None:
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "minute.npz"), poses=torch.cat(clips())[:1800], mocap_framerate=30)
        report(
            "a minute at 30 fps",
            page_mb=cloaf.workflows.view_poses(path, Path(folder, "view.html")).stat().st_size / 1e6,
        )


if __name__ == "__main__":
    main(folders, page)
