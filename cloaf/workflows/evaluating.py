"""Scoring a regressor or someone's predictions on a dataset, or one pose file against another."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from scipy.stats import rankdata

from cloaf.body.model import Body
from cloaf.datasets.sources import is_present
from cloaf.errors import InputError, ranges
from cloaf.evaluation.metrics import Truth
from cloaf.evaluation.predictions import write_predictions
from cloaf.evaluation.protocols import PROTOCOLS, Evaluator
from cloaf.evaluation.scoring import Estimates, Evaluation, Outcome, Repairing, label_figures, score
from cloaf.evaluation.testset import TestSet
from cloaf.io.atomic import check_writable
from cloaf.io.text import write_json
from cloaf.poses.options import Reading
from cloaf.poses.record import places_among
from cloaf.poses.subjects import load_subject

if TYPE_CHECKING:
    from cloaf.training.recipes.regressor import RegressorRecipe

log = logging.getLogger(__name__)


def evaluate_files(
    pred: str | Path,
    truth: str | Path,
    *,
    body: Path | None = None,
    repair: Repairing = "sequence",
    report: Path | None = None,
    smooth: float | Literal["auto"] = 0.0,
) -> dict[str, Any]:
    """The figures of predicted poses against true ones, on the body's joints. They are also written to `report`."""
    true = load_subject(truth, Reading(body=body))
    predicted = load_subject(pred, Reading(body=body), quiet=true.ignores_betas)
    count, files = len(true.poses), (true.file, predicted.file)
    if len(predicted.poses) != count:
        raise InputError(f"{pred} has {len(predicted.poses)} rows and {truth} has {count}; give one for each")
    if predicted.arrays.mesh_id != true.arrays.mesh_id:
        raise InputError(f"{pred} and {truth} are for different models; name one model file with --body")
    for name in ("tracks", "frames"):
        one, other = (getattr(file, name) for file in files)
        if one is not None and other is not None and (rankdata(one) != rankdata(other)).any():
            raise InputError(f"{pred} and {truth} list their {name} in different orders; sort them alike")
    tracks = next((file.tracks for file in files if file.tracks is not None), np.zeros(count, int))
    tracks = np.arange(count) if repair == "independent" else tracks
    frames = next((file.frames for file in files if file.frames is not None), places_among(tracks))
    usable = true.rows().usable & predicted.rows().usable
    if not usable.any():
        raise InputError(f"{pred} and {truth} have no row where both hold a pose; check them for NaN")
    if not usable.all():
        log.warning("rows %s hold NaN, and are left out", ranges(np.flatnonzero(~usable).tolist()))
    rows = np.lexsort((frames, tracks))
    rows = rows[usable[rows]]
    (model, poses, betas), (true_model, true_poses, true_betas) = predicted.in_torch(), true.in_torch()
    unnamed = np.full(len(rows), "")
    labels = Truth(true_poses[rows], true_betas[rows], unnamed, tracks[rows], frames[rows], unnamed)
    evaluator = Evaluator(PROTOCOLS["body"], model, {"": true_model})
    outcome = score(evaluator, Estimates(poses[rows], betas[rows]), labels, Evaluation(repair=repair, smooth=smooth))
    outcome.report["skipped"] = {} if usable.all() else {"holds NaN": int((~usable).sum())}
    outcome.report |= label_figures(evaluator, labels, usable[rows])
    if report is not None:
        write_json(Path(report, "metrics.json"), outcome.report)
        outcome.draw(Path(report, "collisions.png"), model)
        log.info("wrote metrics.json and collisions.png to %s", report)
    return outcome.report


