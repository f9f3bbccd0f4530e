"""Scoring a regressor, or someone's predictions, on a config's test sets: `cloaf eval --config FILE`.

A test set goes by its key under `data`: `test` if the config has one, `test.NAME` if it names several, and `val`.
"""

import logging
from pathlib import Path
from typing import Any, Literal

import numpy as np

from cloaf.body.model import Body
from cloaf.datasets.catalogue import is_present
from cloaf.errors import InputError, ranges
from cloaf.evaluation.poses import Estimates
from cloaf.evaluation.predictions import write_predictions
from cloaf.evaluation.scoring import Outcome
from cloaf.evaluation.settings import RepairMode
from cloaf.evaluation.testset import TestSet
from cloaf.io.atomic import check_writable
from cloaf.io.text import write_json
from cloaf.poses.options import Reading
from cloaf.poses.subjects import load_subject
from cloaf.training.recipes.regressor import RegressorRecipe
from cloaf.workflows.predicting import Predictor, choose_weights, is_first_process, load_regressor
from cloaf.workflows.recipes import Config, Overrides, config_name, load_recipe

log = logging.getLogger(__name__)


def evaluate(
    config: Config,
    overrides: Overrides = (),
    *,
    checkpoint: str | Path | None = None,
    pred: Path | None = None,
    body: Path | None = None,
    repair: RepairMode | None = None,
    report: Path | None = None,
    smooth: float | Literal["auto"] = 0.0,
) -> dict[str, Any] | None:
    """Return the errors and collision rates on a config's `data.test`, or None on all processes but the first.

    If `data.test` names its sets, the result holds each one's figures under `sets`.

    Args:
        config, overrides: as in `train`.
        checkpoint: the regressor; by default the run's latest weights, or else its starting ones.
        pred: a file of predictions, to score in place of a regressor.
        body, repair, smooth: in place of the config's `body`, `eval.repair` and `eval.smooth`.
        report: the folder for metrics.json, collisions.png and the predictions; by default `eval` in the run's.
    """
    recipe = evaluation_recipe(config, overrides, body, repair, smooth)
    folder = Path(report or recipe.output / "eval")
    check_writable(folder / "metrics.json")
    body_model = recipe.chosen_body()

    source: str | Path
    if pred:
        source = pred
        test_sets = open_test_sets(recipe, body_model)
        if len(test_sets) > 1:
            raise InputError(
                f"{config_name(config)}: names {len(test_sets)} test sets, and {pred} is scored on one; "
                f"drop the others, as in `--data.{list(test_sets)[-1]} null`"
            )
        estimates = {key: _read_estimates(pred, test_set, recipe.body) for key, test_set in test_sets.items()}
    else:
        source = choose_weights(recipe, checkpoint)
        network = load_regressor(recipe, source, body_model)  # A bad checkpoint fails before the sets are indexed.
        test_sets = open_test_sets(recipe, body_model)
        estimates = Predictor.on_all_devices(recipe.hardware).predict(network, test_sets)
        if not is_first_process():
            return None

    outcomes = {}
    for key, test_set in test_sets.items():
        log.info("scoring %s on %s", source, test_set.dataset.name)
        outcome = test_set.score(estimates[key])
        outcome.report["source"] = str(source)
        outcome.report |= test_set.label_figures()
        outcomes[key] = outcome
    return save_outcomes(folder, test_sets, outcomes)


def evaluation_recipe(
    config: Config,
    overrides: Overrides,
    body: Path | None,
    repair: RepairMode | None,
    smooth: float | Literal["auto"],
    validation: bool = False,
) -> RegressorRecipe:
    """Return a regressor's recipe with the arguments of `evaluate` in it. It must name a set to evaluate on."""
    recipe = load_recipe(config, overrides)
    if not isinstance(recipe, RegressorRecipe) or not recipe.data.held_out(validation):
        raise InputError(f"{config_name(config)}: names no `data.test` to evaluate a regressor on; add one")
    changes = {"repair": repair or recipe.eval.repair, "smooth": smooth or recipe.eval.smooth}
    evaluation = recipe.eval.model_copy(update=changes)
    return recipe.model_copy(update={"body": body or recipe.body, "eval": evaluation})


def open_test_sets(recipe: RegressorRecipe, body: Body, validation: bool = False) -> dict[str, TestSet]:
    """Return a recipe's held-out sets by their keys, without the optional ones that are absent."""
    sources = {key: source for key, source in recipe.data.held_out(validation).items() if is_present(source)}
    if not sources:
        raise InputError("none of the files that `data.test` names exists; correct their paths")
    return {key: TestSet(source, body, recipe.body, recipe.eval) for key, source in sources.items()}


def _read_estimates(pred: Path, test_set: TestSet, body: Path | None) -> Estimates:
    """Return the rows of a file of predictions, in a test set's order."""
    # A regressor predicts on the neutral body, whatever gender the file states.
    subject = load_subject(pred, Reading(body=body, gender="neutral"))
    unusable_rows = np.flatnonzero(~subject.rows().usable).tolist()
    if unusable_rows:
        raise InputError(f"{pred}: rows {ranges(unusable_rows)} hold NaN; predict every frame")
    _, poses, betas = subject.in_torch()
    return test_set.match(subject.file, Estimates(poses=poses, betas=betas), pred)


def save_outcomes(folder: Path, test_sets: dict[str, TestSet], outcomes: dict[str, Outcome]) -> dict[str, Any]:
    """Write each test set's files, and return the content of metrics.json. Named sets get a folder each."""
    if "test" in outcomes:
        _save_outcome(folder, test_sets["test"], outcomes["test"])
        report = outcomes["test"].report
    else:
        report = {"sets": {}}
        for key, outcome in outcomes.items():
            name = key.removeprefix("test.")
            _save_outcome(folder / name, test_sets[key], outcome)
            report["sets"][name] = outcome.report
        write_json(folder / "metrics.json", report)
    log.info("metrics.json, collisions.png and per_person.npz are in %s", folder)
    return report


def _save_outcome(folder: Path, test_set: TestSet, outcome: Outcome) -> None:
    """Write one set's figures, its worst collisions, and each person's pose before and after the repair."""
    write_json(folder / "metrics.json", outcome.report)
    outcome.draw(folder / "collisions.png", test_set.evaluator.body, test_set.dataset)

    estimates_path = folder / "per_person.npz"
    repaired_path = folder / "per_person_repaired.npz"
    scored_path = Path(outcome.report["source"]).resolve()
    if scored_path in (estimates_path.resolve(), repaired_path.resolve()):
        return  # The predictions that were scored are these very files, and an input is never overwritten.
    write_predictions(estimates_path, test_set, outcome.estimates, outcome.per_person)
    if outcome.per_person_after_fix is None:
        repaired_path.unlink(missing_ok=True)  # An earlier evaluation's would pass for this one's.
    else:
        write_predictions(repaired_path, test_set, outcome.repaired, outcome.per_person_after_fix)
