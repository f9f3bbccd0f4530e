"""A reader for each tool or data set whose layout is known.

A producer's *marks* are the keys or shapes that only its files have. Each reader takes a file's content and a
`Reading`. It returns None if the content lacks its marks, and raises ValueError if it has them but cannot be read.
BVH is told by its container, so its reader in `bvh` is not listed here.
"""

from typing import Any

from cloaf.poses.options import Reading
from cloaf.poses.producers import datasets, estimators, generators, humanml3d, own
from cloaf.poses.record import PoseFile

READERS = (
    own.read_cloaf,
    datasets.read_smplcodec,
    datasets.read_emdb,
    datasets.read_phc,
    estimators.read_prompthmr,
    estimators.read_multihmr,
    estimators.read_camerahmr,
    estimators.read_smplerx,
    generators.read_edge,
    datasets.read_aistpp,
    datasets.read_beat2,
    datasets.read_easymocap,
    datasets.read_humandata,
    estimators.read_cliff,
    estimators.read_frankmocap,
    datasets.read_interhuman,
    estimators.read_hybrik,
    estimators.read_glamr,
    estimators.read_tram,
    datasets.read_3dpw,
    generators.read_poseshield,
    generators.read_mdm,
    datasets.read_motionx,
    datasets.read_phuma,
    humanml3d.read_humanml3d,
    estimators.read_4dhumans,
    estimators.read_gvhmr,
    estimators.read_romp,
    estimators.read_vibe,
    datasets.read_amass,
)
"""They are tried in this order. Tools borrow each other's keys, so the more particular marks come first."""


def read_as_producer(content: Any, reading: Reading) -> PoseFile | None:
    """Return the poses as the first producer whose marks the content has lays them out, or None if it has nobody's."""
    for read in READERS:
        file = read(content, reading)
        if file is not None:
            return file
    return None
