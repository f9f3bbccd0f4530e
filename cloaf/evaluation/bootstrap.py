"""The differences between two models on the same people, each with a paired bootstrap interval.

Paired means that each person's own difference is resampled, so that how hard the person is cancels out. A unit is
what one draw picks: a whole sequence, or one row.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import NDArray

from cloaf.evaluation.metrics import COLLISION_THRESHOLDS
from cloaf.evaluation.reports import AVERAGED_FIGURES, PerPerson

CONFIDENCE_PERCENT = 95
RESAMPLES = 2000
FEWEST_RELIABLE_UNITS = 10
"""With fewer sequences or people to draw from, a percentile interval is clearly too narrow."""


class _WeightedValues(NamedTuple):
    """The people's values (N,), and the weights (N,) under which their mean is a figure of the report."""

    values: NDArray
    weights: NDArray


def paired_differences(before: PerPerson, after: PerPerson, sequences: NDArray[np.str_]) -> dict[str, Any]:
    """Return `differences`, after minus before for each figure that both have, and what was `resampled` for them."""
    units, resampled = resampling_units(sequences)
    figures_before = _as_weighted_values(before)
    differences = {}
    for name, figure in _as_weighted_values(after).items():
        if name not in figures_before:
            continue
        difference = bootstrap_mean(figure.values - figures_before[name].values, figure.weights, units)
        if difference is not None:
            differences[name] = difference
    return {"differences": differences, "resampled": resampled}


def resampling_units(sequences: NDArray[np.str_]) -> tuple[Int[NDArray, " N"], str]:
    """Return the unit that each row is resampled with, and what the units are: `sequences`, `frames` or `people`.

    Frames of one sequence are alike, so they are drawn together. A photo is a unit of its own. A set that is one
    sequence can only be resampled by frame.
    """
    is_photo = sequences == ""
    names, units = np.unique(sequences, return_inverse=True)
    if is_photo.all() or len(names) == len(sequences):
        return np.arange(len(sequences)), "people"
    if len(names) == 1:
        return np.arange(len(sequences)), "frames"
    units[is_photo] = len(names) + np.arange(is_photo.sum())
    return units, "sequences"


def bootstrap_mean(
    differences: Float[NDArray, " N"], weights: Float[NDArray, " N"], units: Int[NDArray, " N"]
) -> dict[str, Any] | None:
    """Return the weighted mean of per-person differences as `change`, with its percentile `interval`.

    Rows that are NaN or have no weight are left out. The result is None if no row is left, and the interval is None
    if only one unit is. The result's `units` counts those that were resampled.
    """
    is_known = ~np.isnan(differences) & (weights > 0)
    if not is_known.any():
        return None
    # The mean over any draw of units needs only these two sums of each unit.
    _, unit_of_row = np.unique(units[is_known], return_inverse=True)
    unit_sums = np.bincount(unit_of_row, differences[is_known] * weights[is_known])
    unit_weights = np.bincount(unit_of_row, weights[is_known])

    num_units = len(unit_sums)
    return {
        "change": float(unit_sums.sum() / unit_weights.sum()),
        "interval": _percentile_interval(unit_sums, unit_weights) if num_units > 1 else None,
        "units": num_units,
    }


def _percentile_interval(unit_sums: NDArray, unit_weights: NDArray) -> list[float]:
    """Return the two ends of the interval of a weighted mean, from units that are drawn with replacement."""
    rng = np.random.default_rng(0)  # Seeded, so that one comparison always gives one interval.
    num_units = len(unit_sums)
    means = []
    for _ in range(RESAMPLES):
        drawn = rng.integers(num_units, size=num_units)
        means.append(unit_sums[drawn].sum() / unit_weights[drawn].sum())
    tail_percent = (100 - CONFIDENCE_PERCENT) / 2
    return np.percentile(means, [tail_percent, 100 - tail_percent]).tolist()


def _as_weighted_values(per_person: PerPerson) -> dict[str, _WeightedValues]:
    """Return each figure of a report as a weighted mean over the people."""
    equal_weights = np.ones(len(per_person["inside"]))
    figures = {}
    for name in AVERAGED_FIGURES:
        if name in per_person:
            figures[name] = _WeightedValues(per_person[name], equal_weights)
    if "pck_hits" in per_person:
        # PCK is a mean over keypoints, so a person weighs as many as they have labelled.
        labelled = per_person["pck_labelled"].astype(float)
        figures["pck"] = _WeightedValues(100 * per_person["pck_hits"] / labelled.clip(min=1), labelled)
    for threshold in COLLISION_THRESHOLDS:
        is_over = per_person["inside"] > threshold
        figures[f"collision_rate_{threshold}"] = _WeightedValues(100.0 * is_over, equal_weights)
    return figures
