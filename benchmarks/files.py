"""The time and memory of `cloaf fix` on whole folders, and the size of the viewer's page."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch

import cloaf.workflows
from benchmarks.common import DATA, clips, main, report

# This is a script, and not a function, because importing the benchmarks would load torch, which `fix` does without.
MEASURED_FIX = """
import resource, sys, time
from pathlib import Path
from cloaf.cli.main import main

began = time.perf_counter()
main(["fix", *sys.argv[1:]])
took = time.perf_counter() - began
own_kilobytes = int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
worker_kilobytes = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
print(took, max(own_kilobytes, worker_kilobytes) / 1024)
"""


def folders() -> None:
    """Run `cloaf fix` on copies of the validation clips. The memory is that of its largest process."""
    for num_copies in (1, 10):
        with tempfile.TemporaryDirectory() as folder:
            inputs = Path(folder, "in")
            outputs = Path(folder, "out")
            for copy in range(num_copies):
                shutil.copytree(DATA / "motion/val", inputs / str(copy))
            command = [sys.executable, "-c", MEASURED_FIX, str(inputs), "-o", str(outputs)]
            printed = subprocess.run(command, capture_output=True, check=True).stdout
            took, peak_mb = map(float, printed.split()[-2:])
            report("folder", files=len(list(outputs.rglob("*.npz"))), seconds=took, peak_mb=peak_mb)


def page() -> None:
    """Report the size of the viewer's page for a minute of one person's motion."""
    with tempfile.TemporaryDirectory() as folder:
        motion = Path(folder, "minute.npz")
        np.savez(motion, poses=torch.cat(clips())[: 60 * 30], mocap_framerate=30)
        written = cloaf.workflows.view_poses(motion, Path(folder, "view.html"))
        report("a minute at 30 fps", page_mb=written.stat().st_size / 1e6)


if __name__ == "__main__":
    main(folders, page)
