"""Testing a pose file."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.collision.counts import count_crossings
from cloaf.flow.settings import RepairSettings
from cloaf.io.options import Reading
from cloaf.io.poses.subjects import load_subject
from cloaf.progress import progress_bar


class Checked(NamedTuple):
    """What the exact test found in a file. The counts are those of `cloaf.Collisions`."""

    body: str
    crossings: NDArray[np.int64]
    inside: NDArray[np.int64]
    parts: tuple[tuple[tuple[str, str], ...], ...]


def check_poses(
    path: str | Path, *, reading: Reading = Reading(), settings: RepairSettings = RepairSettings()
) -> Checked:
    """Test every row of a pose file. Of the settings, only those that say what a collision is apply, and `threads`."""
    subject = load_subject(path, reading)
    with progress_bar(len(subject.poses), "check") as bar:
        return Checked(
            subject.arrays.name, *count_crossings(subject.rows(), settings.crease, settings.threads, bar.update)
        )
