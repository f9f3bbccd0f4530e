"""Training from a config, with the report that ends a regressor's run: `cloaf train`."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

from cloaf.errors import InputError
from cloaf.hps.exporting import export_checkpoint as export_checkpoint
from cloaf.training.recipes.catalogue import train_recipe
from cloaf.training.recipes.regressor import RegressorRecipe
from cloaf.training.resuming import recipe_to_resume
from cloaf.workflows.comparing import closing_report
from cloaf.workflows.predicting import is_first_process
from cloaf.workflows.recipes import Config, Overrides, load_recipe

log = logging.getLogger(__name__)

OnReport = Callable[[dict[str, Any]], None]


def train(config: Config, overrides: Overrides = (), *, on_report: OnReport | None = None) -> Path:
    """Train, or go on training, and return the path of the weights.

    A regressor with `data.val` or `data.test` is then compared with the checkpoint that it began from, unless
    `eval.report` is false. That writes report.html and comparison.json beside the weights. If it fails, a warning
    says why, and the weights are returned all the same.

    Args:
        config: a YAML file, the name of a shipped one, a mapping with such a file's content, or a settings object
            from `load_recipe`.
        overrides: a mapping, as in `{"trainer.steps": 500}`, or the words of the command line, as in
            `["--trainer.steps", "500"]`.
        on_report: called with the comparison's figures, which are laid out as `compare` returns them.
    """
    requested = load_recipe(config, overrides)
    recipe = recipe_to_resume(requested)
    weights = train_recipe(recipe)

    # A run does not store `eval.report`, so it is read from what was requested and not from what was resumed.
    wants_report = isinstance(requested, RegressorRecipe) and requested.eval.report
    if wants_report and is_first_process():
        assert isinstance(recipe, RegressorRecipe)
        figures = _try_closing_report(recipe, weights)
        if figures is not None and on_report is not None:
            on_report(figures)
    return weights


def _try_closing_report(recipe: RegressorRecipe, weights: Path) -> dict[str, Any] | None:
    """Return the figures of a run's closing report, or None with a warning if it fails."""
    try:
        return closing_report(recipe, weights)
    except Exception as error:  # Whatever went wrong, hours of training must not look lost.
        cause = error if isinstance(error, InputError) else repr(error)
        log.warning("the weights are in %s, but the report failed; the same command tries it again: %s", weights, cause)
        return None
