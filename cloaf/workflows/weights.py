"""Which weights an evaluation is about, and what its report says of them."""

import logging
from pathlib import Path

from cloaf.errors import InputError
from cloaf.evaluation.reports import Report
from cloaf.evaluation.testset import TestSet
from cloaf.training import origin
from cloaf.training.folder import best_weights, latest_weights
from cloaf.training.recipes.regressor import RegressorRecipe

log = logging.getLogger(__name__)


def choose_weights(recipe: RegressorRecipe, checkpoint: str | Path | None) -> str | Path:
    """Return the checkpoint if there is one, or else the run's latest weights, or else its starting ones.

    The checkpoints `best` and `last` are the run's own, unless there is a file of that name.
    """
    if checkpoint is None:
        weights = latest_weights(recipe) or recipe.model.checkpoint
    elif str(checkpoint) not in ("best", "last") or Path(checkpoint).is_file():
        return checkpoint
    else:
        weights = best_weights(recipe) if str(checkpoint) == "best" else latest_weights(recipe)
    if weights is None:
        raise InputError(f"{recipe.output}: holds no weights; train this config first, or pass `--checkpoint FILE`")
    return weights


def describe_source(weights: str | Path) -> Report:
    """Return a report's entries `source` and `weights`. The second has their hash, and what their file records."""
    return {"source": str(weights), "weights": origin.describe_weights(weights)}


def describe_overlap(weights: str | Path, test_set: TestSet) -> Report:
    """Return a report's entry `trained_on` with a warning, if the weights were trained on some of a set's images."""
    shared, total = origin.count_trained_on(weights, test_set.source, test_set.dataset)
    if not shared:
        return {}
    log.warning(
        "%s: was trained on %d of the %d %s of %s, so its figures there will flatter it; test on a separate split",
        weights,
        shared,
        total,
        "motions" if test_set.is_rendered else "images",
        test_set.dataset.name,
    )
    return {"trained_on": shared}
