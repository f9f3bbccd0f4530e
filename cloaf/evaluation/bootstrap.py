"""The differences between two models on the same people, each with a paired bootstrap interval."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import NDArray

from cloaf.evaluation.metrics import AVERAGED, THRESHOLDS
from cloaf.evaluation.scoring import PerPerson

CONFIDENCE_PERCENT = 95
RESAMPLES = 2000
FEWEST_RELIABLE_UNITS = 10
"""With fewer sequences or people to draw from, a percentile interval is clearly too narrow."""


def resampling_units(sequences: NDArray[np.str_]) -> tuple[Int[NDArray, " N"], str]:
    """Return the unit that each row is resampled with, and what the units are: `sequences`, `frames` or `people`.

    Frames of one sequence are alike, so they are drawn together. A still is a unit of its own. A set that is one
    sequence can only be resampled by frame.
    """
    is_still = sequences == ""
    names, units = np.unique(sequences, return_inverse=True)
    if is_still.all() or len(names) == len(sequences):
        return np.arange(len(sequences)), "people"
    if len(names) == 1:
        return np.arange(len(sequences)), "frames"
    units[is_still] = len(names) + np.arange(is_still.sum())
    return units, "sequences"


def paired_difference(
    differences: Float[NDArray, " N"], weights: Float[NDArray, " N"], units: Int[NDArray, " N"]
) -> dict[str, Any] | None:
    """Return the weighted mean of per-person differences as `change`, with its percentile `interval`.

    Rows that are NaN or have no weight are left out. The result is None if no row is left, and the interval is None
    if only one unit is. `units` counts those that were resampled. The draws are seeded.
    """
    known = ~np.isnan(differences) & (weights > 0)
    if not known.any():
        return None
    _, unit_of_row = np.unique(units[known], return_inverse=True)
    unit_sums = np.bincount(unit_of_row, differences[known] * weights[known])
    unit_weights = np.bincount(unit_of_row, weights[known])
    count = len(unit_sums)

    interval = None
    if count > 1:
        rng = np.random.default_rng(0)
        draws = (rng.integers(count, size=count) for _ in range(RESAMPLES))
        means = [unit_sums[drawn].sum() / unit_weights[drawn].sum() for drawn in draws]
        tail = (100 - CONFIDENCE_PERCENT) / 2
        interval = np.percentile(means, [tail, 100 - tail]).tolist()
    return {"change": float(unit_sums.sum() / unit_weights.sum()), "interval": interval, "units": count}


def _figures(per_person: PerPerson) -> dict[str, tuple[NDArray, NDArray]]:
    """Return, for each figure of a report, the people's values and the weights under which it is their mean."""
    equal = np.ones(len(per_person["inside"]))
    figures = {name: (per_person[name], equal) for name in AVERAGED if name in per_person}
    if "pck_hits" in per_person:
        labelled = per_person["pck_labelled"].astype(float)
        figures["pck"] = (100 * per_person["pck_hits"] / labelled.clip(min=1), labelled)
    for threshold in THRESHOLDS:
        figures[f"collision_rate_{threshold}"] = (100.0 * (per_person["inside"] > threshold), equal)
    return figures


def differences_of(before: PerPerson, after: PerPerson, sequences: NDArray[np.str_]) -> dict[str, Any]:
    """Return `differences`, after minus before for each figure that both have, and what was `resampled` for them."""
    units, resampled = resampling_units(sequences)
    figures_before = _figures(before)
    differences = {}
    for name, (values, weights) in _figures(after).items():
        if name in figures_before:
            differences[name] = paired_difference(values - figures_before[name][0], weights, units)
    return {"differences": {name: found for name, found in differences.items() if found}, "resampled": resampled}