def evaluate(
    config: str | Path,
    overrides: Sequence[str] = (),
    *,
    checkpoint: str | Path | None = None,
    pred: Path | None = None,
    body: Path | None = None,
    repair: Repairing | None = None,
    report: Path | None = None,
    smooth: float | Literal["auto"] = 0.0,
) -> dict[str, Any] | None:
    """Return the figures on a config's `data.test`, or None on all processes but the first.

    If `data.test` names its sets, the result holds each one's figures under `sets`.

    Args:
        checkpoint: the regressor; by default the run's latest weights, or else its starting ones.
        pred: a file of predictions, to score in place of a regressor.
        repair, smooth: in place of the config's `eval.repair` and `eval.smooth`.
        report: the folder for metrics.json, collisions.png and the predictions; by default `eval` in the run's.
    """
    # These import Lightning, which `evaluate_files` should not wait for.
    from cloaf.workflows.predicting import Predictor, chosen_weights, evaluation_recipe, is_first_process, network_of

    recipe = evaluation_recipe(config, overrides, body, repair, smooth)
    folder = Path(report or recipe.output / "eval")
    check_writable(folder / "metrics.json")
    model = recipe.chosen_body()
    if pred:
        source: str | Path = pred
        sets = open_sets(recipe, model)
        if len(sets) > 1:
            raise InputError(
                f"{config}: names {len(sets)} test sets, and {pred} is scored on one; "
                f"drop the others, as in `--data.{list(sets)[-1]} null`"
            )
        estimates = {name: _read_estimates(pred, tests, recipe.body) for name, tests in sets.items()}
    else:
        source = chosen_weights(recipe, checkpoint)
        network = network_of(recipe, source, model)
        sets = open_sets(recipe, model)
        estimates = Predictor.launched(recipe.hardware).predict(network, sets)
        if not is_first_process():
            return None

    outcomes = {}
    for name, tests in sets.items():
        log.info("scoring %s on %s", source, tests.people.name)
        outcomes[name] = tests.score(estimates[name])
        outcomes[name].report |= {"source": str(source), **tests.label_figures()}
    return save_outcomes(folder, sets, outcomes)


def open_sets(recipe: "RegressorRecipe", body: Body, validation: bool = False) -> dict[str, TestSet]:
    """Return a recipe's held-out sets by their keys under `data`, without the optional ones that are absent."""
    sources = {name: source for name, source in recipe.data.held_out(validation).items() if is_present(source)}
    if not sources:
        raise InputError("none of the files that `data.test` names exists; correct their paths")
    return {name: TestSet(source, body, recipe.body, recipe.eval) for name, source in sources.items()}


def _read_estimates(pred: Path, tests: TestSet, body: Path | None) -> Estimates:
    """Return the rows of a file of predictions, in a test set's order."""
    subject = load_subject(pred, Reading(body=body, gender="neutral"))
    usable = subject.rows().usable
    if not usable.all():
        raise InputError(f"{pred}: rows {ranges(np.flatnonzero(~usable).tolist())} hold NaN; predict every frame")
    _, poses, betas = subject.in_torch()
    return tests.match(subject.file, Estimates(poses, betas), pred)


def _save_outcome(folder: Path, tests: TestSet, outcome: Outcome) -> None:
    write_json(folder / "metrics.json", outcome.report)
    outcome.draw(folder / "collisions.png", tests.evaluator.body, tests.people)

    path = folder / "per_person.npz"
    repaired_path = folder / "per_person_repaired.npz"
    if Path(outcome.report["source"]).resolve() in (path.resolve(), repaired_path.resolve()):
        return  # The predictions that were scored are these very files.
    write_predictions(path, tests, outcome.before, outcome.per_person)
    if outcome.per_person_after_fix is None:
        repaired_path.unlink(missing_ok=True)  # An earlier evaluation's would pass for this one's.
    else:
        repaired = outcome.before._replace(poses=outcome.after)
        write_predictions(repaired_path, tests, repaired, outcome.per_person_after_fix)


def save_outcomes(folder: Path, sets: dict[str, TestSet], outcomes: dict[str, Outcome]) -> dict[str, Any]:
    """Write each test set's files, and return the content of metrics.json. Named sets get a folder each."""
    if "test" in outcomes:
        _save_outcome(folder, sets["test"], outcomes["test"])
        report = outcomes["test"].report
    else:
        report = {"sets": {}}
        for key, outcome in outcomes.items():
            name = key.removeprefix("test.")
            _save_outcome(folder / name, sets[key], outcome)
            report["sets"][name] = outcome.report
        write_json(folder / "metrics.json", report)
    log.info("metrics.json, collisions.png and per_person.npz are in %s", folder)
    return report
