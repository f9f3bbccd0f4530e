"""The whole pipeline on rendered images, with nothing to download: `cloaf demo`."""

import json
import logging
from pathlib import Path
from typing import Any

from cloaf.errors import InputError
from cloaf.evaluation.comparison import Comparison
from cloaf.io.atomic import check_writable
from cloaf.io.bodies import OPEN_SMPL
from cloaf.io.text import write_json
from cloaf.paths import CONFIGS
from cloaf.stopping import sigterm_as_interrupt
from cloaf.training.devices import is_first_rank, locked_for
from cloaf.training.recipes.catalogue import train_recipe
from cloaf.training.recipes.regressor import RegressorRecipe
from cloaf.training.resuming import Resumption, plan_resumption
from cloaf.training.settings import Recipe
from cloaf.workflows.comparing import compare_each, comparison_figures, save_comparisons
from cloaf.workflows.evaluating import open_test_sets
from cloaf.workflows.predicting import Predictor
from cloaf.workflows.recipes import Overrides, load_recipe
from cloaf.workflows.training import OnReport, stored_comparison

log = logging.getLogger(__name__)


def demo(
    output: str | Path = "runs/demo", overrides: Overrides = (), *, on_report: OnReport | None = None
) -> dict[str, dict[str, Any]]:
    """Render, fine-tune `base`, evaluate and repair. Return the reports `before`, `after` and `after_fix`.

    It writes the report page as `train` does. All processes but the first return no reports. A finished demo
    is left as it is, and gives the reports that it wrote.

    Args:
        overrides: changes to the shipped config `demo`, as in `train`.
        on_report: as in `train`.
    """
    output = Path(output)
    check_writable(output / "metrics.json")
    requested = load_recipe(CONFIGS / "demo.yaml", overrides)
    body_path = requested.body or OPEN_SMPL  # `base` was trained on the open body, so the demo ignores CLOAF_BODY.
    requested = requested.model_copy(update={"output": output, "body": body_path})
    # A run does not store `eval.report`, so it is read from what was requested and not from what was resumed.
    wants_page = isinstance(requested, RegressorRecipe) and requested.eval.report
    with sigterm_as_interrupt(), locked_for(output, requested.hardware):
        plan = plan_resumption(requested)
        if plan.is_finished and not is_first_rank(requested.hardware):
            return {}
        figures = stored_comparison(output)
        lacks_page = wants_page and figures is None and not plan.has_unused_changes
        if plan.is_finished and (output / "metrics.json").exists() and not lacks_page:
            reports = json.loads((output / "metrics.json").read_text(encoding="utf-8"))
        else:
            reports, figures = _run_demo(plan, wants_page)
    if figures is not None and on_report is not None:
        on_report(figures)
    return reports


def _run_demo(plan: Resumption, wants_page: bool) -> tuple[dict[str, dict[str, Any]], dict[str, Any] | None]:
    """Do whatever is left of the demo. Return its reports, and the figures of its comparison."""
    recipe = _check_comparable(plan.recipe)
    output = recipe.output
    log.info("1/3 rendering test videos")
    test_sets = open_test_sets(recipe, recipe.chosen_body())

    log.info("2/3 fine-tuning the base regressor through the flow and COAP")
    weights = recipe.final_weights if plan.is_finished else train_recipe(recipe)
    if not is_first_rank(recipe.hardware):
        return {}, None

    log.info("3/3 evaluating both regressors, and repairing what still collides")
    predictor = Predictor.on_first_device(recipe.hardware)
    comparisons = dict(compare_each(test_sets, recipe, recipe.model.checkpoint, weights, predictor, repair=True))
    figures = save_comparisons(output, comparisons) if wants_page else comparison_figures(comparisons)
    return _save_reports(output, comparisons["test"]), figures


def _check_comparable(recipe: Recipe) -> RegressorRecipe:
    """Return the recipe, unless overrides have taken away its starting checkpoint or its single test set."""
    if isinstance(recipe, RegressorRecipe):
        has_one_test_set = recipe.data.test is not None and not isinstance(recipe.data.test, dict)
        if recipe.model.checkpoint and has_one_test_set:
            return recipe
    raise InputError("the demo needs `model.checkpoint` and one set as `data.test`; use `cloaf train` for others")


def _save_reports(output: Path, comparison: Comparison) -> dict[str, dict[str, Any]]:
    """Write metrics.json and collisions.png, and return the content of the first."""
    assert comparison.before is not None
    after = dict(comparison.after.report)
    after_fix = after.pop("after_fix", after)  # With `eval.repair: none`, the two are the same.
    reports = {"before": comparison.before.report, "after": after, "after_fix": after_fix}

    test_set = comparison.test_set
    comparison.after.draw(output / "collisions.png", test_set.evaluator.body, test_set.dataset)
    write_json(output / "metrics.json", reports)  # This comes last, since it marks the demo as finished.
    return reports
