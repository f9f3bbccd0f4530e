"""Scoring a regressor, or someone's predictions, on a config's test sets: `cloaf eval --config FILE`.

A test set goes by its key under `data`: `test` if the config has one, `test.NAME` if it names several, and `val`.
"""

import logging
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import torch

from cloaf.body.model import Body
from cloaf.datasets.catalogue import is_present
from cloaf.errors import InputError
from cloaf.evaluation.loading import bodies_by_gender
from cloaf.evaluation.poses import Estimates
from cloaf.evaluation.predictions import write_predictions
from cloaf.evaluation.protocols import PROTOCOLS
from cloaf.evaluation.provenance import describe_poses
from cloaf.evaluation.reports import Report
from cloaf.evaluation.scoring import Outcome
from cloaf.evaluation.settings import RepairMode
from cloaf.evaluation.testset import TestSet
from cloaf.io.atomic import check_writable
from cloaf.io.bodies import FAMILIES, load_body
from cloaf.io.text import write_json
from cloaf.poses.options import Reading
from cloaf.poses.subjects import Subject, load_subject
from cloaf.stopping import sigterm_as_interrupt
from cloaf.training.devices import locked_for
from cloaf.training.recipes.regressor import RegressorRecipe
from cloaf.workflows.earlier_results import PREDICTION_FILES, keep_earlier_result
from cloaf.workflows.predicting import Predictor, is_first_process, load_regressor
from cloaf.workflows.recipes import Config, Overrides, config_name, load_recipe
from cloaf.workflows.weights import choose_weights, describe_overlap, describe_source

log = logging.getLogger(__name__)

Scoring = Iterator[tuple[str, Outcome]]
"""Each test set's key and outcome, as soon as that set is finished."""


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
        checkpoint: the regressor; by default the run's latest weights, or else its starting ones. `best` and `last`
            name the run's own.
        pred: a file of predictions, to score in place of a regressor.
        body, repair, smooth: in place of the config's `body`, `eval.repair` and `eval.smooth`.
        report: the folder for metrics.json, collisions.png and the predictions; by default `eval` in the run's.
            An earlier result there moves to `earlier/1`, and so on.
    """
    recipe = evaluation_recipe(config, overrides, body, repair, smooth)
    folder = Path(report or recipe.output / "eval")
    check_writable(folder / "metrics.json")
    with sigterm_as_interrupt(), locked_for(folder, recipe.hardware):
        if pred:
            test_sets, scoring = _score_file(recipe, Path(pred), config_name(config))
        else:
            test_sets, scoring = _score_regressor(recipe, checkpoint)

        outcomes = {}
        figures = None
        try:
            for key, outcome in scoring:
                outcomes[key] = outcome
        finally:  # The sets that are finished are kept, also if the command is told to stop.
            if outcomes and is_first_process():
                keep_earlier_result(folder, set_names(outcomes), inputs=[Path(pred)] if pred else [])
                figures = save_outcomes(folder, test_sets, outcomes)
        return figures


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


def _score_regressor(recipe: RegressorRecipe, checkpoint: str | Path | None) -> tuple[dict[str, TestSet], Scoring]:
    """Return the test sets and the scoring of a regressor on them. A process is started for each device."""
    body = recipe.chosen_body()
    weights = choose_weights(recipe, checkpoint)
    network = load_regressor(recipe, weights, body)  # A bad checkpoint fails before the sets are indexed.
    source = describe_source(weights)
    test_sets = open_test_sets(recipe, body)
    predictor = Predictor.on_all_devices(recipe.hardware)

    def scoring() -> Scoring:
        """Predict and score one set after another."""
        for key, test_set in test_sets.items():
            overlap = describe_overlap(weights, test_set) if is_first_process() else {}
            estimates = predictor.predict(network, test_set, weights)
            yield key, _score(test_set, estimates, source | overlap, predictor.shares_work)

    return test_sets, scoring()


def _score_file(recipe: RegressorRecipe, pred: Path, config: str) -> tuple[dict[str, TestSet], Scoring]:
    """Return the one test set and the scoring of a file of predictions on it."""
    # A regressor predicts on the neutral body, so most protocols ignore the gender that a file states.
    gender = None if PROTOCOLS[recipe.eval.protocol].gendered_predictions else "neutral"
    subject = _load_predictions(pred, Reading(body=recipe.body, gender=gender), recipe.family)
    body = load_body(recipe.body, family=FAMILIES[subject.record.bodies[0].num_joints])

    test_sets = open_test_sets(recipe, body)
    if len(test_sets) > 1:
        raise InputError(
            f"{config}: names {len(test_sets)} test sets, and {pred} is scored on one; "
            f"drop the others, as in `--data.{list(test_sets)[-1]} null`"
        )
    key, test_set = next(iter(test_sets.items()))
    test_set.evaluator = replace(test_set.evaluator, stated_bodies=bodies_by_gender(subject))
    estimates = Estimates(
        poses=torch.tensor(subject.poses),
        betas=torch.tensor(subject.betas),
        genders=None if gender else subject.file.genders_by_row(),
    )
    outcome = _score(test_set, test_set.match(subject.file, estimates, pred), describe_poses(pred), shared=False)
    return test_sets, iter([(key, outcome)])


def _load_predictions(pred: Path, reading: Reading, family: str | None) -> Subject:
    """Return a file of predictions, in the camera's axes if it has them."""
    try:
        return load_subject(pred, reading, family=family, in_camera=True)
    except InputError:
        # A motion's reader refuses rows in which people take turns. Rows that say whom they show may do that.
        with suppress(InputError):
            subject = load_subject(pred, replace(reading, first_axis="frames"), family=family, in_camera=True)
            if subject.file.image_names() is not None or "annotation_ids" in subject.file.extras:
                return subject
        raise


def _score(test_set: TestSet, estimates: Estimates, source: Report, shared: bool) -> Outcome:
    """Return the outcome on one set. Its report has the labels' own figures, and the entries about the `source`."""
    log.info("scoring %s on %s", source["source"], test_set.dataset.name)
    outcome = test_set.score(estimates, shared=shared)
    outcome.report |= source
    if is_first_process():
        outcome.report |= test_set.label_figures()
    return outcome


def set_names(outcomes: dict[str, Outcome]) -> list[str]:
    """Return the names of the test sets that get a folder of their own."""
    return [key.removeprefix("test.") for key in outcomes if key != "test"]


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
        unfinished = [key.removeprefix("test.") for key in test_sets if key not in (*outcomes, "val")]
        if unfinished:
            report["unfinished"] = unfinished
        write_json(folder / "metrics.json", report)
    log.info("metrics.json, collisions.png and per_person.npz are in %s", folder)
    return report


def _save_outcome(folder: Path, test_set: TestSet, outcome: Outcome) -> None:
    """Write one set's figures, its worst collisions, and each person's pose before and after the repair."""
    write_json(folder / "metrics.json", outcome.report)
    outcome.draw(folder / "collisions.png", test_set.evaluator.body, test_set.dataset)

    estimates_path, repaired_path = (folder / name for name in PREDICTION_FILES)
    scored_path = Path(outcome.report["source"]).resolve()
    if scored_path in (estimates_path.resolve(), repaired_path.resolve()):
        return  # The predictions that were scored are these very files, and an input is never overwritten.
    write_predictions(estimates_path, test_set, outcome.estimates, outcome.per_person)
    if outcome.per_person_after_fix is not None:
        write_predictions(repaired_path, test_set, outcome.repaired, outcome.per_person_after_fix)
