"""Comparing two regressors on a config's held-out sets, for `eval --baseline` and at the end of training."""

import csv
import logging
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np

from cloaf.body.model import Body
from cloaf.datasets.sources import Rendered
from cloaf.errors import InputError
from cloaf.evaluation.comparison import Comparison
from cloaf.evaluation.page import Curves, write_page
from cloaf.evaluation.predictions import write_predictions
from cloaf.evaluation.scoring import Repairing
from cloaf.evaluation.testset import TestSet
from cloaf.io.atomic import check_writable
from cloaf.io.text import write_json
from cloaf.training.recipes.regressor import RegressorRecipe
from cloaf.workflows.evaluating import open_sets, save_outcomes
from cloaf.workflows.predicting import Predictor, chosen_weights, evaluation_recipe, is_first_process, network_of

log = logging.getLogger(__name__)
VERSION = 1
"""Of comparison.json."""
FEWEST_RENDERS, MOST_RENDERS = 16, 300
RENDERS_SEED = 1_000_003
"""Far from the seeds that configs train on, so that the rendered poses are new to the models."""


def compare(
    config: str | Path,
    overrides: Sequence[str] = (),
    *,
    baseline: str | Path | None = None,
    checkpoint: str | Path | None = None,
    validation: bool = False,
    body: Path | None = None,
    repair: Repairing | None = None,
    report: Path | None = None,
    smooth: float | Literal["auto"] = 0.0,
) -> dict[str, Any] | None:
    """Compare two regressors on a config's `data.test`. Returns None on all processes but the first.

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
    weights = chosen_weights(recipe, checkpoint)
    baseline = baseline or recipe.model.checkpoint
    model = recipe.chosen_body()
    sets = open_sets(recipe, model, validation)

    comparisons = compare_on(sets, recipe, baseline, weights, Predictor.launched(recipe.hardware), repair=True)
    if not comparisons:
        return None
    outcomes = {name: comparisons[name].after for name in sets if name != "val"}
    if outcomes:
        save_outcomes(folder, sets, outcomes)
    return save_comparisons(folder, comparisons)


def closing_report(recipe: RegressorRecipe, weights: Path) -> dict[str, Any] | None:
    """Compare a finished run with the checkpoint that it began from, and write the report into the run's folder.

    Returns None if no held-out set can be opened. One process does this alone, so that its failure cannot leave the
    others waiting.
    """
    body = recipe.chosen_body()
    sets = {}
    for name, source in recipe.data.held_out(validation=True).items():
        try:
            sets[name] = TestSet(source, body, recipe.body, recipe.eval)
        except InputError as error:
            log.warning("the report leaves out data.%s: %s", name, error)
    if not sets:
        return None

    log.info("the weights are in %s; now scoring them for the report, which `--eval.report false` leaves out", weights)
    baseline = recipe.model.checkpoint
    if baseline is not None and baseline.resolve().parent == recipe.output.resolve() and _is_of_a_run(baseline):
        log.warning("%s: this run has replaced the weights that it began from, so the report has no `before`", baseline)
        baseline = None
    comparisons = compare_on(sets, recipe, baseline, weights, Predictor.alone(recipe.hardware), repair=False)
    return save_comparisons(recipe.output, comparisons)


def compare_on(
    sets: dict[str, TestSet],
    recipe: RegressorRecipe,
    baseline: str | Path | None,
    weights: str | Path,
    predictor: Predictor,
    repair: bool,
) -> dict[str, Comparison]:
    """Run and score both models on each set. The result is empty on all processes but the first."""
    body = next(iter(sets.values())).evaluator.body
    network = network_of(recipe, weights, body)
    before = {}
    if baseline is not None:
        baseline_network = network_of(recipe, baseline, body)
        if not any(tests.has_3d_labels for tests in sets.values()):
            sets = sets | {"renders": _renders(recipe, body, sum(len(tests.people) for tests in sets.values()))}
        before = predictor.predict(baseline_network, sets)
    after = predictor.predict(network, sets)
    if not is_first_process():
        return {}

    comparisons = {}
    for name, tests in sets.items():
        if name in before and len(before[name].poses) != len(after[name].poses):
            raise InputError(f"{tests.people.name}: its images changed while they were scored; run this again")
        comparison = Comparison.of(tests, before.get(name), after[name], repair)
        comparison.after.report |= {"source": str(weights), **tests.label_figures()}
        if comparison.before is not None:
            comparison.before.report["source"] = str(baseline)
        comparisons[name] = comparison
    return comparisons


def _renders(recipe: RegressorRecipe, body: Body, people: int) -> TestSet:
    """Return rendered stills with exact 3D labels. They are about as many as the people, and so cost about as much."""
    count = min(max(people, FEWEST_RENDERS), MOST_RENDERS)
    source = Rendered(takes=count, take_frames=1, stills=True, seed=RENDERS_SEED)
    return TestSet(source, body, recipe.body, recipe.eval.model_copy(update={"protocol": "body", "repair": "none"}))


def figures_of(comparisons: dict[str, Comparison]) -> dict[str, Any]:
    """Return the content of comparison.json."""
    first = next(iter(comparisons.values()))
    return {
        "version": VERSION,
        "baseline": None if first.before is None else first.before.report["source"],
        "source": first.after.report["source"],
        "sets": {name: comparison.figures() for name, comparison in comparisons.items()},
    }


def save_comparisons(folder: Path, comparisons: dict[str, Comparison]) -> dict[str, Any]:
    """Write comparison.json, both models' predictions and report.html. Returns the figures, with the `page`."""
    figures = figures_of(comparisons)
    write_json(folder / "comparison.json", figures)
    for name, comparison in comparisons.items():
        for role, outcome in (("before", comparison.before), ("after", comparison.after)):
            if outcome is not None:
                write_predictions(folder / role / f"{name}.npz", comparison.tests, outcome.before, outcome.per_person)
    page = folder / "report.html"
    write_page(page, figures, comparisons, _training_curves(Path(figures["source"])))
    return figures | {"page": str(page)}


def _is_of_a_run(weights: Path) -> bool:
    """Whether a checkpoint has one of the names that training writes."""
    return weights.name in ("model.safetensors", "last.ckpt")


def _training_curves(weights: Path) -> Curves:
    """Return what the run that wrote some weights has logged, without the terms that were always zero."""
    table = weights.with_name("metrics.csv")
    if not (_is_of_a_run(weights) and table.is_file()):
        return {}
    points = defaultdict(list)
    with table.open(newline="", encoding="utf-8", errors="replace") as stream:
        for row in csv.reader(stream):
            try:
                step, name, value = row
                point = (float(step), float(value))
            except ValueError:  # This is the header, or a line that an interruption cut short.
                continue
            if np.isfinite(point).all():
                points[name].append(point)
    curves = {name: np.array(points[name]) for name in sorted(points)}
    return {name: curve for name, curve in curves.items() if name.startswith("val/") or curve[:, 1].any()}
