"""From each person's figures to the report that metrics.json holds."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cloaf.evaluation.metrics import collision_rates, mean_of_known
from cloaf.evaluation.protocols import Protocol

Report = dict[str, Any]
"""Plain data, with the keys that docs/metrics.md lists."""
PerPerson = dict[str, NDArray]
"""Arrays (N,) by name, in the order of the estimates.

`inside` counts vertices, and `colliding` is a mask. With 3D labels there are the errors of `pose_errors`, and with 2D
labels there are `pck_hits` of `pck_labelled` keypoints. `collision_depth` is in millimetres, if it was measured.
"""
AVERAGED_FIGURES = ("mpjpe", "pa_mpjpe", "pve", "accel_error", "collision_depth")
"""A report gives the mean of each of these, over the people for whom it is known."""


def summarise(per_person: PerPerson, sequences: NDArray[np.str_], protocol: Protocol) -> Report:
    """Return the figures over all rows, and under `sequences` those of each video."""
    report = _figures_over(per_person, slice(None))
    report["protocol"] = protocol.name
    if "accel_error" in per_person:
        report["accel_unit"] = protocol.accel_unit
        report["accel_frames"] = count_known(per_person["accel_error"])
    if "collision_depth" in per_person:
        report["unknown_depths"] = int(np.isnan(per_person["collision_depth"]).sum())
    videos = [str(name) for name in np.unique(sequences) if name]
    report["sequences"] = {video: _figures_over(per_person, sequences == video) for video in videos}
    return report


def count_known(values: NDArray) -> int:
    """Return how many values are not NaN."""
    return int((~np.isnan(values)).sum())


def _figures_over(per_person: PerPerson, rows: NDArray | slice) -> Report:
    """Return the means and the collision rates of some rows."""
    figures: Report = {}
    for name in AVERAGED_FIGURES:
        if name in per_person:
            mean = float(mean_of_known(per_person[name][rows]))
            figures[name] = None if np.isnan(mean) else mean  # JSON has no NaN.
    inside = per_person["inside"][rows]
    figures["collision_rate"] = collision_rates(inside)
    figures["colliding"] = int(per_person["colliding"][rows].sum())
    figures["frames"] = len(inside)
    return figures
