"""Comparing two regressors on a config's held-out sets, for `cloaf eval --baseline` and at the end of training.

The baseline's figures are called `before`, and the other model's `after`, as they would be around a fine-tuning.
"""

import csv
import logging
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

import numpy as np

from cloaf.body.model import Body
from cloaf.datasets.kinds.rendered import RenderedSettings
from cloaf.errors import InputError
from cloaf.evaluation.comparison import Comparison
from cloaf.evaluation.page import Curves, write_page
from cloaf.evaluation.predictions import write_predictions
from cloaf.evaluation.settings import RepairMode
from cloaf.evaluation.testset import TestSet
from cloaf.io.atomic import check_writable
from cloaf.io.text import write_json
from cloaf.stopping import sigterm_as_interrupt
from cloaf.training.devices import locked_for
from cloaf.training.recipes.regressor import RegressorRecipe
from cloaf.workflows.earlier_results import keep_earlier_result
from cloaf.workflows.evaluating import evaluation_recipe, open_test_sets, save_outcomes, set_names
from cloaf.workflows.predicting import Predictor, is_first_process, load_regressor
from cloaf.workflows.recipes import Config, Overrides
from cloaf.workflows.weights import choose_weights, describe_overlap, describe_source

log = logging.getLogger(__name__)

VERSION = 1
"""The version of comparison.json's layout."""
FEWEST_RENDERS = 16
MOST_RENDERS = 300
RENDERS_SEED = 1_000_003
"""It is far from the seeds that configs train on, so that the rendered poses are new to the models."""
RUN_WEIGHTS = ("model.safetensors", "best.safetensors", "last.ckpt")
"""The names under which a training run writes its weights."""


def compare(
    config: Config,
    overrides: Overrides = (),
    *,
    baseline: str | Path | None = None,
    checkpoint: str | Path | None = None,
    validation: bool = False,
    body: Path | None = None,
    repair: RepairMode | None = None,
    report: Path | None = None,
    smooth: float | Literal["auto"] = 0.0,
) -> dict[str, Any] | None:
    """Return two regressors' figures on a config's `data.test`, or None on all processes but the first.

    Under `sets`, the result has each set's reports `before` and `after`, and their `differences` with paired
    bootstrap intervals. If no set has 3D labels, a set `renders` is added. The folder `report` gets what `evaluate`
    writes, and also comparison.json, report.html and both models' predictions.

    Args:
        baseline: the model before; by default the checkpoint that the config starts from, if it has one.
        checkpoint: the model after; by default the run's latest weights.
        validation: whether to compare them on `data.val` too.

    The other arguments are those of `evaluate`.
    """
    recipe = evaluation_recipe(config, overrides, body, repair, smooth, validation)
    folder = Path(report or recipe.output / "eval")
    check_writable(folder / "report.html")
    weights = choose_weights(recipe, checkpoint)
    baseline = choose_weights(recipe, baseline) if baseline else recipe.model.checkpoint

    with sigterm_as_interrupt(), locked_for(folder, recipe.hardware):
        test_sets = open_test_sets(recipe, recipe.chosen_body(), validation)
        predictor = Predictor.on_all_devices(recipe.hardware)
        comparisons = {}
        figures = None
        try:
            for key, comparison in compare_each(test_sets, recipe, baseline, weights, predictor, repair=True):
                comparisons[key] = comparison
        finally:  # The sets that are finished are kept, also if the command is told to stop.
            if comparisons and is_first_process():
                figures = _save_evaluation(folder, test_sets, comparisons)
        return figures


def _save_evaluation(folder: Path, test_sets: dict[str, TestSet], comparisons: dict[str, Comparison]) -> dict[str, Any]:
    """Write the comparisons and what `evaluate` would, once the folder's earlier result is safe. Return the figures."""
    test_outcomes = {key: comparisons[key].after for key in test_sets if key in comparisons and key != "val"}
    keep_earlier_result(folder, set_names(test_outcomes), compares=True)
    if test_outcomes:
        save_outcomes(folder, test_sets, test_outcomes)
    return save_comparisons(folder, comparisons)


def closing_report(recipe: RegressorRecipe, weights: Path) -> dict[str, Any] | None:
    """Compare a finished run with the checkpoint that it began from, and write the report into the run's folder.

    Returns the figures, or None if no held-out set can be opened. One process does this alone, so that its failure
    cannot leave the others waiting.
    """
    body = recipe.chosen_body()
    test_sets = {}
    for key, source in recipe.data.held_out(validation=True).items():
        try:
            test_sets[key] = TestSet(source, body, recipe.body, recipe.eval)
        except InputError as error:
            log.warning("the report leaves out data.%s: %s", key, error)
    if not test_sets:
        return None

    log.info("the weights are in %s; now scoring them for the report, which `--eval.report false` leaves out", weights)
    baseline = _surviving_baseline(recipe)
    predictor = Predictor.on_first_device(recipe.hardware)
    comparisons = dict(compare_each(test_sets, recipe, baseline, weights, predictor, repair=False))
    return save_comparisons(recipe.output, comparisons)


