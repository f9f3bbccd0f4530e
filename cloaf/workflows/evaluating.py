"""Scoring a regressor or someone's predictions on a dataset, or one pose file against another."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from scipy.stats import rankdata

from cloaf.body.model import Body
from cloaf.datasets.sources import People
from cloaf.errors import InputError, ranges
from cloaf.evaluation.metrics import Truth
from cloaf.evaluation.protocols import PROTOCOLS, Evaluator
from cloaf.evaluation.scoring import Estimates, Evaluation, Outcome, Repairing, score
from cloaf.evaluation.testset import TestSet
from cloaf.hps.checkpoints import build_model
from cloaf.io.bodies import load_body
from cloaf.io.options import Reading
from cloaf.io.poses.subjects import load_subject
from cloaf.io.text import write_json
from cloaf.training.devices import lightning_arguments, share_cores

log = logging.getLogger(__name__)


def _save(outcome: Outcome, folder: Path | None, body: Body, people: People | None = None) -> dict[str, Any]:
    if folder is not None:
        write_json(folder / "metrics.json", outcome.report)
        outcome.draw(folder / "collisions.png", body, people)
        log.info("wrote metrics.json and collisions.png to %s", folder)
    return outcome.report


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
    frames = next(
        (file.frames for file in files if file.frames is not None), np.argsort(np.argsort(tracks, kind="stable"))
    )
    usable = true.rows().usable & predicted.rows().usable
    if not usable.any():
        raise InputError(f"{pred} and {truth} have no row where both hold a pose; check them for NaN")
    if not usable.all():
        log.warning("rows %s hold NaN, and are left out", ranges(np.flatnonzero(~usable).tolist()))
    rows = np.lexsort((frames, tracks))
    rows = rows[usable[rows]]
    (model, poses, betas), (true_model, true_poses, true_betas) = predicted.in_torch(), true.in_torch()
    labels = Truth(
        true_poses[rows], true_betas[rows], blank := np.full(len(rows), ""), tracks[rows], frames[rows], blank
    )
    evaluator = Evaluator(PROTOCOLS["body"], model, {"": true_model})
    outcome = score(evaluator, Estimates(poses[rows], betas[rows]), labels, Evaluation(repair=repair, smooth=smooth))
    outcome.report["skipped"] = {} if usable.all() else {"holds NaN": int((~usable).sum())}
    return _save(outcome, report, model)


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
    """The figures on a config's `data.test`; None on all processes but the first.

    Args:
        checkpoint: the regressor; by default the run's latest weights, or else its starting ones.
        pred: a file of predictions, to score in place of a regressor.
        repair, smooth: in place of the config's `eval.repair` and `eval.smooth`.
        report: the folder for metrics.json and collisions.png; by default `eval` in the run's.
    """
    from lightning_fabric import Fabric

    from cloaf.training.recipes.catalogue import load_recipe
    from cloaf.training.recipes.regressor import RegressorRecipe
    from cloaf.training.run import latest_weights

    recipe = load_recipe(config, overrides)
    if not isinstance(recipe, RegressorRecipe) or recipe.data.test is None:
        raise InputError(f"{config}: names no `data.test` to evaluate a regressor on; add one")
    model = load_body(body := body or recipe.body, family=recipe.family)
    settings = recipe.eval.model_copy(
        update={"repair": repair or recipe.eval.repair, "smooth": smooth or recipe.eval.smooth}
    )
    source: str | Path | None = pred
    if pred:
        tests = TestSet(recipe.data.test, model, body, settings)
        subject = load_subject(pred, Reading(body=body, gender="neutral"))
        if not (usable := subject.rows().usable).all():
            raise InputError(f"{pred}: rows {ranges(np.flatnonzero(~usable).tolist())} hold NaN; predict every frame")
        estimates = tests.match(subject.file, Estimates(*subject.in_torch()[1:]), pred)
    else:
        source = checkpoint or latest_weights(recipe) or recipe.model.checkpoint
        if source is None:
            raise InputError(f"{recipe.output}: holds no weights; train this config first, or pass `--checkpoint FILE`")
        network = build_model(recipe.model.model_copy(update={"checkpoint": Path(source)}), model).network
        tests = TestSet(recipe.data.test, model, body, settings)
        logging.getLogger("lightning_fabric").setLevel(logging.ERROR)
        share_cores(recipe.hardware)
        fabric = Fabric(**lightning_arguments(recipe.hardware))
        fabric.launch()
        with fabric.autocast(), torch.no_grad():
            estimates = tests.predict(network.to(fabric.device).eval(), fabric.device, recipe.hardware.workers)
        if not fabric.is_global_zero:
            return None
    log.info("scoring %s on %s", source, tests.people.name)
    outcome = tests.score(estimates)
    outcome.report["source"] = str(source)
    return _save(outcome, report or recipe.output / "eval", model, tests.people)
