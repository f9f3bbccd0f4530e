"""A reader for each tool whose files are read. Each gives None unless the content has that tool's marks."""

from cloaf.poses.producers import datasets, estimators, generators, humanml3d, own

PRODUCERS = (
    own.read,
    datasets.read_smplcodec,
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
    datasets.read_threedpw,
    generators.read_poseshield,
    generators.read_mdm,
    datasets.read_motionx,
    humanml3d.read,
    estimators.read_phalp,
    estimators.read_gvhmr,
    estimators.read_romp,
    estimators.read_vibe,
    datasets.read_amass,
)
"""In the order in which they are tried: the more particular marks first."""