def _surviving_baseline(recipe: RegressorRecipe) -> Path | None:
    """Return the checkpoint that a run began from, or None if it had none or has written over it."""
    baseline = recipe.model.checkpoint
    if baseline is None:
        return None
    if baseline.name in RUN_WEIGHTS and baseline.resolve().parent == recipe.output.resolve():
        log.warning("%s: this run has replaced the weights that it began from, so the report has no `before`", baseline)
        return None
    return baseline


def compare_each(
    test_sets: dict[str, TestSet],
    recipe: RegressorRecipe,
    baseline: str | Path | None,
    weights: str | Path,
    predictor: Predictor,
    repair: bool,
) -> Iterator[tuple[str, Comparison]]:
    """Yield each set's key and both models' outcomes on it, as soon as the set is finished.

    With `repair`, the outcomes of `weights` are also scored once repaired.
    """
    body = next(iter(test_sets.values())).evaluator.body
    network = load_regressor(recipe, weights, body)
    source = describe_source(weights)
    if baseline is not None:
        baseline_network = load_regressor(recipe, baseline, body)
        baseline_source = describe_source(baseline)
        # 2D labels cannot show that fine-tuning has spoilt the depth, so renders are added to measure that.
        if not any(test_set.has_3d_labels for test_set in test_sets.values()):
            num_people = sum(len(test_set.dataset) for test_set in test_sets.values())
            test_sets = test_sets | {"renders": _rendered_test_set(recipe, body, num_people)}

    for key, test_set in test_sets.items():
        before = None if baseline is None else predictor.predict(baseline_network, test_set, baseline)
        after = predictor.predict(network, test_set, weights)
        # An unreadable image leaves its set. If only the second pass met it, the rows no longer pair up.
        if before is not None and len(before) != len(after):
            raise InputError(f"{test_set.dataset.name}: its images changed while they were scored; run this again")
        comparison = Comparison.of(test_set, before, after, repair, predictor.shares_work)
        if is_first_process():
            comparison.after.report |= source | describe_overlap(weights, test_set) | test_set.label_figures()
            if baseline is not None and comparison.before is not None:
                comparison.before.report |= baseline_source | describe_overlap(baseline, test_set)
        yield key, comparison


def _rendered_test_set(recipe: RegressorRecipe, body: Body, num_people: int) -> TestSet:
    """Return rendered stills with exact 3D labels. They are about as many as the people, and so cost about as much."""
    num_renders = min(max(num_people, FEWEST_RENDERS), MOST_RENDERS)
    source = RenderedSettings(takes=num_renders, take_frames=1, stills=True, seed=RENDERS_SEED)
    evaluation = recipe.eval.model_copy(update={"protocol": "body", "repair": "none"})
    return TestSet(source, body, recipe.body, evaluation)


def comparison_figures(comparisons: dict[str, Comparison]) -> dict[str, Any]:
    """Return the content of comparison.json."""
    first = next(iter(comparisons.values()))
    return {
        "version": VERSION,
        "baseline": None if first.before is None else first.before.report["source"],
        "source": first.after.report["source"],
        "sets": {key: comparison.figures() for key, comparison in comparisons.items()},
    }


def save_comparisons(folder: Path, comparisons: dict[str, Comparison]) -> dict[str, Any]:
    """Write comparison.json, both models' predictions and report.html. Return the figures, with the `page`'s path."""
    figures = comparison_figures(comparisons)
    write_json(folder / "comparison.json", figures)
    for key, comparison in comparisons.items():
        outcomes = {"before": comparison.before, "after": comparison.after}
        for role, outcome in outcomes.items():
            if outcome is not None:
                path = folder / role / f"{key}.npz"
                write_predictions(path, comparison.test_set, outcome.estimates, outcome.per_person)

    page = folder / "report.html"
    curves = _read_training_curves(Path(figures["source"]))
    write_page(page, figures, comparisons, curves)
    return figures | {"page": str(page)}


def _read_training_curves(weights: Path) -> Curves:
    """Return the points (K, 2), as step and value, of each term that the run which wrote some weights has logged."""
    log_path = weights.with_name("metrics.csv")
    if weights.name not in RUN_WEIGHTS or not log_path.is_file():
        return {}

    points = defaultdict(list)
    with log_path.open(newline="", encoding="utf-8", errors="replace") as stream:
        for row in csv.reader(stream):
            try:
                step, name, value = row
                point = (float(step), float(value))
            except ValueError:  # This is the header, or a line that an interruption cut short.
                continue
            if np.isfinite(point).all():
                points[name].append(point)

    curves = {}
    for name in sorted(points):
        curve = np.array(points[name])
        # A loss that was always zero was not in use, but a validation figure of zero is a result.
        if name.startswith("val/") or curve[:, 1].any():
            curves[name] = curve
    return curves
