"""Training from a config, with the report that ends a regressor's run: `cloaf train`."""

import json
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

from cloaf.errors import InputError
from cloaf.hps.exporting import export_checkpoint as export_checkpoint
from cloaf.stopping import sigterm_as_interrupt
from cloaf.training.devices import is_first_rank, locked_for
from cloaf.training.origin import read_origin
from cloaf.training.recipes.catalogue import train_recipe
from cloaf.training.recipes.regressor import RegressorRecipe
from cloaf.training.resuming import plan_resumption
from cloaf.training.settings import Recipe
from cloaf.workflows.comparing import closing_report
from cloaf.workflows.recipes import Config, Overrides, load_recipe

log = logging.getLogger(__name__)

OnReport = Callable[[dict[str, Any]], None]


def train(config: Config, overrides: Overrides = (), *, on_report: OnReport | None = None) -> Path:
    """Train, or go on training, and return the path of the weights.

    A regressor with `data.val` or `data.test` is then compared with the checkpoint that it began from, unless
    `eval.report` is false. That writes report.html and comparison.json beside the weights. If it fails, a warning
    says why, and the weights are returned all the same.

    Ctrl-C and SIGTERM save the step in hand, and are then raised as a KeyboardInterrupt. A finished run is left as it
    is, unless `trainer.steps` has been raised. With validation, the best weights are in best.safetensors.

    Args:
        config: a YAML file, the name of a shipped one, a mapping with such a file's content, or a settings object
            from `load_recipe`.
        overrides: a mapping, as in `{"trainer.steps": 500}`, or the words of the command line, as in
            `["--trainer.steps", "500"]`.
        on_report: called with the comparison's figures, which are laid out as `compare` returns them.
    """
    requested = load_recipe(config, overrides)
    with sigterm_as_interrupt(), locked_for(requested.output, requested.hardware):
        plan = plan_resumption(requested)
        recipe = plan.recipe
        weights = recipe.final_weights if plan.is_finished else train_recipe(recipe)
        if not is_first_rank(recipe.hardware) or (plan.is_finished and plan.has_unused_changes):
            return weights

        # A run does not store `eval.report`, so it is read from what was requested and not from what was resumed.
        figures = None
        if isinstance(requested, RegressorRecipe) and requested.eval.report:
            assert isinstance(recipe, RegressorRecipe)
            figures = stored_comparison(recipe.output) if plan.is_finished else None
            figures = figures or _try_closing_report(recipe, weights)
        _tell_of_best_weights(recipe, has_report=figures is not None)
    if figures is not None and on_report is not None:
        on_report(figures)
    return weights


def stored_comparison(folder: Path) -> dict[str, Any] | None:
    """Return the figures of the report in a finished run's folder, or None if it has no whole report."""
    page = folder / "report.html"
    try:
        figures = json.loads((folder / "comparison.json").read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return None
    return figures | {"page": str(page)} if page.exists() else None


def _tell_of_best_weights(recipe: Recipe, has_report: bool) -> None:
    """Say which step did best in validation, and that the result and its report are the last step's."""
    best = read_origin(recipe.best_weights)
    if best is None or best.best_by is None:
        return
    message = "the best weights by %s (%.4g) are those of step %d, in %s"
    log.info(message, best.best_by, best.validation[best.best_by], best.step, recipe.best_weights)
    if has_report:
        message = "the report is about the last weights, of step %d; `cloaf eval --checkpoint best` scores the best"
        log.info(message, recipe.trainer.steps)


def _try_closing_report(recipe: RegressorRecipe, weights: Path) -> dict[str, Any] | None:
    """Return the figures of a run's closing report, or None with a warning if it fails."""
    try:
        return closing_report(recipe, weights)
    except Exception as error:  # Whatever went wrong, hours of training must not look lost.
        cause = error if isinstance(error, InputError) else repr(error)
        log.warning("the weights are in %s, but the report failed; the same command tries it again: %s", weights, cause)
        return None
