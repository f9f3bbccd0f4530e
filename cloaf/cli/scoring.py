"""The two ways that `cloaf eval` gets its poses."""

import argparse
import logging
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.stats import rankdata

from cloaf.body.model import Body
from cloaf.cli.options import ranges
from cloaf.collision.rows import Rows
from cloaf.datasets.sources import People
from cloaf.errors import InputError
from cloaf.evaluation.metrics import Truth
from cloaf.evaluation.protocols import PROTOCOLS, Yardstick
from cloaf.evaluation.scoring import Estimates, Evaluation, Outcome, score
from cloaf.evaluation.testset import TestSet
from cloaf.io.bodies import load_body
from cloaf.io.subjects import Subject, load_subject
from cloaf.io.text import write_json

log = logging.getLogger(__name__)


def _save(outcome: Outcome, folder: Path | None, body: Body, people: People | None = None) -> dict[str, Any]:
    if folder is not None:
        write_json(folder / "metrics.json", outcome.report)
        outcome.draw(folder / "collisions.png", body, people)
        log.info("wrote metrics.json and collisions.png to %s", folder)
    return outcome.report


def _usable(subject: Subject) -> np.ndarray:
    return Rows(subject.body, subject.poses, subject.betas).usable


def _repair(args: argparse.Namespace) -> dict[str, Any]:
    return {"repair": "none"} if args.no_fix else {"repair": "independent"} if args.independent else {}


def two_files(args: argparse.Namespace) -> dict[str, Any]:
    true = load_subject(args.truth, args.body)
    predicted = load_subject(args.pred, args.body, quiet=true.ignores_betas)
    count, files = len(true.poses), (true.file, predicted.file)
    if len(predicted.poses) != count:
        raise InputError(f"{args.pred} has {len(predicted.poses)} rows and {args.truth} has {count}; give one for each")
    if predicted.body.mesh_id != true.body.mesh_id:
        raise InputError(f"{args.pred} and {args.truth} are for different models; name one model file with --body")
    for name in ("tracks", "frames"):
        one, other = (getattr(file, name) for file in files)
        if one is not None and other is not None and (rankdata(one) != rankdata(other)).any():
            raise InputError(f"{args.pred} and {args.truth} list their {name} in different orders; sort them alike")
    tracks = next((file.tracks for file in files if file.tracks is not None), np.zeros(count, int))
    tracks = np.arange(count) if args.independent else tracks
    frames = next(
        (file.frames for file in files if file.frames is not None), np.argsort(np.argsort(tracks, kind="stable"))
    )
    usable = _usable(true) & _usable(predicted)
    if not usable.any():
        raise InputError(f"{args.pred} and {args.truth} have no row where both hold a pose; check them for NaN")
    if not usable.all():
        log.warning("rows %s hold NaN, and are left out", ranges(np.flatnonzero(~usable).tolist()))
    rows = np.lexsort((frames, tracks))
    rows = rows[usable[rows]]
    truth = Truth(
        true.poses[rows], true.betas[rows], np.full(len(rows), ""), tracks[rows], frames[rows], np.full(len(rows), "")
    )
    stick = Yardstick(PROTOCOLS["body"], predicted.body, {"": true.body})
    outcome = score(stick, Estimates(predicted.poses[rows], predicted.betas[rows]), truth, Evaluation(**_repair(args)))
    outcome.report["skipped"] = {} if usable.all() else {"holds NaN": int((~usable).sum())}
    return _save(outcome, args.report, predicted.body)


def on_dataset(args: argparse.Namespace) -> dict[str, Any] | None:
    """The report; None on all processes but the first."""
    from lightning_fabric import Fabric

    from cloaf.cli.recipes import load_recipe
    from cloaf.hps.checkpoints import build_model
    from cloaf.training.devices import lightning_arguments, share_cores
    from cloaf.training.recipes.regressor import RegressorRecipe
    from cloaf.training.run import latest_weights

    recipe = load_recipe(args.config, args.overrides)
    if not isinstance(recipe, RegressorRecipe) or recipe.data.test is None:
        raise InputError(f"{args.config}: names no `data.test` to evaluate a regressor on; add one")
    body_path = args.body or recipe.body
    body = load_body(body_path, family=recipe.family)
    settings = recipe.eval.model_copy(update=_repair(args))
    if args.pred:
        tests, subject = (
            TestSet(recipe.data.test, body, body_path, settings),
            load_subject(args.pred, body_path, "neutral"),
        )
        if not (usable := _usable(subject)).all():
            raise InputError(
                f"{args.pred}: rows {ranges(np.flatnonzero(~usable).tolist())} hold NaN; predict every frame"
            )
        estimates, source = tests.match(subject.file, Estimates(subject.poses, subject.betas), args.pred), args.pred
    else:
        source = args.checkpoint or latest_weights(recipe) or recipe.model.checkpoint
        if source is None:
            raise InputError(f"{recipe.output}: holds no weights; train this config first, or pass `--checkpoint FILE`")
        network = build_model(recipe.model.model_copy(update={"checkpoint": source}), body).network
        tests = TestSet(recipe.data.test, body, body_path, settings)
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
    return _save(outcome, args.report or recipe.output / "eval", body, tests.people)
