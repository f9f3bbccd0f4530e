"""One module for each tool whose files are read. Each `read` gives None unless the content has that tool's marks."""

from cloaf.poses.producers import (
    aistpp,
    amass,
    beat2,
    cliff,
    easymocap,
    edge,
    frankmocap,
    glamr,
    gvhmr,
    humandata,
    humanml3d,
    hybrik,
    interhuman,
    mdm,
    motionx,
    own,
    phalp,
    poseshield,
    romp,
    smplcodec,
    threedpw,
    tram,
    vibe,
)

PRODUCERS = (
    own, smplcodec, edge, aistpp, beat2, easymocap, humandata, cliff, frankmocap, interhuman, hybrik, glamr,
    tram, threedpw, poseshield, mdm, motionx, humanml3d, phalp, gvhmr, romp, vibe, amass,
)  # fmt: skip
"""In the order in which they are tried: the more particular marks first."""
