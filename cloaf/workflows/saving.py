"""The last step of every workflow that makes poses."""

import logging
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.body.skeleton import star_pose
from cloaf.collision import CREASE_M
from cloaf.collision.counts import count_crossings
from cloaf.collision.rows import Rows, as_numpy
from cloaf.errors import ranges
from cloaf.io.exports.writing import export
from cloaf.io.options import Exports
from cloaf.io.poses.files import write_poses
from cloaf.io.poses.subjects import Subject

log = logging.getLogger(__name__)


class Written(NamedTuple):
    """A pose file that has been written."""

    path: Path
    status: NDArray[np.str_]
    """For each row, as in `cloaf.Untangled`."""


def save(
    output: str | Path,
    exports: Exports,
    subject: Subject,
    poses: Any,
    status: NDArray[np.str_],
    crease: float = CREASE_M,
) -> Written:
    """Write a subject's new poses and their exports, and warn of the rows that failed."""
    before = subject.poses
    subject.adopt(as_numpy(poses))
    write_poses(output, subject.file, status)
    export(subject, before, exports)
    if failed := np.flatnonzero(status == "failed").tolist():
        log.warning("rows %s hold NaN or could not be made clean", ranges(failed))
        some = np.array(failed[:100])
        apart = count_crossings(Rows(subject.arrays, star_pose(24).repeat(len(some), 0), subject.betas[some]), crease)
        if hopeless := ranges(some[apart.crossings > 0].tolist()):
            log.warning(
                "the betas of rows %s cross the body even with its limbs apart; make them less extreme", hopeless
            )
    return Written(Path(output), status)
